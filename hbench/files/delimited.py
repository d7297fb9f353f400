"""Reads CSV, and finds the header in any grid of cells."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from hbench.errors import InputError
from hbench.files import limits
from hbench.files.rows import ColumnLayout, Doubtful, Row, header_score, listed, no_such_column, shown

Line = tuple[int, list[str]]  # its number, and its cells

_MOST_TITLE_LINES = 30

_SEPARATORS = ",;\t|"
_DECLARED = re.compile(r'"?sep=(.)"?[ ,;\t]*(?=[\r\n])', re.IGNORECASE)  # Excel's own first line
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_PROBED_CHARACTERS = 1 << 18


def _filled(lines: Iterable[Line]) -> Iterable[Line]:
    return (line for line in lines if any(cell.strip() for cell in line[1]))


def find_header(lines: Iterable[Line], layout: ColumnLayout | None) -> tuple[int, Line, list[Line]]:
    """Find the header. Returns how many known columns it has, the header, and the lines above it."""
    top = list(islice(_filled(lines), _MOST_TITLE_LINES if layout and layout.anchors else 1)) or [(1, [])]
    scores = [header_score(cells, layout) if layout else 0 for _, cells in top]
    place = scores.index(max(scores))
    if not scores[place]:  # the likeliest header, for the error to show
        place = next((at for at, (_, cells) in enumerate(top) if sum(map(bool, cells)) > 1), 0)
    return scores[place], top[place], top[:place]


def title_note(path: Path, above: Sequence[Line]) -> list[str]:
    if not above:
        return []
    start = shown(next(cell for cell in above[0][1] if cell.strip()))
    return [f"{path.name} has text above its header, starting {start}, which was left out."]


def grid_rows(
    header: Line, lines: Iterable[Line], path: Path, unit: str, layout: ColumnLayout | None, notes: list[str]
) -> list[Row]:
    header_row, names = Row({}, path, header[0], unit), header[1]
    named = {place: name for place, name in enumerate(names) if name.strip()}
    if len({name.strip() for name in named.values()}) < len(named):
        stripped = [name.strip() for name in named.values()]
        twice = next(name for name in stripped if stripped.count(name) > 1)
        raise header_row.error("two columns have this name. Rename one.", twice)
    first, width = min(named, default=0), max(named, default=-1) + 1
    body = list(_filled(lines))
    # A separator at the end of every line is a habit. At the end of some, it is a stray one in a cell.
    widths = {width, len(names)} | ({len(body[0][1])} if len({len(c) for _, c in body}) == 1 else set())
    rows, unnamed = [], set()
    for number, cells in body:
        row = Row({}, path, number, unit)
        if len(cells) < width:
            problem = f"{len(cells)} cells under {width} columns, so this one is missing."
            missing = next(name for place, name in named.items() if place >= len(cells))
            raise row.error(f"{problem} Give each column a cell, even an empty one.", missing)
        if len(cells) not in widths or any(cell.strip() for cell in cells[width:]):
            raise _too_wide(row, cells, width)
        unnamed |= {place + 1 for place in range(width) if place not in named and cells[place].strip()}
        if layout and layout.trim:
            cells = [cell if isinstance(cell, Doubtful) else cell.strip() for cell in cells]
        if len(named) > 1 and cells[first].strip() == names[first].strip() and _same(cells, named):
            raise row.error("this repeats the header. Remove it.")
        row.values = {name: cells[place] for place, name in named.items()}
        rows.append(row)
    if unnamed:
        notes.append(f"{path.name}: column {listed(sorted(unnamed))} has no name, and was left out.")
    return rows


def _same(cells: list[str], named: dict[int, str]) -> bool:
    return all(cells[place].strip() == name.strip() for place, name in named.items())


def _too_wide(row: Row, cells: list[str], width: int) -> Exception:
    place = next((at for at in range(width, len(cells)) if cells[at].strip()), width)
    row.unit, row.line = f"{row.place}, column", place + 1
    return row.error(
        f"{max(place + 1, len(cells))} cells under {width} columns, so {shown(cells[place])} has none. "
        "Name that column, or put quotes round a cell that holds the separator."
    )


def delimited_rows(
    text: str,
    path: Path,
    usual: str,
    header: Sequence[str] | None,
    layout: ColumnLayout | None,
    notes: list[str],
) -> list[Row]:
    """Read CSV text. `usual` is the separator that the file's name suggests."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))
    if layout:  # so that a line break in a cell is the same wherever the file was saved
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    declared = _DECLARED.match(text)
    skipped = int(declared is not None)
    padded = bool(layout and layout.trim)
    separator = declared[1] if declared else usual
    if header:
        top: Line = (skipped, list(header))
    else:
        candidates = [separator] if declared else list(dict.fromkeys(usual + _SEPARATORS))
        start = text[:_PROBED_CHARACTERS]
        probes = {
            each: find_header(_lines(start, path, skipped, delimiter=each, skipinitialspace=padded), layout)
            for each in candidates
        }
        separator = max(probes, key=lambda each: (probes[each][0], len(probes[each][1][1])))
        score, top, above = probes[separator]
        if layout and layout.anchors and not score:
            raise no_such_column(path, layout.anchors[0], top[1], layout)
        notes += title_note(path, above)

    def body(**dialect: Any) -> list[Line]:
        skip = top[0] - (not header)
        lines = list(_lines(text, path, skip, delimiter=separator, skipinitialspace=padded, **dialect))
        return lines if header else lines[1:]

    try:
        lines = body(strict=True)
    except InputError:
        # Tab-separated files are often written with no quoting, so that a quote is part of its cell.
        lines = body(quoting=csv.QUOTE_NONE) if separator == "\t" else []
        if not lines or any(cells and len(cells) != len(top[1]) for _, cells in lines):
            raise
        notes.append(f"{path.name} does not quote its cells, so its quotation marks were kept as text.")
    else:
        if separator == "\t" and layout and len(top[1]) > 1:
            _refuse_swallowed_rows(lines, path)
    return grid_rows(top, lines, path, "line", layout, notes)


def _refuse_swallowed_rows(lines: list[Line], path: Path) -> None:
    """Refuse a file in which a stray quote and a later one made one cell of the rows between them."""
    for number, cells in lines:
        if any("\t" in cell and "\n" in cell for cell in cells):
            spanned = "\t".join(cells).split("\n")
            if all(line.count("\t") == len(cells) - 1 for line in spanned):
                raise InputError(
                    f"{path}, line {number}: a quoted cell runs over {len(spanned)} lines that each look "
                    'like a row. If its quote is text, put the cell in quotes and write that one as "". '
                    "Otherwise save the file as CSV or JSON Lines."
                )


def _lines(text: str, path: Path, skip: int, **dialect: Any) -> Iterator[Line]:
    reader = csv.reader((line[0] for line in islice(_LINE.finditer(text), skip, None)), **dialect)
    number = skip + 1
    try:
        for cells in reader:
            yield number, cells
            number = skip + reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path}, line {number}: a quoted cell does not end where it should ({error}). "
            'Close it with a quote, and write a quote within it as "".'
        ) from None
