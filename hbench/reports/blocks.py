"""Tables and sentences, and how the terminal and Markdown show them."""

import csv
import io
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from hbench._secrets import scrub
from hbench._settings import flattened
from hbench._text import one_line
from hbench.records import Outcome

Row = Mapping[str, Any]
Tone = Literal["plain", "good", "bad", "warn", "quiet"]
Column = tuple[str, Callable[[Row], str]]
MISSING = "-"
COUNTS = ("n", *get_args(Outcome))

_STYLES = {"plain": "", "good": "bold green", "bad": "bold red", "warn": "yellow", "quiet": "dim"}
# Wider than any table: a figure that was cut or folded to fit could be misread.
_WIDTH = 10_000

_MARKUP = re.compile(r"[\\`*\[\]|~$#!]|(?<!\w)_|_(?!\w)|(?<=\w):(?=//)|(?<=www)\.")
_INTERVAL = re.compile(r"\[[-+\d., ]+\]")
_PLACE = ("job", "model", "dataset", "step", "group", "subset")
_NOT_FIGURES = ("failed", "valid", "load_run", "load.")


@dataclass(frozen=True)
class Line:
    text: str
    tone: Tone = "plain"


@dataclass(frozen=True)
class Table:
    title: str
    headers: list[str]
    rows: list[list[str]]
    labels: int = 1  # how many columns, from the left, are names and not figures
    detail: bool = False  # too long for a terminal


Block = Line | Table


def table(
    title: str, rows: Sequence[Row], labels: Sequence[Column], figures: Sequence[Column], detail: bool = False
) -> list[Block]:
    """Without the columns that have nothing to show; none at all without rows."""
    labels, figures = (
        [column for column in columns if any(column[1](row) not in ("", MISSING) for row in rows)]
        for columns in (labels, figures)
    )
    columns = [*labels, *figures]
    cells = [[read(row) for _, read in columns] for row in rows]
    return [Table(title, [name for name, _ in columns], cells, len(labels), detail)] if rows else []


def placed(title: str, rows: Sequence[Row]) -> tuple[str, list[Column]]:
    """What all rows share goes into the title, and what varies into columns."""
    keys = [key for key in ("run", "job", "model", "dataset", "step") if any(row.get(key) for row in rows)]
    varying = [key for key in keys if len({row.get(key) for row in rows}) > 1]
    shared = {key: rows[0][key] for key in keys if key not in varying}
    where = " on ".join(shared[key] for key in ("model", "dataset") if key in shared)
    where = " at ".join(filter(None, [where, shared.get("step")]))
    return f"{title}: {where}" if where else title, [text_column(key) for key in varying]


def text_column(key: str, header: str | None = None) -> Column:
    return header or key, lambda row: str(row.get(key) or "")


def count_column(key: str) -> Column:
    return key, lambda row: MISSING if row.get(key) is None else f"{row[key]:,}"


def number(value: float | None, digits: int = 2, sign: str = "") -> str:
    return MISSING if value is None else f"{value:{sign},.{digits}f}"


def measure(value: float | None) -> str:
    """To about three significant figures, or whole."""
    return number(value, 0 if value and value >= 1000 else 1 if value and value >= 10 else 2)


def interval(ends: Sequence[float] | None, digits: int = 2, sign: str = "") -> str:
    return f"[{number(ends[0], digits, sign)}, {number(ends[1], digits, sign)}]" if ends else MISSING


def p_text(p_value: float | None) -> str:
    return MISSING if p_value is None else "<0.0001" if p_value < 1e-4 else f"{p_value:.2g}"


def prefix(row: Row, rows: Sequence[Row]) -> str:
    """Which of `rows` a sentence is about, where that needs saying."""
    keys = [key for key in ("run", "job", "model", "dataset", "step") if len({r.get(key) for r in rows}) > 1]
    where = ", ".join(str(row[key]) for key in keys if row.get(key))
    return f"{where}: " if where else ""


def show(blocks: Iterable[Block]) -> None:
    console = Console(width=_WIDTH)
    with console.capture() as captured:
        for block in blocks:
            if isinstance(block, Line):
                console.print(_rich_text(block.text, _STYLES[block.tone]))
            elif not block.detail:
                console.print()
                console.print(_rich_text(block.title, "bold"))
                console.print(_rich_table(block))
                console.print()
    text = captured.get().replace("\n\n\n", "\n\n")
    encoding = sys.stdout.encoding or "utf-8"
    sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
    sys.stdout.flush()


def _rich_table(table: Table) -> RichTable:
    drawn = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for place, header in enumerate(table.headers):
        worded = place < table.labels or header == "verdict"
        drawn.add_column(_rich_text(header), justify="left" if worded else "right")
    for row in table.rows:
        drawn.add_row(*map(_rich_text, row))
    return drawn


def _rich_text(text: str, style: str = "") -> Text:
    return Text(one_line(scrub(text)), style)


def markdown(blocks: Iterable[Block]) -> str:
    paragraphs = []
    for block in blocks:
        if isinstance(block, Line):
            paragraphs.append(_markdown_text(block.text))
            continue
        rule = ["---" if place < block.labels else "--:" for place in range(len(block.headers))]
        head, *body = ([*map(_markdown_text, row)] for row in (block.headers, *block.rows))
        lines = [f"| {' | '.join(row)} |" for row in (head, rule, *body)]
        paragraphs += [f"### {_markdown_text(block.title)}", "\n".join(lines)]
    return "\n\n".join(paragraphs) + "\n"


def spreadsheet(summary: Row) -> str:
    """One figure a row, scores first, so that one pivot table serves every run."""
    rows = [*map(_with_bounds, summary["results"]), *(r for row in summary["perf"] for r in _timings(row))]
    places = [key for key in _PLACE if key in ("model", "dataset") or any(row.get(key) for row in rows)]
    headers = [*places, "metric", "value", "ci95_low", "ci95_high", *COUNTS, "valid"]
    text = io.StringIO()
    csv.writer(text).writerows([headers, *([_cell(row.get(name)) for name in headers] for row in rows)])
    return text.getvalue()


def _timings(row: Row) -> Iterator[Row]:
    shared = {key: row.get(key) for key in (*_PLACE, "failed", "valid")} | {"n": row["requests"]}
    flat = flattened(row)
    for name, value in flat.items():
        if isinstance(value, int | float) and not name.startswith(_NOT_FIGURES) and name != "requests":
            latency, _, statistic = name.rpartition(".")
            ci95 = flat.get(f"{latency}.ci95.{statistic}")
            yield _with_bounds(shared | {"metric": name, "value": value, "ci95": ci95})


def _with_bounds(row: Row) -> Row:
    ends: Sequence[float | None] = row.get("ci95") or (None, None)
    return {**row, "ci95_low": ends[0], "ci95_high": ends[1]}


def _cell(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    # A spreadsheet would run such a cell as a formula.
    return f"'{one_line(value)}" if value.lstrip().startswith(("=", "+", "-", "@")) else one_line(value)


def _markdown_text(text: str) -> str:
    if _INTERVAL.fullmatch(text):
        return text
    text = one_line(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return _MARKUP.sub(r"\\\g<0>", text)
