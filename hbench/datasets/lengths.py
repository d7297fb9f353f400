"""A length in tokens: one number, or a distribution."""

import random
from array import array
from bisect import bisect
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from hbench._text import suggest
from hbench.errors import InputError
from hbench.files import limits, parse_number, parse_whole

# The settings of each kind, of which those in brackets may be left out.
_KINDS = {"uniform": "min max", "gaussian": "mean std [min] [max]", "zipf": "alpha [min] max"}


@dataclass(frozen=True)
class Lengths:
    least: int
    draw: Callable[[random.Random], int]


def parse_lengths(setting: Any, key: str) -> Lengths:
    if not isinstance(setting, dict):
        length = _whole(setting, key, f", or a distribution: '{key}={{kind:uniform,min:64,max:256}}'")
        return Lengths(length, lambda _: length)
    kind = _kind(setting, key)
    least = _whole(setting.get("min", 1), f"{key}.min")
    most = _whole(setting.get("max", limits.PROMPT_TOKENS), f"{key}.max")
    if least > most:
        raise InputError(f"{key}.min={least} is above {key}.max={most}. Swap them.")
    if kind == "uniform":
        return Lengths(least, lambda source: source.randint(least, most))
    if kind == "gaussian":
        mean, std = (_positive(setting[name], f"{key}.{name}") for name in ("mean", "std"))
        if not least <= mean <= most:
            raise InputError(f"{key}.mean={mean:g} is outside {least} to {most}. Move it, or the bounds.")
        return Lengths(least, lambda source: min(max(round(source.gauss(mean, std)), least), most))
    alpha = _positive(setting["alpha"], f"{key}.alpha")
    totals = array("d", accumulate(rank**-alpha for rank in range(1, most - least + 2)))
    return Lengths(least, lambda source: min(least + bisect(totals, source.random() * totals[-1]), most))


def _kind(setting: dict[str, Any], key: str) -> str:
    kind = str(setting.get("kind"))
    if kind not in _KINDS:
        problem = f"={kind} is not known" if "kind" in setting else " is missing"
        raise InputError(f"{key}.kind{problem}. {suggest(kind, _KINDS)}")
    needed = {name.strip("[]"): name[0] != "[" for name in _KINDS[kind].split()}
    for name in setting.keys() - {"kind", *needed}:
        raise InputError(f"{key}.{name} is no setting of a {kind} distribution. {suggest(str(name), needed)}")
    if missing := [name for name in needed if needed[name] and name not in setting]:
        raise InputError(f"{key} is {kind}, which needs {' and '.join(missing)}. Add that.")
    return kind


def _whole(value: Any, key: str, otherwise: str = "") -> int:
    if (number := parse_whole(value)) is None or not 1 <= number <= limits.PROMPT_TOKENS:
        allowed = f"a whole number from 1 to {limits.PROMPT_TOKENS:,}"
        raise InputError(f"{key}={value} is not allowed. Write {allowed}{otherwise}.")
    return number


def _positive(value: Any, key: str) -> float:
    if (number := parse_number(value)) is None or number <= 0:
        raise InputError(f"{key}={value} is not allowed. Write a number above 0.")
    return float(number)
