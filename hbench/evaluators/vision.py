"""The rules by which ChartQA, MMMU and MathVista compare an answer with the gold one."""

import re
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction

from hbench.evaluators.base import Evaluator, context_of, references, shortened
from hbench.evaluators.extract import extract_number, normalise, parse_number
from hbench.evaluators.extract.text import (
    BOLD,
    WINDOW,
    answer_part,
    declines,
    first_sentence,
    is_in_doubt,
    mentions,
    spaced,
    statements,
    text_readings,
)
from hbench.evaluators.matching import Auto, Choice
from hbench.records import Prediction, Sample, Score

_RELAXED = 0.05
_WORDS_OF_A_SENTENCE = 3
_FIRST_NUMBER = re.compile(r"[$€£]?(-?\d[\d,]*(?:\.\d+)?) ?(?:%|[^\W\d]+)?")
_NUMBER_IN_LATEX = re.compile(r"(?:\$\$?|\\\() ?(-?[\d.]+(?:\\?%)?) ?(?:\$\$?|\\\))")
_LABELLED_LETTER = re.compile(r"(?:\w+ )?\(?([A-Za-z])\)?")
_OPTION_LABEL = re.compile(r"\([A-Z]\)")
_LIST = re.compile(r"\[[^\[\]]{0,400}\]")


@dataclass(kw_only=True)
class RelaxedAccuracy(Evaluator):
    """ChartQA's rule: a number within 5% of the gold one, where 24% is 0.24, or else the same text.

    `lenient_accuracy` also takes 24% for 24, and overlooks units, separators, brackets and punctuation.
    """

    metric: str = "relaxed_accuracy"

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        golds, readings = references(sample), _readings(sample, prediction)
        text, cut_off = answer_part(prediction.text, prediction.cut_off, context_of(sample))
        if text and not cut_off and len(text) <= WINDOW:
            readings.append(text)  # untidied, since a chart's label may end in an asterisk
        if readings and len(readings[0].split()) >= _WORDS_OF_A_SENTENCE:
            if any(_number(gold) is not None for gold in golds):
                readings = [str(float(value))] if (value := _value(sample, prediction)) is not None else []
            elif polar := _yes_or_no(sample, prediction):
                readings.insert(0, polar)
        right = [reading for reading in readings if any(_is_near(reading, gold) for gold in golds)]
        if not right and readings and declines(readings[0]):
            readings = []
        lenient = right or any(_is_near(_bare(each), _bare(gold)) for each in readings for gold in golds)
        score = self.verdict(sample, prediction, next(map(shortened, right + readings), None), bool(right))
        return score.replace(metrics={"lenient_accuracy": float(bool(lenient))})


def _number(text: str) -> float | None:
    if wrapped := _NUMBER_IN_LATEX.fullmatch(text):
        text = wrapped[1].replace("\\", "")
    with suppress(ValueError):
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    return None


def _is_near(answer: str, gold: str) -> bool:
    found, expected = _number(answer), _number(gold)
    if found is not None and expected:
        return abs(found - expected) / abs(expected) <= _RELAXED
    return answer.lower() == gold.lower() or found == expected == 0


def _bare(text: str) -> str:
    if number := _FIRST_NUMBER.fullmatch(text[:WINDOW]):
        return number[1].replace(",", "")
    return normalise(text.strip("[]").replace(",", ", "))


def _yes_or_no(sample: Sample, prediction: Prediction) -> str | None:
    is_polar = str(sample.gold).lower() in ("yes", "no")
    return Auto().score(sample, prediction).answer if is_polar else None


class Mmmu(Evaluator):
    """An option, a number that is right to two decimals, or an answer that holds the gold words."""

    votes = True

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        if sample.options:
            return _chosen(sample, prediction, fuzzy=False)
        golds = references(sample)
        numbers = {gold: number for gold in golds if (number := parse_number(gold)) is not None}
        if numbers:
            value = _value(sample, prediction)
            right = value is not None and any(
                value == number if "/" in gold else _rounded(value, 2) == _rounded(number, 2)
                for gold, number in numbers.items()
            )
            return self.verdict(sample, prediction, None if value is None else f"{float(value):.15g}", right)
        answer = next(iter(_readings(sample, prediction)), None)
        if answer is None or declines(answer):
            return self.verdict(sample, prediction, None, False)
        answer = shortened(answer)
        return self.verdict(
            sample, prediction, normalise(answer), any(_holds(answer, gold) for gold in golds)
        )


