"""Checks that a run folder holds the same run, before it is resumed or scored again."""

import shlex
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from hbench.errors import InputError
from hbench.experiment.job import Job
from hbench.experiment.plan import dataset_labels, model_and_data, server_fingerprint
from hbench.models.base import LATER_SETTINGS
from hbench.records import Entry
from hbench.servers import Server
from hbench.store import RunFolder

_DIGESTS = {
    "server.weights": "the files of server.model have changed",
    "data": "the dataset's rows changed",
    "answers": "the dataset's answers changed (mode=eval scores against the new ones)",
    "prompts": "the prompts or their generation settings changed",
    "workload": "the workload (.meta.json, lengths or tokenizer) changed",
    "model.contents": "the model's files changed",
}
_SUBJECTS = {
    "model.class": "the kind of model",
    "model.served": "the model behind the server",
    "server.class": "the kind of server",
}
_LONGEST_VALUE = 120


def check_resumable(folder: RunFolder, jobs: Sequence[Job], planned: Sequence[Entry]) -> None:
    for entry in folder.entries:
        now = planned[entry.job] if entry.job < len(planned) else None
        _refuse(folder, changes(entry.fingerprint, now.fingerprint) if now else [_dropped(entry)])
    for entry in folder.entries:
        _refuse(folder, _other_server(folder, entry, jobs[entry.job], planned))
    _rename(folder, [(entry.model, entry.dataset) for entry in planned], jobs, models=True)
    for entry in folder.entries:
        now = planned[entry.job]
        if now.endpoint != entry.endpoint:
            entry.note(f"Begun against {entry.endpoint} and resumed against {now.endpoint}.")
            entry.endpoint = now.endpoint


def check_same_server(folder: RunFolder, server: Server) -> None:
    for entry in folder.entries:
        _refuse(folder, changes(entry.fingerprint, server_fingerprint(server)))


def has_all_replies(folder: RunFolder, jobs: Sequence[Job]) -> bool:
    """Whether resuming would send nothing."""

    def complete(entry: Entry) -> bool:
        series = entry.details.get("series", {})
        if not (entry.finished and series.get("complete", True)):
            return False
        return series.get("search") or all(each.error is None for each in folder.predictions(entry))

    return len({entry.job for entry in folder.entries}) == len(jobs) and all(map(complete, folder.entries))


def check_rescorable(folder: RunFolder, jobs: Sequence[Job]) -> None:
    """The questions must be the ones that were asked. Their answers may have been corrected since."""
    owners = {entry.fingerprint["answers"]: entry.dataset for entry in folder.entries}
    for entry in folder.entries:
        if entry.job >= len(jobs):
            _refuse(folder, [_dropped(entry)])
        job = jobs[entry.job]
        now = model_and_data(job)
        answers = now.pop("answers")
        if job.model.name is None:  # it was read from a server, which may be gone
            del now["model.name"]
        _refuse(folder, changes(entry.fingerprint, now))
        if answers != entry.fingerprint["answers"]:
            if answers in owners:
                _refuse(folder, [f"{entry.dataset} would be scored by the answers of {owners[answers]}"])
            entry.fingerprint["answers"] = answers
            entry.note("The dataset's answers were changed after inference.")
        job.check_scoring()
    models = {entry.job: entry.model for entry in folder.entries}
    names = [(models.get(place, ""), label) for place, label in enumerate(dataset_labels(jobs))]
    _rename(folder, names, jobs, models=False)
    if (left_out := len(jobs) - len(models)) > 0:
        warning = f"{left_out} of the {len(jobs)} jobs have sent nothing, so mode=eval leaves them out."
        print(f"Warning: {warning}", file=sys.stderr)


def _other_server(folder: RunFolder, entry: Entry, job: Job, planned: Sequence[Entry]) -> list[str]:
    """Why the entry may not go on at its new address. Two servers may give one model name."""
    address = planned[entry.job].endpoint
    if address == entry.endpoint:
        return []
    moves = f"{entry.model} would go on at {address}"
    for other in folder.entries:
        if other.endpoint == address:
            return [f"{moves}, the server of {other.model}"]
    for other in planned:
        if other.endpoint == entry.endpoint and not changes(entry.fingerprint, other.fingerprint):
            return [f"{moves}, while its own server is elsewhere in the list (put new models last)"]
    return [f"{moves} as {job.model_label}"] if job.model_label not in (None, entry.model) else []


def _rename(
    folder: RunFolder, names: Sequence[tuple[str, str]], jobs: Sequence[Job], *, models: bool
) -> None:
    """Update the entries' labels. Jobs that differ only in scoring share a fingerprint, so may not swap."""
    stored = {(entry.model, entry.dataset): entry.job for entry in folder.entries}
    for place, (model, dataset) in enumerate(names):
        if stored.get((model, dataset), place) != place:
            _refuse(folder, [f"{model} on {dataset} has another place in the list (put new entries last)"])
    # A name that only comes from a file's stays, so that the file can move.
    if any(
        job.dataset_label or dataset != job.dataset.label or (models and model != job.model.label)
        for job, (model, dataset) in zip(jobs, names, strict=True)
    ):
        for entry in folder.entries:
            entry.model, entry.dataset = names[entry.job]


def _dropped(entry: Entry) -> str:
    return f"{entry.model} on {entry.dataset} is no longer among the jobs"


def _refuse(folder: RunFolder, changed: list[str]) -> None:
    if changed:
        raise InputError(
            f"{folder.path} holds a different run: {'; '.join(changed)}. "
            "Undo the change to carry on there, or choose a new run_dir."
            + (f"\nIts last command: {shlex.join(command)}" if (command := folder.manifest.command) else "")
        )


def changes(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """The differences between two fingerprints, in words.

    A key that only one has is no change, unless it is a later setting that is no longer at its default.
    """
    before = {f"model.{name}": value for name, value in LATER_SETTINGS.items()} | dict(before)
    changed = [key for key in before if key in now and before[key] != now[key]]
    if "load run" in changed:
        return ["it is a load run (mode=perf)" if before["load run"] else "it is not a load run (mode=perf)"]
    # What follows from another change is not worth naming beside it.
    if "dataset.limit" in changed or "data" in changed:
        changed = [key for key in changed if key != "answers"]
    if "dataset.limit" in changed:
        changed = [key for key in changed if key != "data"]
    behind_prompts = {"data", "answers", "dataset.limit", "seed", "repeats", "model.max_out_len"}
    if any(key in behind_prompts or key.startswith("task.") for key in changed):
        changed = [key for key in changed if key != "prompts"]
    return [
        _DIGESTS.get(key)
        or f"{_SUBJECTS.get(key, key)} was {_shown(before[key])} and is now {_shown(now[key])}"
        for key in changed
    ]


def _shown(value: Any) -> str:
    text = msgspec.json.encode(value).decode()
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}..."
