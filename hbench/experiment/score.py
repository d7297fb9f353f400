"""Scores the predictions in the run folder."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from msgspec import Struct

from hbench._settings import digest
from hbench.analysis.scores import MAJORITY, majority
from hbench.errors import HbenchError
from hbench.evaluators import Evaluator
from hbench.experiment.infer import saved_predictions
from hbench.experiment.job import Job
from hbench.models.reasoning import mark_unfinished_reasoning
from hbench.records import Emit, Entry, Prediction, Sample, Score
from hbench.runners import Runner, Shard
from hbench.runners.base import ShardTask, Share, TaskNotes, merged_notes
from hbench.store import RunFolder
from hbench.store.jsonl import Appender, encode_line, read_lines, write_atomically

_Pair = tuple[Sample, Prediction]
_EARLIER_SCORES = (
    "Scoring did not finish, so these scores are an earlier command's, perhaps by another evaluator."
)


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


class _EntryScores:
    """One entry's scores, as they come in."""

    def __init__(self, folder: RunFolder, entry: Entry, job: Job, stack: ExitStack) -> None:
        self._folder, self._entry, self.evaluator = folder, entry, job.evaluator
        if folder.scores_path(entry).exists():
            entry.note(_EARLIER_SCORES)  # until they are replaced
        self._pairs = _pairs(folder, entry, job)
        self._scores = {
            prediction.key: self.evaluator.failure(sample, prediction, prediction.error)
            for sample, prediction in self._pairs
            if prediction.error is not None
        }
        self._notes: list[TaskNotes] = []
        self._verdicts: Appender | None = None
        if (settings := self.evaluator.cache_key()) is not None:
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

    def write(self) -> None:
        scores = [self._scores[prediction.key] for _, prediction in self._pairs]
        samples = {sample.id: sample for sample, _ in self._pairs}
        by_sample: dict[str, list[Score]] = defaultdict(list)
        for score in scores:
            by_sample[score.id].append(score)
        self._folder.write_scores(
            self._entry, (_sample_score(samples[id], by_sample[id], self.evaluator) for id in samples)
        )
        extras = self._folder.scores_path(self._entry).with_suffix("")
        self._entry.metric = self.evaluator.metric
        self._entry.figures = self.evaluator.overall(self._pairs, scores, extras)
        self._entry.notes = [text for text in self._entry.notes if text != _EARLIER_SCORES]
        self._entry.note(*self.evaluator.notes(), *merged_notes(self._notes))


def score_predictions(
    folder: RunFolder, jobs: Sequence[Job], runner: Runner, *, only_finished: bool = False
) -> None:
    """Score every entry that has gold answers, and write its scores file."""
    with ExitStack() as stack:
        by_entry = {
            entry.file: _EntryScores(folder, entry, jobs[entry.job], stack)
            for entry in folder.entries
            if jobs[entry.job].scored_samples and (entry.finished or not only_finished)
        }
        shards = [
            Shard(file, _ScoringTask(scores_of_entry.evaluator), scores_of_entry.pending())
            for file, scores_of_entry in by_entry.items()
        ]
        for shard in shards:
            stack.callback(shard.work.release)
        try:
            runner.run(
                [each for each in shards if each.items], lambda shard, one: by_entry[shard.entry].add(one)
            )
        except HbenchError:  # one job's failure does not undo the others
            for scores_of_entry in by_entry.values():
                if not scores_of_entry.pending():
                    scores_of_entry.write()
            raise
        for scores_of_entry in by_entry.values():
            scores_of_entry.write()
    folder.save()


def _pairs(folder: RunFolder, entry: Entry, job: Job) -> list[_Pair]:
    draws: dict[str, dict[int, Prediction]] = defaultdict(dict)
    # mode=eval builds no requests, since that could need the model.
    for prediction in saved_predictions(folder, entry, vars(job).get("requests", ())):
        draws[prediction.id][prediction.repeat] = prediction.replace(timings=None)
    mark_unfinished_reasoning([each for found in draws.values() for each in found.values()])
    pairs = []
    for sample in job.scored_samples:
        found = draws[sample.id]
        # A load run sends as many as it was told to. Any other run owes a prediction for every sample.
        expected = 0 if entry.load_run or (found and entry.finished) else entry.fingerprint["repeats"]
        for repeat in sorted({*found, *range(expected)}):
            pairs.append((sample, found.get(repeat) or _missing(sample, repeat)))
    return pairs


def _missing(sample: Sample, repeat: int) -> Prediction:
    error = "No prediction was saved. Resume the run with mode=all."
    return Prediction(id=sample.id, prompt="", prediction=None, error=error, timings=None, repeat=repeat)


def _sample_score(sample: Sample, draws: list[Score], evaluator: Evaluator) -> Score:
    """The sample's line in the scores file, which holds the scores of all its repeats."""
    sample_digest = digest([sample.fields, sample.options, sample.turns, sample.gold])
    if len(draws) == 1:
        return draws[0].replace(sample_digest=sample_digest)
    outcomes = {draw.outcome for draw in draws}
    return Score(
        id=sample.id,
        outcome="failed" if "failed" in outcomes else outcomes.pop() if len(outcomes) == 1 else "scored",
        score=fmean(draw.score for draw in draws),
        answer=[draw.answer for draw in draws],
        gold=sample.gold,
        subset=sample.subset,
        metrics={MAJORITY: majority(draws, evaluator.same_answer)} if evaluator.votes else {},
        repeats=[draw.replace(gold=None, subset=None) for draw in draws],
        sample_digest=sample_digest,
    )
