"""Evaluators of exam papers, in which a question may have several right options, or several parts."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hbench.analysis.scores import ratio_interval
from hbench.evaluators.base import Evaluator, question_of, references
from hbench.evaluators.extract import extract_choice
from hbench.evaluators.extract.text import answer_part, unwrapped
from hbench.evaluators.matching import Choice
from hbench.evaluators.maths import Math
from hbench.models.reasoning import split_reasoning
from hbench.records import Figure, Prediction, Sample, Score

_MARKER = re.compile(
    r"(?:答案|故选|正确的?选项|正确的|\banswers?|\bcorrect options?|\\boxed\{)"
    r"(?:[\s】\]:：]|应该?|依次|分别|选项|选|[是为有]|\b(?:is|are|options?)\b){0,12}",
    re.IGNORECASE,
)
_GAP = r"(?:[ \t,，、;；/&+和与及()（）.．:：\-]|\d|\band\b|\\[ ,;]|\\quad)"
_LETTERS = r"(?<![A-Za-z])[A-G]{1,20}(?![A-Za-z'’])"
_RUN = re.compile(rf"(?:{_GAP}{{0,12}}{_LETTERS}){{1,20}}")
_NUMBERED = re.compile(rf"(?<![\d.])\d{{1,2}}[ ]?(?:[.．、:：)）]|题[:：]?)[ (（]{{0,2}}({_LETTERS})")
_LONGEST_ANSWER = 2000


def _opening_letters(text: str) -> str:
    """The letters of options with which the text opens, as in "A, C and D" or "1. B 2. A"."""
    found = _RUN.match(text)
    return "".join(re.findall(_LETTERS, found[0])) if found else ""


def _listed_letters(text: str) -> str:
    """The letters that open the text, or each of its first lines if these hold one each."""
    letters = ""
    for line in text[:_LONGEST_ANSWER].strip().split("\n"):
        found = _opening_letters(line)
        if not found or (letters and len(found) > 1 and not re.match(r"\W*\d", line)):
            break
        letters += found
        if len(found) > 1 and not re.match(r"\W*\d", line):
            break
    return letters


def _marked(prediction: Prediction) -> tuple[list[str], str]:
    """The letters after each mark of an answer, and the text to search otherwise (none if it was cut off)."""
    text, cut_off = answer_part(prediction.text, prediction.cut_off)
    text = unwrapped(text).replace("$", "").replace("**", "")
    tails = [text[mark.end() : mark.end() + _LONGEST_ANSWER] for mark in _MARKER.finditer(text)]
    # The letters at the very end of a reply that was cut off may be only some of them.
    whole = [tail for tail in tails if not cut_off or "\n" in tail.strip() or "<eoa>" in tail]
    return list(filter(None, map(_listed_letters, whole))), "" if cut_off else text


def _chosen_set(sample: Sample, prediction: Prediction) -> str | None:
    """All the options that the reply chooses, in alphabetical order."""
    marked, text = _marked(prediction)
    letters = marked[-1] if marked else _listed_letters(text) or _opening_letters(text.rpartition("\n")[2])
    return "".join(sorted(set(letters))) or (_chosen_one(sample, prediction) if text else None)


def _chosen_one(sample: Sample, prediction: Prediction) -> str | None:
    text = prediction.text.replace("<eoa>", "").replace("<eoe>", "").replace("【答案】", "答案：")
    options = sample.options or "ABCD"
    question = question_of(sample)
    return extract_choice(text, options, cut_off=prediction.cut_off, fuzzy=False, question=question)[0]


def _chosen_in_turn(prediction: Prediction, count: int) -> list[str] | None:
    """A letter for each of a question's parts."""
    marked, text = _marked(prediction)
    readings = [
        *marked[-1:],
        "".join(marked),
        "".join(_opening_letters(tail)[:1] for tail in re.split(r"【答案】\s*", text)[1:]),
        _listed_letters(text),
        "".join(_NUMBERED.findall(text)),
    ]
    return next((list(letters) for letters in readings if len(letters) == count), None)


