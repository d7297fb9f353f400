"""Saved timings as named columns with one element for each model call, and their statistics."""

import math
from array import array
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from hbench.analysis.scores import Z95, wilson
from hbench.records import Prediction, Reply, Timings

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

PERCENTILES = (50, 75, 90, 95, 99)
# Student's, by degrees of freedom. Importing SciPy for them would add a second to every run.
_T95 = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262)
_MOST_SEGMENTS = len(_T95) + 1


@dataclass(frozen=True)
class TimingColumns:
    """In the order of sending, a conversation's calls together. NaN stands for what was not measured.

    A failed call has only `sent_s`, `ended_s` and `queued_ms`.
    """

    sent_s: Floats  # Unix time
    ended_s: Floats
    queued_ms: Floats
    ttft_ms: Floats
    ttfa_ms: Floats
    tpot_ms: Floats
    e2e_ms: Floats
    input_tokens: Floats
    output_tokens: Floats
    cached_tokens: Floats
    asked_input_tokens: Floats
    asked_output_tokens: Floats
    failed: Mask
    opens: Mask  # the first call for its sample
    gap_counts: NDArray[np.int64]  # how many of `itl_ms` are each call's
    itl_ms: Floats  # every call's gaps, end to end
    token_source: str | None

    def __len__(self) -> int:
        return len(self.sent_s)

    def where(self, kept: Mask) -> Self:
        per_call = {field.name: getattr(self, field.name)[kept] for field in fields(self)[:-2]}
        itl_ms = self.itl_ms[np.repeat(kept, self.gap_counts)]
        return type(self)(**per_call, itl_ms=itl_ms, token_source=self.token_source)

    def sample_spans_s(self) -> tuple[Floats, Floats]:
        """When each sample's first call was sent, and when its last one ended."""
        return self.sent_s[self.opens], np.maximum.reduceat(self.ended_s, np.flatnonzero(self.opens))


def request_columns(predictions: Iterable[Prediction]) -> TimingColumns:
    """Empty if nothing was timed, as with replayed outputs."""
    cells, gaps_ms, sources = array("d"), array("d"), set()
    for prediction in predictions:
        calls: list[Reply] | list[Prediction] = prediction.turns or [prediction]
        opened_s = None
        for call in calls:
            if (timings := call.timings) is None:
                continue
            opens = opened_s is None
            opened_s = timings.sent_s if opened_s is None else opened_s
            failed = call.error is not None
            values = [timings.sent_s, timings.sent_s + timings.e2e_ms / 1e3, timings.queued_ms]
            values += [None] * 9 if failed else _measures(call, timings)
            values += [failed, opens, 0 if failed else len(timings.gaps_ms), opened_s]
            cells.extend([math.nan if value is None else value for value in values])
            if not failed:
                gaps_ms.extend(timings.gaps_ms)
                sources.add(call.token_source)

    table = np.frombuffer(cells).reshape(-1, 16)
    order = np.argsort(table[:, -1], kind="stable")
    gaps = np.split(np.frombuffer(gaps_ms), np.cumsum(table[:, -2].astype(np.int64)))
    *floats, failures, openers, gap_counts, _ = table[order].T.copy()
    return TimingColumns(
        **{field.name: column for field, column in zip(fields(TimingColumns), floats, strict=False)},
        failed=failures > 0,
        opens=openers > 0,
        gap_counts=gap_counts.astype(np.int64),
        itl_ms=np.concatenate([gaps[-1], *(gaps[index] for index in order)]),
        token_source=" and ".join(sorted(filter(None, sources))) or None,
    )


def _measures(call: Reply | Prediction, timings: Timings) -> list[float | None]:
    """From `ttft_ms` to `asked_output_tokens`, in the order of `TimingColumns`."""
    ttft_ms, tokens, tpot_ms = timings.ttft_ms, call.output_tokens, None
    if ttft_ms is not None and tokens and tokens > 1:
        tpot_ms = (timings.e2e_ms - ttft_ms) / (tokens - 1)
    if isinstance(call, Prediction):
        asked = call.asked_input_len, call.asked_output_len
    else:
        asked = None, call.details.get("asked_output_len")
    return [
        ttft_ms,
        timings.ttfa_ms,
        tpot_ms,
        timings.e2e_ms,
        call.input_tokens,
        tokens,
        call.cached_tokens,
        *asked,
    ]


