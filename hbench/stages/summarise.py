"""The summary, from the run folder alone."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from hbench._pairing import Side
from hbench.analysis.accuracy import result_rows
from hbench.analysis.groups import run_group_rows
from hbench.analysis.shares import draws
from hbench.records import Entry, Prediction
from hbench.store import RunFolder
from hbench.store.folder import FORMAT


def summarise(folder: RunFolder) -> tuple[dict[str, Any], list[Side]]:
    """The summary, and each entry with the scores and timings that were read for it."""
    # numpy must not delay the first request.
    from hbench.analysis.capacity import capacity_rows
    from hbench.analysis.columns import request_columns
    from hbench.analysis.latency import perf_row_of

    summary: dict[str, Any] = {"format": FORMAT, "results": [], "perf": [], "notes": [], "failures": []}
    scored, sides = [], []
    for entry in folder.entries:
        tally = _Tally(folder, entry)
        sides.append(side := Side("", folder, entry))
        side.timings = request_columns(tally.predictions())
        if row := perf_row_of(entry, side.timings):
            summary["perf"].append(row)
        if scores := side.scores:
            summary["results"] += result_rows(entry, scores)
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
    rows, notes = run_group_rows(folder.manifest.config.get("groups") or {}, scored)
    summary["results"] += rows
    summary["notes"] += notes
    if capacity := capacity_rows(folder.entries, summary["perf"]):
        summary["capacity"] = capacity
    return summary, sides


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
