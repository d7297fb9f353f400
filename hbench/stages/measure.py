"""Load runs: one job at a time, one step at a time."""

import secrets
import sys
import time
from collections.abc import Sequence
from contextlib import closing
from copy import deepcopy
from dataclasses import replace
from typing import Any

from hbench._settings import settings_of
from hbench.datasets import Synthetic
from hbench.errors import InputError, RunError
from hbench.load import Load, Search
from hbench.load.series import Series, shortfall
from hbench.load.warmup import draws_new_prompts
from hbench.models import ApiModel, Replay
from hbench.models.transports.open_files import allow_connections
from hbench.records import Entry
from hbench.reports.progress import Progress
from hbench.runners import Runner
from hbench.runners.load_run import LoadRun
from hbench.stages.job import Job
from hbench.stages.recorder import Recorder
from hbench.stages.spools import recover
from hbench.store import RunFolder

_USUAL_WAVES = 4  # requests for each place in flight, when synthetic prompts are given no count


def check_load(jobs: Sequence[Job], load: Load) -> None:
    """Raise `InputError` now if a load run of these jobs cannot be made."""
    steps = [step for _, step in load.known_steps()]
    for model in (job.model for job in jobs):
        if isinstance(model, ApiModel):
            allow_connections(max(step.concurrency or 0 for step in steps))
            if not model.stream and (needy := sorted(load.limits.keys() - {"e2e_ms"})):
                raise InputError(f"load.limits.{needy[0]} needs streamed replies. Set model.stream=true.")
        elif isinstance(model, Replay):
            raise InputError(
                "model=replay has no timings to measure. Use mode=all and load=fixed to score it."
            )
        elif steps[0].rate:
            raise InputError(
                f"{model.label} answers in batches, so requests cannot be sent to it at a rate. "
                "Use load.concurrency, which sets its batch size, or serve it and use model=vllm_api."
            )


def measure(
    folder: RunFolder, jobs: Sequence[Job], planned: Sequence[Entry], load: Load, runner: Runner
) -> None:
    for job, plan in zip(jobs, planned, strict=True):
        entries: list[Entry] = []
        rows: list[dict[str, Any]] = []
        while step := load.next_step(rows):
            label, step_load = step
            stored = [entry for entry in folder.entries if (entry.job, entry.step) == (plan.job, label)]
            entry = stored[0] if stored else folder.add_entry(deepcopy(plan).replace(step=label))
            entries.append(entry)
            if isinstance(load, Series):
                entry.details["series"] = load.terms()
            if not entry.finished or (not isinstance(load, Search) and _has_failures(folder, entry)):
                _measure_step(folder, entry, job, settled(step_load, job), runner)
            if isinstance(load, Series):
                _note_reuse(entries, job)
                rows.append(_conclude_step(folder, entry, load, first=not rows))
            else:
                rows.append({})
        if isinstance(load, Series):
            for entry in entries:
                entry.details["series"]["complete"] = True
            folder.save()


def revisit(folder: RunFolder, jobs: Sequence[Job], load: Load) -> None:
    """For a mode that sends nothing: take up what a killed run left, and any new limits."""
    for entry in folder.entries:
        if entry.job < len(jobs):
            recover(folder, entry, jobs[entry.job].model)
        if load.limits:
            entry.load["limits"] = load.limits
        if isinstance(load, Series) and "series" in entry.details:
            entry.details["series"] |= {"percentile": load.percentile, "steady": load.steady}


def settled(load: Load, job: Job) -> Load:
    """The load with nothing left to a default."""
    dataset, batch_size = job.dataset, getattr(job.model, "batch_size", 1)
    first = job.requests[0] if isinstance(job.model, ApiModel) else None
    replays = first is not None and load.replays(first)
    concurrency, requests = load.cap(batch_size, first), load.requests
    if not (requests or load.duration_s):
        requests = dataset.workload_size() * job.repeats
        if not (load.rate or replays or dataset.limit) and isinstance(dataset, Synthetic):
            requests = max(requests, _USUAL_WAVES * (concurrency or 0))
    if concurrency and requests and not load.concurrency:
        concurrency = min(concurrency, requests)
    return replace(
        load,
        concurrency=concurrency,
        requests=requests,
        speed=load.speed if replays else None,
        salt=load.salt or secrets.token_hex(4),
    )


def _measure_step(folder: RunFolder, entry: Entry, job: Job, load: Load, runner: Runner) -> None:
    path = folder.predictions_path(entry)
    # Two stretches of load do not add up to one measurement, so an interrupted step starts again.
    recover(folder, entry, job.model)
    if path.exists() and entry.started_s:
        path.replace(path.with_suffix(f".earlier-{entry.started_s[-1]:.3f}"))
    entry.load, entry.client, entry.started_s, entry.finished = settings_of(load), [], [time.time()], False
    entry.details["stream"] = isinstance(job.model, ApiModel) and job.model.stream
    folder.save()
    load_run = LoadRun(
        model=job.model,
        inferencer=job.inferencer,
        retriever=job.bound_retriever,
        load=load,
        salt=f"{load.salt}/{entry.job}/{entry.step}",
        spool_path=path.with_suffix(".spool"),
    )
    try:
        with (
            Progress(load.count, entry.step) as progress,
            closing(folder.append_predictions(entry, job.inferencer.save_every)) as appender,
        ):
            recorder = Recorder(entry, appender, progress)
            runner.measure(load_run, recorder)
    except KeyboardInterrupt:
        recover(folder, entry, job.model)
        raise
    entry.finished = True
    entry.note(*job.model.notes())
    if recorder.repeated and isinstance(job.model, ApiModel) and not draws_new_prompts(job.dataset):
        entry.note(
            f"{recorder.repeated} requests repeated an earlier prompt, which a prefix cache answers faster. "
            "Send no more than the dataset has, or use dataset=synthetic."
        )
    folder.save()


def _conclude_step(folder: RunFolder, entry: Entry, load: Series, *, first: bool) -> dict[str, Any]:
    """The step's `perf` row. Raises `RunError` if further steps would be pointless."""
    from hbench.analysis.latency import perf_row  # numpy must not delay the first request

    row = perf_row(entry, folder.predictions(entry))
    if row is None:
        raise RunError(f"{entry.model} gives no timings, so its load cannot be varied. Use load=fixed.")
    if row["failed"] == row["requests"]:
        sample = next(folder.predictions(entry))
        if first or sample.error_kind == "connection":
            entry.finished = False
            raise RunError(f"Every request failed at {entry.step}. The first: {sample.error}")
    outcome = f"{row['requests_per_s']:.4g} requests a second"
    if load.limits:
        outcome += f"; {shortfall(row, load.percentile, load.steady) or 'limits met'}"
    print(f"{entry.step}: {outcome}", file=sys.stderr)
    return row


def _note_reuse(steps: Sequence[Entry], job: Job) -> None:
    if len(steps) != 2 or draws_new_prompts(job.dataset):
        return
    if isinstance(job.model, ApiModel):
        steps[1].note(
            "Every step sends the same prompts, so a prefix cache makes the later ones look faster. "
            "To compare speed, turn that cache off or use dataset=synthetic."
        )
    if job.scored_samples and steps[1].load["duration_s"]:
        steps[1].note(
            "Steps of a set duration score different samples. To compare scores, set load.requests."
        )


def _has_failures(folder: RunFolder, entry: Entry) -> bool:
    return any(prediction.error is not None for prediction in folder.predictions(entry))
