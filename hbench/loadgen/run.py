"""One measurement at one load in one process, with its warm-up."""

import asyncio
import math
import random
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain, count, islice, takewhile
from pathlib import Path

from hbench._process import calendar_s, run_async
from hbench.datasets import Dataset
from hbench.errors import RunError
from hbench.http.exchange import Transport
from hbench.http.thin import Capture, ThinTransport
from hbench.inferencers import BaseApiInferencer, BaseInferencer
from hbench.inferencers.base import build_requests, send_paced
from hbench.load import Load
from hbench.load.shape import Schedule, share_of
from hbench.loadgen.clocked import EncodingChanged, parse_spool, remove_spool, send_on_clock
from hbench.models import ApiModel, LocalModel, Model
from hbench.models.connection import TimeoutStreak
from hbench.prompts import Retriever
from hbench.records import ClientHealth, Emit, Prediction, Reply, Request, Traffic
from hbench.store.jsonl import writing

_BUILT_AHEAD = 4096  # by an inferencer that cannot use the spool
_OPEN_LOOP_CONNECTIONS = (8, 1024)  # opened before the start: a second's worth, within these bounds
_SPARES_EVERY_S = 0.02

_PIECE = re.compile(r"\S{1,12}\s*|\s+")  # a word, or a few characters of a script without spaces


class WarmedUp:
    """Emitted when a process is about to start the clock on a server, with nothing in flight."""


class _FirstReplyWatch:
    """Raises `RunError` if requests keep timing out before any has been answered."""

    def __init__(self, model: ApiModel, *, answered: bool) -> None:
        self._model, self._answered, self._streak = model, answered, TimeoutStreak()

    def see(self, ended: Capture | Prediction) -> None:
        if self._answered:
            return
        if isinstance(ended, Capture):
            self._answered = ended.status == 200 and not ended.error
            span_ns = ended.sent_ns, ended.ended_ns
        else:
            calls: list[Reply] | list[Prediction] = ended.turns or [ended]
            self._answered = any(call.error is None for call in calls)
            if not (timings := calls[0].timings):
                return
            span_ns = int(timings.sent_s * 1e9), int(timings.sent_s * 1e9 + timings.e2e_ms * 1e6)
        if ended.error_kind == "timeout" and self._streak.is_long_with(object(), *span_ns):
            raise self._streak.error(self._model.endpoint())


