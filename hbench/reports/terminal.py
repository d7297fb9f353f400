import sys
from collections.abc import Iterable

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from hbench._secrets import scrub
from hbench.reports.layout.blocks import Block, Line, Table
from hbench.reports.text import one_line

_STYLES = {"plain": "", "good": "bold green", "bad": "bold red", "warn": "yellow", "quiet": "dim"}
# Wider than any table: a figure that was cut or folded to fit could be misread.
_WIDTH = 10_000


def show(blocks: Iterable[Block]) -> None:
    console = Console(width=_WIDTH)
    with console.capture() as captured:
        for block in blocks:
            if isinstance(block, Line):
                console.print(_text(block.text, _STYLES[block.tone]))
            elif not block.detail:
                console.print()
                console.print(_text(block.title, "bold"))
                console.print(_table(block))
                console.print()
    text = captured.get().replace("\n\n\n", "\n\n")
    encoding = sys.stdout.encoding or "utf-8"
    sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
    sys.stdout.flush()


def _table(table: Table) -> RichTable:
    drawn = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for place, header in enumerate(table.headers):
        worded = place < table.labels or header == "verdict"
        drawn.add_column(_text(header), justify="left" if worded else "right")
    for row in table.rows:
        drawn.add_row(*map(_text, row))
    return drawn


def _text(text: str, style: str = "") -> Text:
    return Text(one_line(scrub(text)), style)
