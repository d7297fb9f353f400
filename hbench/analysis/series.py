"""Statistics of latencies in the order they were measured.

Neighbours share a queue and a batch, so they are not independent draws. The intervals therefore come from
the spread between consecutive stretches of the run, and are never narrower than independence would give.
"""

import math
from typing import Any

import numpy as np

from hbench.analysis.columns import Floats, Mask, measured
from hbench.analysis.intervals import Z95, wilson

PERCENTILES = (50, 75, 90, 95, 99)
# Student's, by degrees of freedom. Importing SciPy for them would add a second to every run.
_T95 = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262)
MOST_STRETCHES = len(_T95) + 1


def statistics(values_ms: Floats, stretches: int = MOST_STRETCHES) -> dict[str, Any]:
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
    stretches = min(stretches, MOST_STRETCHES, len(values))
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
