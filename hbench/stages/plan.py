"""Before any request: check every job, and note all that decides its results."""

from collections.abc import Sequence
from typing import Any

from hbench._secrets import masked
from hbench._settings import digest, settings_of
from hbench.agents.dataset import AgentDataset
from hbench.load import Load
from hbench.models import ApiModel
from hbench.models.transports.open_files import allow_connections
from hbench.records import Entry, Media, Request, Sample
from hbench.stages.job import Job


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
        fingerprint = model_and_data(job) | _prefixed("inferencer", job.inferencer.identity())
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


def model_and_data(job: Job) -> dict[str, Any]:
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
