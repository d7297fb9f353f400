"""Scores a tool agent's episodes by the verdicts of their environments."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from math import comb
from pathlib import Path
from statistics import fmean

from hbench.agents import SampleStatus
from hbench.agents.environment import UNCHECKED
from hbench.analysis.scores import ratio_interval
from hbench.evaluators.base import Evaluator, shortened
from hbench.evaluators.episodes import NO_ANSWER, with_status
from hbench.evaluators.matching import Auto
from hbench.records import Figure, Prediction, Sample, Score

DO_NOTHING = "do_nothing"  # a field of a sample: whether an agent that does nothing would pass it
_MOST_K = 8  # beyond it, only the pass^k of all the repeats is given


@dataclass(kw_only=True)
class ToolEpisodes(Evaluator):
    """Takes the environment's verdict. Without one, the last reply is compared with the gold answer."""

    metric: str = "success_rate"

    def scores(self, sample: Sample) -> bool:
        return sample.gold is not None or not sample.fields.get(UNCHECKED)

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        if "verdict" not in prediction.details:
            return self.failure(sample, prediction, "No episode was played. Use inferencer=tool_agent.")
        if (verdict := prediction.details["verdict"]) is None:
            if sample.gold is None:
                return self.failure(sample, prediction, "It has no answer, and the environment no check.")
            return with_status(Auto().score(sample, prediction), prediction)
        grade, status = verdict["score"], SampleStatus(verdict["status"])
        score = self.verdict(sample, prediction, shortened(prediction.text), grade)
        if not grade and (status == SampleStatus.AGENT_CONTEXT_LIMIT or prediction.cut_off):
            score = score.replace(outcome="truncated", answer=None)
        elif not grade and status in NO_ANSWER:
            score = score.replace(outcome="unparsed", answer=None)
        score = with_status(score, prediction)
        return score.replace(note=verdict["note"], metrics=verdict["metrics"] | score.metrics)

    def failure(self, sample: Sample, prediction: Prediction, cause: str) -> Score:
        return with_status(super().failure(sample, prediction, cause), prediction)

    def overall(
        self, pairs: Sequence[tuple[Sample, Prediction]], scores: Sequence[Score], folder: Path
    ) -> list[Figure]:
        idle = [sample.fields.get(DO_NOTHING) for sample, _ in pairs]
        known = [each for each in idle if isinstance(each, bool)]
        figures = [_percent(DO_NOTHING, known, exact=True)] if known and len(known) == len(idle) else []
        return figures + _pass_figures(scores)


def pass_all(k: int, solved: int, played: int) -> float:
    """pass^k: the chance that k of the episodes are all solved (Yao et al. 2024)."""
    return comb(solved, k) / comb(played, k)


def _pass_figures(scores: Sequence[Score]) -> list[Figure]:
    solved: dict[str, list[bool]] = defaultdict(list)
    for score in scores:
        solved[score.id].append(score.score == 1)
    fewest = min(map(len, solved.values()), default=0)
    if len(solved) == len(scores) or any(0 < score.score < 1 for score in scores):
        return []
    return [
        _percent(f"pass^{k}", [pass_all(k, sum(each), len(each)) for each in solved.values()])
        for k in range(1, fewest + 1)
        if k <= _MOST_K or k == fewest
    ]


def _percent(metric: str, shares: Sequence[float], *, exact: bool = False) -> Figure:
    low, high = ratio_interval([(float(share), 1.0) for share in shares])
    ci95 = None if exact else (round(100 * low, 4), round(100 * high, 4))
    return Figure(metric=metric, value=round(100 * fmean(shares), 4), ci95=ci95)
