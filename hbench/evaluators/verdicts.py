"""Reading a judge's verdict, and keeping the text under judgement from supplying one."""

import re

_GAP = r"[\s*_`\"'\[(✅❌]{0,8}"
_LABEL = rf"(?<![^\W_])(?:verdict|grade|judge?ment|rating|score){_GAP}(?:[:：=]|is\b:?|(?<=verdict\n))"
_WORD = r"(?:(?P<right>correct|(?-i:C))|incorrect|wrong|not correct|(?-i:I))"
_NUMBER = r"(?P<number>-?\d{1,4}(?:\.\d{1,4})?)(?: ?(?:/|out of) ?(?P<out_of>\d{1,4}))?"
# A verdict ends its clause, so that "Verdict: correct or incorrect" and "Grade: I think" are none.
_END = (
    r"(?=[*_`\"'\])]{0,6} {0,2}(?:[.!}](?!\d)|,\s{0,8}\"|[-–—(] ?[a-z]|[✅❌]|\r?$"
    r"|(?:[,;] )?(?<= )(?:because|since)\b|[,;] (?:as|the|it)\b))"
)
_FLAGS = re.IGNORECASE | re.MULTILINE
_DECISION = re.compile(rf"(?:{_LABEL}{_GAP}|(?P<bracketed>\[\[) ?){_WORD}(?(bracketed) ?\]\]|{_END})", _FLAGS)
_RATING = re.compile(rf"{_LABEL}{_GAP}{_NUMBER}{_END}", _FLAGS)
_BRACKETED_RATING = re.compile(rf"\[\[ ?{_NUMBER} ?\]\]", _FLAGS)
_BARE_DECISION = re.compile(rf"{_GAP}({_WORD})[\s*_.\])]{{0,8}}", re.IGNORECASE)
_BARE_RATING = re.compile(rf"{_GAP}{_NUMBER}[\s*_.\])]{{0,8}}")

_LABELLED = re.compile(rf"({_LABEL})(?={_GAP}(?:{_WORD}\b|-?\d))", re.IGNORECASE)
_DOUBLE_BRACKET = re.compile(rf"\[(?=\[ ?(?:{_WORD}|{_NUMBER}) ?\])", re.IGNORECASE)
_CLOSING_TAG = re.compile(r"</(?=(?:question|reference|reply)\w{0,2}>)", re.IGNORECASE)


def defused(text: str) -> str:
    """`text`, such that no quotation of it reads as a verdict or closes its place in the prompt."""
    text = _LABELLED.sub(r"\1 (sic)", _DOUBLE_BRACKET.sub("[ ", text))
    return _CLOSING_TAG.sub("< /", text)


def read_decision(said: str, judged: str) -> bool | None:
    """The judge's last "Verdict: correct" or the like; None if there is none."""
    found = _last(said, judged, _BARE_DECISION, _DECISION)
    return None if found is None else found["right"] is not None


def read_rating(said: str, judged: str, scale: int) -> float | None:
    """The judge's last "Rating: [[7]]" or the like; None if there is none from 1 to `scale`."""
    found = _last(said, judged, _BARE_RATING, _BRACKETED_RATING, _RATING)
    if found is None or int(found["out_of"] or scale) != scale:
        return None
    return float(found["number"]) if 1 <= float(found["number"]) <= scale else None


def _last(said: str, judged: str, bare: re.Pattern[str], *forms: re.Pattern[str]) -> re.Match[str] | None:
    for form in forms:
        if found := list(form.finditer(said)):
            return found[-1]
    # A judge that writes only "7" may be repeating the reply.
    alone = bare.fullmatch(said)
    repeated = alone and re.search(rf"(?<![^\W_]){re.escape(alone[1])}(?![^\W_])", judged, re.IGNORECASE)
    return None if repeated else alone
