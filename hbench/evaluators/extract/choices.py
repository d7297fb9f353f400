"""Extracts the option that a reply chooses: by its letter, its words, or nearly its words.

The plainest evidence is tried first.
"""

import re
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from string import ascii_uppercase

from hbench.evaluators.extract.numbers import parse_number
from hbench.evaluators.extract.text import (
    BOLD,
    MOST_MARKERS,
    QUALIFIER,
    WINDOW,
    Statement,
    answer_part,
    corrections,
    declines,
    extract_polar,
    first_sentence,
    last_retraction,
    last_sentences,
    mentions,
    normalise,
    plain,
    polar_pair,
    simplified,
    spaced,
    statements,
    unwrapped,
    without_lead,
)

# `isn't`, `neither`, `不`; not `note`
NEGATION = re.compile(
    r"\b(?:not|never|neither|nor|cannot|\w{2,6}n'?t|incorrect|wrong|except)\b|[不非没错]", re.I
)

_OPEN = r"(?:[\s*_`$\"'(\[{<【「]|\\[(\[]|\\boxed|(?:the )?(?:option|choice|letter|answer)\b:?|选项){0,12}+"
_CLOSE = r"(?:[*_`$\"')\]}>】」]|\\[)\]]|项|选项){0,8}+"
# `B`, `**(b)**`, `option B`, `\boxed{B}`; not `Berlin`, `C++`, `D.C.`, `B = 2`, `B \cdot S`
_LETTER = re.compile(
    rf"(?P<open>{_OPEN})(?P<letter>(?-i:[A-Za-z]))"
    r"(?![a-z0-9à-ÿ+#^=]|['-][a-z]|_[{a-z0-9]|\.[a-z]\.|\(\w\)| [=+<>] | ?(?:[·×∪∩]|\\cdot|\\times))"
    r"(?![)\]](?:\^|[(\[]\w[)\]]))"
    rf"(?P<close>{_CLOSE})",
    re.IGNORECASE,
)
# What follows a letter in a box, if it is an option's: `}`, `. 42`, `\ Paris`; not `/2`, ` - A`,
# ` \cup B`
_ENDS_LETTER_IN_FORMULA = re.compile(
    r"\s*(?:$|[$})\].:、,]|\\[)\]])|(?:[-–— (]|\\[ ,;]|\\q?quad)*(?:or\b|[^\W\d_]{3}|[^\x00-\u2e7f])"
)
# What makes "A" or "I" a word: ` city`, ` think`; not ` because`, ` is`
_WORD_FOLLOWS = re.compile(
    r" ++(?!(?:because|since|as|is|was|seems|appears|looks|and|or|but|which|with|given|based|for|due|here"
    r"|in)\b)[A-Za-z0-9\"]"
)
# What joins two options: ` or `, `, `, ` (or maybe `, `或`; not `. It is`
_OR = re.compile(
    r"[ .]?\(?(?:(?P<word>,? ?(?:and/or|or|and|either|[/&、]|或者?|和|与|及|还是|也?可能是)|,? but)|,) ?"
    r"(?:(?:it|could|might|may|also|be|maybe|possibly|perhaps|是) ?){0,5}",
    re.IGNORECASE,
)
# What follows the A in "B, A is wrong": ` is wrong`, `错误`; not ` or`
_HAS_ITS_OWN_CLAUSE = re.compile(r" (?:is|are|was|were|would|does|do|has|can)\b|[是不错为均都的]")
# `Paris, on`, `Paris because`; not `New York`
_CLAUSE_END = re.compile(r"[,;(]| (?:because|since|as|which)\b|因为")
_RIGHT = r"(?:correct|right|best|final|closest|most (?:likely|appropriate|accurate|suitable|plausible))"
# Markers for options alone: `the best choice is`, `I'd go with`, `故选`; not `each option is`
_CHOOSES = re.compile(
    rf"\b(?:{_RIGHT}|my) (?:option|choice|letter|one|response|statement)[*_]{{0,2}}"
    r"(?: is\b| would be\b| ?[:–—])"
    r"|\b(?:the (?:option|choice) is\b|(?:option|choice)[*\"]{0,2}:)"
    r"|\b(?:i|we)(?:'ll|'d|'m| will| would| should| am)? (?:choose|pick|select|go(?:ing)? with|say)\b"
    r"|\bchange my answer to\b"
    r"|(?:故|应[该当]?|只能|所以|因此|我|题|^|[,。]),?选择?(?!项)"
    r"|(?:正确|合适|恰当|最佳)的?(?:选项|选择|一项)?应?该?[是为:]"
    r"|选项应?该?[是为]",
    re.IGNORECASE | re.MULTILINE,
)
# What follows a letter that is not chosen: ` is clearly wrong`, `?`, `错误`; not ` is right`
_DENIED = re.compile(
    r"\?| ?(?:is|are|was|seems|would be) (?:\w{1,12}ly |also )?(?:not|incorrect|wrong|ruled out)\b"
    r"| (?:isn't|can't|cannot)|是?(?:错误|不正确|不对)",
    re.IGNORECASE,
)
# ` is the correct answer`, `: correct`, `正确`; not ` is correct only if`, `不正确`
_PRAISE = re.compile(
    rf" (?:is|seems|would be|must be)(?: to be)? (?:{QUALIFIER} ){{0,2}}(?:the |my )?(?:only )?"
    rf"(?:(?P<answer>(?:{_RIGHT} )?answer)|{_RIGHT})\b(?! (?:only|if|in that)\b)"
    r"|(?::| [-–—]) \W{0,2}[Cc]orrect\b(?! \w)|(?<!不)(?:正确|对的|符合题意|最合适)"
)
# `that leaves C`, `so only C remains`, `by elimination, C`, `只剩C`; not `C remains unclear`
_LEFT_OVER = re.compile(
    r"(?:\b(?:leaves|leaving|left with|elimination|(?:remain\w+|left)(?: \w+)? is)\b"
    r"|剩下?的?是?|只有|排除法可?[得知]?)(?: (?:us|me) with)?(?: only| just)?(?P<after>.+)"
    r"|(?:^|[,;:]|\b(?:so|thus|therefore|hence|only)\b)(?P<before>(?:(?!\b(?:so|only)\b)[^,;:]){1,80}?) "
    r"(?:(?:remains|is left(?: standing| over)?|fits|works|survives|qualifies)(?=[.,!]| as | the |$)"
    r"|is (?:all that|what|the)(?: \w+){0,2} (?:left|remain))",
    re.IGNORECASE,
)
# What follows the option that is left: `.`, ` as the only gas`, `符合`; not ` and D`, `不是`
_AS_THE_ONE_LEFT = re.compile(r"[.。!*) ]*$|,? (?:as|which)\b|,[^A-Z]*$|项?是?(?:符合|满足|了)")
_FALSE = r"(?:\b(?:incorrect|wrong|false|untrue|not (?:true|correct))\b|错误|不正确|不对|有误)"
_ODD_ONE = r"(?:\b(?:not|except|exception)\b|[不没无])"
# `the false statement is`, `错误的是`, `C is incorrect`, `C is not a solid`; not `C is correct`
_FINDS_FAULT = re.compile(
    rf"(?P<subject>(?:{_FALSE}|{_ODD_ONE})(?:(?: \w+){{0,4}} is\b|\w{{0,12}}?的(?:选项|一项|说法)?[是为]))"
    rf"|(?<!that)(?<!which)(?:(?: is (?:the )?|是)?{_FALSE}"
    r"|(?P<echo> (?:is|does) not(?: \w+){1,4}|不\w{2,12}))",
    re.IGNORECASE,
)
# `B`, `(b)`, `option b`; not `vitamin C`, `a city`
_MAY_BE_LETTER = re.compile(r"(?<![A-Za-z0-9])(?<!itamin )(?:[A-Z]|(?<=\()[a-z](?=\))|(?<=ption )[a-z])")
# What comes before a letter that is not singled out: `A or `, `whether option `; not `so `
_JOINED_TO_ANOTHER = re.compile(
    r"(?:\b[A-Z]\)?,? ?(?:or|and|nor|[/、或和])|\b(?i:if|whether|neither)) ?(?i:option )?[(*]{0,3}$"
)
# `it is `, `so, `, `corresponds to `; not `A \to B`
_CONCLUDES = re.compile(
    r"(?:(?<!\\)\b(?:is|be|it's|so|thus|therefore|hence|as|to|matches|gives|leaves|with)\b"
    r"|[=:→是为即])[,:]? ?",
    re.IGNORECASE,
)
# `maybe`, `let me`, `we can rule out C`; not `we can rule out A and B, so C`
_UNSURE = re.compile(
    r"\?|\b(?:either|if|whether|maybe|perhaps|might|could|let me|let's|consider\w*|check\w*|first|next)\b"
    r"|可能|或者|还是|如果|首先"
    r"|(?:\beliminate|\brule[ds]? out|排除)"
    r"(?!.*(?:\b(?:so|thus|therefore|hence|leav\w+|only|left|remain\w*)\b|所以|因此|[故只剩得]))",
    re.IGNORECASE,
)
# `the sum is `, `2 + 3 = `; not `more than `
_LEADS_TO_RESULT = re.compile(r"(?:\bis|\bare|\bequals|\bget|\bgives|[=是为得]|等于) ?(?:the |an? )?$")
# `A. London`, `**Option B:**`; not `USA.`
_LISTED = re.compile(r"(?:^|\s)\W{0,4}(?:Option )?([A-Z])[.):、]", re.MULTILINE)
# What follows a letter that is a label: `. It`, ` - Paris`, ` because`; not ` cells`
_LABELLED = re.compile(r"[.:、,。;!]| ?[-–—(]| *(?:\n|$)| (?:because|since)\b")
# `Paris, which`, `Paris and`; not `It is Paris`
_TRAILS_OFF = re.compile(r"(?:[,:]|\b(?:which|and|but|so|is|the|a|of|to|that|because))$")
# `Paris, not Rome`, `Paris, which lies`; not `A is out, which leaves`
_ASIDE = re.compile(
    r", (?:not|unlike|which (?!means|makes|leaves|gives)|because|since|(?:al|even )?though)\b"
)
# `larger than `, `unlike the `; not `it is `
_COMPARED_WITH = re.compile(r"(?:\b(?:than|unlike|instead of|compared (?:to|with)) (?:the |an? )?|比)$")
# `2 + 3`, `x = 5`; not `5 apples`
_WORKING = re.compile(r"[=^/\\]|\d ?[-+*×] ?\d")
# `as in (B).`, `as in option B.`; not `(B) is far.`
_ENDS_ON_LETTER = re.compile(r"(?:\)|ption [A-Z]|项[A-Z])\W{0,8}$")
# `(B)`, `option B`; not `f(B)`
_IN_BRACKETS = re.compile(r"(?<!\w)\((?:[Oo]ption |选项)?([A-Z])\)|(?:\b[Oo]ption |选项)\W{0,3}([A-Z])\b")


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
        return self.opening_letter(said) or self.opening_words(unwrapped(said))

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
        start = len(pick.rest) - len(pick.rest.lstrip(".:、,-–— ").lstrip("(*"))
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
        in_formula = found["open"].rstrip().endswith(("{", "$", "\\("))
        ends = _ENDS_LETTER_IN_FORMULA.match(said, found.end("letter"))
        if in_formula and not ends and self.after_own_words(pick) == rest:
            return None
        if found["close"].strip("\"'") or found["open"].strip(" \n*_\"'$({["):
            return pick
        # "E. coli" and "B cells" are options' words.
        longer = self.opening_words(said) if rest.strip(". \n") else None
        if longer and longer.letter != letter and len(self._normal.get(longer.letter or "", "")) > 2:
            return None if self.after_own_words(pick) == rest else pick
        is_word = found["letter"].islower() or letter in "AI" or pick.letter is None
        if is_word and _WORD_FOLLOWS.match(rest):
            return pick if self.after_own_words(pick) != rest else None
        return pick

    def opening_words(self, said: str) -> Pick | None:
        line = said.partition("\n")[0]
        sentence = first_sentence(line)
        for part in (line, sentence):
            if letter := self.equal_to(part):
                return Pick(letter, said[len(part) :], by_letter=False)
        text, named = spaced(sentence), self.mentioned(sentence)
        if named and text[: named[0][1]] in ("", "a ", "an ", "the "):
            first, _, end = named[0]
            others = [start for other, start, _ in named if other != first]
            if others and (others[0] <= end + 1 or _OR.match(text, end)):
                return Pick(None)
        clause = _CLAUSE_END.split(sentence, maxsplit=1)[0]
        letter = self.equal_to(clause) if not sentence[len(clause) :][1:2].isdigit() else None
        return Pick(letter, said[len(clause) :], by_letter=False) if letter else None


