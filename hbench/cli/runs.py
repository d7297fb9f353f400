"""`hbench runs`: past runs with their scores, the latest first."""

import argparse
import json
import sys
from datetime import datetime
from pathlib import Path
from typing import Any

from hbench._secrets import scrub
from hbench.comparison.catalogue import PastRun, past_runs
from hbench.errors import InputError
from hbench.records import names_in
from hbench.reports.blocks import MISSING, Block, Line, Row, Table, measure, number, show
from hbench.reports.run_layout import headlines

_USUAL_COUNT = 20
_ID_CHARACTERS = 8
_MOST_LINES = 6  # of one run's results


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="hbench runs", description="List past runs, the latest first.")
    parser.add_argument(
        "folders", nargs="*", type=Path, metavar="FOLDER", help="default: the runs made from here"
    )
    parser.add_argument(
        "--tag", action="append", default=[], help="only runs with this tag; repeat for several"
    )
    parser.add_argument("--grep", metavar="TEXT", help="only runs with this in a name, tag, model or dataset")
    parser.add_argument(
        "--limit", "-n", type=count, help=f"default: {_USUAL_COUNT}, or all with --json; 0 is all"
    )
    parser.add_argument("--json", action="store_true", help="print a JSON list")
    options = parser.parse_intermixed_args(arguments)
    for folder in options.folders:
        if not folder.is_dir():
            raise InputError(f"{folder} is no folder. To find a run by its name, use --grep.")
    every = past_runs(options.folders)
    runs = [run for run in every if _is_wanted(run, options.tag, (options.grep or "").casefold())]
    limit = options.limit if options.limit is not None else 0 if options.json else _USUAL_COUNT
    rows = [run_row(run) for run in runs[: limit or None]]
    if options.json:
        print_json(rows)
    elif rows:
        show(runs_table("Runs", rows))
        if len(rows) < len(runs):
            show([Line(f"These are the latest {len(rows)} of {len(runs):,}. --limit 0 lists all.", "quiet")])
    elif every:
        print(f"None of the {len(every):,} runs matches.")
    else:
        print("No run was found. For runs that were made elsewhere: hbench runs FOLDER")
    return 0


def count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text} is no count. Give a whole number, or 0 for all.")
    return int(text)


def print_json(document: object) -> None:
    utf8 = (sys.stdout.encoding or "utf-8").lower().replace("-", "") == "utf8"
    text = json.dumps(document, indent=2, ensure_ascii=not utf8)
    print(scrub(text).encode(errors="backslashreplace").decode())


def run_row(run: PastRun) -> dict[str, Any]:
    """What `--json` says of a run. A sweep's scores are in its `jobs`."""
    entries = [entry for each in (run, *run.jobs) if each.folder for entry in each.folder.entries]
    summary, (models, datasets) = run.stored_summary() or {}, names_in(entries)
    row = {
        "id": run.id,
        "name": run.name,
        "tags": run.tags,
        "path": str(run.path),
        "begun": datetime.fromtimestamp(run.begun_s).astimezone().isoformat("T", "seconds"),
        "status": _status(run, summary),
        "models": models,
        "datasets": datasets,
        "results": headlines(summary.get("results", [])),
        "speed": [_speed(each) for each in summary.get("perf", []) if each.get("load_run")],
        "warnings": sorted({each["kind"] for each in summary.get("warnings", [])}),
    }
    return (
        row
        | ({"job": run.job} if run.job else {})
        | ({} if run.folder else {"jobs": [*map(run_row, run.jobs)]})
    )


def runs_table(title: str, rows: list[dict[str, Any]]) -> list[Block]:
    """A line for each result of each run, with a sweep's jobs under it."""
    lines = []
    for row in rows:
        for each in (row, *row.get("jobs", [])):
            own = each is row
            start = [
                (each["id"] or "sweep")[:_ID_CHARACTERS],
                each["begun"][:16].replace("T", " ") if own else "",
                # An unnamed run can be called by its folder's name.
                (each.get("job") or each["name"] or Path(each["path"]).name) if own else f"  {each['job']}",
                ", ".join(each["tags"]) if own else "",
                each["status"] + (", suspect" if each["warnings"] else ""),
            ]
            for place, result in enumerate([["", "", ""]] if "jobs" in each else _results(each)):
                lines.append([*([""] * len(start) if place else start), *result])
    headers = ["id", "begun", "name", "tags", "status", "model", "dataset", "result"]
    kept = [column for column in range(len(headers)) if any(line[column] for line in lines)]
    return [Table(title, [headers[c] for c in kept], [[line[c] for c in kept] for line in lines], len(kept))]


def _results(row: Row) -> list[list[str]]:
    lines: dict[tuple[str, ...], list[str]] = {}
    for result in row["results"]:
        failed = f", {result['failed']:,} failed" if result.get("failed") else ""
        counted = f" (n={result['n']:,}{failed})" if result.get("n") else ""
        lines.setdefault(_place(result), []).append(f"{result['metric']} {number(result['value'])}{counted}")
    for speed in row["speed"]:
        tokens = speed["output_tokens_per_s"]
        text = f"{measure(tokens)} tokens/s" if tokens else f"{measure(speed['requests_per_s'])} requests/s"
        lines.setdefault(_place(speed), []).append(text + ("" if speed["valid"] else " (invalid)"))
    found = [[*place, ", ".join(texts)] for place, texts in lines.items()]
    if len(found) > _MOST_LINES:
        return [*found[: _MOST_LINES - 1], ["", "", f"and {len(found) - _MOST_LINES + 1} more"]]
    return found or [[", ".join(row["models"]), ", ".join(row["datasets"]), MISSING]]


def _place(row: Row) -> tuple[str, str]:
    return row["model"], " at ".join(filter(None, [row.get("dataset") or row.get("group"), row.get("step")]))


def _speed(perf: Row) -> dict[str, Any]:
    names = ("model", "dataset", "step", "requests_per_s", "output_tokens_per_s", "valid")
    return {name: perf.get(name) for name in names}


def _status(run: PastRun, summary: Row) -> str:
    if run.folder is None:
        statuses = {job["status"] for job in summary["jobs"]}
        status = next((each for each in ("interrupted", "failed") if each in statuses), "unfinished")
        status = "finished" if statuses == {"finished"} else status
    elif (status := run.folder.manifest.status) == "running" and not run.is_under_way():
        status = "killed"
    gate_failed = any(not gate["passed"] for gate in summary.get("gates", []))
    return "gate failed" if gate_failed and status == "finished" else status


def _is_wanted(run: PastRun, tags: list[str], text: str) -> bool:
    entries = run.folder.entries if run.folder else []
    words = [run.name, run.job, *run.tags, *(name for names in names_in(entries) for name in names)]
    own = set(tags) <= set(run.tags) and (not text or any(text in word.casefold() for word in words if word))
    return own or any(_is_wanted(job, tags, text) for job in run.jobs)
