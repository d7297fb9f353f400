"""The base class of evaluators, which turn a sample and its prediction into a score."""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from hbench.datasets import Dataset
from hbench.records import Figure, Outcome, Prediction, Sample, Score

_LONGEST_ANSWER = 1000


def shortened(answer: str) -> str:
    """As much of a long answer as is saved with its score. The prediction has all of it."""
    return answer[:_LONGEST_ANSWER]


def references(sample: Sample) -> list[str]:
    """The gold answer as text, or each of several that are accepted."""
    if sample.select_all:
        return [", ".join(sample.gold)]
    golds = sample.gold if isinstance(sample.gold, list | tuple) else [sample.gold]
    return [json.dumps(g, ensure_ascii=False, default=str) if isinstance(g, dict) else str(g) for g in golds]


def question_of(sample: Sample) -> str:
    """The sample's question. Other columns count only without one, since they may hold the solution."""
    if "question" in sample.fields:
        return str(sample.fields["question"])
    return "\n".join(value for value in sample.fields.values() if isinstance(value, str))


def context_of(sample: Sample) -> str:
    """The question, and any gold answer with a factorial, so that a reply's is not taken to exclaim."""
    return " ".join([*(gold for gold in references(sample) if "!" in gold), question_of(sample)])


@dataclass(kw_only=True)
class Evaluator(ABC):
    """Scores predictions. A subclass writes `score`, which never sees a failed request."""

    metric: str = "accuracy"

    votes: ClassVar[bool] = False  # whether the answers of several draws can be put to a vote
    reads_json: ClassVar[bool] = False  # whether a gold answer in text is parsed as JSON

    @abstractmethod
    def score(self, sample: Sample, prediction: Prediction) -> Score:
        """Score one prediction, usually by returning `self.verdict(...)`."""

    def suited_to(self, dataset: Dataset) -> "Evaluator":
        """The evaluator to use on this dataset. Override it to return a copy that knows of the whole set."""
        return self

    def check(self, samples: Sequence[Sample]) -> None:  # noqa: B027 (optional to override)
        """Raise `InputError` now, before inference, if these samples cannot be scored here."""

    def scores(self, sample: Sample) -> bool:
        """Whether there is anything to score this sample against."""
        return sample.gold is not None

    def score_all(self, pairs: Sequence[tuple[Sample, Prediction]]) -> Iterator[Score]:
        """A score for each pair, in any order. Override it to work on several at once."""
        for sample, prediction in pairs:
            yield self.score(sample, prediction)

    def same_answer(self, first: Any, second: Any) -> bool:
        """Whether two scores' answers count as one in a vote."""
        return bool(first == second)

    def cache_key(self) -> Any:
        """The settings that decide a score, if scores are costly enough to save and resume; else None."""
        return None

    def overall(
        self, pairs: Sequence[tuple[Sample, Prediction]], scores: Sequence[Score], folder: Path
    ) -> list[Figure]:
        """Figures of the whole set, failed requests included. Extra files may be written in `folder`."""
        return []

    def notes(self) -> list[str]:
        """What the reader of the results should know about this scoring."""
        return []

    def verdict(self, sample: Sample, prediction: Prediction, answer: Any, result: bool | float) -> Score:
        """The score for `answer` (None if none was found): right or wrong, or a grade from 0 to 1."""
        outcome: Outcome
        if answer is None:
            outcome, result = "truncated" if prediction.cut_off else "unparsed", 0.0
        else:
            outcome = ("correct" if result else "wrong") if isinstance(result, bool) else "scored"
        return Score(
            id=sample.id,
            outcome=outcome,
            score=float(result),
            answer=answer,
            gold=sample.gold,
            subset=sample.subset,
            repeat=prediction.repeat,
        )

    def failure(self, sample: Sample, prediction: Prediction, cause: str) -> Score:
        """The score when the request, judge or sandbox failed, which is no fault of the model."""
        return self.verdict(sample, prediction, None, False).replace(outcome="failed", note=cause)
