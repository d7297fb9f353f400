"""Scores TheoremQA by its authors' rules, which depend on the type of the answer."""

import ast
import math
import operator
import re
from collections.abc import Callable
from contextlib import suppress

from hbench.evaluators.base import Evaluator, question_of
from hbench.evaluators.extract import extract_number, extract_text, last_boxed, parse_number
from hbench.evaluators.extract.text import answer_part, extract_polar, unwrapped
from hbench.records import Prediction, Sample, Score

_TOLERANCE = 0.04  # of a decimal answer
_LONGEST_FORMULA = 200
_OPTION = re.compile(r"\W{0,3}([a-e])(?:[).]|\W*\Z)|.{0,40}?\(([a-e])\)", re.IGNORECASE)
_LIST = re.compile(r"\[([^\[\]]{1,2000})]")
_SYMBOLIC = re.compile(r"pi\b|π|sqrt|\\ln|\be\b")
_AS_PYTHON = [
    (r"\\left|\\right|\\[,;! ]|\$|\A.*(=|\\approx)", ""),
    (r"\\cdot|\\times", "*"),
    (r"\\[dt]?frac\{((?:[^{}]|\{[^{}]*})*)}\{((?:[^{}]|\{[^{}]*})*)}", r"((\1)/(\2))"),
    (r"\\(sqrt|ln) ?(\d+)", r"\1(\2)"),
    (r"\\?pi|π", " pi "),
    (r"\\", ""),
    (r"\{", "("),
    (r"}", ")"),
    (r"\^", "**"),
    (r"(\d|\)|\bpi|\be) *(?=[(a-z])", r"\1*"),
]
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
}


class TheoremQA(Evaluator):
    """A decimal within 4%, a rounded integer, a list of such in any order, true or false, a letter."""

    votes = True

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        gold, kind = str(sample.gold), str(sample.fields.get("answer_type"))
        text, cut_off = answer_part(prediction.text, prediction.cut_off, question_of(sample))
        boxed = last_boxed(text)
        stated = unwrapped(boxed or extract_text(text, cut_off=cut_off) or "").strip()
        if kind == "bool":
            says = extract_polar(stated) if boxed else extract_polar(text, cut_off=cut_off)
            return self.verdict(sample, prediction, None if says is None else str(says), str(says) == gold)
        if kind == "option":
            found = _OPTION.match(stated)
            answer = found and f"({(found[1] or found[2]).lower()})"
            return self.verdict(sample, prediction, answer, answer == gold)
        if kind.startswith("list"):
            lists = [] if cut_off and not boxed else _LIST.findall(boxed or text)
            items = re.sub(r"\\left|\\right|\\[,; ]", "", lists[-1] if lists else stated)
            values = [_value(item) for item in items.strip().removeprefix("(").removesuffix(")").split(",")]
        elif _SYMBOLIC.search(stated) and (value := _evaluated(stated)) is not None:
            values = [value]
        else:
            values = [_value(extract_number(text, cut_off=cut_off, question=question_of(sample)) or "")]
        said = sorted(value for value in values if value is not None)
        if len(said) < len(values):
            return self.verdict(sample, prediction, None, False)
        wanted = sorted(map(float, gold.strip("[]").split(",")))
        right = len(said) == len(wanted) and all(
            round(one) == other if kind.endswith("integer") else abs(one - other) <= _TOLERANCE * abs(other)
            for one, other in zip(said, wanted, strict=True)
        )
        return self.verdict(sample, prediction, ", ".join(f"{value:.12g}" for value in said), right)


def _value(text: str) -> float | None:
    with suppress(OverflowError):
        number = parse_number(text)
        return _evaluated(text) if number is None else float(number)
    return None


def _evaluated(formula: str) -> float | None:
    """The value of arithmetic with π, e, roots and logarithms, written in LaTeX or plainly."""
    if len(formula) > _LONGEST_FORMULA:
        return None
    for pattern, replacement in _AS_PYTHON:
        formula = re.sub(pattern, replacement, formula)
    with suppress(ArithmeticError, SyntaxError, ValueError):
        value = _calculated(ast.parse(formula.strip(), mode="eval").body)
        return value if math.isfinite(value) else None
    return None


def _calculated(node: ast.expr) -> float:
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id="pi" | "e" as name):
            return math.pi if name == "pi" else math.e
        case ast.Call(func=ast.Name(id="sqrt" | "ln" as name), args=[argument]):
            return math.sqrt(_calculated(argument)) if name == "sqrt" else math.log(_calculated(argument))
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_calculated(operand))
        case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_calculated(left), _calculated(right))
    raise ValueError("not arithmetic")
