"""Finds a layout's columns among a file's, whatever their case and spacing."""

import re
import unicodedata
from collections.abc import Iterable
from difflib import get_close_matches
from functools import lru_cache
from pathlib import Path
from typing import Any

from hbench.errors import InputError
from hbench.files.rows import Doubtful, Layout, Row, listed

_FILLER = re.compile("[\\s_\\-\ufeff\u200b]")


@lru_cache(maxsize=4096)
def _folded(name: str) -> str:
    return _FILLER.sub("", unicodedata.normalize("NFKC", name)).casefold()


def header_score(cells: Iterable[str], layout: Layout) -> int:
    """How many of the layout's columns these names are; 0 if none is an anchor."""
    names = {_folded(cell) for cell in cells if len(cell) < 200}
    found = {
        ours
        for ours, theirs in layout.columns.items()
        if theirs and not names.isdisjoint([_folded(theirs), _folded(theirs.partition(".")[0])])
    }
    return len(found) if not layout.anchors or found.intersection(layout.anchors) else 0


def no_such_column(path: Path, ours: str, present: Iterable[str], layout: Layout) -> InputError:
    names = list(dict.fromkeys(name.strip() for name in present if name.strip()))
    theirs = layout.columns[ours] or ours
    close = get_close_matches(theirs, names, n=1)
    remedy = f"Name the column {theirs!r}"
    if layout.group:
        remedy += f", or say which it is: {layout.group}.columns.{ours}={close[0] if close else 'NAME'}"
    return InputError(f"{path} has no column {theirs!r}; it has {listed(names) or 'none'}. {remedy}.")


def rename(rows: list[Row], layout: Layout) -> None:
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


def _plan(row: Row, layout: Layout) -> tuple[dict[str, str], list[str]]:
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
