"""A server's process, and the guardian that ends it and all its children when hbench ends, however it does.

The guardian is the server's parent, in a session of its own. It is told what to run on its standard input,
stops the server when that closes, and reports the exit status and peak memory on its standard output.
"""

import ctypes
import json
import os
import resource
import select
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from hbench._process import python_command

_WATCH_EVERY_S = 0.2
_MEMORY_EVERY_S = 1.0
_GRACE_S = 3.0
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36


@dataclass(frozen=True)
class Ending:
    by_itself: bool
    status: int | None = None  # negative for a signal
    peak_memory_mb: float | None = None


class ServerProcess:
    def __init__(self, command: Sequence[str], env: Mapping[str, str], log_path: Path, scratch: Path) -> None:
        """Start it, with its output added to `log_path`. The folder `scratch` is removed when it ends."""
        with log_path.open("ab") as log:
            self._guardian = subprocess.Popen(
                python_command(guard),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                start_new_session=True,
            )
        assert self._guardian.stdin and self._guardian.stdout
        self._orders, self._reports = self._guardian.stdin, self._guardian.stdout
        order = {"command": command, "env": env, "scratch": str(scratch), "parent": os.getpid()}
        self._orders.write(json.dumps(order).encode() + b"\n")
        self._orders.flush()

    def has_ended(self, within_s: float = 0.0) -> bool:
        with suppress(subprocess.TimeoutExpired):
            self._guardian.wait(within_s)
        return self._guardian.returncode is not None

    def stop(self) -> Ending:
        """Returns once the server and all its children are gone."""
        with suppress(BrokenPipeError), self._orders:
            self._orders.write(b"stop\n")  # a forked worker may hold the pipe open
        self._guardian.wait()
        with self._reports:
            report = self._reports.readline()
        return Ending(**json.loads(report)) if report else Ending(True, self._guardian.returncode)


def guard() -> None:
    """The guardian's program."""
    stopping: list[int] = []
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
        signal.signal(number, lambda received, _: stopping.append(received))
    # Unbuffered, so that what follows the order stays in the pipe, where `select` sees it.
    order = json.loads(os.fdopen(0, "rb", buffering=0, closefd=False).readline())
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)  # a child that detaches itself comes back here
    server, peak_bytes, measured_s, status = None, 0, 0.0, None
    try:
        server = subprocess.Popen(
            order["command"],
            env=order["env"],
            stdin=subprocess.DEVNULL,
            stdout=sys.stderr,
            start_new_session=True,
            preexec_fn=lambda: _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL),  # should the guardian be killed
        )
        while not stopping and os.getppid() == order["parent"] and (status := server.poll()) is None:
            if time.monotonic() - measured_s >= _MEMORY_EVERY_S:
                peak_bytes, measured_s = max(peak_bytes, _resident_bytes()), time.monotonic()
            if select.select([0], [], [], _WATCH_EVERY_S)[0]:
                status, peak_bytes = server.poll(), max(peak_bytes, _resident_bytes())
                break
    except OSError as error:
        print(f"Cannot run {order['command'][0]}: {error.strerror}", file=sys.stderr, flush=True)
        status = 126
    finally:
        _end_descendants(server)
        shutil.rmtree(order["scratch"], ignore_errors=True)
    largest = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    ending = Ending(status is not None, status, round(max(peak_bytes, largest) / 1e6, 1))
    with suppress(BrokenPipeError):
        os.write(1, json.dumps(vars(ending)).encode() + b"\n")


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, ctypes.c_ulong(value))


def _resident_bytes() -> int:
    total = 0
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            total += process.memory_info().rss
    return total


def _end_descendants(server: "subprocess.Popen[bytes] | None") -> None:
    """Ask them to stop, which a container's client passes on, and kill those that do not."""
    number = signal.SIGTERM
    while True:
        left = psutil.Process().children(recursive=True)
        signalled = []
        for process in left:
            with suppress(psutil.Error):  # it has gone, or is another user's
                process.send_signal(number)
                signalled.append(process)
        if server and sys.platform != "linux":  # where orphans are not handed to the guardian
            with suppress(OSError):
                os.killpg(server.pid, number)
        if not signalled:
            return
        psutil.wait_procs(signalled, timeout=_GRACE_S if number == signal.SIGTERM else _WATCH_EVERY_S)
        number = signal.SIGKILL
