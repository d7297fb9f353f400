"""CSV, with commas, semicolons, tabs or bars."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from hbench.errors import InputError
from hbench.files import limits
from hbench.files.columns import no_such_column
from hbench.files.grid import Line, find_header, grid_rows, title_note
from hbench.files.rows import Layout, Row

_SEPARATORS = ",;\t|"
_DECLARED = re.compile(r'"?sep=(.)"?[ ,;\t]*(?=[\r\n])', re.IGNORECASE)  # Excel's own first line
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_PROBED_CHARACTERS = 1 << 18


def delimited_rows(
    text: str, path: Path, usual: str, header: Sequence[str] | None, layout: Layout | None, notes: list[str]
) -> list[Row]:
    """`usual` is the separator that the file's name suggests."""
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
    """In a file that does not quote, a stray quote and a later one make one cell of all between them."""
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
