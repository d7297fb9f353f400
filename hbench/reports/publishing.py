"""Writes and shows the reports of a run, a comparison or a sweep."""

import json
import shlex
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from hbench._secrets import scrub
from hbench.analysis.pairing import Match, RunEntry
from hbench.errors import HbenchError
from hbench.records import names_in
from hbench.reports.blocks import Block, Line, Row, Table, markdown, spreadsheet
from hbench.reports.comparison_layout import comparison_tables, comparison_verdict, gate_lines, run_lines
from hbench.reports.run_layout import across_jobs, all_clear, figure_blocks, matrix, note_lines, verdict_lines
from hbench.reports.tracking.background import BackgroundLogger
from hbench.store import RunFolder
from hbench.store.jsonl import write_atomically

_REPORT = "report.html"


def publish_run(
    folder: RunFolder,
    summary: dict[str, Any],
    sides: Sequence[RunEntry],
    matches: Sequence[Match],
    courier: BackgroundLogger,
) -> None:
    """`matches` are those whose flipped samples the report shows."""
    folder.save()
    verdicts, figures, notes = verdict_lines(summary), figure_blocks(summary), note_lines(summary)
    if not all(entry.finished for entry in folder.entries) or folder.manifest.status == "interrupted":
        verdicts.insert(0, Line("This run is unfinished, so its figures are partial. Resume it.", "bad"))
    elif folder.manifest.status == "failed" and not summary["failures"]:
        verdicts.insert(0, Line("This run ended in an error, so its figures may be partial.", "bad"))
    unscored = [side.entry.place for side in sides if not side.scores]
    overview, gates = matrix(summary["results"], unscored), gate_lines(summary.get("gates", []))
    compared, verdict = _compared(summary.get("baseline"))
    page = [*(verdicts or all_clear(summary)), *verdict, *gates, *overview, *figures, *compared, *notes]
    _write_summaries(folder.path, summary, page)
    courier.begin(folder)
    _show([*figures, *_hint(figures), *notes, *verdicts, *overview, *compared, *verdict, *gates])
    models, datasets = names_in(folder.entries)
    title = f"{', '.join(models)} on {', '.join(datasets)}"
    about = [
        f"{folder.manifest.status}, begun {folder.manifest.created}",
        shlex.join(folder.manifest.command),
    ]
    _write_report(folder.path, lambda render: render(title, about, page, summary, sides, matches))
    if len(models) > 1:
        _show([Line(f"For a verdict between the models: hbench compare {shlex.quote(str(folder.path))}")])
    _show([Line(f"Files: {folder.path} (open {folder.path / _REPORT})")])
    if logged := courier.deliver(folder):
        _show([Line(f"MLflow run: {logged}")])


def publish_comparison(path: Path, comparison: dict[str, Any], matches: Sequence[Match]) -> None:
    compared, verdict = _compared(comparison)
    _write(path / "comparison.json", _json(comparison))
    _write(path / "comparison.md", markdown([*verdict, *compared]))
    title = " against ".join(reversed([each["name"] for each in comparison["runs"]][:2]))
    title = f"Comparison: {title}" if len(comparison["runs"]) == 2 else "Comparison"
    sides = list({id(side.entry): side for match in matches for side in (match.a, match.b)}.values())
    summary = {"baseline": comparison}
    _write_report(path, lambda render: render(title, [], [*verdict, *compared], summary, sides, matches))


def show_comparison(comparison: Row) -> None:
    compared, verdict = _compared(comparison)
    _show([*compared, *_hint(compared), *verdict])


def publish_jobs(
    path: Path, summary: dict[str, Any], sides: Sequence[RunEntry], matches: Sequence[Match]
) -> None:
    compared, verdict = _compared(summary.get("baseline"))
    across = across_jobs(summary)
    page = [*verdict_lines(summary), *verdict, *across, *compared, *note_lines(summary)]
    _write_summaries(path, summary, page)
    _write_report(path, lambda render: render(f"Sweep: {path.name}", [], page, summary, sides, matches))
    # Each job has shown its own figures, and many comparisons in full would bury the table.
    _show([*(compared if len(matches) == 1 else []), *verdict, *across])
    _show([Line(f"Files: {path} (open {path / _REPORT})")])


def _compared(comparison: Row | None) -> tuple[list[Block], list[Block]]:
    """Its figures, and its verdict."""
    if comparison is None:
        return [], []
    figures = [*run_lines(comparison), *comparison_tables(comparison)]
    return figures, comparison_verdict(comparison)


def _hint(blocks: Sequence[Block]) -> list[Block]:
    hidden = [b for b in blocks if isinstance(b, Table) and b.detail and b.title.startswith(("Sub", "Group"))]
    return [Line(f"{len(b.rows)} more rows are in the report ({b.title}).", "quiet") for b in hidden]


def _show(blocks: Sequence[Block]) -> None:
    from hbench.reports.blocks import show  # rich must not delay the first request

    show(blocks)


def _write_summaries(path: Path, summary: dict[str, Any], page: Sequence[Block]) -> None:
    _write(path / "summary.json", _json(summary))
    _write(path / "summary.csv", spreadsheet(summary))
    _write(path / "summary.md", markdown(page))


def _write_report(path: Path, make: Callable[[Callable[..., list[bytes]]], list[bytes]]) -> None:
    from hbench.reports.html.page import render

    try:
        write_atomically(path / _REPORT, make(render))
    except HbenchError as error:
        print(f"Warning: {error} The results are saved; mode=viz writes the report again.", file=sys.stderr)


def _json(document: Row) -> str:
    return json.dumps(document, indent=2, ensure_ascii=False) + "\n"


def _write(path: Path, text: str) -> None:
    write_atomically(path, [scrub(text).encode(errors="replace")])
