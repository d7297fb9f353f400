"""Asks the questions in a random order, and stops once the accuracy gate is settled.

A batch is judged only when all of it has been answered, so slow replies count as much as quick ones.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Literal

from hbench._settings import derive_seed
from hbench.analysis.pairing import Match, RunEntry, counterparts
from hbench.analysis.scores import EARLY_STOP
from hbench.experiment.infer import Requests
from hbench.experiment.job import Job
from hbench.experiment.score import score_predictions
from hbench.load import Load
from hbench.records import Entry, Request, Score
from hbench.runners import Runner
from hbench.store import RunFolder

_SMALLEST_BATCH = 50
_MOST_BY_DEFAULT = 128  # in the first batches, unless load.concurrency asks for more
_GROWTH = 0.2  # a look costs a pause, so later batches are this share of what has been asked

Settled = Literal["passed", "failed"] | None


def next_look(asked: int, in_flight: int = 0) -> int:
    """After how many questions the gate is next looked at."""
    return asked + max(_SMALLEST_BATCH, in_flight, int(_GROWTH * asked))


def as_asked(folder: RunFolder, jobs: Sequence[Job]) -> list[Job]:
    """The jobs, each with only the questions that it was asked if it stopped early."""
    narrowed = list(jobs)
    for entry in folder.entries:
        if (stop := entry.details.get(EARLY_STOP)) and entry.job < len(jobs):
            job = jobs[entry.job]
            narrowed[entry.job] = _scoring_only(job, _shuffled_ids(job, stop["seed"])[: stop["asked"]])
    return narrowed


@dataclass
class _Trial:
    """One entry, on its way through its questions."""

    entry: Entry
    job: Job
    baselines: list[RunEntry]
    order: list[str]
    unasked: list[Request] = field(default_factory=list)
    asked: int = 0
    batch: list[str] = field(default_factory=list)
    scores: list[Score] = field(default_factory=list)


@dataclass
class EarlyStop:
    folder: RunFolder
    jobs: Sequence[Job]
    baseline: RunFolder
    max_drop: float
    load: Load
    runner: Runner

    def batches(self, pending: Requests) -> Iterator[Requests]:
        """The requests to send next. A resumed run goes through the same looks, on its saved replies."""
        facing = counterparts(self.baseline.entries, self.folder.entries)
        trials = [
            _Trial(entry, job, baselines, _shuffled_ids(job, job.seed))
            for entry in self.folder.entries
            for job in [self.jobs[entry.job]]
            for baselines in [[RunEntry("", self.baseline, a) for a, b in facing if b is entry]]
            if pending[entry.file] and job.scored_samples and baselines
        ]
        first = dict(pending)
        for trial in trials:  # what failed before is asked again, wherever the run stops this time
            tried = {prediction.key for prediction in self.folder.predictions(trial.entry)}
            first[trial.entry.file] = [each for each in pending[trial.entry.file] if each.key in tried]
            trial.unasked = [each for each in pending[trial.entry.file] if each.key not in tried]
        yield first
        while trials:
            wanted = {}
            for trial in trials:
                in_flight = self.load.cap(min(trial.job.model.batch_size, _MOST_BY_DEFAULT)) or 0
                upto = next_look(trial.asked, in_flight)
                trial.batch, trial.asked = trial.order[trial.asked : upto], min(upto, len(trial.order))
                ids = set(trial.batch)
                wanted[trial.entry.file] = [each for each in trial.unasked if each.id in ids]
            yield wanted
            trials = [trial for trial in trials if trial.asked < len(trial.order)]
            outcomes = [self._look(trial, len(facing)) for trial in trials]
            lost = {t.entry.model for t, outcome in zip(trials, outcomes, strict=True) if outcome == "failed"}
            for trial, outcome in zip(trials, outcomes, strict=True):
                if outcome or trial.entry.model in lost:  # one dataset's loss settles the whole gate
                    stop = {"asked": trial.asked, "of": len(trial.order), "seed": trial.job.seed}
                    trial.entry.details[EARLY_STOP] = stop | {"settled": outcome}
            trials = [trial for trial in trials if EARLY_STOP not in trial.entry.details]

    def _look(self, trial: _Trial, tests: int) -> Settled:
        # numpy must not delay the first request.
        from hbench.analysis.paired import without_failed_draws
        from hbench.analysis.sequential import settled

        so_far = RunEntry("", self.folder, trial.entry)
        so_far.scores = trial.scores = trial.scores + self._score_batch(trial)
        outcomes = set()
        for baseline in trial.baselines:
            # The gate does not hold these in points.
            if trial.entry.metric != baseline.entry.metric or trial.entry.metric in (
                "perplexity",
                "completed",
            ):
                return None
            pairs = Match(baseline, so_far).pairs
            every, answered = (
                [b.score - a.score for a, b in each] for each in (pairs, without_failed_draws(pairs))
            )
            outcomes.add(settled(every, answered, self.max_drop / 100, tests))
        return "failed" if "failed" in outcomes else "passed" if outcomes == {"passed"} else None

    def _score_batch(self, trial: _Trial) -> list[Score]:
        """The batch's scores, of which nothing is left in the folder to pass for the whole set's."""
        entry, notes = trial.entry, trial.entry.notes
        jobs = [_scoring_only(job, trial.batch if job is trial.job else []) for job in self.jobs]
        path = self.folder.scores_path(entry)
        try:
            score_predictions(self.folder, jobs, self.runner)
            return self.folder.scores(entry) if jobs[entry.job].scored_samples else []
        finally:
            entry.notes, entry.figures = notes, []
            path.unlink(missing_ok=True)


def _shuffled_ids(job: Job, seed: int) -> list[str]:
    return sorted(
        (sample.id for sample in job.dataset.samples), key=lambda id: derive_seed(seed, "order", id)
    )


def _scoring_only(job: Job, ids: Sequence[str]) -> Job:
    samples, kept = job.scored_samples, set(ids)
    narrowed = copy(job)
    narrowed.further_evaluators = {}  # the gate reads only the first
    narrowed.scored_samples = [sample for sample in samples if sample.id in kept]
    return narrowed
