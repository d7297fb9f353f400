"""Numbers that are spelled out, in English or Chinese."""

import re
from fractions import Fraction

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
_WHOLE = (
    rf"(?:\b(?:{_ENGLISH})\b(?:(?:[ -]|(?<=hundred) and |(?<=thousand) and )(?:{_ENGLISH})\b){{0,16}}"
    rf"|{_CHINESE}{{1,20}})"
)
_PARTS = {"half": 2, "halves": 2, "third": 3, "fourth": 4, "fifth": 5, "sixth": 6, "eighth": 8, "tenth": 10}
_SPELLED = re.compile(
    rf"(?P<minus>\bnegative |\bminus |负|零下)?(?:(?P<over>{_CHINESE}{{1,8}})分之)?(?P<whole>{_WHOLE})"
    rf"(?:(?: point |点)(?P<decimals>{_WHOLE})|(?P<half> and a half)|[ -](?P<part>{'|'.join(_PARTS)})s?\b)?",
    re.IGNORECASE,
)
_UNIT_LEFT_OUT = re.compile("([百千万])([一二两三四五六七八九])$")


def spelled_numbers(text: str) -> list[tuple[Fraction, int, int]]:
    """Each one's value, start and end."""
    return [(_value(found), *found.span()) for found in _SPELLED.finditer(text)]


def _value(found: re.Match[str]) -> Fraction:
    value = Fraction(_whole(found["whole"])) + Fraction(bool(found["half"]), 2)
    if decimals := _WORD.findall((found["decimals"] or "").lower()):
        value += Fraction("0." + "".join(str(_VALUES.get(word, "")) for word in decimals) + "0")
        value *= SCALES.get(decimals[-1], 1)
    if found["over"] not in (None, "百"):  # 百分之 is a per cent sign, which does not count
        value /= _whole(found["over"]) or 1
    value /= _PARTS.get((found["part"] or "").lower(), 1)
    return -value if found["minus"] else value


def _whole(text: str) -> int:
    if short := _UNIT_LEFT_OUT.search(text):  # 一万五 is 一万五千
        text += {"百": "十", "千": "百", "万": "千"}[short[1]]
    total = group = pending = 0
    for word in _WORD.findall(text.lower()):
        if word in _VALUES:
            pending += _VALUES[word]
        elif word in _MULTIPLIERS:
            group, pending = group + (pending or 1) * _MULTIPLIERS[word], 0
        else:
            total, group, pending = total + (group + pending or 1) * SCALES[word], 0, 0
    return total + group + pending
