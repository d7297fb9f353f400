"""Finishes a run: compares it with its baseline, applies the gates, and publishes the results."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hbench.analysis.gates import apply_gates, enforce
from hbench.analysis.pairing import Match, RunEntry, counterparts
from hbench.comparison.lookup import describe_run
from hbench.comparison.runs import compare_runs, match_entries
from hbench.errors import InputError, RunError
from hbench.experiment.summary import summarise
from hbench.records import Entry
from hbench.reports.publishing import publish_run
from hbench.reports.tracking.logger import BackgroundLogger
from hbench.store import RunFolder


@dataclass(frozen=True, kw_only=True)
class Finisher:
    """Holds what the end of a run needs: its baseline, gates and MLflow logger."""

    baseline: RunFolder | None
    max_drop: float | None
    max_slowdown: float | None
    max_failed: int
    mlflow: BackgroundLogger | None
    invocation: str | None

    def check(self, planned: Sequence[Entry], *, stepped: bool) -> None:
        """Refuse a baseline or gate that could not be used, before any request rather than at the end."""
        if self.baseline is None:
            refuse_idle_gates(self.max_drop, self.max_slowdown, stepped=stepped)
            return
        stored = [entry.replace(step=None) for entry in self.baseline.entries if bool(entry.step) == stepped]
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
        refusal = None
        if self.baseline:
            named = {"baseline": [self.baseline], "this run": [folder]}
            try:
                summary["baseline"] = compare_runs(named, against_baseline := match_entries(named))
                matches += against_baseline
            except InputError as error:
                refusal = error
        comparison = summary.get("baseline", {"accuracy": [], "perf": [], "refused": []})
        accuracy = [*comparison["accuracy"], *summary.get("under_load", [])]
        if self.max_drop is not None or self.max_slowdown is not None:
            summary["gates"] = apply_gates(
                comparison | {"accuracy": accuracy}, self.max_drop, self.max_slowdown
            )
        self._publish(folder, summary, entries, matches)
        if too_many:
            raise RunError(
                f"{failed} failed, and max_failed is {self.max_failed}. "
                f"The commonest cause: {max(failures, key=lambda each: each['count'])['commonest']}"
            )
        if refusal:
            raise RunError(f"The run is saved, but the baseline is of no use. {refusal}")
        if "gates" in summary:
            enforce(summary["gates"])
        return summary

    def _publish(
        self, folder: RunFolder, summary: dict[str, Any], entries: list[RunEntry], matches: list[Match]
    ) -> None:
        folder.manifest.invocation = self.invocation
        folder.write_summary(summary)  # first, so that a fault in a report cannot cost it
        publish_run(folder, summary, entries, matches, self.mlflow)


def refuse_idle_gates(max_drop: float | None, max_slowdown: float | None, *, stepped: bool) -> None:
    """Refuse the gates that need a baseline. Without one, only a load sweep's steps can be compared."""
    if max_slowdown is not None or (max_drop is not None and not stepped):
        raise InputError("max_drop and max_slowdown need a run to compare with. Set baseline=RUN.")


def _add_under_load(folder: RunFolder, summary: dict[str, Any]) -> list[Match]:
    if not any(row.get("step") for row in summary["results"]):
        return []
    from hbench.comparison.sweeps import steps_against_lightest, under_load_rows

    matches = steps_against_lightest(folder)
    summary["under_load"] = under_load_rows(matches)
    return matches
