"""Tables and sentences, and how the terminal and Markdown show them."""

import re
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

from hbench._secrets import scrub
from hbench._text import one_line
from hbench.records import Outcome

Row = Mapping[str, Any]
Tone = Literal["plain", "good", "bad", "warn", "quiet"]
Column = tuple[str, Callable[[Row], str]]
MISSING = "-"
MOST_KEY_FIGURES = 4
COUNTS = ("n", *get_args(Outcome))

_STYLES = {"plain": "", "good": "bold green", "bad": "bold red", "warn": "yellow", "quiet": "dim"}
_DIFF_STYLES = {"-": "red", "+": "green", "@": "dim"}
# Wider than any table: a figure that was cut or folded to fit could be misread.
_WIDTH = 10_000
_NARROWEST_LABEL = 16
_WORDED = ("verdict", "limited by")

_MARKUP = re.compile(r"[\\`*\[\]|~$#!]|(?<!\w)_|_(?!\w)|(?<=\w):(?=//)|(?<=www)\.")
_INTERVAL = re.compile(r"\[[-+\d., ]+\]")


@dataclass(frozen=True)
class Line:
    text: str
    tone: Tone = "plain"
    wraps: bool = True  # not if it holds a path or a command, which must be copied whole


@dataclass(frozen=True)
class Command:
    """A shell command for the reader to copy."""

    purpose: str
    text: str


@dataclass(frozen=True)
class Table:
    title: str
    headers: list[str]
    rows: list[list[str]]
    labels: int = 1  # how many columns, from the left, are names and not figures
    detail: bool = False  # too long for a terminal
    notes: Sequence[str] = ()  # a sentence, or none, for each row
    links: Sequence[str | None] = ()  # where each row's first cell leads, in a page


@dataclass(frozen=True)
class Diff:
    title: str
    lines: Sequence[str]  # of a unified diff


Block = Line | Command | Table | Diff


@dataclass(frozen=True)
class KeyFigure:
    """One of the few large figures before a page's tables."""

    name: str
    value: str
    unit: str = ""
    notes: Sequence[str] = ()
    tone: Tone = "plain"


@dataclass(frozen=True, kw_only=True)
class Page:
    """What report.html says, from the top."""

    title: str
    about: Sequence[str] = ()  # a few words each
    command: Sequence[str] = ()  # that made it
    decision: Line | None = None  # a recommendation, which heads the verdict
    verdict: Sequence[Block] = ()
    figures: Sequence[KeyFigure] = ()
    lead: Sequence[Block] = ()  # before the main charts
    blocks: Sequence[Block] = ()
    short_names: Mapping[str, str] = field(default_factory=dict)  # of a sweep's jobs, by label

    @property
    def as_text(self) -> list[Block]:
        return [*self.verdict, *self.lead, *self.blocks]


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
    return MISSING if value is None else f"{value:{sign}z,.{digits}f}"


def measure(value: float | None) -> str:
    """A number to about three significant figures, or whole."""
    return number(value, 0 if value and value >= 1000 else 1 if value and value >= 10 else 2)


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def listed(names: Sequence[str], noun: str, most: int = 3) -> str:
    """The names, or their number if they are too many for a title."""
    return ", ".join(names) if len(names) <= most else counted(len(names), noun)


def step_text(step: str) -> str:
    by, _, level = step.partition("=")
    return f"{level} requests/s" if by == "rate" else f"{by} {level}".strip()


def interval(ends: Sequence[float] | None, digits: int = 2, sign: str = "") -> str:
    return f"[{number(ends[0], digits, sign)}, {number(ends[1], digits, sign)}]" if ends else MISSING


def p_text(p_value: float | None) -> str:
    return MISSING if p_value is None else "<0.0001" if p_value < 1e-4 else f"{p_value:.2g}"


def prefix(row: Row, rows: Sequence[Row]) -> str:
    """The start of a sentence about `row`, naming what sets it apart from the other rows."""
    keys = [key for key in ("run", "job", "model", "dataset", "step") if len({r.get(key) for r in rows}) > 1]
    if "job" in keys and "model" in keys:
        models = {r.get("model") for r in rows if r.get("job") == row.get("job")}
        keys = [key for key in keys if key != "model" or len(models - {None}) > 1]
    where = ", ".join(str(row[key]) for key in keys if row.get(key))
    return f"{where}: " if where else ""


