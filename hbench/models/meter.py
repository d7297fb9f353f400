"""Whether a text is within a number of tokens, mostly without tokenizing it."""

from collections.abc import Callable
from typing import Any

_PARAGRAPH_BREAK = "\n\n"
_MOST_TOKENS_PER_BREAK = 4  # that joining two paragraphs can add or save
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
        paragraphs = text.split(_PARAGRAPH_BREAK)
        self._counts |= {each: count(each) for each in paragraphs if each not in self._counts}
        estimate = sum(self._counts[each] for each in paragraphs)
        doubt = _MOST_TOKENS_PER_BREAK * (len(paragraphs) - 1)
        return (count(text) if room - doubt < estimate <= room + doubt else estimate) <= room
