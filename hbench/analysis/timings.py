"""Saved timings as named columns with one element for each model call, and their statistics."""

import math
from array import array
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from hbench.analysis.distributions import t_quantile
from hbench.analysis.scores import Z95, wilson
from hbench.records import Prediction, Reply, Timings

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

_Call = Reply | Prediction
_Reader = Callable[[_Call, Timings], float | None]

PERCENTILES = (50, 75, 90, 95, 99)

_MOST_SEGMENTS = 10
_TAIL_DOUBT = 6.0  # by simulation: enough to cover the p99 of short, correlated runs with long tails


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
    reasoning_tokens: Floats
    paced_tokens: Floats
    reasoning_hidden: Floats  # 1 or 0
    asked_input_tokens: Floats
    asked_output_tokens: Floats
    server_prefill_ms: Floats  # these five by the server's own account
    server_decode_ms: Floats
    server_load_ms: Floats
    draft_tokens: Floats
    accepted_tokens: Floats
    failed: Mask
    opens: Mask  # the first call for its sample
    gap_counts: NDArray[np.int64]  # how many of `itl_ms` are each call's
    itl_ms: Floats  # every call's gaps, end to end
    token_source: str | None

    def __len__(self) -> int:
        return len(self.sent_s)

    def where(self, kept: Mask) -> Self:
        per_call = {
            field.name: getattr(self, field.name)[kept]
            for field in fields(self)
            if field.name not in ("itl_ms", "token_source")
        }
        itl_ms = self.itl_ms[np.repeat(kept, self.gap_counts)]
        return type(self)(**per_call, itl_ms=itl_ms, token_source=self.token_source)

    def sample_spans_s(self) -> tuple[Floats, Floats]:
        """When each sample's first call was sent, and when its last one ended."""
        return self.sent_s[self.opens], np.maximum.reduceat(self.ended_s, np.flatnonzero(self.opens))


def _paced_tokens(call: _Call, timings: Timings) -> float | None:
    """The tokens that were written while the stream's pace was timed."""
    if timings.ttft_ms is None or timings.tokens_before_pace is None or call.output_tokens is None:
        return None
    return max(0.0, call.output_tokens - timings.tokens_before_pace)


def _tpot_ms(call: _Call, timings: Timings) -> float | None:
    start_ms = timings.ttfa_ms if timings.reasoning_hidden else timings.ttft_ms
    # A reply that came in one event has no pace.
    if start_ms is None or not timings.gaps_ms or not (tokens := _paced_tokens(call, timings)):
        return None
    return (timings.e2e_ms - start_ms) / tokens


def _asked_output_tokens(call: _Call, timings: Timings) -> float | None:
    return call.asked_output_len if isinstance(call, Prediction) else call.details.get("asked_output_len")


# How each column is read from a call. A new one also needs a field in `TimingColumns`. To report it,
# name it in latency.py, whose figures reports/run_layout.py shows and speed.py compares.
_OF_EVERY_CALL: dict[str, _Reader] = {
    "sent_s": lambda call, timings: timings.sent_s,
    "ended_s": lambda call, timings: timings.sent_s + timings.e2e_ms / 1e3,
    "queued_ms": lambda call, timings: timings.queued_ms,
}
_OF_ANSWERED_CALLS: dict[str, _Reader] = {
    "ttft_ms": lambda call, timings: timings.ttft_ms,
    "ttfa_ms": lambda call, timings: timings.ttfa_ms,
    "tpot_ms": _tpot_ms,
    "e2e_ms": lambda call, timings: timings.e2e_ms,
    "input_tokens": lambda call, timings: call.input_tokens,
    "output_tokens": lambda call, timings: call.output_tokens,
    "cached_tokens": lambda call, timings: call.cached_tokens,
    "reasoning_tokens": lambda call, timings: call.reasoning_tokens,
    "paced_tokens": _paced_tokens,
    "reasoning_hidden": lambda call, timings: timings.reasoning_hidden,
    "asked_input_tokens": lambda call, timings: getattr(call, "asked_input_len", None),
    "asked_output_tokens": _asked_output_tokens,
}
# The columns that are fields of a call's `server_timings`. Few servers give those.
_OF_THE_SERVER = {f"server_{name}": name for name in ("prefill_ms", "decode_ms", "load_ms")}
_OF_THE_SERVER |= {name: name for name in ("draft_tokens", "accepted_tokens")}


