"""Rolls subsets and datasets up into the rows of named groups.

A group is a list of members, or a weight for each. A member is another group, a dataset, or
`dataset/part` for one of its subsets or own groups. `*` stands for any text in a dataset's or subset's name.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from hbench._settings import as_list
from hbench._text import suggest
from hbench.analysis.scores import (
    EARLY_STOP,
    UNMEASURED,
    Row,
    by_subset_row,
    draws,
    sample_metric,
    score_row,
    weighted_row,
)
from hbench.errors import InputError
from hbench.records import Entry, Figure, Score

Groups = Mapping[str, Any]
Cell = tuple[str, str | None]  # a dataset, and one of its subsets if it has any
Shares = dict[Cell, float]  # sums to 1

_LEFT_OUT = "left out: "  # before a member that the run goes without
# Headlines that are no mean of the samples' scores, but are out of 100, and so can join an average.
_PERCENT_FIGURES = ("bleu", "points")


class _MissingError(Exception):
    """A member that the run does not have."""


class _EmptyError(_MissingError):
    """A group whose members were all left out."""


@dataclass
class Contents:
    """What groups can be made of in one dataset."""

    sizes: Mapping[str | None, int]  # questions, by subset
    groups: Groups = field(default_factory=dict)


def check_groups(groups: Groups, key: str) -> None:
    """Raise `InputError` if the groups are malformed, whatever the run holds."""
    for name, members in groups.items():
        members = [members] if isinstance(members, str) else members
        if not isinstance(members, list | dict) or not members:
            raise InputError(
                f"{key}.{name} has no members. Give a list such as [a,b], or weights: {{a:2,b:1}}."
            )
        for member, weight in members.items() if isinstance(members, dict) else ():
            if type(weight) not in (int, float) or not 0 < weight < math.inf:
                raise InputError(f"{key}.{name} gives {member} the weight {weight!r}. Use a number above 0.")


def without_datasets(groups: Groups, left_out: Collection[str]) -> dict[str, Any]:
    """The groups with each left-out dataset marked as such, so that their figures can say what they lack."""
    check_groups(groups, "groups")
    marked: dict[str, Any] = {}
    for name, members in groups.items():
        weights: dict[str, float] = {}
        for member, weight in _weights(members).items():
            is_group = member in groups and member != name
            pattern = member if member in left_out else member.partition("/")[0]
            lacking = [] if is_group else _matching(pattern, left_out)
            weights |= {member: weight} if not lacking or "*" in pattern else {}
            weights |= {f"{_LEFT_OUT}{dataset}": weight for dataset in lacking}
        marked[name] = weights if isinstance(members, dict) else list(weights)
    return marked


def _weights(members: Any) -> dict[str, float]:
    if isinstance(members, dict):
        return {str(member): weight for member, weight in members.items()}
    return dict.fromkeys(map(str, as_list(members)), 1)


def _lacking(groups: Groups, name: str, enclosing: Sequence[str] = ()) -> list[str]:
    """The left-out datasets of a group, and of the groups within it."""
    found = []
    for member in _weights(groups[name]):
        if member.startswith(_LEFT_OUT):
            found.append(member.removeprefix(_LEFT_OUT))
        elif member in groups and member not in (name, *enclosing):
            found += _lacking(groups, member, [*enclosing, name])
    return list(dict.fromkeys(found))


def check_members(
    groups: Groups, key: str, datasets: Mapping[str, Contents], within: str | None = None
) -> None:
    resolver = _Resolver(datasets, groups, within)
    for name in groups:
        try:
            (dataset, *others) = {dataset for dataset, _ in resolver.group(name)}
        except _EmptyError:
            continue
        except _MissingError as error:
            raise InputError(f"{key}.{name}: {error}") from None
        if not others and name in datasets[dataset].groups:
            raise InputError(f"{key}.{name}: {dataset} has a group of that name already. Choose another.")


class _Resolver:
    """Works out the share that each subset has in a group's figure."""

    def __init__(self, datasets: Mapping[str, Contents], groups: Groups, within: str | None = None) -> None:
        self._datasets, self._groups, self._within = datasets, groups, within

    def group(self, name: str, enclosing: Sequence[str] = ()) -> Shares:
        members = self._groups[name]
        weights = _weights(members)
        lacking = [member.removeprefix(_LEFT_OUT) for member in weights if member.startswith(_LEFT_OUT)]
        # What two patterns both match counts once, at the weight of the more exact one.
        parts = {
            match: (shares, weight)
            for member, weight in sorted(weights.items(), key=lambda item: _exactness(item[0]))
            if not member.startswith(_LEFT_OUT)
            for match, shares in self._member(member, [*enclosing, name], lacking).items()
        }
        if not parts:
            raise _EmptyError(f"all its members were left out ({', '.join(_lacking(self._groups, name))}).")
        total = sum(weight for _, weight in parts.values())
        merged: Shares = defaultdict(float)
        for shares, weight in parts.values():
            for cell, share in shares.items():
                merged[cell] += share * weight / total
        pooled = not isinstance(members, dict) and len({dataset for dataset, _ in merged}) == 1
        return self._by_sample(merged) if pooled else dict(merged)

    def _member(self, member: str, enclosing: Sequence[str], lacking: Sequence[str]) -> dict[str, Shares]:
        others = [name for name in self._groups if name not in enclosing]  # none can hold itself
        if member in others:
            try:
                return {member: self.group(member, enclosing)}
            except _EmptyError:
                return {}
        if self._within is not None:
            return self._subsets(self._within, member, others)
        if datasets := _matching(member, self._datasets):
            return {
                name: self._by_sample([(name, s) for s in self._datasets[name].sizes]) for name in datasets
            }
        for dataset, contents in self._datasets.items():
            if (part := member.removeprefix(f"{dataset}/")) != member:
                if part in contents.groups:
                    return {member: _Resolver(self._datasets, contents.groups, dataset).group(part)}
                return self._subsets(dataset, part, list(contents.groups))
        name = member.partition("/")[0]
        if _matching(name, lacking):
            return {}
        raise _MissingError(
            f"the run has no scored dataset {name!r}. {suggest(name, [*self._datasets, *others])}"
        )

    def _subsets(self, dataset: str, pattern: str, groups: Sequence[str]) -> dict[str, Shares]:
        known = [subset for subset in self._datasets[dataset].sizes if subset]
        if subsets := _matching(pattern, known):
            return {f"{dataset}/{subset}": {(dataset, subset): 1.0} for subset in subsets}
        remedy = suggest(pattern, [*known, *groups]) if known else "It has no subsets."
        raise _MissingError(f"this run of {dataset} has no subset {pattern!r}. {remedy}")

    def _by_sample(self, cells: Collection[Cell]) -> Shares:
        sizes = {(dataset, subset): self._datasets[dataset].sizes[subset] for dataset, subset in cells}
        total = sum(sizes.values())
        return {cell: size / total for cell, size in sizes.items()}


