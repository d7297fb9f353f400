"""Extracts an answer that is one number, in digits or spelled out in English or Chinese."""

import math
import re
from dataclasses import dataclass
from decimal import Context, Decimal, Inexact
from fractions import Fraction
from functools import cached_property

from hbench.evaluators.extract.text import (
    BOLD,
    WINDOW,
    Statement,
    answer_part,
    corrections,
    declines,
    first_sentence,
    follows_final_label,
    last_sentences,
    simplified,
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
_LARGEST_FACTORIAL = 150  # whose value is within _MOST_DIGITS
_CURRENCY = "[$€£¥₹]"
# `-$1,250.50`, `1 1/2`, `1.5e3`, `2^10`, `5!`, `3 million`; not `CO2`, `x_1`, `m^2`
_NUMBER = re.compile(
    rf"""(?:(?<![0-9a-z)%])(?P<minus>[-–]|negative[ ]|(?<=is[ ])minus[ ]|(?<==[ ])-[ ]|负|零下){_CURRENCY}?)?
    (?P<root>\\sqrt\{{|√\(?)?
    (?<![0-9a-z^_])(?<!\^[{{-])(?<!_\{{)(?<!\^\{{-)
    (?: (?:(?P<whole>\d{{1,9}})[ ](?=\d{{1,2}}/\d))?(?P<top>\d+)[ ]?/[ ]?(?P<bottom>\d+)(?![.,]?\d)
      | (?P<digits>(?:(?!0)\d{{1,3}}(?:,\d\d){{0,4}}(?:,\d{{3}})+(?!\d)|\d+)(?:\.\d+)?|(?<!\.)\.\d+)
        (?:e(?P<e>[-+]?\d{{1,3}})(?!\d)|[ ]?[x×*][ ]?10\^[{{(]?(?P<ten>[-+]?\d{{1,3}})(?!\d)[}})]?
          |\^\{{?(?P<power>\d{{1,2}})(?![\d^!]|\.\d|[-+/]\w+\}})\}}?|(?P<factorial>!))?
    )
    (?:[ ]?(?P<scale>(?:thousand|million|billion|trillion)\b|万亿|[万亿]))?
    (?::00(?!\d)|(?P<more>[ ]?(?:\\sqrt|\\pi\b|[π√])|:[0-5]\d(?!\d)|-[01]\d-[0-3]\d(?!\d)|(?:\.\d+)+
      |!|\^[{{(]?[-\dnkx]))?""",
    re.VERBOSE | re.IGNORECASE,
)
# `\frac{1}{2}`, `\dfrac12`; not `\frac{x}{2}`
_LATEX_FRACTION = re.compile(r"\\[dt]?frac ?(?:\{(-?\d{1,30})\}|(\d)) ?(?:\{(\d{1,30})\}|(\d))")
# `1{,}000`, `1\,000`; not `1{,}5`
_GROUPING = re.compile(r"(?<=\d)(?:\{,\}|,\\! ?|\\,|\u202f)(?=\d{3}(?!\d))")
# `1 000`, `it is 15 000`; not `rooms 101 102`
_SPACED_GROUPS = re.compile(r"(^\W{0,3}|\bis \W?|= \W?)(\d{1,3}(?: \d{3}){1,6})(?![\d/-])")
# `\$`, `\left`, `^\circ`, `<<9*2=18>>`; not `\pi`
_LATEX_NOISE = re.compile(
    r"\\[!,;: ()\[\]]|\\(?=[$%])|\\(?:left|right|q?quad|displaystyle)|\^\{?\\circ\}?|<<[^<>\n]{0,80}>>"
)
# `1万5千`, `$15k`, `2 and a half`; not `15km`
_SHORTHAND = re.compile(
    r"(?<![\d.])(\d{1,4})万(\d{4}|\d千)(?!\d)|(\$\d{1,4}(?:\.\d\d?)?(?=[kK])|^\d{1,4}(?=k\.?$))[kK]\b"
    r"|(?<=\d) and a half"
)
# `10⁵`; not `m²`
_RAISED_POWER = re.compile(r"(?<=\d)[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]{1,4}")
_LOWERED = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")

# `#### 18`, `A: 18`; not `#### 1. Eggs laid`
_GSM8K_MARKER = re.compile(r"^A:(?= ?\S{1,40}(?: \w{1,12})?$)|####(?= ?\S{1,40} {0,4}$)", re.MULTILINE)
# `about $`, `x = `; not `she has `
_BEFORE_NUMBER = re.compile(
    r"(?:[\s$€£¥₹*_`\"'({\[~≈=:+]|about|approximately|around|roughly|exactly|equal to|usd|rs\."
    r"|[a-z] ?=|大?约)*+",
    re.IGNORECASE,
)
# What makes the number before it the start of a sum: ` * 2`, ` eggs - 3`; not `, since 20 - 2`
_GOES_ON = re.compile(r"[^\d=,;.(]{0,12}?(?:[-+*/×÷x] ?\W{0,2}\d|=)")
# ` or `, ` days (or maybe `, `或`; not ` and `
_ALTERNATIVE = re.compile(
    r"[*$%]{0,3}(?: (?P<unit>\w{1,12}))?,? ?\(?(?:or|或者?|还是) ?(?:maybe |perhaps )?\W{0,3}", re.IGNORECASE
)
# What follows a number that stands alone: `**.`, ` square metres`; not ` eggs are laid daily`
_LONE_END = re.compile(r"[*_`\"')}\]$%°]{0,4}(?: ?[^\W\d]{1,12}[²³]?){0,2}[*.。! ]{0,4}")
# `, because`, ` eggs since`; not ` and`
_THEN_REASON = re.compile(r"[*%]{0,3}(?: \w{1,12})?[,.]? ?(?:because|since|因为)", re.IGNORECASE)
# `18 (9 at 2 each).`, `18 out of 20`, `18, not 16`; not `(9 + 9) = 18`
_ASIDE = re.compile(
    r"(?<= )\([^()]{0,200}\)(?=\W{0,3}$)| out of (?:the )?\d[\d,]*|, not \W?\d[\d,.]*| because [^,]*$"
)
# What is no part of an answer: `Step 3`, `Confidence: 95%`, `Let me know if 2 will do`; not `It is 18`
_NO_PART = re.compile(r"^\W{0,6}(?:step \d+|(?:confidence\b|let me know|feel free|置信度).*)", re.IGNORECASE)
# What says when an answer holds: `from 9 eggs`, `in the first 30 minutes`; not `resulting in 9 eggs`
_CIRCUMSTANCE = re.compile(
    r"\b(?:(?:from|after|(?<!ting )(?<!sults )in|on|for|per|over|during|across|among|when"
    r"|within|before|until|by \w+ing)"
    r"(?: the| his| her| their| these| those)?(?: first| last| next| other| remaining)?"
    r"|all(?: the)?|every|each of the) (?=[\w,.-]+ [a-z])",
    re.IGNORECASE,
)
# `So`, `in total`, `所以`; not `also`
_CONCLUDES = re.compile(
    r"\b(?:so|therefore|thus|hence|answer|total|altogether)\b|所以|因此|答|共", re.IGNORECASE
)
_DETERMINERS = (
    "the",
    "these",
    "those",
    "all",
    "both",
    "his",
    "her",
    "their",
    "first",
    "last",
    "other",
    "step",
)
# `It is not `, `不是`; not `It is `
_DENIAL = re.compile(r"(?:(?:^|\bis |'s )not |\bisn't |不是)\W{0,3}$", re.IGNORECASE)
# What makes the number before it the start of a range: `-12.`, ` to 12 days`; not `-3 = 7`
_RANGE = re.compile(r"(?:[-–~]| to |到|至)\W?\d[\d,.]*[^\d=]{0,16}")


SCALES |= {"万": 10**4, "亿": 10**8, "万亿": 10**12}

_ENGLISH = "|".join(word for word in (*_VALUES, *_MULTIPLIERS, *SCALES) if word.isascii())
_CHINESE = "[零一二两三四五六七八九十百千万亿]"
# `twenty`, `三`; not `often`
_WORD = re.compile(rf"\b(?:{_ENGLISH})\b|{_CHINESE}")
_WHOLE = (
    rf"(?:\b(?:{_ENGLISH})\b(?:(?:[ -]|(?<=hundred) and |(?<=thousand) and )(?:{_ENGLISH})\b){{0,16}}"
    rf"|{_CHINESE}{{1,20}})"
)
_PARTS = {"half": 2, "halves": 2, "third": 3, "fourth": 4, "fifth": 5, "sixth": 6, "eighth": 8, "tenth": 10}
# `three hundred and five`, `two thirds`, `负二点五`; not `someone`
_SPELLED = re.compile(
    rf"(?P<minus>\bnegative |\bminus |负|零下)?(?:(?P<over>{_CHINESE}{{1,8}})分之)?(?P<whole>{_WHOLE})"
    rf"(?:(?: point |点)(?P<decimals>{_WHOLE})|(?P<half> and a half)|[ -](?P<part>{'|'.join(_PARTS)})s?\b)?",
    re.IGNORECASE,
)
# `一万五`; not `一万五千`
_UNIT_LEFT_OUT = re.compile("([百千万])([一二两三四五六七八九])$")


def _spelled_numbers(text: str) -> list["_Found"]:
    return [_Found(_spelled_value(found), *found.span()) for found in _SPELLED.finditer(text)]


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


@dataclass(frozen=True)
class _Question:
    text: str

    @cached_property
    def numbers(self) -> set[Fraction | None]:
        return {found.value for found in _numbers(self.text) + _spelled_numbers(self.text)}

    @cached_property
    def _counted(self) -> set[str]:
        asked = re.findall(r"how many (?:more |total )?(\w+)|(?:几|多少)(\w)", self.text.lower())
        return {"".join(unit).removesuffix("s") for unit in asked[-1:]}

    def asks_for(self, after: str) -> bool:
        """Whether a number with this after it counts what was asked, as " trips" does "How many trips?"."""
        words = [word.strip(".,*").removesuffix("s") for word in after[:40].lower().split()[:2]]
        return bool(self._counted & {after[:1], *words})


def parse_number(text: str) -> Fraction | None:
    """The value of a text that is one number and nothing else, but for a currency or per cent sign."""
    text = _readable(answer_part(text)[0])
    found = _NUMBER.fullmatch(text.strip("$€£¥₹+% ").removesuffix(".")) if len(text) <= WINDOW else None
    return _value(found) if found else None


def extract_number(reply: str, *, cut_off: bool = False, question: str = "") -> str | None:
    """The number that the reply gives as its answer, written in one way for each value."""
    text, cut_off = answer_part(simplified(reply), cut_off, simplified(question))
    value = _answer(text, cut_off, _Question(_readable(question[-4 * WINDOW :])))
    if value is None:
        return None
    try:
        exact = Context(prec=4 * _MOST_DIGITS, traps=[Inexact])
        return f"{exact.divide(Decimal(value.numerator), Decimal(value.denominator)):f}"
    except Inexact:
        return str(value)


def _answer(text: str, cut_off: bool, question: _Question) -> Fraction | None:
    for statement in statements(text, _GSM8K_MARKER):
        said = _readable(statement.text[:WINDOW])
        if statement.boxed:
            return None if _has_rival(statement) else _boxed(said)
        sentence = first_sentence(said)
        if opening := _opening(sentence):
            # 答: introduces a whole sentence, which may start with any of its numbers.
            if text.endswith("答:", 0, statement.at) and not (cut_off or _stands_alone(sentence, opening)):
                return _last(sentence, question)
            found = _worked_out(sentence, opening)
            if _hedged(sentence, found) or _RANGE.fullmatch(sentence, found.end):
                return None
            # A reply's first word may be "Answer:", and what follows it the working.
            goes_on = statement.at <= len("**Answer:") and (cut_off or "=" in said[len(sentence) :])
            if not goes_on or _stands_alone(sentence, opening):
                return (_corrected(text, statement.at) or found).value
        final = follows_final_label(text, statement) and not cut_off
        if final and (value := _last(statement.text.partition("\n\n")[0], question)) is not None:
            return value
    head = _readable(text[:WINDOW])
    sentence = first_sentence(head)
    if (opening := _opening(sentence)) and _stands_alone(sentence, opening):
        more = len(head) > len(sentence)
        if not (more and sentence.strip("*") == "1.") and (more or not cut_off):
            return opening.value
    return None if cut_off or declines(text) else _last(text, question)


def _has_rival(statement: Statement) -> bool:
    """Whether another value is offered with a boxed one. 50% is no other than 0.5."""
    boxes = [_readable(box[:WINDOW]) for box in (statement.text, *statement.rivals)]
    values = [_boxed(box) for box in boxes]
    shares = {
        value / 100 if value and "%" in box else value for box, value in zip(boxes, values, strict=True)
    }
    return len(set(values)) > 1 and len(shares) > 1


def _corrected(text: str, start: int) -> _Found | None:
    for correction in corrections(text, start):
        sentence = first_sentence(_readable(correction))
        if (opening := _opening(sentence)) and _stands_alone(sentence, opening):
            return opening
    return None


def _stands_alone(sentence: str, found: _Found) -> bool:
    return bool(_LONE_END.fullmatch(sentence, found.end) or _THEN_REASON.match(sentence, found.end))


def _last(text: str, question: _Question) -> Fraction | None:
    """The number that a reply without a marker ends on."""
    sentences = [_NO_PART.sub("", _joined(_readable(sentence))) for sentence in last_sentences(text)]
    for sentence in sentences:
        if spelled := _spelled_result(sentence, question):
            return spelled.value
        for part in (" ; ".join(BOLD.findall(sentence)), _ASIDE.sub("", sentence), sentence):
            if numbers := _numbers(part):
                if len(numbers) == 1 and _DENIAL.search(part, 0, numbers[0].start):
                    return None
                hedged = len(numbers) > 1 and _hedged(part, numbers[-2])
                return None if hedged else _result(part, numbers, question).value
    values = [found.value for last in sentences[:1] for found in _spelled_numbers(last) if found.value != 1]
    return values[0] if len(values) == 1 else None


def _spelled_result(sentence: str, question: _Question) -> _Found | None:
    """A number in words that a sentence gives as its result, where its digits give none.

    It follows "so" or the like, or counts what was asked for: "Six trips are needed for 23 people."
    """
    start = max((found.end() for found in _CONCLUDES.finditer(sentence)), default=0)
    circumstances = {found.end() for found in _CIRCUMSTANCE.finditer(sentence)}

    def is_new(found: _Found) -> bool:
        return (
            found.start >= start and found.value not in question.numbers and found.start not in circumstances
        )

    def is_result(found: _Found) -> bool:
        before, after = sentence[: found.start].lower(), sentence[found.end :]
        if not sentence[found.start].isascii():  # 一 and 千 are also parts of words, such as 一共 and 千克
            follows_verb = before.endswith(tuple("是为要有需共剩得"))
            is_plain = start and sentence[found.start] not in "一百千万"
            return follows_verb and bool(is_plain or question.asks_for(after))
        is_part = after.startswith((" of ", "-", " more than", " less than"))
        if is_part or before.rstrip().rpartition(" ")[2] in _DETERMINERS:
            return False
        # "One" is too often a pronoun to count in passing.
        concludes = (start or not after.strip(".!* ")) and (found.value != 1 or before.endswith(" is "))
        return bool(concludes) or question.asks_for(after)

    if " not " in sentence or "n't " in sentence:
        return None
    digits = _numbers(sentence)
    if any(is_new(found) or start <= sentence.find("=", start) < found.start for found in digits):
        return None
    results = [found for found in _spelled_numbers(sentence) if is_new(found) and is_result(found)]
    return results[0] if len(results) == 1 else None


def _result(sentence: str, numbers: list[_Found], question: _Question) -> _Found:
    """The sentence's last number, passing over those that repeat the question or give a circumstance.

    One that counts what was asked comes first: "6 trips, with 3 in the last" is 6.
    """
    equals, given = sentence.rfind("="), question.numbers
    numbers = [found for found in numbers if found.start > equals] or numbers[-1:]
    if equals >= 0 and _BEFORE_NUMBER.fullmatch(sentence, equals, numbers[0].start):
        given = {found.value for found in numbers[1:] if found.value in given}  # a sum's result is new
    new = [found for found in numbers if found.value not in given] or numbers
    circumstances = {found.end() for found in _CIRCUMSTANCE.finditer(sentence)}
    new = [found for found in new if found.start not in circumstances] or new
    return ([found for found in new if question.asks_for(sentence[found.end :])] or new)[-1]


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
        found
        for found in _spelled_numbers(sentence[:80])[:1]
        if _LONE_END.fullmatch(sentence, found.end) and not sentence.startswith(" of", found.end)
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
    unit = sentence[others[0].end :][:4] if others else ""
    has_unit = len(unit) == 4 and unit[0] == " " and unit[1:].isalpha()
    if has_unit and alternative["unit"] and not alternative["unit"].startswith(unit[1:]):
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
    if found["factorial"]:
        if value.denominator > 1 or value > _LARGEST_FACTORIAL:
            return None
        value = Fraction(math.factorial(int(value)))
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

    text = _LATEX_FRACTION.sub(fraction, _GROUPING.sub(",", unwrapped(simplified(text))))
    text = _RAISED_POWER.sub(lambda found: "^" + found[0].translate(_LOWERED), text)
    for command, sign in ((r"\times", "×"), (r"\cdot", "×"), (r"\div", "÷"), (r"\approx", "=")):
        text = text.replace(command, sign)
    return _SHORTHAND.sub(in_full, _LATEX_NOISE.sub("", text)).replace("\u202f", " ")
