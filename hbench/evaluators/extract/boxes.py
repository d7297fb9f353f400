"""Finds a reply's `\\boxed{}` answers, and the rivals that it offers beside each."""

import re
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

_NEAR = 200  # characters between two boxes that may be rivals
_MOST_RIVALS = 12

# `\boxed{`, `\fbox {`
_BOX = re.compile(r"\\(?:boxed|fbox|framebox)\s{0,3}\{")
# `{`, and `\{`, which is found in order to be passed over
_BRACE = re.compile(r"\\[\\{}]|[{}]")
# What is left out of the words around a box: `$`, `\(`, `\quad`, `\text{`, `**`
_MARKUP = re.compile(r"\\(?:boxed|fbox|framebox|text\w{0,2}|q?quad|[,;! ()\[\]])|[$*(){}]")
# The words between two rivals: `, and`, `x =`, `cats or`, `if it is odd, and`, `. It could also be`;
# not `eggs, which sell for`, `. If each costs 2, she makes`
_OFFERS_ANOTHER = re.compile(
    r"^(?:[- ,;/&、和与]|and|vs\.?|[a-z](?:_\d)? ?=)*$"
    r"|^(?:\w{1,12})?[ ,;]*(?:but )?(?:(?:or,|if |unless )[^.。]*|or\b[^.,。]*)$"
    r"|(?:\b(?:alternatively|otherwise|maybe|perhaps|possibly|(?:could|might|may)(?: \w+)? be)\b"
    r"|(?:\bor(?= ?(?:\w ?=)?$)|[.,;] or\b)|或|还是|可能|也许)[^.。]*$",
    re.IGNORECASE,
)
# Words that put the later box above the earlier: `or rather`, `. Wait, maybe`, `, so`; not `or with no tax`
_SETTLES = re.compile(
    r"\b(?:so|therefore|thus|hence|wait|rather|actually|wrong|mistake|correction|sorry|(?-i:Final))\b"
    r"|\bno[,.]|所以|因此|不对|最终",
    re.IGNORECASE,
)
# A rival without a box, where □ is the box: `56 or □`, `□ or maybe B.`; not `□ or 50%`, `0.5 or □`
_UNBOXED_RIVAL = re.compile(
    r"(?<![^ ])(\d+|[A-Z]) or □|□ ?,? or (?:maybe |perhaps |possibly )?(\d+|[A-Z]) ?(?:\.(?!\d)|$)"
)


class Box(NamedTuple):
    at: int
    text: str
    rivals: tuple[str, ...]  # the answers offered with it, in order, as 56 is in "\boxed{56} or \boxed{63}"


def last_boxed(text: str) -> str | None:
    """What the last complete, non-empty `\\boxed{}` holds."""
    found = deque(_contents(text), 1)
    return text[found[0]].strip() if found else None


def last_boxes(text: str, count: int) -> list[Box]:
    """The last `count` boxes in order, but for those that the reply denies, as in "not \\boxed{5}"."""
    boxes: list[Box] = []
    end = -_NEAR
    for place in deque(_contents(text), count):
        held, gap = text[place].strip(), text[max(0, end, place.start - _NEAR) : place.start]
        before, after = _words(gap), _words(text[place.stop : place.stop + 40].partition("\n")[0])
        if f" {before}".endswith((" not", " rather than", " instead of", "不是")):
            continue
        rivals: tuple[str, ...] = ()
        if boxes and place.start - end < _NEAR and not _SETTLES.search(before):
            is_working = not before and "\n" in gap and "=" in held + boxes[-1].text  # an equation a line
            if (_OFFERS_ANOTHER.search(before) and not is_working) or after.startswith("is also"):
                rivals = tuple(dict.fromkeys((*boxes[-1].rivals, boxes[-1].text)))[-_MOST_RIVALS:]
        if held.isalnum() and (unboxed := _UNBOXED_RIVAL.search(f"{before} □ {after}")):
            other = unboxed[1] or unboxed[2]
            rivals += (other,) * (other.isdigit() == held.isdigit())
        boxes.append(Box(place.stop - len(text[place].lstrip()), held, rivals))
        end = place.stop
    return boxes


def _words(text: str) -> str:
    return " ".join(_MARKUP.sub(" ", text).split())


def _contents(text: str) -> Iterator[slice]:
    """The contents of the innermost boxes."""
    starts = {found.end() for found in _BOX.finditer(text)}
    open_at: list[int] = []
    latest = -1
    for brace in _BRACE.finditer(text, min(starts, default=len(text) + 1) - 1):
        if brace[0] == "{":
            open_at.append(brace.end())
        elif brace[0] == "}" and open_at and (start := open_at.pop()) in starts and start > latest:
            latest = start
            if text[start : brace.start()].strip():
                yield slice(start, brace.start())
