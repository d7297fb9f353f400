"""The base of the runners that share shards to a pool of workers."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from hbench._settings import NonNegativeInt
from hbench.loadgen.run import LoadRun
from hbench.models import ApiModel
from hbench.records import Emit
from hbench.runners.base import Runner, Shard
from hbench.runners.partitioners import Partitioner, WorkersPartitioner

if TYPE_CHECKING:
    from hbench.runners.workers.pool import WorkerPool


@dataclass(kw_only=True)
class PooledRunner(Runner):
    """A runner with workers. What only they need is imported late, to keep other runs quick to start."""

    partitioner: Partitioner = field(default_factory=WorkersPartitioner)
    retries: NonNegativeInt = 2

    def __post_init__(self) -> None:
        self._pool: WorkerPool | None = None

    @abstractmethod
    def _start_pool(self) -> "WorkerPool": ...

    def run(self, shards: Sequence[Shard], emit: Callable[[Shard, Any], None]) -> None:
        from hbench.runners.workers.scheduler import ShardScheduler

        if shards:
            ShardScheduler(self._running_pool(), shards, emit, retries=self.retries).run(self.partitioner)

    def measure(self, load_run: LoadRun, emit: Emit) -> None:
        from hbench.runners.workers.load import DistributedLoadRun

        model, load = load_run.model, load_run.load
        limits = [load.requests, load.cap(model.batch_size) if isinstance(model, ApiModel) else None]
        DistributedLoadRun(self._running_pool(), emit).run(load_run, min(filter(None, limits), default=None))

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool:
            pool.close()

    def _running_pool(self) -> "WorkerPool":
        self._pool = self._pool or self._start_pool()
        return self._pool
