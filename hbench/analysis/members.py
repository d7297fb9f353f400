"""Which subsets a group holds, and at what weights.

A group is a list of members, or a weight for each. A member is another group, a dataset, or
`dataset/part` for one of its subsets or own groups. `*` stands for any text in a dataset's or subset's name.
"""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from hbench._text import suggest
from hbench.errors import InputError

Groups = Mapping[str, Any]
Cell = tuple[str, str | None]  # a dataset, and one of its subsets if it has any
Shares = dict[Cell, float]  # sums to 1


class MissingError(Exception):
    """A member that the run does not have."""


@dataclass
class Contents:
    """What groups can be made of in one dataset."""

    sizes: Mapping[str | None, int]  # questions, by subset
    groups: Groups = field(default_factory=dict)


def check_groups(groups: Groups, key: str) -> None:
    """Their form, whatever the run holds."""
    for name, members in groups.items():
        members = [members] if isinstance(members, str) else members
        if not isinstance(members, list | dict) or not members:
            raise InputError(
                f"{key}.{name} has no members. Give a list such as [a,b], or weights: {{a:2,b:1}}."
            )
        for member, weight in members.items() if isinstance(members, dict) else ():
            if type(weight) not in (int, float) or not 0 < weight < math.inf:
                raise InputError(f"{key}.{name} gives {member} the weight {weight!r}. Use a number above 0.")


def check_members(
    groups: Groups, key: str, datasets: Mapping[str, Contents], within: str | None = None
) -> None:
    resolver = Resolver(datasets, groups, within)
    for name in groups:
        try:
            (dataset, *others) = {dataset for dataset, _ in resolver.group(name)}
        except MissingError as error:
            raise InputError(f"{key}.{name}: {error}") from None
        if not others and name in datasets[dataset].groups:
            raise InputError(f"{key}.{name}: {dataset} has a group of that name already. Choose another.")


class Resolver:
    """Groups to the share that each subset has in their figure."""

    def __init__(self, datasets: Mapping[str, Contents], groups: Groups, within: str | None = None) -> None:
        self._datasets, self._groups, self._within = datasets, groups, within

    def group(self, name: str, enclosing: Sequence[str] = ()) -> Shares:
        members = self._groups[name]
        members = [members] if isinstance(members, str) else members
        weights = members if isinstance(members, dict) else dict.fromkeys(map(str, members), 1)
        # What two patterns both match counts once, at the weight of the more exact one.
        parts = {
            match: (shares, weight)
            for member, weight in sorted(weights.items(), key=lambda item: _exactness(str(item[0])))
            for match, shares in self._member(str(member), [*enclosing, name]).items()
        }
        total = sum(weight for _, weight in parts.values())
        merged: Shares = defaultdict(float)
        for shares, weight in parts.values():
            for cell, share in shares.items():
                merged[cell] += share * weight / total
        pooled = not isinstance(members, dict) and len({dataset for dataset, _ in merged}) == 1
        return self._by_sample(merged) if pooled else dict(merged)

    def _member(self, member: str, enclosing: Sequence[str]) -> dict[str, Shares]:
        others = [name for name in self._groups if name not in enclosing]  # none can hold itself
        if member in others:
            return {member: self.group(member, enclosing)}
        if self._within is not None:
            return self._subsets(self._within, member, others)
        if datasets := _matching(member, self._datasets):
            return {
                name: self._by_sample([(name, s) for s in self._datasets[name].sizes]) for name in datasets
            }
        for dataset, contents in self._datasets.items():
            if (part := member.removeprefix(f"{dataset}/")) != member:
                if part in contents.groups:
                    return {member: Resolver(self._datasets, contents.groups, dataset).group(part)}
                return self._subsets(dataset, part, list(contents.groups))
        name = member.partition("/")[0]
        raise MissingError(
            f"the run has no scored dataset {name!r}. {suggest(name, [*self._datasets, *others])}"
        )

    def _subsets(self, dataset: str, pattern: str, groups: Sequence[str]) -> dict[str, Shares]:
        known = [subset for subset in self._datasets[dataset].sizes if subset]
        if subsets := _matching(pattern, known):
            return {f"{dataset}/{subset}": {(dataset, subset): 1.0} for subset in subsets}
        remedy = suggest(pattern, [*known, *groups]) if known else "It has no subsets."
        raise MissingError(f"this run of {dataset} has no subset {pattern!r}. {remedy}")

    def _by_sample(self, cells: Collection[Cell]) -> Shares:
        sizes = {(dataset, subset): self._datasets[dataset].sizes[subset] for dataset, subset in cells}
        total = sum(sizes.values())
        return {cell: size / total for cell, size in sizes.items()}


def _exactness(member: str) -> tuple[bool, int]:
    return "*" not in member, len(member)


def _matching(pattern: str, names: Collection[str]) -> list[str]:
    expression = ".*".join(map(re.escape, pattern.split("*")))
    return [name for name in names if re.fullmatch(expression, name)]
