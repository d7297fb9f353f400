"""Scores from log-probabilities."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import exp, inf, log, sqrt
from pathlib import Path
from typing import Literal

from hbench.analysis.distributions import t_quantile
from hbench.errors import InputError
from hbench.evaluators.base import Evaluator, references
from hbench.records import Figure, Prediction, Sample, Score

_LARGEST_EXPONENT = 700


@dataclass(kw_only=True)
class LogLikelihood(Evaluator):
    """Scores the likeliest option, the share of the true options, or a text's perplexity."""

    metric: Literal["accuracy", "accuracy_norm", "mc2", "perplexity"] = "accuracy"

    _some_options = False

    def scores(self, sample: Sample) -> bool:
        return sample.gold is not None or not sample.options

    def check(self, samples: Sequence[Sample]) -> None:
        """Choose the headline metric that suits these samples."""
        self._some_options = any(sample.options for sample in samples)
        if all(sample.gold is None for sample in samples):
            self.metric = "perplexity"
        elif unsolved := next((sample for sample in samples if sample.gold is None), None):
            raise InputError(
                f"Sample {unsolved.id} has no answer while others have, so no one metric suits them. "
                "Give it an answer, or put plain texts in a file of their own."
            )
        elif all(sample.options and isinstance(sample.gold, list | tuple) for sample in samples):
            self.metric = "mc2"
        elif self.metric == "perplexity":
            raise InputError(
                "metric=perplexity heads plain texts, and these have answers. Use metric=accuracy."
            )

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        logprobs, details = prediction.logprobs, prediction.details
        if not logprobs or "labels" not in details:
            return self.failure(sample, prediction, "It has no log-probabilities. Use inferencer=ppl.")
        if sample.gold is None:
            return self.verdict(sample, prediction, logprobs[0], exp(logprobs[0] / details["tokens"][0]))
        labels, golds = details["labels"], references(sample)
        if labels == [None]:
            greedy = details.get("greedy", [None])[0]
            if greedy is None:
                return self.failure(
                    sample, prediction, "Whether greedy decoding gives the answer is not known."
                )
            score = self.verdict(sample, prediction, "greedy" if greedy else "not greedy", greedy)
            # Among questions with options, it must not count as a miss in their second metric.
            others = {"accuracy", "accuracy_norm"} - {self.metric} if self._some_options else ()
            return score.replace(metrics=dict.fromkeys(others, score.score))
        if self.metric == "mc2":
            weights = [exp(logprob - max(logprobs)) for logprob in logprobs]
            true = sum(weight for label, weight in zip(labels, weights, strict=True) if label in golds)
            return self.verdict(sample, prediction, _best(labels, logprobs), true / sum(weights))
        if "mean_loss" in details:
            chosen = _best(labels, [-loss for loss in details["mean_loss"]])
            return self.verdict(sample, prediction, chosen, chosen in golds)
        sizes = details["characters"]
        per_character = [each / size if size else -inf for each, size in zip(logprobs, sizes, strict=True)]
        choices = {"accuracy": _best(labels, logprobs), "accuracy_norm": _best(labels, per_character)}
        chosen = choices.pop(self.metric)
        score = self.verdict(sample, prediction, chosen, chosen in golds)
        return score.replace(metrics={name: float(other in golds) for name, other in choices.items()})

    def overall(
        self, pairs: Sequence[tuple[Sample, Prediction]], scores: Sequence[Score], folder: Path
    ) -> list[Figure]:
        plain = all(sample.gold is None for sample, _ in pairs)
        texts = [pair for pair in pairs if pair[1].repeat == 0 and pair[1].details.get("labels") == [None]]
        losses = [-each.logprobs[0] for _, each in texts if each.logprobs]
        if not losses:
            return [Figure(metric="perplexity", value=None, headline=True)] if plain else []
        if not plain:  # of the answer as one unit, as LAMBADA is reported
            return [_perplexity("perplexity", losses, [1] * len(losses), False)]
        sizes = [_size(*pair) for pair in texts]
        mean, low, high = _mean_loss(losses, [size["bytes"] for size in sizes])
        bits = (low / log(2), high / log(2)) if len(losses) > 1 else None
        return [
            _perplexity("perplexity", losses, [each.details["tokens"][0] for _, each in texts], True),
            _perplexity("word_perplexity", losses, [size["words"] for size in sizes], False),
            Figure(metric="bits_per_byte", value=mean / log(2), ci95=bits),
        ]


def _size(sample: Sample, prediction: Prediction) -> dict[str, int]:
    """The text's words and bytes. A dataset that tidies its texts gives those of the original."""
    if isinstance(size := sample.fields.get("original_size"), dict) and size.keys() == {"words", "bytes"}:
        return size
    text = str(prediction.details["continuations"][0] or prediction.prompt)
    return {"words": len(text.split()), "bytes": len(text.encode())}


def _best(labels: Sequence[str], values: Sequence[float]) -> str:
    """The first wins a tie."""
    return labels[values.index(max(values))]


def _perplexity(metric: str, losses: Sequence[float], sizes: Sequence[int], headline: bool) -> Figure:
    value, low, high = (exp(min(loss, _LARGEST_EXPONENT)) for loss in _mean_loss(losses, sizes))
    return Figure(
        metric=metric, value=value, ci95=(low, high) if len(losses) > 1 else None, headline=headline
    )


def _mean_loss(losses: Sequence[float], sizes: Sequence[int]) -> tuple[float, float, float]:
    """The loss per unit and its 95% interval, with texts and not tokens as the independent draws."""
    count, mean = len(losses), sum(losses) / sum(sizes)
    spread = sum((loss - mean * size) ** 2 for loss, size in zip(losses, sizes, strict=True))
    freedom = max(1, count - 1)
    margin = t_quantile(0.025, freedom) * sqrt(spread * count / freedom) / sum(sizes)
    return mean, max(0.0, mean - margin), mean + margin
