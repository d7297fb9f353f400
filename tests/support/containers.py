"""An image for Podman, made of this machine's own programs, so that no registry is needed."""

import re
import secrets
import shutil
import subprocess
import sys
import sysconfig
import tarfile
from contextlib import contextmanager
from pathlib import Path

_PROGRAMS = "bash sh cat chmod chown cut env find grep head ls mkdir rm sleep sort tail touch tr wc yes"
_UNUSED = {"site-packages", "test", "idlelib", "tkinter", "ensurepip", "lib2to3", "pydoc_data", "distutils"}


def podman(*arguments):
    return subprocess.run(["podman", *arguments], check=True, capture_output=True, text=True).stdout


@contextmanager
def local_image(folder):
    """Yields the name of an image with bash, a few tools and this Python, without NumPy."""
    python = Path(sys._base_executable).resolve()
    library = Path(sysconfig.get_path("stdlib", vars={"installed_base": sys.base_prefix}))
    programs = {f"bin/{name}": shutil.which(name) for name in _PROGRAMS.split()}
    linked = [*programs.values(), python, *library.glob("lib-dynload/*.so")]
    listed = subprocess.run(["ldd", *linked], capture_output=True, text=True).stdout
    libraries = set(re.findall(r"(/\S+) \(0x", listed))

    def used(member):
        name = Path(member.name).name
        return None if name in _UNUSED or name.startswith("config-") or ".opt-" in name else member

    with tarfile.open(archive := folder / "image.tar", "w", dereference=True) as tar:
        for inside, path in (programs | {str(path): path for path in (python, *libraries)}).items():
            tar.add(path, inside)
        tar.add(library, filter=used)
        link = tarfile.TarInfo("bin/python3")
        link.type, link.linkname = tarfile.SYMTYPE, str(python)
        tar.addfile(link)
    name = f"localhost/hbench-test-{secrets.token_hex(4)}"
    podman("import", "--quiet", "--change", "ENV PATH=/bin", str(archive), name)
    archive.unlink()
    try:
        yield name
    finally:
        podman("rmi", "--force", name)
