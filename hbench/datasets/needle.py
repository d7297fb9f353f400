"""One fact hidden in a long text, at a chosen depth."""

import random
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import product
from typing import Annotated, Any

from msgspec import Meta

from hbench._settings import PositiveInt, derive_seed
from hbench.datasets.base import Dataset
from hbench.errors import InputError
from hbench.files.tokenizer import count_tokens
from hbench.records import Sample

NO_TOKENIZER = "Lengths count words and punctuation. Set model.tokenizer to count the model's own tokens."

# Words so common that nearly every tokenizer gives each one token.
_WHO = ("man", "woman", "boy", "girl", "teacher", "doctor", "driver", "student", "child", "friend", "dog")
_KIND = ("old", "young", "quiet", "happy", "tall", "tired", "kind", "busy", "small", "strong")
_DID = ("went to", "looked at", "stood by", "ran past", "came from", "stopped near", "talked about", "left")
_WHERE = (
    "house",
    "river",
    "market",
    "school",
    "garden",
    "station",
    "bridge",
    "farm",
    "beach",
    "road",
    "hill",
)
_WHEN = ("in the morning", "at night", "after lunch", "before the rain", "last week", "every day", "alone")
_KEYS = ("blue door", "red box", "green gate", "black safe", "white room", "iron chest", "north tower")
_NEEDLE = "The secret number for the {key} is {number}."
_TEXT = "Read this text.\n\n{haystack}\n\nQuestion: What is the secret number for the {key}?"


@dataclass(kw_only=True)
class Needle(Dataset):
    """A needle in a haystack, with a subset for each length and depth, and groups along both."""

    lengths: list[Annotated[int, Meta(ge=64)]] = field(default_factory=lambda: [1000, 4000])
    depths: list[Annotated[int, Meta(ge=0, le=100)]] = field(default_factory=lambda: [0, 50, 100])
    samples_each: PositiveInt = 10
    tokenizer: str | None = None

    @property
    def groups(self) -> dict[str, Any]:
        if min(len(set(self.lengths)), len(set(self.depths))) < 2:
            return {}  # each would repeat a subset or the whole
        by_length = {f"length_{n}": [_subset(n, depth) for depth in self.depths] for n in self.lengths}
        return by_length | {f"depth_{d}": [_subset(n, d) for n in self.lengths] for d in self.depths}

    def notes(self, *, load_run: bool) -> list[str]:
        return [] if self.tokenizer else [NO_TOKENIZER]

    def load(self) -> Iterator[Sample]:
        if self.path:
            raise InputError("The needle set is generated, and reads no file. Leave dataset.path out.")
        count = token_counter(self.tokenizer)
        for length, depth in product(dict.fromkeys(self.lengths), dict.fromkeys(self.depths)):
            for index in range(min(self.samples_each, self.limit or self.samples_each)):
                yield self._sample(length, depth, index, count)

    def _sample(self, length: int, depth: int, index: int, count: Callable[[str], int]) -> Sample:
        # Each has a text of its own, so that no server can answer from a cached prefix.
        draw = random.Random(derive_seed(self.seed, length, depth, index))
        key, number = draw.choice(_KEYS), str(draw.randrange(10**6, 10**7))
        needle = _NEEDLE.format(key=key, number=number)
        room = length - count(_TEXT.format(haystack=needle, key=key))
        sentences = filler(draw, room, count)
        sentences.insert(round(len(sentences) * depth / 100), needle)
        subset = _subset(length, depth)
        question = _TEXT.format(haystack=" ".join(sentences), key=key)
        return Sample(id=f"{subset}/{index}", fields={"question": question}, gold=number, subset=subset)


def filler(draw: random.Random, room: int, count: Callable[[str], int]) -> list[str]:
    """As many plain sentences as fit in `room` tokens."""
    sentences: list[str] = []
    while True:
        words = ["The", *map(draw.choice, (_KIND, _WHO, _DID)), "the", *map(draw.choice, (_WHERE, _WHEN))]
        # By the word, so that a tokenizer is asked about each only once.
        room -= sum(count(f" {word}") for word in words) + count("day.") - count("day")
        if room < 0:
            return sentences
        sentences.append(" ".join(words) + ".")


def token_counter(tokenizer: str | None) -> Callable[[str], int]:
    """Counts a text's tokens, or without a tokenizer its words and punctuation."""
    if not tokenizer:
        return cache(lambda text: len(re.findall(r"\w+|[^\w\s]", text)))
    return cache(partial(count_tokens, tokenizer))


def _subset(length: int, depth: int) -> str:
    return f"length_{length}_depth_{depth}"
