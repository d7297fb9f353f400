"""Where a text names an option: by its letter, by its words, or by nearly its words."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from string import ascii_uppercase

from hbench.evaluators.extract.markers import WINDOW, first_sentence
from hbench.evaluators.extract.numbers import parse_number
from hbench.evaluators.extract.text import mentions, normalise, spaced, unwrapped

NEGATION = re.compile(
    r"\b(?:not|never|neither|nor|cannot|\w{2,6}n'?t|incorrect|wrong|except)\b|[不非没错]", re.I
)

_OPEN = r"(?:[\s*_`$\"'(\[{<【「]|\\[(\[]|\\boxed|(?:the )?(?:option|choice|letter|answer)\b:?|选项){0,12}+"
_CLOSE = r"(?:[*_`$\"')\]}>】」]|\\[)\]]|项|选项){0,8}+"
_LETTER = re.compile(
    rf"(?P<open>{_OPEN})(?P<letter>(?-i:[A-Za-z]))"
    r"(?![a-z0-9à-ÿ+#^=]|['-][a-z]|_[{a-z0-9]|\.[a-z]\.|\(\w\)| [=+<>] )"
    rf"(?P<close>{_CLOSE})",
    re.IGNORECASE,
)
_WORD_FOLLOWS = re.compile(r" +[a-z0-9\"]", re.IGNORECASE)
# Words that follow a letter, and never an article or a pronoun.
_AFTER_LETTER = re.compile(
    r" +(?:because|since|as|is|was|seems|appears|looks|and|or|but|which|with|given|based|for|due|here|in)\b"
)
_OR = re.compile(
    r"[ .]?\(?(?:(?P<word>,? ?(?:and/or|or|and|either|[/&、]|或者?|和|与|及|还是|也?可能是)|,? but)|,) ?"
    r"(?:(?:it|could|might|may|also|be|maybe|possibly|perhaps|是) ?){0,5}",
    re.IGNORECASE,
)
_HAS_ITS_OWN_CLAUSE = re.compile(r" (?:is|are|was|were|would|does|do|has|can)\b|[是不错为均都的]")
_LABEL = re.compile(r"[.:、,\-–— ]{0,4}[(*]{0,3}")
_ARTICLE = re.compile(r"(?:(?:a|an|the) )?")
_CLAUSE_END = re.compile(r"[,;(]| (?:because|since|as|which)\b|因为")


@dataclass(frozen=True)
class Pick:
    letter: str | None  # None: an answer was given, but not one option
    rest: str = ""  # what follows it
    by_letter: bool = True


class Options:
    def __init__(self, texts: Sequence[str]) -> None:
        self._texts = dict(zip(ascii_uppercase, texts, strict=False))

    @cached_property
    def _normal(self) -> dict[str, str]:
        return {letter: normalise(text) for letter, text in self._texts.items()}

    def opening(self, said: str) -> Pick | None:
        """The option that `said` starts by naming."""
        return self.opening_letter(said) or self._opening_words(unwrapped(said))

    def opening_letter(self, said: str) -> Pick | None:
        said = unwrapped(said)
        pick = self._letter(said)
        if pick is None or pick.letter is None:
            return pick
        rest = self.after_own_words(pick)
        if (joint := _OR.match(rest)) and (other := self._letter(rest[joint.end() :])):
            separate = _HAS_ITS_OWN_CLAUSE.match(other.rest) and "or" not in joint[0] and "或" not in joint[0]
            if other.letter not in (None, pick.letter) and not (separate and "," in joint[0]):
                return Pick(None)
        return pick

    def after_own_words(self, pick: Pick) -> str:
        """What follows a letter and, if they come next, its option's words."""
        own = self._texts.get(pick.letter or "", "").rstrip(".。 ")
        label = _LABEL.match(pick.rest)
        start = label.end() if label else 0
        if own and pick.rest[start : start + len(own)].casefold() == own.casefold():
            return pick.rest[start + len(own) :].lstrip(")*")
        return pick.rest

    def begins_own_words(self, pick: Pick) -> bool:
        """Whether nothing follows the letter on its line, but some or all of its option's words."""
        line = pick.rest.partition("\n")[0].strip(".:、,-–—()*。! ")
        return not line or self._normal[pick.letter or ""].startswith(normalise(line))

    def equal_to(self, said: str) -> str | None:
        """The one option that `said` is, in words or by value."""
        bare = said.strip().removesuffix(".")
        # Case tells some options apart, such as the genotypes Aa and AA.
        same = [letter for letter, text in self._texts.items() if text.strip().removesuffix(".") == bare]
        if not same and (normal := normalise(said)):
            same = [letter for letter, text in self._normal.items() if text == normal]
        if not same and (value := parse_number(said)) is not None:
            same = [letter for letter, text in self._texts.items() if parse_number(text) == value]
        return same[0] if len(same) == 1 else None

    def mentioned(self, said: str) -> list[tuple[str, int, int]]:
        """Each mention of an option's words that is not part of a longer one, placed in `spaced(said)`."""
        text = spaced(said)
        spans = [
            (letter, *span)
            for letter, phrase in self._texts.items()
            if len(self._normal[letter]) > 1 or not self._normal[letter].encode().isalpha()
            for span in mentions(phrase, text)
        ]
        return [
            (letter, start, end)
            for letter, start, end in sorted(spans, key=lambda span: span[1])
            if not any(a <= start and end <= b and b - a > end - start for _, a, b in spans)
        ]

    def nearest(self, said: str) -> str | None:
        """The one option that `said` misspells: at most one edit in five characters, none to its meaning."""
        from rapidfuzz.distance.Levenshtein import distance

        normal = normalise(said[:WINDOW])

        def meaning(text: str) -> tuple[str, list[str], int]:
            return text[:1], re.findall(r"[\d+<>=-]+", text), len(NEGATION.findall(text))

        edits = {
            letter: distance(normal, text[: 2 * WINDOW])
            for letter, text in self._normal.items()
            if meaning(text) == meaning(normal)
        }
        closest = [letter for letter in edits if edits[letter] == min(edits.values())]
        near = len(closest) == 1 and 0 < edits[closest[0]] <= len(self._normal[closest[0]]) // 5
        return closest[0] if near else None

    def _letter(self, said: str) -> Pick | None:
        found = _LETTER.match(said)
        if found is None:
            return None
        letter, rest = found["letter"].upper(), said[found.end() :]
        pick = Pick(letter if letter in self._texts else None, rest)
        if found["close"].strip("\"'") or found["open"].strip(" \n*_\"'$({["):
            return pick
        # "E. coli" and "B cells" are options' words.
        longer = self._opening_words(said) if rest.strip(". \n") else None
        if longer and longer.letter != letter and len(self._normal.get(longer.letter or "", "")) > 2:
            return None if self.after_own_words(pick) == rest else pick
        is_word = found["letter"].islower() or letter in "AI" or pick.letter is None
        if is_word and _WORD_FOLLOWS.match(rest) and not _AFTER_LETTER.match(rest):
            return pick if self.after_own_words(pick) != rest else None
        return pick

    def _opening_words(self, said: str) -> Pick | None:
        line = said.partition("\n")[0]
        sentence = first_sentence(line)
        for part in (line, sentence):
            if letter := self.equal_to(part):
                return Pick(letter, said[len(part) :], by_letter=False)
        text, named = spaced(sentence), self.mentioned(sentence)
        if named and _ARTICLE.fullmatch(text, 0, named[0][1]):
            first, _, end = named[0]
            others = [start for other, start, _ in named if other != first]
            if others and (others[0] <= end + 1 or _OR.match(text, end)):
                return Pick(None)
        clause = _CLAUSE_END.split(sentence, maxsplit=1)[0]
        letter = self.equal_to(clause) if not sentence[len(clause) :][1:2].isdigit() else None
        return Pick(letter, said[len(clause) :], by_letter=False) if letter else None
