"""Short answers, scored by the rules of SQuAD, of DROP and of MGSM."""

import re
import string
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from hbench.evaluators.assignment import best_total
from hbench.evaluators.base import Evaluator, question_of, references, shortened
from hbench.evaluators.extract.text import WINDOW, answer_part, plain, statements, text_readings
from hbench.evaluators.matching import Number
from hbench.models.reasoning import split_reasoning
from hbench.records import Prediction, Sample, Score

_NO_PUNCTUATION = str.maketrans("", "", string.punctuation)
_ARTICLE = re.compile(r"\b(?:a|an|the)\b")
_GIVEN = r"(?:stated|mentioned|specified|given|provided|answerable)"
_PASSAGE = r"(?:passage|text|context)"
_ABSTAINS = re.compile(
    rf"\bunanswerable\b|^\W{{0,4}}(?:no answer|n/a|not {_GIVEN})\W{{0,4}}$"
    r"|\b(?:cannot|can['’]t|can not) be (?:answered|determined)"
    rf"|\b{_PASSAGE} (?:does not|doesn['’]t) (?:say|state|mention|specify|give|provide|contain|include)"
    rf"|(?:\bnot|n['’]t) {_GIVEN} in the {_PASSAGE}|\bno (?:information|mention) in the {_PASSAGE}",
    re.IGNORECASE,
)
# A number, with the punctuation, Markdown or LaTeX around it.
_DECIMAL = re.compile(r"[$£€(\"'*\\]{0,6}(\d[\d,]{0,40}(?:\.\d{0,20})?|\.\d{1,20})[%.,;:)\"'*$\\]{0,8}")
_LIST_SEPARATOR = re.compile(r";|, (?:and )?| and ")
_GROUP_SEPARATOR = r"(?:[. \u00a0\u202f]|\\[, ]|\{\.\})"
_GROUPED = re.compile(rf"(?<![\d.,])[1-9]\d{{0,2}}(?:{_GROUP_SEPARATOR}\d{{3}}){{1,5}}(?!\d)")
_DECIMAL_COMMA = re.compile(r"(?<=\d)(?:,|\{,\})(?=\d\d?(?!\d))")


def squad_words(text: str) -> list[str]:
    """The words as SQuAD compares them: in lower case, without ASCII punctuation or articles."""
    return _ARTICLE.sub(" ", text.lower().translate(_NO_PUNCTUATION)).split()


def shared_f1(said: Sequence[str], wanted: Sequence[str]) -> float:
    """The F1 of two bags of words."""
    return 2 * (Counter(said) & Counter(wanted)).total() / max(1, len(said) + len(wanted))