class AgiEval(Math):
    """Scores each question by its kind: one option, exactly the right options, or a formula."""

    def check(self, samples: Sequence[Sample]) -> None:
        if formulas := [sample for sample in samples if not sample.options]:
            super().check(formulas)

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        if not sample.options:
            # The authors part the values of several blanks with semicolons.
            gold = str(sample.gold).replace("$", "").replace(";", ", ")
            reply = prediction.replace(prediction=re.sub(r"(?<!\\)[;；]", ", ", prediction.text))
            return super().score(sample.replace(gold=gold), reply).replace(gold=sample.gold)
        sample = sample.replace(options=tuple(re.sub(r"^\(.\)", "", option) for option in sample.options))
        if sample.fields.get("kind") != "several" and len(references(sample)) == 1:
            return Choice(fuzzy=False).score(sample, prediction)
        answer = _chosen_set(sample, prediction)
        return self.verdict(sample, prediction, answer, answer == "".join(sorted(references(sample))))


@dataclass(kw_only=True)
class Gaokao(Evaluator):
    """The share of the exam's points. Naming only some of the right options earns half of a question's."""

    metric: str = "question_score"

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        golds = str(sample.gold).split()
        if len(golds) > 1:
            answers = _chosen_in_turn(prediction, len(golds))
        else:
            choose = _chosen_set if sample.fields.get("kind") == "several" else _chosen_one
            answers = [answer] if (answer := choose(sample, prediction)) else None
        share, theirs = _share(answers or [], golds), _share(_as_the_authors_read(sample, prediction), golds)
        score = self.verdict(sample, prediction, answers and " ".join(answers), share == 1)
        return score.replace(score=share, metrics=_points(sample, share, theirs))

    def failure(self, sample: Sample, prediction: Prediction, cause: str) -> Score:
        return super().failure(sample, prediction, cause).replace(metrics=_points(sample, 0, 0))

    def overall(
        self, pairs: Sequence[tuple[Sample, Prediction]], scores: Sequence[Score], folder: Path
    ) -> list[Figure]:
        if all(score.outcome == "failed" for score in scores):
            return [Figure(metric="points", value=None, headline=True)]
        worth = {sample.id: _worth(sample) for sample, _ in pairs}
        shares: dict[str, list[float]] = {}
        for score in scores:
            shares.setdefault(score.id, []).append(score.score)
        clusters = [(worth[id] * sum(each) / len(each), worth[id]) for id, each in shares.items()]
        value = sum(points for points, _ in clusters) / sum(out_of for _, out_of in clusters)
        low, high = (round(100 * bound, 4) for bound in ratio_interval(clusters))
        return [Figure(metric="points", value=round(100 * value, 4), ci95=(low, high), headline=True)]


def _as_the_authors_read(sample: Sample, prediction: Prediction) -> list[str]:
    """The answers by the rules of the published scores, which take a capital letter wherever it stands."""
    text, count = split_reasoning(prediction.text)[1], len(str(sample.gold).split())
    if sample.fields.get("kind") == "several":
        text = "".join(text.split())
        start = text.find("【答案】")
        letters = "".join(re.findall("[A-D]", text[start:] if start > 0 else text[-10:]))
        return [letters] if letters else []
    if sample.subset == "English_Cloze_Test":
        return re.findall("[A-G]", text)[:count]
    if count == 1 and sample.subset != "Chinese_Lang_and_Usage_MCQs":
        return re.findall("[A-D]", text)[-1:]
    marked = re.findall(r"【答案】[\s:：]{0,20}([A-Z])", text)
    return marked if len(marked) == count else re.findall("[A-Z]", text)[:count]


def _share(answers: Sequence[str], golds: Sequence[str]) -> float:
    if len(answers) != len(golds):
        return 0.0
    pairs = zip(answers, golds, strict=True)
    return sum(1 if answer == gold else 0.5 * (set(answer) <= set(gold)) for answer, gold in pairs) / len(
        golds
    )


def _points(sample: Sample, share: float, theirs: float) -> dict[str, float | tuple[float, float]]:
    worth = _worth(sample)
    return {"points": (share * worth, worth), "points_authors_rule": (theirs * worth, worth)}


def _worth(sample: Sample) -> float:
    return float(sample.fields.get("points", 1)) * len(str(sample.gold).split())
