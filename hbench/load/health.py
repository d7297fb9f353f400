"""Measures whether this process keeps up with its own clock."""

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from hbench._clock import now_ns
from hbench.records import ClientHealth

_PROBE_EVERY_MS = 10


@contextmanager
def watching(report: Callable[[ClientHealth], None]) -> Iterator[None]:
    """Time how late the event loop runs a timer. An arriving token waits about as long for its stamp."""
    loop = asyncio.get_running_loop()
    lags_ms: list[float] = []
    timer: asyncio.TimerHandle

    def probe(due_ns: int) -> None:
        nonlocal timer
        lags_ms.append(max(0, now_ns() - due_ns) / 1e6)
        timer = loop.call_later(_PROBE_EVERY_MS / 1e3, probe, now_ns() + _PROBE_EVERY_MS * 1_000_000)

    started_ns, cpu_before_s = now_ns(), time.process_time()
    timer = loop.call_later(0, probe, started_ns)
    try:
        yield
    finally:
        timer.cancel()
        duration_s = (now_ns() - started_ns) / 1e9
        ordered = sorted(lags_ms or [0.0])
        report(
            ClientHealth(
                duration_s=duration_s,
                cpu_share=(time.process_time() - cpu_before_s) / duration_s,
                lag_mean_ms=sum(ordered) / len(ordered),
                lag_p99_ms=ordered[int(0.99 * len(ordered))],
                lag_max_ms=ordered[-1],
            )
        )