def _exactness(member: str) -> tuple[bool, int]:
    return "*" not in member, len(member)


def _matching(pattern: str, names: Collection[str]) -> list[str]:
    expression = ".*".join(map(re.escape, pattern.split("*")))
    return [name for name in names if re.fullmatch(expression, name)]


def own_group_rows(entry: Entry, scores: Sequence[Score]) -> list[Row]:
    """The groups that the dataset defines. One that lacks a member would mislead, and is left out."""
    sheets = {entry.dataset: (entry, scores)}
    groups = entry.details.get("groups", {})
    resolver = _Resolver(_contents(sheets), groups, entry.dataset)
    rows = []
    for name in groups:
        try:
            rows += _rows(name, groups[name], resolver.group(name), sheets)
        except _MissingError:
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
        resolver = _Resolver(everything | _contents(sheets), groups)
        for name, members in groups.items():
            place: Row = {"model": model, "dataset": name} | ({"step": step} if step else {})
            try:
                shares = resolver.group(name)
                datasets = {dataset for dataset, _ in shares}
                if absent := datasets - set(sheets):
                    raise _MissingError(f"this model has no scores on {min(absent)}.")
                if stopped := [name for name in datasets if EARLY_STOP in sheets[name][0].details]:
                    raise _MissingError(f"{min(stopped)} was stopped early.")
                for dataset in datasets if len(datasets) > 1 else ():
                    _require_mean(*sheets[dataset], allowed=_whole_figures(dataset, shares, everything))
            except _MissingError as error:
                rows.append(place | {"group": name, "metric": "mean", **UNMEASURED, "n": 0, "failed": 0})
                notes.append({"model": model, "dataset": name, "text": f"This group has no figure: {error}"})
                continue
            if lacking := _lacking(groups, name):
                text = f"This average lacks {', '.join(lacking)}, so it is not comparable with a whole one."
                notes.append({"model": model, "dataset": name, "text": text})
                place["lacks"] = lacking
            if len(datasets) == 1:
                if members in ("*", ["*"]):
                    continue  # it would repeat the headline
                place["dataset"] = datasets.pop()
            rows += [place | row for row in _rows(name, members, shares, sheets)]
    return rows, notes


