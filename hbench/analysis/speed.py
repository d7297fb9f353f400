"""Two runs' timings to the `perf` rows of a comparison: ratios of B to A, with intervals.

Neighbouring requests share a queue, so the doubt is taken from how the ratio varies between consecutive
segments of the two runs. That also cancels what both have in common, such as the order of the prompts.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from hbench.analysis.distributions import t_quantile, t_tail
from hbench.analysis.paired import UNDECIDED, holm
from hbench.analysis.scores import Row
from hbench.analysis.timings import Floats, TimingColumns, measured
from hbench.analysis.validity import AT_ONCE_MS

_FEWEST_SEGMENTS, _MOST_SEGMENTS = 3, 10
_FEWEST_AT_ONCE = 16
# Each statistic, and the fewest requests that give its ratio an interval.
STATISTICS: dict[str, tuple[Callable[[Floats], Any], int]] = {
    "mean": (np.mean, _FEWEST_SEGMENTS),
    "p50": (np.median, _FEWEST_SEGMENTS),
    "p99": (partial(np.percentile, q=99), 1_000),
}


def latency_rows(a: TimingColumns, b: TimingColumns) -> list[Row]:
    rows, segments = [], _segments(a, b)
    for name in ("ttft_ms", "tpot_ms", "e2e_ms"):
        both = [measured(getattr(columns, name)) for columns in (a, b)]
        if not (n := min(map(len, both))):
            continue
        if name == "tpot_ms" and min(map(np.median, both)) < AT_ONCE_MS:
            continue  # replies that came in one piece have no pace, and a ratio of two such is noise
        for statistic, (of, fewest) in STATISTICS.items():
            spread = None
            if n >= max(fewest, segments) and _replicated(a, b):
                spread = _spread(*([of(part) for part in np.array_split(side, segments)] for side in both))
            figures = [float(of(side)) for side in both]
            rows.append(ratio_row(name, statistic, *figures, spread=spread, segments=segments))
    return rows


def throughput_rows(
    a: TimingColumns, b: TimingColumns, perf_a: Mapping[str, Any], perf_b: Mapping[str, Any]
) -> list[Row]:
    rows, segments = [], _segments(a, b)
    answered = [columns.where(~columns.failed) for columns in (a, b)]
    for name in ("output_tokens_per_s", "requests_per_s"):
        if not (perf_a[name] and perf_b[name]):
            continue
        spread = None
        if min(map(len, answered)) >= segments and _replicated(a, b):
            spread = _spread(*(_work_per_ms(columns, name, segments) for columns in answered))
        if spread is not None:
            waits = [_ending_s(c, len(a) == len(b)) / p["duration_s"] for c, p in ((a, perf_a), (b, perf_b))]
            spread = math.hypot(spread, math.log1p(max(waits)) / 2)
        rows.append(ratio_row(name, None, perf_a[name], perf_b[name], spread=spread, segments=segments))
    return rows


def decide_speeds(rows: Sequence[Row]) -> None:
    """Allow for the number of tests: among the figures that the gate holds, and among the percentiles."""
    for held in (True, False):
        family = [row for row in rows if row["ci95"] and (row["statistic"] in ("mean", None)) == held]
        for row, p_adjusted in zip(family, holm([row["p_value"] for row in family]), strict=True):
            row |= {"p_adjusted": p_adjusted} | ({"verdict": UNDECIDED} if p_adjusted >= 0.05 else {})


def _ending_s(columns: TimingColumns, alike: bool) -> float:
    """What a run's end adds to its duration by chance: a straggler, or if the counts differ a last wave."""
    straggler_s = float(np.ptp(np.sort(columns.ended_s)[-2:]))
    return straggler_s if alike else max(straggler_s, float(np.median(columns.ended_s - columns.sent_s)))


def _work_per_ms(columns: TimingColumns, name: str, segments: int) -> list[float]:
    """Each segment's work for a millisecond of latency. By Little's law, throughput varies as this does."""
    work = columns.output_tokens if name == "output_tokens_per_s" else np.ones(len(columns))
    parts = zip(np.array_split(work, segments), np.array_split(columns.e2e_ms, segments), strict=True)
    return [done.sum() / max(spent_ms.sum(), 1e-9) for done, spent_ms in parts]


def _segments(a: TimingColumns, b: TimingColumns) -> int:
    """How many parts to cut the runs into: each as long as the number in flight, if the runs allow."""
    return int(np.clip(min(_waves(a), _waves(b)), _FEWEST_SEGMENTS, _MOST_SEGMENTS))


def _waves(columns: TimingColumns) -> float:
    busy_s = float((columns.ended_s - columns.sent_s).sum())
    span_s = float(columns.ended_s.max() - columns.sent_s.min())
    return len(columns) / max(1.0, busy_s / max(span_s, 1e-9))


def _replicated(a: TimingColumns, b: TimingColumns) -> bool:
    """Whether both runs hold independent measurements. One batch, or one wave of requests, is only one."""
    return all(
        len(np.unique(columns.sent_s)) >= _FEWEST_SEGMENTS
        and (len(columns) >= _FEWEST_AT_ONCE or columns.sent_s.max() >= columns.ended_s.min())
        for columns in (a, b)
    )


def _spread(a: list[float], b: list[float]) -> float | None:
    """The standard error of the logarithm of the ratio."""
    if not (sum(a) > 0 and sum(b) > 0):
        return None
    relative = np.divide(b, np.mean(b)) - np.divide(a, np.mean(a))
    return float(relative.std(ddof=1) / math.sqrt(len(a)))


def ratio_row(
    name: str, statistic: str | None, a: float, b: float, *, spread: float | None, segments: int
) -> Row:
    row: Row = {"metric": name, "statistic": statistic, "a": round(a, 3), "b": round(b, 3)}
    row |= {"p_value": None, "p_adjusted": None}
    if a <= 0 or b <= 0:
        return row | {"ratio": None, "ci95": None, "slowdown": None, "verdict": "not measured"}
    ratio, towards_slower = b / a, 1 if statistic else -1
    row |= {"ratio": round(ratio, 4), "ci95": None, "slowdown": round(100 * towards_slower * (ratio - 1), 2)}
    if spread is None:
        return row | {"verdict": "too few requests"}
    margin = math.exp(t_quantile(0.025, segments - 1) * spread)
    low, high = round(ratio / margin, 4), round(ratio * margin, 4)
    verdict = UNDECIDED if low <= 1 <= high else "slower" if row["slowdown"] > 0 else "faster"
    p_value = min(1.0, 2 * t_tail(abs(math.log(ratio)) / max(spread, 1e-12), segments - 1))
    return row | {"ci95": [low, high], "p_value": p_value, "verdict": verdict}
