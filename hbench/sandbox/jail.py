"""Starts a process under bubblewrap, and holds it to its limits of time and memory."""

import os
import re
import shutil
import signal
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal

from hbench._settings import PositiveInt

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

PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
# Not all of /usr: people keep their own files in /usr/local and /usr/src.
_LIBRARIES = ("lib", "lib32", "lib64", "libx32")
SYSTEM_FOLDERS = (
    *(f"/usr/{name}" for name in ("bin", "sbin", "libexec", "share", "include", *_LIBRARIES)),
    *(f"/{name}" for name in ("bin", "sbin", *_LIBRARIES)),
)
_SYSTEM_SETTINGS = ("/etc/alternatives", "/etc/ld.so.cache")
_ISOLATION = (
    *("--unshare-all", "--unshare-user", "--die-with-parent", "--new-session"),
    *("--cap-drop", "ALL", "--hostname", "sandbox"),
)
Limit = Literal["time", "memory", "output"]
Usage = tuple[float, int, bool]  # CPU seconds, resident bytes, and whether any thread runs or wants to
STARTING: Usage = (0.0, 0, True)  # costs no time
TICK_S = 0.1
_STARVED_AFTER = 100  # times the limit, on the wall clock


def launcher(paths: tuple[str, ...]) -> tuple[list[str], list[str]]:
    """The words to put before bubblewrap, and where it will find each of `paths`."""
    if not _is_real_root():
        return [], list(paths)
    if all(folder.stat().st_mode & 0o001 for path in paths for folder in Path(path).resolve().parents):
        return [_tool("setpriv"), "--reuid", _NOBODY, "--regid", _NOBODY, "--clear-groups"], list(paths)
    enter = [_tool("nsenter"), f"--mount={_staged(paths, os.getpid())}", "-S", _NOBODY, "-G", _NOBODY]
    return enter, [f"{_STAGE}/{place}" for place in range(len(paths))]


def _is_real_root() -> bool:
    """Whether the kernel sees root. In a rootless container it sees an ordinary user."""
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


class SandboxError(Exception):
    """The sandbox itself failed, which says nothing about the code that was to run in it."""


@dataclass(kw_only=True)
class Sandbox:
    """The limits on one program or one shell."""

    memory_mb: PositiveInt = 2048
    processes: PositiveInt = 64  # threads count too
    disk_mb: PositiveInt = 256
    output_mb: PositiveInt = 16
    workers: PositiveInt | None = None
    unsafe_run_without_sandbox: bool = False


def start(
    sandbox: Sandbox,
    command: Sequence[str],
    *,
    cpu_s: float,
    environment: Mapping[str, str],
    binds: Mapping[str, str] = {},
    options: Sequence[str] = (),
    **streams: Any,
) -> "subprocess.Popen[bytes]":
    """Run `command` in an empty system that lives in memory, so that nothing is left to clean up.

    `binds` maps a path inside to the one outside that it shows, read-only. `options` are bubblewrap's.
    """
    bwrap = shutil.which("bwrap")
    if bwrap is None:
        raise SandboxError("bubblewrap is not installed")
    try:
        prefix, sources = launcher(tuple(binds.values()))
    except OSError as error:
        raise SandboxError(str(error)) from None
    usage = _usage(bwrap)
    sized = ["--size", str(sandbox.disk_mb << 20)] if "--size" in usage else []
    arguments = [*prefix, bwrap, *_ISOLATION, *(["--disable-userns"] if "--disable-userns" in usage else [])]
    arguments += [*sized, "--tmpfs", "/", *_system(), "--proc", "/proc", "--dev", "/dev"]
    arguments += [*sized, "--perms", "1777"] * bool(sized) + ["--tmpfs", "/dev/shm", "--remount-ro", "/dev"]
    for inside, source in zip(binds, sources, strict=True):
        arguments += ["--ro-bind", source, inside]
    held = f"{limits(sandbox, cpu_s)} -u {sandbox.processes + _tasks_counted_already()}"
    arguments += ["--dir", "/tmp", *options, "/bin/bash", "-c", f'{held} && exec "$@"', "sandbox", *command]
    return _popen(arguments, environment, "/", streams)


def start_unconfined(
    sandbox: Sandbox,
    command: Sequence[str],
    *,
    cpu_s: float,
    environment: Mapping[str, str],
    folder: str,
    **streams: Any,
) -> "subprocess.Popen[bytes]":
    # Not every system has every limit.
    script = f'{limits(sandbox, cpu_s)} 2>/dev/null; exec "$@"'
    return _popen(["bash", "-c", script, "sandbox", *command], environment, folder, streams)


