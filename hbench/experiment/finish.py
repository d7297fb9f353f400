"""Finishes a run: builds `summary.json`, applies the gates, and publishes the reports."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from hbench.analysis.gates import apply_gates, enforce
from hbench.analysis.groups import own_group_rows, run_group_rows
from hbench.analysis.pairing import Match, RunEntry, counterparts
from hbench.analysis.scores import draws, result_rows
from hbench.comparison.lookup import describe_run
from hbench.comparison.runs import compare_runs, match_entries
from hbench.errors import InputError, RunError
from hbench.records import Entry, Prediction
from hbench.reports.publishing import publish_run
from hbench.reports.tracking.logger import BackgroundLogger
from hbench.store import RunFolder
from hbench.store.folder import FORMAT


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


def summarise(folder: RunFolder) -> tuple[dict[str, Any], list[RunEntry]]:
    """The summary, and each entry with the scores and timings that were read for it."""
    # numpy must not delay the first request.
    from hbench.analysis.capacity import capacity_rows
    from hbench.analysis.latency import perf_row_of
    from hbench.analysis.timings import request_columns

    summary: dict[str, Any] = {"format": FORMAT, "results": [], "perf": [], "notes": [], "failures": []}
    scored, entries = [], []
    for entry in folder.entries:
        tally = _Tally(folder, entry)
        entries.append(run_entry := RunEntry("", folder, entry))
        run_entry.timings = request_columns(tally.predictions())
        if row := perf_row_of(entry, run_entry.timings):
            summary["perf"].append(row)
        if scores := run_entry.scores:
            group_rows = own_group_rows(entry, scores) if entry.details.get("groups") else []
            summary["results"] += result_rows(entry, scores, group_rows)
            scored.append((entry, scores))
        for draw in (draw for score in scores for draw in draws(score) if draw.outcome == "failed"):
            tally.errors.setdefault((draw.id, draw.repeat), draw.note or "Scoring failed.")
        summary["notes"] += [entry.place | {"text": text} for text in [*entry.notes, *tally.notes()]]
        if tally.errors:
            commonest = Counter(tally.errors.values()).most_common(1)[0][0]
            failures = {"count": len(tally.errors), "commonest": commonest}
            # A search overloads the server on purpose.
            failures["expected"] = bool(entry.details.get("series", {}).get("search"))
            summary["failures"].append(entry.place | failures)
    if groups := folder.manifest.config.get("groups"):
        rows, notes = run_group_rows(groups, scored)
        summary["results"] += rows
        summary["notes"] += notes
    if any(entry.step for entry in folder.entries) and (
        capacity := capacity_rows(folder.entries, summary["perf"])
    ):
        summary["capacity"] = capacity
    return summary, entries


class _Tally:
    """Counts what needs saying while the predictions stream past, since a load run's do not fit in memory."""

    def __init__(self, folder: RunFolder, entry: Entry) -> None:
        self._folder, self._entry = folder, entry
        self._counts: Counter[str] = Counter()
        self.errors: dict[tuple[str, int], str] = {}

    def predictions(self) -> Iterator[Prediction]:
        for prediction in self._folder.predictions(self._entry):
            self._counts["all"] += 1
            self._counts["prompts lost in-context examples to fit the window"] += (
                prediction.dropped_examples > 0
            )
            self._counts["prompts were cut to fit the window"] += prediction.context_cut
            if prediction.error is not None:
                self.errors[prediction.key] = prediction.error
            yield prediction

    def notes(self) -> list[str]:
        total = self._counts.pop("all", 0)
        notes = [f"{count} of {total} {what}." for what, count in self._counts.items() if count]
        return notes if self._entry.finished else [*notes, f"Unfinished: it stopped after {total} requests."]
