"""Extracts an answer that is one number, in digits or spelled out in English or Chinese."""

import re
from collections.abc import Container
from dataclasses import dataclass
from decimal import Context, Decimal, Inexact
from fractions import Fraction

from hbench.evaluators.extract.text import (
    BOLD,
    WINDOW,
    answer_part,
    corrections,
    declines,
    first_sentence,
    last_sentences,
    statements,
    unwrapped,
)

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

_MOST_DIGITS = 300
_CURRENCY = "[$€£¥₹]"
_NUMBER = re.compile(
    rf"""(?:(?<![0-9a-z)%])(?P<minus>[-–]|negative[ ]|(?<=is[ ])minus[ ]|(?<==[ ])-[ ]|负|零下){_CURRENCY}?)?
    (?P<root>\\sqrt\{{|√\(?)?
    (?<![0-9a-z^_])(?<!\^[{{-])(?<!_\{{)(?<!\^\{{-)
    (?: (?:(?P<whole>\d{{1,9}})[ ](?=\d{{1,2}}/\d))?(?P<top>\d+)[ ]?/[ ]?(?P<bottom>\d+)(?![.,]?\d)
      | (?P<digits>(?:(?!0)\d{{1,3}}(?:,\d\d){{0,4}}(?:,\d{{3}})+(?!\d)|\d+)(?:\.\d+)?|(?<!\.)\.\d+)
        (?:e(?P<e>[-+]?\d{{1,3}})(?!\d)|[ ]?[x×*][ ]?10\^[{{(]?(?P<ten>[-+]?\d{{1,3}})(?!\d)[}})]?
          |\^\{{?(?P<power>\d{{1,2}})(?!\d)\}}?)?
    )
    (?:[ ]?(?P<scale>(?:thousand|million|billion|trillion)\b|万亿|[万亿]))?
    (?::00(?!\d)|(?P<more>[ ]?(?:\\sqrt|\\pi\b|[π√])|:[0-5]\d(?!\d)|-[01]\d-[0-3]\d(?!\d)|(?:\.\d+)+))?""",
    re.VERBOSE | re.IGNORECASE,
)
_LATEX_FRACTION = re.compile(r"\\[dt]?frac ?(?:\{(-?\d{1,30})\}|(\d)) ?(?:\{(\d{1,30})\}|(\d))")
_GROUPING = re.compile(r"(?<=\d)(?:\{,\}|,\\! ?|\\,|\u202f)(?=\d{3}(?!\d))")
_SPACED_GROUPS = re.compile(r"(^\W{0,3}|\bis \W?|= \W?)(\d{1,3}(?: \d{3}){1,6})(?![\d/-])")
_LATEX_NOISE = re.compile(
    r"\\[!,;: ()\[\]]|\\(?=[$%])|\\(?:left|right|q?quad|displaystyle)|\^\{?\\circ\}?|<<[^<>\n]{0,80}>>"
)
_SHORTHAND = re.compile(
    r"(?<![\d.])(\d{1,4})万(\d{4}|\d千)(?!\d)|(\$\d{1,4}(?:\.\d\d?)?(?=[kK])|^\d{1,4}(?=k\.?$))[kK]\b"
    r"|(?<=\d) and a half"
)
_RAISED_POWER = re.compile(r"(?<=\d)[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]{1,4}")
_LOWERED = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")

_GSM8K_MARKER = re.compile(r"^A:(?= ?\S{1,40}(?: \w{1,12})?$)|####(?= ?\S{1,40} {0,4}$)", re.MULTILINE)
_FINAL_LABEL = re.compile(r"final answer\W{0,4}$", re.IGNORECASE)
_BEFORE_NUMBER = re.compile(
    r"(?:[\s$€£¥₹*_`\"'({\[~≈=:+]|about|approximately|around|roughly|exactly|equal to|usd|rs\."
    r"|[a-z] ?=|大?约)*+",
    re.IGNORECASE,
)
_GOES_ON = re.compile(r"[^\d=,;.(]{0,12}?(?:[-+*/×÷x] ?\W{0,2}\d|=)")
_ALTERNATIVE = re.compile(
    r"[*$%]{0,3}(?: (?P<unit>\w{1,12}))?,? ?\(?(?:or|或者?|还是) ?(?:maybe |perhaps )?\W{0,3}", re.IGNORECASE
)
_UNIT = re.compile(r" ([a-z]{3})", re.IGNORECASE)
_LONE_END = re.compile(r"[*_`\"')}\]$%°]{0,4}(?: ?[^\W\d]{1,12}[²³]?){0,2}[*.。! ]{0,4}")
_THEN_REASON = re.compile(r"[*%]{0,3}(?: \w{1,12})?[,.]? ?(?:because|since|因为)", re.IGNORECASE)
_ASIDE = re.compile(
    r"(?<= )\([^()]{0,200}\)(?=\W{0,3}$)| out of (?:the )?\d[\d,]*|, not \W?\d[\d,.]*| because [^,]*$"
)
_NO_PART = re.compile(r"^\W{0,6}(?:step \d+|(?:confidence\b|let me know|feel free|置信度).*)", re.IGNORECASE)
# "From 9 eggs" and "after 3 weeks" say under what circumstances the answer holds.
_CIRCUMSTANCE = re.compile(
    r"\b(?:(?:from|after|(?<!ting )(?<!sults )in|on|for|per|over|during|across|among|when|by \w+ing)"
    r"(?: the| his| her| their| these| those)?|all(?: the)?|every|each of the) (?=\d[\d,.]* [a-z])",
    re.IGNORECASE,
)
_DENIAL = re.compile(r"(?:(?:^|\bis |'s )not |\bisn't |不是)\W{0,3}$", re.IGNORECASE)
_RANGE = re.compile(r"(?:[-–~]| to |到|至)\W?\d[\d,.]*[^\d=]{0,16}")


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


