"""Plans a run before any request: checks each job, and gives it a fingerprint, labels and groups."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

from hbench._process import run_async
from hbench._secrets import masked
from hbench._settings import digest, settings_of
from hbench.agents.dataset import AgentDataset
from hbench.analysis.cost import PRICES
from hbench.analysis.groups import Contents, Groups, check_groups, check_members
from hbench.datasets import Custom
from hbench.errors import RunError
from hbench.experiment.job import Job
from hbench.http.endpoint import allow_connections
from hbench.inferencers import GenInferencer, PPLInferencer
from hbench.load import Load
from hbench.models import ApiModel
from hbench.records import Entry, Media, Request, Sample
from hbench.servers import Server
from hbench.store import RunFolder
from hbench.store.folder import QUESTIONS, WORDING

_LONGEST_VALUE = 40
_TOP_LOGPROBS = 20


def check_jobs(jobs: Sequence[Job], *, scoring: bool) -> None:
    """Raise `InputError` for any job that cannot run. The cheap checks come before a model is reached."""
    for job in jobs:
        job.inferencer.check(job.model)
        if scoring:
            job.check_scoring()
    for job in jobs:
        job.model.check()


def ask_for_logprobs(jobs: Sequence[Job]) -> None:
    """Have the jobs save log-probabilities if their model gives them, so that divergence can be measured."""
    wanting = [
        job
        for job in jobs
        if isinstance(job.inferencer, GenInferencer)
        and job.model.top_logprobs is None
        and "top_logprobs" not in job.model.unsupported_settings
    ]
    if not wanting:
        return
    given = True
    if isinstance(wanting[0].model, ApiModel):
        probe = deepcopy(wanting[0].model)
        probe.top_logprobs, given = _TOP_LOGPROBS, False
        with suppress(RunError):  # the server refuses them
            given = bool(run_async(probe.ask(wanting[0].requests[0].replace(max_out_len=16))).top_logprobs)
    for job in wanting if given else []:
        job.model.top_logprobs = _TOP_LOGPROBS


def plan_entries(jobs: Sequence[Job], paced: Load, loads: Sequence[Load | None]) -> list[Entry]:
    """An entry for each job, not yet in any folder. A job that has one of `loads` is a load run."""
    entries = []
    for index, (job, measured) in enumerate(zip(jobs, loads, strict=True)):
        load, load_run = measured or paced, measured is not None
        if not load_run and isinstance(job.model, ApiModel):
            allow_connections(load.concurrency or 0)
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
        if isinstance(job.model, ApiModel) and (facts := job.model.server_facts()):
            entry.details["server"] = facts
        entry.note(*job.notes(load_run=load_run))
        entry.details[WORDING] = _wording(job)
        if isinstance(job.dataset, Custom) and "question" in (samples := job.dataset.samples)[0].fields:
            entry.details[QUESTIONS] = digest(
                [each.id, str(each.fields.get("question")).strip(), each.options, each.gold]
                for each in samples
            )
        entries.append(entry)
    return entries


def _wording(job: Job) -> dict[str, str]:
    """The texts that frame the questions, since the files that they came from may be edited."""
    dataset, tools = job.dataset, _tools(job)
    texts = {
        "prompt": _template_text(job),
        "system": dataset.system_prompt,
        "json_schema": dataset.reply_schema
        and json.dumps(dataset.reply_schema, indent=2, ensure_ascii=False),
        "tools": tools and f"tools/{digest([tools])}.jsonl",
    }
    return {part: text for part, text in texts.items() if isinstance(text, str)}


def _template_text(job: Job) -> str | None:
    dataset = job.dataset
    if isinstance(dataset, Custom) and dataset.prompt_in_file:
        return dataset.prompt_in_file
    if dataset.prompt is None and (isinstance(dataset, AgentDataset) or dataset.only_inferencer):
        return None  # an episode writes its own prompts
    generating = not isinstance(job.inferencer, PPLInferencer)
    return job.bound_retriever.template.text(dataset.samples[0], generating=generating)


def _tools(job: Job) -> dict[str, tuple[dict[str, Any], ...]]:
    return {request.id: request.tools for request in job.requests if request.tools}


def record_tools(folder: RunFolder, jobs: Sequence[Job], planned: Sequence[Entry]) -> None:
    """Save the tools that the requests offer, which are too many for `run.json`."""
    for entry in planned:
        if "tools" in entry.details[WORDING]:
            folder.write_tools(entry, _tools(jobs[entry.job]))


def server_fingerprint(server: Server) -> dict[str, Any]:
    return _prefixed("server", server.identity())


def served_settings(server: Server, jobs: Sequence[Job], paced: Load, loads: Sequence[Load | None]) -> str:
    """A digest of all that can be known of a run before its server is started."""
    unasked = [replace(job, model=deepcopy(job.model)) for job in jobs]  # planning teaches a model things
    fingerprints = [entry.fingerprint for entry in plan_entries(unasked, paced, loads)]
    labels = [(job.model_label, job.dataset_label) for job in jobs]
    return digest([server_fingerprint(server), fingerprints, labels])


def model_and_data(job: Job) -> dict[str, Any]:
    """The part of the fingerprint that must also hold when a run is only scored again."""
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
    return request.replace(prompt=prompt, gold=None, dataset="", usual_limit=False)


def _by_contents(media: tuple[Media, ...]) -> tuple[Media, ...]:
    """Media known by their bytes, since a dataset whose folder has moved is the same data."""
    return tuple(item.replace(source="") if item.digest else item for item in media)


def _prefixed(group: str, settings: dict[str, Any]) -> dict[str, Any]:
    return {f"{group}.{name}": value for name, value in masked(settings).items()}


def label_entries(jobs: Sequence[Job], entries: Sequence[Entry]) -> None:
    """Apply the user's labels. Where two jobs would share both of theirs, add the settings that differ."""
    for job, entry in zip(jobs, entries, strict=True):
        entry.model, entry.dataset = job.model_label or entry.model, job.dataset_label or entry.dataset
    _tell_apart(jobs, entries, "model", _model_side)
    _tell_apart(jobs, entries, "dataset", _dataset_side)
    for alike in _collisions(entries):
        for number, place in enumerate(alike, 1):
            entries[place].model += f" #{number}"
    _note_twins(jobs, entries, "model", _model_side)
    _note_twins(jobs, entries, "dataset", _dataset_side)


