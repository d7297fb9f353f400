"""One load run, sent by several workers: one schedule, a common start, and timings on the driver's clock."""

import time
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from hbench._process import calendar_s
from hbench.errors import RunError
from hbench.loadgen.clocked import SpoolCopy, SpooledReply, remove_spool
from hbench.loadgen.run import LoadRun, WarmedUp
from hbench.records import ClientHealth, Emit, Prediction, Reply, Timings
from hbench.runners.base import release
from hbench.runners.workers.pool import WorkerPool
from hbench.runners.workers.worker import Worker, WorkerMessage

_PINGS = 8
_LEAD_S = 0.1


@dataclass(frozen=True, order=True)
class _Clock:
    round_trip_s: float  # twice the most by which the offset can be wrong
    offset_s: float  # how far the worker is ahead of the driver


class DistributedLoadRun:
    def __init__(self, pool: WorkerPool, emit: Emit) -> None:
        self._pool, self._emit = pool, emit
        self._workers: list[str] = []
        self._clocks: dict[str, _Clock] = {}
        self._sending: set[str] = set()
        self._spool_paths: dict[str, Path] = {}
        self._copies: dict[str, SpoolCopy] = {}  # of their spools, for when a worker or the driver is lost

    def run(self, load_run: LoadRun, most: int | None) -> None:
        count = min(self._pool.size, most or self._pool.size)
        while len(self._pool.ready) < count:
            self._pool.receive(needed=count)
        self._workers = self._pool.ready[:count]
        self._clocks = {worker: min(self._ping(worker) for _ in range(_PINGS)) for worker in self._workers}
        try:
            with self._pool.stopping_on_error(self._sending, self._take):
                self._send(load_run)
        finally:
            for copy in self._copies.values():
                copy.close()

    def _send(self, load_run: LoadRun) -> None:
        for place, worker in enumerate(self._workers):
            share = replace(load_run, share=(place, len(self._workers)), emits_spool=True)
            self._spool_paths[worker] = share.own_spool_path
            self._pool.call(worker, partial(_send_share, share))
            self._sending.add(worker)
        self._await_all("ready")
        # Telling each in turn takes time, and the last must still hear before the start.
        start_s = calendar_s() + _LEAD_S + 2 * sum(clock.round_trip_s for clock in self._clocks.values())
        for worker, clock in self._clocks.items():
            self._pool.send(worker, "start", start_s + clock.offset_s)
        self._await_all("done")

    def _ping(self, worker: str) -> _Clock:
        sent_s = calendar_s()
        self._pool.send(worker, "ping")
        _, message = self._next()
        heard_s = calendar_s()
        return _Clock(heard_s - sent_s, message.value - (sent_s + heard_s) / 2)

    def _await_all(self, kind: str) -> None:
        pending = set(self._workers)
        while pending:
            worker, message = self._next()
            if message.kind == kind:
                pending.discard(worker)

    def _take(self, worker: str, message: WorkerMessage) -> None:
        if message.kind in ("done", "failed", "stopped", "lost"):
            self._sending.discard(worker)
            if message.kind != "lost":  # it has read its own spool, and reported every reply
                self._drop_copy(worker)
        for record in message.value if message.kind == "records" else ():
            if isinstance(record, SpooledReply):
                if worker not in self._copies:
                    self._copies[worker] = SpoolCopy(self._spool_paths[worker], self._clocks[worker].offset_s)
                self._copies[worker].add(record)
                continue
            if isinstance(record, WarmedUp):  # it may be starting again, without a field that was refused
                self._drop_copy(worker)
            self._emit(_on_drivers_clock(record, self._clocks[worker]))

    def _drop_copy(self, worker: str) -> None:
        if copy := self._copies.pop(worker, None):
            copy.close()
            remove_spool(copy.path)

    def _next(self) -> tuple[str, WorkerMessage]:
        worker, message = self._pool.receive()
        while worker not in self._workers:
            worker, message = self._pool.receive()
        self._take(worker, message)
        if message.kind == "failed":
            raise message.value.error
        if message.kind == "lost":
            raise RunError(
                f"A worker {message.value}, so the load was not what was asked for. Measure again."
            )
        return worker, message


def _on_drivers_clock(record: Any, clock: _Clock) -> Any:
    if isinstance(record, ClientHealth):
        measured = {"clock_offset_ms": 1e3 * clock.offset_s, "clock_error_ms": 1e3 * clock.round_trip_s / 2}
        return record.replace(details=record.details | {k: round(v, 3) for k, v in measured.items()})
    if isinstance(record, Prediction | Reply):
        timings: Timings | None = record.timings
        return record.replace(
            timings=timings and timings.replace(sent_s=timings.sent_s - clock.offset_s),
            turns=[_on_drivers_clock(turn, clock) for turn in record.turns],
        )
    return record


def _send_share(load_run: LoadRun, worker: Worker) -> None:
    start_s: float | None = None

    def wait_for_start() -> None:
        nonlocal start_s
        if start_s is None:
            worker.say("ready")
            start_s = worker.start_times.get()
        time.sleep(max(0.0, start_s - calendar_s()))

    # Each batch that is sent takes the interpreter from the thread that stamps the tokens.
    usual_s, worker.flush_every_s = worker.flush_every_s, max(worker.flush_every_s, 0.25)
    try:
        replace(load_run, spool_path=worker.scratch / "spool").run(worker.emit, wait_for_start)
        wait_for_start()  # for a share that had nothing to send
    finally:
        worker.flush_every_s = usual_s
        release(load_run.inferencer)
