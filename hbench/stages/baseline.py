"""Runs held against a baseline, from the names a user gave to a comparison."""

from collections.abc import Iterator, Mapping, Sequence
from string import ascii_uppercase
from typing import Any

from hbench.errors import InputError
from hbench.stages.lookup import describe
from hbench.store import RunFolder
from hbench.store.pairing import Match, Side, counterparts


def lettered(folders: Sequence[RunFolder]) -> dict[str, RunFolder]:
    return {ascii_uppercase[n] if n < 26 else f"run {n + 1}": folder for n, folder in enumerate(folders)}


def matched(named: Mapping[str, RunFolder]) -> list[Match]:
    (name, first), *others = named.items()
    if not others:  # the models of one run, against its first
        models = list(dict.fromkeys(entry.model for entry in first.entries))
        if len(models) < 2:
            raise InputError("There is one run of one model here. Give a second run to compare it with.")
        base = [entry for entry in first.entries if entry.model == models[0]]
        return [
            Match(Side(a.model, first, a), Side(b.model, first, b))
            for model in models[1:]
            for a, b in counterparts(base, [entry for entry in first.entries if entry.model == model])
        ]
    return [
        Match(Side(name, first, a), Side(other_name, other, b))
        for other_name, other in others
        for a, b in counterparts(first.entries, other.entries)
    ]


def compared(named: Mapping[str, RunFolder], matches: Sequence[Match]) -> dict[str, Any]:
    """Raises `InputError` if a run has nothing in common with the first."""
    from hbench.stages.compare import compare as compare_matches  # SciPy must not delay a run's start

    comparison = {"runs": [{"name": name, **describe(folder)} for name, folder in named.items()]}
    comparison |= compare_matches(matches)
    first, *others = comparison["runs"]
    rows = comparison["accuracy"] + comparison["perf"]
    for run in others or [{}]:  # without others, the models of the one run
        if not any(not run or row["run"] == run["name"] for row in rows):
            causes = [row["text"] for row in comparison["refused"] if not run or row["run"] == run["name"]]
            cause = causes[0] if causes else "They share no dataset, model and step."
            pair = " with ".join(f"{each['source']} ({each['holds']})" for each in (first, run) if each)
            raise InputError(f"Cannot compare {pair}. {cause} Run both on the same data.")
    comparison["notes"] += list(_left_out(named, matches))
    return comparison


def _left_out(named: Mapping[str, RunFolder], matches: Sequence[Match]) -> Iterator[dict[str, str]]:
    used = {id(side.entry) for match in matches for side in (match.a, match.b)}
    for name, folder in named.items():
        for entry in folder.entries:
            if id(entry) not in used:
                what = " ".join(filter(None, [entry.model, "on", entry.dataset, entry.step]))
                yield {"text": f"Not compared: only {name} has {what}."}
