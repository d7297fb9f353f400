"""The option that a reply chooses. The plainest evidence is tried first."""

import re
from collections import deque
from collections.abc import Sequence
from string import ascii_uppercase

from hbench.evaluators.extract.markers import (
    BOLD,
    MOST_MARKERS,
    QUALIFIER,
    WINDOW,
    Statement,
    answer_part,
    corrections,
    declines,
    first_sentence,
    last_retraction,
    last_sentences,
    plain,
    statements,
    without_lead,
)
from hbench.evaluators.extract.options import NEGATION, Options, Pick
from hbench.evaluators.extract.text import extract_polar, normalise, polar_pair, spaced, unwrapped

_RIGHT = r"(?:correct|right|best|final|closest|most (?:likely|appropriate|accurate|suitable|plausible))"
_CHOOSES = re.compile(
    rf"\b(?:{_RIGHT}|my) (?:option|choice|letter|one|response|statement)[*_]{{0,2}}"
    r"(?: is\b| would be\b| ?[:–—])"
    r"|\b(?:the (?:option|choice) is\b|(?:option|choice)[*\"]{0,2}:)"
    r"|\b(?:i|we)(?:'ll|'d|'m| will| would| should| am)? (?:choose|pick|select|go(?:ing)? with|say)\b"
    r"|\bchange my answer to\b"
    r"|(?:故|应该?|所以|因此|我|题|^|[,。]),?选择?(?!项)|(?:正确|合适|恰当|最佳)的?(?:选项|选择|一项)?应?该?[是为:]"
    r"|选项应?该?[是为]",
    re.IGNORECASE | re.MULTILINE,
)
_DENIED = re.compile(
    r"\?| ?(?:is|are|was|seems|would be) (?:\w{1,12}ly |also )?(?:not|incorrect|wrong|ruled out)\b"
    r"| (?:isn't|can't|cannot)|是?(?:错误|不正确|不对)",
    re.IGNORECASE,
)
_PRAISE = re.compile(
    rf" (?:is|seems|would be|must be)(?: to be)? (?:{QUALIFIER} ){{0,2}}(?:the |my )?(?:only )?"
    rf"(?:(?P<answer>(?:{_RIGHT} )?answer)|{_RIGHT})\b(?! (?:only|if|in that)\b)"
    r"|(?::| [-–—]) \W{0,2}[Cc]orrect\b(?! \w)|(?<!不)(?:正确|对的|符合题意|最合适)"
)
_MAY_BE_LETTER = re.compile(r"(?<![A-Za-z0-9])(?<!itamin )(?:[A-Z]|(?<=\()[a-z](?=\))|(?<=ption )[a-z])")
_JOINED_TO_ANOTHER = re.compile(
    r"(?:\b[A-Z]\)?,? ?(?:or|and|nor|[/、或和])|\b(?i:if|whether|neither)) ?(?i:option )?[(*]{0,3}$"
)
_CONCLUDES = re.compile(
    r"(?:\b(?:is|be|it's|so|thus|therefore|hence|as|to|matches|gives|leaves|with)\b|[=:→是为即])[,:]? ?",
    re.IGNORECASE,
)
_UNSURE = re.compile(
    r"\?|\b(?:either|if|whether|maybe|perhaps|might|could|let me|let's|consider\w*|check\w*|first|next"
    r"|eliminate\w*|rule[ds]? out)\b|可能|或者|还是|如果|首先|排除",
    re.IGNORECASE,
)
_LEADS_TO_RESULT = re.compile(r"(?:\bis|\bare|\bequals|\bget|\bgives|[=是为得]|等于) ?(?:the |an? )?$")
_LISTED = re.compile(r"(?:^|\s)\W{0,4}(?:Option )?([A-Z])[.):、]", re.MULTILINE)
_LABELLED = re.compile(r"[.:、,。;!]| ?[-–—(]| *(?:\n|$)| (?:because|since)\b")
_BECAUSE = re.compile(r"[,.]? (?:because|since)\b", re.IGNORECASE)
_TRAILS_OFF = re.compile(r"(?:[,:]|\b(?:which|and|but|so|is|the|a|of|to|that|because))$")
_ASIDE = re.compile(
    r", (?:not|unlike|which (?!means|makes|leaves|gives)|because|since|(?:al|even )?though)\b"
)
_COMPARED_WITH = re.compile(r"(?:\b(?:than|unlike|instead of|compared (?:to|with)) (?:the |an? )?|比)$")
_WORKING = re.compile(r"[=^/\\]|\d ?[-+*×] ?\d")
_ENDS_ON_LETTER = re.compile(r"(?:\)|ption [A-Z]|项[A-Z])\W{0,8}$")
_IN_BRACKETS = re.compile(r"(?<!\w)\((?:[Oo]ption |选项)?([A-Z])\)|(?:\b[Oo]ption |选项)\W{0,3}([A-Z])\b")


def extract_choice(
    reply: str, options: Sequence[str], *, cut_off: bool = False, fuzzy: bool = True
) -> tuple[str | None, bool]:
    """The chosen option's letter, or None; and whether it was only the nearest by edit distance."""
    if len(bare := reply.strip()) == 1 and bare.isascii() and bare.upper() in ascii_uppercase[: len(options)]:
        return bare.upper(), False  # the commonest reply by far, and ten times quicker this way
    text, cut_off = answer_part(reply, cut_off)
    choices = Options([plain(option) for option in options])
    said = statements(text, _CHOOSES)
    pick = _stated(text, said, choices)
    if pick is None and (pick := _opened_with(text, choices, cut_off)) and not cut_off:
        pick = _concluded(last_retraction(text), choices) or pick
    pick = pick or _praised(text, choices, only_as_answer=cut_off) or _affirmed(text, options, cut_off)
    if pick is None and not cut_off and not declines(text):
        pick = _concluded(text, choices) or _described(text, said, choices)
        if pick is None and fuzzy:
            letter = choices.nearest(first_sentence(said[0].text) if said else text)
            return letter, letter is not None
    return (pick.letter if pick else None), False


def _stated(text: str, said: list[Statement], choices: Options) -> Pick | None:
    """After a marker, or after a correction that follows the last marker."""
    pick, at = None, 0
    for statement in said:
        found = choices.opening(statement.text[:WINDOW])
        if found and not _DENIED.match(found.rest) and not _lists_options(found, choices):
            pick, at = found, statement.at
            break
    for correction in corrections(text, at):
        found = choices.opening_letter(correction)
        if found and found.letter and _LABELLED.match(found.rest):
            return found
        if later := _praised(first_sentence(correction), choices):
            return later
    return pick and (_praised(text[at:], choices, only_as_answer=True) or pick)


def _opened_with(text: str, choices: Options, cut_off: bool) -> Pick | None:
    """A reply that starts with its answer, as the prompt's "Answer:" invites."""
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
    if choices.begins_own_words(pick) or _BECAUSE.match(pick.rest) or not pick.rest.strip(f"{pick.letter} "):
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
    """Between the options yes and no, "True" or "No, since ..." is an answer."""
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
