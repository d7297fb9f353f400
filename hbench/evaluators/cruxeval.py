"""Scores CRUXEval: a function's output predicted from its input, or an input from its output."""

import ast
import re
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from hbench.evaluators.code import Sandboxed, Trial
from hbench.evaluators.extract import last_boxed
from hbench.evaluators.extract.code import Solution, split_fences
from hbench.evaluators.extract.text import END_TOKEN, is_in_doubt, unwrapped
from hbench.records import Prediction, Sample
from hbench.sandbox import run_python

_LONGEST_ANSWER = 4000
_MOST_TRIES = 20
_TAGGED = re.compile(r"\[ANSWER\]|<answer>", re.IGNORECASE)
_END_TAG = re.compile(r"\[/ANSWER\]|</answer>", re.IGNORECASE)
_ASSERTED = re.compile(r"\bassert (?=f\()")
_CALL = re.compile(r"(?<![\w.])(?<!def )(?=f\()")
_STATED = re.compile(
    r"\b(?:answer|output|result|returns?|returned|value)\b(?: is| will be| would be)?[:* ]+", re.I
)
_MAY_END = re.compile(r"`|\n|\*\*|[.,;]?(?= |$)|\.(?!\d)")


@dataclass(kw_only=True)
class CruxEval(Sandboxed):
    """The reply completes `assert f(input) == output`, and the assertion must hold."""

    predicts: Literal["input", "output"] = "output"

    def check(self, samples: Sequence[Sample]) -> None:
        self._require(samples, "output", "cruxeval_input and cruxeval_output")
        super().check(samples)

    def _extract(self, sample: Sample, prediction: Prediction) -> Solution | None:
        reply = END_TOKEN.split(prediction.text, maxsplit=1)[0].strip()
        if prediction.cut_off and is_in_doubt(reply, 0):
            return None
        call = f"f({sample.fields.get('input')})" if self.predicts == "output" else ""
        for text, is_marked in _places(reply, prediction.cut_off, call):
            if (answer := self._answer_in(text.strip()[:_LONGEST_ANSWER], is_marked)) is not None:
                return Solution(answer, continues=False, ended=True)
        return None

    def _answer_in(self, text: str, is_marked: bool) -> str | None:
        text = text.lstrip("`* \n").removeprefix("python\n").removeprefix("assert ").removeprefix("== ")
        ends = [len(text), *(found.start() for found in _MAY_END.finditer(text))]
        # The longest expression that it starts with, since a string may hold any of the signs that end one.
        for end in [ends[0], *ends[10 * _MOST_TRIES : 0 : -1]]:
            if (node := _expression(text[:end])) is None:
                continue
            if (
                not is_marked
                and isinstance(node, ast.Constant)
                and text[end:].partition("\n")[0].strip("`*. ")
            ):
                return None  # a number that starts a sentence or a list
            if isinstance(node, ast.Tuple) and isinstance(node.elts and node.elts[0], ast.Compare):
                node = node.elts[0]  # an assertion's message follows
            call, value = (node.left, node.comparators[0]) if isinstance(node, ast.Compare) else (node, node)
            if self.predicts == "input":
                return ast.get_source_segment(text, call) if _calls_f(call) else None
            names = {each.id for each in ast.walk(value) if isinstance(each, ast.Name)}
            if (call is value or _calls_f(call)) and names <= _VALUE_NAMES:
                return ast.get_source_segment(text, value)
        return None

    def _run(self, sample: Sample, solution: Solution) -> Trial:
        output = sample.fields["output"]
        if self.predicts == "output":
            with suppress(ValueError, TypeError, SyntaxError):  # reading a literal runs nothing
                return Trial(ast.literal_eval(solution.code) == ast.literal_eval(output))
        sources = [sample.fields["code"], f"assert ({output}) == ({solution.code}\n), 'Another result.'"]
        result = run_python(self.sandbox, sources, self.timeout_s)
        return Trial(result.passed, result.cause.removeprefix("AssertionError: "))


# What a value may be written with. Any other name could do the function's work, or is a word of prose.
_VALUE_NAMES = {"set", "frozenset", "dict", "list", "tuple", "bytes", "bytearray", "float", "range"}


def _places(reply: str, cut_off: bool, call: str) -> Iterator[tuple[str, bool]]:
    """The texts that may start with the answer, the likeliest first, and whether something marks each."""

    def after(pattern: re.Pattern[str]) -> Iterator[tuple[str, bool]]:
        for found in reversed(deque(pattern.finditer(reply), _MOST_TRIES)):
            text = reply[found.end() : found.end() + _LONGEST_ANSWER]
            if not cut_off or "\n" in text.strip():
                yield _END_TAG.split(text, maxsplit=1)[0], True

    yield from after(_TAGGED)
    # A reply may go on to assert what other calls return.
    yield from sorted(after(_ASSERTED), key=lambda place: not _bare(place[0]).startswith(_bare(call)))
    if boxed := last_boxed(reply):
        yield unwrapped(boxed), True
    if not cut_off or "\n" in reply:
        yield reply, False
    if not cut_off:
        yield from after(_CALL)
        yield from after(_STATED)
        yield from ((code, True) for _, code, _ in split_fences(reply)[1][-1:])
        yield reply.rpartition("\n")[2], False


def _bare(code: str) -> str:
    return "".join(code.split()).replace('"', "'")


def _expression(text: str) -> ast.expr | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None


def _calls_f(node: ast.expr) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == "f"
