"""Matches the entries of two runs, and pairs their samples."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

from hbench._settings import digest
from hbench.records import Entry, Prediction, Score
from hbench.store.folder import QUESTIONS, WORDING, RunFolder

if TYPE_CHECKING:
    from hbench.analysis.timings import TimingColumns

ROUNDS = "rounds"  # in the `details` of an entry that was measured in turns with others


@dataclass
class RunEntry:
    """One entry of one run, under the name that a comparison gives it."""

    name: str
    folder: RunFolder
    entry: Entry
    job: str | None = None  # where the run is a sweep

    @cached_property
    def scores(self) -> list[Score]:
        return self.folder.scores(self.entry)

    @cached_property
    def timings(self) -> "TimingColumns":
        from hbench.analysis.timings import request_columns  # numpy must not delay the first request

        return request_columns(self.predictions())

    @cached_property
    def perf(self) -> dict[str, Any] | None:
        """Its row under `perf` in a summary."""
        from hbench.analysis.latency import perf_row_of

        readings = []
        if self.entry.load_run:
            from hbench.load.readings import readings_of

            readings = readings_of(self.folder, self.entry)
        row = perf_row_of(self.entry, self.timings, readings)
        if row and ROUNDS in self.entry.details:
            from hbench.analysis.rounds import turn_by_turn

            return turn_by_turn(row, self.entry, self.timings)
        return row

    def predictions(self) -> Iterator[Prediction]:
        return self.folder.predictions(self.entry)


@dataclass
class Match:
    """Two entries that are compared: `b` against the baseline `a`."""

    a: RunEntry
    b: RunEntry

    @cached_property
    def pairs(self) -> list[tuple[Score, Score]]:
        """The scores of each question that both were asked, with the same gold, in B's order."""
        a, b = self.a.scores, self.b.scores
        found: dict[str, Score] = {}
        # An id may be a row's number, so a question is known by its content first and its id second.
        _pair(a, b, found, lambda score: (score.sample_digest, score.id))
        _pair(a, b, found, lambda score: score.sample_digest)
        if len(found) < min(len(a), len(b)):  # the same question, from a file with other columns
            keys = {**_asked(self.a), **_asked(self.b)}
            _pair(a, b, found, lambda score: keys.get(id(score), id(score)))
        if len(found) < min(len(a), len(b)):
            one, other = (side.entry.details for side in (self.a, self.b))
            # A template of the user's own sees more of a file's cells than the built-in one.
            if one.get(QUESTIONS, 0) == other.get(QUESTIONS, 1) and one.get(WORDING) != other.get(WORDING):
                _pair(a, b, found, lambda score: (score.id, digest([score.gold])))
        return [(found[score.id], score) for score in b if score.id in found]

    @property
    def place(self) -> dict[str, str]:
        """The names with which each of its rows in a comparison begins."""
        names = {"run": self.b.name, "against": self.a.name} | self.b.entry.place
        return names | ({"job": self.b.job} if self.b.job else {})

    def changed_percent(self, part: Literal["prompt", "reply"]) -> float | None:
        """The share of prompts or replies that differ, among the requests that both runs had answered."""
        ids = {a.id: b.id for a, b in self.pairs}

        def content(prediction: Prediction) -> str:
            calls = [call.replace(id=None) for call in prediction.tool_calls]  # ids are random
            return digest([prediction.prompt] if part == "prompt" else [prediction.text, calls])

        answered = (p for p in self.a.predictions() if p.id in ids and not p.error)
        # A text that was only given a probability has no reply.
        before = {
            (ids[p.id], p.repeat): content(p)
            for p in answered
            if part == "prompt" or p.text or not p.logprobs
        }
        changed = [
            before[p.key] != content(p) for p in self.b.predictions() if p.key in before and not p.error
        ]
        return round(100 * sum(changed) / len(changed), 4) if changed else None


def against_first(sides: Sequence[RunEntry]) -> list[Match]:
    """Each job of a sweep against the first on the same dataset."""
    first: dict[Hashable, RunEntry] = {}
    matches = []
    for side in sides:
        entry = side.entry
        lone_model = len({other.model for other in side.folder.entries}) == 1
        name = entry.dataset, entry.step, lone_model or entry.model
        # One name may stand for several sets of rows, as in a sweep over dataset.limit or two folders.
        base = first.setdefault((name, entry.fingerprint["data"]), side)
        if base is side:
            base = first.setdefault(name, side)
        if base is not side:
            matches.append(Match(base, side))
    return matches


def counterparts(a: Sequence[Entry], b: Sequence[Entry]) -> list[tuple[Entry, Entry]]:
    """The entries of two runs that face each other, by step, dataset and model.

    A name need not match where there is only one to choose from.
    """

    def lone(entries: Sequence[Entry], name: str) -> bool:
        return len({getattr(entry, name) for entry in entries}) == 1

    by_dataset = not (lone(a, "dataset") and lone(b, "dataset"))
    shared_models = {entry.model for entry in a} & {entry.model for entry in b}
    by_model = bool(shared_models) if lone(a, "model") or lone(b, "model") else True
    return [
        (first, second)
        for second in b
        for first in a
        if first.step == second.step
        and (not by_dataset or first.dataset == second.dataset)
        and (not by_model or first.model == second.model)
    ]


def _pair(
    a: Sequence[Score], b: Sequence[Score], found: dict[str, Score], key: Callable[[Score], Hashable]
) -> None:
    taken = {score.id for score in found.values()}
    left = dict(_numbered([score for score in a if score.id not in taken], key))
    for place, score in _numbered([score for score in b if score.id not in found], key):
        if place in left:
            found[score.id] = left[place]


def _numbered(scores: Sequence[Score], key: Callable[[Score], Hashable]) -> Iterator[tuple[Hashable, Score]]:
    """Each score under its key and occurrence, since a dataset may ask one question twice."""
    seen: Counter[Hashable] = Counter()
    for score in scores:
        seen[key(score)] += 1
        yield (key(score), seen[key(score)]), score


def _asked(side: RunEntry) -> dict[int, Hashable]:
    prompts = {p.id: digest([p.prompt]) for p in side.predictions() if p.prompt}
    return {id(s): digest([prompts[s.id], s.gold]) for s in side.scores if s.id in prompts}
