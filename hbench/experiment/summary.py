"""Builds what `summary.json` holds, from the run folder alone."""

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from hbench.analysis.cost import CACHED, PRICES, cost_row
from hbench.analysis.groups import own_group_rows, run_group_rows
from hbench.analysis.pairing import RunEntry
from hbench.analysis.scores import draws, result_rows
from hbench.analysis.warnings import Suspicions
from hbench.records import Prediction
from hbench.store import RunFolder
from hbench.store.folder import FORMAT, further_entries

if TYPE_CHECKING:
    from hbench.analysis.episodes import EpisodeTally


def summarise(folder: RunFolder) -> tuple[dict[str, Any], list[RunEntry]]:
    """The summary, and each entry with the scores and timings that were read for it."""
    # numpy must not delay the first request.
    from hbench.analysis.capacity import capacity_rows
    from hbench.analysis.timings import request_columns

    summary: dict[str, Any] = {"format": FORMAT}
    summary |= {name: [] for name in ("warnings", "results", "perf", "notes", "failures")}
    scored, entries = [], []
    for entry in folder.entries:
        entries.append(run_entry := RunEntry("", folder, entry))
        tally = _Tally(run_entry)
        run_entry.timings = request_columns(tally.predictions())
        summary["warnings"] += tally.suspicions.rows()
        if CACHED in entry.details:
            summary.setdefault("cache", []).append(entry.place | entry.details[CACHED])
        if tally.episodes:
            summary["warnings"] += tally.episodes.warnings()
            summary.setdefault("episodes", []).append(tally.episodes.row())
        if row := run_entry.perf:
            summary["perf"].append(row)
            if PRICES in entry.details:
                summary.setdefault("cost", []).append(cost_row(entry, row, run_entry.scores))
        if scores := run_entry.scores:
            group_rows = own_group_rows(entry, scores) if entry.details.get("groups") else []
            summary["results"] += result_rows(entry, scores, group_rows)
            scored.append((entry, scores))
        every = list(scores)
        for name, further in further_entries(entry).items():
            every += (own := folder.scores(further))
            rows = result_rows(further, own, []) if scores and own else []
            summary["results"] += [
                row | {"metric": f"{name}.{row['metric']}", "evaluator": name} for row in rows
            ]
        for draw in (draw for score in every for draw in draws(score) if draw.outcome == "failed"):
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
    if started := {name: value for name, value in folder.manifest.server.items() if name != "settings"}:
        told: dict[str, Any] = next(
            (entry.details["server"] for entry in folder.entries if "server" in entry.details), {}
        )
        summary["server"] = {"version": told.get("version")} | started
    return summary, entries


class _Tally:
    """Counts what needs saying while the predictions stream past, since a load run's do not fit in memory."""

    def __init__(self, run_entry: RunEntry) -> None:
        self._folder, self._entry = run_entry.folder, run_entry.entry
        self.suspicions = Suspicions(run_entry.entry, run_entry.scores)
        self._counts: Counter[str] = Counter()
        self.errors: dict[tuple[str, int], str] = {}
        self.episodes: EpisodeTally | None = None  # a tool agent's

    def predictions(self) -> Iterator[Prediction]:
        for prediction in self._folder.predictions(self._entry):
            self._counts["all"] += 1
            self._counts["prompts lost in-context examples to fit the window"] += (
                prediction.dropped_examples > 0
            )
            self._counts["prompts were cut to fit the window"] += prediction.context_cut
            if prediction.error is not None:
                self.errors[prediction.key] = prediction.error
            self.suspicions.add(prediction)
            if "episode" in prediction.details and "verdict" in prediction.details:
                from hbench.analysis.episodes import EpisodeTally

                self.episodes = self.episodes or EpisodeTally(self._entry)
                self.episodes.add(prediction)
            yield prediction

    def notes(self) -> list[str]:
        total = self._counts.pop("all", 0)
        notes = [f"{count} of {total} {what}." for what, count in self._counts.items() if count]
        notes += self.episodes.notes() if self.episodes else []
        return notes if self._entry.finished else [*notes, f"Unfinished: it stopped after {total} requests."]
