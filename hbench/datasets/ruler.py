"""Generated long-context tasks after RULER (Hsieh et al. 2024): retrieval, tracing and counting."""

import random
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import islice, pairwise, product
from typing import Annotated, Any, NamedTuple

from msgspec import Meta

from hbench._settings import PositiveInt, derive_seed
from hbench._text import suggest
from hbench.datasets.base import Dataset
from hbench.datasets.needle import NO_TOKENIZER, filler, token_counter
from hbench.errors import InputError
from hbench.records import Sample

_Count = Callable[[str], int]

_TEXT = "Read this text.\n\n{text}\n\nQuestion: {asked}"
_FACT = "A secret number for {} is {}."
_NEEDLES = 4
_HOPS = 4
_SYLLABLES = ["".join(pair) for pair in product("bdfgklmnprstvz", "aeiou")]
_MADE_UP = re.compile(r"\b(?:[bdfgklmnprstvz][aeiou]){3,4}\b", re.IGNORECASE)


class _Task(NamedTuple):
    asked: str
    gold: list[str]
    write: Callable[[int], str]  # the text, within this many tokens


def _words(draw: random.Random) -> Iterator[str]:
    """Made-up words, each once, so that no answer can come from memory."""
    seen: set[str] = set()
    while True:
        word = "".join(draw.choices(_SYLLABLES, k=3 if len(seen) < 200_000 else 4))
        if word not in seen:
            seen.add(word)
            yield word


@cache
def _estimate(text: str) -> int:
    """Words and punctuation, with a made-up word as three, which is about what tokenizers make of it."""
    return len(re.findall(r"[^\w\s]+|\w+", text)) + 2 * len(_MADE_UP.findall(text))


def _hidden(facts: list[str], draw: random.Random, count: _Count) -> Callable[[int], str]:
    """Writes plain sentences with the facts at random places among them, in their order."""

    def write(room: int) -> str:
        sentences = filler(draw, room - sum(count(f" {fact}") for fact in facts), count)
        places = sorted(draw.choices(range(len(sentences) + 1), k=len(facts)))
        for place, fact in reversed(list(zip(places, facts, strict=True))):
            sentences.insert(place, fact)
        return " ".join(sentences)

    return write


def _needles(keys: int, asked: int, draw: random.Random, count: _Count) -> _Task:
    """Four numbers under this many keys, of which the question names `asked`."""
    names = list(islice(_words(draw), keys))
    numbers = map(str, draw.sample(range(10**6, 10**7), _NEEDLES))
    pairs = [(names[place % keys], number) for place, number in enumerate(numbers)]
    facts = [_FACT.format(*pair) for pair in draw.sample(pairs, len(pairs))]
    gold = [number for name, number in pairs if name in names[:asked]]
    what = "is the secret number" if len(gold) == 1 else "are all the secret numbers"
    return _Task(f"What {what} for {', '.join(names[:asked])}?", gold, _hidden(facts, draw, count))


def _variable_tracking(draw: random.Random, count: _Count) -> _Task:
    """A chain of assignments, among the links of a second chain that must not be followed."""
    values, words = draw.sample(range(10**4, 10**5), 2), _words(draw)
    chains = [[next(words).upper() for _ in range(_HOPS + 1)] for _ in values]
    links = [
        (f"Set {name} = {source}." for source, name in pairwise([value, *chain]))
        for value, chain in zip(values, chains, strict=True)
    ]
    turns = draw.sample(range(2), k=2 * (_HOPS + 1), counts=[_HOPS + 1] * 2)
    facts = [next(links[turn]) for turn in turns]
    asked = f"Which {_HOPS + 1} variables end up with the value {values[0]}?"
    return _Task(asked, chains[0], _hidden(facts, draw, count))


def _common_words(draw: random.Random, count: _Count) -> _Task:
    """Ten words that stand 30 times each, among others that stand 3 times; in a short text, fewer."""
    words = _words(draw)
    common = list(islice(words, 10))

    def write(room: int) -> str:
        each_once = sum(count(f" {word}") for word in common)
        times = min(30, room // (2 * each_once))  # in a short text they must leave room for others
        listed, room, rarely = common * times, room - times * each_once, max(1, times // 10)
        while (room := room - rarely * count(f" {(word := next(words))}")) >= 0:
            listed += [word] * rarely
        return " ".join(draw.sample(listed, len(listed)))

    return _Task("Which 10 words occur most often in the text?", common, write)


def _frequent_words(draw: random.Random, count: _Count) -> _Task:
    """Words whose counts fall with the square of their rank. The first rank is noise."""
    ranked = ["...", *islice(_words(draw), 200)]

    def write(room: int) -> str:
        cost = sum(count(f" {word}") / rank**2 for rank, word in enumerate(ranked, 1))
        listed = [word for rank, word in enumerate(ranked, 1) for _ in range(int(room / cost / rank**2))]
        spare = room - sum(count(f" {word}") for word in listed)
        listed += [ranked[0]] * (spare // count(f" {ranked[0]}"))
        return " ".join(draw.sample(listed, len(listed)))

    return _Task("Leaving out the dots, which 3 words occur most often in the text?", ranked[1:4], write)


_TASKS: dict[str, Callable[[random.Random, _Count], _Task]] = {
    "multi_key": partial(_needles, _NEEDLES, 1),
    "multi_value": partial(_needles, 1, 1),
    "multi_query": partial(_needles, _NEEDLES, _NEEDLES),
    "variable_tracking": _variable_tracking,
    "common_words": _common_words,
    "frequent_words": _frequent_words,
}


@dataclass(kw_only=True)
class Ruler(Dataset):
    """A subset for each task and length, and groups along both. A gold answer lists all that must be said."""

    tasks: list[str] = field(default_factory=lambda: list(_TASKS))
    lengths: list[Annotated[int, Meta(ge=500)]] = field(default_factory=lambda: [4000])
    samples_each: PositiveInt = 10
    tokenizer: str | None = None

    @property
    def groups(self) -> dict[str, Any]:
        if min(len(set(self.tasks)), len(set(self.lengths))) < 2:
            return {}  # each would repeat a subset or the whole
        by_length = {f"length_{n}": [f"{task}_{n}" for task in self.tasks] for n in self.lengths}
        return by_length | {task: [f"{task}_{n}" for n in self.lengths] for task in self.tasks}

    def notes(self, *, load_run: bool) -> list[str]:
        return [] if self.tokenizer else [NO_TOKENIZER]

    def load(self) -> Iterator[Sample]:
        if self.path:
            raise InputError("The ruler set is generated, and reads no file. Leave dataset.path out.")
        if unknown := next((task for task in self.tasks if task not in _TASKS), None):
            raise InputError(f"dataset.tasks has the unknown task {unknown!r}. {suggest(unknown, _TASKS)}")
        count = token_counter(self.tokenizer) if self.tokenizer else _estimate
        for name, length in product(dict.fromkeys(self.tasks), dict.fromkeys(self.lengths)):
            for index in range(min(self.samples_each, self.limit or self.samples_each)):
                task = _TASKS[name](random.Random(derive_seed(self.seed, name, length, index)), count)
                text = task.write(length - count(_TEXT.format(text="", asked=task.asked)))
                yield Sample(
                    id=f"{name}_{length}/{index}",
                    fields={"question": _TEXT.format(text=text, asked=task.asked)},
                    gold=task.gold,
                    subset=f"{name}_{length}",
                )
