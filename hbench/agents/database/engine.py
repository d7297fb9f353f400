"""What an episode needs of a database."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

from hbench.agents.database.items import Table, quoted

SHOWN_CHARACTERS = 800


class Database(ABC):
    """One episode's own. Its methods block, and raise only if the engine itself has failed."""

    @abstractmethod
    def open(self, table: Table) -> None: ...

    @abstractmethod
    def execute(self, statement: str) -> str:
        """What the model is shown: the rows, or the error."""

    @abstractmethod
    def rows(self, table: Table) -> list[Sequence[Any]] | None:
        """The last call before `close`. None if the model has done away with the table or a column."""

    @abstractmethod
    def interrupt(self) -> None:
        """From another thread: stop the statement that is running."""

    @abstractmethod
    def close(self) -> None: ...


def reading_back(table: Table) -> str:
    """More rows than any right answer has are as wrong as all of them, so those are not read."""
    columns = ", ".join(map(quoted, table.columns))
    return f"SELECT {columns} FROM {quoted(table.name)} LIMIT {len(table.rows) + 10_000}"


def shown(rows: Iterable[Sequence[Any]]) -> str:
    """Reads no more rows than can be shown."""
    text = ""
    for row in rows:
        text += f", {tuple(row)!r}"
        if len(text) > SHOWN_CHARACTERS:
            return f"[{text[2:]}"[:SHOWN_CHARACTERS] + "[TRUNCATED]"
    return f"[{text[2:]}]"


def over_time(timeout_s: float) -> str:
    return f"The statement was stopped after {timeout_s:g} s."
