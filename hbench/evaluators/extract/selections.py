"""Extracts the options that a reply chooses, where several may be right."""

import re
from collections.abc import Sequence
from string import ascii_uppercase

from hbench.evaluators.extract.choices import NEGATION, Options, extract_choice
from hbench.evaluators.extract.text import (
    WINDOW,
    answer_part,
    corrections,
    declines,
    last_sentences,
    plain,
    simplified,
    statements,
    unwrapped,
)

# `the answers are`, `the correct options are:`, `I choose`, `故选`
_CHOOSES = re.compile(
    r"\b(?:answers|(?:correct|right|true) (?:options?|choices?|statements?|ones?|letters?))[*_]{0,2}"
    r"(?: are\b| is\b| ?:)|\bi (?:would )?(?:choose|pick|select)\b"
    r"|(?:故|所以|因此|应)选|正确的?(?:选项)?[是为有]",
    re.IGNORECASE,
)
_DECORATION = re.compile(r"[*_`$\"'\[\]{}]|\\[()\[\]]|\b(?:[Oo]ptions?|[Cc]hoices?|[Bb]oth|[Oo]nly) |选项")
_LETTERS = re.compile(r"[\s(•-]*([A-Z]+|[a-z](?! (?!and\b|or\b)\w))(?![A-Za-z0-9]|'[a-z])\)?")
_JOINT = re.compile(r"\.?(?:[\s,;、&+/]|\band\b|\bas well as\b|以及|[和与及])*")
_HEDGE = re.compile(r",? ?\(?(?:and/or|or|(?:and )?(?:maybe|possibly|perhaps))\b|或", re.IGNORECASE)
_IS_WRONG = re.compile(r" ?(?:is|are) (?:not|incorrect|wrong|false)\b| (?:is|are)n't|是?(?:错|不)")
_IS_RIGHT = re.compile(r" ?(?:is|are) (?:(?:both|all|also|the) )?(?:correct|right|true|answers?)\b|都?正确")
_IN_WORDS = re.compile(r",? and |, |[、和;]")
_ANY_LETTER = re.compile(r"(?<![A-Za-z0-9])[A-Z](?![A-Za-z0-9])")


def extract_selection(
    reply: str, options: Sequence[str], *, cut_off: bool = False, question: str = ""
) -> list[str] | None:
    """The letters of the chosen options, in order; None if the reply makes no firm choice."""
    text, cut_off = answer_part(simplified(reply), cut_off, simplified(question))
    text, reader = unwrapped(text), _Reader([simplified(plain(option)) for option in options])
    said = statements(text, _CHOOSES)
    for statement in said:
        boxes = ", ".join([statement.text, *statement.rivals])
        if statement.rivals and re.search(r"\bor\b", text[-WINDOW:]):
            return None
        if (found := reader.chosen(boxes)) is not None:
            later = (reader.chosen(each) for each in corrections(text, statement.at))
            # A list that the output limit cut short may have gone on.
            unfinished = cut_off and not statement.boxed and "\n" not in statement.text.strip()
            return None if unfinished else next(filter(None, later), found) or None
    if cut_off or declines(text):
        return None
    if found := next(filter(None, (reader.chosen(each) for each in corrections(text, 0))), None):
        return found
    if praised := reader.praised(text):
        return praised
    ending = last_sentences(text)[:1]
    last_line = text.rpartition("\n")[2] if "\n\n" in text[-WINDOW:] else ""
    places = [text, last_line, *(re.split(r"\b(?:are|is|[Ss]o)\b|:", each)[-1] for each in ending)]
    for part in places[: 2 if any(map(NEGATION.search, ending)) else 3]:
        if (found := reader.chosen(part, alone=True)) is not None:
            return found or None
    letter, _ = extract_choice(reply, options, fuzzy=False, question=question)
    others = set(_ANY_LETTER.findall(text)) & set(reader.letters) | reader.named(text)
    return [letter] if letter and others <= {letter} else None