def show(blocks: Iterable[Block]) -> None:
    """Print the blocks, less the tables that are too long for a terminal. A pipe gets whole lines."""
    # rich must not delay the first request.
    from rich import box, console, table
    from rich.text import Text

    width = max(40, shutil.get_terminal_size().columns) if sys.stdout.isatty() else _WIDTH

    def say(text: str, style: str = "", *, wraps: bool = True) -> None:
        text = _safe(text)
        terminal.print(Text(_wrapped(text, width) if wraps and len(text) > width else text, style))

    terminal = console.Console(width=_WIDTH)
    with terminal.capture() as captured:
        for block in blocks:
            if isinstance(block, Line):
                say(block.text, _STYLES[block.tone], wraps=block.wraps)
            elif isinstance(block, Command):
                say(f"{block.purpose}:")
                say(f"  {block.text}", "bold", wraps=False)
            elif isinstance(block, Diff):
                say(block.title, "bold")
                for line in block.lines:
                    say(line, _DIFF_STYLES.get(line[:1], ""), wraps=False)
                say("")
            elif not block.detail:
                say("")
                say(block.title, "bold")
                for part in _fitted(block, width):
                    drawn = table.Table(
                        box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0)
                    )
                    for place, header in enumerate(part.headers):
                        drawn.add_column(Text(header), justify="left" if is_worded(part, place) else "right")
                    for row in part.rows:
                        drawn.add_row(*map(Text, row))
                    terminal.print(drawn)
                    say("")
                for note in _notes(block):
                    say(note)
    text = captured.get().replace("\n\n\n", "\n\n")
    encoding = sys.stdout.encoding or "utf-8"
    sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
    sys.stdout.flush()


def is_worded(block: Table, column: int) -> bool:
    return column < block.labels or block.headers[column] in _WORDED


def _safe(text: str) -> str:
    return one_line(scrub(text))


def _wrapped(text: str, width: int, indent: str = "  ") -> str:
    return textwrap.fill(
        text, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def _notes(block: Table) -> list[str]:
    return [f"{row[0]}: {note}" for row, note in zip(block.rows, block.notes, strict=False) if note]


def _fitted(block: Table, width: int) -> Iterator[Table]:
    """The table within `width`: with its words folded, and then in parts that each repeat the labels."""
    columns = [[*map(_safe, column)] for column in zip(block.headers, *block.rows, strict=True)]

    def span(chosen: Sequence[list[str]]) -> int:
        return sum(2 + max(len(line) for cell in each for line in cell.split("\n")) for each in chosen) - 2

    if span(columns) > width:
        for column in columns:
            column[0] = _wrapped(column[0], max(6, len(column[0]) // 2 + 1, *map(len, column[1:])), "")
    labels, figures = columns[: block.labels], columns[block.labels :]
    room = width // 2 if figures else width
    while span(columns) > width and span(labels) > room:
        widest = max(labels, key=lambda column: span([column]))
        if (narrower := span([widest]) - 1) < _NARROWEST_LABEL:
            break
        original = [block.headers, *block.rows]
        place = next(place for place, column in enumerate(labels) if column is widest)
        widest[:] = [textwrap.fill(_safe(row[place]), narrower, break_on_hyphens=False) for row in original]
    parts: list[list[list[str]]] = [[]]
    for column in figures:
        if parts[-1] and span([*labels, *parts[-1], column]) > width:
            parts.append([])
        parts[-1].append(column)
    for part in parts:
        headers, *rows = map(list, zip(*labels, *part, strict=True))
        yield replace(block, headers=headers, rows=rows)


def markdown(blocks: Iterable[Block]) -> str:
    paragraphs = []
    for block in blocks:
        if isinstance(block, Line):
            paragraphs.append(_markdown_text(block.text))
            continue
        if isinstance(block, Command):
            paragraphs += [f"{_markdown_text(block.purpose)}:", f"    {one_line(block.text)}"]
            continue
        if isinstance(block, Diff):
            text = "\n".join(map(one_line, block.lines))
            fence = "`" * max(3, *(len(run) + 1 for run in re.findall("`*", text)))
            paragraphs += [f"### {_markdown_text(block.title)}", f"{fence}diff\n{text}\n{fence}"]
            continue
        rule = ["---" if place < block.labels else "--:" for place in range(len(block.headers))]
        head, *body = ([*map(_markdown_text, row)] for row in (block.headers, *block.rows))
        lines = [f"| {' | '.join(row)} |" for row in (head, rule, *body)]
        paragraphs += [
            f"### {_markdown_text(block.title)}",
            "\n".join(lines),
            *map(_markdown_text, _notes(block)),
        ]
    return "\n\n".join(paragraphs) + "\n"


def _markdown_text(text: str) -> str:
    if _INTERVAL.fullmatch(text):
        return text
    text = one_line(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return _MARKUP.sub(r"\\\g<0>", text)