def extract_choice(
    reply: str, options: Sequence[str], *, cut_off: bool = False, fuzzy: bool = True, question: str = ""
) -> tuple[str | None, bool]:
    """The chosen option's letter, or None; and whether it was only the nearest by edit distance."""
    if len(bare := reply.strip()) == 1 and bare.isascii() and bare.upper() in ascii_uppercase[: len(options)]:
        return bare.upper(), False  # the commonest reply by far, and ten times quicker this way
    question = simplified(question)
    text, cut_off = answer_part(simplified(reply), cut_off, question)
    choices = Options([simplified(plain(option)) for option in options])
    said = statements(text, _CHOOSES)
    pick = _stated(text, said, choices)
    if pick is None and (pick := _opened_with(text, choices, cut_off)) and not cut_off:
        pick = _concluded(last_retraction(text), choices) or pick
    if pick is None and not cut_off:
        pick = _found_faulty(text, choices, question)
    pick = pick or _praised(text, choices, only_as_answer=cut_off) or _affirmed(text, options, cut_off)
    if pick is None and not cut_off and not declines(text):
        pick = _concluded(text, choices) or _left_over(text, choices) or _described(text, said, choices)
        if pick is None and fuzzy:
            letter = choices.nearest(first_sentence(said[0].text) if said else text)
            return letter, letter is not None
    return (pick.letter if pick else None), False


