"""Scores to the `results` rows of a summary."""

from collections import defaultdict
from collections.abc import Sequence

from hbench.analysis.groups import by_subset_row, own_group_rows
from hbench.analysis.repeats import repeat_rows
from hbench.analysis.shares import OUTCOMES, UNMEASURED, Row, draws, percent_fields, score_row
from hbench.records import Entry, Score

__all__ = ["OUTCOMES", "Row", "draws", "percent_fields", "result_rows", "score_row"]


def result_rows(entry: Entry, scores: Sequence[Score]) -> list[Row]:
    """The headline first, then further metrics of the whole set, then each group, then each subset."""
    metric = entry.metric or "accuracy"
    by_subset: dict[str | None, list[Score]] = defaultdict(list)
    for score in scores:
        by_subset[score.subset].append(score)
    whole = score_row(metric, scores)
    counts = {name: whole[name] for name in ("n", "failed")} | (UNMEASURED if whole["value"] is None else {})

    rows = [
        whole | {"metric": f.metric, "value": f.value, "ci95": f.ci95} for f in entry.figures if f.headline
    ]
    replaced = any(row["metric"] == metric for row in rows)
    if not replaced:
        rows += [whole]
    if not replaced and len(by_subset) > 1:
        whole["average"] = "by sample"
        rows += [by_subset_row(metric, list(by_subset.values()))]
    further = [_metric_row(name, scores) for name in _metric_names(scores)]
    further += [{"metric": f.metric, "value": f.value, "ci95": f.ci95} for f in entry.figures]
    # A load run goes round its dataset, and those are no draws that were asked for.
    further += [] if entry.load_run else repeat_rows(scores)
    for row in further:
        if all(row["metric"] != other["metric"] for other in rows):
            rows.append(row | counts)

    rows += own_group_rows(entry, scores)
    for subset, part in by_subset.items() if len(by_subset) > 1 else ():
        if subset:
            rows += [{"subset": subset, **row} for row in _subset_rows(metric, part)]
    place = {"model": entry.model, "dataset": entry.dataset} | ({"step": entry.step} if entry.step else {})
    return [place | row for row in rows]


def _subset_rows(metric: str, scores: Sequence[Score]) -> list[Row]:
    main = score_row(metric, scores)
    counts = {name: main[name] for name in ("n", "failed")} | (UNMEASURED if main["value"] is None else {})
    return [main, *(_metric_row(name, scores) | counts for name in _metric_names(scores) if name != metric)]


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
