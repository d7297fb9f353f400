"""Whether a text is within a number of tokens, mostly without tokenizing it."""

import re
from collections.abc import Callable
from typing import Any

_BREAK = re.compile(r"\n\n(?<=\S\n\n)")
# The most tokens that joining two paragraphs can save, and add.
_SAVED_PER_JOIN, _ADDED_PER_JOIN = 2, 1
_PARAGRAPHS_KEPT = 50_000


class Meter:
    """Few-shot prompts repeat their paragraphs, so each is counted once. A close call is counted whole."""

    def __init__(self) -> None:
        self._counts: dict[str, int] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"_counts": {}}

    def within(self, text: str, room: int, count: Callable[[str], int]) -> bool:
        if len(text.encode(errors="replace")) < room:  # no token is less than a byte
            return True
        if len(self._counts) > _PARAGRAPHS_KEPT:
            self._counts.clear()
        first, *rest = _BREAK.split(text)
        paragraphs = [first, *(f"\n\n{each}" for each in rest)]
        self._counts |= {each: count(each) for each in paragraphs if each not in self._counts}
        estimate = sum(self._counts[each] for each in paragraphs)
        joins = len(paragraphs) - 1
        close = estimate - _SAVED_PER_JOIN * joins <= room < estimate + _ADDED_PER_JOIN * joins
        return (count(text) if close else estimate) <= room
