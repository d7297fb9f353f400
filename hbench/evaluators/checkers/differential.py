"""Runs a function beside the reference solution on EvalPlus's inputs, and compares by EvalPlus's rules."""

import json
import marshal
import math
import random
import signal
import sys
import time
from collections.abc import Callable
from types import ModuleType
from typing import Any

_TIMES_THE_REFERENCE = 4
_TOTAL_S = 60
_FLOAT_TOLERANCE = 1e-6

# Tasks whose statement allows more than the reference's own result.
_IN_ANY_ORDER = {2, 7, 111, 140, 232, 249, 579, 769}
_MATCH_OR_NONE = {737, 787, 794}
_TOO_LARGE_FOR_TWO = 255  # its list of tuples takes over a gigabyte
_OTHER_READINGS: dict[int | None, Callable[..., Any]] = {
    558: lambda a, b: sum(
        abs(int(x) - int(y))
        for x, y in zip(str(a).zfill(len(str(b))), str(b).zfill(len(str(a))), strict=True)
    ),
    581: lambda edge, height: round(edge**2 + 2 * edge * math.sqrt((edge / 2) ** 2 + height**2)),
}


class ReferenceFailedError(Exception):
    pass


class _TooSlow(BaseException):
    pass


def _tuples(items: Any) -> list[Any]:
    return list(map(tuple, items))


def _outer_two(items: Any) -> tuple[Any, ...]:
    return tuple(tuple(item) if isinstance(item, list) else item for item in items)


def _throughout(value: Any) -> Any:
    return tuple(map(_throughout, value)) if isinstance(value, list) else value


# JSON lost the tuples, sets and complex numbers of these MBPP tasks: what restores each argument, in order.
_LOST_TYPES: list[tuple[list[Any], str]] = [
    ([tuple] * 3, "2 116 132 143 222 261 273 394 399 421 424 429 470 560 579 596 616 630 726 740 744 809"),
    ([_tuples] * 3, "63 64 70 94 120 237 272 299 400 409 417 438 473 614 780"),
    ([_tuples], "75 413 444 753"),
    ([None, tuple], "106 750"),
    ([tuple], "250 307 405 446 617 720 763 808"),
    ([_outer_two] * 2, "259 278 401 445"),
    ([_throughout] * 2, "580 615 791"),
    ([lambda items: [set(item) if item and isinstance(item, list) else {} for item in items]], "115"),
    ([float, complex], "124"),
    ([complex], "252"),
    ([lambda table: {key: tuple(value) for key, value in table.items()}], "722"),
]


def arguments_of(inputs: str, is_json: bool, mbpp_task: int | None) -> list[Any]:
    """The arguments of each call, from the authors' JSON or the hub's Python."""
    if not is_json:
        return list(eval(inputs, {"inf": math.inf, "nan": math.nan}))
    kinds = next((kinds for kinds, tasks in _LOST_TYPES if str(mbpp_task) in tasks.split()), [])
    restore = dict(enumerate(kinds))
    return [
        [kind(value) if (kind := restore.get(place)) else value for place, value in enumerate(call)]
        for call in json.loads(inputs)
    ]


def check(
    *,
    solution: list[str],
    reference: str,
    entry_point: str,
    inputs: str,
    is_json: bool,
    mbpp_task: int | None,
    atol: float,
    timeout_s: float,
) -> None:
    sys.set_int_max_str_digits(0)
    random.seed(0)
    signal.signal(signal.SIGPROF, _interrupt)
    wanted = _function("reference", [reference], entry_point)
    written, spent_s = _timed(_function, ["program", solution, entry_point], timeout_s)
    for arguments in arguments_of(inputs, is_json, mbpp_task):
        saved = marshal.dumps(arguments)  # either function may change its arguments
        try:
            expected, reference_s = _timed(wanted, marshal.loads(saved), 0)
        except Exception as error:
            raise ReferenceFailedError(f"the reference solution raised {error!r}") from None
        expected = _condensed(expected, mbpp_task)
        limit_s = max(timeout_s, _TIMES_THE_REFERENCE * reference_s)
        found, used_s = _timed(written, marshal.loads(saved), limit_s)
        found, spent_s = _condensed(found, mbpp_task), spent_s + used_s
        assert spent_s <= max(_TOTAL_S, timeout_s), f"Over the time limit of {_TOTAL_S} s for all inputs."
        if entry_point == "find_zero":  # any root will do
            right = (
                abs(sum(factor * math.pow(found, power) for power, factor in enumerate(arguments[0]))) <= atol
            )
        else:
            right = _agrees(found, expected, arguments, mbpp_task, atol)
        assert right, f"Wrong result for {str(arguments)[:200]}."


def _function(name: str, sources: list[str], entry_point: str) -> Any:
    module = sys.modules[name] = ModuleType(name)
    for source in sources:
        exec(compile(source, f"<{name}>", "exec"), vars(module))
    return getattr(module, entry_point)


def _condensed(result: Any, mbpp_task: int | None) -> Any:
    if mbpp_task == _TOO_LARGE_FOR_TWO and isinstance(result, list):
        return len(result), hash(tuple(result))
    return result


def _interrupt(*_: Any) -> None:
    raise _TooSlow


def _timed(function: Any, arguments: Any, limit_s: float) -> tuple[Any, float]:
    """The result, and the processor time that it took. A limit of 0 is none."""
    started_s = time.thread_time()
    try:
        signal.setitimer(signal.ITIMER_PROF, limit_s, 0.05)  # and again, as the function may catch it
        try:
            result = function(*arguments)
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
    except _TooSlow:
        raise AssertionError(f"Over the time limit of {limit_s:.3g} s for one input.") from None
    return result, time.thread_time() - started_s


def _agrees(found: Any, expected: Any, arguments: Any, mbpp_task: int | None, atol: float) -> bool:
    if mbpp_task in _IN_ANY_ORDER:
        return set(found) == set(expected)
    if mbpp_task in _MATCH_OR_NONE:
        matched = [each if isinstance(each, bool) else each is not None for each in (found, expected)]
        return matched[0] == matched[1]
    if found == expected:
        return True
    if mbpp_task in _OTHER_READINGS:
        return bool(found == _OTHER_READINGS[mbpp_task](*arguments))
    items = expected if isinstance(expected, list | tuple) else [expected]
    if not atol and not all(isinstance(item, float) for item in items):
        return False
    return type(found) is type(expected) and _is_close(found, expected, atol or _FLOAT_TOLERANCE)


def _is_close(found: Any, expected: Any, atol: float) -> bool:
    if isinstance(expected, list | tuple):
        pairs = zip(found, expected, strict=False)
        return len(found) == len(expected) and all(_is_close(*pair, atol) for pair in pairs)
    if found == expected or (found != found and expected != expected):
        return True
    return abs(expected) != math.inf and bool(abs(found - expected) <= atol + 1e-7 * abs(expected))
