"""Lines of cells under a header, as CSV files and workbooks have them."""

from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path

from hbench.files.columns import header_score
from hbench.files.rows import Doubtful, Layout, Row, listed, shown

Line = tuple[int, list[str]]  # its number, and its cells

_MOST_TITLE_LINES = 30


def _filled(lines: Iterable[Line]) -> Iterable[Line]:
    return (line for line in lines if any(cell.strip() for cell in line[1]))


def find_header(lines: Iterable[Line], layout: Layout | None) -> tuple[int, Line, list[Line]]:
    """How many known columns the header has, the header, and the lines above it."""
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
    header: Line, lines: Iterable[Line], path: Path, unit: str, layout: Layout | None, notes: list[str]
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
