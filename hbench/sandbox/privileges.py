"""Root starts each sandbox as `nobody`, because the kernel exempts root from the limit on processes."""

import os
import shutil
import subprocess
from functools import cache
from pathlib import Path

_NOBODY = "65534"
_STAGE = "/sys"  # always there, and never the home of anything that a sandbox needs
_MOUNT = f"""set -e
mount -n -t tmpfs -o mode=755 stage {_STAGE}
place=0
for path; do
    if [ -d "$path" ]; then mkdir {_STAGE}/$place; else : > {_STAGE}/$place; fi
    mount -n --bind "$path" {_STAGE}/$place
    place=$((place + 1))
done
echo ready
read -r _
"""


def launcher(paths: tuple[str, ...]) -> tuple[list[str], list[str]]:
    """The words to put before bubblewrap, and where it will find each of `paths`."""
    if not _is_real_root():
        return [], list(paths)
    if all(folder.stat().st_mode & 0o001 for path in paths for folder in Path(path).resolve().parents):
        return [_tool("setpriv"), "--reuid", _NOBODY, "--regid", _NOBODY, "--clear-groups"], list(paths)
    enter = [_tool("nsenter"), f"--mount={_staged(paths, os.getpid())}", "-S", _NOBODY, "-G", _NOBODY]
    return enter, [f"{_STAGE}/{place}" for place in range(len(paths))]


def _is_real_root() -> bool:
    """Root in a rootless container is an ordinary user to the kernel."""
    return os.getuid() == 0 and Path("/proc/self/uid_map").read_text().split()[:2] == ["0", "0"]


@cache
def _staged(paths: tuple[str, ...], pid: int) -> str:
    """A private mount namespace in which `nobody` can reach `paths`, such as a Python under /root."""
    command = [_tool("unshare"), "--mount", "--propagation", "private", "sh", "-c", _MOUNT, "sh", *paths]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as holder:
        assert holder.stdout
        if (said := holder.stdout.readline().strip()) != "ready":
            raise OSError(f"{paths[0]} cannot be shown to an unprivileged user ({said})")
        # The namespace lives for as long as this descriptor does.
        return f"/proc/{pid}/fd/{os.open(f'/proc/{holder.pid}/ns/mnt', os.O_RDONLY)}"


def _tool(name: str) -> str:
    if path := shutil.which(name) or shutil.which(name, path=os.defpath):
        return path
    raise OSError(f"root needs {name}, from util-linux, to give up its privileges")
