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
    """The part of a shard that one worker takes at a time."""

    number: int  # the index of its shard
    shard: Shard
    left: dict[Hashable, Any]
    place: int = 0  # which share of the load it has while it runs
    left_at_start: int = 0
    failures: int = 0
    in_flight: int = 0


class ShardScheduler:
    """Runs one set of shards on a pool."""

    def __init__(
        self, pool: WorkerPool, shards: Sequence[Shard], emit: Callable[[Shard, Any], None], *, retries: int
    ) -> None:
        self._pool, self._shards, self._emit, self._retries = pool, shards, emit, retries
        self._waiting: deque[_Piece] = deque()
        self._running: dict[str, _Piece] = {}
        self._tasks = [pickled(shard.work) for shard in shards]
        self._sent: set[tuple[str, int]] = set()  # which worker has which shard's work
        self._failures: dict[str, HbenchError] = {}

    def run(self, partitioner: Partitioner) -> None:
        limits = [shard.work.most_at_once() or self._pool.size for shard in self._shards]
        workers = min(self._pool.size, *limits)
        pieces = [_partitioned(partitioner, shard, workers) for shard in self._shards]
        workers_at_once = min(workers, sum(map(len, pieces)))
        for number, (shard, own) in enumerate(zip(self._shards, pieces, strict=True)):
            self._waiting += (_Piece(number, shard, left) for left in own)
            if notes := shard.work.shortfall([len(left) for left in own], workers_at_once):
                self._emit(shard, TaskNotes("the driver", notes))
        with self._pool.stopping_on_error(self._running, self._save):
            while self._waiting or self._running:
                self._assign(workers_at_once)
                self._take(*self._pool.receive())
        self._release()
        raise_first(self._failures, self._shards)

    def _assign(self, workers_at_once: int) -> None:
        if not self._waiting or len(self._running) == workers_at_once:
            return
        idle = [worker for worker in self._pool.ready if worker not in self._running]
        places = set(range(workers_at_once)) - {piece.place for piece in self._running.values()}
        for worker, place in zip(idle, sorted(places)[: len(self._waiting)], strict=False):
            piece = self._running[worker] = self._waiting.popleft()
            piece.place, piece.left_at_start = place, len(piece.left)
            work = None if (worker, piece.number) in self._sent else self._tasks[piece.number]
            self._sent.add((worker, piece.number))
            self._pool.call(
                worker, partial(_do, piece.number, work, list(piece.left.values()), (place, workers_at_once))
            )

    def _save(self, worker: str, message: WorkerMessage) -> None:
        piece = self._running[worker]
        for record in message.value if message.kind == "records" else ():
            if isinstance(record, Traffic):
                piece.in_flight += record.sent - record.answered
            key = piece.shard.work.key(record)
            if key is None or piece.left.pop(key, None) is not None:
                self._emit(piece.shard, record)

    def _take(self, worker: str, message: WorkerMessage) -> None:
        if not (piece := self._running.get(worker)):
            _tell_if_lost(message)
            return
        if message.kind == "records":
            self._save(worker, message)
            return
        del self._running[worker]
        if piece.in_flight:  # they will never be answered, and the progress bar should not wait for them
            self._emit(piece.shard, Traffic(sent=-piece.in_flight))
            piece.in_flight = 0
        if message.kind == "failed":
            self._sent.discard((worker, piece.number))  # it may be the work that would not load
            error, permanent = message.value
            if where := self._pool.address_of(worker):
                error.args = (f"On the worker at {where}: {error}",)
            self._retry(piece, WorkerFailure(error, permanent))
        elif message.kind == "lost" and piece.left:
            print(f"A worker {message.value}. Its {len(piece.left)} samples go to another.", file=sys.stderr)
            if len(piece.left) < piece.left_at_start:  # workers may come and go, so long as the piece shrinks
                piece.failures = -1
            guess = ", perhaps for want of memory" * ("give_up_s" not in message.value)
            cause = f"The worker {message.value}{guess}."
            self._retry(piece, WorkerFailure(RunError(cause), permanent=False))
        elif piece.left:
            self._retry(
                piece, WorkerFailure(RunError(f"{len(piece.left)} samples got no result."), permanent=True)
            )

    def _retry(self, piece: _Piece, failure: WorkerFailure) -> None:
        piece.failures += 1
        if failure.permanent:  # such as a refused key, which the job's other pieces would meet too
            self._failures.setdefault(piece.shard.entry, failure.error)
            self._waiting = deque(other for other in self._waiting if other.number != piece.number)
        elif piece.failures > self._retries or not piece.left:
            error = RunError(f"A task failed {piece.failures} times. {failure.error}")
            self._failures.setdefault(piece.shard.entry, error if piece.failures > 1 else failure.error)
        else:
            self._waiting.appendleft(piece)

    def _release(self) -> None:
        pending = set(self._pool.ready)
        for worker in pending:
            self._pool.call(worker, Worker.release)
        while pending:
            worker, message = self._pool.receive()
            _tell_if_lost(message)
            if message.kind == "failed":
                self._failures.setdefault(self._shards[0].entry, message.value.error)
            if message.kind in ("done", "failed", "lost"):
                pending.discard(worker)


def _tell_if_lost(message: WorkerMessage) -> None:
    if message.kind == "lost":
        print(f"An idle worker {message.value}.", file=sys.stderr)


def _partitioned(partitioner: Partitioner, shard: Shard, workers: int) -> list[dict[Hashable, Any]]:
    pieces = [piece for piece in partitioner.split(shard.items, workers) if len(piece)]
    key = shard.work.key
    if Counter(key(item) for piece in pieces for item in piece) != Counter(map(key, shard.items)):
        name = type(partitioner).__name__
        raise InputError(f"{name}.split drops or repeats items. Put each in exactly one piece.")
    return [{key(item): item for item in piece} for piece in pieces]


def _do(number: int, work: bytes | None, items: list[Any], share: Share, worker: Worker) -> None:
    if work and number not in worker.tasks:
        worker.tasks[number] = pickle.loads(work)
    worker.tasks[number](items, worker.emit, share)
