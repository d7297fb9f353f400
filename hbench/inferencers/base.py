"""The inferencers' base classes, and plain generation.

The base classes do the pacing, counting and timing, so that a plug-in writes only its requests.
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from hbench._process import epoch_s, run_async
from hbench._settings import PositiveInt, settings_of
from hbench.errors import InputError, RunError
from hbench.load import Load
from hbench.load.pacer import Pacer, watching
from hbench.load.shape import Schedule
from hbench.models import ApiModel, LocalModel, Model
from hbench.models.api import CALLS
from hbench.prompts import Retriever
from hbench.records import ClientHealth, Prediction, Reply, Request, Traffic

Emit = Callable[[Prediction | Traffic | ClientHealth], None]


@dataclass(kw_only=True)
class BaseInferencer(ABC):
    save_every: PositiveInt = 1

    @abstractmethod
    def get_data_list(self, retriever: Retriever) -> list[Request]:
        """One request for each of `retriever.samples`."""

    def identity(self) -> dict[str, Any]:
        return settings_of(self, {"save_every"})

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
            self._run_local(requests, model, emit)
        else:
            self.check(model)


class BaseApiInferencer(BaseInferencer):
    @abstractmethod
    async def do_request(self, request: Request, model: ApiModel) -> Reply:
        """The reply for one sample, from as many `model.generate` calls as it takes."""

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

    def _run_local(self, requests: Sequence[Request], model: LocalModel, emit: Emit) -> None:
        for batch in model.batches(requests):
            emit(Traffic(sent=len(batch)))
            for request, reply in zip(batch, self.batch_inference(batch, model), strict=True):
                emit(Traffic.of(reply))
                emit(Prediction.of(request, reply))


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
            calls: list[Reply] = []
            CALLS.set(calls)
            reply = _with_calls(await inferencer.do_request(request, model), calls)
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


def _with_calls(reply: Reply, calls: list[Reply]) -> Reply:
    """A call that a plug-in does not list would be missing from the throughput and the latencies."""
    if not isinstance(reply, Reply):
        raise RunError(f"do_request gave a {type(reply).__name__}. Return a Reply, as model.generate does.")
    if len(calls) <= len(reply.turns) or (len(calls) == 1 and reply.timings):
        return reply
    return reply.replace(turns=sorted(calls, key=lambda call: call.timings.sent_s if call.timings else 0))


class GenInferencer(BaseApiInferencer, BaseLocalInferencer):
    """One prompt, one generated reply."""

    def get_data_list(self, retriever: Retriever) -> list[Request]:
        for sample in retriever.samples:
            if len(sample.turns) > 1 and sample.gold is not None:
                raise InputError(
                    f"The answer of sample {sample.id} is to the last of {len(sample.turns)} turns, but "
                    "inferencer=gen asks only the first. Use inferencer=multi_turn."
                )
        return [retriever.request(sample) for sample in retriever.samples]

    async def do_request(self, request: Request, model: ApiModel) -> Reply:
        return await model.generate(request)

    def batch_inference(self, requests: Sequence[Request], model: LocalModel) -> list[Reply]:
        return model.generate(requests)

    def _run_local(self, requests: Sequence[Request], model: LocalModel, emit: Emit) -> None:
        if type(self).batch_inference is not GenInferencer.batch_inference:
            return super()._run_local(requests, model, emit)
        # With no batch to wait for, a slow reply holds up neither the next prompt nor the saving of others.
        for request, reply in model.generate_each(requests, lambda count: emit(Traffic(sent=count))):
            emit(Traffic.of(reply))
            emit(Prediction.of(request, reply))
        return None
