"""Releases requests on schedule within a cap, and measures whether this process keeps up."""

import asyncio
import gc
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

from hbench._process import now_ns
from hbench.records import ClientHealth

Item = TypeVar("Item")
_TIMER_STEP_S = 0.001  # uvloop makes a shorter wait a busy loop

_TICK_MS = 2


class Pacer(Generic[Item]):
    """Calls `launch(item, due_ns)` for each item. The caller calls `finished` as each one ends.

    It runs on callbacks, since a task for each request is too slow.
    """

    def __init__(
        self,
        schedule: Iterable[tuple[float | None, Item]],
        launch: Callable[[Item, int | None], None],
        *,
        cap: int | None,
        duration_s: float | None = None,
    ) -> None:
        self._schedule, self._launch = iter(schedule), launch
        self._room: float = cap or math.inf
        self._duration_s = duration_s or math.inf
        self._in_flight = 0
        self._loop = asyncio.get_running_loop()
        self._done: asyncio.Future[None] = self._loop.create_future()
        self._timer: asyncio.TimerHandle | None = None

    async def run(self) -> None:
        self._next = next(self._schedule, None)
        self._start_ns = now_ns()
        self._release()
        try:
            await self._done
        finally:
            if self._timer:
                self._timer.cancel()

    def finished(self) -> None:
        # What still waits for room when the time is up is never sent.
        if self._in_flight >= self._room and self._elapsed_s() >= self._duration_s:
            self._next = None
        self._in_flight -= 1
        self._release()

    def abort(self, error: BaseException) -> None:
        if not self._done.done():
            self._done.set_exception(error)

    def _elapsed_s(self) -> float:
        return (now_ns() - self._start_ns) / 1e9

    def _wake(self) -> None:
        self._timer = None
        self._release()

    def _release(self) -> None:
        try:
            while self._next and self._in_flight < self._room and not self._done.done():
                at_s, item = self._next
                # Times are absolute, so a late wake-up is made good and never slows the rate.
                if at_s is not None and (wait_s := at_s - self._elapsed_s()) > 0:
                    self._timer = self._timer or self._loop.call_later(max(wait_s, _TIMER_STEP_S), self._wake)
                    return
                self._in_flight += 1
                self._launch(item, None if at_s is None else self._start_ns + int(at_s * 1e9))
                self._next = next(self._schedule, None)
        except Exception as error:  # raised inside a callback, it would only be logged
            self.abort(error)
        if not (self._next or self._in_flight or self._done.done()):
            self._done.set_result(None)


@contextmanager
def watching(
    report: Callable[[ClientHealth], None], chores: Callable[[], None] = lambda: None
) -> Iterator[None]:
    """Time how late the event loop runs a timer, since arriving bytes wait as long to be read.

    `chores` is called at each tick, for work that is best done a little at a time.
    """
    loop = asyncio.get_running_loop()
    lags_ms: Counter[float] = Counter()
    timer: asyncio.TimerHandle

    def tick(last_ns: int) -> None:
        nonlocal timer
        ticked_ns = now_ns()
        lags_ms[max(0.0, round((ticked_ns - last_ns) / 1e6 - _TICK_MS, 1))] += 1
        timer = loop.call_later(_TICK_MS / 1e3, tick, ticked_ns)
        chores()

    gc.freeze()  # a collection that walked the whole heap would stall every stream
    started_ns, cpu_before_s = now_ns(), time.process_time()
    timer = loop.call_later(_TICK_MS / 1e3, tick, started_ns)
    try:
        yield
    finally:
        timer.cancel()
        gc.unfreeze()
        duration_s = (now_ns() - started_ns) / 1e9
        report(health_of(lags_ms, duration_s, time.process_time() - cpu_before_s))


def health_of(lags_ms: Counter[float], duration_s: float, cpu_s: float) -> ClientHealth:
    """A process's lag, as the wait of bytes that arrive at a random moment. A stall delays all of those."""
    span_ms = 1e3 * duration_s
    waited_ms = sum(count * ((lag + _TICK_MS) ** 2 - _TICK_MS**2) / 2 for lag, count in lags_ms.items())
    # The 99th percentile is the wait that is exceeded for 1% of the time.
    p99_ms, stalls, stalled_ms = 0.0, 0, 0.0
    for lag, count in sorted(lags_ms.items(), reverse=True):
        stalls, stalled_ms = stalls + count, stalled_ms + count * lag
        p99_ms = max(p99_ms, (stalled_ms - 0.01 * span_ms) / stalls)
    return ClientHealth(
        duration_s=duration_s,
        cpu_share=cpu_s / duration_s,
        lag_mean_ms=waited_ms / span_ms,
        lag_p99_ms=p99_ms,
        lag_max_ms=max(lags_ms, default=0.0),
    )