def _spelled_numbers(text: str) -> list[tuple[Fraction, int, int]]:
    """Each one's value, start and end."""
    return [(_spelled_value(found), *found.span()) for found in _SPELLED.finditer(text)]


def _spelled_value(found: re.Match[str]) -> Fraction:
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


@dataclass(frozen=True)
class _Found:
    value: Fraction | None  # None if it is no one exact number, as with 1/0, 2π, 10:30 and a date
    start: int
    end: int


def parse_number(text: str) -> Fraction | None:
    """The value of a text that is one number and nothing else, but for a currency or per cent sign."""
    text = _readable(answer_part(text)[0])
    found = _NUMBER.fullmatch(text.strip("$€£¥₹+% ").removesuffix(".")) if len(text) <= WINDOW else None
    return _value(found) if found else None


def extract_number(reply: str, *, cut_off: bool = False, question: str = "") -> str | None:
    """The number that the reply gives as its answer, written in one way for each value."""
    text, cut_off = answer_part(reply, cut_off)
    asked = _readable(question[-4 * WINDOW :])
    given = {found.value for found in _numbers(asked)} | {value for value, _, _ in _spelled_numbers(asked)}
    value = _answer(text, cut_off, given)
    if value is None:
        return None
    try:
        exact = Context(prec=4 * _MOST_DIGITS, traps=[Inexact])
        return f"{exact.divide(Decimal(value.numerator), Decimal(value.denominator)):f}"
    except Inexact:
        return str(value)


def _answer(text: str, cut_off: bool, given: Container[object]) -> Fraction | None:
    for statement in statements(text, _GSM8K_MARKER):
        said = _readable(statement.text[:WINDOW])
        if statement.boxed:
            return _boxed(said)
        sentence = first_sentence(said)
        if opening := _opening(sentence):
            # 答: introduces a whole sentence, which may start with any of its numbers.
            if text.endswith("答:", 0, statement.at) and not (cut_off or _stands_alone(sentence, opening)):
                return _last(sentence, given)
            found = _worked_out(sentence, opening)
            if _hedged(sentence, found) or _RANGE.fullmatch(sentence, found.end):
                return None
            # A reply's first word may be "Answer:", and what follows it the working.
            goes_on = statement.at <= len("**Answer:") and (cut_off or "=" in said[len(sentence) :])
            if not goes_on or _stands_alone(sentence, opening):
                return (_corrected(text, statement.at) or found).value
        final = _FINAL_LABEL.search(text, max(0, statement.at - 20), statement.at) and not cut_off
        if final and (value := _last(statement.text.partition("\n\n")[0], given)) is not None:
            return value
    head = _readable(text[:WINDOW])
    sentence = first_sentence(head)
    if (opening := _opening(sentence)) and _stands_alone(sentence, opening):
        more = len(head) > len(sentence)
        if not (more and sentence.strip("*") == "1.") and (more or not cut_off):
            return opening.value
    return None if cut_off or declines(text) else _last(text, given)


def _corrected(text: str, start: int) -> _Found | None:
    for correction in corrections(text, start):
        sentence = first_sentence(_readable(correction))
        if (opening := _opening(sentence)) and _stands_alone(sentence, opening):
            return opening
    return None


def _stands_alone(sentence: str, found: _Found) -> bool:
    return bool(_LONE_END.fullmatch(sentence, found.end) or _THEN_REASON.match(sentence, found.end))


def _last(text: str, given: Container[object]) -> Fraction | None:
    """The number that a reply without a marker ends on."""
    sentences = [_NO_PART.sub("", _joined(_readable(sentence))) for sentence in last_sentences(text)]
    for sentence in sentences:
        for part in (" ; ".join(BOLD.findall(sentence)), _ASIDE.sub("", sentence), sentence):
            if numbers := _numbers(part):
                if len(numbers) == 1 and _DENIAL.search(part, 0, numbers[0].start):
                    return None
                hedged = len(numbers) > 1 and _hedged(part, numbers[-2])
                return None if hedged else _result(part, numbers, given).value
    # "One" is too often a pronoun to count in passing.
    spelled = [value for value, _, _ in _spelled_numbers(sentences[0]) if value != 1] if sentences else []
    return spelled[0] if len(spelled) == 1 else None


