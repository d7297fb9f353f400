"""A set of scores as a percentage, with its interval and its counts."""

import math
from collections import Counter
from collections.abc import Sequence
from statistics import fmean
from typing import Any, get_args

from hbench.analysis.intervals import ratio_interval, wilson
from hbench.records import Entry, Outcome, Score

Row = dict[str, Any]
Cluster = tuple[float, float]  # one question's (points, out of)
UNMEASURED: Row = {"value": None, "ci95": None}


def draws(score: Score) -> list[Score]:
    return score.repeats or [score]


def points_of(metric: str, score: Score) -> list[Cluster]:
    """For each draw. One without the metric, such as a failed one, stays in the denominator."""
    values = [draw.metrics.get(metric, 0.0) for draw in draws(score)]
    return [value if isinstance(value, tuple) else (value, 1.0) for value in values]


def sample_metric(entry: Entry) -> str:
    """What a sample's score is. Under perplexity it is the text's probability per token, which rises."""
    return "token_probability" if entry.metric == "perplexity" else entry.metric or "accuracy"


def percent_fields(clusters: Sequence[Cluster]) -> Row:
    """`value` and `ci95`."""
    total = sum(out_of for _, out_of in clusters)
    if not total:
        return dict(UNMEASURED)
    share = sum(points for points, _ in clusters) / total
    return _as_percent(share, ratio_interval([cluster for cluster in clusters if cluster[1]]))


def score_row(metric: str, scores: Sequence[Score]) -> Row:
    """Every sample counts alike."""
    every = [draw for score in scores for draw in draws(score)]
    counts = Counter[str](draw.outcome for draw in every)
    measured = counts["failed"] < len(every)  # nothing measured is not a score of zero
    clusters = [(sum(draw.score for draw in draws(score)), len(draws(score))) for score in scores]
    row = {"metric": metric, **(percent_fields(clusters) if measured else UNMEASURED), "n": len(every)}
    row |= {
        outcome: counts[outcome] for outcome in get_args(Outcome) if outcome != "scored" or counts[outcome]
    }
    if len(every) != len(scores):
        row["questions"] = len(scores)
    if fuzzy := sum(draw.fuzzy for draw in every):
        strict = sum(draw.score for draw in every if not draw.fuzzy) / len(every)
        row |= {"fuzzy": fuzzy, "value_without_fuzzy": round(100 * strict, 4)}
    return row


def weighted_row(metric: str, parts: Sequence[tuple[Sequence[Score], float]]) -> Row:
    """Each part counts by its weight. The counts of outcomes are left out, as they do not give `value`."""
    plain = score_row(metric, [score for scores, _ in parts for score in scores])
    row: Row = {
        name: plain[name] for name in ("metric", "value", "ci95", "n", "questions", "failed") if name in plain
    }
    if row["value"] is not None:
        row |= _as_percent(*weighted_share([([s.score for s in scores], weight) for scores, weight in parts]))
    return row


def weighted_share(parts: Sequence[tuple[Sequence[float], float]]) -> tuple[float, tuple[float, float]]:
    """The weighted mean of the parts' means, and the wider of two intervals on each side.

    Wilson's at the effective sample size (Kish) is too narrow when one small part happens to be all right
    or all wrong. The parts' own intervals added in quadrature (Zou's MOVER) are when all the parts are small.
    """
    total = sum(weight for _, weight in parts)
    pairs = [(value, weight / total / len(values)) for values, weight in parts for value in values]
    share = min(1.0, sum(value * weight for value, weight in pairs))
    effective = 1 / sum(weight**2 for _, weight in pairs)
    even = math.isclose(effective, len(pairs))
    # Graded scores and means of repeats vary less than right-or-wrong ones, and so say more.
    if (spread := sum(weight * (value - share) ** 2 for value, weight in pairs)) > 1e-12:
        effective *= share * (1 - share) / spread
    low, high = wilson(share, effective)
    if even:
        return share, (low, high)
    below, above = [], []
    for values, weight in parts:
        own_low, own_high = ratio_interval([(value, 1.0) for value in values])
        below.append(weight / total * (fmean(values) - own_low))
        above.append(weight / total * (own_high - fmean(values)))
    return share, (min(low, share - math.hypot(*below)), max(high, share + math.hypot(*above)))


def _as_percent(share: float, interval: tuple[float, float]) -> Row:
    return {"value": round(100 * share, 4), "ci95": [round(100 * bound, 4) for bound in interval]}
