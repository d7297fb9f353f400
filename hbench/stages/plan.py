"""Before any request: check every job, and hold it against what the run folder already has."""

import shlex
from collections.abc import Sequence
from typing import Any

from hbench._secrets import masked
from hbench._settings import digest, settings_of
from hbench.agents.dataset import AgentDataset
from hbench.errors import InputError
from hbench.load import Load
from hbench.models import ApiModel
from hbench.models.transports.open_files import allow_connections
from hbench.records import Entry, Media, Request, Sample
from hbench.stages.job import Job
from hbench.store import RunFolder
from hbench.store.fingerprint import changes


def check_jobs(jobs: Sequence[Job], *, scoring: bool) -> None:
    """The cheap checks come first, so that a slip is reported before a model loads."""
    for job in jobs:
        job.inferencer.check(job.model)
        if job.scored_samples and scoring:
            job.evaluator.check(job.scored_samples)
    for job in jobs:
        job.model.check()


def plan_entries(jobs: Sequence[Job], load: Load, *, load_run: bool) -> list[Entry]:
    """An entry for each job, not yet in any folder."""
    if not load_run and any(isinstance(job.model, ApiModel) for job in jobs):
        allow_connections(load.concurrency or 0)
    entries = []
    for index, job in enumerate(jobs):
        job.dataset.check(load_run=load_run)
        fingerprint = _model_and_data(job) | _prefixed("inferencer", job.inferencer.identity())
        fingerprint |= _prefixed("retriever", settings_of(job.retriever))
        fingerprint |= {"seed": job.seed, "repeats": job.repeats, "load run": load_run}
        if isinstance(job.dataset, AgentDataset):
            fingerprint |= _prefixed("task", job.dataset.settings())
        if load_run:
            fingerprint |= _prefixed("load", settings_of(load))
            fingerprint["workload"] = digest([job.dataset.workload_identity()])
        fingerprint["prompts"] = digest(map(_asked, job.requests))
        entry = Entry(
            model=job.model.label,
            dataset=job.dataset.label,
            file="",
            fingerprint=fingerprint,
            job=index,
            load_run=load_run,
            load=settings_of(load),
            endpoint=job.model.endpoint().url if isinstance(job.model, ApiModel) else None,
        )
        entry.note(*job.dataset.notes(load_run=load_run), *job.notes())
        entries.append(entry)
    return entries


def check_resumable(folder: RunFolder, planned: Sequence[Entry]) -> None:
    for entry in folder.entries:
        now = planned[entry.job] if entry.job < len(planned) else None
        _refuse(folder, changes(entry.fingerprint, now.fingerprint) if now else [_dropped(entry)])
    # Two servers may give one name, as before and after quantisation, and then only the address tells.
    addresses = {entry.endpoint: entry.model for entry in folder.entries}
    for entry in folder.entries:
        address = planned[entry.job].endpoint
        if address != entry.endpoint and address in addresses:
            _refuse(folder, [f"{entry.model} would go on at {address}, the server of {addresses[address]}"])
    for entry in folder.entries:
        now = planned[entry.job]
        if now.endpoint != entry.endpoint:
            entry.note(f"Begun against {entry.endpoint} and resumed against {now.endpoint}.")
            entry.endpoint = now.endpoint


def check_rescorable(folder: RunFolder, jobs: Sequence[Job]) -> None:
    """The questions must be the ones that were asked. Their answers may have been corrected since."""
    owners = {entry.fingerprint["answers"]: entry.dataset for entry in folder.entries}
    for entry in folder.entries:
        if entry.job >= len(jobs):
            _refuse(folder, [_dropped(entry)])
        job = jobs[entry.job]
        now = _model_and_data(job)
        answers = now.pop("answers")
        if job.model.name is None:  # it was read from a server, which may be gone
            del now["model.name"]
        _refuse(folder, changes(entry.fingerprint, now))
        if answers != entry.fingerprint["answers"]:
            if answers in owners:
                _refuse(folder, [f"{entry.dataset} would be scored by the answers of {owners[answers]}"])
            entry.fingerprint["answers"] = answers
            entry.note("The dataset's answers were changed after inference.")
        if job.scored_samples:
            job.evaluator.check(job.scored_samples)


def _model_and_data(job: Job) -> dict[str, Any]:
    dataset = job.dataset
    return _prefixed("model", job.model.identity()) | {
        "dataset.version": dataset.version,
        "dataset.limit": dataset.limit,
        "data": digest(map(_question, dataset.samples)),
        "answers": digest(sample.gold for sample in dataset.samples),
    }


def _question(sample: Sample) -> Sample:
    return sample.replace(gold=None, media=_by_contents(sample.media))


def _asked(request: Request) -> Request:
    prompt = request.prompt
    if not isinstance(prompt, str):
        prompt = [message.replace(media=_by_contents(message.media)) for message in prompt]
    return request.replace(prompt=prompt, gold=None, dataset="")


def _by_contents(media: tuple[Media, ...]) -> tuple[Media, ...]:
    """A dataset whose folder has moved is the same data."""
    return tuple(item.replace(source="") if item.digest else item for item in media)


def _prefixed(group: str, settings: dict[str, Any]) -> dict[str, Any]:
    return {f"{group}.{name}": value for name, value in masked(settings).items()}


def _dropped(entry: Entry) -> str:
    return f"{entry.model} on {entry.dataset} is no longer among the jobs"


def _refuse(folder: RunFolder, changed: list[str]) -> None:
    if changed:
        raise InputError(
            f"{folder.path} holds a different run: {'; '.join(changed)}. "
            "Undo the change to carry on there, or choose a new run_dir."
            + (f"\nIts last command: {shlex.join(command)}" if (command := folder.manifest.command) else "")
        )
