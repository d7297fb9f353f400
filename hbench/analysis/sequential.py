"""A test and an interval of a mean change that stay valid however often they are looked at.

A gambler who bets against the true mean multiplies their stake by 1/alpha, at any time, with a chance of
at most alpha (Ville's inequality; Waudby-Smith and Ramdas 2024). Each change lies between -1 and 1.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hbench.analysis.distributions import bisect

ONE_SIDE = 0.025
# The share of the stake that each of several gamblers bets. With fixed shares, order does not matter.
_BETS = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9])


def p_above(changes: ArrayLike, mean: float) -> float:
    """The anytime-valid p-value of the claim that the true mean is above `mean`."""
    return _p_above(*np.unique(np.asarray(changes, dtype=float), return_counts=True), mean)


def p_below(changes: ArrayLike, mean: float) -> float:
    return p_above(-np.asarray(changes, dtype=float), -mean)


def settled(
    changes: Sequence[float], answered: Sequence[float], max_drop: float, tests: int
) -> Literal["passed", "failed"] | None:
    """Whether the loss is known to be over `max_drop` or under it, as one of so many `tests` of a gate.

    `answered` leaves out failed requests, since an outage is no loss, and one in the baseline hides a loss.
    """
    if p_below(answered, -max_drop) < ONE_SIDE / tests:
        return "failed"
    return "passed" if max(p_above(changes, -max_drop), p_above(answered, -max_drop)) < ONE_SIDE else None


def interval_and_p(changes: NDArray[np.float64]) -> tuple[float, float, float]:
    """The 95% confidence sequence at this point, and the two-sided p-value of no change."""

    def lowest(side: NDArray[np.float64]) -> float:
        values, counts = np.unique(side, return_counts=True)
        return bisect(lambda mean: _p_above(values, counts, mean) > ONE_SIDE, float(side.mean()), -1.0)

    return lowest(changes), -lowest(-changes), min(1.0, 2 * min(p_above(changes, 0), p_below(changes, 0)))


def _p_above(values: NDArray[np.float64], counts: NDArray[np.intp], mean: float) -> float:
    log_stakes = np.log1p(np.outer(_BETS, (values - mean) / max(1 + mean, 1e-12))) @ counts
    return float(np.exp(-max(0.0, np.logaddexp.reduce(log_stakes) - np.log(len(_BETS)))))
