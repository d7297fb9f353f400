"""Made-up prompts of a chosen length, for load runs."""

import random
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice

from hbench._settings import PositiveInt
from hbench.datasets.base import Dataset
from hbench.records import Sample

# Each is one token, after a space, in the common tokenizers.
_WORDS = "time year people way day man thing life world school state family group country hand part place"
_DEFAULT_SIZE = 100


@dataclass(kw_only=True)
class Synthetic(Dataset):
    input_len: PositiveInt = 128
    output_len: PositiveInt = 128

    def load(self) -> Iterator[Sample]:
        return islice(self.workload("", None), self.limit or _DEFAULT_SIZE)

    def workload(self, salt: str, _count: int | None) -> Iterator[Sample]:
        draw, words = random.Random(f"{self.seed}/{salt}"), _WORDS.split()
        for index in count():
            yield Sample(
                id=str(index),
                fields={"question": " ".join(draw.choices(words, k=self.input_len))},
                max_out_len=self.output_len,
                input_len=self.input_len,
                ignore_eos=True,
            )
