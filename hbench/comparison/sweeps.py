"""Compares within a sweep: a multirun's jobs with its first, and a load sweep's steps with its lightest."""

import json
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, Self

from hbench.analysis.gates import EVERYTHING, Limits, apply_gates
from hbench.analysis.paired import decide_headlines, paired_row
from hbench.analysis.pairing import Match, RunEntry, against_first
from hbench.analysis.scores import sample_metric
from hbench.comparison.lookup import NOT_RUN, describe_run, multirun_jobs
from hbench.comparison.recommendation import Candidate, assess, finalists, holds_up, recommend
from hbench.comparison.rows import compare_matches, perplexity_of
from hbench.comparison.runs import unchecked_rows
from hbench.reports import MlflowLogger
from hbench.reports.publishing import publish_multirun_reports
from hbench.store import RunFolder
from hbench.store.folder import FORMAT
from hbench.store.jsonl import write_json

_LISTS = ("results", "perf", "warnings", "notes", "failures", "capacity", "under_load", "gates", "cost")
FINALS = "finals"  # the folder in which a recommendation's two best jobs are measured again


@dataclass
class Multirun:
    """A sweep, as its summary records it."""

    path: Path
    jobs: list[dict[str, Any]]  # `job` and `folder`; the `status` and `cause` of one whose folder lacks them
    command: list[str]
    name: str | None = None
    limits: Limits | None = None  # which hold each job against the first
    recommends: bool = False
    created: str = field(default_factory=lambda: datetime.now().astimezone().isoformat("T", "seconds"))

    @classmethod
    def open(cls, path: Path) -> Self:
        stored = json.loads((path / "summary.json").read_bytes())
        gates = stored.get("baseline", {}).get("gates", [])
        # Format 1 kept neither the command nor the limits.
        limits = stored.get("limits") or {gate["gate"]: gate["limit"] for gate in gates}
        first = next((job for job in multirun_jobs(path) if (job / "run.json").exists()), None)
        return cls(
            path,
            stored["jobs"],
            stored.get("command", []),
            stored.get("name"),
            Limits(**limits) if limits else None,
            "recommendation" in stored,
            stored.get("created") or (RunFolder.open(first).manifest.created if first else ""),
        )

    def gather(self) -> tuple[dict[str, Any], dict[str, RunFolder]]:
        """The jobs' summaries as one, and the folders that they came from."""
        summary: dict[str, Any] = {"format": FORMAT, "name": self.name, "created": self.created}
        summary |= {"command": self.command, "limits": self.limits and vars(self.limits), "jobs": []}
        summary |= {name: [] for name in (*_LISTS, "servers")}
        folders: dict[str, RunFolder] = {}
        for job in map(dict, self.jobs):
            label, job_path = job["job"], self.path / job["folder"]
            reported = (job_path / "summary.json").exists()
            if job.get("status") == NOT_RUN and reported:
                text = (
                    f"{label} did not run. Its folder holds an earlier command's results, which are left out."
                )
                summary["notes"].append({"job": label, "text": text})
            elif reported:
                folders[label] = RunFolder.open(job_path)
                job["status"] = folders[label].manifest.status
                if job["status"] == "finished":
                    job.pop("cause", None)
                own = json.loads((job_path / "summary.json").read_bytes())
                for name in _LISTS:
                    summary[name] += [{"job": label, **row} for row in own.get(name, [])]
                summary["servers"] += [{"job": label, **own["server"]}] if "server" in own else []
            summary["jobs"].append(job | {"status": job.get("status", "failed")})
        return summary, folders

    def candidates(self) -> list[Candidate]:
        return self._assessed(*self.gather())

    def _assessed(self, summary: dict[str, Any], folders: dict[str, RunFolder]) -> list[Candidate]:
        candidates = assess(summary["jobs"], folders, summary, self.limits or Limits())
        for each in candidates:
            while each.outcome is None and (final := self._final(each)) and not holds_up(each, final):
                pass  # it is out, or now stands at a lighter load, which may have had its final too
        return candidates

    def final_path(self, candidate: Candidate) -> Path:
        """The folder in which a job is measured again at its best load."""
        folder = next(str(job["folder"]) for job in self.jobs if job["job"] == candidate.job)
        return self.path / FINALS / folder / str((candidate.best or {})["step"])

    def failed_finals(self) -> list[Path]:
        """The folders of the finals whose server failed."""
        paths = (file.parent for file in self.path.glob(f"{FINALS}/*/*/run.json"))
        return [path for path in paths if "error" in RunFolder.open(path).manifest.server]

    def _final(self, candidate: Candidate) -> RunFolder | None:
        path = self.final_path(candidate)
        return RunFolder.open(path) if (path / "run.json").exists() else None

    def publish(self, mlflow: MlflowLogger | None, parent_run_id: str | None) -> dict[str, Any]:
        """Write and show the summary."""
        summary, folders = self.gather()
        sides = [
            RunEntry(label, folder, entry) for label, folder in folders.items() for entry in folder.entries
        ]
        # A recommendation compares speed at each job's own best load, and holds the limits itself.
        compared = [side for side in sides if not (self.recommends and side.entry.load_run)]
        limits = None if self.recommends else self.limits
        if (matches := against_first(compared)) or limits:
            summary["baseline"] = _against_first(summary, folders, matches, limits)
        if self.recommends:
            if "baseline" in summary:
                summary["baseline"] |= {"perf": [], "unchecked": [], "notes": []}
            summary["recommendation"] = self._recommendation(summary, folders)
        write_json(self.path / "summary.json", summary)
        publish_multirun_reports(self.path, summary, sides, matches)
        if mlflow and parent_run_id:
            statuses = {"failed" if job["status"] == NOT_RUN else job["status"] for job in summary["jobs"]}
            worst = next(
                (status for status in ("interrupted", "failed", "running") if status in statuses), None
            )
            mlflow.end_parent(parent_run_id, self.path, worst or "finished")
        return summary

    def _recommendation(self, summary: dict[str, Any], folders: dict[str, RunFolder]) -> dict[str, Any]:
        candidates = self._assessed(summary, folders)
        pair = finalists(candidates)
        finals = {each.job: final for each in pair if (final := self._final(each))}
        statuses = [job["status"] for job in summary["jobs"] if "cause" not in job]
        if len(pair) > 1:
            statuses += [finals[each.job].manifest.status if each.job in finals else NOT_RUN for each in pair]
        if {NOT_RUN, "interrupted", "running"} & set(statuses):
            text = "The sweep is unfinished, so nothing is recommended. Resume it."
            return {"job": None, "tied": [], "text": text, "reasons": [text], "candidates": []}
        return recommend(candidates, finals)


def _against_first(
    summary: dict[str, Any], folders: dict[str, RunFolder], matches: list[Match], limits: Limits | None
) -> dict[str, Any]:
    runs = [{"name": label, **describe_run(folder)} for label, folder in folders.items()]
    comparison = {"runs": runs, **compare_matches(matches)}
    comparison["unchecked"] += unchecked_rows({name: [each] for name, each in folders.items()}, matches)
    comparison["unchecked"] += [
        {"job": job["job"], "what": EVERYTHING, "text": f"{job['job']} did not run"}
        for job in summary["jobs"]
        if job["job"] not in folders or not folders[job["job"]].entries
    ]
    if limits:
        accuracy = [*comparison["accuracy"], *summary["under_load"]]
        comparison["gates"] = apply_gates(limits, comparison | {"accuracy": accuracy})
        summary["gates"] += comparison["gates"]
    # A sweep over the data is not a failed comparison.
    refused = [row for row in comparison["refused"] if limits or row["what"] == ["divergence"]]
    return comparison | {"refused": refused}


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
