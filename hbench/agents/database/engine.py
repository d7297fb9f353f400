"""What an episode needs of a database, and SQLite in memory, which has no way to reach a file."""

import sqlite3
import time
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import closing
from typing import Any

from hbench.agents.database.items import DatabaseTable, quoted

SHOWN_CHARACTERS = 800

_READING_PRAGMAS = ("table_info", "table_xinfo", "table_list", "index_list", "index_info", "foreign_key_list")
_LIMITS = (
    "temp_store = MEMORY",
    "max_page_count = 16384",  # 64 MiB
    "temp.max_page_count = 16384",
    "hard_heap_limit = 1073741824",  # sorting is not held to the page count
)
_LONGEST_VALUE = 1 << 20
_STEPS_BETWEEN_CHECKS = 1000


class Database(ABC):
    """One episode's own. Its methods block, and raise only if the engine itself has failed."""

    @abstractmethod
    def open(self, table: DatabaseTable) -> None: ...

    @abstractmethod
    def execute(self, statement: str) -> str:
        """What the model is shown: the rows, or the error."""

    @abstractmethod
    def rows(self, table: DatabaseTable) -> list[Sequence[Any]] | None:
        """The last call before `close`. None if the model has done away with the table or a column."""

    @abstractmethod
    def interrupt(self) -> None:
        """From another thread: stop the statement that is running."""

    @abstractmethod
    def close(self) -> None: ...


def reading_back(table: DatabaseTable) -> str:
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


class SQLite(Database):
    def __init__(self, timeout_s: float) -> None:
        self._timeout_s = timeout_s
        self._deadline_s = 0.0
        self._interrupted = False
        self._connection = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)

    def open(self, table: DatabaseTable) -> None:
        connection = self._connection
        for limit in _LIMITS:
            connection.execute(f"PRAGMA {limit}")
        connection.create_collation("NOCASE", _compare)
        columns = ", ".join(f"{quoted(name)} TEXT COLLATE NOCASE" for name in table.columns)
        connection.execute(f"CREATE TABLE {quoted(table.name)} ({columns})")
        places = ", ".join("?" * len(table.columns))
        connection.executemany(f"INSERT INTO {quoted(table.name)} VALUES ({places})", table.rows)
        connection.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, _LONGEST_VALUE)
        connection.setlimit(sqlite3.SQLITE_LIMIT_ATTACHED, 0)
        connection.set_authorizer(_authorize)
        connection.set_progress_handler(self._must_stop, _STEPS_BETWEEN_CHECKS)

    def execute(self, statement: str) -> str:
        try:
            with closing(self._start(statement)) as cursor:
                return shown(cursor)
        except (sqlite3.Error, ValueError, OverflowError, MemoryError) as error:
            return (
                over_time(self._timeout_s)
                if self._must_stop()
                else str(error)[:SHOWN_CHARACTERS] or repr(error)
            )

    def rows(self, table: DatabaseTable) -> list[Sequence[Any]] | None:
        try:
            return self._start(reading_back(table)).fetchall()
        except (sqlite3.Error, MemoryError):
            return None

    def interrupt(self) -> None:
        self._interrupted = True

    def close(self) -> None:
        self._connection.close()

    def _start(self, statement: str) -> sqlite3.Cursor:
        # CPU time, so that a busy machine stops no statement that an idle one would finish.
        self._deadline_s = time.thread_time() + self._timeout_s
        return self._connection.execute(statement)

    def _must_stop(self) -> bool:
        return self._interrupted or time.thread_time() > self._deadline_s


def _compare(first: str, second: str) -> int:
    """The tasks were written for MySQL, where 'montreal' equals 'Montréal'."""
    first, second = _folded(first), _folded(second)
    return (first > second) - (first < second)


def _folded(text: str) -> str:
    if not text.isascii():
        text = "".join(
            each for each in unicodedata.normalize("NFKD", text) if not unicodedata.combining(each)
        )
    return text.casefold()


def _authorize(action: int, first: str | None, second: str | None, *_: str | None) -> int:
    # VACUUM INTO attaches its file too.
    refused = action == sqlite3.SQLITE_ATTACH
    refused |= action == sqlite3.SQLITE_PRAGMA and str(first).lower() not in _READING_PRAGMAS
    refused |= action == sqlite3.SQLITE_FUNCTION and second in ("load_extension", "fts3_tokenizer")
    return sqlite3.SQLITE_DENY if refused else sqlite3.SQLITE_OK
