"""Scores mathematical equivalence, which math-verify decides in a process of its own."""

import atexit
import json
import os
import re
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from hbench._extras import require
from hbench._settings import PositiveFloat
from hbench.errors import InputError
from hbench.evaluators.base import Evaluator, context_of, references
from hbench.evaluators.extract import extract_number, last_boxed, normalise, parse_number
from hbench.evaluators.extract.formulas import as_latex, extract_formulas
from hbench.evaluators.extract.text import unwrapped
from hbench.records import Figure, Prediction, Sample, Score

_LONGEST_FORMULA = 2000
_REMEMBERED_ANSWERS = 4096
_GAVE_UP = "Too hard to compare within evaluator.timeout_s."
# `(C)`, `north east`; not `xy`
_WORDS = re.compile(r"\(?[A-Z]\)?|[A-Za-z]{3,}(?: [A-Za-z]+)*")
# `she sells`; not `\frac{a}{b}`
_PROSE_WORD = re.compile(r"(?<![\\\w{])[A-Za-z]{3,}")
_FEWEST_WORDS_OF_WORKING = 8
# `04:30`; not `1:2`
_TIME = re.compile(r"0?([12]?\d):([0-5]\d)(?![\d:])")
# What parts two values: `1, 2`, `\pm 2`; not `1,000`
_SEPARATOR = re.compile(r",(?!\d{3}\b|\\!|\})|\\pm|\\cup|\b(?:or|and)\b")
# What leaves the order of factors as it is: `^{-1}`, `^T`, `\cdot`; not `+`
_AROUND_FACTORS = re.compile(
    r"\^\{?(?:-?\d+|T|\\top)\}?|\\(?:cdot|times|vec|overrightarrow|left|right)|[\d\s{}()*]"
)
# `52_8`, `52`; not `x_8`
_BASE = re.compile(r"(\d+)(?:_\{?(\d+)\}?)?")


@dataclass(kw_only=True)
class Math(Evaluator):
    """The reply's final formula, right if it is equivalent to the gold one."""

    timeout_s: PositiveFloat = 5.0  # of processor time, for each comparison

    votes = True
    _given_up = 0

    def check(self, samples: Sequence[Sample]) -> None:
        require("evaluator=math", "math_verify")
        worked = [sample for sample in samples if all(map(_is_working, references(sample)))]
        if len(worked) > len(samples) / 2:
            raise InputError(
                f"The answer of sample {worked[0].id} is a worked solution with no \\boxed{{}}, which no "
                "reply could equal. Check dataset.path, or give the final answers alone."
            )

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        parts = extract_formulas(prediction.text, cut_off=prediction.cut_off, question=context_of(sample))
        answer = ", ".join(parts)[:_LONGEST_FORMULA]
        if not answer:
            return self.verdict(sample, prediction, None, False)
        golds = [as_latex(last_boxed(gold) or gold) for gold in references(sample)]
        try:
            if len(parts) > 1 and not any(_has_parts(gold, parts[-1]) for gold in golds):
                answer, *rivals = (part[:_LONGEST_FORMULA] for part in reversed(parts))
                if not all(self._equivalent(rival, answer) for rival in rivals):
                    return self.verdict(sample, prediction, None, False)
            right = any(self._equivalent(gold, answer) for gold in golds)
        except TimeoutError:
            return self.verdict(sample, prediction, answer, False).replace(note=_GAVE_UP)
        except ChildProcessError as error:
            return self.failure(sample, prediction, str(error))
        return self.verdict(sample, prediction, self._canonical(answer), right)

    def same_answer(self, first: str, second: str) -> bool:
        with suppress(TimeoutError, ChildProcessError):
            return self._equivalent(first, second, in_vote=True)
        return False

    def overall(
        self, pairs: Sequence[tuple[Sample, Prediction]], scores: Sequence[Score], folder: Path
    ) -> list[Figure]:
        self._given_up = sum(score.note == _GAVE_UP for score in scores)
        return []

    def notes(self) -> list[str]:
        note = f"{self._given_up} answers took over {self.timeout_s:g} s to compare, and count as wrong."
        return [note] if self._given_up else []

    def _equivalent(self, gold: str, answer: str, *, in_vote: bool = False) -> bool:
        if gold == answer:
            return True
        values = _number(gold), _number(answer)
        if None not in values and values[0] == values[1]:
            return True
        # math-verify rounds to six places, which would equate small decimals, and ignores a number's base.
        if values[0] is not None and values[1] is not None and "%" not in gold + answer:
            rounded = re.search("/|frac", gold + answer) and "." in gold + answer
            if not rounded or abs(values[0] - values[1]) * 1000 > abs(values[0]):
                return False
        # It also reads the time 4:30 as a ratio, and takes a set for a pair.
        if len({found.groups() for text in (gold, answer) if (found := _TIME.match(text))}) > 1:
            return False
        if gold.startswith(("(", r"\left(")) and answer.startswith((r"\{", r"\left\{")):
            return False
        if all(based := [_BASE.fullmatch(gold), _BASE.fullmatch(answer)]):
            digits, bases = zip(*(found.groups() for found in based if found), strict=True)
            return digits[0] == digits[1] and (None in bases or bases[0] == bases[1])
        if _WORDS.fullmatch(unwrapped(gold).strip()) and normalise(gold) == normalise(answer):
            return True
        if (in_vote and not _are_near(gold, answer, self.timeout_s)) or _is_reordered(gold, answer):
            return False
        return bool(_ask_math_verify("equivalent", [gold, answer], self.timeout_s))

    def _canonical(self, answer: str) -> str:
        """One spelling for the common ways to write a value."""
        if "%" not in answer and parse_number(answer) is not None:
            return extract_number(answer) or answer
        if _WORDS.fullmatch(answer) or sum(map(str.isupper, answer)) > 1:  # tidying would sort the letters
            return answer
        with suppress(TimeoutError, ChildProcessError):
            tidied: str = _ask_math_verify("canonical", [answer], self.timeout_s)
            return (
                self._canonical(tidied) if "%" not in tidied and parse_number(tidied) is not None else tidied
            )
        return answer


