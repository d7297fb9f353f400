"""Runs math-verify for `maths.py`: a JSON question a line in, a JSON answer a line out.

It is a process of its own because only the kernel can stop a computation such as 9^{9^{9^9}}.
"""

import json
import logging
import math
import re
import resource
import signal
import sys
from contextlib import suppress
from functools import lru_cache
from typing import Any

_MOST_MEMORY_BYTES = 2 << 30
_MOST_DIGITS = 1000  # to which two values are compared
# math-verify drops a final letter that could be a unit: right for "3 m", wrong for "4t" and "x + h".
_ENDS_IN_VARIABLE = re.compile(r"(?:[\d}]|[-+=] )[a-z]$")
_LAST_LETTER = re.compile(r"(?<=[\d} ])[a-z]$")


@lru_cache(maxsize=256)
def _parsed(latex: str, ends_in_variable: bool) -> list[Any]:
    from math_verify import LatexExtractionConfig, parse

    if ends_in_variable:
        latex = _LAST_LETTER.sub(r"{\g<0>}", latex)
    readings = parse(f"$\\boxed{{{latex}}}$", [LatexExtractionConfig()], parsing_timeout=None)
    return [_with_uniform_symbols(reading) for reading in readings]


def _with_uniform_symbols(value: Any) -> Any:
    """The parser makes symbols real or not by the spacing around an i, so that 5i and 5 i would differ."""
    import sympy

    symbols = getattr(value, "free_symbols", ())
    uniform = {each: sympy.I if str(each) == "i" else sympy.Symbol(str(each), real=True) for each in symbols}
    changed = {old: new for old, new in uniform.items() if old != new}
    return value.xreplace(changed) if changed else value


def equivalent(gold: str, answer: str) -> bool:
    from math_verify import verify

    variable = any(map(_ENDS_IN_VARIABLE.search, (gold, answer)))
    readings = _parsed(gold, variable), _parsed(answer, variable)
    if not verify(*readings, allow_set_relation_comp=True, timeout_seconds=None):
        return False
    ours, theirs = (_terms(reading[0]) if reading else [] for reading in readings)
    return not _differs_slightly(ours, theirs) and not _differs_slightly(theirs, ours)


def _terms(value: Any) -> list[Any]:
    """The expressions in a value such as a pair, a matrix or an equation, with a number for each symbol."""
    import sympy

    if isinstance(value, sympy.MatrixBase):
        return [term for entry in value.flat() for term in _terms(entry)]
    if isinstance(value, sympy.Expr) and not value.is_Matrix:
        numbers = {each: sympy.Rational(sum(str(each).lower().encode()), 97) for each in value.free_symbols}
        with suppress(Exception):
            return [value.subs(numbers).doit()]
    return [term for part in getattr(value, "args", ()) for term in _terms(part)]


def _differs_slightly(terms: list[Any], others: list[Any]) -> bool:
    """Whether a term is near one of the others, but equal to none.

    math-verify drops a difference under 1e-15, or 1e-6 beside a decimal: to it 1/2^98 is 1/2^99.
    """
    import sympy

    def gap(term: Any, other: Any) -> Any:
        try:
            size = abs((term - other).evalf(15, maxn=_MOST_DIGITS, strict=True))
            rounded = term.has(sympy.Float) or other.has(sympy.Float)
            return 0 if rounded and size * 1000 <= abs(term.evalf()) else size if size < 1 else 1
        except sympy.PrecisionExhausted:  # no digit of the difference can be found
            return 0
        except Exception:  # it is no number
            return 1

    return any(0 < min((gap(term, other) for other in others), default=1) < 1e-5 for term in terms)


def canonical(latex: str) -> str:
    import sympy

    # An answer that cannot be tidied stays as it was written.
    with suppress(Exception):
        value = _parsed(latex, True)[0]
        if isinstance(value, sympy.Expr) and not value.is_Symbol and not value.has(sympy.UnevaluatedExpr):
            tidied = str(sympy.latex(value.doit()))
            return tidied if len(tidied) <= 2 * len(latex) + 20 else latex
    return latex


def sizes(latex: str) -> list[float]:
    """The logarithm of the size of each value in an answer, in order. Equivalent answers have the same."""
    import sympy

    def values(value: Any) -> list[Any]:
        if isinstance(value, sympy.Rel | sympy.And):  # x < 3 is an interval, and x = 3 is 3
            return [each for part in value.args if not part.is_Symbol for each in values(part)]
        return _terms(value)

    found = set()
    for reading in _parsed(latex, False)[:1]:
        for term in values(reading):
            with suppress(Exception):  # it is no number
                found.add(float(sympy.log(abs(term.evalf()))))
    return sorted(filter(math.isfinite, found))


_QUESTIONS: dict[str, Any] = {"equivalent": equivalent, "canonical": canonical, "sizes": sizes}


def _serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # it ends with its input
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    with suppress(ValueError, OSError):  # not every system has this limit
        resource.setrlimit(resource.RLIMIT_DATA, (_MOST_MEMORY_BYTES, _MOST_MEMORY_BYTES))
    logging.disable()
    answers, sys.stdout = sys.stdout, sys.stderr
    equivalent(r"\frac{x}{\sqrt{2}}", "x + 1")  # so that loading counts against no question
    for line in sys.stdin:
        name, texts, timeout_s = json.loads(line)
        # Processor time, so that a busy machine changes no score.
        signal.setitimer(signal.ITIMER_PROF, timeout_s)
        answer = _QUESTIONS[name](*texts)
        signal.setitimer(signal.ITIMER_PROF, 0)
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    _serve()
