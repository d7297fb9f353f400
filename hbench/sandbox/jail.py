"""Starts a process under bubblewrap, within limits."""

import os
import re
import shutil
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from hbench._settings import PositiveInt
from hbench.sandbox.privileges import launcher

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
    limits = f"{_limits(sandbox, cpu_s)} -u {sandbox.processes + _tasks_counted_already()}"
    arguments += ["--dir", "/tmp", *options, "/bin/bash", "-c", f'{limits} && exec "$@"', "sandbox", *command]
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
    script = f'{_limits(sandbox, cpu_s)} 2>/dev/null; exec "$@"'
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


def _limits(sandbox: Sandbox, cpu_s: float) -> str:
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
    """Before Linux 5.14 the process limit counts all of a user's threads, outside the sandbox too."""
    if tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= (5, 14):
        return 0
    count = 0
    for task in Path("/proc").glob("[0-9]*/task/*"):
        with suppress(OSError):
            count += task.stat().st_uid == os.getuid()
    return count
