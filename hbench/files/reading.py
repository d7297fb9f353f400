"""Hands a file to the reader of its format."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from hbench.errors import InputError
from hbench.files.columns import header_score, rename
from hbench.files.delimited import delimited_rows
from hbench.files.encodings import decode
from hbench.files.json_records import JsonText
from hbench.files.opening import PARQUET, ZIP, read_bytes
from hbench.files.rows import Layout, Row, Table

_JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
_TAB_SUFFIXES = (".tsv", ".tab")
SUFFIXES = (*_JSON_SUFFIXES, *_TAB_SUFFIXES, ".csv", ".xlsx", ".parquet")

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_STARTS_AS_JSON = re.compile(r'\s*(\[\s*)?\{\s*"')


def read_table(path: Path, layout: Layout) -> Table:
    """The rows of a file as people save them, under the layout's column names. There is at least one."""
    notes: list[str] = []
    with _within_memory(path):
        rows = _unwrapped(_rows(path, None, layout.encoding, layout, notes), layout, notes)
        if not rows:
            raise InputError(f"{path} has no rows. Give a file with at least one.")
        rename(rows, layout)
    return Table(rows, notes)


def read_rows(path: Path, *, header: Sequence[str] | None = None, encoding: str | None = None) -> list[Row]:
    """The records of a table, untouched. `header` names the columns of a CSV file that has no header row."""
    with _within_memory(path):
        return _rows(path, header, encoding, None, [])


def read_text(path: Path, encoding: str | None = None) -> str:
    with _within_memory(path):
        return decode(read_bytes(path), path, encoding, None, [])


def read_json(path: Path, *, careful: bool = False) -> Any:
    """`careful` keeps the digits of numbers and refuses repeated keys."""
    with _within_memory(path):
        return JsonText(read_text(path), path, [], careful=careful).document()


def split_suffix(path: Path) -> tuple[str, str]:
    """`Mine.CSV.gz` is ("Mine", ".csv")."""
    name = Path(re.sub(r"\.gz$", "", path.name.strip(), flags=re.IGNORECASE))
    return name.stem.strip(), name.suffix.lower().replace(" ", "")


def _rows(
    path: Path, header: Sequence[str] | None, encoding: str | None, layout: Layout | None, notes: list[str]
) -> list[Row]:
    data, suffix = read_bytes(path), split_suffix(path)[1]
    # These two readers are slow to import.
    if data.startswith(ZIP):
        from hbench.files.workbook import workbook_rows

        return workbook_rows(data, path, layout, notes)
    if data.startswith(PARQUET):
        from hbench.files.parquet import parquet_rows

        return parquet_rows(data, path, careful=layout is not None)
    if data.startswith(_OLD_EXCEL):
        raise InputError(f"{path} is an old or password-protected workbook. Save it as plain .xlsx or CSV.")
    if data and suffix in (".xlsx", ".parquet"):
        raise InputError(f"{path} is not really a {suffix} file. Write it again, or correct its extension.")
    setting = f"{layout.group}.encoding" if layout and layout.group else None
    text = decode(data, path, encoding, setting, notes)
    del data
    if not text or text.isspace():
        return []
    if text.startswith("version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the data. Fetch it with git lfs pull.")
    if suffix in _JSON_SUFFIXES or _STARTS_AS_JSON.match(text):
        return JsonText(text, path, notes, careful=layout is not None).rows()
    if (nul := text.find("\0")) >= 0:
        line = text.count("\n", 0, nul) + 1
        raise InputError(f"{path}, line {line}: a NUL character, which text does not have. Remove it.")
    return delimited_rows(text, path, "\t" if suffix in _TAB_SUFFIXES else ",", header, layout, notes)


def _unwrapped(rows: list[Row], layout: Layout, notes: list[str]) -> list[Row]:
    """The records of a JSON file such as {"version": 1, "data": [...]}."""
    if len(rows) != 1 or not layout.anchors or header_score(rows[0].values, layout):
        return rows
    lists = {
        key: value
        for key, value in rows[0].values.items()
        if isinstance(value, list) and value and all(isinstance(item, dict) for item in value)
        if header_score(value[0], layout)
    }
    if len(lists) != 1:
        return rows
    ((key, records),) = lists.items()
    notes.append(f"The rows of {rows[0].path.name} were read from under {key!r}.")
    return [replace(rows[0], values=each, line=at, unit="record") for at, each in enumerate(records, 1)]


@contextmanager
def _within_memory(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError(f"{path} does not fit in the memory that is left. Split it.") from None
