"""Tables and sentences, and how the terminal and Markdown show them."""

import re
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

from hbench._secrets import scrub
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
    """A table without the columns that have nothing to show; no table at all without rows."""
    labels, figures = (
        [column for column in columns if any(column[1](row) not in ("", MISSING) for row in rows)]
        for columns in (labels, figures)
    )
    columns = [*labels, *figures]
    cells = [[read(row) for _, read in columns] for row in rows]
    return [Table(title, [name for name, _ in columns], cells, len(labels), detail)] if rows else []


def placed(title: str, rows: Sequence[Row]) -> tuple[str, list[Column]]:
    """A title with the run, model and dataset that all rows share, and columns for those that vary."""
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
    """A number to about three significant figures, or whole."""
    return number(value, 0 if value and value >= 1000 else 1 if value and value >= 10 else 2)


def interval(ends: Sequence[float] | None, digits: int = 2, sign: str = "") -> str:
    return f"[{number(ends[0], digits, sign)}, {number(ends[1], digits, sign)}]" if ends else MISSING


def p_text(p_value: float | None) -> str:
    return MISSING if p_value is None else "<0.0001" if p_value < 1e-4 else f"{p_value:.2g}"


def prefix(row: Row, rows: Sequence[Row]) -> str:
    """The start of a sentence about `row`, naming what sets it apart from the other rows."""
    keys = [key for key in ("run", "job", "model", "dataset", "step") if len({r.get(key) for r in rows}) > 1]
    where = ", ".join(str(row[key]) for key in keys if row.get(key))
    return f"{where}: " if where else ""


def show(blocks: Iterable[Block]) -> None:
    """Print the blocks, less the tables that are too long for a terminal."""
    # rich must not delay the first request.
    from rich import box, console, table
    from rich.text import Text

    def safe(text: str, style: str = "") -> Text:
        return Text(one_line(scrub(text)), style)

    terminal = console.Console(width=_WIDTH)
    with terminal.capture() as captured:
        for block in blocks:
            if isinstance(block, Line):
                terminal.print(safe(block.text, _STYLES[block.tone]))
            elif not block.detail:
                drawn = table.Table(
                    box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0)
                )
                for place, header in enumerate(block.headers):
                    worded = place < block.labels or header == "verdict"
                    drawn.add_column(safe(header), justify="left" if worded else "right")
                for row in block.rows:
                    drawn.add_row(*map(safe, row))
                for part in ("", safe(block.title, "bold"), drawn, ""):
                    terminal.print(part)
    text = captured.get().replace("\n\n\n", "\n\n")
    encoding = sys.stdout.encoding or "utf-8"
    sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
    sys.stdout.flush()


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


def _markdown_text(text: str) -> str:
    if _INTERVAL.fullmatch(text):
        return text
    text = one_line(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return _MARKUP.sub(r"\\\g<0>", text)
