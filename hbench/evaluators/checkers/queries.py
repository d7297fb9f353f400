"""Runs a query and the gold one on a copy of a SQLite database, and compares by Spider's rules."""

import sqlite3
from collections import Counter
from typing import Any

Rows = list[tuple[Any, ...]]

_READING = (sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ, sqlite3.SQLITE_FUNCTION, sqlite3.SQLITE_RECURSIVE)


class ReferenceFailedError(Exception):
    pass


def check(*, database: bytes, query: str, gold: str, ordered: bool) -> None:
    connection = sqlite3.connect(":memory:")
    connection.text_factory = lambda data: data.decode(errors="ignore")  # some of Spider's text is no UTF-8
    try:
        # The header must not ask for a write-ahead log, which a database in memory cannot have.
        connection.deserialize(database[:18] + b"\1\1" + database[20:])
        connection.set_authorizer(lambda action, *_: 0 if action in _READING else sqlite3.SQLITE_DENY)
        expected = connection.execute(gold).fetchall()
    except (sqlite3.Error, MemoryError) as error:
        raise ReferenceFailedError(f"the gold query raised {error!r}") from None
    cursor = connection.execute(query)
    assert cursor.description, "It is no query."
    found = cursor.fetchmany(len(expected) + 1)
    assert len(found) == len(expected), f"The number of rows is not {len(expected)}."
    if expected:
        assert len(found[0]) == len(expected[0]), f"The number of columns is not {len(expected[0])}."
        columns = [list(zip(*rows, strict=True)) for rows in (found, expected)]
        same = Counter(columns[0]) == Counter(columns[1]) if ordered else _can_match([], *columns)
        assert same, "The rows differ."


def _can_match(placed: Rows, rest: Rows, expected: Rows) -> bool:
    """Whether the `rest` of the columns can follow those `placed` so that the rows are the expected ones."""
    if Counter(zip(*placed, strict=True)) != Counter(zip(*expected[: len(placed)], strict=True)):
        return False
    distinct = {column: place for place, column in enumerate(rest)}
    return not rest or any(
        _can_match([*placed, column], rest[:place] + rest[place + 1 :], expected)
        for column, place in distinct.items()
    )