def _stated(text: str, said: list[Statement], choices: Options) -> Pick | None:
    """The option named after an answer marker, or after a correction that follows the last one."""
    pick, at = None, 0
    for statement in said:
        found = _boxed(statement, choices) if statement.boxed else choices.opening(statement.text[:WINDOW])
        if found and not _DENIED.match(found.rest) and not _lists_options(found, choices):
            pick, at = found, statement.at
            break
    for correction in corrections(text, at):
        found = choices.opening_letter(correction)
        if found and found.letter and _LABELLED.match(found.rest):
            return found
        if later := _praised(first_sentence(correction), choices):
            return later
    if pick and (not pick.letter or _HAS_ITS_OWN_CLAUSE.match(pick.rest)):  # "Answer: A is a metal, so ..."
        pick = _left_over(text[at:], choices) or pick
    return pick and (_praised(text[at:], choices, only_as_answer=True) or pick)


def _boxed(statement: Statement, choices: Options) -> Pick | None:
    """The option in a box, unless another is offered with it. A formula such as "B - A" names none."""
    boxes = [unwrapped(box[:WINDOW]) for box in (statement.text, *statement.rivals)]
    picks = [choices.opening_letter("{" + box) or choices.opening_words(box) for box in boxes]
    if len({pick.letter for pick in picks if pick}) > 1:
        return Pick(None)
    if picks[0] and len(boxes[0]) == 1 and picks[0].letter != boxes[0]:  # a symbol: a, or F beside A to D
        return choices.opening_words(boxes[0])
    return picks[0]


