"""Evaluators that find one answer in a reply and compare it with the gold one."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from string import ascii_uppercase

from hbench._settings import as_list
from hbench.datasets import Dataset
from hbench.errors import InputError
from hbench.evaluators.base import Evaluator, context_of, question_of, references, shortened
from hbench.evaluators.extract import extract_choice, extract_number, normalise, parse_number
from hbench.evaluators.extract.numbers import SCALES
from hbench.evaluators.extract.text import (
    answer_part,
    declines,
    extract_polar,
    is_in_doubt,
    mentions,
    plain,
    polar_pair,
    simplified,
    spaced,
    text_readings,
)
from hbench.models.reasoning import split_reasoning
from hbench.records import Prediction, Sample, Score

_LIKE_JSON = re.compile(r'\s*(\[\s*)?\{\s*["}]')
_LETTER = re.compile(r"\(?([A-Z])\)?")
_OPTION_LABEL = re.compile(r"(?<![^\s?:。])\(?([A-Z])(?:[.):] |[.)、](?![A-Za-z]\.))")
_IN_UNITS_OF = re.compile(r"(?:\bin|\bhow many|多少) ?(thousand|million|billion|trillion|万|亿)", re.I)


@dataclass(kw_only=True)
class Choice(Evaluator):
    """The option that the reply chooses."""

    fuzzy: bool = True  # fall back on the nearest option by edit distance

    votes = True

    def check(self, samples: Sequence[Sample]) -> None:
        for sample in samples:
            if _as_choice(sample) is None:
                raise InputError(f"Sample {sample.id} has no options. Choose another evaluator.")

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        if sample.select_all:
            from hbench.evaluators.extract.selections import extract_selection

            chosen = extract_selection(
                prediction.text, sample.options, cut_off=prediction.cut_off, question=question_of(sample)
            )
            return self.verdict(sample, prediction, chosen, chosen == sorted(sample.gold))
        options, right_letters = _as_choice(sample) or ((), [])
        letter, fuzzy = extract_choice(
            prediction.text,
            options,
            cut_off=prediction.cut_off,
            fuzzy=self.fuzzy,
            question=question_of(sample),
        )
        return self.verdict(sample, prediction, letter, letter in right_letters).replace(fuzzy=fuzzy)


class Number(Evaluator):
    """The reply's final number, compared by value."""

    votes = True

    def check(self, samples: Sequence[Sample]) -> None:
        for sample in samples:
            if any(parse_number(gold) is None for gold in references(sample)):
                problem = f"Sample {sample.id} has the answer {sample.gold!r}, which is no number."
                raise InputError(f"{problem} Correct it, or use evaluator=exact or evaluator=math.")

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        question = context_of(sample)
        answer = extract_number(prediction.text, cut_off=prediction.cut_off, question=question)
        accepted = {value for gold in references(sample) if (value := parse_number(gold)) is not None}
        # Asked "how many million?", a reply of "3 million" means the gold answer 3.
        unit = _IN_UNITS_OF.search(simplified(question))
        if unit and unit[1].lower() in simplified(prediction.text).lower():
            accepted |= {value * SCALES[unit[1].lower()] for value in accepted}
        right = answer is not None and parse_number(answer) in accepted
        return self.verdict(sample, prediction, answer, right)


@dataclass(kw_only=True)
class ExactMatch(Evaluator):
    """The reply's answer, equal to a gold one apart from case, a leading article and punctuation."""

    strict: bool = False  # compare the whole reply as it is, but for white space around it

    votes = True

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        form = str.strip if self.strict else normalise
        accepted = {form(gold) for gold in references(sample)}
        if self.strict:
            whole = split_reasoning(prediction.text)[1].strip()
            readings = [whole] if whole and not prediction.cut_off else []
        else:
            readings = text_readings(prediction.text, cut_off=prediction.cut_off, question=context_of(sample))
        matching = [reading for reading in readings if form(reading) in accepted]
        if not matching and readings and declines(readings[0]):
            readings = []
        answer = next((shortened(form(reading)) for reading in matching + readings), None)
        return self.verdict(sample, prediction, answer, bool(matching))


class Contains(Evaluator):
    """Whether a gold answer stands anywhere in the reply, as whole words."""

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        text, cut_off = answer_part(prediction.text, prediction.cut_off, context_of(sample))
        words = spaced(text)
        found = next((gold for gold in references(sample) if any(mentions(gold, words))), None)
        otherwise = shortened(text) if text and not cut_off else None
        return self.verdict(sample, prediction, found or otherwise, found is not None)


