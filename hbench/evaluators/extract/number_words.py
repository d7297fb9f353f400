"""Whole numbers that are spelled out, in English or Chinese."""

import re

_UNITS = (
    "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen "
    "seventeen eighteen nineteen"
)
_TENS = "twenty thirty forty fifty sixty seventy eighty ninety"
_VALUES = (
    {word: value for value, word in enumerate(_UNITS.split())}
    | {word: 10 * value for value, word in enumerate(_TENS.split(), 2)}
    | {word: value for value, word in enumerate("零一二三四五六七八九")}
    | {"两": 2}
)
_MULTIPLIERS = {"hundred": 100, "十": 10, "百": 100, "千": 1000}
SCALES = {"thousand": 10**3, "million": 10**6, "billion": 10**9, "trillion": 10**12}
SCALES |= {"万": 10**4, "亿": 10**8, "万亿": 10**12}

_ENGLISH = "|".join(word for word in (*_VALUES, *_MULTIPLIERS, *SCALES) if word.isascii())
_CHINESE = "[零一二两三四五六七八九十百千万亿]"
_WORD = re.compile(rf"\b(?:{_ENGLISH})\b|{_CHINESE}")
_SPELLED = re.compile(
    rf"\b(?:{_ENGLISH})\b(?:(?:[ -]|(?<=hundred) and |(?<=thousand) and )(?:{_ENGLISH})\b){{0,16}}"
    rf"|{_CHINESE}{{1,20}}",
    re.IGNORECASE,
)


def spelled_numbers(text: str) -> list[tuple[int, int, int]]:
    """Each one's value, start and end."""
    return [(_value(_WORD.findall(found[0].lower())), *found.span()) for found in _SPELLED.finditer(text)]


def _value(words: list[str]) -> int:
    total = group = pending = 0
    for word in words:
        if word in _VALUES:
            pending += _VALUES[word]
        elif word in _MULTIPLIERS:
            group, pending = group + (pending or 1) * _MULTIPLIERS[word], 0
        else:
            total, group, pending = total + (group + pending or 1) * SCALES[word], 0, 0
    return total + group + pending