def _found_faulty(text: str, choices: Options, question: str) -> Pick | None:
    """The one option that the reply finds fault with, where the question asks for that one."""
    stem = last_sentences(_LISTED.split(plain(question[-4 * WINDOW :]), maxsplit=1)[0])
    asked = "".join(stem[:1]).lower()
    asks_for_false = re.search(_FALSE, asked)
    if not (asks_for_false or re.search(_ODD_ONE, asked)):
        return None
    named, blamed = set(), set()
    for sentence in last_sentences(text):
        for found in [] if _UNSURE.search(sentence) else _FINDS_FAULT.finditer(sentence):
            if not (asks_for_false if re.search(_FALSE, found[0], re.IGNORECASE) else found.lastgroup):
                continue
            if found["subject"] and (pick := choices.opening(without_lead(sentence[found.end() :]))):
                named.add(pick.letter)
            elif not found["subject"] and (found["echo"] or "").lower() in asked:
                blamed.add(_named_last(sentence[: found.start()], choices))
    # In "A is wrong. C is correct", the reply is judging answers, not statements.
    letters = named or (set() if _praised(text, choices) else blamed)
    if len(letters) != 1 or None in letters:
        return None
    return _praised(text, choices, only_as_answer=True) or _concluded(text, choices) or Pick(letters.pop())


