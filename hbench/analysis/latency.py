"""One run's timings to its `perf` row: latencies, throughput and goodput. See docs/load-figures.md."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hbench.analysis.timings import (
    Floats,
    Mask,
    TimingColumns,
    latency_statistics,
    mean_in_flight,
    measured,
    peak_in_flight,
    request_columns,
    steady_window_s,
)
from hbench.analysis.validity import overloaded, stamp_error_ms, validity
from hbench.records import ClientHealth, Entry, Prediction

if TYPE_CHECKING:
    from hbench.load.readings import ServerReading

LATENCIES = ("ttft_ms", "ttfa_ms", "tpot_ms", "itl_ms", "e2e_ms", "queued_ms")


def perf_row(
    entry: Entry, predictions: Iterable[Prediction], readings: "Sequence[ServerReading]" = ()
) -> dict[str, Any] | None:
    """An entry's row under `perf`; None if nothing was timed, as with replayed outputs."""
    return perf_row_of(entry, request_columns(predictions), readings)


def perf_row_of(
    entry: Entry, columns: TimingColumns, readings: "Sequence[ServerReading]" = ()
) -> dict[str, Any] | None:
    """As `perf_row`, from columns that have been read already."""
    if not len(columns):
        return None
    # The pause before a resume is no part of the run.
    period = np.searchsorted(entry.started_s[1:], columns.sent_s)
    spans_s = [columns.ended_s[period == i].max() - columns.sent_s[period == i].min() for i in set(period)]
    duration_s = max(float(sum(spans_s)), 1e-6)
    whole = np.ones(len(columns))
    concurrency = float((columns.ended_s - columns.sent_s).sum()) / duration_s
    traced = not entry.load.get("rate") and len(measured(columns.queued_ms)) > 0
    level = not (traced or entry.load.get("ramp_to"))
    row: dict[str, Any] = {
        "model": entry.model,
        "dataset": entry.dataset,
        "step": entry.step,
        "file": entry.file,
        "load_run": entry.load_run,
        "load": {name: entry.load.get(name) for name in ("concurrency", "rate")},
        "requests": len(columns),
        "failed": int(columns.failed.sum()),
        "duration_s": round(duration_s, 4),
        **_throughput(columns, whole, whole, duration_s),
        **{
            name: _total(columns, name)
            for name in ("input_tokens", "output_tokens", "cached_tokens", "reasoning_tokens")
        },
        "cached_percent": _cached_percent(columns),
        "token_source": columns.token_source,
        "achieved_rate": _achieved_rate(columns) if len(spans_s) == 1 else None,
        "achieved_concurrency": round(concurrency, 2),
        "peak_concurrency": peak_in_flight(columns.sent_s, columns.ended_s),
        **_latencies(columns, concurrency),
        "goodput": _goodput(columns, entry, whole > 0, whole, whole, duration_s),
        "steady": _steady(columns, entry) if entry.load_run and level else None,
        "overloaded": overloaded(columns) if entry.load.get("rate") and level else None,
        "client": _client(entry.client, columns),
        "server": None,
    }
    faults, cautions = validity(entry, columns)
    if entry.load_run and entry.endpoint:
        from hbench.analysis.bottleneck import server_figures  # other runs have no use for it

        row["server"], of_the_server = server_figures(entry, columns, readings, row)
        row["cached_percent"] = _cached_percent(columns, row["server"]["prefix_hit_percent"])
        cautions += of_the_server
    return row | {"valid": not faults, "faults": faults, "warnings": [*faults, *cautions]}


def _latencies(columns: TimingColumns, concurrency: float) -> dict[str, Any]:
    # Requests in flight together share their luck, so a segment holds at least that many.
    waves = int(len(columns) / max(1.0, concurrency))
    return {name: latency_statistics(getattr(columns, name), waves) for name in LATENCIES}


def _total(columns: TimingColumns, name: str) -> int | None:
    counts = getattr(columns, name)[~columns.failed]
    # Some servers leave out the cached count when it is zero. Any other gap would understate the total.
    known = measured(counts)
    complete = len(known) == len(counts) or name == "cached_tokens"
    return int(known.sum()) if len(known) and complete else None


def _cached_percent(columns: TimingColumns, otherwise: float | None = None) -> float | None:
    cached, whole = _total(columns, "cached_tokens"), _total(columns, "input_tokens")
    return round(100 * cached / whole, 2) if cached is not None and whole else otherwise


