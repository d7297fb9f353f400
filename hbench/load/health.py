"""Measures whether this process keeps up with its own clock."""

import asyncio
import gc
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from hbench._clock import now_ns
from hbench.records import ClientHealth

_TICK_MS = 2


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
    """The wait of bytes that arrive at a random moment, since a stall delays all that arrives in it."""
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
