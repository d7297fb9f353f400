"""Meaningless text of an exact length in tokens. The same key always gives the same text."""

import hashlib
import re
from collections.abc import Sequence
from functools import cache
from itertools import cycle, islice
from pathlib import Path

from hbench.errors import InputError
from hbench.files.tokenizer import count_tokens, load_tokenizer

Piece = tuple[str, int]  # a key, and how many tokens of that key's text

_COMMON_WORDS = Path(__file__).parent / "bundled" / "words.txt"
_WORD_TOKEN = re.compile(r"[Ġ▁ ]?([a-z]{3,10})")
_MOST_WORDS, _FEWEST_WORDS = 2048, 64
_PROBE_TOKENS = 4096


class Filler:
    """Joins words that are one token each, so that no prompt has to be tokenised."""

    def __init__(self, words: Sequence[str]) -> None:
        self._table = list(islice(cycle(words), 1 << 16))  # a word for every two random bytes

    def text(self, pieces: Sequence[Piece]) -> str:
        """Texts that begin with the same pieces begin with the same tokens."""
        return " ".join(self._words(key, length) for key, length in pieces if length)

    def _words(self, key: str, count: int) -> str:
        table, picks = self._table, memoryview(hashlib.shake_128(key.encode()).digest(2 * count)).cast("H")
        return " ".join([table[pick] for pick in picks])


class _FittedFiller(Filler):
    """For a tokenizer whose tokens are not words: each text is tokenised and cut until it fits."""

    def __init__(self, words: Sequence[str], tokenizer_name: str) -> None:
        super().__init__(words)
        self._name = tokenizer_name

    def text(self, pieces: Sequence[Piece]) -> str:
        parts = [self._cut(f" {self._words(key, 4 * length)}", length) for key, length in pieces if length]
        length = sum(length for _, length in pieces)
        for attempt in range(20):
            spare = self._words(f"{pieces[-1][0]}/{attempt}", 8 + length // 8)
            # A cut within a character or a merge can miss by one, so each attempt ends differently.
            start = "".join(parts).lstrip()
            text = self._cut(f"{start[: max(len(start) - attempt, 0)]} {spare}".lstrip(), length)
            text = text[:-1] + "s" if text.endswith(" ") else text  # chat templates trim a final space
            if count_tokens(self._name, text) == length:
                return text
        raise InputError(
            f"No text of exactly {length} tokens was found for the tokenizer {self._name}. "
            "Choose another length, or set dataset.tokenizer=null to count words."
        )

    def _cut(self, text: str, length: int) -> str:
        offsets = load_tokenizer(self._name).encode(text, add_special_tokens=False).offsets
        return text[: offsets[length - 1][1]] if len(offsets) > length else text


@cache
def filler_for(tokenizer_name: str | None) -> Filler:
    common = _COMMON_WORDS.read_text("ascii").split()
    if tokenizer_name is None:
        return Filler(common)
    if len(words := _one_token_words(tokenizer_name)) >= _FEWEST_WORDS:
        filler = Filler(words)
        if count_tokens(tokenizer_name, filler.text([("probe", _PROBE_TOKENS)])) == _PROBE_TOKENS:
            return filler
    return _FittedFiller(common, tokenizer_name)


def length_note(tokenizer_name: str | None) -> str:
    if tokenizer_name:
        return f"Prompt lengths are exact in the tokens of {tokenizer_name}, before any chat template or BOS."
    return (
        "Prompt lengths were counted in common English words, each one token in the usual tokenizers. "
        "Set model.tokenizer to be sure of them."
    )


def _one_token_words(tokenizer_name: str) -> list[str]:
    """Words that are one token both at the start of a text and after a space."""
    tokenizer = load_tokenizer(tokenizer_name)
    tokens = (tokenizer.id_to_token(place) or "" for place in range(tokenizer.get_vocab_size()))
    words: dict[str, None] = {}
    for found in filter(None, map(_WORD_TOKEN.fullmatch, tokens)):
        if found[1] not in words and count_tokens(tokenizer_name, f"{found[1]} {found[1]}") == 2:
            words[found[1]] = None
            if len(words) == _MOST_WORDS:
                break
    return list(words)
