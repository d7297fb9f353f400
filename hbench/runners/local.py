"""Runs shards in this process or in a worker pool. Dask's and Slurm's runners differ only in their pool."""

import os
import subprocess
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

from hbench._process import as_failure, raise_if_interrupted, usable_cores
from hbench._settings import NonNegativeInt, PositiveFloat, PositiveInt
from hbench.errors import HbenchError
from hbench.loadgen.run import LoadRun
from hbench.models import ApiModel
from hbench.records import Emit, Prediction, Score
from hbench.runners.base import Runner, Shard, raise_first, release
from hbench.runners.partitioners import Partitioner, WorkersPartitioner

if TYPE_CHECKING:
    from hbench.runners.workers.pool import WorkerPool

_CUDA = "CUDA_VISIBLE_DEVICES"
_VISIBLE = (_CUDA, "HIP_VISIBLE_DEVICES", "ASCEND_RT_VISIBLE_DEVICES")


@dataclass(kw_only=True)
class PooledRunner(Runner):
    """A runner with workers. What only they need is imported late, to keep other runs quick to start."""

    partitioner: Partitioner = field(default_factory=WorkersPartitioner)
    retries: NonNegativeInt = 2
    give_up_s: PositiveFloat = 60.0  # how long a worker may be frozen or out of reach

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


@dataclass(kw_only=True)
class LocalRunner(PooledRunner):
    """Runs shards in this process, or in a pool of `workers` processes."""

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
            if isinstance(record, Prediction | Score):
                raise_if_interrupted()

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

    def _start_pool(self) -> "WorkerPool":
        from hbench.runners.workers.pool import ProcessPool

        return ProcessPool(assign_devices(self.workers, self.gpus), self.give_up_s)


def assign_devices(workers: int, gpus: Sequence[str] | None) -> list[dict[str, str]]:
    """The environment variables that give each worker its share of the GPUs and cores."""
    variable = next((name for name in _VISIBLE if name in os.environ), _CUDA)
    if gpus is None:
        gpus = os.environ[variable].split(",") if variable in os.environ else _nvidia_gpus()
    threads = {"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS") or str(max(1, usable_cores() // workers))}
    if not gpus:
        return [threads] * workers
    each = max(1, len(gpus) // workers)
    shares = (gpus[place * each % len(gpus) :][:each] for place in range(workers))
    return [threads | {variable: ",".join(share)} for share in shares]


def _nvidia_gpus() -> list[str]:
    query = ["nvidia-smi", "--query-gpu=index", "--format=csv,noheader"]
    try:
        return subprocess.run(query, capture_output=True, text=True, timeout=30, check=True).stdout.split()
    except (OSError, subprocess.SubprocessError):
        return []
