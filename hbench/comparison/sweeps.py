"""Compares within a sweep: a multirun's jobs with its first, and a load sweep's steps with its lightest."""

import json
import os
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from hbench.analysis.gates import EVERYTHING, Limits, apply_gates
from hbench.analysis.paired import decide_headlines, paired_row
from hbench.analysis.pairing import Match, RunEntry, against_first
from hbench.analysis.scores import sample_metric
from hbench.comparison.lookup import NOT_RUN, describe_run
from hbench.comparison.rows import compare_matches, perplexity_of
from hbench.comparison.runs import unchecked_rows
from hbench.reports import MlflowLogger
from hbench.reports.publishing import publish_multirun_reports
from hbench.store import RunFolder
from hbench.store.folder import FORMAT
from hbench.store.jsonl import write_json

_LISTS = ("results", "perf", "warnings", "notes", "failures", "capacity", "under_load", "gates")


def publish_multirun(
    path: Path,
    jobs: Sequence[tuple[str, Path]],
    outdated: Collection[Path],
    mlflow: MlflowLogger | None,
    parent_run_id: str | None,
    limits: Limits | None = None,
) -> dict[str, Any]:
    """Write and show the summary. A failed job may lack its run folder, or have left it `outdated`.

    `limits` hold each job against the first.
    """
    summary: dict[str, Any] = {"format": FORMAT, "jobs": []} | {name: [] for name in _LISTS}
    folders: dict[str, RunFolder] = {}
    for place, (label, job_path) in enumerate(jobs):
        label = label if label and label not in folders else f"{label} (job {place})".strip()
        status = "failed"
        if job_path in outdated:
            status = NOT_RUN
            text = f"{label} did not run. Its folder holds an earlier command's results, which are left out."
            summary["notes"].append({"job": label, "text": text})
        elif (job_path / "summary.json").exists():
            folders[label] = RunFolder.open(job_path)
            status = folders[label].manifest.status
            own = json.loads((job_path / "summary.json").read_bytes())
            for name in _LISTS:
                summary[name] += [{"job": label, **row} for row in own.get(name, [])]
        summary["jobs"].append({"job": label, "folder": os.path.relpath(job_path, path), "status": status})
    sides = [RunEntry(label, folder, entry) for label, folder in folders.items() for entry in folder.entries]
    if (matches := against_first(sides)) or limits:
        runs = [{"name": label, **describe_run(folder)} for label, folder in folders.items()]
        comparison = {"runs": runs, **compare_matches(matches)}
        comparison["unchecked"] += unchecked_rows({name: [each] for name, each in folders.items()}, matches)
        comparison["unchecked"] += [
            {"job": job["job"], "what": EVERYTHING, "text": f"{job['job']} did not run"}
            for job in summary["jobs"]
            if job["job"] not in folders
        ]
        if limits:
            accuracy = [*comparison["accuracy"], *summary["under_load"]]
            comparison["gates"] = apply_gates(limits, comparison | {"accuracy": accuracy})
            summary["gates"] += comparison["gates"]
        # A sweep over the data is not a failed comparison.
        refused = [row for row in comparison["refused"] if limits or row["what"] == ["divergence"]]
        summary["baseline"] = comparison | {"refused": refused}
    write_json(path / "summary.json", summary)
    publish_multirun_reports(path, summary, sides, matches)
    if mlflow and parent_run_id:
        statuses = {"failed" if job["status"] == NOT_RUN else job["status"] for job in summary["jobs"]}
        worst = next((status for status in ("interrupted", "failed", "running") if status in statuses), None)
        mlflow.end_parent(parent_run_id, path, worst or "finished")
    return summary


def steps_against_lightest(folder: RunFolder) -> list[Match]:
    by_job: dict[int, list[RunEntry]] = defaultdict(list)
    for entry in sorted(folder.entries, key=lambda entry: entry.load_level):
        if entry.step and (side := RunEntry(entry.step, folder, entry)).scores:
            by_job[entry.job].append(side)
    matches = [Match(steps[0], step) for _, steps in sorted(by_job.items()) for step in steps[1:]]
    return [match for match in matches if match.pairs]


def under_load_rows(matches: list[Match]) -> list[dict[str, Any]]:
    rows = []
    for match in matches:
        entry = match.b.entry
        row = entry.place | {"against": match.a.name} | paired_row(sample_metric(entry), match.pairs)
        rows.append(
            row | {"headline": True, "changed": match.changed_percent("reply")} | perplexity_of(match)
        )
    decide_headlines(rows)
    return rows
