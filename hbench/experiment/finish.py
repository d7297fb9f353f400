"""Finishes a run: compares it with its baseline, applies the gates, and publishes the results."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hbench.analysis.gates import EVERYTHING, Limits, apply_gates, enforce
from hbench.analysis.pairing import Match, RunEntry, counterparts
from hbench.analysis.scores import EARLY_STOP
from hbench.comparison.lookup import describe_run
from hbench.comparison.runs import compare_runs, match_entries
from hbench.errors import InputError, RunError
from hbench.experiment.job import Job
from hbench.experiment.summary import summarise
from hbench.load import Load, Search
from hbench.records import Entry
from hbench.reports.junit import write_junit
from hbench.reports.publishing import publish_run
from hbench.reports.tracking.logger import BackgroundLogger
from hbench.store import RunFolder


@dataclass(frozen=True, kw_only=True)
class Finisher:
    """Holds what the end of a run needs: its baseline, gates and MLflow logger."""

    baseline: RunFolder | None
    limits: Limits | None
    against_first: bool  # without a baseline, the run's models are compared with its first
    junit: str | Path | None
    max_failed: int
    mlflow: BackgroundLogger | None
    invocation: str | None

    def check(self, planned: Sequence[Entry], *, stepped: set[bool]) -> None:
        """Refuse a baseline that could not be used, before any request rather than at the end."""
        if self.baseline is None:
            return
        stored = [entry.replace(step=None) for entry in self.baseline.entries if bool(entry.step) in stepped]
        if not any(
            a.dataset == b.dataset or a.fingerprint["data"] == b.fingerprint["data"]
            for a, b in counterparts(stored, [entry.replace(step=None) for entry in planned])
        ):
            about = describe_run(self.baseline)
            raise InputError(
                f"The baseline {about['source']} ({about['holds']}) shares no dataset and load steps with "
                "this run. Choose a baseline on the same data, or give both the same dataset.name."
            )

    def report_partial(self, folder: RunFolder) -> None:
        """Report what an interrupted or failed run did finish."""
        self._publish(folder, *summarise(folder), [])

    def finish(self, folder: RunFolder, *, ran: bool) -> dict[str, Any]:
        """Summarise, gate and publish. `ran` is False when the folder is only shown again."""
        summary, entries = summarise(folder)
        failures = [failure for failure in summary["failures"] if not failure["expected"]]
        failed = sum(failure["count"] for failure in failures)
        too_many = ran and failed > self.max_failed
        if ran:
            folder.manifest.status = "failed" if too_many else "finished"
        matches = _add_under_load(folder, summary)
        _add_early_stops(folder, summary)
        refusal = None
        if self.baseline or (self.against_first and len({entry.model for entry in folder.entries}) > 1):
            named = {"baseline": [self.baseline]} if self.baseline else {}
            named["this run"] = [folder]
            try:
                summary["baseline"] = compare_runs(named, against_baseline := match_entries(named))
                matches += against_baseline
            except InputError as error:
                refusal = error
        if self.limits and self.limits.given:
            summary["gates"] = _gates(self.limits, folder, summary)
        fault = f"The run is saved, but the baseline is of no use. {refusal}" if refusal else None
        if too_many:
            fault = (
                f"{failed} failed, and max_failed is {self.max_failed}. "
                f"The commonest cause: {max(failures, key=lambda each: each['count'])['commonest']}"
            )
        self._publish(folder, summary, entries, matches)
        if self.junit:
            write_junit(self.junit, summary.get("gates", []), fault)
        if fault:
            raise RunError(fault)
        if "gates" in summary:
            enforce(summary["gates"])
        return summary

    def _publish(
        self, folder: RunFolder, summary: dict[str, Any], entries: list[RunEntry], matches: list[Match]
    ) -> None:
        folder.manifest.invocation = self.invocation
        folder.write_summary(summary)  # first, so that a fault in a report cannot cost it
        publish_run(folder, summary, entries, matches, self.mlflow)


def check_gates(
    limits: Limits, jobs: Sequence[Job], loads: Sequence[Load], mode: str, *, compared: bool
) -> None:
    """Refuse the gates that would have nothing to check. `compared` says that there are two sides."""
    limits.check()
    for name in limits.given:
        # A load sweep's steps are compared with each other.
        if name.startswith("max") and not (
            compared or (name == "max_drop" and any(load.stepped for load in loads))
        ):
            raise InputError(f"{name} needs a run to compare with. Set baseline=RUN.")
    if limits.min_score is not None and (mode == "infer" or not any(job.scored_samples for job in jobs)):
        raise InputError("min_score needs scores. Use a dataset that has answers, and mode=all.")
    if limits.min_goodput is not None and not any(load.limits for load in loads):
        raise InputError("min_goodput needs a limit to meet. Set one, such as load.limits.ttft_ms=500.")
    if limits.min_goodput is not None and any(isinstance(load, Search) for load in loads):
        raise InputError("load=search goes on until it misses the limits. For min_goodput, use load=fixed.")


def _gates(limits: Limits, folder: RunFolder, summary: dict[str, Any]) -> list[dict[str, Any]]:
    gaps = [
        entry.place | {"what": EVERYTHING, "text": f"{entry.model} on {entry.dataset} is unfinished"}
        for entry in folder.entries
        if not entry.finished
    ]
    ended = folder.manifest.status in ("finished", "failed")
    if not (
        gaps or (ended and all(e.details.get("series", {}).get("complete", True) for e in folder.entries))
    ):
        gaps.append({"what": EVERYTHING, "text": "the run is unfinished"})
    comparison = summary.get("baseline", {"accuracy": [], "unchecked": []})
    comparison = comparison | {
        "accuracy": [*comparison["accuracy"], *summary.get("under_load", [])],
        "unchecked": [*comparison["unchecked"], *gaps],
    }
    return apply_gates(limits, comparison, summary | {"unchecked": gaps})


def _add_early_stops(folder: RunFolder, summary: dict[str, Any]) -> None:
    for entry in folder.entries:
        if stop := entry.details.get(EARLY_STOP):
            summary.setdefault("early_stop", []).append(entry.place | stop)
            text = (
                f"Stopped early, after {stop['asked']:,} of {stop['of']:,} questions, so the benchmark "
                "has no score. To ask the rest, resume with early_stop=false."
            )
            summary["notes"].append(entry.place | {"text": text})


def _add_under_load(folder: RunFolder, summary: dict[str, Any]) -> list[Match]:
    if not any(row.get("step") for row in summary["results"]):
        return []
    from hbench.comparison.sweeps import steps_against_lightest, under_load_rows

    matches = steps_against_lightest(folder)
    summary["under_load"] = under_load_rows(matches)
    return matches
