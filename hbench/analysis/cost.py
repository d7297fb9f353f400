"""What an entry cost, by the hour of its server or by its model's prices for tokens."""

from collections.abc import Mapping, Sequence
from typing import Any

from hbench.analysis.scores import draws
from hbench.records import Entry, Score

PRICES = "prices"  # in an entry's `details`: `hour`, or `input`, `output` and `cached` for a million tokens
CACHED = "cache"  # likewise: its `hits` among its `calls` of the model, if there were any


def cost_row(entry: Entry, perf: Mapping[str, Any], scores: Sequence[Score]) -> dict[str, Any]:
    """Its row under `cost`. The whole cost, that of the prompts included, is set against each figure."""
    total = _total(entry.details[PRICES], perf)
    right = sum(draw.outcome == "correct" for score in scores for draw in draws(score))
    figures = {
        "total": total,
        "per_million_tokens": _share(total, (perf["output_tokens"] or 0) / 1e6),
        "per_right_answer": None if CACHED in entry.details else _share(total, right),  # hits were free
    }
    by = "hour" if "hour" in entry.details[PRICES] else "token"
    return entry.place | {"by": by} | {name: cost and float(f"{cost:.4g}") for name, cost in figures.items()}


def _total(prices: Mapping[str, float], perf: Mapping[str, Any]) -> float | None:
    if "hour" in prices:
        return float(prices["hour"] * perf["duration_s"] / 3600)
    if perf["input_tokens"] is None or perf["output_tokens"] is None:
        return None
    saving = (prices["input"] - prices.get("cached", prices["input"])) * (perf["cached_tokens"] or 0)
    return (
        float(prices["input"] * perf["input_tokens"] - saving + prices["output"] * perf["output_tokens"])
        / 1e6
    )


def _share(total: float | None, count: float) -> float | None:
    return total / count if total is not None and count else None
