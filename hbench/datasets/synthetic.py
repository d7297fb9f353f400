"""Made-up prompts of a chosen length, for load runs."""

import itertools
import random
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from hbench._settings import NonNegativeInt, PositiveInt, derive_seed, settings_of
from hbench.datasets.base import Dataset
from hbench.datasets.filler import filler_for, length_note
from hbench.datasets.lengths import parse_lengths
from hbench.errors import InputError
from hbench.records import Sample

_DEFAULT_SIZE = 100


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
        parse_lengths(self.output_len, "dataset.output_len")
        shortest = parse_lengths(self.input_len, "dataset.input_len").least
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
        inputs = parse_lengths(self.input_len, "dataset.input_len")
        outputs = parse_lengths(self.output_len, "dataset.output_len")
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
