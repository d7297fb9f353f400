"""Load runs: one job at a time, one step at a time."""

import secrets
import time
from collections.abc import Sequence
from contextlib import closing
from copy import deepcopy
from dataclasses import replace
from typing import Any

from hbench._settings import settings_of
from hbench.load import Load
from hbench.records import Entry
from hbench.reports.progress import Progress
from hbench.runners import Runner
from hbench.runners.load_run import LoadRun
from hbench.stages.job import Job
from hbench.stages.recorder import Recorder
from hbench.store import RunFolder


def measure(
    folder: RunFolder, jobs: Sequence[Job], planned: Sequence[Entry], load: Load, runner: Runner
) -> None:
    for job, plan in zip(jobs, planned, strict=True):
        measured: list[dict[str, Any]] = []
        while step := load.next_step(measured):
            label, step_load = step
            stored = [entry for entry in folder.entries if (entry.job, entry.step) == (plan.job, label)]
            entry = stored[0] if stored else folder.add_entry(deepcopy(plan).replace(step=label))
            if not entry.finished:
                _measure_step(folder, entry, job, step_load, runner)
            measured.append(_perf_row(folder, entry) if load.stepped else {})


def _perf_row(folder: RunFolder, entry: Entry) -> dict[str, Any]:
    from hbench.analysis.latency import perf_row

    return perf_row(entry, folder.predictions(entry)) or {}


def _measure_step(folder: RunFolder, entry: Entry, job: Job, load: Load, runner: Runner) -> None:
    if not (load.requests or load.duration_s):
        load = replace(load, requests=job.dataset.workload_size())
    load = replace(load, salt=load.salt or secrets.token_hex(4))
    path = folder.predictions_path(entry)
    # Two stretches of load do not add up to one measurement, so an interrupted step starts again.
    if path.exists():
        path.replace(path.with_suffix(f".interrupted-{int(entry.started_s[-1])}"))
    entry.load, entry.client, entry.started_s = settings_of(load), [], [time.time()]
    folder.save()
    load_run = LoadRun(
        model=job.model,
        inferencer=job.inferencer,
        retriever=job.bound_retriever,
        load=load,
        salt=f"{load.salt}/{entry.job}/{entry.step}",
        spool_path=path.with_suffix(".spool"),
    )
    with (
        Progress(load.requests, entry.step) as progress,
        closing(folder.append_predictions(entry)) as appender,
    ):
        runner.measure(load_run, Recorder(entry, appender, progress))
    entry.finished = True
    entry.note(*job.model.notes())
    folder.save()
