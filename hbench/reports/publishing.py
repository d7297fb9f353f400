"""Writes and shows the reports of a run, a comparison or a sweep."""

import csv
import io
import shlex
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

from hbench._settings import flattened
from hbench._text import one_line
from hbench.analysis.pairing import Match, RunEntry
from hbench.errors import HbenchError
from hbench.records import names_in
from hbench.reports.blocks import (
    COUNTS,
    MOST_KEY_FIGURES,
    Block,
    Line,
    Page,
    Row,
    Table,
    listed,
    markdown,
    show,
)
from hbench.reports.comparison_layout import (
    comparison_figures,
    comparison_tables,
    comparison_verdict,
    gate_lines,
    run_lines,
    tally_lines,
)
from hbench.reports.run_layout import (
    conclusion_lines,
    figure_blocks,
    in_load_order,
    key_figures,
    matrix,
    note_lines,
    score_units,
    server_blocks,
    verdict_lines,
    warning_lines,
)
from hbench.reports.ship_layout import cost_table, server_failure_lines, server_lines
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
    summary = in_load_order(summary)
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
    models, datasets = names_in(folder.entries)
    what = f"{listed(models, 'model')} on {listed(datasets, 'dataset')}"
    what = what if models else "A server that did not start"
    manifest, units = folder.manifest, score_units(entries)
    troubles = [line for line in verdicts if isinstance(line, Line) and line.tone not in ("plain", "good")]
    findings = [line for line in verdicts if line not in troubles]
    changes = comparison_figures(summary["baseline"])[:1] if "baseline" in summary else []
    conclusions = conclusion_lines(summary, units)
    # A capacity is itself the conclusion, which the others explain.
    found = sum(isinstance(line, Line) and "Capacity: " in line.text for line in findings)
    large = key_figures(summary, units)
    page = Page(
        title=manifest.name or what,
        about=[what if manifest.name else "", _when(manifest.created), manifest.status, *manifest.tags],
        command=manifest.command,
        verdict=[*warnings, *troubles, *verdict, *gates, *findings[:found], *conclusions, *findings[found:]],
        figures=[*large[:1], *changes, *large[1:]][:MOST_KEY_FIGURES],
        blocks=[*overview, *figures, *compared, *notes],
    )
    _write_tables(folder.path, summary, page.as_text)
    if mlflow:
        mlflow.submit(folder)
    show([*warnings, *figures, *_hint(figures), *notes, *verdicts, *overview, *compared, *verdict, *gates])
    _write_report(folder.path, page, summary, entries, matches)
    if len(models) > 1:
        advice = f"For a verdict between the models: hbench compare {shlex.quote(str(folder.path))}"
        show([Line(advice, wraps=False)])
    _show_files(folder.path)
    if mlflow and (logged := mlflow.wait(folder)):
        show([Line(f"MLflow run: {logged}", wraps=False)])


def publish_comparison(path: Path, comparison: dict[str, Any], matches: Sequence[Match]) -> None:
    compared, verdict = _compared(comparison)
    write_json(path / "comparison.json", comparison)
    write_text(path / "comparison.md", markdown([*verdict, *compared]))
    runs = comparison["runs"]
    page = Page(
        title=f"Comparison: {runs[1]['name']} against {runs[0]['name']}"
        if len(runs) == 2
        else f"{len(runs)} runs compared",
        about=[*(f"{run['name']}: {run['holds']}" for run in runs if len(runs) <= 3), f"compared {_when()}"],
        verdict=[*tally_lines(comparison), *verdict],
        figures=comparison_figures(comparison),
        blocks=compared,
    )
    entries = list({id(side.entry): side for match in matches for side in (match.a, match.b)}.values())
    _write_report(path, page, {"baseline": comparison}, entries, matches)


def show_comparison(comparison: Row) -> None:
    compared, verdict = _compared(comparison)
    show([*compared, *_hint(compared), *verdict])


def publish_multirun_reports(
    path: Path, summary: dict[str, Any], entries: Sequence[RunEntry], matches: Sequence[Match]
) -> None:
    from hbench.reports import sweep_layout

    summary = in_load_order(summary)
    compared, verdict = _compared(summary.get("baseline"))
    links = sweep_layout.job_links(path, summary["jobs"])
    names = sweep_layout.short_names([job["job"] for job in summary["jobs"]])
    across, warnings = sweep_layout.across_jobs(summary, links), warning_lines(summary)
    unfinished, units = sweep_layout.unfinished_lines(summary), score_units(entries)
    explained = {job["job"] for job in summary["jobs"] if "cause" in job}
    failures = [row for row in summary["failures"] if row["job"] not in explained]
    findings = verdict_lines(summary | {"failures": failures})
    notes = [*note_lines(summary), *server_lines(summary["servers"])]
    inside = server_blocks(summary["perf"])
    swept = sweep_layout.swept_text(summary)
    what = f"Sweep of {swept}" if swept else "A sweep of one job"
    page = Page(
        title=summary.get("name") or what,
        about=[
            what if summary.get("name") else "",
            *sweep_layout.sweep_facts(summary),
            _when(summary["created"]),
        ],
        command=summary["command"],
        short_names=names,
    )
    if "recommendation" in summary:
        details = [*across, *inside, *findings, *verdict, *compared, *notes]
        page, shown, text = sweep_layout.recommendation_reports(page, summary, links, units, details)
    else:
        across += cost_table(summary["cost"])
        tally = tally_lines(summary["baseline"]) if "baseline" in summary else []
        page = replace(
            page,
            verdict=[*warnings, *unfinished, *tally, *verdict, *findings],
            figures=sweep_layout.sweep_figures(summary, units, names),
            blocks=[*across, *inside, *compared, *notes],
        )
        # Each job has shown its own figures, and many comparisons in full would bury the table.
        shown = [*warnings, *(compared if len(matches) == 1 else []), *verdict, *across, *unfinished]
        text = page.as_text
        # The page links the jobs, so it needs no list of their folders.
        folders = run_lines(summary["baseline"]) if compared else []
        page = replace(
            page,
            verdict=sweep_layout.shortened(page.verdict, names),
            blocks=sweep_layout.shortened([block for block in page.blocks if block not in folders], names),
        )
    _write_tables(path, summary, text)
    _write_report(path, page, summary, entries, matches)
    show(shown)
    _show_files(path)


def _when(created: str | None = None) -> str:
    """A stored time, or the present, as people write it."""
    try:
        moment = datetime.now().astimezone() if created is None else datetime.fromisoformat(created)
    except ValueError:
        return created or ""
    return f"{moment.day} {moment:%b %Y, %H:%M} {moment.tzname() or ''}".strip()


def _show_files(path: Path) -> None:
    show([Line(f"Files: {path} (open {path / _REPORT})", wraps=False)])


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


def _write_report(
    path: Path, page: Page, summary: Row, entries: Sequence[RunEntry], matches: Sequence[Match]
) -> None:
    from hbench.reports.html.page import render

    try:
        write_atomically(path / _REPORT, render(page, summary, entries, matches))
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
        return value + 0.0 if isinstance(value, float) else value  # which turns -0.0 into 0.0
    # A spreadsheet would run such a cell as a formula.
    return f"'{one_line(value)}" if value.lstrip().startswith(("=", "+", "-", "@")) else one_line(value)
