"""Episodes of an agent task: a request stands for one episode, and its reply for the whole transcript."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from hbench._settings import PositiveFloat, PositiveInt, settings_of
from hbench.agents.dataset import AgentDataset, TaskSource
from hbench.agents.episode import Episode
from hbench.errors import InputError
from hbench.inferencers.base import BaseAsyncInferencer
from hbench.load import Load
from hbench.models import LocalModel, Model
from hbench.prompts import Retriever
from hbench.records import Emit, Reply, Request


@dataclass(kw_only=True)
class AgentInferencer(BaseAsyncInferencer):
    """Each model call is in `Reply.turns`. `details` has the episode's status, result and history."""

    episode_timeout_s: PositiveFloat | None = 3600.0
    max_history_segments: PositiveInt | None = 3500

    fingerprint_id = "AgentInferencer"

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
                f"inferencer=agent plays an agent task, and {dataset.label} is not one. "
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
        if requests:
            most = min(load.concurrency or model.batch_size, self._concurrency(requests[0]))
            super().run(requests, model, replace(load, concurrency=most), emit)

    async def answer(self, request: Request, model: Model) -> Reply:
        # A load run may ask for more at once than the task allows.
        loop = asyncio.get_running_loop()
        if loop not in self._slots:
            self._slots = {loop: asyncio.Semaphore(self._concurrency(request))}
        async with self._slots[loop]:
            episode = Episode(request, model, self.max_history_segments)
            return await episode.play(self._sources[request.dataset].task, self.episode_timeout_s)

    def release(self) -> None:
        """Release a worker's copy of each task. The driver's copy is still needed for scoring."""
        for source in self._sources.values():
            if source.in_worker:
                source.release()

    def _concurrency(self, request: Request) -> int:
        return getattr(self._sources[request.dataset].task, "concurrency", 1)

    def _local_concurrency(self, model: LocalModel, load: Load) -> int:
        return load.concurrency or 1
