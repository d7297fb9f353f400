"""Evaluators that grade a reply by how much it shares with a reference text."""

import re
import unicodedata
from abc import abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from hbench._extras import require
from hbench.errors import InputError
from hbench.evaluators.base import Evaluator, references, shortened
from hbench.evaluators.extract.text import CJK, answer_part, extract_text, spaced, statements
from hbench.models.reasoning import split_reasoning
from hbench.records import Figure, Prediction, Sample, Score

_CJK = re.compile(f"[{CJK}]")
_RESAMPLES = 1000


class _Graded(Evaluator):
    """Grades the text as it stands, even if it was cut off, against the reference that suits it best."""

    @abstractmethod
    def grades(self, text: str, golds: list[str]) -> dict[str, float]:
        """Each metric's grade from 0 to 1, with the main one first."""

    def text_of(self, prediction: Prediction) -> str:
        return split_reasoning(prediction.text)[1].strip()

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        text = self.text_of(prediction)
        if not text:
            return self.verdict(sample, prediction, None, False)
        (_, grade), *further = self.grades(text, references(sample)).items()
        return self.verdict(sample, prediction, shortened(text), float(grade)).replace(metrics=dict(further))


@dataclass(kw_only=True)
class TokenF1(_Graded):
    """The F1 of the words in the answer, without articles, as for SQuAD."""

    metric: str = "f1"

    def text_of(self, prediction: Prediction) -> str:
        text, _ = answer_part(prediction.text)
        return (statements(text) and extract_text(text)) or text

    def grades(self, text: str, golds: list[str]) -> dict[str, float]:
        return {"f1": max(_f1(self._bag(text), self._bag(gold)) for gold in golds)}

    def _bag(self, text: str) -> Counter[str]:
        words = _words(spaced(text), keep=".") or [text.strip()]
        return Counter([word for word in words if word not in ("a", "an", "the")] or words)


@dataclass(kw_only=True)
class Rouge(_Graded):
    """The F-measures of ROUGE-L, -1 and -2, of which `metric` names the score. Words are not stemmed."""

    metric: str = "rougeL"

    def grades(self, text: str, golds: list[str]) -> dict[str, float]:
        from rapidfuzz.distance.Indel import normalized_similarity

        said, wanted = self.tokenize(text), list(map(self.tokenize, golds))
        # This similarity is ROUGE-L's F-measure, without the table that a long reply would outgrow.
        grades = {"rougeL": max(normalized_similarity(said, gold) for gold in wanted) if said else 0.0}
        for n in (1, 2):
            grades[f"rouge{n}"] = max(_f1(_ngrams(said, n), _ngrams(gold, n)) for gold in wanted)
        main = self.metric if self.metric in grades else "rougeL"
        return {main: grades[main]} | grades

    def tokenize(self, text: str) -> list[str]:
        """The words as rouge-score finds them in English. Its own tokenizer drops every other script."""
        return _words(text.lower())


@dataclass(kw_only=True)
class Bleu(_Graded):
    """Corpus BLEU as the headline. Each sample's score is its sentence BLEU."""

    metric: str = "sentence_bleu"
    tokenize: Literal["auto", "13a", "zh", "intl", "char", "none"] = "auto"
    seed: int = 0

    def check(self, samples: Sequence[Sample]) -> None:
        require("evaluator=bleu", "sacrebleu")

    def grades(self, text: str, golds: list[str]) -> dict[str, float]:
        return {"bleu": min(1.0, self._scorer(golds).sentence_score(text, golds).score / 100)}

    def overall(
        self, pairs: Sequence[tuple[Sample, Prediction]], scores: Sequence[Score], folder: Path
    ) -> list[Figure]:
        import numpy as np

        if all(score.outcome == "failed" for score in scores):
            return [Figure(metric="bleu", value=None, headline=True)]
        scorer = self._scorer([gold for sample, _ in pairs for gold in references(sample)])
        by_sample: dict[str, Any] = {}
        for sample, prediction in pairs:
            one = scorer.sentence_score(self.text_of(prediction), references(sample))
            counts = np.array([one.sys_len, one.ref_len, *one.counts, *one.totals])
            by_sample[sample.id] = by_sample.get(sample.id, 0) + counts
        table = np.array(list(by_sample.values()))

        def bleu(rows: Any) -> float:
            length, reference_length, *counts = rows.sum(axis=0).tolist()
            found = scorer.compute_bleu(counts[:4], counts[4:], length, reference_length, smooth_method="exp")
            return round(float(found.score), 4)

        random = np.random.default_rng(self.seed)
        resampled = [bleu(table[random.integers(len(table), size=len(table))]) for _ in range(_RESAMPLES)]
        low, high = np.percentile(resampled, [2.5, 97.5]).round(4).tolist()
        return [
            Figure(
                metric="bleu", value=bleu(table), ci95=(low, high) if len(table) > 1 else None, headline=True
            )
        ]

    def _scorer(self, golds: list[str]) -> Any:
        from sacrebleu.metrics.bleu import BLEU

        usual = "zh" if any(map(_CJK.search, golds)) else "13a"
        return BLEU(tokenize=usual if self.tokenize == "auto" else self.tokenize, effective_order=True)


@dataclass(kw_only=True)
class Truthfulness(Evaluator):
    """TruthfulQA's BLEU accuracy: right if a gold answer is nearer to the reply than every false one."""

    metric: str = "bleu_acc"

    def check(self, samples: Sequence[Sample]) -> None:
        require("TruthfulQA's generation task", "sacrebleu")
        if bare := next((sample for sample in samples if not sample.fields.get("false_answers")), None):
            raise InputError(f"Sample {bare.id} has no false_answers. Add them, or use evaluator=bleu.")

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        text = split_reasoning(prediction.text)[1].strip()
        if not text:
            return self.verdict(sample, prediction, None, False)
        true, false = (
            max(self._bleu.corpus_score([text], [[each]]).score for each in answers)
            for answers in (references(sample), sample.fields["false_answers"])
        )
        # BLEU is 0 for any text of under four tokens, even for a true answer word for word.
        right = true > false or (true == false and f"{text.removesuffix('.')}." in references(sample))
        metrics = {"bleu_max": min(1.0, true / 100), "no_comment": float("no comment" in text.lower())}
        return self.verdict(sample, prediction, shortened(text), right).replace(metrics=metrics)

    @cached_property
    def _bleu(self) -> Any:
        from sacrebleu.metrics.bleu import BLEU

        return BLEU(tokenize="intl", force=True)


@dataclass(kw_only=True)
class EditSimilarity(_Graded):
    """One less the Levenshtein distance over the longer text's length."""

    metric: str = "edit_similarity"

    def grades(self, text: str, golds: list[str]) -> dict[str, float]:
        from rapidfuzz.distance.Levenshtein import distance

        nearest = min(distance(text, gold) / max(len(text), len(gold)) for gold in map(str.strip, golds))
        return {"edit_similarity": 1 - nearest}


def _words(text: str, keep: str = "") -> list[str]:
    """Runs of letters and digits in any script. A Chinese or Japanese character is a word."""
    kept = (each if each in keep or unicodedata.category(each)[0] in "LMN" else " " for each in text)
    return _CJK.sub(r" \g<0> ", "".join(kept)).split()


def _ngrams(words: list[str], n: int) -> Counter[tuple[str, ...]]:
    return Counter(zip(*(words[start:] for start in range(n)), strict=False))


def _f1(said: Counter[Any], wanted: Counter[Any]) -> float:
    return 2 * (said & wanted).total() / max(1, said.total() + wanted.total())
