"""The difference between two sets of scores for the same questions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, stats

from hbench.analysis.intervals import Z95

_RESAMPLES = 9_999
_DRAWS_AT_ONCE = 2_000_000
_FEW_DIFFERENCES = 10
_Z_FOR_80_PERCENT_POWER = 0.8416


@dataclass(frozen=True)
class Difference:
    """B minus A, as shares."""

    delta: float
    low: float
    high: float
    p_value: float
    test: str
    n: int
    variance: float  # of one question's difference

    def questions_to_show(self, loss: float) -> int:
        """About how many questions would show a true loss of this size four times in five."""
        # Right-or-wrong scores cannot lose that much without flipping that often.
        variance = max(self.variance, loss * (1 - loss)) if self.test == "mcnemar" else self.variance or loss
        return math.ceil((Z95 + _Z_FOR_80_PERCENT_POWER) ** 2 * variance / loss**2)


def difference(a: Sequence[float], b: Sequence[float], *, binary: bool) -> Difference:
    """Each value is one question's score. `binary` says that it is a single draw, right or wrong."""
    changes = np.asarray(b, dtype=float) - np.asarray(a, dtype=float)
    n = len(changes)
    if binary:
        fixed, broken = int((changes > 0).sum()), int((changes < 0).sum())
        low, high = _tango_interval(fixed, broken, n)
        p_value = stats.binomtest(fixed, fixed + broken).pvalue if fixed + broken else 1.0
    else:
        low, high, p_value = _bootstrap(changes)
    test = "mcnemar" if binary else "bootstrap"
    return Difference(float(changes.mean()), low, high, float(p_value), test, n, float(changes.var()))


def holm(p_values: Sequence[float]) -> list[float]:
    """Adjusted so that the chance of any false alarm among them stays at the stated level."""
    adjusted, highest = [1.0] * len(p_values), 0.0
    for rank, index in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        highest = max(highest, min(1.0, (len(p_values) - rank) * p_values[index]))
        adjusted[index] = highest
    return adjusted


def _tango_interval(fixed: int, broken: int, n: int) -> tuple[float, float]:
    """Tango's score interval, which keeps its coverage with few flips and has a width with none."""

    def outside(delta: float) -> float:
        linear = (2 * n - fixed + broken) * delta - fixed - broken
        root = math.sqrt(max(0.0, linear**2 + 8 * n * broken * delta * (1 - delta)))
        variance = n * ((root - linear) / (2 * n) + delta * (1 - delta))
        return abs(fixed - broken - n * delta) - Z95 * math.sqrt(max(0.0, variance))

    observed = (fixed - broken) / n

    def bound(end: float) -> float:
        return end if observed == end else float(optimize.brentq(outside, observed + 1e-9 * end, end))

    return bound(-1.0), bound(1.0)


def _bootstrap(changes: NDArray[np.float64]) -> tuple[float, float, float]:
    n, delta = len(changes), float(changes.mean())
    if n < 2:
        return -1.0, 1.0, 1.0
    draw, rows = np.random.default_rng(0), max(1, _DRAWS_AT_ONCE // n)
    ordered = np.sort(changes)  # so that the order of the questions cannot move the result
    means = np.concatenate(
        [
            ordered[draw.integers(n, size=(min(rows, _RESAMPLES - done), n))].mean(axis=1)
            for done in range(0, _RESAMPLES, rows)
        ]
    )
    # Plain percentiles are too narrow on small sets, by the same factor as z is for t.
    widening = math.sqrt(n / (n - 1))
    tail = stats.norm.sf(widening * stats.t.isf(0.025, n - 1))
    low, high = (float(bound) for bound in np.quantile(means, [tail, 1 - tail]))
    beyond_zero = (1 + min((means <= 1e-12).sum(), (means >= -1e-12).sum())) / (1 + _RESAMPLES)
    p_value = min(1.0, 2 * stats.t.sf(stats.norm.isf(beyond_zero) / widening, n - 1))
    differing, error = int(np.count_nonzero(changes)), float(changes.std(ddof=1)) / math.sqrt(n)
    if beyond_zero * _RESAMPLES < 1:  # no resample reached zero, and that floor would not survive Holm
        p_value = min(p_value, 2 * stats.t.sf(abs(delta) / max(error, 1e-12), n - 1))
    if differing < _FEW_DIFFERENCES or error < 1e-12:
        # Resampling cannot show a kind of change that these questions happened to miss.
        unseen = Z95**2 / (n + Z95**2)
        low, high = max(-1.0, min(low, delta - unseen)), min(1.0, max(high, delta + unseen))
    return low, high, max(p_value, min(1.0, 2.0 ** (1 - differing)))  # all one way, by chance