def _result(sentence: str, numbers: list[_Found], given: Container[object]) -> _Found:
    """The sentence's last number, passing over those that repeat the question or give a circumstance."""
    equals = sentence.rfind("=")
    numbers = [found for found in numbers if found.start > equals] or numbers[-1:]
    if equals >= 0 and _BEFORE_NUMBER.fullmatch(sentence, equals, numbers[0].start):
        given = {found.value for found in numbers[1:] if found.value in given}  # a sum's result is new
    new = [found for found in numbers if found.value not in given] or numbers
    circumstances = {found.end() for found in _CIRCUMSTANCE.finditer(sentence)}
    return ([found for found in new if found.start not in circumstances] or new)[-1]


def _boxed(said: str) -> Fraction | None:
    """The number in a box. That holds the whole answer, so a boxed formula is no number."""
    said = _joined(said.rpartition("=")[2].strip())
    numbers = _numbers(said)
    if not numbers:
        opening = _opening(said)
        return opening.value if opening else None
    return numbers[0].value if len(numbers) == 1 and "\\" not in said else None


def _opening(sentence: str) -> _Found | None:
    """The number that the sentence starts with."""
    numbers = _numbers(_joined(sentence))[:1] + [
        _Found(value, start, end)
        for value, start, end in _spelled_numbers(sentence[:80])[:1]
        if _LONE_END.fullmatch(sentence, end) and not sentence[end:].startswith(" of")
    ]
    return next((found for found in numbers if _BEFORE_NUMBER.fullmatch(sentence, 0, found.start)), None)


def _worked_out(sentence: str, opening: _Found) -> _Found:
    """The result, where the number only starts a sum."""
    if "=" not in sentence or not _GOES_ON.match(sentence, opening.end):
        return opening
    equals = sentence.rindex("=")
    return next((found for found in _numbers(sentence) if found.start > equals), opening)


def _hedged(sentence: str, found: _Found) -> bool:
    if sentence[: found.start].rstrip("$ ").endswith("is between"):
        return True
    alternative = _ALTERNATIVE.match(sentence, found.end)
    if not alternative or found.value is None:
        return False
    others = [other for other in _numbers(sentence) if found.end <= other.start <= alternative.end()]
    # "2 hours or 120 minutes" and "0.5 or 50%" say one thing twice.
    unit = _UNIT.match(sentence, others[0].end) if others else None
    if unit and alternative["unit"] and not alternative["unit"].startswith(unit[1]):
        return False
    return any(other.value not in (found.value, found.value * 100, found.value / 100) for other in others)


def _numbers(text: str) -> list[_Found]:
    return [_Found(_value(found), *found.span()) for found in _NUMBER.finditer(text)]


def _value(found: re.Match[str]) -> Fraction | None:
    exponent = int(found["e"] or found["ten"] or 0)
    digits = len(found[0]) * int(found["power"] or 1) + abs(exponent)
    if digits > _MOST_DIGITS or found["root"] or found["more"]:
        return None
    if found["top"]:
        if not int(found["bottom"]):
            return None
        value = int(found["whole"] or 0) + Fraction(int(found["top"]), int(found["bottom"]))
    else:
        value = Fraction(found["digits"].replace(",", "")) ** int(found["power"] or 1)
    value *= Fraction(10) ** exponent * SCALES.get((found["scale"] or "").lower(), 1)
    return -value if found["minus"] else value


def _joined(text: str) -> str:
    """The text with 1 000 as 1,000, which is safe only where a number is known to start."""
    return _SPACED_GROUPS.sub(lambda found: found[1] + found[2].replace(" ", ","), text)


def _readable(text: str) -> str:
    """The text with LaTeX's and other ways of writing a number made plain."""

    def in_full(found: re.Match[str]) -> str:
        if found[1]:
            return found[1] + found[2].replace("千", "000")
        return f"{found[3]} thousand" if found[3] else " 1/2"

    def fraction(found: re.Match[str]) -> str:
        mixed = found.string[: found.start()][-1:].isdigit()
        return f"{' ' * mixed}{found[1] or found[2]}/{found[3] or found[4]}"

    text = _LATEX_FRACTION.sub(fraction, _GROUPING.sub(",", unwrapped(text)))
    text = _RAISED_POWER.sub(lambda found: "^" + found[0].translate(_LOWERED), text)
    for command, sign in ((r"\times", "×"), (r"\cdot", "×"), (r"\div", "÷"), (r"\approx", "=")):
        text = text.replace(command, sign)
    return _SHORTHAND.sub(in_full, _LATEX_NOISE.sub("", text)).replace("\u202f", " ")
