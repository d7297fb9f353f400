"""Points a run's datasets at the data folder, and leaves out those that are unwanted or have no files."""

import sys
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from hbench._settings import as_list
from hbench._text import suggest
from hbench.analysis.groups import without_datasets
from hbench.config.command import DESCRIPTIVE
from hbench.datasets import Benchmark
from hbench.datasets.root import found_in
from hbench.errors import InputError, MissingDataError
from hbench.experiment import Experiment, Job
from hbench.store import RunFolder

LEFT_OUT = "left_out"  # in a run's stored config: why each dataset was
_ASKED, _NO_DATA = "as asked", "for want of their files"


def placed(dataset: dict[str, Any], data_root: Any, takes: Collection[str]) -> dict[str, Any]:
    """The dataset's settings for a class that `takes` these. One that knows no data folder gets a `path`."""
    settings = {key: value for key, value in dataset.items() if key in takes or key not in DESCRIPTIVE}
    if data_root in (None, ""):
        return settings
    if "data_root" in takes:
        return settings | {"data_root": settings.get("data_root") or str(data_root)}
    if dataset.get("data_place") and not dataset.get("path"):
        settings["path"] = next(map(str, found_in(str(data_root), dataset["data_place"])), None)
    return settings


def leave_out(experiment: Experiment, settings: Mapping[str, Any]) -> dict[str, str]:
    """Drop the jobs that `leave_out` names, and deal with missing files. Returns why each dataset went."""
    skip_missing = settings.get("skip_missing") or False
    if not isinstance(skip_missing, bool):
        raise InputError(f"skip_missing={skip_missing} is not allowed. Give true or false.")
    path = Path(experiment.run_dir).expanduser()
    stored = RunFolder.open(path).manifest.config.get(LEFT_OUT, {}) if (path / "run.json").exists() else {}
    if experiment.mode in ("eval", "viz"):
        reasons: dict[str, str] = stored
    else:
        reasons = _unwanted(experiment.jobs, settings.get("leave_out"))
        # A run is resumed as it began, even if the files have come since.
        reasons |= {name: reason for name, reason in stored.items() if reason == _NO_DATA}
        wanted = [job for job in experiment.jobs if name_of(job) not in reasons]
        reasons |= dict.fromkeys(_missing(wanted, skip=skip_missing), _NO_DATA)
    if not reasons:
        return {}
    experiment.jobs = [job for job in experiment.jobs if name_of(job) not in reasons]
    experiment.groups = experiment.groups and without_datasets(experiment.groups, reasons)
    for reason in dict.fromkeys(reasons.values()):
        names = ", ".join(name for name in reasons if reasons[name] == reason)
        experiment.notes.append(f"Left out {reason}: {names}.")
    return reasons


def name_of(job: Job) -> str:
    return job.dataset_label or job.dataset.label


def _unwanted(jobs: list[Job], given: Any) -> dict[str, str]:
    names = [name.strip() for each in as_list(given or []) for name in str(each).split(",") if name]
    known = dict.fromkeys(map(name_of, jobs))
    for name in names:
        if name not in known:
            raise InputError(
                f"leave_out names {name!r}, which is no dataset of this run. {suggest(name, known)}"
            )
    if known.keys() <= set(names):
        raise InputError("leave_out names every dataset of this run. Keep at least one.")
    return dict.fromkeys(names, _ASKED)


def _missing(jobs: list[Job], *, skip: bool) -> list[str]:
    """The datasets that have no files, if they may be skipped."""
    errors: dict[str, MissingDataError] = {}
    for job in jobs:
        if isinstance(job.dataset, Benchmark) and name_of(job) not in errors:
            try:
                _ = job.dataset.samples
            except MissingDataError as error:
                errors[name_of(job)] = error
    if not errors:
        return []
    total = len(set(map(name_of, jobs)))
    if total == 1:
        raise next(iter(errors.values()))
    problem = f"{len(errors)} of the {total} datasets {'has' if len(errors) == 1 else 'have'} no files"
    causes = "".join(f"\n  {name}: {error}" for name, error in errors.items())
    if len(errors) == total:
        raise MissingDataError(f"{problem}. Check data_root.{causes}")
    if not skip:
        remedy = f"Add them, or go without with leave_out={','.join(errors)} or skip_missing=true."
        raise MissingDataError(f"{problem}. {remedy}{causes}")
    print(f"Warning: {problem}, and will be left out (skip_missing=true).{causes}", file=sys.stderr)
    return list(errors)
