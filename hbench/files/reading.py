"""Opens a user's file within the limits, and hands it to the reader of its format."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from hbench.errors import InputError
from hbench.files import limits
from hbench.files.delimited import delimited_rows
from hbench.files.encodings import decode
from hbench.files.json_records import JsonText
from hbench.files.rows import ColumnLayout, FileRows, Row, header_score, rename

_JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
_TAB_SUFFIXES = (".tsv", ".tab")
SUFFIXES = (*_JSON_SUFFIXES, *_TAB_SUFFIXES, ".csv", ".xlsx", ".parquet")

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_STARTS_AS_JSON = re.compile(r'\s*(\[\s*)?\{\s*"')

_CHUNK_BYTES = 1 << 20
ZIP, PARQUET, _GZIP = b"PK\x03\x04", b"PAR1", b"\x1f\x8b"
_STARTS_AS_ARRAY = re.compile(rb'\s*\[\s*\{\s*"')


def read_table(path: Path, layout: ColumnLayout) -> FileRows:
    """The rows of a file as people save them, under the layout's column names. There is at least one."""
    notes: list[str] = []
    with _within_memory(path):
        rows = _unwrapped(_rows(path, None, layout.encoding, layout, notes), layout, notes)
        if not rows:
            raise InputError(f"{path} has no rows. Give a file with at least one.")
        rename(rows, layout)
    return FileRows(rows, notes)


def read_rows(path: Path, *, header: Sequence[str] | None = None, encoding: str | None = None) -> list[Row]:
    """The records of a table, untouched. `header` names the columns of a CSV file that has no header row."""
    with _within_memory(path):
        return _rows(path, header, encoding, None, [])


def read_text(path: Path, encoding: str | None = None) -> str:
    with _within_memory(path):
        return decode(read_bytes(path), path, encoding, None, [])


def read_json(path: Path, *, careful: bool = False) -> Any:
    """Read one JSON document. `careful` keeps the digits of numbers and refuses repeated keys."""
    with _within_memory(path):
        return JsonText(read_text(path), path, [], careful=careful).document()


def split_suffix(path: Path) -> tuple[str, str]:
    """`Mine.CSV.gz` is ("Mine", ".csv")."""
    name = Path(re.sub(r"\.gz$", "", path.name.strip(), flags=re.IGNORECASE))
    return name.stem.strip(), name.suffix.lower().replace(" ", "")


def _rows(
    path: Path,
    header: Sequence[str] | None,
    encoding: str | None,
    layout: ColumnLayout | None,
    notes: list[str],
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


def _unwrapped(rows: list[Row], layout: ColumnLayout, notes: list[str]) -> list[Row]:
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


def read_bytes(path: Path) -> bytes:
    try:
        if path.stat().st_size > limits.FILE_BYTES:
            raise _too_large(path)
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP) else file
            return b"".join(_limited(iter(lambda: stream.read(_CHUNK_BYTES), b""), path))
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}). Fetch or write it again.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. {_remedy(path)}") from None


def _limited(chunks: Iterator[bytes], path: Path) -> Iterator[bytes]:
    """Pass the chunks on until a size limit is passed, so that the rest is never in memory."""
    size_bytes = line_bytes = lines = 0
    has_lines = True
    for chunk in chunks:
        if not size_bytes:
            array = _STARTS_AS_ARRAY.match(chunk.removeprefix(codecs.BOM_UTF8))
            has_lines = not (array or chunk.startswith((ZIP, PARQUET)))
        if (size_bytes := size_bytes + len(chunk)) > limits.FILE_BYTES:
            raise _too_large(path)
        ends = [at for at in (chunk.find(b"\n"), chunk.find(b"\r")) if at >= 0]
        if has_lines and line_bytes + min(ends, default=len(chunk)) > limits.LINE_BYTES:
            limit = limits.in_words(limits.LINE_BYTES)
            raise InputError(f"{path}, line {lines + 1}: over the limit of {limit} a line. Shorten it.")
        last_end = max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
        line_bytes = len(chunk) - last_end - 1 + (0 if ends else line_bytes)
        lines += chunk.count(b"\n")
        yield chunk


def _too_large(path: Path) -> InputError:
    return InputError(f"{path} is over the limit of {limits.in_words(limits.FILE_BYTES)} a file. Split it.")


def _remedy(path: Path) -> str:
    try:
        if path.is_dir():
            return "Name a file in it."
        names = [] if path.exists() else [each.name for each in path.parent.iterdir()]
    except OSError:
        names = []
    close = get_close_matches(path.name, names, n=1, cutoff=0.75)
    return f"Did you mean {path.with_name(close[0])}?" if close else "Check the path."
