"""Answers that are a word or a phrase."""

import re
import unicodedata
from collections.abc import Iterator

from hbench.evaluators.extract.markers import (
    BOLD,
    CJK,
    answer_part,
    declines,
    first_sentence,
    last_retraction,
    last_sentences,
    plain,
    statements,
)

_LATEX_TEXT = re.compile(
    r"\\(?:text(?:bf|it|rm|tt)?|math(?:bf|rm|it|sf)|mbox|boldsymbol|bm)\s?\{([^{}]{0,400})\}"
)
_DROPPED = re.compile(r"\\[()\[\]]|[`\"$「」『』《》]|'(?!'?\()|(?<!\d)\*|\*(?!\d)|(?<=\d),(?=\d{3}(?!\d))")
_INITIAL_STOP = re.compile(r"(?<=\b[^\W\d])\.(?=[^\W\d]\b)")
_SPACED = re.compile(r"[!?;。、_]|[,:](?!\d)|(?<!\d)[,:]|\.(?!\d)|(?<=[^\W\d])[-–—.](?=\w)")
_NEEDLESS_SPACE = re.compile(rf" (?=[^\w]|[{CJK}])|(?<=[^\w]|[{CJK}]) ")
_BRACKETED = re.compile(r"[(\[]([\w ]+)[)\]]")
_SEQUENCE = re.compile(r"""[(\[{](?=.*,)(?=.*[\d'"]).*[)\]}]""")
_ARTICLE = re.compile(r"^(?:a|an|the) (?=\w)")
_REASON = re.compile(r",? (?:because|since|as it|which)\b| \(| [-–—] |,因为")
_FENCED = re.compile(r"```\w{0,12}\n([^`]*)```")
_JSON_VALUE = re.compile(r'"([^"]+)" ?(?:}|, ?"\w+":|,?$)')
_POLAR = re.compile(
    r"\W{0,8}(?:(yes|true|valid|是的?|对|正确)|(no|false|invalid|否|不[是对]?|不正确|错误?))"
    r"(?=[*_\"'}]{0,3}(?:[ ]{0,2}(?:[^\w\s/]|\n|$)| (?:because|since|as|it|the|he|she|they|this|that)\b))",
    re.IGNORECASE,
)
_ENDS_POLAR = re.compile(r"(?:\bis|\bto|\bso|[:=,]) \W{0,3}(yes|no|true|false|valid|invalid)\W{0,4}$", re.I)
_POLAR_PAIRS = (("yes", "no"), ("true", "false"), ("valid", "invalid"))


def unwrapped(text: str) -> str:
    """Without LaTeX's text commands."""
    return _LATEX_TEXT.sub(r"\1", text)


def _folded(text: str) -> str:
    # In pieces, because composing a long run of accents takes quadratic time.
    composed = "".join(unicodedata.normalize("NFC", text[at : at + 512]) for at in range(0, len(text), 512))
    return _INITIAL_STOP.sub("", _DROPPED.sub("", unwrapped(plain(composed)).casefold()))


def spaced(text: str) -> str:
    """In lower case, with one space for any punctuation that only parts words."""
    return " ".join(_SPACED.sub(" ", _folded(text)).split())


def normalise(text: str) -> str:
    """The form in which two answers are compared. Signs, symbols and decimal points stay: C is not C++."""
    is_sequence = _SEQUENCE.fullmatch(text.strip())  # [1, 2] is [1,2], but not (1, 2)
    words = spaced(text.replace(",", ", ") if is_sequence else text)
    if not is_sequence and (bracketed := _BRACKETED.fullmatch(words)):
        words = bracketed[1].strip()
    return _NEEDLESS_SPACE.sub("", _ARTICLE.sub("", words)) or "".join(text.split())


def mentions(phrase: str, text: str) -> Iterator[tuple[int, int]]:
    """Where `phrase` stands in a `spaced` text, other than inside a longer word or number."""
    body = _ARTICLE.sub("", spaced(phrase))
    if not body or body.replace(" ", "") not in text.replace(" ", ""):
        return
    letter = rf"[^\W{CJK}]"
    before = rf"(?<!{letter})" if re.match(letter, body) else ""
    after = rf"(?!{letter}|[+#](?!\d))" if re.match(letter, body[-1]) else ""
    if body[0].isdigit():
        before += r"(?<!\d[./:])(?<![^\d]-)(?<!^-)(?<![.^])"
    if body[-1].isdigit():
        after += r"(?![/:]\d|\.0{0,20}[1-9]|\^)"
    for found in re.finditer(before + re.escape(body).replace(r"\ ", " ?") + after, text):
        yield found.span()


def text_readings(reply: str, *, cut_off: bool = False) -> list[str]:
    """The reply's answer, then the same answer with more of its surroundings.

    Only the gold answer can tell whether "St. Louis" ends at the first full stop.
    """
    text, cut_off = answer_part(reply, cut_off)
    if fenced := _FENCED.fullmatch(text):
        text = fenced[1].strip()
    whole = [] if cut_off else [text]
    for statement in statements(text):
        if statement.boxed:
            return _tidied([statement.text, *whole])
        if line := _line_of(statement.text, text, statement.at):
            return _tidied([*_narrowed(line), *whole])
    first, newline, _ = text.partition("\n")
    if cut_off:
        return _tidied([first]) if newline and len(first.split()) <= 5 and first[-1] != ":" else []
    bold = BOLD.findall(text)
    if first.endswith(":"):
        first = text.rpartition("\n")[2]
    return _tidied([*(bold if len(bold) == 1 and not bold[0].endswith(":") else []), first, text])


def _line_of(said: str, text: str, at: int) -> str:
    line, newline, _ = said.partition("\n")
    if newline or not line:
        return line
    # The statement's window may have ended before its line did.
    start = text.find(line, at)
    return text[start:].partition("\n")[0].partition("</answer>")[0]


def _narrowed(line: str) -> list[str]:
    sentence = first_sentence(line)
    if quoted := _JSON_VALUE.match(line):
        return [quoted[1], line]
    return [_REASON.split(sentence, maxsplit=1)[0], sentence, line]


def _tidied(readings: list[str]) -> list[str]:
    tidied = (unwrapped(each).strip().removesuffix(".").strip("*`。 ") or each.strip() for each in readings)
    return list(dict.fromkeys(filter(None, tidied)))


def extract_text(reply: str, *, cut_off: bool = False) -> str | None:
    """The word or phrase that the reply gives as its answer."""
    return next(iter(text_readings(reply, cut_off=cut_off)), None)


def polar_pair(gold: str) -> tuple[str, str] | None:
    """The two possible answers, if `gold` is one of yes and no, true and false, or valid and invalid."""
    return next((pair for pair in _POLAR_PAIRS if normalise(gold) in pair), None)


def extract_polar(reply: str, *, cut_off: bool = False) -> bool | None:
    """Whether the reply says yes (or true, or valid) or the opposite; None if it says neither."""
    text, cut_off = answer_part(reply, cut_off)
    said = statements(text)
    places = [unwrapped(statement.text) for statement in said] + [text]
    if retraction := last_retraction(text, said[0].at if said else 0):
        places.insert(0, retraction)
    if not cut_off and not declines(text):
        for last in last_sentences(text)[:1]:
            ending = _ENDS_POLAR.search(last)
            places.append(ending[1] if ending else last)
    return next((bool(found[1]) for place in places if (found := _POLAR.match(place))), None)
