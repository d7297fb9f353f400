"""dbbench's items and tables, what an episode needs of a database, and SQLite with no way to a file."""

import re
import sqlite3
import time
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from hbench._settings import as_list
from hbench.files import Row

WRITES = ("INSERT", "UPDATE", "DELETE")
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


@dataclass(frozen=True)
class DatabaseTable:
    name: str
    columns: tuple[str, ...]
    rows: tuple[tuple[str | None, ...], ...]


@dataclass(frozen=True)
class Item:
    question: str
    kind: str  # one of WRITES, or the kind of read, such as "ranking"
    table: DatabaseTable
    gold: list[str] | str  # a read's values, or the hash of the table after a write

    @property
    def category(self) -> str:
        return self.kind if self.kind in WRITES else "SELECT"


def item_of(row: Row) -> Item:
    kinds = row.require("type")
    kind = str(kinds[0] if isinstance(kinds, list) and kinds else kinds)
    gold: list[str] | str
    if kind in WRITES:
        if not (found := re.search(r"\b[0-9a-f]{32}\b", str(row.require("answer_md5")))):
            raise row.error("holds no MD5 hash. Give that of the table after the change.", "answer_md5")
        gold = found[0]
    else:
        label = row.require("label")
        gold = [str(value) for value in as_list(label)]
    question = f"{row.require('description')}\n{row.values.get('add_description') or ''}".strip()
    return Item(question, kind, _table(row), gold)


def _table(row: Row) -> DatabaseTable:
    table = row.require("table")
    try:
        name, written = str(table["table_name"]), table["table_info"]
        columns = _distinct(str(column["name"]) for column in written["columns"])
        # The public file has rows that are shorter or longer than their header.
        rows = tuple(
            tuple(map(_cell, [*cells, *[None] * len(columns)][: len(columns)])) for cells in written["rows"]
        )
    except (KeyError, TypeError):
        columns = ()
    if not columns:
        raise row.error("needs table_name, table_info.columns and table_info.rows. Add them.", "table")
    return DatabaseTable(name, columns, rows)


def _distinct(names: Iterable[str]) -> tuple[str, ...]:
    """Column names made distinct and not empty, as every database asks."""
    taken: dict[str, str] = {}
    for written in names:
        name = base = written.rstrip() or "column"
        number = 1
        while name.casefold() in taken:
            number += 1
            name = f"{base}_{number}"
        taken[name.casefold()] = name
    return tuple(taken.values())


def _cell(value: Any) -> str | None:
    return None if value is None else str(value)


def quoted(name: str) -> str:
    """A name quoted in MySQL's way, which SQLite also reads."""
    return "`" + name.replace("`", "``") + "`"


class Database(ABC):
    """One episode's database. Its methods block, and raise only if the engine itself has failed."""

    @abstractmethod
    def open(self, table: DatabaseTable) -> None: ...

    @abstractmethod
    def execute(self, statement: str) -> str:
        """Run a statement, and return what the model is shown: the rows, or the error."""

    @abstractmethod
    def rows(self, table: DatabaseTable) -> list[Sequence[Any]] | None:
        """The last call before `close`. None if the model has done away with the table or a column."""

    @abstractmethod
    def interrupt(self) -> None:
        """From another thread: stop the statement that is running."""

    @abstractmethod
    def close(self) -> None: ...


def reading_back(table: DatabaseTable) -> str:
    """Read a table back for judging, up to more rows than any right answer has."""
    columns = ", ".join(map(quoted, table.columns))
    return f"SELECT {columns} FROM {quoted(table.name)} LIMIT {len(table.rows) + 10_000}"


def shown(rows: Iterable[Sequence[Any]]) -> str:
    """A result as the model sees it. No more rows are read than can be shown."""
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
