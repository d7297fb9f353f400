from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from hbench.runners.load_run import LoadRun

Emit = Callable[[Any], None]


@dataclass(frozen=True)
class Shard:
    """Some of one job's items, and the picklable function that works through them."""

    entry: str  # the `file` of the entry that its records belong to
    work: Callable[[Sequence[Any], Emit], None]
    items: Sequence[Any]

    def run(self, emit: Emit) -> None:
        self.work(self.items, emit)


@dataclass(kw_only=True)
class Runner(ABC):
    @abstractmethod
    def run(self, shards: Sequence[Shard], emit: Callable[[Shard, Any], None]) -> None:
        """Run every shard, passing each record that it emits to `emit` in this process."""

    def measure(self, load_run: LoadRun, emit: Emit) -> None:
        load_run.run(emit)
