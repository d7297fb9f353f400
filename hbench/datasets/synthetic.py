"""Made-up prompts for load runs: meaningless text of an exact length in tokens, fixed or drawn."""

import hashlib
import itertools
import random
import re
from array import array
from bisect import bisect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate, cycle, islice
from pathlib import Path
from typing import Any

from hbench._settings import NonNegativeInt, PositiveInt, derive_seed, settings_of
from hbench._text import suggest
from hbench.datasets.base import Dataset
from hbench.errors import InputError
from hbench.files import limits, parse_number, parse_whole
from hbench.files.tokenizer import count_tokens, load_tokenizer
from hbench.records import Sample

Piece = tuple[str, int]  # a key, and how many tokens of that key's text

_COMMON_WORDS = Path(__file__).parent / "bundled" / "words.txt"
_WORD_TOKEN = re.compile(r"[Ġ▁ ]?([a-z]{3,10})")
_MOST_WORDS, _FEWEST_WORDS = 2048, 64
_PROBE_TOKENS = 4096
# The settings of each kind, of which those in brackets may be left out.
_KINDS = {"uniform": "min max", "gaussian": "mean std [min] [max]", "zipf": "alpha [min] max"}

_DEFAULT_SIZE = 100


class Filler:
    """Joins words that are one token each, so that no prompt has to be tokenised."""

    def __init__(self, words: Sequence[str]) -> None:
        self._table = list(islice(cycle(words), 1 << 16))  # a word for every two random bytes

    def text(self, pieces: Sequence[Piece]) -> str:
        """Filler text. Texts that begin with the same pieces begin with the same tokens."""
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


@dataclass(frozen=True)
class Lengths:
    least: int
    draw: Callable[[random.Random], int]


def _parse_lengths(setting: Any, key: str) -> Lengths:
    if not isinstance(setting, dict):
        length = _whole(setting, key, f", or a distribution: '{key}={{kind:uniform,min:64,max:256}}'")
        return Lengths(length, lambda _: length)
    kind = _kind(setting, key)
    least = _whole(setting.get("min", 1), f"{key}.min")
    most = _whole(setting.get("max", limits.PROMPT_TOKENS), f"{key}.max")
    if least > most:
        raise InputError(f"{key}.min={least} is above {key}.max={most}. Swap them.")
    if kind == "uniform":
        return Lengths(least, lambda source: source.randint(least, most))
    if kind == "gaussian":
        mean, std = (_positive(setting[name], f"{key}.{name}") for name in ("mean", "std"))
        if not least <= mean <= most:
            raise InputError(f"{key}.mean={mean:g} is outside {least} to {most}. Move it, or the bounds.")
        return Lengths(least, lambda source: min(max(round(source.gauss(mean, std)), least), most))
    alpha = _positive(setting["alpha"], f"{key}.alpha")
    totals = array("d", accumulate(rank**-alpha for rank in range(1, most - least + 2)))
    return Lengths(least, lambda source: min(least + bisect(totals, source.random() * totals[-1]), most))


def _kind(setting: dict[str, Any], key: str) -> str:
    kind = str(setting.get("kind"))
    if kind not in _KINDS:
        problem = f"={kind} is not known" if "kind" in setting else " is missing"
        raise InputError(f"{key}.kind{problem}. {suggest(kind, _KINDS)}")
    needed = {name.strip("[]"): name[0] != "[" for name in _KINDS[kind].split()}
    for name in setting.keys() - {"kind", *needed}:
        raise InputError(f"{key}.{name} is no setting of a {kind} distribution. {suggest(str(name), needed)}")
    if missing := [name for name in needed if needed[name] and name not in setting]:
        raise InputError(f"{key} is {kind}, which needs {' and '.join(missing)}. Add that.")
    return kind


def _whole(value: Any, key: str, otherwise: str = "") -> int:
    if (number := parse_whole(value)) is None or not 1 <= number <= limits.PROMPT_TOKENS:
        allowed = f"a whole number from 1 to {limits.PROMPT_TOKENS:,}"
        raise InputError(f"{key}={value} is not allowed. Write {allowed}{otherwise}.")
    return number


def _positive(value: Any, key: str) -> float:
    if (number := parse_number(value)) is None or number <= 0:
        raise InputError(f"{key}={value} is not allowed. Write a number above 0.")
    return float(number)


@dataclass(kw_only=True)
class Synthetic(Dataset):
    """The seed decides the lengths, so that runs compare; the salt the words, so that no cache helps."""

    input_len: Any = 128  # the shared prefix included
    output_len: Any = 128
    prefix_len: NonNegativeInt = 0
    prefixes: PositiveInt = 1  # how many different shared prefixes there are
    ignore_eos: bool = True
    tokenizer: str | None = None
    prompt: Any = "{question}"

    def __post_init__(self) -> None:
        _parse_lengths(self.output_len, "dataset.output_len")
        shortest = _parse_lengths(self.input_len, "dataset.input_len").least
        if self.prefix_len > shortest:
            raise InputError(
                f"dataset.prefix_len={self.prefix_len} is part of each prompt, but a prompt may be as "
                f"short as {shortest}. Raise dataset.input_len, or its min."
            )
        if self.path:
            raise InputError(
                "dataset=synthetic reads no file. Use dataset=custom, or leave dataset.path out."
            )

    def load(self) -> Iterator[Sample]:
        return itertools.islice(self.workload("", None), self.workload_size())

    def workload(self, salt: str, count: int | None) -> Iterator[Sample]:
        filler, key = filler_for(self.tokenizer), f"{self.seed}/{salt}"
        inputs = _parse_lengths(self.input_len, "dataset.input_len")
        outputs = _parse_lengths(self.output_len, "dataset.output_len")
        # A stream for each, so that changing one setting leaves the others' draws alone.
        for_input, for_output, for_prefix = (random.Random(derive_seed(self.seed, use)) for use in range(3))
        for index in itertools.count():
            length = inputs.draw(for_input)
            prefix = (f"{key}/prefix/{int(for_prefix.random() * self.prefixes)}", self.prefix_len)
            yield Sample(
                id=str(index),
                fields={"question": filler.text([prefix, (f"{key}/{index}", length - self.prefix_len)])},
                max_out_len=outputs.draw(for_output),
                input_len=length,
                ignore_eos=self.ignore_eos,
            )

    def workload_size(self) -> int:
        return self.limit or _DEFAULT_SIZE

    def workload_identity(self) -> Any:
        return {name: value for name, value in settings_of(self).items() if name in Synthetic.__annotations__}

    def notes(self, *, load_run: bool) -> list[str]:
        repeated = (
            "Outside mode=perf these prompts are the same in every run, so a prefix cache may serve them."
        )
        return [length_note(self.tokenizer), *([] if load_run else [repeated])]