def dataset_labels(jobs: Sequence[Job]) -> list[str]:
    """The datasets' labels as `label_entries` would give them, without asking any server."""
    entries = [
        Entry(model=digest([settings_of(job.model)]), dataset=job.dataset.label, file="", fingerprint={})
        for job in jobs
    ]
    label_entries(jobs, entries)
    return [entry.dataset for entry in entries]


def _note_twins(
    jobs: Sequence[Job], entries: Sequence[Entry], side: str, describe: Callable[[Job], dict[str, Any]]
) -> None:
    """Note labels that name one and the same thing, as a shared `model.url` can cause."""
    if not any(getattr(job, f"{side}_label") for job in jobs):
        return
    alike = defaultdict(list)
    for job, entry in zip(jobs, entries, strict=True):
        alike[digest([describe(job)])].append((getattr(job, f"{side}_label"), entry))
    for twins in alike.values():
        if len({label for label, _ in twins}) > 1:
            names = " and ".join(dict.fromkeys(getattr(entry, side) for _, entry in twins))
            for _, entry in twins:
                entry.note(f"{names} have the same settings, so they are one {side} under different names.")


def _collisions(entries: Sequence[Entry]) -> list[list[int]]:
    places = defaultdict(list)
    for place, entry in enumerate(entries):
        places[entry.model, entry.dataset].append(place)
    return [alike for alike in places.values() if len(alike) > 1]


