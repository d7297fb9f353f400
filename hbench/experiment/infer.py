"""Gets the predictions that the run folder lacks, saving each as it arrives and showing progress."""

import sys
import threading
import time
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any, Self

from msgspec.structs import astuple
from tqdm import tqdm

from hbench._settings import derive_seed
from hbench.analysis.cost import CACHED
from hbench.analysis.scores import EARLY_STOP
from hbench.experiment.job import Job
from hbench.inferencers import BaseInferencer
from hbench.load import Load
from hbench.load.shape import share_of
from hbench.models import ApiModel, Model
from hbench.records import ClientHealth, Emit, Entry, Note, Prediction, Reply, Request, Traffic
from hbench.runners import Runner, Shard
from hbench.runners.base import ShardTask, Share, TaskNotes, merged_notes
from hbench.store import RunFolder
from hbench.store.jsonl import Appender

_BAR_EVERY_S = 0.25
_LINE_EVERY_S = 5.0

_NEARLY_ALL = 0.9
_FROM_CACHE = (
    "replies came from the cache, and are in no timing or cost. "
    "After a change that the server does not report, use cache=refresh."
)
OLDEST_HIT = "The oldest cached reply is from"

Requests = Mapping[str, Sequence[Request]]  # by the file of their entry


class Progress:
    """Progress on standard error. Counting costs the clock nothing, since a slow thread does the drawing."""

    def __init__(self, total: int | None, label: str | None = None, *, already: int = 0) -> None:
        self._total, self._label, self._already = total, f"{label}: " if label else "", already
        self.traffic, self.saved = Traffic(), 0
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._draw_bar if sys.stderr.isatty() else self._print_lines)

    def __enter__(self) -> Self:
        if self._already:
            print(f"Resuming: {self._already} of {self._total} are already saved.", file=sys.stderr)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()

    def _finished(self) -> int:
        # A load run on the tuned path saves nothing until it ends.
        return min(self._already + (self.saved or self.traffic.answered), self._total or sys.maxsize)

    def _counts(self) -> str:
        sent, answered, failed = astuple(self.traffic)
        return f"sent {sent}, in flight {sent - answered}, done {answered}, failed {failed}"

    def _print_lines(self) -> None:
        stopped = False
        while not stopped:
            stopped = self._stop.wait(_LINE_EVERY_S)
            of_total = f"/{self._total}" if self._total else ""
            print(
                f"{self._label}{self._finished()}{of_total} ({self._counts()})", file=sys.stderr, flush=True
            )

    def _draw_bar(self) -> None:
        layout = "{desc}{bar} {n_fmt}/{total_fmt} [{elapsed}<{remaining}{postfix}]" if self._total else None
        with tqdm(
            total=self._total, initial=self._already, desc=self._label, bar_format=layout, dynamic_ncols=True
        ) as bar:
            stopped = False
            while not stopped:
                stopped = self._stop.wait(_BAR_EVERY_S)
                bar.n = self._finished()
                bar.set_postfix_str(self._counts())


@dataclass
class Recorder:
    """Saves each prediction that inference emits, and passes other records to the progress bar or entry."""

    entry: Entry
    predictions: Appender
    progress: Progress
    repeated: int = 0  # predictions for a sample that already had one
    hits: int = 0  # predictions with a reply from the cache

    def __call__(self, record: Prediction | Traffic | ClientHealth) -> None:
        if isinstance(record, Traffic):
            self.progress.traffic.add(record)
        elif isinstance(record, Prediction):
            self.predictions.add(record)
            self.progress.saved += 1
            self.repeated += record.repeat > 0
            self.hits += any(call.from_cache for call in _calls(record))
        else:
            self.entry.client.append(record)


