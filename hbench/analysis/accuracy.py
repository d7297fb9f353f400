"""Scores to the `results` rows of a summary."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from hbench.analysis.intervals import ratio_interval
from hbench.records import Entry, Score

Row = dict[str, Any]
OUTCOMES = ("correct", "wrong", "scored", "unparsed", "truncated", "failed")


def draws(score: Score) -> list[Score]:
    return score.repeats or [score]


def percent_fields(clusters: Sequence[tuple[float, float]]) -> Row:
    """`value` and `ci95`, from each question's (points, out of)."""
    total = sum(out_of for _, out_of in clusters)
    if not total:
        return {"value": None, "ci95": None}
    low, high = ratio_interval([cluster for cluster in clusters if cluster[1]])
    value = sum(points for points, _ in clusters) / total
    return {"value": round(100 * value, 4), "ci95": [round(100 * low, 4), round(100 * high, 4)]}


def score_row(metric: str, scores: Sequence[Score]) -> Row:
    every = [draw for score in scores for draw in draws(score)]
    counts = Counter[str](draw.outcome for draw in every)
    clusters = [(sum(draw.score for draw in draws(score)), len(draws(score))) for score in scores]
    row = {"metric": metric, **percent_fields(clusters), "n": len(every)}
    if counts["failed"] == len(every):  # nothing was measured, which is not a score of zero
        row |= {"value": None, "ci95": None}
    row |= {outcome: counts[outcome] for outcome in OUTCOMES if outcome != "scored" or counts[outcome]}
    if len(every) != len(scores):
        row["questions"] = len(scores)
    if fuzzy := sum(draw.fuzzy for draw in every):
        strict = sum(draw.score for draw in every if not draw.fuzzy) / len(every)
        row |= {"fuzzy": fuzzy, "value_without_fuzzy": round(100 * strict, 4)}
    return row


def result_rows(entry: Entry, scores: Sequence[Score]) -> list[Row]:
    """The headline first, then further metrics of the whole set, then each subset."""
    metric = entry.metric or "accuracy"
    whole = score_row(metric, scores)
    counts = {name: whole[name] for name in ("n", "failed")}
    leading: list[Row] = []
    further = [{**_metric_row(name, scores), **counts} for name in _metric_names(scores)]
    for figure in entry.figures:
        row = {"metric": figure.metric, "value": figure.value, "ci95": figure.ci95}
        if figure.headline:
            leading.append(whole | row)
        elif figure.metric != metric:
            further.append(row | counts)
    rows = [*leading, *([] if any(row["metric"] == metric for row in leading) else [whole]), *further]

    by_subset: dict[str, list[Score]] = defaultdict(list)
    for score in scores:
        if score.subset:
            by_subset[score.subset].append(score)
    if len(by_subset) > 1:
        rows += [{"subset": subset, **score_row(metric, part)} for subset, part in by_subset.items()]
    place = {"model": entry.model, "dataset": entry.dataset} | ({"step": entry.step} if entry.step else {})
    return [place | row for row in rows]


def _metric_names(scores: Sequence[Score]) -> list[str]:
    return list(dict.fromkeys(name for score in scores for draw in draws(score) for name in draw.metrics))


def _metric_row(name: str, scores: Sequence[Score]) -> Row:
    clusters = []
    for score in scores:
        # A sample without the metric, such as a failed one, stays in the denominator.
        values = [draw.metrics.get(name, 0.0) for draw in draws(score)]
        parts = [value if isinstance(value, tuple) else (value, 1.0) for value in values]
        clusters.append((sum(points for points, _ in parts), sum(out_of for _, out_of in parts)))
    return {"metric": name, **percent_fields(clusters)}
