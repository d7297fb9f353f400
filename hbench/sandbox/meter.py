"""Holds a sandbox's processes, taken together, to their time and memory."""

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Literal

from hbench.sandbox.jail import SandboxError

Limit = Literal["time", "memory", "output"]
TICK_S = 0.1
_STARVED_AFTER = 100  # times the limit, on the wall clock


class Meter:
    """Counts the time that an idle machine would have taken: computing and sleeping, but not queueing.

    So a busy machine cannot turn a right answer into a timeout.
    """

    def __init__(self, pid: int, time_s: float, memory_mb: int) -> None:
        self._pid, self._time_s, self._memory_bytes = pid, time_s, memory_mb << 20
        self._started_s = self._read_s = time.monotonic()
        self._cpu_s: float | None = None
        self._used_s = 0.0

    def exceeded(self) -> Limit | None:
        """Call it about every `TICK_S`. A program that ends within one tick is never looked at."""
        now_s = time.monotonic()
        passed_s = now_s - self._read_s
        if passed_s < TICK_S:
            return None
        self._read_s = now_s
        cpu_s, memory_bytes, awake = _usage(self._pid)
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


def _usage(root: int) -> tuple[float, int, bool]:
    """CPU seconds, resident bytes, and whether any thread is running or wants to."""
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
