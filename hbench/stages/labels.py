"""What the tables call each job's model and dataset."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from hbench._secrets import masked
from hbench._settings import digest, settings_of
from hbench.records import Entry
from hbench.stages.job import Job

_LONGEST_VALUE = 40


def label_entries(jobs: Sequence[Job], entries: Sequence[Entry]) -> None:
    """The user's labels; and where two jobs would share both of theirs, what sets them apart."""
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
    """As `label_entries` would give them, without asking a server for its model's name."""
    entries = [
        Entry(model=digest([settings_of(job.model)]), dataset=job.dataset.label, file="", fingerprint={})
        for job in jobs
    ]
    label_entries(jobs, entries)
    return [entry.dataset for entry in entries]


def _note_twins(
    jobs: Sequence[Job], entries: Sequence[Entry], side: str, describe: Callable[[Job], dict[str, Any]]
) -> None:
    """A setting that goes to every entry, such as `model.url`, can leave two labels on one thing."""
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
    """Each name gets the same telling settings in every row or column, so that the table lines up."""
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
