"""Releases work on schedule, within a cap. It runs on callbacks, since a task a request is too slow."""

import asyncio
import math
from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

from hbench._clock import now_ns

Item = TypeVar("Item")
_TIMER_STEP_S = 0.001  # uvloop makes a shorter wait a busy loop


class Pacer(Generic[Item]):
    """Calls `launch(item, due_ns)` for each item. The caller calls `finished` as each one ends."""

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