_number = lru_cache(maxsize=_REMEMBERED_ANSWERS)(parse_number)


def _are_near(first: str, second: str, timeout_s: float) -> bool:
    """Whether two answers could be equivalent. A vote compares all pairs, and this reads each just once."""
    ours, theirs = _sizes(first, timeout_s), _sizes(second, timeout_s)
    if ours is None or theirs is None or len(ours) != len(theirs):
        return False
    tolerance = 2e-3 if "." in first + second else 1e-9
    return all(abs(one - other) <= tolerance for one, other in zip(ours, theirs, strict=True))


@lru_cache(maxsize=_REMEMBERED_ANSWERS)
def _sizes(answer: str, timeout_s: float) -> list[float] | None:
    with suppress(TimeoutError):
        return list(_ask_math_verify("sizes", [answer], timeout_s))
    return None


def _has_parts(gold: str, part: str) -> bool:
    """Whether the gold answer lists more values than `part` does, so that a reply may give each a box."""
    return len(_SEPARATOR.findall(gold)) > len(_SEPARATOR.findall(part))


def _is_reordered(gold: str, answer: str) -> bool:
    """Whether letters stand in another order where that matters, which math-verify takes for a product.

    It matters in a word ("east", but not "xyz"), and among capitals alone: matrices, vectors or a ranking.
    """
    texts = [_AROUND_FACTORS.sub("", unwrapped(text).rpartition("=")[2]) for text in (gold, answer)]
    if all(map(str.isalpha, texts)) and len(texts[0]) > 2 and "\\" not in gold.replace(r"\text", ""):
        is_word = texts[0][1:].islower() and list(texts[0]) != sorted(texts[0])
        if is_word and texts[0] != texts[1] and sorted(texts[0]) == sorted(texts[1]):
            return True
    if re.search(r"[a-z]", "".join(texts)):
        return False
    ours, theirs = (set(re.findall(r"-?[A-Z]+", text)) for text in texts)
    return any(
        sorted(term) == sorted(other)
        for terms, others in ((ours, theirs), (theirs, ours))
        for term in terms - others
        for other in others
    )


def _is_working(gold: str) -> bool:
    return last_boxed(gold) is None and len(_PROSE_WORD.findall(gold)) >= _FEWEST_WORDS_OF_WORKING


def _ask_math_verify(name: str, texts: list[str], timeout_s: float) -> Any:
    """Raises `TimeoutError` past `timeout_s` of processor time, and `ChildProcessError` if it crashes."""
    return _worker(os.getpid()).ask(name, texts, timeout_s)


class _Worker:
    """The process that runs math-verify. It is started when needed, and again after a time-out ends it."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[str] | None = None
        self._lock = threading.Lock()
        atexit.register(self._stop)

    def ask(self, name: str, texts: list[str], timeout_s: float) -> Any:
        with self._lock:
            process = self._process = self._process or subprocess.Popen(
                [sys.executable, "-P", str(Path(__file__).with_name("_maths_worker.py"))],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                text=True,
            )
            assert process.stdin and process.stdout
            line = ""
            try:
                with suppress(BrokenPipeError):
                    print(json.dumps([name, texts, timeout_s]), file=process.stdin, flush=True)
                if line := process.stdout.readline():
                    return json.loads(line)
                status = process.wait()
            finally:
                if not line:  # also after Ctrl-C, or its late answer would be taken for the next one
                    self._stop()
        if status == -signal.SIGPROF:
            raise TimeoutError
        raise ChildProcessError(f"math-verify ended with status {status}. Check that it can be imported.")

    def _stop(self) -> None:
        if self._process:
            with suppress(BrokenPipeError), self._process as process:
                process.kill()
        self._process = None


@cache
def _worker(pid: int) -> _Worker:
    """This process's math-verify worker. A forked process must not share its parent's pipes."""
    return _Worker()
