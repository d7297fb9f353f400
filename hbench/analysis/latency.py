"""Timings to the `perf` row of a summary."""

from array import array
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from hbench.records import Entry, Prediction, Reply

_PERCENTILES = (50, 75, 90, 95, 99)
_MAX_LAG_MS = 3.0


def statistics(values_ms: "array[float]") -> dict[str, float | None]:
    names = ["mean", "min", "max", *(f"p{rank}" for rank in _PERCENTILES)]
    if not values_ms:
        return dict.fromkeys(names)
    values = np.frombuffer(values_ms)
    figures = [values.mean(), values.min(), values.max(), *np.percentile(values, _PERCENTILES)]
    return {name: round(float(figure), 3) for name, figure in zip(names, figures, strict=True)}


def perf_row(entry: Entry, predictions: Iterable[Prediction]) -> dict[str, Any] | None:
    """None if nothing was timed, as with replayed outputs."""
    columns: dict[str, array[float]] = defaultdict(lambda: array("d"))
    requests = failed = 0
    output_tokens: list[int | None] = []
    sources = set()
    for prediction in predictions:
        calls: list[Reply] | list[Prediction] = prediction.turns or [prediction]
        for call in calls:
            if (timings := call.timings) is None:
                continue
            requests += 1
            columns["sent_s"].append(timings.sent_s)
            columns["ended_s"].append(timings.sent_s + timings.e2e_ms / 1e3)
            if call.error is not None:
                failed += 1
                continue
            output_tokens.append(call.output_tokens)
            sources.add(call.token_source)
            columns["e2e_ms"].append(timings.e2e_ms)
            columns["itl_ms"].extend(timings.gaps_ms)
            if timings.ttft_ms is not None:
                columns["ttft_ms"].append(timings.ttft_ms)
                if call.output_tokens and call.output_tokens > 1:
                    columns["tpot_ms"].append((timings.e2e_ms - timings.ttft_ms) / (call.output_tokens - 1))
    if not requests:
        return None

    # The pause before a resume is no part of the run.
    sent_s, ended_s = np.frombuffer(columns["sent_s"]), np.frombuffer(columns["ended_s"])
    stretch = np.searchsorted(entry.started_s[1:], sent_s)
    duration_s = float(sum(ended_s[stretch == i].max() - sent_s[stretch == i].min() for i in set(stretch)))
    tokens = None if None in output_tokens or not output_tokens else sum(filter(None, output_tokens))
    lag_ms = max((health.lag_mean_ms for health in entry.client), default=0.0)
    faults = [f"hbench ran {lag_ms:.1f} ms late on average. Lower the load."] if lag_ms > _MAX_LAG_MS else []
    return {
        "model": entry.model,
        "dataset": entry.dataset,
        **({"step": entry.step} if entry.step else {}),
        "requests": requests,
        "failed": failed,
        "duration_s": round(duration_s, 4),
        "requests_per_s": round((requests - failed) / duration_s, 3),
        "output_tokens": tokens,
        "output_tokens_per_s": None if tokens is None else round(tokens / duration_s, 2),
        "token_source": " and ".join(sorted(filter(None, sources))) or None,
        **{name: statistics(columns[name]) for name in ("ttft_ms", "tpot_ms", "itl_ms", "e2e_ms")},
        "valid": not faults,
        "warnings": faults,
    }