def _tell_apart(
    jobs: Sequence[Job], entries: Sequence[Entry], side: str, describe: Callable[[Job], dict[str, Any]]
) -> None:
    """Add to colliding labels the settings that differ, the same ones in each so that tables line up."""
    collisions = _collisions(entries)
    if not collisions:
        return
    settings = [masked(describe(job)) for job in jobs]
    telling: dict[str, list[str]] = defaultdict(list)
    for alike in collisions:
        keys = telling[getattr(entries[alike[0]], side)]

        def kinds(by: list[str], alike: list[int] = alike) -> int:
            return len({digest(settings[place].get(key) for key in by) for place in alike})

        for key in dict.fromkeys(key for place in alike for key in settings[place]):
            if kinds([*keys, key]) > kinds(keys):
                keys.append(key)
    for entry, own in zip(entries, settings, strict=True):
        label = getattr(entry, side)
        if words := [_in_words(key, own[key]) for key in telling.get(label, []) if own.get(key) is not None]:
            setattr(entry, side, f"{label} ({', '.join(words)})")


def _model_side(job: Job) -> dict[str, Any]:
    settings = settings_of(job.model)
    return {"url": settings.get("url")} | settings


def _dataset_side(job: Job) -> dict[str, Any]:
    settings = {"path": None} | settings_of(job.dataset)
    for name in ("inferencer", "retriever", "evaluator"):
        part = settings_of(getattr(job, name))
        settings |= {f"{name}.{key}": value for key, value in part.items()}
    return settings | {"repeats": job.repeats, "seed": job.seed}


def _in_words(key: str, value: Any) -> str:
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    if key == "url":
        text = re.sub(r"^.*?://(.*@)?|(/v1)?/?(\?.*)?$", "", text)
    if key in ("path", "name") and len(text) > _LONGEST_VALUE:
        text = "/".join(Path(text).parts[-2:])
    elif len(text) > _LONGEST_VALUE or "\n" in text:
        text = f"#{digest([value])[:4]}"
    return text if key.rpartition(".")[2] in ("url", "path", "name", "class") else f"{key}={text}"


def check_run_groups(groups: Groups | None, jobs: Sequence[Job]) -> None:
    for job in filter(_dataset_groups, jobs):
        check_groups(_dataset_groups(job), "dataset.groups")
        # Its groups may name subsets that this run leaves out.
        if every := getattr(job.dataset, "all_subsets", None):
            label = job.dataset.label
            check_members(
                _dataset_groups(job), "dataset.groups", {label: Contents(dict.fromkeys(every, 1))}, label
            )
    if groups:
        check_groups(groups, "groups")
    if groups and jobs:
        datasets = {
            label: Contents(Counter(sample.subset for sample in job.scored_samples), _dataset_groups(job))
            for job, label in zip(jobs, dataset_labels(jobs), strict=True)
            if job.scored_samples
        }
        check_members(groups, "groups", datasets)


def record_groups(folder: RunFolder, groups: Groups | None, jobs: Sequence[Job]) -> None:
    """Store the groups for the summary. Without jobs, as in mode=viz, the datasets' own stay as they were."""
    if groups is not None:
        folder.manifest.config["groups"] = dict(groups)
    for entry in folder.entries:
        if entry.job < len(jobs):
            entry.details = {name: value for name, value in entry.details.items() if name != "groups"}
            if own := _dataset_groups(jobs[entry.job]):
                entry.details["groups"] = dict(own)


def record_prices(folder: RunFolder, jobs: Sequence[Job], cost_per_hour: float | None) -> None:
    """Store what the summary works out costs from. Those that are not given stay as they were."""
    for entry in folder.entries:
        model = jobs[entry.job].model if entry.job < len(jobs) else None
        if isinstance(model, ApiModel) and model.prices:
            entry.details[PRICES] = dict(model.prices)
        elif cost_per_hour is not None:
            entry.details[PRICES] = {"hour": cost_per_hour}


def _dataset_groups(job: Job) -> Groups:
    return getattr(job.dataset, "groups", None) or {}
