"""The rows of a dbbench file."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from hbench._settings import as_list
from hbench.files import Row

WRITES = ("INSERT", "UPDATE", "DELETE")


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
    """No database takes a column without a name, or two with the same."""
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
    """MySQL's way, which SQLite also reads."""
    return "`" + name.replace("`", "``") + "`"
