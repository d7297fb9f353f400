"""What a runner has done to a job's items, in whichever process."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

Emit = Callable[[Any], None]
Share = tuple[int, int]  # a task's place, of how many that may run at once


@dataclass(frozen=True)
class Notes:
    """What the parts that did some work have to say of it."""

    source: str  # one copy of the work, whose later notes replace its earlier
    texts: list[str]


def merged(notes: Iterable[Notes]) -> list[str]:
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


class Work(ABC):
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
        emit(Notes(self._source, [text for text in self._notes() if text not in self._inherited]))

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
