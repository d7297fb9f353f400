"""The ways in which a reply points at its answer."""

import re
import unicodedata

from hbench.models.reasoning import split_reasoning

_BOX = re.compile(r"\\(?:boxed|fbox)\s{0,3}\{")
_BRACE = re.compile(r"\\[{}]|[{}]")


def answer_part(reply: str) -> str:
    """The reply without its reasoning, and with full-width characters made plain."""
    return unicodedata.normalize("NFKC", split_reasoning(reply)[1]).strip()


def last_boxed(text: str) -> str | None:
    """What the last complete, non-empty `\\boxed{}` holds."""
    box_starts = {found.end() for found in _BOX.finditer(text)}
    content, open_at = None, []
    for brace in _BRACE.finditer(text, min(box_starts, default=len(text) + 1) - 1):
        if brace[0] == "{":
            open_at.append(brace.end())
        elif brace[0] == "}" and open_at and (start := open_at.pop()) in box_starts and start < brace.start():
            content = slice(start, brace.start())
    return text[content].strip() if content else None
