"""Get the predictions that the run folder does not have yet."""

import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

from hbench.inferencers import BaseInferencer
from hbench.load import Load
from hbench.models import Model
from hbench.records import Entry, Prediction, Request
from hbench.reports.progress import Progress
from hbench.runners import Runner, Shard
from hbench.runners.base import Emit
from hbench.stages.job import Job
from hbench.stages.recorder import Recorder
from hbench.store import RunFolder


@dataclass(frozen=True)
class _Inference:
    model: Model
    inferencer: BaseInferencer
    load: Load

    def __call__(self, requests: Sequence[Request], emit: Emit) -> None:
        self.inferencer.run(requests, self.model, self.load, emit)


def infer(
    folder: RunFolder, jobs: Sequence[Job], planned: Sequence[Entry], load: Load, runner: Runner
) -> None:
    for entry in planned[len(folder.entries) :]:
        folder.add_entry(entry)
    pending = {entry.file: _tidy(folder, entry, jobs[entry.job]) for entry in folder.entries}
    unfinished = [entry for entry in folder.entries if pending[entry.file]]
    for entry in folder.entries:
        entry.finished = not pending[entry.file]
    for entry in unfinished:
        entry.started_s.append(time.time())
        if load.requests or load.duration_s or load.warmup:
            entry.note(
                "load.requests, load.duration_s and load.warmup apply to mode=perf, and were left aside."
            )
    folder.save()
    if not unfinished:
        return

    total = sum(len(job.requests) for job in jobs)
    with ExitStack() as stack:
        progress = stack.enter_context(Progress(total, already=total - sum(map(len, pending.values()))))
        recorders: dict[str, Recorder] = {}
        shards = []
        for entry in unfinished:
            job = jobs[entry.job]
            appender = stack.enter_context(
                closing(folder.append_predictions(entry, job.inferencer.save_every))
            )
            recorders[entry.file] = Recorder(entry, appender, progress)
            shards.append(Shard(entry.file, _Inference(job.model, job.inferencer, load), pending[entry.file]))

        def record(shard: Shard, item: Any) -> None:
            recorders[shard.entry](item)

        runner.run(shards, record)

    for entry in unfinished:
        _tidy(folder, entry, jobs[entry.job])
        entry.finished = True
        entry.note(*jobs[entry.job].model.notes())
    folder.save()


def _tidy(folder: RunFolder, entry: Entry, job: Job) -> list[Request]:
    """Leave one whole line for each sample, in order. Returns the requests that are missing or failed."""
    latest: dict[tuple[str, int], Prediction] = {}
    for prediction in folder.predictions(entry):
        if prediction.key not in latest or latest[prediction.key].error is not None:
            latest[prediction.key] = prediction
    if folder.predictions_path(entry).exists():
        folder.write_predictions(entry, (latest[r.key] for r in job.requests if r.key in latest))
    return [r for r in job.requests if r.key not in latest or latest[r.key].error is not None]