class _Reader:
    def __init__(self, options: Sequence[str]) -> None:
        self.letters = ascii_uppercase[: len(options)]
        self._options = Options(options)
        bare = (re.escape(_DECORATION.sub("", option).rstrip(".。 ")) for option in options)
        self._own_words = {
            letter: re.compile(rf"[.:、 -]*\(?{words}\)?(?!\w)", re.IGNORECASE)
            for letter, words in zip(self.letters, bare, strict=True)
        }

    def chosen(self, said: str, *, alone: bool = False) -> list[str] | None:
        """The options that `said` opens by listing: None if it lists none, and empty for a hedge.

        With `alone`, nothing else may stand on the list's last line.
        """
        said = _DECORATION.sub("", said[: 10 * WINDOW]).strip()
        letters, rest = self._listed(said)
        line = rest.partition("\n")[0]
        if not letters or (line.strip(".。! ") and (in_words := self._in_words(said))):
            return in_words if letters else self._in_words(said)
        if _HEDGE.match(rest) or not set(letters) <= set(self.letters):
            return []
        if _IS_WRONG.match(rest):
            return None
        goes_on = line.strip(".。! ") and not re.match(r"[.。!]|,? (?:because|since)\b", line)
        # "A. It is even.⏎B. It is odd." reviews the options, and "A) even, C) even" may go on unread.
        unread = re.search(r"(?:\n|, |and )[ (•-]*[A-Z][.):]", rest[: 2 * WINDOW]) and line.strip(".。 ")
        return None if (alone and (goes_on or unread)) else [] if unread else sorted(set(letters))

    def praised(self, text: str) -> list[str]:
        """The options of which the reply says that they are correct."""
        text, praised = _DECORATION.sub("", text[-10 * WINDOW :]), set[str]()
        for start in _ANY_LETTER.finditer(text):
            letters, rest = self._listed(text[start.start() : start.start() + WINDOW])
            if _IS_RIGHT.match(rest):
                if re.search(r"\b(?:or|nor|if|whether) \(?$", text[: start.start()][-12:], re.IGNORECASE):
                    return []
                praised |= set(letters) & set(self.letters)
        return sorted(praised)

    def named(self, text: str) -> set[str]:
        return {letter for letter, _, _ in self._options.mentioned(text[-10 * WINDOW :])}

    def _listed(self, said: str) -> tuple[list[str], str]:
        """The letters with which `said` starts, each perhaps with its option's words, and what follows."""
        letters: list[str] = []
        at = end = 0
        while found := _LETTERS.match(said, at):
            run = found[1].upper()
            if len(run) > 1 and (list(run) != sorted(set(run)) or run[-1] not in self.letters):
                break
            words = self._own_words[run].match(said, found.end()) if run in self._own_words else None
            after = said[(words or found).end() :]
            # A new sentence or line: "A, C. B is odd", "A, C⏎I hope that helps".
            apart = re.search(r"[.\n;]", said[end:at]) or (
                said[end:at].strip() == "," and _IS_WRONG.match(after)
            )
            if letters and apart and re.match(r" (?!and\b)\w|[:.)] ?\w" if not words else r":? \w", after):
                break
            if run in "AI" and not words and re.match(r" (?!and\b|or\b|is\b|because\b)[a-z]", after):
                break
            letters += run
            end = (words or found).end()
            at = joint.end() if (joint := _JOINT.match(said, end)) else end
            if "\n\n" in said[end:at] and not words:
                break
        return letters, said[end:]

    def _in_words(self, said: str) -> list[str] | None:
        line = said.partition("\n")[0].rstrip(".。 ")
        if whole := self._options.equal_to(line):
            return [whole]
        letters = [self._options.equal_to(part) for part in _IN_WORDS.split(line)]
        return sorted({letter for letter in letters if letter}) if line and all(letters) else None
