"""The rows that every reader gives, and how their columns are found whatever the case and spacing."""

import json
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation
from difflib import get_close_matches
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

from hbench.errors import InputError

# One thousand in much of the world, and one in the rest.
_GROUPED_BY_POINT = re.compile(r"[1-9]\d{0,2}\.000")
_LARGEST_NUMBER = 10**18
_LIST_OF_TEXTS = re.compile(r"""\[\s*["'].*["']\s*]""", re.DOTALL)

_FILLER = re.compile("[\\s_\\-\ufeff\u200b]")


class MissingColumnError(InputError):
    """A file lacks a column that is needed."""


class WrittenFloat(float):
    """A JSON number that remembers its digits, because the answer 1.50 is not the text 1.5."""

    text: str

    def __new__(cls, text: str) -> Self:
        number = super().__new__(cls, text)
        number.text = str(text)
        return number


class Doubtful(str):
    """A spreadsheet cell that may not hold what was typed. It is refused in a column that matters."""

    problem: str

    @classmethod
    def because(cls, text: str, problem: str) -> Self:
        cell = cls(text)
        cell.problem = problem
        return cell


def as_text(value: Any) -> str:
    """A cell as its file has it."""
    if type(value) is str:
        return value
    if isinstance(value, WrittenFloat):
        return value.text
    if isinstance(value, bool | list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    return "" if value is None else str(value)


def shown(value: Any) -> str:
    """A cell, short enough for a message."""
    text = as_text(value)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def listed(names: Iterable[object], most: int = 12) -> str:
    words = [str(name)[:40] for name in names]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


@dataclass(slots=True)
class Row:
    """One record of a file, and where it stands."""

    values: dict[str, Any]
    path: Path
    line: int
    unit: str = "line"  # what `line` counts
    names: Mapping[str, str] | None = None  # the file's own names for the columns that a Layout renamed

    @property
    def place(self) -> str:
        return f"{self.unit} {self.line}"

    def error(self, problem: str, column: str | None = None) -> InputError:
        where = f", column {(self.names or {}).get(column, column)!r}" if column else ""
        return InputError(f"{self.path}, {self.place}{where}: {problem}")

    def require(self, column: str) -> Any:
        if column not in self.values:
            raise self.error(f"missing; the row has {listed(self.values)}. Add or rename it.", column)
        if self.values[column] is None:
            raise self.error("has no value. Fill it in, or remove the row.", column)
        return self.values[column]

    def text(self, column: str) -> str:
        """The cell without the space around it; empty if there is none."""
        value = self.values.get(column)
        if value is None or type(value) is str:
            return value.strip() if value else ""
        if isinstance(value, list | dict):
            raise self.error(f"{shown(value)} is not text. Write one string.", column)
        return as_text(value).strip()

    def as_json(self, column: str) -> Any:
        """The cell. A CSV file or workbook can hold a list only as JSON text, which is parsed."""
        value = self.values.get(column)
        if isinstance(value, str) and value.lstrip().startswith(("[", "{")):
            with suppress(ValueError, RecursionError):
                parsed = json.loads(value, parse_float=WrittenFloat)
                as_text(parsed).encode()  # fails on half a character
                return parsed
        return value

    def looks_like_list(self, column: str) -> bool:
        """Whether the cell of a file that has no lists is written as JSON or Python would write one."""
        value = self.values.get(column)
        has_lists = re.search(r"\.(nd)?jsonl?\b|\.parquet\b", self.path.name, re.IGNORECASE)
        return isinstance(value, str) and bool(_LIST_OF_TEXTS.fullmatch(value)) and not has_lists

    def number(self, column: str, least: int = 0) -> Decimal:
        value = self.require(column)
        if (number := parse_number(value)) is None or number < least:
            raise self.error(f"{shown(value)} is not a number of {least} or more. Correct it.", column)
        return number

    def whole(self, column: str, least: int = 0) -> int:
        value = self.require(column)
        if (number := parse_whole(value)) is None or number < least:
            problem = f"{shown(value)} is not a whole number of {least} or more."
            raise self.error(f"{problem} Write it in digits alone.", column)
        return number


def parse_number(value: Any) -> Decimal | None:
    """A finite number, whether or not it was written as a string."""
    try:
        number = Decimal(unicodedata.normalize("NFKC", as_text(value)))
    except InvalidOperation:
        return None
    sane = number.is_finite() and abs(number.adjusted()) < 400
    return number if sane and abs(number) < _LARGEST_NUMBER else None


def parse_whole(value: Any) -> int | None:
    number = parse_number(value)
    if number is None or number != int(number) or _GROUPED_BY_POINT.fullmatch(as_text(value).strip()):
        return None
    return int(number)


@dataclass(frozen=True, kw_only=True)
class ColumnLayout:
    """What to look for in a file that a person made."""

    # Our name for a column, and its name in the file; None to leave it unread. `a.b` reaches into JSON.
    columns: Mapping[str, str | None]
    anchors: Sequence[str] = ()  # the file has one of these columns, which is how its header is known
    group: str | None = None  # the config group whose `columns`, `encoding` and `sheet` are the remedies
    encoding: str | None = None
    sheet: str | None = None
    trim: bool = True  # take the space from around the cells of a CSV file or workbook


@dataclass
class FileRows:
    rows: list[Row]
    notes: list[str] = field(default_factory=list)  # all that was guessed or left out


@lru_cache(maxsize=4096)
def _folded(name: str) -> str:
    return _FILLER.sub("", unicodedata.normalize("NFKC", name)).casefold()


def header_score(cells: Iterable[str], layout: ColumnLayout) -> int:
    """How many of the layout's columns these names are; 0 if none is an anchor."""
    names = {_folded(cell) for cell in cells if len(cell) < 200}
    found = {
        ours
        for ours, theirs in layout.columns.items()
        if theirs and not names.isdisjoint([_folded(theirs), _folded(theirs.partition(".")[0])])
    }
    return len(found) if not layout.anchors or found.intersection(layout.anchors) else 0


def no_such_column(path: Path, ours: str, present: Iterable[str], layout: ColumnLayout) -> InputError:
    names = list(dict.fromkeys(name.strip() for name in present if name.strip()))
    theirs = layout.columns[ours] or ours
    close = get_close_matches(theirs, names, n=1)
    remedy = f"Name the column {theirs!r}"
    if layout.group:
        remedy += f", or say which it is: {layout.group}.columns.{ours}={close[0] if close else 'NAME'}"
    return MissingColumnError(f"{path} has no column {theirs!r}; it has {listed(names) or 'none'}. {remedy}.")


def rename(rows: list[Row], layout: ColumnLayout) -> None:
    """Give the layout's columns its names, in place. Other columns keep theirs."""
    plans: dict[tuple[str, ...], tuple[dict[str, str], list[str]]] = {}
    found: set[str] = set()
    for row in rows:
        keys = tuple(row.values)
        if keys not in plans:
            plans[keys] = _plan(row, layout)
        row.names, others = plans[keys]
        cells = row.values
        row.values = {name.strip(): cells[name] for name in others}
        for ours, theirs in row.names.items():
            value = cells[theirs] if theirs in cells else _nested(cells, theirs)
            if isinstance(value, Doubtful):
                raise row.error(value.problem, ours)
            if theirs in cells or value is not None:
                row.values[ours] = value
                found.add(ours)
    missing = [ours for ours, theirs in layout.columns.items() if theirs not in (None, ours)]
    missing = [ours for ours in missing if ours not in found]
    if layout.anchors and found.isdisjoint(layout.anchors):
        missing.append(layout.anchors[0])
    if missing:
        raise no_such_column(rows[0].path, missing[0], next(iter(plans)), layout)


def _plan(row: Row, layout: ColumnLayout) -> tuple[dict[str, str], list[str]]:
    """The file's name for each of our columns, and its other columns."""
    spellings: dict[str, list[str]] = {}
    for name in row.values:
        spellings.setdefault(_folded(name), []).append(name)
    names = {}
    for ours, theirs in layout.columns.items():
        matches = spellings.get(_folded(theirs), []) if theirs else []
        if theirs in matches and (theirs != ours or len(ours) == 1):
            names[ours] = theirs
        elif len(matches) > 1:
            raise row.error(f"{matches[0]!r} and {matches[1]!r} are the same column. Rename one.")
        elif matches:
            names[ours] = matches[0]
        elif theirs and "." in theirs:
            names[ours] = theirs
    taken = {*names.values()}
    return names, [name for name in row.values if name not in taken and name.strip() not in layout.columns]


def _nested(value: Any, path: str) -> Any:
    for step in path.split("."):
        if isinstance(value, list) and step.isdecimal() and int(step) < len(value):
            value = value[int(step)]
        else:
            value = value.get(step) if isinstance(value, dict) else None
    return value
