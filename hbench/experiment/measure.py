"""Measures load runs, one job and one step at a time, and recovers the replies of a killed one."""

import secrets
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from copy import deepcopy
from dataclasses import replace
from glob import escape
from pathlib import Path
from typing import Any

from hbench._settings import settings_of
from hbench.analysis.pairing import ROUNDS
from hbench.datasets import Custom, Synthetic
from hbench.errors import InputError, RunError
from hbench.experiment.infer import Progress, Recorder
from hbench.experiment.job import Job
from hbench.http.endpoint import allow_connections
from hbench.load import Load, Search
from hbench.load.series import Series, shortfall
from hbench.loadgen.clocked import parse_spool, remove_spool
from hbench.loadgen.run import LoadRun, WarmedUp, draws_new_prompts
from hbench.models import ApiModel, Model, Replay
from hbench.records import Entry, Prediction
from hbench.runners import Runner
from hbench.store import RunFolder
from hbench.store.jsonl import encode_line, write_atomically

_USUAL_WAVES = 4  # requests for each unit of concurrency, when synthetic prompts are given no count
_METRICS_SWITCHES = {
    "llamacpp": "with --metrics",
    "sglang": "with --enable-metrics",
    "vllm": "without --disable-log-stats, or set model.server_metrics to their URL",
}


def check_load(jobs: Sequence[Job], load: Load) -> None:
    """Raise `InputError` now if a load run of these jobs cannot be made."""
    steps = [step for _, step in load.known_steps()]
    for model in (job.model for job in jobs):
        if isinstance(model, ApiModel):
            model.metrics_source()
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


def measure(folder: RunFolder, job: Job, plan: Entry, load: Load, runner: Runner) -> None:
    entries: list[Entry] = []
    rows: list[dict[str, Any]] = []
    while step := load.next_step(rows):
        label, step_load = step
        entries.append(entry := step_entry(folder, plan, load, label))
        if not entry.finished or (not isinstance(load, Search) and has_failures(folder, entry)):
            _measure_step(folder, entry, job, with_defaults(step_load, job), runner)
        if isinstance(load, Series):
            note_reuse(entries, job)
            rows.append(_conclude_step(folder, entry, load, first=not rows))
        else:
            rows.append({})
    if isinstance(load, Series):
        complete_series(folder, entries)


def step_entry(folder: RunFolder, plan: Entry, load: Load, label: str | None) -> Entry:
    """The folder's entry for one step of a job, which is added if it is not there."""
    stored = [entry for entry in folder.entries if (entry.job, entry.step) == (plan.job, label)]
    entry = stored[0] if stored else folder.add_entry(deepcopy(plan).replace(step=label))
    if isinstance(load, Series):
        entry.details["series"] = load.terms()
    return entry


def complete_series(folder: RunFolder, entries: Sequence[Entry]) -> None:
    for entry in entries:
        entry.details["series"]["complete"] = True
    folder.save()


def recover_load_runs(folder: RunFolder, jobs: Sequence[Job], run_load: Load) -> None:
    """In a mode that sends nothing, read the replies that a killed run left, and apply any new limits."""
    for entry in folder.entries:
        load = run_load
        if entry.job < len(jobs):
            _recover_spools(folder, entry, jobs[entry.job].model)
            load = jobs[entry.job].load or run_load
        if load.limits:
            entry.load["limits"] = load.limits
        if isinstance(load, Series) and "series" in entry.details:
            entry.details["series"] |= {"percentile": load.percentile, "steady": load.steady}


def with_defaults(load: Load, job: Job) -> Load:
    """The load with its count and concurrency filled in."""
    dataset, batch_size = job.dataset, job.model.batch_size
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
    begin_step(folder, entry, job, load)
    with Progress(load.count, entry.step) as progress:
        repeated = send(folder, entry, job, load_run_of(folder, entry, job, load), runner, progress)
    end_step(folder, entry, job, repeated)


def begin_step(folder: RunFolder, entry: Entry, job: Job, load: Load) -> None:
    path = folder.predictions_path(entry)
    # Two periods of load do not add up to one measurement, so an interrupted step starts again.
    _recover_spools(folder, entry, job.model)
    if path.exists() and entry.started_s:
        path.replace(path.with_suffix(f".earlier-{entry.started_s[-1]:.3f}"))
    entry.load, entry.client, entry.started_s, entry.finished = settings_of(load), [], [time.time()], False
    entry.details["stream"] = isinstance(job.model, ApiModel) and job.model.stream
    entry.details.pop(ROUNDS, None)
    if isinstance(job.model, ApiModel):
        from hbench.load.readings import readings_path

        readings_path(folder, entry).unlink(missing_ok=True)
        if facts := job.model.server_facts():
            entry.details["server"] = facts
    folder.scores_path(entry).unlink(missing_ok=True)
    folder.save()


