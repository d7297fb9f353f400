"""Reads Excel workbooks: the sheet that holds the table, with each cell as the text that it shows."""

import datetime
import io
import re
import warnings
import zipfile
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from operator import itemgetter
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.cell.rich_text import CellRichText
from openpyxl.utils.escape import unescape
from openpyxl.worksheet._reader import WorkSheetParser

from hbench._text import suggest, well_formed
from hbench.errors import InputError
from hbench.files import limits
from hbench.files.delimited import Line, find_header, grid_rows, title_note
from hbench.files.rows import ColumnLayout, Doubtful, Row, header_score, listed, no_such_column

_RETYPE = "Format the column as Text and type it again."
_FORMAT_PART = re.compile(
    r'"(?P<quoted>[^"]*)"|\\(?P<escaped>.)|\[\$(?P<currency>[^]-]*)[^]]*]|(?P<look>[_*].|\[\w+])'
    r"|(?P<code>General|@|[#0?.,/]+(?:E[-+]0+)?)|(?P<other>.)",
    re.IGNORECASE,
)
_DIGITS = re.compile(r"(?P<whole>[#0?,]*[#0?])?(?:\.(?P<fraction>[#0?]*))?|General|@|.*E.*", re.IGNORECASE)
_FRACTION = re.compile(r"(?P<mixed>[#0?]+\\? )?[#?0]+/(?:[#?]+|(?P<bottom>[1-9]\d*))")
_SCRIPTS = {
    "superscript": ("^", str.maketrans("0123456789+-−", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻⁻")),
    "subscript": ("_", str.maketrans("0123456789+-−", "₀₁₂₃₄₅₆₇₈₉₊₋₋")),
}
_READS_THE_SAME = re.compile(r"\s*(st|nd|rd|th|TM|[^\w\s+−-]?)\s*")  # as in 1st and ®


@dataclass
class _Sheet:
    lines: list[Line]  # the filled ones
    merged: list[Any]  # ranges of cells, of which only the first holds the value


def workbook_rows(data: bytes, path: Path, layout: ColumnLayout | None, notes: list[str]) -> list[Row]:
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


def _fill_merged(
    body: list[Line], merged: list[Any], names: list[str], layout: ColumnLayout | None
) -> list[str]:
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
        texts = {cell.column: _cell_text(cell, source) for cell, source in zip(cells, sources, strict=True)}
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


def _cell_text(cell: Any, source: Any) -> str:
    """The text that a cell shows. `source` is the same cell, with its formula in place of its result."""
    value = cell.value
    if value is None:
        if source.data_type == "f" and cell.data_type not in ("s", "str"):
            problem = "a formula with no saved result. Open and save the workbook, or store it as text."
            return Doubtful.because(str(source.value), problem)
        return ""
    if cell.data_type == "e":
        return Doubtful.because(value, f"the spreadsheet error {value}. Correct the cell.")
    if isinstance(value, CellRichText):
        value = "".join(map(_styled, value))
    if isinstance(value, str):
        return well_formed(unescape(value)).replace("\r\n", "\n")
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return _number(value, cell.number_format)
    return _moment(value, cell.number_format)


def _styled(run: Any) -> str:
    """A cell's text with superscripts kept apart, since a raised 3 after 10 must not make 103."""
    text, script = str(run), getattr(getattr(run, "font", None), "vertAlign", None)
    if script not in _SCRIPTS or _READS_THE_SAME.fullmatch(text):
        return text
    sign, characters = _SCRIPTS[script]
    if re.fullmatch(r"[0-9+−\s-]+", text):
        return text.translate(characters)
    return f"{sign}{text}" if len(text) == 1 else f"{sign}({text})"


def _number(value: float, number_format: str) -> str:
    """A number with the zeros, signs and units that its cell shows, but never rounded or grouped."""
    number = Decimal(value if isinstance(value, int) else f"{value:.15g}")
    if fraction := _FRACTION.fullmatch(number_format):
        return _as_fraction(value, bool(fraction["mixed"]), int(fraction["bottom"] or 0)) or f"{number:f}"
    before, code, after, percents = _parts(number_format)
    if not (shape := _DIGITS.fullmatch(code)) or not code:
        problem = f"the number {number:f}, which its format {number_format} shows as something else."
        return Doubtful.because(f"{number:f}", f"{problem} {_RETYPE}")
    whole, _, decimals = f"{abs(number * 100**percents).normalize():f}".partition(".")
    whole = whole.zfill((shape["whole"] or "").count("0"))
    decimals = decimals.ljust((shape["fraction"] or "").count("0"), "0")
    return f"{'-' * (number < 0)}{before}{whole}{'.' * bool(decimals)}{decimals}{after}".strip()


@lru_cache(maxsize=256)
def _parts(number_format: str) -> tuple[str, str, str, int]:
    """The text before the digits, their code (empty unless there is just one), the text after, and its %s."""
    texts, codes, percents = [""], [], 0
    for part in _FORMAT_PART.finditer(number_format):
        if part["other"] == ";":  # the rest is how negative numbers and zero look
            break
        if part["other"] == "[":  # a condition
            return "", "", "", 0
        if part["code"]:
            codes.append(part["code"])
            texts.append("")
        elif not part["look"]:
            texts[-1] += part[part.lastgroup or 0]
            percents += part["other"] == "%"
    return texts[0], codes[0] if len(codes) == 1 else "", texts[-1], percents


def _as_fraction(value: float, mixed: bool, bottom: int) -> str | None:
    """The fraction that a cell shows; None where that is rounded."""
    bottom = bottom or Fraction(value).limit_denominator(9999).denominator
    top = round(abs(value) * bottom)
    if abs(top / bottom - abs(value)) > 1e-14 * abs(value):
        return None
    whole, top = divmod(top, bottom) if mixed else (0, top)
    parts = [str(whole)] * bool(whole or not top) + [f"{top}/{bottom}"] * bool(top)
    return "-" * (value < 0) + " ".join(parts)


def _moment(value: Any, number_format: str) -> str:
    shape = number_format.lower().replace("\\", "")
    if isinstance(value, datetime.datetime) and "h" not in shape and value.time() == datetime.time():
        value = value.date()
    if shape.startswith("yyyy-mm-dd"):
        return str(value)
    if isinstance(value, datetime.time) and shape in ("h:mm", "hh:mm", "h:mm:ss", "hh:mm:ss"):
        text = value.strftime("%H:%M:%S" if "s" in shape or value.second else "%H:%M")
        return text if shape.startswith("hh") else text.removeprefix("0")
    # Excel makes a date of 1/2 or 3-4 as it is typed, and shows a date differently in each country.
    return Doubtful.because(str(value), f"stored as the date or time {value}, not as it was typed. {_RETYPE}")
