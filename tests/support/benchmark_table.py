"""The table of docs/benchmarks.md, from the YAML files. Run this module to write it there."""

from hbench.config.catalogue import full_size
from tests.support import ROOT
from tests.support.benchmarks import STATED

PAGE = ROOT / "docs/benchmarks.md"
_COLUMNS = (
    "`dataset=`",
    "Source; hub id",
    "Questions",
    "Licence",
    "Prompt",
    "Output limit",
    "Metric",
    "Checked",
)


def _cells(name, settings):
    about, hub = settings["about"], (settings.get("hub") or {}).get("id")
    source = about["source"] + (f"; `{hub}`" if hub and hub not in about["source"] else "")
    size, limit = (
        f"{number:,}" if number else "" for number in (full_size(settings), settings["max_out_len"])
    )
    return (
        f"`{name}`",
        source,
        size,
        about.get("licence", ""),
        about["style"],
        limit,
        about["metric"],
        about["checked"],
    )


def page():
    """The page as it should be: its own text, and then the table."""
    rows = [_cells(name, each) for name, each in STATED.items() if "style" in each.get("about", {})]
    lines = [f"| {' | '.join(' '.join(cell.split()) for cell in row)} |\n" for row in (_COLUMNS, *rows)]
    text = PAGE.read_text("utf-8").partition(f"| {_COLUMNS[0]} |")[0]
    return "".join([text, lines[0], "|---" * len(_COLUMNS) + "|\n", *lines[1:]])


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