def load_run_of(folder: RunFolder, entry: Entry, job: Job, load: Load) -> LoadRun:
    return LoadRun(
        model=job.model,
        inferencer=job.inferencer,
        retriever=job.bound_retriever,
        load=load,
        salt=f"{load.salt}/{entry.job}/{entry.step}",
        spool_path=folder.predictions_path(entry).with_suffix(".spool"),
        follows_a_step=any(other.job == entry.job and other.finished for other in folder.entries),
    )


def send(
    folder: RunFolder, entry: Entry, job: Job, load_run: LoadRun, runner: Runner, progress: Progress
) -> int:
    """Send the load and save the replies. Returns how many requests repeated an earlier one."""
    try:
        with (
            closing(folder.append_predictions(entry, job.inferencer.save_every)) as appender,
            _reading_metrics(folder, entry, job.model) as on_warmed_up,
        ):
            recorder = Recorder(entry, appender, progress)
            runner.measure(
                load_run, lambda record: on_warmed_up() if isinstance(record, WarmedUp) else recorder(record)
            )
    except (KeyboardInterrupt, RunError):
        _recover_spools(folder, entry, job.model)
        raise
    return recorder.repeated


@contextmanager
def _reading_metrics(folder: RunFolder, entry: Entry, model: Model) -> Iterator[Callable[[], None]]:
    """Yields what to call as the clock starts. The metrics are read here, wherever the load is sent from."""
    if not (isinstance(model, ApiModel) and (source := model.metrics_source())):
        yield lambda: None
        return
    from hbench.load.readings import readings_path
    from hbench.loadgen.monitor import MetricsMonitor

    with MetricsMonitor(*source, model.name, readings_path(folder, entry)) as monitor:
        yield monitor.begin
    switch = _METRICS_SWITCHES.get(model.server_facts().get("engine", ""))
    if monitor.absent and (switch or model.server_metrics):
        remedy = "Check model.server_metrics" if model.server_metrics else f"Start the server {switch}"
        entry.note(f"The server's metrics could not be read ({monitor.absent.rstrip('.')}). {remedy}.")


def end_step(folder: RunFolder, entry: Entry, job: Job, repeated: int) -> None:
    entry.finished = True
    entry.note(*job.model.notes())
    if isinstance(job.model, ApiModel) and not job.model.only_encodes_and_decodes:
        entry.note(
            f"{type(job.model).__name__} overrides generate or ask, so replies were parsed on the clock. "
            "That keeps time less well at hundreds of streams."
        )
    first = job.requests[0].prompt
    wrapped = isinstance(first, str) and first.startswith("Question: ") and first.endswith("\nAnswer:")
    if wrapped and isinstance(job.dataset, Custom) and job.dataset.prompt is None and not job.scored_samples:
        entry.note(
            "Each prompt was sent as `Question: ... Answer:`. "
            "To send them as they are, set \"dataset.prompt='{question}'\"."
        )
    if repeated and isinstance(job.model, ApiModel) and not draws_new_prompts(job.dataset):
        entry.note(
            f"{repeated} requests repeated an earlier prompt, which a prefix cache answers faster. "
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


def note_reuse(steps: Sequence[Entry], job: Job) -> None:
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


def has_failures(folder: RunFolder, entry: Entry) -> bool:
    return any(prediction.error is not None for prediction in folder.predictions(entry))


def _recover_spools(folder: RunFolder, entry: Entry, model: Model) -> None:
    """Save the replies that are still in a spool, because the run was stopped before it had read them."""
    path = folder.predictions_path(entry)
    spools = sorted(path.parent.glob(f"{escape(path.stem)}.spool-*[0-9]"))
    if spools and isinstance(model, ApiModel):
        print(f"Reading the replies that {entry.model} had already given.", file=sys.stderr)
        write_atomically(path, map(encode_line, _merged(folder, entry, model, spools)))
        for spool in spools:
            remove_spool(spool)


def _merged(folder: RunFolder, entry: Entry, model: ApiModel, spools: list[Path]) -> Iterator[Prediction]:
    saved = set()
    for prediction in folder.predictions(entry):
        saved.add(prediction.key)
        yield prediction
    for spool in spools:
        yield from (prediction for prediction in parse_spool(model, spool) if prediction.key not in saved)