@dataclass(frozen=True, kw_only=True)
class LoadRun:
    """One step of a load run.

    `load` has its defaults filled in: it has a count or a duration, a closed loop has its concurrency, and
    only the replay of a trace has a speed.
    """

    model: Model
    inferencer: BaseInferencer
    retriever: Retriever
    load: Load
    salt: str
    spool_path: Path  # each process adds its index to the name
    share: tuple[int, int] = (0, 1)  # this process's index, and how many processes split the schedule
    disguise: bool = False  # send other prompts than the dataset's own
    follows_a_step: bool = False  # so timeouts may be this load's doing, and are a result
    emits_spool: bool = False  # for a driver to keep a copy of it

    def run(self, emit: Emit, before_start: Callable[[], None] = lambda: None) -> None:
        """Warm up, then measure. `before_start` is called when all is ready, and may block for others."""
        if self._cap == 0:  # more processes than requests in flight
            before_start()
            return
        if self.load.warmup:
            self._warm_up()
        if isinstance(self.model, ApiModel) and isinstance(self.inferencer, BaseApiInferencer):
            self._run_served(self.model, self.inferencer, emit, cache(before_start))
        elif isinstance(self.model, LocalModel):
            self._run_local(self.model, emit, before_start)

    def _warm_up(self) -> None:
        errors: list[str | None] = []
        concurrency = self.load.concurrency or max(self.model.batch_size, self.share[1])
        replace(
            self,
            load=Load(requests=self.load.warmup, concurrency=concurrency, speed=None, seed=self.load.seed),
            salt=f"{self.salt}/warmup",
            spool_path=self.spool_path.with_suffix(".warmup"),
            disguise=not draws_new_prompts(self.retriever.dataset),
        ).run(lambda record: errors.append(record.error) if isinstance(record, Prediction) else None)
        if errors and all(errors):
            raise RunError(f"Every warm-up request failed, so nothing was measured. The first: {errors[0]}")

    def _run_local(self, model: LocalModel, emit: Emit, before_start: Callable[[], None]) -> None:
        """Measure a local model, whose concurrency is its batch size."""
        requests = (request for _, request in self._schedule())
        usual_size, model.batch_size = model.batch_size, self._cap or model.batch_size
        at_once = model.batch_size if self.load.duration_s else None
        duration_s, began_s = self.load.duration_s or math.inf, math.inf

        def record(item: Prediction | Traffic | ClientHealth) -> None:
            nonlocal began_s
            if isinstance(item, Prediction):  # by the model's own timing, which leaves out its loading
                timings = (item.turns[0] if item.turns else item).timings
                began_s = min(began_s, timings.sent_s if timings else calendar_s())
            emit(item)

        try:
            before_start()
            while calendar_s() < began_s + duration_s and (batch := list(islice(requests, at_once))):
                self.inferencer.run(batch, model, self.load, record)
        finally:
            model.batch_size = usual_size

    def _run_served(
        self, model: ApiModel, inferencer: BaseApiInferencer, emit: Emit, before_start: Callable[[], None]
    ) -> None:
        spool_path = self.own_spool_path
        with writing(spool_path):
            spool_path.parent.mkdir(parents=True, exist_ok=True)
        named: dict[str | None, None] = {}
        try:
            while True:
                try:
                    run_async(self._send(model, inferencer, spool_path, emit, before_start))
                    break
                except EncodingChanged:
                    remove_spool(spool_path)
        finally:
            if spool_path.exists():
                for prediction in parse_spool(model, spool_path):
                    emit(prediction)
                    named[prediction.served_model] = None
            remove_spool(spool_path)
        for name in named:
            model.expect_replies_from(name)

    async def _send(
        self,
        model: ApiModel,
        inferencer: BaseApiInferencer,
        spool_path: Path,
        emit: Emit,
        before_start: Callable[[], None],
    ) -> None:
        load, transport = self.load, model.load_transport()
        health: list[ClientHealth] = []
        started = asyncio.Event()
        watch = _FirstReplyWatch(model, answered=self.follows_a_step)

        def emit_watched(prediction: Prediction) -> None:
            emit(prediction)
            watch.see(prediction)

        def start() -> None:
            emit(WarmedUp())
            before_start()
            started.set()

        async with model.connect(transport, retry=False, on_traffic=emit):
            spares = asyncio.create_task(self._keep_spare_connections(transport, started))
            try:
                if (
                    inferencer.only_asks_once
                    and model.only_encodes_and_decodes
                    and isinstance(transport, ThinTransport)
                ):
                    await send_on_clock(
                        model,
                        transport,
                        self._schedule(),
                        endless=self._endless,
                        cap=self._cap,
                        duration_s=load.duration_s,
                        connections=self._connections,
                        spool_path=spool_path,
                        on_traffic=emit,
                        on_health=health.append,
                        on_ended=watch.see,
                        on_spooled=emit if self.emits_spool else None,
                        before_start=start,
                    )
                else:  # it needs each reply at once, so parsing cannot wait
                    rest = iter(self._schedule())
                    ahead = list(islice(rest, 2 * self._connections if self._endless else _BUILT_AHEAD))
                    await transport.preconnect(self._connections)
                    start()
                    await send_paced(
                        inferencer,
                        model,
                        chain(ahead, rest),
                        emit_watched,
                        on_health=health.append,
                        cap=self._cap,
                        duration_s=load.duration_s,
                    )
            except EncodingChanged:
                health.clear()
                raise
            finally:
                spares.cancel()
                for record in health:
                    if isinstance(transport, ThinTransport):
                        record.details["kernel_stamps"] = float(transport.kernel_stamps)
                        record.details["cold_starts"] = transport.cold_starts
                    emit(record)

    async def _keep_spare_connections(self, transport: Transport, started: asyncio.Event) -> None:
        """Open connections ahead of an open loop's growing need, since a handshake is no part of a TTFT."""
        if self._connections < min(self._cap or math.inf, self.load.count or math.inf):
            await started.wait()
            while True:
                await asyncio.sleep(_SPARES_EVERY_S)
                await transport.preconnect(max(_OPEN_LOOP_CONNECTIONS[0], self._connections // 16))

    @property
    def own_spool_path(self) -> Path:
        return self.spool_path.with_name(f"{self.spool_path.name}-{self.share[0]}")

    @property
    def _cap(self) -> int | None:
        """The most requests that this process has in flight."""
        return share_of(self.load.concurrency, self.share)

    @property
    def _connections(self) -> int:
        load, sharers = self.load, self.share[1]
        wanted = self._cap or math.inf
        if load.rate or load.speed:
            fewest, most = _OPEN_LOOP_CONNECTIONS
            wanted = min(wanted, max(fewest, max(load.rate or 64, load.ramp_to or 0) / sharers), most)
        return math.ceil(min(wanted, load.count or math.inf))

    @property
    def _endless(self) -> bool:
        return not (self.load.count or self.load.speed)

    def _schedule(self) -> Schedule:
        (place, sharers), load = self.share, self.load
        whole = load.schedule(self._requests(), load.count)
        in_time = takewhile(lambda timed: (timed[0] or 0.0) < (load.duration_s or math.inf), whole)
        # A process gets requests in proportion to its share of the concurrency, so that all end together.
        places = load.concurrency or sharers
        return (timed for index, timed in enumerate(in_time) if index % places % sharers == place)

    def _requests(self) -> Iterator[Request]:
        """The step's requests, built one at a time since a workload may have no end."""
        repeats = defaultdict[str, Iterator[int]](count)
        for sample in islice(self.retriever.dataset.workload(self.salt, self.load.count), self.load.count):
            for request in build_requests(
                self.inferencer,
                self.retriever.over([sample]),
                self.model,
                self.load.seed,
                lambda id: [next(repeats[id])],
            ):
                request.usual_limit = False  # a load is the same for every model, and asks nothing twice
                yield disguised(request, self.salt) if self.disguise else request


def draws_new_prompts(dataset: Dataset) -> bool:
    """Whether another salt gives other prompts, rather than the same rows again."""
    drawn = next(dataset.workload("probe", 1))
    return not any(row.fields == drawn.fields for row in dataset.samples)


def disguised(request: Request, salt: str) -> Request:
    """A warm-up request that leaves nothing useful in a cache: shuffled words, a new start and no media."""
    draw = random.Random(f"{salt}/{request.id}/{request.repeat}")

    def shuffled(text: str) -> str:
        pieces = _PIECE.findall(text)[1:]
        draw.shuffle(pieces)
        return "".join([f"{draw.randrange(1000, 10_000)} ", *pieces])

    prompt = request.prompt
    return request.replace(
        prompt=shuffled(prompt)
        if isinstance(prompt, str)
        else [message.replace(content=shuffled(message.content), media=()) for message in prompt],
        turns=tuple(turn.replace(question=shuffled(turn.question)) for turn in request.turns),
    )
