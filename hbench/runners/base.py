"""What a runner does: it carries out a task on the items of each shard, here or in workers."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from hbench.errors import HbenchError, RunError
from hbench.loadgen.run import LoadRun

Emit = Callable[[Any], None]
Share = tuple[int, int]  # a task's place, of how many that may run at once


@dataclass(frozen=True)
class TaskNotes:
    """What the parts that did some work have to say of it."""

    source: str  # one copy of the work, whose later notes replace its earlier
    texts: list[str]


def merged_notes(notes: Iterable[TaskNotes]) -> list[str]:
    """Each text once. Where it begins with a count, the workers' counts are added up."""
    counts: dict[str, int | None] = {}
    for texts in {each.source: each.texts for each in notes}.values():
        for text in texts:
            count, _, rest = text.partition(" ")
            if count.isdecimal():
                counts[rest] = (counts.get(rest) or 0) + int(count)
            else:
                counts[text] = None
    return [text if count is None else f"{count} {text}" for text, count in counts.items()]


class ShardTask(ABC):
    """What is done to a job's items. A worker gets one copy, for all its tasks of that job."""

    _source = ""  # set once this copy has begun

    @abstractmethod
    def do(self, items: Sequence[Any], emit: Emit, share: Share) -> None:
        """Emit one result for each item, and any other records."""

    @abstractmethod
    def key(self, item_or_record: Any) -> Hashable | None:
        """What an item and its result have in common; None for any other record."""

    @abstractmethod
    def parts(self) -> Sequence[object]:
        """The objects that may have `notes` and `release`."""

    def most_at_once(self) -> int | None:
        """How many tasks can share the load."""
        return None

    def shortfall(self, sizes: Sequence[int], sharers: int) -> list[str]:
        """Notes, if tasks of these sizes cannot make up the whole load."""
        return []

    def __call__(self, items: Sequence[Any], emit: Emit, share: Share = (0, 1)) -> None:
        if not self._source:
            self._source, self._inherited = secrets.token_hex(8), self._notes()
        self.do(items, emit, share)
        emit(TaskNotes(self._source, [text for text in self._notes() if text not in self._inherited]))

    def release(self) -> None:
        if self._source:
            self._source = ""
            release(*self.parts())

    def _notes(self) -> list[str]:
        return [text for part in self.parts() for text in getattr(part, "notes", list)()]


def release(*parts: object) -> None:
    for part in parts:
        if hasattr(part, "release"):
            part.release()


class JobsFailed(RunError):
    """Some of several jobs failed. The others ran to their end, and the runner can still be used."""


@dataclass(frozen=True)
class Shard:
    """Some of one job's items, and the picklable work that is done to them."""

    entry: str  # the `file` of the entry that its records belong to
    work: ShardTask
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
