from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from hbench._settings import NonNegativeInt
from hbench.models import ApiModel
from hbench.runners.base import Runner, Shard
from hbench.runners.load_run import LoadRun
from hbench.runners.partitioners import Partitioner, WorkersPartitioner
from hbench.runners.work import Emit

if TYPE_CHECKING:
    from hbench.runners.crew import Crew


@dataclass(kw_only=True)
class CrewedRunner(Runner):
    """A runner with workers. What only they need is imported late, to keep other runs quick to start."""

    partitioner: Partitioner = field(default_factory=WorkersPartitioner)
    retries: NonNegativeInt = 2

    def __post_init__(self) -> None:
        self._crew: Crew | None = None

    @abstractmethod
    def _hire(self) -> "Crew": ...

    def run(self, shards: Sequence[Shard], emit: Callable[[Shard, Any], None]) -> None:
        from hbench.runners.dispatch import Dispatch

        if shards:
            Dispatch(self._hired(), shards, emit, retries=self.retries).run(self.partitioner)

    def measure(self, load_run: LoadRun, emit: Emit) -> None:
        from hbench.runners.spread import Spread

        model, load = load_run.model, load_run.load
        limits = [load.requests, load.cap(model.batch_size) if isinstance(model, ApiModel) else None]
        Spread(self._hired(), emit).run(load_run, min(filter(None, limits), default=None))

    def close(self) -> None:
        crew, self._crew = self._crew, None
        if crew:
            crew.close()

    def _hired(self) -> "Crew":
        self._crew = self._crew or self._hire()
        return self._crew