def _holds(answer: str, gold: str) -> bool:
    if len(gold) == 1:  # a label in the image, which must not be taken for the article
        letter = _LABELLED_LETTER.fullmatch(answer)
        return (
            letter[1].lower() == gold.lower()
            if letter
            else bool(re.search(rf" {re.escape(gold)}\W*$", answer))
        )
    return any(mentions(gold, spaced(answer)))


@dataclass(kw_only=True)
class MathVista(Evaluator):
    """An option, a whole number, a number to the decimals that the question asks for, or a list."""

    # The reply is an answer that was extracted elsewhere, and is read as the authors' script reads it.
    extracted: bool = False

    votes = True

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        if self.extracted:
            answer = _as_the_authors(sample, prediction.text.strip())
            return self.verdict(sample, prediction, answer, answer in references(sample))
        if sample.options:
            return _chosen(sample, prediction, fuzzy=True)
        if (gold := parse_number(str(sample.gold))) is None:
            text, cut_off = answer_part(prediction.text, prediction.cut_off)
            lists = [] if cut_off else _LIST.findall(text[-4 * WINDOW :])
            answer = "".join(lists[-1].split()) if lists else None
            return self.verdict(sample, prediction, answer, answer == "".join(str(sample.gold).split()))
        if (value := _value(sample, prediction)) is None:
            return self.verdict(sample, prediction, None, False)
        if (decimals := sample.fields.get("decimals")) is not None:
            value = _rounded(value, decimals)
        return self.verdict(sample, prediction, f"{float(value):.15g}", value == gold)


def _as_the_authors(sample: Sample, text: str) -> str | None:
    """Any text picks the nearest option, no text included, and a whole number is cut from a decimal one."""
    from rapidfuzz.distance.Levenshtein import distance

    text = text[: 4 * WINDOW]
    if sample.options:
        letters = [chr(ord("A") + place) for place in range(len(sample.options))]
        if bracketed := re.search(r"\(([a-zA-Z])\)", text):
            text = bracketed[1].upper()
        edits = [distance(text, option) for option in sample.options]
        return text if text in letters else letters[edits.index(min(edits))]
    if parse_number(str(sample.gold)) is None:
        return text
    with suppress(ValueError, OverflowError):
        decimals = sample.fields.get("decimals")
        return str(int(float(text)) if decimals is None else round(float(text), decimals))
    return None


def _readings(sample: Sample, prediction: Prediction) -> list[str]:
    return text_readings(prediction.text, cut_off=prediction.cut_off, question=context_of(sample))


def _chosen(sample: Sample, prediction: Prediction, *, fuzzy: bool) -> Score:
    # A text that two options have would name neither.
    options = [
        "(repeated)" if text in sample.options[:at] else text for at, text in enumerate(sample.options)
    ]
    sample, choice = sample.replace(options=tuple(options)), Choice(fuzzy=fuzzy)
    score = choice.score(sample, prediction)
    if score.answer is None:
        labelled = [each for each in _stressed(sample, prediction)[1] if _OPTION_LABEL.match(each)]
        if len({each[:3] for each in labelled}) == 1:
            return choice.score(sample, prediction.replace(prediction=labelled[0]))
    return score


def _stressed(sample: Sample, prediction: Prediction) -> tuple[str, list[str]]:
    """The reply, and its phrases in bold if it marks nothing else as its answer."""
    text, cut_off = answer_part(prediction.text, prediction.cut_off, context_of(sample))
    if "**" not in text or cut_off or statements(text) or is_in_doubt(text, 0):
        return text, []
    return text, [each for each in BOLD.findall(text) if not each.endswith(":")]


def _value(sample: Sample, prediction: Prediction) -> Fraction | None:
    # Asked about an image, a model often answers first, and then describes the rest of what it sees.
    text, bold = _stressed(sample, prediction)
    opens = bold and (len(bold) == 1 or first_sentence(text).count("**") == 2)
    answers_first = opens and "=" not in text and not text.startswith(("*", "#"))
    answer = (extract_number(bold[0]) if answers_first else None) or extract_number(
        prediction.text, cut_off=prediction.cut_off, question=context_of(sample)
    )
    value = None if answer is None else Fraction(answer)
    return value if value is not None and abs(value) < 10**300 else None


def _rounded(value: Fraction, decimals: int) -> Fraction:
    """Halves go away from zero, as a person rounds them."""
    scale: int = 10**decimals
    return Fraction(int(abs(value) * scale + Fraction(1, 2)), scale) * (-1 if value < 0 else 1)
