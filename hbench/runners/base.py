from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from hbench.errors import HbenchError, RunError
from hbench.runners.load_run import LoadRun
from hbench.runners.work import Emit, Work


class JobsFailed(RunError):
    """Some of several jobs failed. The others ran to their end, and the runner can still be used."""


@dataclass(frozen=True)
class Shard:
    """Some of one job's items, and the picklable work that is done to them."""

    entry: str  # the `file` of the entry that its records belong to
    work: Work
    items: Sequence[Any]

    def run(self, emit: Emit) -> None:
        self.work(self.items, emit)


@dataclass(kw_only=True)
class Runner(ABC):
    @abstractmethod
    def run(self, shards: Sequence[Shard], emit: Callable[[Shard, Any], None]) -> None:
        """Run every shard, passing each record that it emits to `emit` in this process."""

    def check(self) -> None:  # noqa: B027 (optional to override)
        """Raise `InputError` now if this runner cannot work here."""

    def measure(self, load_run: LoadRun, emit: Emit) -> None:
        load_run.run(emit)

    def close(self) -> None:  # noqa: B027 (optional to override)
        """End the workers, which are kept from one stage of a run to the next."""


def raise_first(failures: dict[str, HbenchError], shards: Sequence[Shard]) -> None:
    """`failures` is by entry. The entry is named if there were several."""
    if not failures:
        return
    if len(shards) == 1:
        raise failures[shards[0].entry]
    first = next(iter(failures.values()))
    by_cause: dict[str, list[str]] = {}
    for entry, error in failures.items():
        by_cause.setdefault(str(error), []).append(entry.removesuffix(".jsonl"))
    lines = [f"{', '.join(entries)}: {cause}" for cause, entries in by_cause.items()]
    raise JobsFailed("\n".join([f"{len(failures)} of {len(shards)} jobs failed.", *lines])) from first