@dataclass(kw_only=True)
class Regex(Evaluator):
    """The last match of a pattern (its first group that matched, if any), compared as by `ExactMatch`."""

    pattern: str | None = None
    first: bool = False  # take the first match instead

    votes = True

    def same_answer(self, first: str, second: str) -> bool:
        return normalise(first) == normalise(second)

    def check(self, samples: Sequence[Sample]) -> None:
        if not self.pattern:
            raise InputError("""evaluator=regex needs a pattern, as in "evaluator.pattern='is (\\w+)'".""")
        try:
            re.compile(self.pattern)
        except re.error as error:
            raise InputError(f"evaluator.pattern is no regular expression ({error}). Correct it.") from None

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        answer, text = None, split_reasoning(prediction.text)[1]
        first = re.search(self.pattern or "", text)
        in_doubt = prediction.cut_off and first and is_in_doubt(plain(text[first.end() - 1 :]), 0)
        for found in re.finditer(self.pattern or "", "" if in_doubt else text):
            answer = next((group for group in found.groups() if group), found[0]).strip() or answer
            if self.first and answer:
                break
        right = answer is not None and normalise(answer) in map(normalise, references(sample))
        return self.verdict(sample, prediction, answer and shortened(answer), right)


@dataclass(kw_only=True)
class Auto(Evaluator):
    """Scores each sample by its kind: an option, a number, yes or no, JSON, or else a text to match."""

    fuzzy: bool = True

    votes = True

    def suited_to(self, dataset: Dataset) -> Evaluator:
        golds = [sample.gold for sample in dataset.samples if sample.gold is not None]
        # An answer with a slip in it is then refused, and not compared as text.
        meant = (_is_json(gold) or str(gold).lstrip().startswith("{") for gold in golds)
        is_json = all(meant) and any(map(_is_json, golds)) if golds else dataset.json_schema
        return _json_match(self.metric).suited_to(dataset) if is_json and type(self) is Auto else self

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        if _is_json(sample.gold):  # among answers of other kinds, which have no fields to count
            return _json_match(self.metric).score(sample, prediction).replace(metrics={})
        golds = references(sample)
        if _as_choice(sample):
            return Choice(fuzzy=self.fuzzy).score(sample, prediction)
        if all(map(_is_quantity, golds)):
            return Number().score(sample, prediction)
        if len(golds) == 1 and (pair := polar_pair(golds[0])):
            says_yes = extract_polar(
                prediction.text, cut_off=prediction.cut_off, question=question_of(sample)
            )
            answer = None if says_yes is None else pair[not says_yes]
            return self.verdict(sample, prediction, answer, answer == normalise(golds[0]))
        return ExactMatch().score(sample, prediction)


def _json_match(metric: str) -> Evaluator:
    from hbench.evaluators.json_match import JsonMatch

    return JsonMatch(metric=metric)


def _is_json(gold: object) -> bool:
    """Whether the gold answer is a JSON object or a nested array, or the text of one."""

    def is_structured(value: object) -> bool:
        if isinstance(value, str) and _LIKE_JSON.match(value):
            from hbench.evaluators.extract.json_values import parse_json

            with suppress(ValueError):
                value = parse_json(value)
        return isinstance(value, dict | list)

    return bool(golds := as_list(gold)) and all(map(is_structured, golds))


def _is_quantity(gold: str) -> bool:
    is_code = re.match(r"\s*0\d", gold)  # 007 is not the number 7
    return not is_code and parse_number(gold) is not None


def _as_choice(sample: Sample) -> tuple[Sequence[str], list[str]] | None:
    """The options and the right letters. A gold answer of "B" may point into a list in the question."""
    if sample.options:
        return sample.options, references(sample)
    if gold := _LETTER.fullmatch(str(sample.gold).strip()):
        options = _listed_options(plain(question_of(sample)))
        if len(options) > max(1, ascii_uppercase.index(gold[1])):
            return options, [gold[1]]
    return None


def _listed_options(question: str) -> list[str]:
    """The longest run of A, B, C... in the question, and of equal ones the last."""
    runs: list[list[re.Match[str]]] = []
    for label in _OPTION_LABEL.finditer(question):
        if label[1] == "A":
            runs.append([label])
        elif runs and ord(label[1]) == ord(runs[-1][-1][1]) + 1:
            runs[-1].append(label)
    run = max(reversed(runs), key=len, default=[])
    ends = [label.start() for label in run[1:]] + [len(question)]
    texts = (question[label.end() : end] for label, end in zip(run, ends, strict=False))
    return [text.strip().partition("\n")[0] for text in texts]
