from collections.abc import Sequence
from importlib.resources import files
from importlib.util import find_spec
from itertools import takewhile
from pathlib import Path

import msgspec
from jinja2 import Environment, StrictUndefined

from hbench import __version__
from hbench._pairing import Match, Side
from hbench._secrets import scrub, scrub_unmistakable
from hbench.reports.html.charts import charts
from hbench.reports.html.samples import browsable
from hbench.reports.layout.blocks import Block, Line, Row, Table


def render(
    title: str,
    about: Sequence[str],
    blocks: Sequence[Block],
    summary: Row,
    sides: Sequence[Side],
    matches: Sequence[Match],
) -> list[bytes]:
    """In pieces, since joining would copy tens of megabytes. The lines before any table are the verdict."""
    verdict = list(takewhile(lambda block: isinstance(block, Line) and block.tone != "quiet", blocks))
    data = {"charts": charts(summary, sides), **browsable([] if _only_compares(summary) else sides, matches)}
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.tests["table"] = lambda block: isinstance(block, Table)
    body = environment.from_string(_asset("report.html.j2")).render(
        title=title,
        about=[line for line in about if line],
        verdict=verdict,
        blocks=blocks[len(verdict) :],
        version=__version__,
        style=_asset("report.css"),
    )
    stored = scrub_unmistakable(msgspec.json.encode(data, enc_hook=float))  # the hook is for NumPy's numbers
    # No text can end the script element, or begin another, without a "<".
    pieces = [
        scrub(body).encode(errors="replace"),
        b'\n<script id="data" type="application/json">',
        stored.replace(b"<", b"\\u003c"),
    ]
    for script in (*([_plotly()] if data["charts"] else []), _asset("report.js").encode()):
        pieces += [b"</script>\n<script>", script]
    return [*pieces, b"</script>\n</body>\n</html>\n"]


def _only_compares(summary: Row) -> bool:
    """A comparison or a sweep leaves the samples that did not flip to each run's own report."""
    return "results" not in summary or "jobs" in summary


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")


def _plotly() -> bytes:
    """The charts are plain JSON, so the Python half of plotly is never imported."""
    spec = find_spec("plotly")
    assert spec and spec.origin, "plotly is a dependency"
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_bytes()
