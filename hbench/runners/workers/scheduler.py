"""Hands pieces of shards to a worker pool, with retries, until each item has one result or has failed."""

import pickle
import sys
from collections import Counter, deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from hbench.errors import HbenchError, InputError, RunError
from hbench.records import Traffic
from hbench.runners.base import Shard, Share, TaskNotes, raise_first
from hbench.runners.partitioners import Partitioner
from hbench.runners.workers.pool import WorkerPool, pickled
from hbench.runners.workers.worker import Worker, WorkerFailure, WorkerMessage


@dataclass(eq=False)
class _Piece:
    number: int  # its shard's
    shard: Shard
    left: dict[Hashable, Any]
    place: int = 0  # which share of the load it has while it runs
    left_at_start: int = 0
    failures: int = 0
    in_flight: int = 0


class ShardScheduler:
    def __init__(
        self, crew: WorkerPool, shards: Sequence[Shard], emit: Callable[[Shard, Any], None], *, retries: int
    ) -> None:
        self._crew, self._shards, self._emit, self._retries = crew, shards, emit, retries
        self._waiting: deque[_Piece] = deque()
        self._running: dict[str, _Piece] = {}
        self._works = [pickled(shard.work) for shard in shards]
        self._sent: set[tuple[str, int]] = set()  # which worker has which shard's work
        self._failures: dict[str, HbenchError] = {}

    def run(self, partitioner: Partitioner) -> None:
        limits = [shard.work.most_at_once() or self._crew.size for shard in self._shards]
        workers = min(self._crew.size, *limits)
        pieces = [_partitioned(partitioner, shard, workers) for shard in self._shards]
        sharers = min(workers, sum(map(len, pieces)))
        for number, (shard, own) in enumerate(zip(self._shards, pieces, strict=True)):
            self._waiting += (_Piece(number, shard, left) for left in own)
            if texts := shard.work.shortfall([len(left) for left in own], sharers):
                self._emit(shard, TaskNotes("the driver", texts))
        while self._waiting or self._running:
            self._hand_out(sharers)
            self._take(*self._crew.receive())
        self._release()
        raise_first(self._failures, self._shards)

    def _hand_out(self, sharers: int) -> None:
        if not self._waiting or len(self._running) == sharers:
            return
        idle = [worker for worker in self._crew.ready if worker not in self._running]
        places = set(range(sharers)) - {task.place for task in self._running.values()}
        for worker, place in zip(idle, sorted(places)[: len(self._waiting)], strict=False):
            task = self._running[worker] = self._waiting.popleft()
            task.place, task.left_at_start = place, len(task.left)
            work = None if (worker, task.number) in self._sent else self._works[task.number]
            self._sent.add((worker, task.number))
            self._crew.call(
                worker, partial(_do, task.number, work, list(task.left.values()), (place, sharers))
            )

    def _take(self, worker: str, message: WorkerMessage) -> None:
        if not (task := self._running.get(worker)):
            return
        if message.kind == "records":
            for record in message.value:
                if isinstance(record, Traffic):
                    task.in_flight += record.sent - record.answered
                key = task.shard.work.key(record)
                if key is None or task.left.pop(key, None) is not None:
                    self._emit(task.shard, record)
            return
        del self._running[worker]
        if task.in_flight:  # they will never be answered, and the progress bar should not wait for them
            self._emit(task.shard, Traffic(sent=-task.in_flight))
            task.in_flight = 0
        if message.kind == "failed":
            self._sent.discard((worker, task.number))  # it may be the work that would not load
            error, foreseen = message.value
            if where := self._crew.whereabouts(worker):
                error.args = (f"On the worker at {where}: {error}",)
            self._again(task, WorkerFailure(error, foreseen))
        elif message.kind == "lost" and task.left:
            print(f"A worker {message.value}. Its {len(task.left)} samples go to another.", file=sys.stderr)
            if len(task.left) < task.left_at_start:  # workers may come and go, so long as the task shrinks
                task.failures = -1
            cause = f"The worker {message.value}, perhaps for want of memory."
            self._again(task, WorkerFailure(RunError(cause), foreseen=False))
        elif task.left:
            self._again(
                task, WorkerFailure(RunError(f"{len(task.left)} samples got no result."), foreseen=True)
            )

    def _again(self, task: _Piece, failure: WorkerFailure) -> None:
        task.failures += 1
        if failure.foreseen:  # such as a refused key, which the job's other tasks would meet too
            self._failures.setdefault(task.shard.entry, failure.error)
            self._waiting = deque(other for other in self._waiting if other.number != task.number)
        elif task.failures > self._retries or not task.left:
            error = RunError(f"A task failed {task.failures} times. {failure.error}")
            self._failures.setdefault(task.shard.entry, error if task.failures > 1 else failure.error)
        else:
            self._waiting.appendleft(task)

    def _release(self) -> None:
        owing = set(self._crew.ready)
        for worker in owing:
            self._crew.call(worker, Worker.release)
        while owing:
            worker, message = self._crew.receive()
            if message.kind == "failed":
                self._failures.setdefault(self._shards[0].entry, message.value.error)
            if message.kind in ("done", "failed", "lost"):
                owing.discard(worker)


def _partitioned(partitioner: Partitioner, shard: Shard, workers: int) -> list[dict[Hashable, Any]]:
    pieces = [piece for piece in partitioner.split(shard.items, workers) if len(piece)]
    key = shard.work.key
    if Counter(key(item) for piece in pieces for item in piece) != Counter(map(key, shard.items)):
        name = type(partitioner).__name__
        raise InputError(f"{name}.split drops or repeats items. Put each in exactly one piece.")
    return [{key(item): item for item in piece} for piece in pieces]


def _do(number: int, work: bytes | None, items: list[Any], share: Share, worker: Worker) -> None:
    if work and number not in worker.works:
        worker.works[number] = pickle.loads(work)
    worker.works[number](items, worker.emit, share)
