"""Scores translations into several languages, each with the tokenizer that its script needs."""

import json
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from hbench.evaluators.base import Evaluator
from hbench.evaluators.overlap import Bleu
from hbench.records import Figure, Prediction, Sample, Score

_UNSPACED_SCRIPTS = ("Jpan", "Khmr", "Laoo", "Mymr", "Thai")
_MOST_DIRECTIONS_SHOWN = 12  # among the scores; bleu.json has them all


@dataclass(kw_only=True)
class BleuByDirection(Evaluator):
    """The mean of the subsets' corpus BLEU. A subset's name ends in its target script, as `deu_Latn` does."""

    metric: str = "sentence_bleu"
    seed: int = 0

    def check(self, samples: Sequence[Sample]) -> None:
        Bleu().check(samples)

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        return self._bleu(sample.subset or "").score(sample, prediction)

    def overall(
        self, pairs: Sequence[tuple[Sample, Prediction]], scores: Sequence[Score], folder: Path
    ) -> list[Figure]:
        if all(score.outcome == "failed" for score in scores):
            return [Figure(metric="bleu", value=None, headline=True)]
        parts = defaultdict(list)
        for pair in pairs:
            parts[pair[0].subset or ""].append(pair)
        # Given all the scores, a direction whose every request failed counts as 0 and stays in the mean.
        each = {name: self._bleu(name).overall(part, scores, folder)[0] for name, part in parts.items()}
        mean = fmean(figure.value or 0 for figure in each.values())
        margins = [[bound - (f.value or 0) for bound in f.ci95] for f in each.values() if f.ci95]
        ci95 = None
        if len(margins) == len(each):
            below, above = (math.hypot(*side) / len(each) for side in zip(*margins, strict=True))
            ci95 = round(mean - below, 4), round(mean + above, 4)
        directions = [Figure(metric=f"bleu_{name}", value=figure.value) for name, figure in each.items()]
        headline = Figure(metric="bleu", value=round(mean, 4), ci95=ci95, headline=True)
        folder.mkdir(parents=True, exist_ok=True)
        values = {name: figure.value for name, figure in each.items()}
        (folder / "bleu.json").write_text(json.dumps(values, indent=1), "utf-8")
        return [headline, *directions] if 1 < len(each) <= _MOST_DIRECTIONS_SHOWN else [headline]

    def _bleu(self, direction: str) -> Bleu:
        if direction.endswith(("Hans", "Hant")):
            return Bleu(tokenize="zh", seed=self.seed)
        return Bleu(tokenize="char" if direction.endswith(_UNSPACED_SCRIPTS) else "13a", seed=self.seed)
