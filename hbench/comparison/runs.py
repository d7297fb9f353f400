"""Compares whole runs: decides which entries face each other, then applies the gates."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from string import ascii_uppercase
from typing import Any

from hbench.analysis.gates import EVERYTHING, Limits, apply_gates
from hbench.analysis.pairing import Match, RunEntry, against_first, counterparts
from hbench.comparison.lookup import describe_run, open_runs, unbegun_jobs
from hbench.errors import InputError
from hbench.records import Entry, names_in
from hbench.reports import MlflowLogger
from hbench.reports.junit import begin_junit, write_junit
from hbench.reports.publishing import publish_comparison
from hbench.store import RunFolder
from hbench.store.folder import refuse_others_reports

Runs = Mapping[str, Sequence[RunFolder]]  # by name: one folder, or the jobs of a sweep


def compare(
    runs: Sequence[str | Path],
    *,
    max_drop: float | None = None,
    max_slowdown: float | None = None,
    max_kl: float | None = None,
    strict: bool = False,
    out: str | Path | None = None,
    junit: str | Path | None = None,
    mlflow: MlflowLogger | None = None,
) -> dict[str, Any]:
    """Each later run against the first, as `hbench compare --json` gives it.

    A run is a folder or an MLflow run id. With `out`, the report is written in that folder, and with
    `junit` the gates in that file.
    """
    limits = Limits(max_drop=max_drop, max_slowdown=max_slowdown, max_kl=max_kl, strict=strict)
    limits.check()
    if junit is not None:
        begin_junit(junit)
    if out is not None:
        refuse_others_reports(Path(out), ["report.html"], ours=["comparison.json", "summary.json"])
    with ExitStack() as stack:
        named, matches = _named_and_matched([stack.enter_context(open_runs([run], mlflow)) for run in runs])
        comparison = compare_runs(named, matches, gated=bool(limits.given))
        comparison["unchecked"] += [
            {"job": job, "what": EVERYTHING, "text": f"the job {job} of {run} did not run"}
            for run in runs
            for job in unbegun_jobs(Path(run).expanduser())
        ]
        comparison["gates"] = apply_gates(limits, comparison)
        if junit is not None:
            write_junit(junit, comparison["gates"])
        if out is not None:
            publish_comparison(Path(out), comparison, matches)
        return comparison


def _named_and_matched(runs: Sequence[Sequence[RunFolder]]) -> tuple[Runs, list[Match]]:
    """Name the runs and match their entries: multiruns job by job, or else each job as a run of its own."""
    if len(runs) > 1 and len(runs[0]) > 1:
        named = _lettered(runs)
        return named, match_entries(named)
    named = _lettered([[folder] for run in runs for folder in run])
    if len(runs) == 1 and len(named) > 1:
        sides = [
            RunEntry(name, folder, entry) for name, (folder,) in named.items() for entry in folder.entries
        ]
        if matches := against_first(sides):
            return named, matches
    return named, match_entries(named)


def match_entries(named: Runs) -> list[Match]:
    (name, firsts), *others = named.items()
    if not others:
        return _models_against_first(firsts[0])
    swept = len(firsts) > 1
    return [
        Match(RunEntry(name, first, a, job), RunEntry(other_name, other, b, job))
        for other_name, folders in others
        for other in folders
        for first in firsts
        if not swept or first.path.name == other.path.name
        for job in [other.path.name if swept else None]
        for a, b in counterparts(first.entries, other.entries)
    ]


def compare_runs(named: Runs, matches: Sequence[Match], *, gated: bool = False) -> dict[str, Any]:
    """The comparison. Raises `InputError` if a run has nothing in common with its baseline.

    With `gated`, an unfinished run is left for the gates to stop.
    """
    from hbench.comparison.rows import compare_matches  # numpy must not delay the first request

    comparison = {"runs": [{"name": name, **describe_run(*folders)} for name, folders in named.items()]}
    comparison |= compare_matches(matches)
    first, *others = comparison["runs"]
    rows = [row for kind in ("accuracy", "perf", "divergence") for row in comparison[kind]]
    used = {row[key] for row in rows for key in ("run", "against")}
    if gated:
        used |= {m.b.name for m in matches if not (m.a.entry.finished and m.b.entry.finished)}
    for run in others or [{}]:  # without others, the models of the one run
        if not (run["name"] in used if run else used):
            causes = [row["text"] for row in comparison["refused"] if not run or row["run"] == run["name"]]
            cause = causes[0] if causes else "They share no dataset, model and step."
            pair = " with ".join(f"{each['source']} ({each['holds']})" for each in (first, run) if each)
            if len(named[first["name"]]) > 1 and not causes:
                raise InputError(f"Cannot compare {pair}. They share no job. Choose one job's folder.")
            raise InputError(f"Cannot compare {pair}. {cause} Run both on the same data.")
    comparison["notes"] += list(_left_out(named, matches))
    comparison["unchecked"] += list(unchecked_rows(named, matches))
    return comparison


def unchecked_rows(named: Runs, matches: Sequence[Match]) -> Iterator[dict[str, Any]]:
    """What a baseline has and a later run lacks, and the runs that never reached their end."""
    for name, folders in named.items():
        for folder in folders:
            stopped = folder.manifest.status in ("running", "interrupted")
            if stopped and all(entry.finished for entry in folder.entries):
                yield {"run": name, "what": EVERYTHING, "text": f"{name} is unfinished"}
    for against, run in dict.fromkeys((match.a.name, match.b.name) for match in matches):
        own = [match for match in matches if match.b.name == run]
        met = {(match.a.job, match.a.entry.model, match.a.entry.dataset, match.a.entry.step) for match in own}
        # A search chooses its steps as it goes.
        searched = {match.a.entry.dataset for match in own if _searched_to_the_end(match.b.entry)}
        bases = named.get(against) or [own[0].a.folder]
        for folder in bases:
            job = folder.path.name if bases[1:] else None
            for entry in folder.entries:
                at = (job, entry.dataset) if entry.dataset in searched else (job, entry.dataset, entry.step)
                models = {model for j, model, *rest in met if (j, *rest)[: len(at)] == at}
                # A model that the later run leaves out altogether is no gap, if another was compared here.
                if entry.model in models or (models and entry.model not in {each[1] for each in met}):
                    continue
                what = " ".join(filter(None, [job, entry.dataset, entry.step]))
                yield {"run": run, "against": against, **entry.place, **({"job": job} if job else {})} | {
                    "what": EVERYTHING if entry.metric or not entry.finished else EVERYTHING[1:],
                    "text": f"{run} lacks {what}, which {against} has",
                }


def _searched_to_the_end(entry: Entry) -> bool:
    series = entry.details.get("series", {})
    return bool(series.get("search") and series.get("complete"))


def _lettered(runs: Sequence[Sequence[RunFolder]]) -> Runs:
    return {ascii_uppercase[n] if n < 26 else f"run {n + 1}": run for n, run in enumerate(runs)}


def _models_against_first(folder: RunFolder) -> list[Match]:
    models, _ = names_in(folder.entries)
    if len(models) < 2:
        raise InputError("There is one run of one model here. Give a second run to compare it with.")
    base, *others = ([entry for entry in folder.entries if entry.model == model] for model in models)
    return [
        Match(RunEntry(a.model, folder, a), RunEntry(b.model, folder, b))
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
