"""Episodes of an agent task: a request stands for one episode, and its reply for the whole transcript."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from hbench._process import run_async
from hbench._settings import PositiveFloat, PositiveInt, settings_of
from hbench.agents.batching import Batcher
from hbench.agents.dataset import AgentDataset, TaskSource
from hbench.agents.episode import Episode
from hbench.errors import InputError
from hbench.inferencers.base import BaseApiInferencer, BaseLocalInferencer, Emit
from hbench.load import Load
from hbench.models import ApiModel, LocalModel, Model
from hbench.prompts import Retriever
from hbench.records import Prediction, Reply, Request

_Generate = Callable[[Request], Awaitable[Reply]]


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

            def save(request: Request, reply: Reply) -> None:
                emit(Prediction.of(request, reply))

            run_async(self._play_local(requests, model, load.concurrency or most, save, emit))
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
        replies: dict[tuple[str, int], Reply] = {}

        def keep(request: Request, reply: Reply) -> None:
            replies[request.key] = reply

        if requests:
            run_async(self._play_local(requests, model, self._concurrency(requests[0]), keep))
        return [replies[request.key] for request in requests]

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
        self,
        requests: Sequence[Request],
        model: LocalModel,
        most: int,
        on_reply: Callable[[Request, Reply], None],
        on_traffic: Emit = lambda traffic: None,
    ) -> None:
        waiting = iter(requests)
        batcher = Batcher(model, on_traffic, callers=min(most, len(requests)))

        async def work() -> None:
            for request in waiting:
                on_reply(request, await self._play(request, model, batcher.generate))
            batcher.callers -= 1

        try:
            async with asyncio.TaskGroup() as workers:
                for _ in range(batcher.callers):
                    workers.create_task(work())
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