def measured(values: Floats) -> Floats:
    unknown = np.isnan(values)
    return values[~unknown] if unknown.any() else values


def mean_in_flight(sent_s: Floats, ended_s: Floats, start_s: float, end_s: float) -> float:
    inside_s = np.clip(ended_s, start_s, end_s) - np.clip(sent_s, start_s, end_s)
    return float(inside_s.sum() / (end_s - start_s))


def peak_in_flight(sent_s: Floats, ended_s: Floats) -> int:
    # Unix times as floats blur by a microsecond, which must not make back-to-back requests overlap.
    ended = np.searchsorted(np.sort(np.maximum(ended_s - 2e-6, sent_s + 1e-6)), np.sort(sent_s), "right")
    return int((np.arange(1, len(sent_s) + 1) - ended).max())


def steady_window_s(columns: TimingColumns) -> tuple[float, float] | None:
    """From when half of the opening requests have ended until the last is sent; None if that is too brief."""
    sent_s, ended_s = columns.sample_spans_s()
    start_s, end_s = float(np.median(ended_s[sent_s <= ended_s.min()])), float(sent_s.max())
    return (start_s, end_s) if end_s - start_s > np.median(ended_s - sent_s) / 2 else None


def latency_statistics(values_ms: Floats, stretches: int = _MOST_SEGMENTS) -> dict[str, Any]:
    """`stretches` is how many parts of the run can be taken as independent."""
    ranks = [f"p{rank}" for rank in PERCENTILES]
    values = measured(values_ms)
    if not len(values):
        return dict.fromkeys(["mean", "min", "max", *ranks]) | {
            "n": 0,
            "ci95": dict.fromkeys(["mean", *ranks]),
        }
    ordered = np.sort(values)
    figures = {"mean": values.mean(), "min": ordered[0], "max": ordered[-1]}
    figures |= zip(ranks, np.percentile(ordered, PERCENTILES), strict=True)
    stretches = min(stretches, _MOST_SEGMENTS, len(values))
    intervals: dict[str, tuple[float, float] | None] = dict.fromkeys(["mean", *ranks])
    if stretches > 1:
        half = max(_half_width(values, stretches), Z95 * values.std(ddof=1) / math.sqrt(len(values)))
        intervals["mean"] = max(0.0, figures["mean"] - half), figures["mean"] + half
        for name, rank in zip(ranks, PERCENTILES, strict=True):
            half = _half_width(values <= figures[name], stretches)
            intervals[name] = _percentile_interval(ordered, rank / 100, half)
    return {name: round(float(figure), 3) for name, figure in figures.items()} | {
        "n": len(values),
        "ci95": {name: ends and [round(float(end), 3) for end in ends] for name, ends in intervals.items()},
    }


def _half_width(values: Floats | Mask, stretches: int) -> float:
    """Of the 95% interval of the mean, by the method of batch means."""
    means = [part.mean() for part in np.array_split(values, stretches)]
    return float(_T95[stretches - 2] * np.std(means, ddof=1) / math.sqrt(stretches))


def _percentile_interval(ordered: Floats, share: float, half_width: float) -> tuple[float, float] | None:
    """Woodruff's: an interval for the share of values below the percentile, read back as values."""
    n = len(ordered)
    if share**n > 0.025:  # even the largest value may lie below the true percentile
        return None
    effective_n = min(n, share * (1 - share) * (Z95 / half_width) ** 2) if half_width else n
    low, high = wilson(share, effective_n)
    # Wilson's interval leans toward one half, and a tail's doubt lies on its far side.
    high = max(high, 2 * share - low)
    return ordered[max(0, math.floor(low * n) - 1)], ordered[min(n - 1, math.ceil(high * n))]
