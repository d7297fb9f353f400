"""One load run, sent by several workers: one schedule, a common start, and timings on the driver's clock."""

import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from hbench._process import calendar_s
from hbench.errors import RunError
from hbench.loadgen.run import LoadRun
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

    def run(self, load_run: LoadRun, most: int | None) -> None:
        count = min(self._pool.size, most or self._pool.size)
        while len(self._pool.ready) < count:
            self._pool.receive(needed=count)
        self._workers = self._pool.ready[:count]
        self._clocks = {worker: min(self._ping(worker) for _ in range(_PINGS)) for worker in self._workers}
        for place, worker in enumerate(self._workers):
            self._pool.call(worker, partial(_send_share, replace(load_run, share=(place, count))))
        self._await_all("ready")
        # Telling each in turn takes time, and the last must still hear before the start.
        start_s = calendar_s() + _LEAD_S + 2 * sum(clock.round_trip_s for clock in self._clocks.values())
        for worker, clock in self._clocks.items():
            self._pool.send(worker, "start", start_s + clock.offset_s)
        self._sending = set(self._workers)
        try:
            self._await_all("done")
        except KeyboardInterrupt:
            self._collect_what_finished()
            raise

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
            self._take(worker, message)

    def _collect_what_finished(self) -> None:
        """The replies are in the workers' spools until they stop. A second Ctrl-C gives them up."""
        for worker in self._sending:
            self._pool.send(worker, "stop")
        while self._sending:
            self._take(*self._pool.receive())

    def _take(self, worker: str, message: WorkerMessage) -> None:
        if message.kind in ("done", "failed", "lost"):
            self._sending.discard(worker)
        elif message.kind == "records" and worker in self._clocks:
            for record in message.value:
                self._emit(_on_drivers_clock(record, self._clocks[worker]))

    def _next(self) -> tuple[str, WorkerMessage]:
        worker, message = self._pool.receive()
        while worker not in self._workers:
            worker, message = self._pool.receive()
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
