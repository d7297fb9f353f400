"""Tails and quantiles of the distributions that the tests of significance need.

SciPy has them, at the cost of 140 MB in a light install and a second's import in every comparison.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import accumulate, count


def normal_tail(z: float) -> float:
    """The chance that a standard normal variable is above `z`."""
    return math.erfc(z / math.sqrt(2)) / 2


def t_tail(t: float, freedom: float) -> float:
    """The chance that Student's t is above `t`."""
    beyond = _incomplete_beta(freedom / 2, 0.5, freedom / (freedom + t * t)) / 2
    return beyond if t > 0 else 1 - beyond


@cache
def t_quantile(tail: float, freedom: float) -> float:
    """The t above which this share of the distribution lies, for a share under a half."""
    return math.exp(bisect(lambda log_t: t_tail(math.exp(log_t), freedom) > tail, -30.0, 60.0))


def sign_test(ups: int, downs: int) -> float:
    """The exact two-sided p-value of this many ups and downs, if each is as likely."""
    n = ups + downs
    ways = accumulate(range(min(ups, downs)), lambda last, k: last * (n - k) // (k + 1), initial=1)
    return min(1.0, 2 * sum(ways) / (1 << n))


def bisect(holds: Callable[[float], bool], inside: float, outside: float) -> float:
    """The point between `inside` and `outside` at which `holds` turns false."""
    for _ in range(60):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if holds(middle) else (inside, middle)
    return inside


def _incomplete_beta(a: float, b: float, x: float) -> float:
    """The regularised function, by its continued fraction (DLMF 8.17.22) and Lentz's method."""
    if x <= 0 or x >= 1:
        return float(x >= 1)
    if x > (a + 1) / (a + b + 2):  # where the fraction converges slowly
        return 1 - _incomplete_beta(b, a, 1 - x)
    fraction, above, below = 1.0, 1.0, 0.0
    for step in count(1):
        m = step // 2
        term = (-(a + m) * (a + b + m) if step % 2 else m * (b - m)) * x / ((a + step - 1) * (a + step))
        above, below = 1 + term / above or 1e-300, 1 / (1 + term * below or 1e-300)
        fraction *= above * below
        if not abs(above * below - 1) > 1e-15:
            break
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    return math.exp(a * math.log(x) + b * math.log1p(-x) - log_beta) / (a * fraction)