def stop(process: "subprocess.Popen[bytes]") -> None:
    """End it, and with it everything that it started."""
    if process.returncode is None:  # once it is reaped, its id may be another's
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def _popen(
    arguments: list[str], environment: Mapping[str, str], folder: str, streams: dict[str, Any]
) -> "subprocess.Popen[bytes]":
    # bubblewrap's own environment can be read from inside, so it gets none of the user's either.
    environment = {"PATH": PATH, "LANG": "C.UTF-8", **environment}
    try:
        return subprocess.Popen(
            arguments, env=environment, cwd=folder, start_new_session=True, bufsize=0, **streams
        )
    except OSError as error:
        raise SandboxError(f"{arguments[0]} did not start: {error.strerror}") from None


def limits(sandbox: Sandbox, cpu_s: float) -> str:
    return f"ulimit -c 0 -t {int(cpu_s) + 1} -f {sandbox.disk_mb << 10} -v {sandbox.memory_mb << 10}"


@cache
def _usage(bwrap: str) -> str:
    try:
        return subprocess.run([bwrap, "--help"], capture_output=True, text=True, check=False).stdout
    except OSError as error:
        raise SandboxError(f"{bwrap} did not start: {error.strerror}") from None


@cache
def _system() -> list[str]:
    arguments = []
    for path in map(Path, (*SYSTEM_FOLDERS, *_SYSTEM_SETTINGS)):
        if path.is_symlink() and path.parent == Path("/"):
            arguments += ["--symlink", str(path.readlink()), str(path)]
        elif path.exists():
            arguments += ["--ro-bind", str(path), str(path)]
    return arguments


def _tasks_counted_already() -> int:
    """The user's threads outside the sandbox, which the process limit counts before Linux 5.14."""
    if tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= (5, 14):
        return 0
    count = 0
    for task in Path("/proc").glob("[0-9]*/task/*"):
        with suppress(OSError):
            count += task.stat().st_uid == os.getuid()
    return count


class UsageMeter:
    """Counts the time that an idle machine would have taken: computing and sleeping, but not queueing.

    So a busy machine cannot turn a right answer into a timeout.
    """

    def __init__(self, pid: int, time_s: float, memory_mb: int) -> None:
        self._pid, self._time_s, self._memory_bytes = pid, time_s, memory_mb << 20
        self._started_s = self._read_s = time.monotonic()
        self._cpu_s: float | None = None
        self._used_s = 0.0

    @property
    def due(self) -> bool:
        return time.monotonic() - self._read_s >= TICK_S

    def exceeded(self, usage: Usage | None = None) -> Limit | None:
        """The limit that has been passed, if any. Call it about every `TICK_S`.

        `usage` is a reading taken inside a container, whose processes this machine may not see.
        """
        if not self.due:
            return None
        now_s = time.monotonic()
        passed_s, self._read_s = now_s - self._read_s, now_s
        cpu_s, memory_bytes, awake = usage or _usage_of(self._pid)
        computed_s = max(0.0, cpu_s - (cpu_s if self._cpu_s is None else self._cpu_s))
        self._cpu_s = cpu_s
        # If this reading is late, the sandbox may only have been waiting for its output to be read.
        self._used_s += computed_s if awake else max(computed_s, min(passed_s, 2 * TICK_S))
        if memory_bytes > self._memory_bytes:
            return "memory"
        if self._used_s > self._time_s:
            return "time"
        if now_s - self._started_s > max(_STARVED_AFTER * self._time_s, 120):
            got = f"{self._used_s:.1f} s of CPU in {now_s - self._started_s:.0f} s"
            raise SandboxError(f"the machine is too busy: it got {got}")
        return None


def _usage_of(root: int) -> Usage:
    ticks, pages, awake = 0, 0, False
    for pid, threads in _tree(root):
        with suppress(OSError, IndexError):  # it has just ended
            process = _stat(Path(f"/proc/{pid}"))
            ticks += sum(map(int, process[11:15]))  # its own, and its ended children's
            pages += int(process[21])
            awake = awake or any(_stat(thread)[0] in (b"R", b"D") for thread in threads)
    return ticks / os.sysconf("SC_CLK_TCK"), pages * os.sysconf("SC_PAGE_SIZE"), awake


def _tree(root: int) -> Iterator[tuple[int, list[Path]]]:
    pending = [root]
    while pending:
        pid, threads = pending.pop(), []
        with suppress(OSError):
            threads = list(Path(f"/proc/{pid}/task").iterdir())
            pending += [int(pid) for thread in threads for pid in (thread / "children").read_bytes().split()]
        yield pid, threads


def _stat(folder: Path) -> list[bytes]:
    """The fields after the name, which may itself hold spaces and brackets."""
    return (folder / "stat").read_bytes().rpartition(b")")[2].split()
