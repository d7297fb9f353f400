"""Holds a server's counts of prompt tokens against the prompts' text, with no tokenizer."""

import re
from dataclasses import dataclass, field

_HAN = r"\u3400-\u9fff"
# Tokenizers split at spaces, digits and punctuation, so each of these costs a token or more.
_PIECE = re.compile(rf"[0-9]{{1,3}}|[{_HAN}]{{1,2}}|[^\s\x00-@\[-`{{-\x7f\u2000-\u303f{_HAN}]{{1,12}}")
_FAR_FEWER = 0.6
_SMALLEST_WINDOW = 128
_USUAL_BYTES_PER_TOKEN = 5  # a prompt with fewer is not worth the search for pieces


def least_tokens(text: str) -> int:
    """About the fewest tokens that any tokenizer makes of `text`."""
    return len(_PIECE.findall(text))


@dataclass
class _Ceiling:
    """The prompts that share the highest count. A server that cuts to its window piles them up there."""

    tokens: int = 0
    prompts: int = 0
    already_cut: int = 0
    sizes: set[int] = field(default_factory=set)  # in bytes, of those whose length nobody chose
    longest: str = ""
    most_asked: int = 0

    def is_a_window(self, *, load_run: bool) -> bool:
        # Windows are round in binary, which a true count is about once in `roundness` times.
        roundness = self.tokens & -self.tokens
        if len(self.sizes) >= 3 and max(self.sizes) > 1.5 * min(self.sizes):
            return True
        if len(self.sizes) >= 3 and roundness >= 256 and not load_run:  # whose prompts may be made to measure
            return True
        beyond_ascii = len(self.longest.encode(errors="replace")) - len(self.longest)
        likely = 0.9 * self.most_asked or least_tokens(self.longest) + beyond_ascii / 3
        return likely > self.tokens and roundness >= (1024 if self.prompts == 1 else 128)


class CutPrompts:
    """Finds the prompts of which a server read only a part."""

    def __init__(self, *, load_run: bool) -> None:
        self._load_run = load_run
        self._ceiling = _Ceiling()
        self._cut = 0
        self._worst = (0, "")  # the count and text of the longest prompt that was cut

    def add(self, text: str, counted: int, asked: int | None) -> None:
        """Take one prompt, the server's count of it, and the length that it was made to have, if any."""
        if counted < _SMALLEST_WINDOW:
            return
        size = len(text.encode(errors="replace"))
        expected = asked or (least_tokens(text) if size > _USUAL_BYTES_PER_TOKEN * counted else 0)
        if cut := counted < _FAR_FEWER * expected:
            self._cut += 1
            if len(text) > len(self._worst[1]):
                self._worst = (counted, text)
        if counted > self._ceiling.tokens:
            self._ceiling = _Ceiling(counted)
        if counted == (ceiling := self._ceiling).tokens:
            ceiling.prompts += 1
            ceiling.already_cut += cut
            ceiling.longest = max(ceiling.longest, text, key=len)
            ceiling.most_asked = max(ceiling.most_asked, asked or 0)
            if not asked:
                ceiling.sizes.add(size)

    def found(self) -> tuple[int, int, int] | None:
        """How many were cut, and the count and characters of the longest. None if none was."""
        ceiling, cut, (counted, text) = self._ceiling, self._cut, self._worst
        if ceiling.is_a_window(load_run=self._load_run):
            cut += ceiling.prompts - ceiling.already_cut
            counted, text = ceiling.tokens, ceiling.longest
        return (cut, counted, len(text)) if cut else None
