"""Several draws of each question: avg@n, pass@k and the majority's answer."""

from collections.abc import Callable, Sequence
from math import comb
from typing import Any

from hbench.analysis.shares import Row, draws, percent_fields
from hbench.records import Score

MAJORITY = "majority"  # in the `metrics` of a sample's line
_USUAL_K = (1, 2, 4, 5, 8, 10, 16, 32, 64, 100, 128, 256)


def pass_at(k: int, correct: int, drawn: int) -> float:
    """The chance that k of the draws hold a right one (Chen et al. 2021), which is unbiased."""
    return 1 - comb(drawn - correct, k) / comb(drawn, k)


def majority(each: Sequence[Score], same_answer: Callable[[Any, Any], bool]) -> float:
    """The score of the answer that most draws gave, the first seen winning a tie. No answer is no vote."""
    camps: list[list[Score]] = []
    for draw in each:
        if draw.outcome in ("correct", "wrong"):
            if camp := next((camp for camp in camps if _agree(camp, draw, same_answer)), None):
                camp.append(draw)
            else:
                camps.append([draw])
    return max(camps, key=len)[0].score if camps else 0.0


def _agree(camp: Sequence[Score], draw: Score, same_answer: Callable[[Any, Any], bool]) -> bool:
    if camp[0].outcome != draw.outcome:
        return False
    return (
        draw.outcome == "correct"  # both equal the gold answer
        or any(member.answer == draw.answer for member in camp)
        or same_answer(camp[0].answer, draw.answer)
    )


def repeat_rows(scores: Sequence[Score]) -> list[Row]:
    """Each question counts once. Where their numbers of draws differ, n stays a letter."""
    counts = [len(draws(score)) for score in scores]
    fewest, most = min(counts), max(counts)
    if most == 1:
        return []
    n = str(most) if fewest == most else "n"
    figures = {f"avg@{n}": [score.score for score in scores]}
    if not any(draw.outcome == "scored" for score in scores for draw in draws(score)):
        correct = [sum(draw.outcome == "correct" for draw in draws(score)) for score in scores]
        for k in sorted({k for k in (*_USUAL_K, fewest) if k <= fewest}):
            figures[f"pass@{k}"] = [pass_at(k, *pair) for pair in zip(correct, counts, strict=True)]
    if any(MAJORITY in score.metrics for score in scores):
        figures[f"maj@{n}"] = [_vote(score) for score in scores]
    return [
        {"metric": metric, **percent_fields([(value, 1.0) for value in values]), "questions": len(scores)}
        for metric, values in figures.items()
    ]


def _vote(score: Score) -> float:
    vote = score.metrics.get(MAJORITY, score.score)  # a lone draw is its own majority
    return vote[0] if isinstance(vote, tuple) else vote