@dataclass(kw_only=True)
class ShortAnswer(Evaluator):
    """SQuAD's exact match and F1 against the best of the gold answers. `metric` is the headline."""

    metric: Literal["exact_match", "f1"] = "exact_match"
    no_answer: str | None = None  # the gold answer of a question that has none, as in SQuAD 2.0

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        golds = references(sample)
        answer, rewritten = self._answer(sample, prediction)
        if answer is not None and rewritten:
            golds += map(plain, references(sample))
        exact, f1 = self._best(answer, golds) if answer else (False, 0.0)
        if self.no_answer and answer is not None and not exact:
            if not answer or _ABSTAINS.search(answer[:WINDOW]):
                answer = self.no_answer
            if self.no_answer in (answer, *golds):  # which is right or wrong, and never partly right
                exact = answer in golds
                f1 = float(exact)
        return self._scored(sample, prediction, answer or None, exact, f1)

    def failure(self, sample: Sample, prediction: Prediction, cause: str) -> Score:
        return self._scored(sample, prediction, None, False, 0.0).replace(outcome="failed", note=cause)

    def compare(self, answer: str, gold: str) -> tuple[bool, float]:
        """Whether the answer is the gold one, and its F1."""
        # An answer such as "A" or "%" would otherwise be no words, and equal any other of its kind.
        said, wanted = (squad_words(text) or [text.strip().lower()] for text in (answer, gold))
        return said == wanted, shared_f1(said, wanted)

    def _best(self, answer: str, golds: list[str]) -> tuple[bool, float]:
        results = [self.compare(answer, gold) for gold in dict.fromkeys(golds)]
        return any(exact for exact, _ in results), max(f1 for _, f1 in results)

    def _answer(self, sample: Sample, prediction: Prediction) -> tuple[str | None, bool]:
        """The text to score, and whether the extractors, which make characters plain, have rewritten it."""
        whole, golds = split_reasoning(prediction.text)[1].strip(), references(sample)
        if not whole:
            return (
                None if prediction.cut_off or prediction.text.strip() or prediction.reasoning else "",
                False,
            )
        if not prediction.cut_off and self._best(whole, golds)[0]:
            return whole, False
        question = question_of(sample)
        text, cut_off = answer_part(prediction.text, prediction.cut_off, question)
        readings = text_readings(prediction.text, cut_off=prediction.cut_off, question=question)
        marked = next((statement for statement in statements(text) if statement.text), None)
        if "\n" not in whole and "**" not in whole and text == plain(whole) and not marked:
            return None if cut_off else whole, False
        if marked and readings:  # the extractors pass over words such as "most" and "just"
            readings.append(text[marked.at :].lstrip().partition("\n")[0])
        plain_golds = list(map(plain, golds))
        if matching := next((each for each in readings if self._best(each, plain_golds)[0]), None):
            return matching, True
        if marked:
            return next(iter(readings), None), True
        if cut_off:  # a base model answers in one line, and writes on
            first, newline, _ = text.partition("\n")
            return first if newline and not first.endswith(":") else None, True
        return (whole, False) if text == plain(whole) else (text or None, True)

    def _scored(
        self, sample: Sample, prediction: Prediction, answer: str | None, exact: bool, f1: float
    ) -> Score:
        results: dict[str, Any] = {"exact_match": exact, "f1": f1}
        score = self.verdict(sample, prediction, answer and shortened(answer), results.pop(self.metric))
        metrics: dict[str, Any] = {name: float(result) for name, result in results.items()}
        if self.no_answer:
            has_none = float(self.no_answer in references(sample))
            metrics["has_answer_f1"] = f1 * (1 - has_none), 1 - has_none
            metrics["no_answer_accuracy"] = f1 * has_none, has_none
        return score.replace(metrics=metrics)


@dataclass(kw_only=True)
class Drop(ShortAnswer):
    """DROP's exact match and F1: numbers must agree, and the spans of an answer may come in any order.

    A gold answer has semicolons between its spans.
    """

    metric: Literal["exact_match", "f1"] = "f1"

    def compare(self, answer: str, gold: str) -> tuple[bool, float]:
        wanted = _spans(gold.split(";"))
        listed = [part for part in _LIST_SEPARATOR.split(answer) if part.strip()]
        splits = [answer.split(";")]
        if len(wanted) > 1:
            splits.append(listed)
        elif " and " in gold:  # which is how OpenAI's copy of the data joins spans
            splits.append([" and ".join(listed)])
        results = [(sorted(said) == sorted(wanted), _spans_f1(said, wanted)) for said in map(_spans, splits)]
        return max(results)


def _spans(texts: list[str]) -> list[list[str]]:
    spans = [_drop_words(text) or [text.strip().lower()] for text in texts if text.strip()]
    return spans or [[""]]


def _drop_words(text: str) -> list[str]:
    words = []
    for token in text.replace("-", " ").split():
        if number := _DECIMAL.fullmatch(token):
            words.append(str(float(number[1].replace(",", ""))))
        else:
            words += [str(float(word)) if word.isdecimal() else word for word in squad_words(token)]
    return words


def _spans_f1(said: list[list[str]], wanted: list[list[str]]) -> float:
    weights = [[_span_f1(set(one), set(other)) for one in said] for other in wanted]
    return round(best_total(weights) / max(len(said), len(wanted)), 2)


def _span_f1(said: set[str], wanted: set[str]) -> float:
    numbers = set(filter(_DECIMAL.fullmatch, wanted))
    return 0.0 if numbers and not numbers & said else 2 * len(said & wanted) / (len(said) + len(wanted))


class LocalNumber(Number):
    """A number as the subset's language writes it: in German, `70.000,00` is seventy thousand."""

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        text = prediction.text
        if sample.subset in ("de", "es", "fr", "ru"):  # the languages with a decimal comma
            text = _GROUPED.sub(lambda found: re.sub(r"\D", "", found[0]), text)
            text = _DECIMAL_COMMA.sub(".", text)
        return super().score(sample, prediction.replace(prediction=text))
