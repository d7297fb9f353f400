"""Excel workbooks. A cell is read as the text that it shows."""

import datetime
import io
import re
import warnings
import zipfile
from decimal import Decimal
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils.escape import unescape

from hbench._text import suggest, well_formed
from hbench.errors import InputError
from hbench.files import limits
from hbench.files.columns import no_such_column
from hbench.files.grid import Line, find_header, grid_rows, title_note
from hbench.files.rows import Doubtful, Layout, Row, listed

_DIGITS_FORMAT = re.compile(r"(0+)(?:\.(0+))?(%?)(?:_.)?")
_RETYPE = "Format the column as Text and type it again."


def workbook_rows(data: bytes, path: Path, layout: Layout | None, notes: list[str]) -> list[Row]:
    sheets = _read(data, path, layout.sheet if layout else None)
    headers = {name: find_header(lines, layout) for name, lines in sheets.items()}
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
    body = [(at, cells + [""] * (width - len(cells))) for at, cells in sheets[name] if at > header[0]]
    return grid_rows(header, body, path, f"sheet {name!r}, row", layout, notes)


def _read(data: bytes, path: Path, chosen: str | None) -> dict[str, list[Line]]:
    """The filled lines of each sheet that has any."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.FILE_BYTES:
                limit = limits.in_words(limits.FILE_BYTES)
                raise InputError(f"{path} unpacks to more than the limit of {limit}. Split it.")
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that do not matter here
            results, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
                for data_only in (True, False)
            )
            names = [sheet.title for sheet in results.worksheets]
            if chosen is not None and chosen not in names:
                raise InputError(f"{path} has no sheet {chosen!r}. {suggest(chosen, names)}")
            sheets = {name: _lines(results[name], formulas[name]) for name in ([chosen] if chosen else names)}
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged file can fail anywhere in the zip and XML readers
        raise InputError(
            f"{path} is not a readable .xlsx workbook ({error}). Unpack it if it is an archive, "
            "or save it again as .xlsx or CSV."
        ) from None
    return {name: lines for name, lines in sheets.items() if lines}


def _lines(results: Any, formulas: Any) -> list[Line]:
    for sheet in (results, formulas):
        sheet.reset_dimensions()  # some writers state them wrongly, which would hide rows
    lines = []
    for number, (cells, sources) in enumerate(zip(results.rows, formulas.rows, strict=True), 1):
        texts = [_text(cell, source) for cell, source in zip(cells, sources, strict=True)]
        while texts and not texts[-1].strip():
            texts.pop()
        if texts:
            lines.append((number, texts))
    return lines


def _text(cell: Any, source: Any) -> str:
    value = cell.value
    if value is None:
        if source.data_type == "f" and cell.data_type not in ("s", "str"):
            problem = "a formula with no saved result. Open and save the workbook, or store it as text."
            return Doubtful.because(str(source.value), problem)
        return ""
    if cell.data_type == "e":
        return Doubtful.because(value, f"the spreadsheet error {value}. Correct the cell.")
    if isinstance(value, str):
        return well_formed(unescape(value)).replace("\r\n", "\n")
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return _number(value, cell.number_format)
    return _moment(value, cell.number_format)


def _number(value: float, number_format: str) -> str:
    """With the zeros and the percent sign that the cell shows, but never rounded."""
    number = Decimal(value if isinstance(value, int) else f"{value:.15g}")
    shape = _DIGITS_FORMAT.fullmatch(number_format)
    if not shape:
        return f"{number:f}"
    number = (100 * number if shape[3] else number).normalize()
    whole, _, fraction = f"{abs(number):f}".partition(".")
    fraction = fraction.ljust(len(shape[2] or ""), "0")
    return f"{'-' * (number < 0)}{whole.zfill(len(shape[1]))}{'.' * bool(fraction)}{fraction}{shape[3]}"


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