@dataclass
class InferenceTask(ShardTask):
    model: Model
    inferencer: BaseInferencer
    load: Load
    first: Request
    count: int

    def do(self, items: Sequence[Request], emit: Emit, share: Share) -> None:
        if not isinstance(self.model, ApiModel):
            return self.inferencer.run(items, self.model, self.load, emit)
        load, began_s = self._part_of_load(share, items[0]), time.monotonic()
        self.inferencer.run(items, self.model, load, emit)
        if load.rate and len(items) < self.count:  # or each task's first request would come too soon
            time.sleep(max(0.0, began_s + len(items) / max(load.rate, load.ramp_to or 0) - time.monotonic()))
        return None

    def key(self, item_or_record: Any) -> Hashable | None:
        return item_or_record.key if isinstance(item_or_record, Request | Prediction) else None

    def parts(self) -> Sequence[object]:
        return self.model, self.inferencer

    def most_at_once(self) -> int | None:
        if not isinstance(self.model, ApiModel):
            return None
        return 1 if self.load.replays(self.first) else self.load.cap(self.model.batch_size)

    def shortfall(self, sizes: Sequence[int], workers_at_once: int) -> list[Note]:
        if not isinstance(self.model, ApiModel):
            return []
        cap = self.most_at_once() or workers_at_once  # a rate has no cap, and any task can keep up its share
        reached = sum(min(cap / workers_at_once, size) for size in sorted(sizes)[-workers_at_once:]) / min(
            cap, self.count
        )
        if reached >= _NEARLY_ALL:
            return []
        return [
            Note(
                f"Its tasks could send at most {reached:.0%} of the load that was asked for, so its timings "
                "are not those of that load. Use partitioner=workers, or mode=perf."
            )
        ]

    def _part_of_load(self, share: Share, first: Request) -> Load:
        load, workers_at_once = self.load, share[1]
        if workers_at_once == 1:
            return load
        return replace(
            load,
            concurrency=share_of(self.most_at_once(), share),
            rate=load.rate and load.rate / workers_at_once,
            ramp_to=load.ramp_to and load.ramp_to / workers_at_once,
            seed=derive_seed(load.seed, first.key),
        )


def infer(
    folder: RunFolder,
    jobs: Sequence[Job],
    planned: Sequence[Entry],
    load: Load,
    runner: Runner,
    on_answered: Callable[[], None],
    batches: Callable[[Requests], Iterable[Requests]] | None = None,
) -> None:
    """Run the requests that have no prediction yet. `on_answered` is called once nothing more is timed.

    `batches` chooses which of them are sent, and is asked for more once those are saved.
    """
    if outdated := _send_missing(folder, jobs, planned, load, runner, on_answered, batches, trust_hits=True):
        for entry in outdated:
            entry.note(
                "The cache held replies of another model than the server now names, so they were asked again."
            )
        _send_missing(folder, jobs, planned, load, runner, on_answered, batches, trust_hits=False)


def _send_missing(
    folder: RunFolder,
    jobs: Sequence[Job],
    planned: Sequence[Entry],
    load: Load,
    runner: Runner,
    on_answered: Callable[[], None],
    batches: Callable[[Requests], Iterable[Requests]] | None,
    *,
    trust_hits: bool,
) -> list[Entry]:
    """Returns the entries that lost cached replies, because new ones named another model."""
    begun = {entry.job for entry in folder.entries}
    for entry in planned:
        if entry.job not in begun:
            folder.add_entry(entry)
    entries = [entry for entry in folder.entries if not entry.load_run]
    pending = {entry.file: _compact(folder, entry, jobs[entry.job])[0] for entry in entries}
    unfinished = [entry for entry in entries if pending[entry.file]]
    for entry in entries:
        entry.finished = not pending[entry.file]
        entry.details.pop(EARLY_STOP, None)
    for entry in unfinished:
        if load.requests or load.duration_s or load.warmup:
            entry.note(
                "load.requests, load.duration_s and load.warmup apply to mode=perf, and were left aside."
            )
    folder.save()
    if not unfinished:
        return []

    missing = {file: len(requests) for file, requests in pending.items()}
    notes: dict[str, list[TaskNotes]] = {file: [] for file in pending}
    total = sum(len(jobs[entry.job].requests) for entry in entries)
    recorders: dict[str, Recorder] = {}
    outdated = []
    try:
        with ExitStack() as stack:
            progress = stack.enter_context(Progress(total, already=total - sum(missing.values())))
            tasks = {}
            for entry in unfinished:
                job, requests = jobs[entry.job], pending[entry.file]
                tasks[entry.file] = InferenceTask(job.model, job.inferencer, load, requests[0], len(requests))
                stack.callback(tasks[entry.file].release)
                for prediction in folder.predictions(entry):
                    _expect_same_model(job.model, prediction, trust_hits)

            def record(shard: Shard, item: Any) -> None:
                if isinstance(item, TaskNotes):
                    return notes[shard.entry].append(item)
                if isinstance(item, Prediction):  # each worker knows only its own replies
                    _expect_same_model(tasks[shard.entry].model, item, trust_hits)
                recorders[shard.entry](item)
                missing[shard.entry] -= isinstance(item, Prediction)
                return None

            for batch in batches(pending) if batches else [pending]:
                with ExitStack() as files:
                    shards = []
                    for entry in (entry for entry in unfinished if batch.get(entry.file)):
                        entry.started_s.append(time.time())
                        appender = folder.append_predictions(entry, jobs[entry.job].inferencer.save_every)
                        recorders[entry.file] = Recorder(
                            entry, files.enter_context(closing(appender)), progress
                        )
                        shards.append(Shard(entry.file, tasks[entry.file], batch[entry.file]))
                    folder.save()
                    runner.run(shards, record)
        if not any(each.hits for each in recorders.values()):  # or some may yet be asked again
            on_answered()
    finally:  # one job's failure does not undo the others
        for entry in unfinished:
            entry.note(*jobs[entry.job].model.notes(), *merged_notes(notes[entry.file]))
            if missing[entry.file] <= 0 or EARLY_STOP in entry.details:
                entry.finished = not _compact(folder, entry, jobs[entry.job])[1]
                outdated += [] if entry.finished else [entry]
            elif recorders.get(entry.file) and recorders[entry.file].hits:
                _count_hits(entry, folder.predictions(entry))
    folder.save()
    return outdated


