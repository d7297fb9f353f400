"""Scores the episodes of an agent task, and writes its overall.json."""

import json
import math
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

from hbench._process import describe_briefly
from hbench._text import suggest
from hbench.agents import ChatHistoryItem, SampleStatus, Task, TaskOutput
from hbench.agents.task import as_json
from hbench.analysis.scores import ratio_interval
from hbench.errors import InputError, RunError
from hbench.evaluators.base import Evaluator
from hbench.records import Figure, Prediction, Sample, Score
from hbench.store.jsonl import write_atomically

# What AgentBench's tasks call their main figure.
_USUAL_HEADLINES = ("main", "score", "accuracy", "acc", "success_rate", "reward")
NO_ANSWER = (SampleStatus.AGENT_VALIDATION_FAILED, SampleStatus.AGENT_INVALID_ACTION)
_MAY_BE_LEFT_OUT = (
    "While any episode has failed, the task's own figures may be too high: calculate_overall gets it with "
    "the result None, and may leave it out. Set evaluator.score_key for a score that counts every episode."
)
_LEFT_OUT = (
    "calculate_overall leaves failed episodes out of {0}, so its value is only the row {0}_without_failed. "
    "Resume the run to play them again."
)


@dataclass(kw_only=True)
class Episodes(Evaluator):
    """Scores an episode by `score_key` in its result, or else only by whether it completed."""

    score_key: str | None = None
    headline: str | None = None  # a number in what calculate_overall returns, as in overall.acc
    percent: bool = False  # show its fractions as percentages

    def __post_init__(self) -> None:
        if self.score_key is None and self.metric == "accuracy":
            self.metric = "completed"
        self._notes: list[str] = []

    def scores(self, sample: Sample) -> bool:
        return True

    def check(self, samples: Sequence[Sample]) -> None:
        if "task" not in samples[0].fields or "index" not in samples[0].fields:
            raise InputError("This evaluator scores the episodes of an agent task. Choose another.")

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        if "status" not in prediction.details:
            return self.failure(sample, prediction, "No episode was played. Use inferencer=agent.")
        status, result = SampleStatus(prediction.details["status"]), prediction.details.get("result")
        fields = result if isinstance(result, dict) else {}
        if self.score_key is None:
            score = self.verdict(sample, prediction, status.value, float(status == SampleStatus.COMPLETED))
            return with_status(score, prediction).replace(answer=result, note=status.value)
        grade = fields.get(self.score_key, None if status == SampleStatus.COMPLETED else False)
        if not (isinstance(grade, int | float) and 0 <= grade <= 1):
            cause = f"is {grade!r:.40}, not true, false or a share from 0 to 1."
            if self.score_key not in fields:
                cause = f"is missing. Correct evaluator.score_key. {suggest(self.score_key, fields)}"
            return self.failure(sample, prediction, f"The result's {self.score_key!r} {cause}".strip())
        answer = next(each for each in (fields.get("answer"), prediction.text) if each is not None)
        score = self.verdict(sample, prediction, None if status in NO_ANSWER and not grade else answer, grade)
        if status == SampleStatus.AGENT_CONTEXT_LIMIT and not grade:
            score = score.replace(outcome="truncated", answer=None)
        return with_status(score, prediction).replace(note=fields.get("note") or status.value)

    def failure(self, sample: Sample, prediction: Prediction, cause: str) -> Score:
        return with_status(super().failure(sample, prediction, cause), prediction)

    def overall(
        self, pairs: Sequence[tuple[Sample, Prediction]], scores: Sequence[Score], folder: Path
    ) -> list[Figure]:
        if not pairs:
            return []
        outputs = [_output(sample, prediction) for sample, prediction in pairs]
        statuses = Counter(output.status for output in outputs)
        lengths = [len(output.history or ()) for output in outputs]
        validation = {status.value: statuses[status] / len(outputs) for status in SampleStatus}
        validation["average_history_length"] = fmean(lengths)
        validation |= {"max_history_length": max(lengths), "min_history_length": min(lengths)}
        report: dict[str, Any] = {"total": len(outputs), "validation": validation, "custom": None}
        failed = sum(score.outcome == "failed" for score in scores)
        self._notes = [_MAY_BE_LEFT_OUT] if failed and self.score_key is None else []
        source = pairs[0][0].fields["task"]
        try:
            report["custom"] = as_json(source.task.calculate_overall(outputs))
        except Exception as error:
            problem = f"calculate_overall failed: {describe_briefly(error)}"
            if not failed:
                raise RunError(f"{problem} Correct it, then score again with mode=eval.") from error
            print(f"{problem} It was also given the failed episodes, whose result is None.", file=sys.stderr)
        finally:
            text = json.dumps(report, indent=2, ensure_ascii=False)
            write_atomically(folder / "overall.json", [f"{text}\n".encode()])
        figures = self._figures(dict(_numbers(report["custom"])), scores)
        if failed == len(scores):  # nothing was measured, which is not a score of zero
            return [each.replace(value=None, ci95=None) for each in figures]
        # One with an interval is the mean of every episode's score.
        headline = next((each for each in figures if each.headline and not each.ci95), None)
        if failed and headline and _leaves_out(source.task, headline.metric, outputs, scores):
            self._notes.append(_LEFT_OUT.format(headline.metric))
            figures.append(headline.replace(metric=f"{headline.metric}_without_failed", headline=False))
            headline.value, headline.headline = None, self.score_key is None
        return figures

    def notes(self) -> list[str]:
        return self._notes

    def _figures(self, numbers: dict[str, float], scores: Sequence[Score]) -> list[Figure]:
        headline = self.headline
        if headline and numbers and headline not in numbers:
            print(f"The task has no figure {headline}. {suggest(headline, numbers)}", file=sys.stderr)
        if headline is None and self.score_key is None:
            usual = (name for last in _USUAL_HEADLINES for name in numbers if name.split(".")[-1] == last)
            fractions = (name for name, value in numbers.items() if isinstance(value, float))
            headline = next(usual, None) or next(fractions, None) or next(iter(numbers), None)
        figures = []
        for name, value in numbers.items():
            scale = 100 if self.percent and isinstance(value, float) else 1
            figure = Figure(metric=name, value=round(scale * value, 6), headline=name == headline)
            if figure.headline and self.score_key and (interval := _interval(value, scores)):
                figure.ci95 = (round(scale * interval[0], 6), round(scale * interval[1], 6))
            figures.append(figure)
        return figures


