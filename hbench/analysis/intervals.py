"""95% intervals for shares between 0 and 1."""

import math
from collections.abc import Sequence

Z95 = 1.959963984540054


def wilson(share: float, n: float) -> tuple[float, float]:
    centre = (share + Z95**2 / (2 * n)) / (1 + Z95**2 / n)
    half = Z95 * math.sqrt(share * (1 - share) / n + Z95**2 / (4 * n**2)) / (1 + Z95**2 / n)
    return max(0.0, centre - half), min(1.0, centre + half)


def ratio_interval(clusters: Sequence[tuple[float, float]]) -> tuple[float, float]:
    """For sum(points) / sum(out of), where each cluster is one question's (points, out of).

    This is Wilson's interval at the effective sample size, so right-or-wrong scores get exactly
    Wilson's, and repeats of one question do not pass for independent evidence.
    """
    total = sum(out_of for _, out_of in clusters)
    share = sum(points for points, _ in clusters) / total
    variance = sum((points - share * out_of) ** 2 for points, out_of in clusters) / total**2
    effective_n = share * (1 - share) / variance if variance > 1e-15 else len(clusters)
    # A few questions can agree by chance, and counts of right answers are never surer than independent ones.
    counted = all(float(points).is_integer() for points, _ in clusters)
    return wilson(share, min(effective_n, total) if counted else effective_n)
