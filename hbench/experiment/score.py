"""Scores the predictions in the run folder."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from msgspec import Struct, json, to_builtins

from hbench._settings import digest
from hbench.analysis.scores import MAJORITY, draws, majority, result_rows
from hbench.errors import HbenchError, RunError
from hbench.evaluators import Evaluator
from hbench.experiment.infer import saved_predictions
from hbench.experiment.job import Job
from hbench.models.reasoning import mark_unfinished_reasoning
from hbench.records import Emit, Entry, Prediction, Sample, Score
from hbench.runners import Runner, Shard
from hbench.runners.base import ShardTask, Share, TaskNotes, merged_notes
from hbench.store import RunFolder
from hbench.store.folder import FURTHER, JUDGES, further_entries, further_entry
from hbench.store.jsonl import Appender, encode_line, read_lines, write_atomically

_Pair = tuple[Sample, Prediction]
_EARLIER_SCORES = (
    "Scoring did not finish, so these scores are an earlier command's, perhaps by another evaluator."
)


_SCORING = "scoring"  # in an entry's `details`: the evaluator behind its scores, and the notes that it left


class ScoresKept(RunError):
    """Scoring again failed where the last scoring had not, whose scores therefore stand."""


class _SavedScore(Struct):
    """A costly score, saved under a digest of all that decided it."""

    key: str
    score: Score


@dataclass
class _ScoringTask(ShardTask):
    evaluator: Evaluator

    def do(self, items: Sequence[_Pair], emit: Emit, share: Share) -> None:
        for score in self.evaluator.score_all(items):
            emit(score)

    def key(self, item_or_record: Any) -> Hashable | None:
        one = item_or_record[1] if isinstance(item_or_record, tuple) else item_or_record
        return (one.id, one.repeat) if isinstance(one, Prediction | Score) else None

    def parts(self) -> Sequence[object]:
        return [self.evaluator]


class _Scoring:
    """One evaluator's scores of one entry, as they come in."""

    def __init__(self, folder: RunFolder, entry: Entry, name: str, job: Job, stack: ExitStack) -> None:
        self._pairs = _pairs(folder, entry, job)
        self.entry = entry = further_entry(entry, name) if name else entry
        self._folder, self.evaluator = folder, job.evaluator
        self._scores = {
            prediction.key: self.evaluator.failure(sample, prediction, prediction.error)
            for sample, prediction in self._pairs
            if prediction.error is not None
        }
        self._notes: list[TaskNotes] = []
        self._verdicts: Appender | None = None
        self.judge_digest: str | None = None
        if (settings := self.evaluator.cache_key()) is not None:
            self.judge_digest = digest([settings])
            self._keys = {p.key: digest([settings, sample, p]) for sample, p in self._pairs}
            path = folder.path / "verdicts" / entry.file
            saved = {verdict.key: verdict for verdict in read_lines(path, _SavedScore)}
            write_atomically(path, map(encode_line, saved.values()))
            self._scores |= {draw: saved[key].score for draw, key in self._keys.items() if key in saved}
            self._verdicts = stack.enter_context(closing(Appender(path)))

    def pending(self) -> list[_Pair]:
        return [pair for pair in self._pairs if pair[1].key not in self._scores]

    def add(self, score: Score | TaskNotes) -> None:
        if isinstance(score, TaskNotes):
            self._notes.append(score)
            return
        self._scores[score.id, score.repeat] = score
        if self._verdicts and score.outcome != "failed":
            self._verdicts.add(_SavedScore(self._keys[score.id, score.repeat], score))

    def lines(self) -> list[Score]:
        samples = {sample.id: sample for sample, _ in self._pairs}
        by_sample: dict[str, list[Score]] = defaultdict(list)
        for _, prediction in self._pairs:
            by_sample[prediction.id].append(self._scores[prediction.key])
        return [_sample_score(samples[id], by_sample[id], self.evaluator) for id in samples]

    def new_failures(self) -> list[Score]:
        """The failed scores of the draws that have a good one on disk."""
        failed = {key: score for key, score in self._scores.items() if score.outcome == "failed"}
        earlier = (
            (draw for score in self._folder.scores(self.entry) for draw in draws(score)) if failed else ()
        )
        return [
            failed[d.id, d.repeat] for d in earlier if d.outcome != "failed" and (d.id, d.repeat) in failed
        ]

    def write(self, lines: list[Score]) -> list[str]:
        """Save the scores and the whole set's figures, and return the evaluator's notes."""
        self._folder.write_scores(self.entry, lines)
        scores = [self._scores[prediction.key] for _, prediction in self._pairs]
        extras = self._folder.scores_path(self.entry).with_suffix("")
        self.entry.metric = self.evaluator.metric
        self.entry.figures = self.evaluator.overall(self._pairs, scores, extras)
        return [*map(str, [*self.evaluator.notes(), *merged_notes(self._notes)])]


