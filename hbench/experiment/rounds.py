"""Measures several jobs in interleaved rounds, so that a drift in speed falls on all of them alike.

In a round each job takes a turn, and then another in the reverse order, which cancels a steady drift.
The order moves on by one from round to round: ABBA, BAAB, and so on.
"""

import secrets
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import count, islice

from hbench._process import calendar_s
from hbench.analysis.pairing import ROUNDS
from hbench.errors import InputError, RunError
from hbench.experiment import measure
from hbench.experiment.infer import Progress
from hbench.experiment.job import Job
from hbench.experiment.serving import Serving
from hbench.load import Load, Search
from hbench.load.series import Series
from hbench.loadgen.run import LoadRun, draws_new_prompts
from hbench.models import ApiModel
from hbench.records import Entry, Request
from hbench.runners import Runner
from hbench.store import RunFolder

_FEWEST_AT_A_RATE = 4
_WAVES_OF_A_STEADY_TURN = 4


@dataclass
class Side:
    """One job, with the run that it belongs to."""

    folder: RunFolder
    job: Job
    plan: Entry
    load: Load
    runner: Runner
    serving: Serving | None = None


def turn_order(sides: int, rounds: int) -> Iterator[tuple[int, int]]:
    """Each turn's side, and which of that side's turns it is."""
    for number in range(rounds):
        order = [(number + place) % sides for place in range(sides)]
        yield from ((side, 2 * number) for side in order)
        yield from ((side, 2 * number + 1) for side in reversed(order))


def check_rounds(jobs: Sequence[Job], run_load: Load, *, in_multirun: bool) -> None:
    if len(jobs) < 2 and not in_multirun:
        raise InputError(
            "rounds interleaves two or more jobs, and this run has one. "
            "Give several models, as in models=URL,URL, or sweep a setting with -m."
        )
    for job in jobs:
        load = job.load or run_load
        # A started server's model has yet to say its window, which the job's own requests must heed.
        replays = isinstance(job.model, ApiModel) and load.replays(replace(job).requests[0])
        if isinstance(load, Search) or load.ramp_to or (replays and not load.stepped):
            raise InputError(
                "A search, a ramp or a trace cannot be cut into rounds. Use a level load or load=sweep."
            )


def measure_in_rounds(sides: Sequence[Side], rounds: int) -> None:
    """Measure each step of the loads. One that any side lacks is measured again on all of them."""
    for place in count():
        steps = [
            _Step(side, measure.step_entry(side.folder, side.plan, side.load, label), load)
            for side in sides
            for label, load in side.load.known_steps()[place : place + 1]
        ]
        if not steps:
            break
        marks = [step.entry.details.get(ROUNDS, {}) for step in steps]
        together = all(mark == marks[0] and mark.get("count") == rounds for mark in marks)
        if not together or any(
            not s.entry.finished or measure.has_failures(s.side.folder, s.entry) for s in steps
        ):
            _take_turns(steps, rounds)
    for side in sides:
        entries = [entry for entry in side.folder.entries if entry.job == side.plan.job]
        if isinstance(side.load, Series):
            measure.note_reuse(entries[:2], side.job)
            measure.complete_series(side.folder, entries)


@dataclass(frozen=True, kw_only=True)
class _Turn(LoadRun):
    """A stretch of a step's requests."""

    sent_before: int
    in_all: int | None

    def _requests(self) -> Iterator[Request]:
        in_all = self.in_all and max(self.in_all, self.load.count or 0)  # a warm-up may be longer
        whole = replace(self, load=replace(self.load, requests=in_all, duration_s=None))
        return islice(islice(LoadRun._requests(whole), self.sent_before, None), self.load.count)


@dataclass
class _Step:
    """One side at one load."""

    side: Side
    entry: Entry
    load: Load
    sent: int = 0
    repeated: int = 0

    def begin(self, rounds: int, token: str) -> None:
        job, turns, asked = self.side.job, 2 * rounds, self.load
        load = measure.with_defaults(asked, job)
        wave = _FEWEST_AT_A_RATE if load.rate else load.concurrency or 1
        steady = _WAVES_OF_A_STEADY_TURN * wave * turns
        # Generated prompts that were given no count cost nothing to have more of.
        free = draws_new_prompts(job.dataset) and not (
            asked.requests or asked.duration_s or job.dataset.limit
        )
        in_all = load.count and max(load.count, steady if free else wave * turns)
        self.load = replace(load, requests=in_all, duration_s=None if load.rate else load.duration_s)
        measure.begin_step(self.side.folder, self.entry, job, self.load)
        self.entry.started_s, self.entry.details[ROUNDS] = [], {"count": rounds, "id": token}
        if in_all != load.count and not free:
            self.entry.note(f"{in_all} requests were sent, not {load.count}, to fill each of {turns} turns.")
        if wave > 1 and in_all and in_all < steady:
            self.entry.note(
                "Each turn was too short for the load to settle, which moves every job's timings alike. "
                f"For those of a steady load, set load.requests={steady}."
            )

    def take_turn(self, turn: int, turns: int, progress: Progress) -> None:
        side, load, in_all = self.side, self.load, self.load.count
        restarted = side.serving is not None and side.serving.start()
        part = replace(
            load,
            requests=in_all and in_all * (turn + 1) // turns - in_all * turn // turns,
            duration_s=load.duration_s and load.duration_s / turns,
            warmup=load.warmup if restarted or not turn else 0,
        )
        whole = measure.load_run_of(side.folder, self.entry, side.job, part)
        self.entry.started_s.append(calendar_s())
        side.folder.save()
        saved = progress.saved
        turn_run = _Turn(**vars(whole), sent_before=self.sent, in_all=in_all)
        self.repeated += measure.send(side.folder, self.entry, side.job, turn_run, side.runner, progress)
        self.sent += progress.saved - saved
        errors = [] if turn else [each.error for each in side.folder.predictions(self.entry)]
        if errors and all(errors):
            raise RunError(f"Every request of {self.entry.model}'s first turn failed. The first: {errors[0]}")


def _take_turns(steps: Sequence[_Step], rounds: int) -> None:
    token = secrets.token_hex(8)  # by which a comparison knows that two entries took turns with each other
    for step in steps:
        step.begin(rounds, token)
    counts = [step.load.count or 0 for step in steps]
    label = " ".join(filter(None, [steps[0].entry.step, f"{rounds} rounds"]))
    with Progress(sum(counts) if all(counts) else None, label) as progress:
        for side, turn in turn_order(len(steps), rounds):
            serving = steps[side].side.serving
            # One at a time: two servers may not fit a GPU, or may shrink to fit without a word.
            for step in steps:
                if step.side.serving and step.side.serving is not serving:
                    step.side.serving.stop()
            with serving.watching() if serving else nullcontext():
                steps[side].take_turn(turn, 2 * rounds, progress)
    for step in steps:
        measure.end_step(step.side.folder, step.entry, step.side.job, step.repeated)
