"""Evaluators that find one answer in a reply and compare it with the gold one."""

from collections.abc import Sequence
from dataclasses import dataclass

from hbench.errors import InputError
from hbench.evaluators.base import Evaluator
from hbench.evaluators.extract import extract_choice, extract_number, extract_text, normalise, parse_number
from hbench.records import Prediction, Sample, Score


@dataclass(kw_only=True)
class Choice(Evaluator):
    """The option that the reply chooses."""

    fuzzy: bool = True  # fall back on the nearest option by edit distance

    def check(self, samples: Sequence[Sample]) -> None:
        for sample in samples:
            if not sample.options:
                raise InputError(f"Sample {sample.id} has no options. Choose another evaluator.")

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        letter, fuzzy = extract_choice(
            prediction.text, sample.options, cut_off=prediction.cut_off, fuzzy=self.fuzzy
        )
        return self.verdict(sample, prediction, letter, letter == sample.gold).replace(fuzzy=fuzzy)


class Number(Evaluator):
    """The reply's final number, compared by value."""

    def check(self, samples: Sequence[Sample]) -> None:
        for sample in samples:
            if parse_number(str(sample.gold)) is None:
                problem = f"Sample {sample.id} has the answer {sample.gold!r}, which is no number."
                raise InputError(f"{problem} Correct it, or use evaluator=exact.")

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        answer = extract_number(prediction.text, cut_off=prediction.cut_off)
        right = answer is not None and parse_number(answer) == parse_number(str(sample.gold))
        return self.verdict(sample, prediction, answer, right)


class ExactMatch(Evaluator):
    """The reply's answer, equal to the gold one apart from case, articles and punctuation."""

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        golds = sample.gold if isinstance(sample.gold, list) else [sample.gold]
        accepted = {normalise(str(gold)) for gold in golds}
        answer = extract_text(prediction.text, cut_off=prediction.cut_off)
        if prediction.text.strip() and normalise(prediction.text) in accepted:
            answer = prediction.text.strip()
        return self.verdict(sample, prediction, answer, answer is not None and normalise(answer) in accepted)


class Auto(Evaluator):
    """By each sample's kind: `Choice` with options, `Number` for a numeric answer, else `ExactMatch`."""

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        if sample.options:
            return Choice().score(sample, prediction)
        gold = str(sample.gold).strip()
        is_code = gold[:1] == "0" and gold[1:2].isdigit()  # 007 is not the number 7
        numeric = not is_code and parse_number(gold) is not None
        return (Number() if numeric else ExactMatch()).score(sample, prediction)