class _EntryScores:
    """All the scorings of one entry. Together they replace the earlier ones, which are kept."""

    def __init__(self, folder: RunFolder, entry: Entry, job: Job, stack: ExitStack) -> None:
        self._folder, self._entry, self._job = folder, entry, job
        if folder.scores_path(entry).exists():
            entry.note(_EARLIER_SCORES)  # until they are replaced
        self.scorings = {
            name: _Scoring(folder, entry, name, each, stack) for name, each in job.by_evaluator().items()
        }

    @property
    def has_earlier_scores(self) -> bool:
        return _EARLIER_SCORES in self._entry.notes

    def new_failures(self) -> list[Score]:
        return [score for scoring in self.scorings.values() for score in scoring.new_failures()]

    def keep_finished(self) -> None:
        """After a fault, write the scorings that did finish, unless that would displace good scores."""
        finished = {name: scoring for name, scoring in self.scorings.items() if not scoring.pending()}
        if "" in finished and (len(finished) == len(self.scorings) or not self.has_earlier_scores):
            self.scorings = finished
            if not self.new_failures():
                self.write()

    def write(self) -> None:
        folder, entry = self._folder, self._entry
        lines = {name: scoring.lines() for name, scoring in self.scorings.items()}
        earlier = {"": entry} | further_entries(entry)
        stale = {_EARLIER_SCORES, *entry.details.get(_SCORING, {}).get("notes", [])}
        if any(self._differs(each, lines.get(name, [])) for name, each in earlier.items()):
            entry.note(self._set_aside())
        for name in earlier.keys() - lines.keys():
            folder.scores_path(earlier[name]).unlink(missing_ok=True)
        notes = [note for name, scoring in self.scorings.items() for note in scoring.write(lines[name])]
        entry.notes = self._job.still_true([text for text in entry.notes if text not in stale])
        entry.note(*notes)
        entry.details[_SCORING] = {"evaluator": type(self.scorings[""].evaluator).__name__, "notes": notes}
        entry.details.pop(JUDGES, None)
        for name, scoring in self.scorings.items():
            if scoring.judge_digest:
                entry.details.setdefault(JUDGES, {})[name] = scoring.judge_digest
        entry.details.pop(FURTHER, None)
        for name, scoring in list(self.scorings.items())[1:]:
            own = {"metric": scoring.entry.metric, "figures": to_builtins(scoring.entry.figures)}
            entry.details.setdefault(FURTHER, {})[name] = own

    def _differs(self, earlier: Entry, lines: list[Score]) -> bool:
        """Whether a good score on disk would be lost. Making up for a failed one loses nothing."""
        if not (before := self._folder.scores(earlier)):
            return False
        now = {(draw.id, draw.repeat): _gist(draw) for score in lines for draw in draws(score)}
        good = (draw for score in before for draw in draws(score) if draw.outcome != "failed")
        return any(now.get((draw.id, draw.repeat)) != _gist(draw) for draw in good)

    def _set_aside(self) -> str:
        folder, entry = self._folder, self._entry
        scores = folder.scores(entry)
        row = result_rows(entry, scores, [])[0] if scores else {}
        figure = f", {row['metric']} {row['value']:.2f}" if row.get("value") is not None else ""
        by = f" by {entry.details[_SCORING]['evaluator']}" if _SCORING in entry.details else ""
        return f"An earlier scoring{by}{figure}, is kept in {folder.set_scores_aside(entry)}."