def _left_over(text: str, choices: Options) -> Pick | None:
    """The one option that the reply's end says is left, once it has ruled out the others."""
    for sentence in last_sentences(unwrapped(text[-4 * WINDOW :]))[:2]:
        for found in reversed(list(_LEFT_OVER.finditer(sentence))):
            said = without_lead(found[found.lastgroup or 0])
            pick = choices.opening(said)
            if pick and pick.letter and _AS_THE_ONE_LEFT.match(choices.after_own_words(pick)):
                return None if _UNSURE.search(sentence) else pick
        if _UNSURE.search(sentence) or NEGATION.search(sentence):
            break
    return None


def _opened_with(text: str, choices: Options, cut_off: bool) -> Pick | None:
    """The option with which a reply starts, as the prompt's "Answer:" invites."""
    head = text[:WINDOW].lstrip("#>-✅✔👉\ufe0f ")
    pick = choices.opening_letter(head)
    if pick is None:
        whole = choices.equal_to(text if len(text) <= 10 * WINDOW else "")
        first = _answer_then_reason(head, choices)
        return Pick(whole or first) if first or (whole and not cut_off) else None
    if cue := re.match(r"A: ?(?=\(?[B-Z]\)?\.?(?:\n|$))", head):  # the "A:" that answers a "Q:"
        return choices.opening_letter(head[cue.end() :])
    if pick.letter is None:
        # With options I, II and III, the reply "I" is an option's words.
        letter = choices.equal_to(head)
        return Pick(letter) if letter else None
    if _lists_options(pick, choices) or _DENIED.match(choices.after_own_words(pick)):
        return None
    gives_reason = pick.rest.lstrip(",.").lower().startswith((" because", " since"))
    if choices.begins_own_words(pick) or gives_reason or not pick.rest.strip(f"{pick.letter} "):
        return pick
    if pick.letter == "A" and "B" in _LISTED.findall(text[: 10 * WINDOW]):
        return None  # a review of each option in turn
    if head[:6].lower().strip("*").startswith(("opti", "choi", "选项")) or "项" in head[:3]:
        return None  # "Option A: ..." starts a review of them all
    if not re.search("[A-Z]", head[: -len(pick.rest)]):
        return pick if choices.after_own_words(pick) != pick.rest else None  # "(a) ..." starts the first part
    gave_words = choices.after_own_words(pick) != pick.rest
    labelled = _LABELLED.match(pick.rest) or head[: -len(pick.rest)].endswith((")", "]", "*"))
    return pick if (gave_words or labelled) and not (cut_off and pick.letter == "A") else None


