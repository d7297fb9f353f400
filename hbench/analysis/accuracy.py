"""Scores to the `results` rows of a summary."""

from collections import defaultdict
from collections.abc import Sequence

from hbench.analysis.groups import by_subset_row, own_group_rows
from hbench.analysis.repeats import repeat_rows
from hbench.analysis.shares import UNMEASURED, Row, draws, percent_fields, points_of, sample_metric, score_row
from hbench.records import Entry, Figure, Score


def result_rows(entry: Entry, scores: Sequence[Score]) -> list[Row]:
    """The headline first, then further metrics of the whole set, then each group, then each subset."""
    metric = sample_metric(entry)
    by_subset: dict[str | None, list[Score]] = defaultdict(list)
    for score in scores:
        by_subset[score.subset].append(score)
    whole = score_row(metric, scores)

    rows = [
        whole | {"metric": f.metric, "value": f.value, "ci95": f.ci95} for f in entry.figures if f.headline
    ]
    replaced = any(row["metric"] in (metric, entry.metric) for row in rows)
    if not replaced:
        rows += [whole]
    if not replaced and len(by_subset) > 1:
        whole["average"] = "by sample"
        rows += [by_subset_row(metric, list(by_subset.values()))]
    further = [_metric_row(name, scores) | _counts(whole) for name in _metric_names(scores)]
    further += [_figure_row(figure, whole) for figure in entry.figures]
    if not entry.load_run:  # which goes round its dataset, and those are no draws that were asked for
        further += [row | _counts(whole) for row in repeat_rows(scores)]
    for row in further:
        if all(row["metric"] != other["metric"] for other in rows):
            rows.append(row)

    rows += own_group_rows(entry, scores)
    for subset, part in by_subset.items() if len(by_subset) > 1 else ():
        if subset:
            rows += [{"subset": subset, **row} for row in _subset_rows(metric, part)]
    return [entry.place | row for row in rows]


def _counts(main: Row) -> Row:
    """What a further metric takes from the main one of the same samples."""
    return {"n": main["n"], "failed": main["failed"]} | (UNMEASURED if main["value"] is None else {})


def _figure_row(figure: Figure, whole: Row) -> Row:
    row = {"metric": figure.metric, "value": figure.value, "ci95": figure.ci95} | _counts(whole)
    # A bare figure, such as an agent task's own, may cover only some of the samples.
    return row if figure.ci95 else row | {"n": None, "failed": None}


def _subset_rows(metric: str, scores: Sequence[Score]) -> list[Row]:
    main = score_row(metric, scores)
    further = [_metric_row(name, scores) for name in _metric_names(scores) if name != metric]
    return [main, *(row | _counts(main) for row in further)]


def _metric_names(scores: Sequence[Score]) -> list[str]:
    return list(dict.fromkeys(name for score in scores for draw in draws(score) for name in draw.metrics))


def _metric_row(name: str, scores: Sequence[Score]) -> Row:
    parts = [points_of(name, score) for score in scores]
    clusters = [(sum(points for points, _ in part), sum(out_of for _, out_of in part)) for part in parts]
    return {"metric": name, **percent_fields(clusters)}
