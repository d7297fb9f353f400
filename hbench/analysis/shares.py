"""A set of scores as a percentage, with its interval and its counts."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from hbench.analysis.intervals import ratio_interval, wilson
from hbench.records import Score

Row = dict[str, Any]
Cluster = tuple[float, float]  # one question's (points, out of)
OUTCOMES = ("correct", "wrong", "scored", "unparsed", "truncated", "failed")
UNMEASURED: Row = {"value": None, "ci95": None}


def draws(score: Score) -> list[Score]:
    return score.repeats or [score]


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
    row |= {outcome: counts[outcome] for outcome in OUTCOMES if outcome != "scored" or counts[outcome]}
    if len(every) != len(scores):
        row["questions"] = len(scores)
    if fuzzy := sum(draw.fuzzy for draw in every):
        strict = sum(draw.score for draw in every if not draw.fuzzy) / len(every)
        row |= {"fuzzy": fuzzy, "value_without_fuzzy": round(100 * strict, 4)}
    return row


def weighted_row(metric: str, scores: Sequence[Score], weights: Sequence[float]) -> Row:
    """Each sample counts by its weight. The counts of outcomes are left out, as they do not give `value`."""
    plain = score_row(metric, scores)
    row = {
        name: plain[name] for name in ("metric", "value", "ci95", "n", "questions", "failed") if name in plain
    }
    if row["value"] is not None:
        row |= _as_percent(*weighted_share([score.score for score in scores], weights))
    return row


def weighted_share(values: Sequence[float], weights: Sequence[float]) -> tuple[float, tuple[float, float]]:
    """The weighted mean, and Wilson's interval at the smaller of two effective sample sizes.

    One follows from the spread of the weighted values. It is too large when a few heavy questions happen
    to agree, so the other, Kish's, charges for uneven weights whatever the answers were.
    """
    total, count = sum(weights), len(values)
    pairs = [(value, weight / total) for value, weight in zip(values, weights, strict=True)]
    share = min(1.0, sum(value * weight for value, weight in pairs))
    most = share * (1 - share)
    # Graded scores and means of repeats vary less than right-or-wrong ones, and so say more.
    spread = sum(weight * (value - share) ** 2 for value, weight in pairs)
    kish = 1 / sum(weight**2 for _, weight in pairs)
    variance = max(sum((weight * (value - share)) ** 2 for value, weight in pairs), spread / kish)
    return share, wilson(share, most / variance if variance > 1e-15 and count > 1 else kish)


def _as_percent(share: float, interval: tuple[float, float]) -> Row:
    return {"value": round(100 * share, 4), "ci95": [round(100 * bound, 4) for bound in interval]}