def _status(prediction: Prediction) -> SampleStatus:
    return SampleStatus(prediction.details.get("status", SampleStatus.UNKNOWN))


def with_status(score: Score, prediction: Prediction) -> Score:
    """The share of each status becomes a row of the summary."""
    return score.replace(metrics={f"status: {_status(prediction)}": 1.0})


def _output(sample: Sample, prediction: Prediction) -> TaskOutput:
    history = [ChatHistoryItem(**item) for item in prediction.details.get("history", [])]
    return TaskOutput(sample.fields["index"], _status(prediction), prediction.details.get("result"), history)


def _leaves_out(task: Task, name: str, outputs: list[TaskOutput], scores: Sequence[Score]) -> bool:
    """Whether the figure is the same without the episodes that failed in some way, as no mean of all is."""

    def figure(kept: list[TaskOutput]) -> float | None:
        try:
            return dict(_numbers(as_json(task.calculate_overall(kept)))).get(name)
        except Exception:
            return None

    faults = [o.status if s.outcome == "failed" else None for o, s in zip(outputs, scores, strict=True)]
    whole = figure(outputs)
    if not (isinstance(whole, float) and whole):  # neither a count nor 0 gains by it
        return False
    return any(
        figure([each for each, fault in zip(outputs, faults, strict=True) if fault != kind]) == whole
        for kind in set(faults) - {None}
    )


def _numbers(value: Any, name: str = "") -> Iterator[tuple[str, float]]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _numbers(inner, f"{name}.{key}" if name else key)
    elif type(value) in (int, float):
        yield name or "custom", value


def _interval(value: float, scores: Sequence[Score]) -> tuple[float, float] | None:
    """The headline's interval, which is known only if it is the mean of the subsets' mean scores."""
    sizes = Counter(score.subset for score in scores)
    clusters: dict[str, tuple[float, float]] = {}
    for score in scores:
        points, out_of = clusters.get(score.id, (0.0, 0.0))
        clusters[score.id] = points + score.score / sizes[score.subset], out_of + 1 / sizes[score.subset]
    mean = sum(points for points, _ in clusters.values()) / len(sizes)
    return ratio_interval(list(clusters.values())) if math.isclose(mean, value, abs_tol=1e-9) else None
