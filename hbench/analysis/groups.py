"""Subsets and datasets, rolled up into the rows of named groups."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from hbench.analysis.members import Cell, Contents, Groups, MissingError, Resolver, Shares
from hbench.analysis.shares import UNMEASURED, Row, draws, sample_metric, score_row, weighted_row
from hbench.records import Entry, Score


def own_group_rows(entry: Entry, scores: Sequence[Score]) -> list[Row]:
    """The groups that the dataset defines. One that lacks a member would mislead, and is left out."""
    sheets = {entry.dataset: (entry, scores)}
    groups = entry.details.get("groups", {})
    resolver = Resolver(_contents(sheets), groups, entry.dataset)
    rows = []
    for name in groups:
        try:
            rows += _rows(name, groups[name], resolver.group(name), sheets)
        except MissingError:
            continue
    return rows


def run_group_rows(
    groups: Groups, scored: Sequence[tuple[Entry, Sequence[Score]]]
) -> tuple[list[Row], list[Row]]:
    """The rows of the run's own groups for each model, and a note for each that could not be given."""
    by_model: dict[tuple[str, str | None], dict[str, tuple[Entry, Sequence[Score]]]] = defaultdict(dict)
    for entry, scores in scored:
        by_model[entry.model, entry.step][entry.dataset] = entry, scores
    rows, notes = [], []
    # A pattern must mean the same for every model, even one that has no scores on some dataset.
    everything = _contents({entry.dataset: (entry, scores) for entry, scores in scored})
    for (model, step), sheets in by_model.items():
        resolver = Resolver(everything | _contents(sheets), groups)
        for name, members in groups.items():
            place = {"model": model, "dataset": name} | ({"step": step} if step else {})
            try:
                shares = resolver.group(name)
                datasets = {dataset for dataset, _ in shares}
                if absent := datasets - set(sheets):
                    raise MissingError(f"this model has no scores on {min(absent)}.")
                for dataset in datasets if len(datasets) > 1 else ():
                    _require_mean(*sheets[dataset])
            except MissingError as error:
                rows.append(place | {"group": name, "metric": "mean", **UNMEASURED, "n": 0, "failed": 0})
                notes.append({"model": model, "dataset": name, "text": f"This group has no figure: {error}"})
                continue
            if len(datasets) == 1:
                if members in ("*", ["*"]):
                    continue  # it would repeat the headline
                place["dataset"] = datasets.pop()
            rows += [place | row for row in _rows(name, members, shares, sheets)]
    return rows, notes


def _require_mean(entry: Entry, scores: Sequence[Score]) -> None:
    if all(draw.outcome == "failed" for score in scores for draw in draws(score)):
        raise MissingError(f"every sample of {entry.dataset} failed.")
    for figure in entry.figures:
        if figure.headline:
            raise MissingError(f"{entry.dataset}'s {figure.metric} is no mean of its samples' scores.")


def _contents(sheets: Mapping[str, tuple[Entry, Sequence[Score]]]) -> dict[str, Contents]:
    return {
        dataset: Contents(Counter(score.subset for score in scores), entry.details.get("groups", {}))
        for dataset, (entry, scores) in sheets.items()
    }


def _rows(
    name: str, members: Any, shares: Shares, sheets: Mapping[str, tuple[Entry, Sequence[Score]]]
) -> list[Row]:
    cells: dict[Cell, list[Score]] = {cell: [] for cell in shares}
    for dataset, (_, scores) in sheets.items():
        for score in scores:
            cells.get((dataset, score.subset), []).append(score)
    parts = [(scores, shares[cell]) for cell, scores in cells.items()]
    datasets = list(dict.fromkeys(dataset for dataset, _ in shares))
    if len(datasets) > 1:
        row = weighted_row("weighted_mean" if isinstance(members, dict) else "mean", parts)
        return [{"group": name, **row, "datasets": datasets}]
    metric = sample_metric(sheets[datasets[0]][0])
    if isinstance(members, dict):
        return [{"group": name, **weighted_row(f"{metric}_weighted", parts)}]
    rows = [score_row(metric, [score for part in cells.values() for score in part])]
    if len(cells) > 1:
        rows = [rows[0] | {"average": "by sample"}, by_subset_row(metric, list(cells.values()))]
    return [{"group": name, **row} for row in rows]


def by_subset_row(metric: str, parts: Sequence[Sequence[Score]]) -> Row:
    """Every subset counts alike, whatever its size."""
    row = weighted_row(f"{metric}_by_subset", [(part, 1.0) for part in parts])
    return row | {"average": "by subset", "subsets": len(parts)}