def _calls(prediction: Prediction) -> Sequence[Reply | Prediction]:
    return prediction.turns or [prediction]


def _expect_same_model(model: Model, prediction: Prediction, trust_hits: bool) -> None:
    if isinstance(model, ApiModel):
        for call in _calls(prediction):
            if not (call.from_cache and trust_hits):
                model.expect_replies_from(call.served_model)


def saved_predictions(folder: RunFolder, entry: Entry, requests: Sequence[Request]) -> Iterator[Prediction]:
    """The entry's predictions, each sharing its prompt with its request to halve a few-shot run's memory."""
    prompts = {request.id: request.prompt for request in requests}
    for prediction in folder.predictions(entry):
        if (prompt := prompts.get(prediction.id)) == prediction.prompt:
            prediction.prompt = prompt
        yield prediction


def _compact(folder: RunFolder, entry: Entry, job: Job) -> tuple[list[Request], bool]:
    """Rewrite the file with one line for each sample, in order.

    Returns the requests still to be sent, and whether cached replies of another model were dropped.
    """
    latest: dict[tuple[str, int], Prediction] = {}
    for prediction in saved_predictions(folder, entry, job.requests):
        if prediction.key not in latest or latest[prediction.key].error is not None:
            latest[prediction.key] = prediction
    outdated = _outdated_hits(job.model, latest.values())
    for key in outdated:
        del latest[key]
    _count_hits(entry, latest.values())
    if folder.predictions_path(entry).exists():
        folder.write_predictions(entry, (latest[r.key] for r in job.requests if r.key in latest))
    return [r for r in job.requests if r.key not in latest or latest[r.key].error is not None], bool(outdated)


def _outdated_hits(model: Model, predictions: Collection[Prediction]) -> list[tuple[str, int]]:
    """The predictions with a cached reply that names another model than the new replies do."""
    if not isinstance(model, ApiModel) or model.allow_other_models:
        return []
    named = {call.served_model for each in predictions for call in _calls(each) if not call.from_cache}
    if not named - {None}:
        return []
    return [
        each.key
        for each in predictions
        if any(call.from_cache and call.served_model not in named | {None} for call in _calls(each))
    ]


def _count_hits(entry: Entry, predictions: Iterable[Prediction]) -> None:
    hits = [call.from_cache for each in predictions for call in _calls(each)]
    entry.details.pop(CACHED, None)
    entry.notes = [text for text in entry.notes if not text.endswith(_FROM_CACHE)]
    if not any(hits):
        entry.notes = [text for text in entry.notes if not text.startswith(OLDEST_HIT)]
    else:
        entry.details[CACHED] = {"hits": sum(hits), "calls": len(hits)}
        entry.notes.insert(0, f"{sum(hits):,} of {len(hits):,} {_FROM_CACHE}")
