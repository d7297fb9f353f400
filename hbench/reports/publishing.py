"""Writes and shows the reports of a run, a comparison or a sweep."""

import csv
import io
import shlex
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from hbench._settings import flattened
from hbench._text import one_line
from hbench.analysis.pairing import Match, RunEntry
from hbench.errors import HbenchError
from hbench.records import names_in
from hbench.reports.blocks import COUNTS, Block, Line, Row, Table, markdown, show
from hbench.reports.comparison_layout import comparison_tables, comparison_verdict, gate_lines, run_lines
from hbench.reports.run_layout import (
    across_jobs,
    all_clear,
    figure_blocks,
    matrix,
    note_lines,
    verdict_lines,
    warning_lines,
)
from hbench.reports.ship_layout import cost_table, recommendation_blocks, server_failure_lines, server_lines
from hbench.reports.tracking.logger import BackgroundLogger
from hbench.store import RunFolder
from hbench.store.jsonl import write_atomically, write_json, write_text

_REPORT = "report.html"

_NOT_FIGURES = ("failed", "valid", "load_run", "load.")

_PLACE = ("job", "model", "dataset", "step", "group", "subset")


def publish_run(
    folder: RunFolder,
    summary: dict[str, Any],
    entries: Sequence[RunEntry],
    matches: Sequence[Match],
    mlflow: BackgroundLogger | None,
) -> None:
    """Show a run, and write its reports. `matches` are those whose flipped samples the page shows."""
    verdicts, figures, notes = verdict_lines(summary), figure_blocks(summary), note_lines(summary)
    if not all(entry.finished for entry in folder.entries) or folder.manifest.status == "interrupted":
        verdicts.insert(0, Line("This run is unfinished, so its figures are partial. Resume it.", "bad"))
    elif folder.manifest.status == "failed" and not summary["failures"]:
        verdicts.insert(0, Line("This run ended in an error, so its figures may be partial.", "bad"))
    if server := summary.get("server"):
        verdicts[:0], notes = server_failure_lines(server), [*notes, *server_lines([server])]
    if "cost" in summary:
        figures += cost_table(summary["cost"])
    unscored = [side.entry.place for side in entries if not side.scores]
    overview = matrix(summary["results"], unscored)
    gates = gate_lines(summary["gates"]) if "gates" in summary else []
    compared, verdict = _compared(summary.get("baseline"))
    warnings = warning_lines(summary)
    page = [
        *(warnings + verdicts or all_clear(summary)),
        *verdict,
        *gates,
        *overview,
        *figures,
        *compared,
        *notes,
    ]
    _write_tables(folder.path, summary, page)
    if mlflow:
        mlflow.submit(folder)
    show([*warnings, *figures, *_hint(figures), *notes, *verdicts, *overview, *compared, *verdict, *gates])
    models, datasets = names_in(folder.entries)
    title = f"{', '.join(models)} on {', '.join(datasets)}" if models else "A server that did not start"
    about = [
        f"{folder.manifest.status}, begun {folder.manifest.created}",
        shlex.join(folder.manifest.command),
    ]
    _write_report(folder.path, lambda render: render(title, about, page, summary, entries, matches))
    if len(models) > 1:
        show([Line(f"For a verdict between the models: hbench compare {shlex.quote(str(folder.path))}")])
    show([Line(f"Files: {folder.path} (open {folder.path / _REPORT})")])
    if mlflow and (logged := mlflow.wait(folder)):
        show([Line(f"MLflow run: {logged}")])


def publish_comparison(path: Path, comparison: dict[str, Any], matches: Sequence[Match]) -> None:
    compared, verdict = _compared(comparison)
    write_json(path / "comparison.json", comparison)
    write_text(path / "comparison.md", markdown([*verdict, *compared]))
    title = " against ".join(reversed([each["name"] for each in comparison["runs"]][:2]))
    title = f"Comparison: {title}" if len(comparison["runs"]) == 2 else "Comparison"
    entries = list({id(side.entry): side for match in matches for side in (match.a, match.b)}.values())
    summary = {"baseline": comparison}
    _write_report(path, lambda render: render(title, [], [*verdict, *compared], summary, entries, matches))


def show_comparison(comparison: Row) -> None:
    compared, verdict = _compared(comparison)
    show([*compared, *_hint(compared), *verdict])


def publish_multirun_reports(
    path: Path, summary: dict[str, Any], entries: Sequence[RunEntry], matches: Sequence[Match]
) -> None:
    compared, verdict = _compared(summary.get("baseline"))
    across, warnings = across_jobs(summary), warning_lines(summary)
    causes: list[Block] = [
        Line(f"{job['job']}: {job['cause']}", "bad") for job in summary["jobs"] if "cause" in job
    ]
    notes = [*note_lines(summary), *server_lines(summary["servers"])]
    if "recommendation" in summary:
        shipped = recommendation_blocks(summary["recommendation"])
        page = [*warnings, *shipped, *across, *verdict_lines(summary), *verdict, *compared, *notes]
        shown = [*warnings, *shipped]
    else:
        across += cost_table(summary["cost"])
        page = [*warnings, *causes, *verdict_lines(summary), *verdict, *across, *compared, *notes]
        # Each job has shown its own figures, and many comparisons in full would bury the table.
        shown = [*warnings, *(compared if len(matches) == 1 else []), *verdict, *across]
    _write_tables(path, summary, page)
    _write_report(path, lambda render: render(f"Sweep: {path.name}", [], page, summary, entries, matches))
    show(shown)
    show([Line(f"Files: {path} (open {path / _REPORT})")])


def _compared(comparison: Row | None) -> tuple[list[Block], list[Block]]:
    """A comparison's tables, and its verdict."""
    if comparison is None:
        return [], []
    figures = [*run_lines(comparison), *comparison_tables(comparison)]
    return figures, comparison_verdict(comparison)


def _hint(blocks: Sequence[Block]) -> list[Block]:
    hidden = [b for b in blocks if isinstance(b, Table) and b.detail and b.title.startswith(("Sub", "Group"))]
    return [Line(f"{len(b.rows)} more rows are in the report ({b.title}).", "quiet") for b in hidden]


def _write_tables(path: Path, summary: dict[str, Any], page: Sequence[Block]) -> None:
    write_text(path / "summary.csv", _csv(summary))
    write_text(path / "summary.md", markdown(page))


def _write_report(path: Path, make: Callable[[Callable[..., list[bytes]]], list[bytes]]) -> None:
    from hbench.reports.html.page import render

    try:
        write_atomically(path / _REPORT, make(render))
    except HbenchError as error:
        print(f"Warning: {error} The results are saved; mode=viz writes the report again.", file=sys.stderr)


def _csv(summary: Row) -> str:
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
