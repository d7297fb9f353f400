"""summary.md and summary.csv."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from hbench._settings import flattened
from hbench.reports.layout.blocks import COUNTS, Block, Line, Row
from hbench.reports.text import one_line

_MARKUP = re.compile(r"[\\`*\[\]|~$#!]|(?<!\w)_|_(?!\w)|(?<=\w):(?=//)|(?<=www)\.")
_INTERVAL = re.compile(r"\[[-+\d., ]+\]")
_PLACE = ("job", "model", "dataset", "step", "group", "subset")
_NOT_FIGURES = ("failed", "valid", "load_run", "load.")


def markdown(blocks: Iterable[Block]) -> str:
    paragraphs = []
    for block in blocks:
        if isinstance(block, Line):
            paragraphs.append(_escaped(block.text))
            continue
        rule = ["---" if place < block.labels else "--:" for place in range(len(block.headers))]
        head, *body = ([*map(_escaped, row)] for row in (block.headers, *block.rows))
        lines = [f"| {' | '.join(row)} |" for row in (head, rule, *body)]
        paragraphs += [f"### {_escaped(block.title)}", "\n".join(lines)]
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


def _escaped(text: str) -> str:
    if _INTERVAL.fullmatch(text):
        return text
    text = one_line(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return _MARKUP.sub(r"\\\g<0>", text)
