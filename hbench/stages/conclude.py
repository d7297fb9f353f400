"""The end of a run: its summary, its comparisons and gates, and its reports."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hbench._pairing import Match, counterparts
from hbench.analysis.gates import apply_gates, enforce
from hbench.errors import InputError, RunError
from hbench.records import Entry
from hbench.reports.publishing import publish_run
from hbench.reports.tracking.courier import Courier
from hbench.stages.baseline import compared, matched
from hbench.stages.lookup import describe
from hbench.stages.summarise import summarise
from hbench.store import RunFolder


@dataclass(frozen=True, kw_only=True)
class Conclusion:
    baseline: RunFolder | None
    max_drop: float | None
    max_slowdown: float | None
    max_failed: int
    courier: Courier

    def check(self, planned: Sequence[Entry], *, stepped: bool) -> None:
        """Before any request, since a comparison that cannot be made is found out only at the end."""
        if self.baseline is None:
            refuse_idle_gates(self.max_drop, self.max_slowdown, stepped=stepped)
            return
        stored = [entry.replace(step=None) for entry in self.baseline.entries if bool(entry.step) == stepped]
        if not any(
            a.dataset == b.dataset or a.fingerprint["data"] == b.fingerprint["data"]
            for a, b in counterparts(stored, [entry.replace(step=None) for entry in planned])
        ):
            about = describe(self.baseline)
            raise InputError(
                f"The baseline {about['source']} ({about['holds']}) shares no dataset and load steps with "
                "this run. Choose a baseline on the same data, or give both the same dataset.name."
            )

    def abandon(self, folder: RunFolder) -> None:
        """Report what an interrupted or failed run did finish."""
        publish_run(folder, *summarise(folder), [], self.courier)

    def reach(self, folder: RunFolder, *, ran: bool) -> dict[str, Any]:
        """`ran` is False when the folder is only shown again."""
        summary, sides = summarise(folder)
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
                summary["baseline"] = compared(named, against_baseline := matched(named))
                matches += against_baseline
            except InputError as error:
                refusal = error
        comparison = summary.get("baseline", {"accuracy": [], "perf": [], "refused": []})
        accuracy = [*comparison["accuracy"], *summary.get("under_load", [])]
        if gates := apply_gates(comparison | {"accuracy": accuracy}, self.max_drop, self.max_slowdown):
            summary["gates"] = gates
        publish_run(folder, summary, sides, matches, self.courier)
        if too_many:
            raise RunError(
                f"{failed} failed, and max_failed is {self.max_failed}. "
                f"The commonest cause: {max(failures, key=lambda each: each['count'])['commonest']}"
            )
        if refusal:
            raise RunError(f"The run is saved, but the baseline is of no use. {refusal}")
        enforce(gates)
        return summary


def refuse_idle_gates(max_drop: float | None, max_slowdown: float | None, *, stepped: bool) -> None:
    """For a run without a baseline. Only the steps of a load can be held against each other."""
    if max_slowdown is not None or (max_drop is not None and not stepped):
        raise InputError("max_drop and max_slowdown need a run to compare with. Set baseline=RUN.")


def _add_under_load(folder: RunFolder, summary: dict[str, Any]) -> list[Match]:
    if not any(row.get("step") for row in summary["results"]):
        return []
    from hbench.stages.under_load import steps_against_lightest, under_load_rows  # it imports SciPy

    matches = steps_against_lightest(folder)
    summary["under_load"] = under_load_rows(matches)
    return matches