def _throughput(
    columns: TimingColumns, of_call: Floats, of_output: Floats, duration_s: float
) -> dict[str, Any]:
    """`of_call` and `of_output` are the shares of each call, and of its output, that fall in the period."""
    good = ~columns.failed
    inputs = (columns.input_tokens * of_call)[good].sum() if good.any() else np.nan
    outputs = (columns.output_tokens * of_output)[good].sum() if good.any() else np.nan
    return {
        "requests_per_s": _per_s(of_call[good].sum(), duration_s),
        "input_tokens_per_s": _per_s(inputs, duration_s),
        "output_tokens_per_s": _per_s(outputs, duration_s),
        "total_tokens_per_s": _per_s(inputs + outputs, duration_s),
    }


def _per_s(amount: float, duration_s: float) -> float | None:
    return None if np.isnan(amount) else round(float(amount) / duration_s, 3)


def _achieved_rate(columns: TimingColumns) -> float | None:
    sent_s = columns.sent_s[columns.opens]
    return _per_s(len(sent_s) - 1, float(np.ptp(sent_s))) if np.ptp(sent_s) else None


def _goodput(
    columns: TimingColumns, entry: Entry, judged: Mask, of_call: Floats, of_output: Floats, duration_s: float
) -> dict[str, Any] | None:
    limits = {name: limit for name, limit in (entry.load.get("limits") or {}).items() if limit is not None}
    if not limits:
        return None
    met, within = ~columns.failed, {}
    for name, limit_ms in limits.items():
        values_ms, kept = getattr(columns, name), within_limit(columns, name, limit_ms)
        known = (~np.isnan(values_ms) | kept).any() or columns.failed.all()
        within[name] = _percent(kept[judged]) if known else None
        met = met & kept
    if None in within.values():
        return {"limits": limits, "within": within} | dict.fromkeys(
            ["percent", "requests_per_s", "output_tokens_per_s"]
        )
    return {
        "limits": limits,
        "within": within,
        "percent": _percent(met[judged]),
        "requests_per_s": _per_s(of_call[met].sum(), duration_s),
        "output_tokens_per_s": _per_s((columns.output_tokens * of_output)[met].sum(), duration_s),
    }


def within_limit(columns: TimingColumns, name: str, limit_ms: float) -> Mask:
    """Which calls met a limit on one latency."""
    values_ms: Floats = getattr(columns, name)
    if name == "tpot_ms":  # a reply of one token has no pace to miss
        unpaced: Mask = (columns.output_tokens <= 1) | (columns.paced_tokens == 0)
        return (values_ms <= limit_ms) | unpaced
    return values_ms + np.nan_to_num(columns.queued_ms) <= limit_ms  # a user waits from when it was due


def _percent(chosen: Mask) -> float:
    return round(100 * float(chosen.mean()), 6)


def _steady(columns: TimingColumns, entry: Entry) -> dict[str, Any] | None:
    """Latencies are those of the requests sent in the window, throughput is the work done in it."""
    if (window := steady_window_s(columns)) is None:
        return None
    start_s, end_s = window

    def share_inside(from_s: Floats) -> Floats:
        to_s = np.maximum(columns.ended_s, from_s + 1e-6)
        inside_s: Floats = np.clip(to_s, start_s, end_s) - np.clip(from_s, start_s, end_s)
        return inside_s / (to_s - from_s)

    of_call = share_inside(columns.sent_s)
    of_output = share_inside(columns.sent_s + np.nan_to_num(columns.ttft_ms) / 1e3)
    sent_inside = (columns.sent_s >= start_s) & (columns.sent_s <= end_s)
    inside = columns.where(sent_inside)
    concurrency = mean_in_flight(columns.sent_s, columns.ended_s, start_s, end_s)
    return {
        "start_s": round(start_s - float(columns.sent_s.min()), 4),
        "duration_s": round(end_s - start_s, 4),
        "requests": len(inside),
        "failed": int(inside.failed.sum()),
        **_throughput(columns, of_call, of_output, end_s - start_s),
        "achieved_rate": _achieved_rate(inside),
        "achieved_concurrency": round(concurrency, 2),
        **_latencies(inside, concurrency),
        "goodput": _goodput(columns, entry, sent_inside, of_call, of_output, end_s - start_s),
    }


def _client(processes: list[ClientHealth], columns: TimingColumns) -> dict[str, Any] | None:
    """The worst of the processes that sent the load."""
    if not processes:
        return None
    lags = ("lag_mean_ms", "lag_p99_ms", "lag_max_ms")
    return {
        "stamps": "kernel" if all(health.details.get("kernel_stamps") for health in processes) else "process",
        "error_ms": round(max(stamp_error_ms(health, columns) for health in processes), 3),
        "cpu_percent": round(100 * max(health.cpu_share for health in processes), 1),
        **{name: round(max(getattr(health, name) for health in processes), 3) for name in lags},
    }
