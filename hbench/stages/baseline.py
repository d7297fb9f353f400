"""Runs held against a baseline, from the names a user gave to a comparison."""

from collections.abc import Iterator, Mapping, Sequence
from string import ascii_uppercase
from typing import Any

from hbench._pairing import Match, Side, against_first, counterparts
from hbench.errors import InputError
from hbench.records import names_in
from hbench.stages.lookup import describe
from hbench.store import RunFolder

Runs = Mapping[str, Sequence[RunFolder]]  # by name: one folder, or the jobs of a sweep


def named_and_matched(runs: Sequence[Sequence[RunFolder]]) -> tuple[Runs, list[Match]]:
    """Sweeps are held against each other job by job. Otherwise each job is a run of its own."""
    if len(runs) > 1 and len(runs[0]) > 1:
        named = _lettered(runs)
        return named, matched(named)
    named = _lettered([[folder] for run in runs for folder in run])
    if len(runs) == 1 and len(named) > 1:
        sides = [Side(name, folder, entry) for name, (folder,) in named.items() for entry in folder.entries]
        if matches := against_first(sides):
            return named, matches
    return named, matched(named)


def matched(named: Runs) -> list[Match]:
    (name, firsts), *others = named.items()
    if not others:
        return _models_against_first(firsts[0])
    swept = len(firsts) > 1
    return [
        Match(Side(name, first, a, job), Side(other_name, other, b, job))
        for other_name, folders in others
        for other in folders
        for first in firsts
        if not swept or first.path.name == other.path.name
        for job in [other.path.name if swept else None]
        for a, b in counterparts(first.entries, other.entries)
    ]


def compared(named: Runs, matches: Sequence[Match]) -> dict[str, Any]:
    """Raises `InputError` if a run has nothing in common with the one it is held against."""
    from hbench.stages.compare import compare as compare_matches  # SciPy must not delay a run's start

    comparison = {"runs": [{"name": name, **describe(*folders)} for name, folders in named.items()]}
    comparison |= compare_matches(matches)
    first, *others = comparison["runs"]
    used = {row[key] for row in comparison["accuracy"] + comparison["perf"] for key in ("run", "against")}
    for run in others or [{}]:  # without others, the models of the one run
        if not (run["name"] in used if run else used):
            causes = [row["text"] for row in comparison["refused"] if not run or row["run"] == run["name"]]
            cause = causes[0] if causes else "They share no dataset, model and step."
            pair = " with ".join(f"{each['source']} ({each['holds']})" for each in (first, run) if each)
            if len(named[first["name"]]) > 1 and not causes:
                raise InputError(f"Cannot compare {pair}. They share no job. Choose one job's folder.")
            raise InputError(f"Cannot compare {pair}. {cause} Run both on the same data.")
    comparison["notes"] += list(_left_out(named, matches))
    return comparison


def _lettered(runs: Sequence[Sequence[RunFolder]]) -> Runs:
    return {ascii_uppercase[n] if n < 26 else f"run {n + 1}": run for n, run in enumerate(runs)}


def _models_against_first(folder: RunFolder) -> list[Match]:
    models, _ = names_in(folder.entries)
    if len(models) < 2:
        raise InputError("There is one run of one model here. Give a second run to compare it with.")
    base, *others = ([entry for entry in folder.entries if entry.model == model] for model in models)
    return [
        Match(Side(a.model, folder, a), Side(b.model, folder, b))
        for entries in others
        for a, b in counterparts(base, entries)
    ]


def _left_out(named: Runs, matches: Sequence[Match]) -> Iterator[dict[str, str]]:
    used = {id(side.entry) for match in matches for side in (match.a, match.b)}
    for name, folders in named.items():
        for folder in folders:
            job = f"in {folder.path.name}" if folders[1:] else None
            for entry in folder.entries:
                if id(entry) not in used:
                    what = " ".join(filter(None, [entry.model, "on", entry.dataset, entry.step, job]))
                    yield {"text": f"Not compared: only {name} has {what}."}
