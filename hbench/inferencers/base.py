"""The inferencers' base classes, and plain generation.

The base classes do the pacing, counting and timing, so that a plug-in writes only its requests.
"""

import asyncio
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from hbench._process import epoch_s, run_async
from hbench._settings import PositiveInt, derive_seed, overrides, settings_of
from hbench.datasets import Dataset
from hbench.errors import InputError, RunError
from hbench.load import Load
from hbench.load.pacer import Pacer, watching
from hbench.load.shape import Schedule
from hbench.models import ApiModel, LocalModel, Model
from hbench.models.base import CALLS
from hbench.prompts import Retriever
from hbench.records import ClientHealth, Emit, Prediction, Reply, Request, Traffic


@dataclass(kw_only=True)
class BaseInferencer(ABC):
    save_every: PositiveInt = 1

    @abstractmethod
    def get_data_list(self, retriever: Retriever) -> list[Request]:
        """One request for each of `retriever.samples`."""

    def parts_for(self, model: Model, dataset: Dataset) -> "tuple[BaseInferencer, Model, Dataset]":
        """The inferencer, model and dataset that a job uses, given those that it was made with."""
        if dataset.only_inferencer:
            raise InputError(
                f"{dataset.label} is played in episodes. Use inferencer={dataset.only_inferencer}."
            )
        return self, model, dataset

    def identity(self) -> dict[str, Any]:
        return settings_of(self, {"save_every"})

    @property
    def only_asks_once(self) -> bool:
        """Whether a sample is one plain call, so that a load run may send it without this inferencer."""
        return False

    def check(self, model: Model) -> None:
        """Raise `InputError` now if this inferencer cannot drive `model`."""
        served = isinstance(model, ApiModel)
        if not isinstance(self, BaseApiInferencer if served else BaseLocalInferencer):
            kind, method = ("a server", "do_request") if served else ("a local model", "batch_inference")
            raise InputError(f"{type(self).__name__} cannot drive {kind}. Give it {method}, or change model.")

    def run(self, requests: Sequence[Request], model: Model, load: Load, emit: Emit) -> None:
        """Answer every request, emitting each prediction as it arrives."""
        if isinstance(model, ApiModel) and isinstance(self, BaseApiInferencer):
            run_async(self._run_served(requests, model, load, emit))
        elif isinstance(model, LocalModel) and isinstance(self, BaseLocalInferencer):
            self._run_local(requests, model, load, emit)
        else:
            self.check(model)


class BaseApiInferencer(BaseInferencer):
    @abstractmethod
    async def do_request(self, request: Request, model: ApiModel) -> Reply:
        """The reply for one sample, from as many `model.ask` calls as it takes."""

    async def _run_served(self, requests: Sequence[Request], model: ApiModel, load: Load, emit: Emit) -> None:
        async with model.connect(on_traffic=emit):
            cap = load.cap(model.batch_size, requests[0] if requests else None)
            await send_paced(
                self, model, load.schedule(requests, len(requests)), emit, on_health=emit, cap=cap
            )


class BaseLocalInferencer(BaseInferencer):
    @abstractmethod
    def batch_inference(self, requests: Sequence[Request], model: LocalModel) -> list[Reply]:
        """A reply for each request, in order."""

    def _run_local(self, requests: Sequence[Request], model: LocalModel, load: Load, emit: Emit) -> None:
        for batch in model.batches(requests):
            emit(Traffic(sent=len(batch)))
            for request, reply in zip(batch, self.batch_inference(batch, model), strict=True):
                emit(Traffic.of(reply))
                emit(Prediction.of(request, reply))


class BaseAsyncInferencer(BaseApiInferencer, BaseLocalInferencer):
    """Drives served and local models alike, through `model.ask`."""

    @abstractmethod
    async def answer(self, request: Request, model: Model) -> Reply:
        """The reply for one sample, from as many `model.ask` calls as it takes."""

    async def do_request(self, request: Request, model: ApiModel) -> Reply:
        return await self.answer(request, model)

    def batch_inference(self, requests: Sequence[Request], model: LocalModel) -> list[Reply]:
        replies: dict[int, Reply] = {}
        run_async(self._answer_all(requests, model, Load(), replies.__setitem__, lambda traffic: None))
        return [replies[place] for place in range(len(requests))]

    def _run_local(self, requests: Sequence[Request], model: LocalModel, load: Load, emit: Emit) -> None:
        if overrides(self, BaseAsyncInferencer, "batch_inference"):
            return super()._run_local(requests, model, load, emit)
        ordered = [request for batch in model.batches(requests) for request in batch]

        def save(place: int, reply: Reply) -> None:
            emit(Prediction.of(ordered[place], reply))

        return run_async(self._answer_all(ordered, model, load, save, emit))

    def _local_concurrency(self, model: LocalModel, load: Load) -> int:
        """How many samples a local model works on at once."""
        return model.batch_size

    async def _answer_all(
        self,
        requests: Sequence[Request],
        model: LocalModel,
        load: Load,
        on_reply: Callable[[int, Reply], None],
        on_traffic: Emit,
    ) -> None:
        waiting = enumerate(requests)

        async def work() -> None:
            for place, request in waiting:
                on_reply(place, await _with_calls(self.answer(request, model)))
            batcher.callers -= 1

        try:
            async with model.connect(on_traffic=on_traffic) as batcher, asyncio.TaskGroup() as workers:
                batcher.callers = min(self._local_concurrency(model, load), len(requests))
                for _ in range(batcher.callers):
                    workers.create_task(work())
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None