def request_columns(predictions: Iterable[Prediction]) -> TimingColumns:
    """The columns of these predictions' calls. Empty if nothing was timed, as with replayed outputs."""
    readers = _OF_EVERY_CALL | _OF_ANSWERED_CALLS
    names = (*readers, *_OF_THE_SERVER)
    cells = {name: array("d") for name in (*names, "failed", "opens", "gap_counts", "opened_s")}
    gaps_ms, sources = array("d"), set()
    for prediction in predictions:
        calls: list[Reply] | list[Prediction] = prediction.turns or [prediction]
        timed = [(call, call.timings) for call in calls if call.timings]
        for place, (call, timings) in enumerate(timed):
            failed = call.error is not None
            for name, read in readers.items():
                value = None if failed and name in _OF_ANSWERED_CALLS else read(call, timings)
                cells[name].append(math.nan if value is None else value)
            for name, field in _OF_THE_SERVER.items():
                value = getattr(call.server_timings, field) if call.server_timings else None
                cells[name].append(math.nan if value is None else value)
            cells["failed"].append(failed)
            cells["opens"].append(place == 0)
            cells["gap_counts"].append(0 if failed else len(timings.gaps_ms))
            cells["opened_s"].append(timed[0][1].sent_s)
            if not failed:
                gaps_ms.extend(timings.gaps_ms)
                sources.add(call.token_source)
    columns = {name: np.frombuffer(values) for name, values in cells.items()}
    order, gap_counts = np.argsort(columns["opened_s"], kind="stable"), columns["gap_counts"].astype(np.int64)
    gaps = np.split(np.frombuffer(gaps_ms), np.cumsum(gap_counts))
    return TimingColumns(
        **{name: columns[name][order] for name in names},
        failed=columns["failed"][order] > 0,
        opens=columns["opens"][order] > 0,
        gap_counts=gap_counts[order],
        itl_ms=np.concatenate([gaps[-1], *(gaps[index] for index in order)]),
        token_source=" and ".join(sorted(filter(None, sources))) or None,
    )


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
    """The steady stage: from when half of the opening requests have ended until the last is sent."""
    sent_s, ended_s = columns.sample_spans_s()
    start_s, end_s = float(np.median(ended_s[sent_s <= ended_s.min()])), float(sent_s.max())
    return (start_s, end_s) if end_s - start_s > np.median(ended_s - sent_s) / 2 else None


def latency_statistics(values_ms: Floats, segments: int = _MOST_SEGMENTS) -> dict[str, Any]:
    """The mean and percentiles of latencies in the order they were measured, with 95% intervals.

    Neighbours share a queue and a batch, so they are not independent. The intervals come from the spread
    between `segments` consecutive parts of the run, and are never narrower than independence would give.
    """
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
    segments = min(segments, _MOST_SEGMENTS, len(values))
    intervals: dict[str, tuple[float, float] | None] = dict.fromkeys(["mean", *ranks])
    if segments > 1:
        half = max(_half_width(values, segments), Z95 * values.std(ddof=1) / math.sqrt(len(values)))
        intervals["mean"] = max(0.0, figures["mean"] - half), figures["mean"] + half
        counts = {
            rank: _effective_count(values <= figures[name], rank / 100, segments)
            for name, rank in zip(ranks, PERCENTILES, strict=True)
        }
        intervals |= {f"p{rank}": _percentile_interval(ordered, rank / 100, counts[rank]) for rank in counts}
        # A run that missed its slow episodes has a tail that looks independent. Its body still tells.
        intervals["p99"] = _p99_interval(ordered, min(counts[50], counts[90], counts[99]))
    return {name: round(float(figure), 3) for name, figure in figures.items()} | {
        "n": len(values),
        "ci95": {name: ends and [round(float(end), 3) for end in ends] for name, ends in intervals.items()},
    }


def _half_width(values: Floats | Mask, segments: int) -> float:
    """Half the width of the mean's 95% interval, by the method of batch means."""
    means = [part.mean() for part in np.array_split(values, segments)]
    t = round(t_quantile(0.025, segments - 1), 3)  # as in the intervals that stored runs show
    return float(t * np.std(means, ddof=1) / math.sqrt(segments))


def _effective_count(below: Mask, share: float, segments: int) -> float:
    """How many independent values would fix the share below a percentile as well as these do."""
    half_width = _half_width(below, segments)
    return min(len(below), share * (1 - share) * (Z95 / half_width) ** 2) if half_width else len(below)


def _p99_interval(ordered: Floats, effective_n: float) -> tuple[float, float] | None:
    """With too few independent values, the true p99 may lie above them all, and so does the upper end."""
    interval = _percentile_interval(ordered, 0.99, effective_n)
    if interval is None or 0.99**effective_n <= 0.025:
        return interval
    median, p99 = np.percentile(ordered, (50, 99))
    beyond = median + (p99 - median) * math.exp(_TAIL_DOUBT / math.sqrt(max(1.0, effective_n)))
    return interval[0], max(interval[1], beyond)


def _percentile_interval(ordered: Floats, share: float, effective_n: float) -> tuple[float, float] | None:
    """Woodruff's interval: one for the share of values below the percentile, read back as values."""
    n = len(ordered)
    if share**n > 0.025:  # even the largest value may lie below the true percentile
        return None
    low, high = wilson(share, effective_n)
    # Wilson's interval leans toward one half, and a tail's doubt lies on its far side.
    high = max(high, 2 * share - low)
    return ordered[max(0, math.floor(low * n) - 1)], ordered[min(n - 1, math.ceil(high * n))]
