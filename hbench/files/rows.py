import csv
import io
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hbench.errors import InputError


@dataclass(slots=True)
class Row:
    """One record of a file, and where it stands."""

    values: dict[str, Any]
    path: Path
    line: int

    def error(self, problem: str, column: str | None = None) -> InputError:
        place = f"{self.path}, line {self.line}" + (f", column {column!r}" if column else "")
        return InputError(f"{place}: {problem}")

    def require(self, column: str) -> Any:
        if self.values.get(column) is None:
            raise self.error(f"missing; the row has {', '.join(self.values)}. Add or rename it.", column)
        return self.values[column]


def read_text(path: Path, encoding: str | None = None) -> str:
    try:
        return path.read_bytes().decode(encoding or "utf-8-sig")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8. Save it as UTF-8.") from None


def _parse_json(text: str, path: Path, first_line: int) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        place = f"{path}, line {first_line + error.lineno - 1}, column {error.colno}"
        raise InputError(f"{place}: not valid JSON ({error.msg}). Correct that line.") from None


def read_json(path: Path) -> Any:
    return _parse_json(read_text(path), path, 1)


def read_rows(path: Path, *, header: Sequence[str] | None = None, encoding: str | None = None) -> list[Row]:
    """The records of a table. `header` names the columns of a CSV file that has no header row."""
    text = read_text(path, encoding)
    return list(_csv_rows(text, path, header) if path.suffix.lower() == ".csv" else _json_rows(text, path))


def _json_rows(text: str, path: Path) -> Iterator[Row]:
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip():
            row = Row(_parse_json(line, path, number), path, number)
            if not isinstance(row.values, dict):
                raise row.error("not a JSON object. Write one object a line.")
            yield row


def _csv_rows(text: str, path: Path, header: Sequence[str] | None) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=""))
    header = header or next(reader, [])
    for cells in filter(None, reader):
        row = Row(dict(zip(header, cells, strict=False)), path, reader.line_num)
        if len(cells) != len(header):
            raise row.error(f"{len(cells)} cells under {len(header)} columns. Quote cells that hold commas.")
        yield row
