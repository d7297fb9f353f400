"""Whether reading a server's metrics moves hbench's timings, by the clock endpoint's own account."""

from collections.abc import Iterator
from statistics import median

from bench.clock import Measurement, clock_server, closed_loop, run_hbench
from bench.targets import Target

_TURNS = (True, False, False, True, True, False)  # so that a drift falls on both alike
_MOVED_MS = 0.25


def measure() -> Iterator[Target]:
    with clock_server() as url:
        yield from _streams(url, 256, 1024)


def _streams(url: str, streams: int, requests: int) -> Iterator[Target]:
    runs: dict[bool, list[Measurement]] = {True: [], False: []}
    for reads in _TURNS:
        runs[reads].append(run_hbench(url, *closed_loop(streams, requests), f"model.server_metrics={reads}"))
    with_ms, without_ms = (median(run.ttft_error_ms for run in runs[reads]) for reads in (True, False))
    yield Target(
        f"{streams} streams, TTFT error with and without reading metrics",
        f"{with_ms:+.2f} ms and {without_ms:+.2f} ms",
        f"within {_MOVED_MS} ms of each other",
        abs(with_ms - without_ms) <= _MOVED_MS,
    )
    seen = {
        reads: [(run.report["server"]["running"] or {}).get("max") for run in runs[reads]] for reads in runs
    }
    yield Target(
        f"{streams} streams, most running by the metrics",
        f"{seen[True]} when read, {seen[False]} when not",
        f"{streams}, and none",
        set(seen[True]) == {streams} and set(seen[False]) == {None},
    )
