"""What a runner does: it carries out a task on the items of each shard, here or in workers."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from hbench.errors import HbenchError, RunError
from hbench.loadgen.run import LoadRun
from hbench.models.base import CACHE, Cache
from hbench.records import Emit, Note

Share = tuple[int, int]  # a worker's index, and how many run at once


@dataclass(frozen=True)
class TaskNotes:
    """The notes of the model, inferencer or evaluator in one copy of a task."""

    source: str  # names the copy, whose later notes replace its earlier ones
    notes: list[Note]


def merged_notes(reports: Iterable[TaskNotes]) -> list[Note]:
    """Each note once, with the counts of all the workers added up."""
    counts: dict[str, int | None] = {}
    for notes in {each.source: each.notes for each in reports}.values():
        for note in notes:
            counts[note.text] = None if note.count is None else note.count + (counts.get(note.text) or 0)
    return [Note(text, count) for text, count in counts.items()]


class ShardTask(ABC):
    """Inference or scoring, as done to the items of a shard. A worker keeps one copy for each job."""

    _source = ""  # set once this copy has begun
    cache: Cache | None = None  # for every model that the task asks

    @abstractmethod
    def do(self, items: Sequence[Any], emit: Emit, share: Share) -> None:
        """Emit one result for each item, and any other records."""

    @abstractmethod
    def key(self, item_or_record: Any) -> Hashable | None:
        """The key that links an item to its result; None for any other record."""

    @abstractmethod
    def parts(self) -> Sequence[object]:
        """The model, inferencer or evaluator, whose `notes` and `release` are called if it has them."""

    def most_at_once(self) -> int | None:
        """How many workers can share the load; None for any number."""
        return None

    def shortfall(self, sizes: Sequence[int], workers_at_once: int) -> list[Note]:
        """Notes for the results, if pieces of these sizes cannot make up the whole load."""
        return []

    def __call__(self, items: Sequence[Any], emit: Emit, share: Share = (0, 1)) -> None:
        if not self._source:
            self._source, self._inherited = secrets.token_hex(8), self._notes()
        outer = CACHE.set(self.cache)
        try:
            self.do(items, emit, share)
        finally:
            CACHE.reset(outer)
        emit(TaskNotes(self._source, [note for note in self._notes() if note not in self._inherited]))

    def release(self) -> None:
        if self._source:
            self._source = ""
            release(*self.parts())

    def _notes(self) -> list[Note]:
        notes = [Note.of(note) for part in self.parts() for note in getattr(part, "notes", list)()]
        return notes + (self.cache.notes(self.parts()) if self.cache else [])


def release(*parts: object) -> None:
    for part in parts:
        if hasattr(part, "release"):
            part.release()


class JobsFailed(RunError):
    """Some of several jobs failed. The others ran to their end, and the runner can still be used."""


@dataclass(frozen=True)
class Shard:
    """One job's items, and the picklable task that is carried out on them."""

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
    """Raise the errors of failed shards, which `failures` holds by entry, as one error."""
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
