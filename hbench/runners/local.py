from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from hbench._crashes import as_failure
from hbench._settings import PositiveInt
from hbench.errors import HbenchError
from hbench.runners.base import Shard, raise_first
from hbench.runners.crewed import CrewedRunner
from hbench.runners.devices import deal_devices
from hbench.runners.load_run import LoadRun
from hbench.runners.work import Emit, release

if TYPE_CHECKING:
    from hbench.runners.crew import Crew


@dataclass(kw_only=True)
class LocalRunner(CrewedRunner):
    """In this process, or in a pool of them."""

    workers: PositiveInt = 1
    gpus: list[str] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._measured: dict[int, object] = {}

    def run(self, shards: Sequence[Shard], emit: Callable[[Shard, Any], None]) -> None:
        if self._pooled:
            return super().run(shards, emit)
        failures: dict[str, HbenchError] = {}
        unsaved: list[Exception] = []

        def save(shard: Shard, record: Any) -> None:
            try:
                emit(shard, record)
            except Exception as error:
                unsaved.append(error)
                raise

        for shard in shards:
            try:
                shard.run(partial(save, shard))
            except Exception as error:
                if unsaved:  # a full disk, say, which no other job would get past
                    raise
                failures[shard.entry] = as_failure(error)
        return raise_first(failures, shards)

    def measure(self, load_run: LoadRun, emit: Emit) -> None:
        if self._pooled:
            return super().measure(load_run, emit)
        self._measured[id(load_run.inferencer)] = load_run.inferencer
        return load_run.run(emit)

    def close(self) -> None:
        super().close()
        while self._measured:
            release(self._measured.popitem()[1])

    @property
    def _pooled(self) -> bool:
        return self.workers > 1 or self.gpus is not None

    def _hire(self) -> "Crew":
        from hbench.runners.pool import Pool

        return Pool(deal_devices(self.workers, self.gpus))