def _gist(score: Score) -> Any:
    """What a score says, as it reads back from its file."""
    return json.decode(encode_line([score.outcome, score.score, score.answer, score.metrics]))


def score_predictions(
    folder: RunFolder,
    jobs: Sequence[Job],
    runner: Runner,
    *,
    only_finished: bool = False,
    max_failed: int = 0,
) -> None:
    """Score every entry that has gold answers, and write its scores files.

    Raises `ScoresKept`, and writes none, if an evaluator stops with an error before any earlier score is
    replaced, or more than `max_failed` good scores would give way to failures.
    """
    with ExitStack() as stack:
        entries = [
            _EntryScores(folder, entry, jobs[entry.job], stack)
            for entry in folder.entries
            if jobs[entry.job].scored_samples and (entry.finished or not only_finished)
        ]
        by_file = {scoring.entry.file: scoring for each in entries for scoring in each.scorings.values()}
        shards = [Shard(file, _ScoringTask(each.evaluator), each.pending()) for file, each in by_file.items()]
        for shard in shards:
            stack.callback(shard.work.release)
        try:
            runner.run(
                [each for each in shards if each.items], lambda shard, one: by_file[shard.entry].add(one)
            )
        except HbenchError as error:  # one job's or further evaluator's failure does not undo the others
            for each in entries:
                each.keep_finished()
            if isinstance(error, RunError) and all(each.has_earlier_scores for each in entries):
                raise ScoresKept(f"Scoring stopped, so the earlier scores stand. {error}") from error
            raise
        if len(failures := [score for each in entries for score in each.new_failures()]) > max_failed:
            cause = Counter(score.note for score in failures).most_common(1)[0][0]
            raise ScoresKept(
                f"Scoring failed on {len(failures)} replies that had a score, and max_failed is "
                f"{max_failed}, so the earlier scores stand. The commonest cause: {cause}"
            )
        for each in entries:
            each.write()
    folder.save()


def _pairs(folder: RunFolder, entry: Entry, job: Job) -> list[_Pair]:
    drawn: dict[str, dict[int, Prediction]] = defaultdict(dict)
    # mode=eval builds no requests, since that could need the model.
    for prediction in saved_predictions(folder, entry, vars(job).get("requests", ())):
        drawn[prediction.id][prediction.repeat] = prediction.replace(timings=None)
    mark_unfinished_reasoning([each for found in drawn.values() for each in found.values()])
    pairs = []
    for sample in job.scored_samples:
        found = drawn[sample.id]
        # A load run sends as many as it was told to. Any other run owes a prediction for every sample.
        expected = 0 if entry.load_run or (found and entry.finished) else entry.fingerprint["repeats"]
        for repeat in sorted({*found, *range(expected)}):
            pairs.append((sample, found.get(repeat) or _missing(sample, repeat)))
    return pairs


def _missing(sample: Sample, repeat: int) -> Prediction:
    error = "No prediction was saved. Resume the run with mode=all."
    return Prediction(id=sample.id, prompt="", prediction=None, error=error, timings=None, repeat=repeat)


def _sample_score(sample: Sample, drawn: list[Score], evaluator: Evaluator) -> Score:
    """The sample's line in the scores file, which holds the scores of all its repeats."""
    sample_digest = digest([sample.fields, sample.options, sample.turns, sample.gold])
    if len(drawn) == 1:
        return drawn[0].replace(sample_digest=sample_digest)
    outcomes = {draw.outcome for draw in drawn}
    return Score(
        id=sample.id,
        outcome="failed" if "failed" in outcomes else outcomes.pop() if len(outcomes) == 1 else "scored",
        score=fmean(draw.score for draw in drawn),
        answer=[draw.answer for draw in drawn],
        gold=sample.gold,
        subset=sample.subset,
        metrics={MAJORITY: majority(drawn, evaluator.same_answer)} if evaluator.votes else {},
        repeats=[draw.replace(gold=None, subset=None) for draw in drawn],
        sample_digest=sample_digest,
    )