def group_weights(
    groups: Groups, sheets: Mapping[str, tuple[Entry, Sequence[Score]]], within: str | None = None
) -> Iterator[tuple[Row, Shares]]:
    """The names of each row that a summary of these scores has for the groups, and its subsets' weights."""
    contents = _contents(sheets)
    resolver = _Resolver(contents, groups, within)
    for name, members in groups.items():
        try:
            shares = resolver.group(name)
            first, *others = dict.fromkeys(dataset for dataset, _ in shares)
            for dataset in (first, *others):
                _require_mean(*sheets[dataset])
        except _MissingError:
            continue
        weighted, metric = isinstance(members, dict), sample_metric(sheets[first][0])
        names = {"dataset": name if others else first, "group": name}
        if others:
            yield names | {"metric": "weighted_mean" if weighted else "mean"}, shares
        elif weighted:
            yield names | {"metric": f"{metric}_weighted"}, shares
        elif within or members not in ("*", ["*"]):
            yield names | {"metric": metric}, {cell: contents[first].sizes[cell[1]] for cell in shares}
            if len(shares) > 1:
                yield names | {"metric": f"{metric}_by_subset"}, dict.fromkeys(shares, 1.0)


def _whole_figures(dataset: str, shares: Shares, contents: Mapping[str, Contents]) -> Collection[str]:
    """The figures that may stand for a dataset: none, unless the group takes it whole."""
    sizes = contents[dataset].sizes
    each = [shares.get((dataset, subset), 0) / size for subset, size in sizes.items()]
    return _PERCENT_FIGURES if math.isclose(min(each), max(each)) else ()


def _require_mean(entry: Entry, scores: Sequence[Score], allowed: Collection[str] = ()) -> None:
    if all(draw.outcome == "failed" for score in scores for draw in draws(score)):
        raise _MissingError(f"every sample of {entry.dataset} failed.")
    for figure in entry.figures:
        if figure.headline and (figure.metric not in allowed or figure.value is None):
            raise _MissingError(f"{entry.dataset}'s {figure.metric} is no mean of its samples' scores.")


def _contents(sheets: Mapping[str, tuple[Entry, Sequence[Score]]]) -> dict[str, Contents]:
    return {
        dataset: Contents(Counter(score.subset for score in scores), entry.details.get("groups", {}))
        for dataset, (entry, scores) in sheets.items()
    }


def _with_figures(
    figures: Mapping[str, Figure], cells: Mapping[Cell, Sequence[Score]], shares: Shares
) -> Row:
    """The value and interval of a mean in which these datasets count by their headline figures."""
    terms = [
        (sum(share for (name, _), share in shares.items() if name == dataset), figure.value or 0, figure.ci95)
        for dataset, figure in figures.items()
    ]
    if means := [(scores, shares[cell]) for cell, scores in cells.items() if cell[0] not in figures]:
        row = weighted_row("mean", means)
        terms.append((sum(share for _, share in means), row["value"], row["ci95"]))
    value = sum(share * each for share, each, _ in terms)
    if not all(bounds for _, _, bounds in terms):
        return {"value": round(value, 4), "ci95": None}
    below, above = (
        math.hypot(*(share * (bounds[side] - each) for share, each, bounds in terms if bounds))
        for side in (0, 1)
    )
    return {"value": round(value, 4), "ci95": [round(value - below, 4), round(value + above, 4)]}


def _counts_by_subset(
    dataset: str, shares: Shares, sheets: Mapping[str, tuple[Entry, Sequence[Score]]]
) -> bool:
    """Whether all the dataset's subsets have equal shares in a group, although their sizes differ."""
    sizes = Counter(score.subset for score in sheets[dataset][1])
    own = {round(shares.get((dataset, subset), 0), 12) for subset in sizes}
    return len(set(sizes.values())) > 1 and len(own) == 1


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
        figures = {name: f for name in datasets for f in sheets[name][0].figures[::-1] if f.headline}
        row |= _with_figures(figures, cells, shares) if figures else {}
        if by_subset := [dataset for dataset in datasets if _counts_by_subset(dataset, shares, sheets)]:
            row["by_subset"] = by_subset
        return [{"group": name, **row, "datasets": datasets}]
    metric = sample_metric(sheets[datasets[0]][0])
    if isinstance(members, dict):
        return [{"group": name, **weighted_row(f"{metric}_weighted", parts)}]
    rows = [score_row(metric, [score for part in cells.values() for score in part])]
    if len(cells) > 1:
        rows = [rows[0] | {"average": "by sample"}, by_subset_row(metric, list(cells.values()))]
    return [{"group": name, **row} for row in rows]