class GenInferencer(BaseAsyncInferencer):
    """One prompt, one generated reply."""

    fingerprint_id = "GenInferencer"

    def get_data_list(self, retriever: Retriever) -> list[Request]:
        for sample in retriever.samples:
            if len(sample.turns) > 1 and sample.gold is not None:
                raise InputError(
                    f"The answer of sample {sample.id} is to the last of {len(sample.turns)} turns, but "
                    "inferencer=gen asks only the first. Use inferencer=multi_turn."
                )
        return [retriever.request(sample) for sample in retriever.samples]

    async def answer(self, request: Request, model: Model) -> Reply:
        return await model.ask(request)

    @property
    def only_asks_once(self) -> bool:
        return not overrides(self, GenInferencer, "answer", "do_request")

    def _run_local(self, requests: Sequence[Request], model: LocalModel, load: Load, emit: Emit) -> None:
        if overrides(self, GenInferencer, "answer", "batch_inference") or overrides(model, LocalModel, "ask"):
            return super()._run_local(requests, model, load, emit)
        # With no batch to wait for, a slow reply holds up neither the next prompt nor the saving of others.
        for request, reply in model.generate_each(requests, lambda count: emit(Traffic(sent=count))):
            emit(Traffic.of(reply))
            emit(Prediction.of(request, reply))
        return None


def build_requests(
    inferencer: BaseInferencer,
    retriever: Retriever,
    model: Model,
    seed: int,
    repeats_of: Callable[[str], Iterable[int]],
) -> list[Request]:
    """Turn the retriever's samples into the requests that are sent, in every kind of run.

    `repeats_of` gives the numbers of a sample's draws, from its id.
    """
    requests = list(inferencer.get_data_list(retriever))
    source = f"{type(inferencer).__name__}.get_data_list"
    remedy = "Return retriever.request(sample) once for each of retriever.samples."
    for request in requests:
        if not isinstance(request, Request):
            raise InputError(f"{source} gave a {type(request).__name__}, not a Request. {remedy}")
    given, wanted = [request.id for request in requests], [sample.id for sample in retriever.samples]
    if given != wanted:
        gave, needs = Counter(given), Counter(wanted)
        for id in (gave - needs) + (needs - gave):
            raise InputError(f"{source} gave {gave[id]} requests with id {id!r}, not {needs[id]}. {remedy}")
    drawn = [
        request.replace(repeat=repeat, seed=derive_seed(seed, request.id, repeat))
        for request in requests
        for repeat in repeats_of(request.id)
    ]
    return model.plan(drawn, retriever.dataset)


async def send_paced(
    inferencer: BaseApiInferencer,
    model: ApiModel,
    schedule: Schedule,
    emit: Emit,
    *,
    on_health: Callable[[ClientHealth], None],
    cap: int | None,
    duration_s: float | None = None,
) -> None:
    """Call `do_request` on schedule, on a model that is connected."""
    tasks: set[asyncio.Task[None]] = set()

    async def answer(request: Request, due_ns: int | None) -> None:
        try:
            reply = await _with_calls(inferencer.do_request(request, model))
            first = (reply.turns or [reply])[0]
            if due_ns is not None and first.timings and first.attempts == 1:
                first.timings.queued_ms = round(1e3 * (first.timings.sent_s - epoch_s(due_ns)), 3)
            emit(Prediction.of(request, reply))
        except Exception as error:
            pacer.abort(error)
        else:
            pacer.finished()

    def launch(request: Request, due_ns: int | None) -> None:
        task = asyncio.create_task(answer(request, due_ns))
        tasks.add(task)
        task.add_done_callback(tasks.discard)

    pacer = Pacer(schedule, launch, cap=cap, duration_s=duration_s)
    try:
        with watching(on_health):
            await pacer.run()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _with_calls(answering: Awaitable[Reply]) -> Reply:
    """A sample's reply, with every model call behind it. One left out would be missing from the timings."""
    calls: list[Reply] = []
    CALLS.set(calls)
    if not isinstance(reply := await answering, Reply):
        raise RunError(f"do_request gave a {type(reply).__name__}. Return a Reply, as model.generate does.")
    if len(calls) <= len(reply.turns) or (len(calls) == 1 and (reply.timings or not calls[0].timings)):
        return reply
    return reply.replace(turns=sorted(calls, key=lambda call: call.timings.sent_s if call.timings else 0))