def _answer_then_reason(head: str, choices: Options) -> str | None:
    """The option that is the whole first line or sentence, unless another follows it."""
    for first in (head.partition("\n")[0], first_sentence(head)):
        rest = head[len(first) :].strip()
        numbered = first == "1."
        letter = choices.equal_to(first) if rest and not numbered and not first.endswith("?") else None
        if letter and not choices.equal_to(first_sentence(rest)):
            return letter
    return None


def _lists_options(pick: Pick, choices: Options) -> bool:
    """Whether the letter only starts a list of the options."""
    if pick.letter is None or not pick.by_letter:
        return False
    line, _, below = pick.rest.partition("\n")
    following = chr(ord(pick.letter) + 1)
    if not line.strip(".* "):
        return bool(re.match(rf"\s*\(?{following}[.)]? *(?:\n|$)", below))
    if pick.letter != "A":
        return False
    next_label = _LISTED.match(choices.after_own_words(pick).lstrip(".* \n"))
    reviewed_below = below.startswith((" ", "\t", "-")) and "B" in _LISTED.findall(below)
    next_below = not line.startswith(". ") and re.match(r"\W{0,4}B[.):]", below)
    return reviewed_below or bool(next_below or (next_label and next_label[1] == "B"))


def _praised(text: str, choices: Options, only_as_answer: bool = False) -> Pick | None:
    """The only option that is said to be correct, or the last that is said to be the answer."""
    praised: list[str] = []
    for praise in deque(_PRAISE.finditer(text), MOST_MARKERS):
        letter = _named_last(text[max(0, praise.start() - WINDOW // 2) : praise.start()], choices)
        if letter and (praise["answer"] or not only_as_answer):
            praised = [letter] if praise["answer"] else [*praised, letter]
    return Pick(praised[0]) if len(set(praised)) == 1 else None


def _named_last(text: str, choices: Options) -> str | None:
    """The option that `text` ends on, by its letter and perhaps its words."""
    for found in _MAY_BE_LETTER.finditer(text, text.rfind("\n") + 1):
        pick = choices.opening_letter(text[found.start() :])
        if pick and pick.letter and not choices.after_own_words(pick).strip(")*. 是"):
            joined = _JOINED_TO_ANOTHER.search(text, max(0, found.start() - 24), found.start())
            return None if joined else pick.letter
    return None


def _affirmed(text: str, options: Sequence[str], cut_off: bool) -> Pick | None:
    """The option yes or no, from a reply such as "True" or "No, since ..."."""
    pair = polar_pair(options[0]) if len(options) == 2 else None
    if pair is None or sorted(map(normalise, options)) != sorted(pair):
        return None
    says_yes = extract_polar(text, cut_off=cut_off)
    return None if says_yes is None else Pick("A" if normalise(options[0]) == pair[not says_yes] else "B")


def _concluded(text: str, choices: Options) -> Pick | None:
    """A letter that ends the reply, or is the only one in bold."""
    tail = unwrapped(text[-10 * WINDOW :])
    lines = [line for line in tail.split("\n") if any(map(str.isalnum, line))]
    if not lines:
        return None
    listed = len(lines) > 1 and _LISTED.match(lines[-2] + ".") and not re.search(r"\n\n.*$", tail)
    pick = choices.opening_letter(without_lead(lines[-1]))
    if pick and pick.letter and choices.begins_own_words(pick):
        bare = not pick.rest.strip(". ") and not (listed and len(lines[-2].strip()) <= 3)
        return pick if bare or not listed else None
    sentences = last_sentences(tail)
    alone = re.fullmatch(r"[-=>→ ]{0,4}([A-Z])\.?", sentences[0])
    if alone and not listed and not any(len(sentence) <= 3 for sentence in sentences[1:2]):
        return choices.opening_letter(alone[1])
    # The stop in "B. Paris" seems to end a sentence.
    for ending in (sentences[0], " ".join(sentences[1::-1])):
        for lead in _CONCLUDES.finditer(ending):
            pick, before = choices.opening_letter(ending[lead.end() :]), ending[: lead.start()]
            at_the_end = pick and pick.letter and not choices.after_own_words(pick).strip(".。!*) ")
            # An unfinished reply may stop at "is a" or "so $f".
            trails_off = len(text) > 60 and re.search(r"(?:\b[a-z]|\$[A-Z])$", ending)
            if at_the_end and not (
                trails_off
                or ending.endswith(" a")
                or _UNSURE.search(before)
                or NEGATION.search(before[-12:].rpartition(",")[2])
            ):
                return pick
    bold = [choices.opening_letter(f"**{span}**") for span in BOLD.findall(tail)]
    picks = [pick for pick in bold if pick and pick.letter and choices.begins_own_words(pick)]
    sure = not NEGATION.search(sentences[0]) and not _UNSURE.search(sentences[0])
    return picks[0] if sure and len({pick.letter for pick in picks}) == 1 else None


def _described(text: str, said: list[Statement], choices: Options) -> Pick | None:
    """The one option that the reply's conclusion mentions."""
    sentences, short = last_sentences(text), len(text) <= WINDOW
    if not sentences or len(set(_LISTED.findall(text[-WINDOW:]))) > 1 or _UNSURE.search(sentences[0]):
        return None
    ended = text.rstrip("*$)\"' ").endswith((".", "。", "!"))
    ended |= len(sentences) == 1 and short and not _TRAILS_OFF.search(text)
    places = [first_sentence(statement.text) for statement in said[:1] if ended]
    places += [sentences[0], *([first_sentence(text)] if short else [])]
    letters: set[str] = set()
    for sentence in places:
        letter, as_result = _sole_mention(sentence, choices)
        if as_result and not letters and (ended or (short and sentence == sentences[0])):
            return Pick(letter)
        letters |= {letter} if letter else set()
    return choices.opening_letter(letters.pop()) if ended and len(letters) == 1 else None


def _sole_mention(sentence: str, choices: Options) -> tuple[str | None, bool]:
    """The option that a sentence is about, and whether it ends on it, as in "2 + 3 = 5"."""
    claim = _ASIDE.split(sentence, maxsplit=1)[0]
    sentence = claim if choices.mentioned(claim) else sentence
    words = spaced(sentence)
    mentions = [each for each in choices.mentioned(sentence) if not _COMPARED_WITH.search(words, 0, each[1])]
    lettered = {a or b for a, b in _IN_BRACKETS.findall(sentence)}
    if _UNSURE.search(sentence):
        return None, False
    if not mentions:
        closing = len(lettered) == 1 and _ENDS_ON_LETTER.search(sentence) and not NEGATION.search(words)
        return (lettered.pop() if closing else None), False
    letter, start, end = mentions[-1]
    if NEGATION.search(f"{words[:start]} {words[end:]}"):
        return None, False
    if end == len(words) and _LEADS_TO_RESULT.search(words, 0, start):
        return letter, True
    in_passing = words[start:end] == "no" and not re.match(r"\W*no[,.!]", sentence, re.IGNORECASE)
    in_passing |= words[start].isdigit() and bool(_WORKING.search(words))
    sole = lettered | {other for other, _, _ in mentions} == {letter}
    return (letter if sole and not in_passing else None), False
