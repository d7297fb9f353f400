"""Episodes of an agent task: a request stands for one episode, and its reply for the whole transcript."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from hbench._settings import PositiveFloat, PositiveInt, settings_of
from hbench.agents.dataset import AgentDataset
from hbench.agents.episode import Episode
from hbench.agents.source import TaskSource
from hbench.errors import InputError
from hbench.inferencers.base import BaseApiInferencer, BaseLocalInferencer, Emit
from hbench.load import Load
from hbench.load.loop import run_async
from hbench.models import ApiModel, LocalModel, Model
from hbench.prompts import Retriever
from hbench.records import Prediction, Reply, Request, Traffic

_Generate = Callable[[Request], Awaitable[Reply]]
_GATHERING_S = 0.02  # for episodes that are in step to ask together


@dataclass(kw_only=True)
class AgentInferencer(BaseApiInferencer, BaseLocalInferencer):
    """Each model call is in `Reply.turns`. `details` has the episode's status, result and history."""

    episode_timeout_s: PositiveFloat | None = 3600.0
    max_history_segments: PositiveInt | None = 3500

    def __post_init__(self) -> None:
        self._sources: dict[str, TaskSource] = {}
        self._slots: dict[asyncio.AbstractEventLoop, asyncio.Semaphore] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_slots": {}}

    def identity(self) -> dict[str, Any]:
        # An episode that ran out of time is played again on resume, so that limit may be raised.
        return settings_of(self, {"save_every", "episode_timeout_s"})

    def get_data_list(self, retriever: Retriever) -> list[Request]:
        dataset = retriever.dataset
        if not isinstance(dataset, AgentDataset):
            raise InputError(
                f"inferencer=agent plays a task, and {dataset.label} is none. "
                "Use dataset=dbbench, os_interaction or agent_task."
            )
        if self._sources.get(dataset.label) is not dataset.source:
            dataset.prepare()
            self._sources[dataset.label] = dataset.source
        settings = dataset.settings()
        return [
            retriever.asking(sample, sample.fields["question"]).replace(
                details={"index": sample.fields["index"], "settings": settings}
            )
            for sample in retriever.samples
        ]

    def run(self, requests: Sequence[Request], model: Model, load: Load, emit: Emit) -> None:
        if not requests:
            return
        most = self._concurrency(requests[0])
        load = replace(load, concurrency=min(load.concurrency or most, most))
        if isinstance(model, LocalModel):
            run_async(self._play_local(requests, model, load.concurrency or most, emit))
        else:
            super().run(requests, model, load, emit)

    async def do_request(self, request: Request, model: ApiModel) -> Reply:
        # A load run may ask for more at once than the task allows.
        loop = asyncio.get_running_loop()
        if loop not in self._slots:
            self._slots = {loop: asyncio.Semaphore(self._concurrency(request))}
        async with self._slots[loop]:
            return await self._play(request, model, model.generate)

    def batch_inference(self, requests: Sequence[Request], model: LocalModel) -> list[Reply]:
        async def play_all() -> list[Reply]:
            batcher = _Batcher(model, lambda record: None)
            return [await self._play(request, model, batcher.generate) for request in requests]

        return run_async(play_all())

    def release(self) -> None:
        """A worker's task ends with it. The driver's own is needed for scoring, and is its dataset's."""
        for source in self._sources.values():
            if source.in_worker:
                source.release()

    def _concurrency(self, request: Request) -> int:
        return getattr(self._sources[request.dataset].task, "concurrency", 1)

    async def _play(self, request: Request, model: Model, generate: _Generate) -> Reply:
        episode = Episode(request, generate, model, self.max_history_segments)
        return await episode.play(self._sources[request.dataset].task, self.episode_timeout_s)

    async def _play_local(
        self, requests: Sequence[Request], model: LocalModel, most: int, emit: Emit
    ) -> None:
        batcher, waiting = _Batcher(model, emit), iter(requests)

        async def work() -> None:
            for request in waiting:
                emit(Prediction.of(request, await self._play(request, model, batcher.generate)))

        try:
            async with asyncio.TaskGroup() as workers:
                for _ in range(min(most, len(requests))):
                    workers.create_task(work())
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None


class _Batcher:
    """Answers together the calls that episodes make while the local model is busy."""

    def __init__(self, model: LocalModel, emit: Emit) -> None:
        self._model, self._emit = model, emit
        self._waiting: list[tuple[Request, asyncio.Future[Reply]]] = []
        self._serving: asyncio.Task[None] | None = None

    async def generate(self, request: Request) -> Reply:
        answer: asyncio.Future[Reply] = asyncio.get_running_loop().create_future()
        self._waiting.append((request, answer))
        if self._serving is None or self._serving.done():
            self._serving = asyncio.create_task(self._serve())
        return await answer

    async def _serve(self) -> None:
        while self._waiting:
            await asyncio.sleep(_GATHERING_S)
            self._waiting = [call for call in self._waiting if not call[1].done()]
            size = self._model.batch_size
            batch, self._waiting = self._waiting[:size], self._waiting[size:]
            if batch:
                await self._answer([request for request, _ in batch], [answer for _, answer in batch])

    async def _answer(self, requests: list[Request], answers: "list[asyncio.Future[Reply]]") -> None:
        self._emit(Traffic(sent=len(requests)))
        try:
            # In a thread, so that the other episodes' environments keep working.
            replies = await asyncio.to_thread(self._model.generate, requests)
        except Exception as error:
            for answer in answers:
                if not answer.done():
                    answer.set_exception(error)
            return
        for answer, reply in zip(answers, replies, strict=True):
            self._emit(Traffic(answered=1, failed=int(reply.error is not None)))
            if not answer.done():
                answer.set_result(reply)
