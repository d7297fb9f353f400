"""Excel workbooks: the sheet that holds the table, and its lines."""

import io
import warnings
import zipfile
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.worksheet._reader import WorkSheetParser

from hbench._text import suggest
from hbench.errors import InputError
from hbench.files import limits
from hbench.files.cells import cell_text
from hbench.files.columns import header_score, no_such_column
from hbench.files.grid import Line, find_header, grid_rows, title_note
from hbench.files.rows import Doubtful, Layout, Row, listed


@dataclass
class _Sheet:
    lines: list[Line]  # the filled ones
    merged: list[Any]  # ranges of cells, of which only the first holds the value


def workbook_rows(data: bytes, path: Path, layout: Layout | None, notes: list[str]) -> list[Row]:
    sheets = _read(data, path, layout.sheet if layout else None)
    headers = {name: find_header(sheet.lines, layout) for name, sheet in sheets.items()}
    fitting = [name for name in sheets if headers[name][0] or not (layout and layout.anchors)]
    if len(fitting) > 1:
        remedy = f"Choose one: {layout.group}.sheet=NAME" if layout and layout.group else "Keep one"
        raise InputError(f"{path} has a table on each of the sheets {listed(fitting)}. {remedy}.")
    if not fitting:
        if sheets and layout:
            _, (_, names), _ = max(headers.values(), key=lambda found: len(found[1][1]))
            raise no_such_column(path, layout.anchors[0], names, layout)
        return []
    (name,) = fitting
    _, header, above = headers[name]
    if others := [other for other in sheets if other != name]:
        notes.append(f"{path.name}: the sheet {name!r} was read, and {listed(others)} left out.")
    notes += title_note(path, above)
    width = len(header[1])
    body = [(at, cells + [""] * (width - len(cells))) for at, cells in sheets[name].lines if at > header[0]]
    if filled := _fill_merged(body, sheets[name].merged, header[1], layout):
        notes.append(f"{path.name}: the merged cells {listed(filled, 3)} were read in each of their rows.")
    return grid_rows(header, body, path, f"sheet {name!r}, row", layout, notes)


def _fill_merged(body: list[Line], merged: list[Any], names: list[str], layout: Layout | None) -> list[str]:
    """Copy each range's value down its rows, in place. Returns the ranges for which that was needed."""
    filled = []
    for area in merged:
        start, end = (bisect_right(body, row, key=itemgetter(0)) for row in (area.min_row, area.max_row))
        column = area.min_col - 1
        if not 0 < start < end or body[start - 1][0] != area.min_row or column >= len(names):
            continue
        value = body[start - 1][1][column]
        # Rows under one question or reply are parts of one record, not records of their own.
        if layout and layout.anchors and header_score([names[column]], layout):
            value = Doubtful.because(value, "is merged with the cell above. Give each record one row.")
        for _, cells in body[start:end]:
            cells[column] = value
        filled.append(area.coord)
    return filled


def _read(data: bytes, path: Path, chosen: str | None) -> dict[str, _Sheet]:
    """Each sheet that has anything on it."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.FILE_BYTES:
                limit = limits.in_words(limits.FILE_BYTES)
                raise InputError(f"{path} unpacks to more than the limit of {limit}. Split it.")
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that do not matter here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, rich_text=True)
            names = [sheet.title for sheet in book.worksheets]
            if chosen is not None and chosen not in names:
                raise InputError(f"{path} has no sheet {chosen!r}. {suggest(chosen, names)}")
            sheets = {name: _sheet(book[name]) for name in ([chosen] if chosen else names)}
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged file can fail anywhere in the zip and XML readers
        raise InputError(
            f"{path} is not a readable .xlsx workbook ({error}). Unpack it if it is an archive, "
            "or save it again as .xlsx or CSV."
        ) from None
    return {name: sheet for name, sheet in sheets.items() if sheet.lines}


def _sheet(stored: Any) -> _Sheet:
    sheet = _Sheet([], [])
    results, formulas = _rows(stored, sheet.merged, results=True), _rows(stored, [], results=False)
    for (number, cells), (_, sources) in zip(results, formulas, strict=True):
        texts = {cell.column: cell_text(cell, source) for cell, source in zip(cells, sources, strict=True)}
        if width := max((column for column, text in texts.items() if text.strip()), default=0):
            sheet.lines.append((number, [texts.get(column + 1, "") for column in range(width)]))
    return sheet


def _rows(sheet: Any, merged: list[Any], *, results: bool) -> Iterator[tuple[int, list[Any]]]:
    """By openpyxl's parser, since its streaming sheet hides merged cells and raised text, and its other
    sheet holds every cell in memory."""
    book = sheet.parent
    dates = book.epoch, book._date_formats, book._timedelta_formats
    with sheet._get_source() as source:
        parser = WorkSheetParser(source, sheet._shared_strings, results, *dates, rich_text=True)
        for number, cells in parser.parse():
            yield number, [ReadOnlyCell(sheet, **cell) for cell in cells]
    merged += parser.merged_cells.mergeCell if parser.merged_cells else []
