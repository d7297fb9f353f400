"""Which columns of a benchmark's row make which parts of a sample."""

import random
from string import ascii_uppercase
from typing import Any

from msgspec import Struct

from hbench.files import Row
from hbench.records import Sample

Column = str | list[str]  # of several names, the first that the row has


def cell(row: Row, column: Column) -> Any:
    names = [column] if isinstance(column, str) else column
    return row.require(next((name for name in names if row.values.get(name) is not None), names[0]))


class Gold(Struct, forbid_unknown_fields=True):
    column: Column
    after: str | None = None  # keep what follows the last occurrence of this
    labels: list[Any] | None = None  # what stands for each option; by default its letter, or its index from 0

    def of(self, row: Row, option_count: int) -> Any:
        value = cell(row, self.column)
        if self.after:
            value = str(value).rpartition(self.after)[2].strip()
        if not option_count:
            return value
        if isinstance(value, list):
            return [self._letter(row, each, option_count) for each in value]
        return self._letter(row, value, option_count)

    def _letter(self, row: Row, value: Any, option_count: int) -> str:
        letters = ascii_uppercase[:option_count]
        for labels in [self.labels] if self.labels else [letters, range(option_count)]:
            for letter, label in zip(letters, labels, strict=False):
                if str(label) == str(value).strip():
                    return letter
        raise row.error(
            f"the answer {value!r} names none of its {option_count} options. "
            "Correct it, or choose a split whose answers are public."
        )


def options_of(row: Row, columns: Column | None) -> tuple[str, ...]:
    """From one column that holds a list, or from a column each."""
    if columns is None:
        return ()
    options = row.require(columns) if isinstance(columns, str) else [row.require(name) for name in columns]
    if not isinstance(options, list) or not 0 < len(options) <= len(ascii_uppercase):
        raise row.error(f"the options ({columns}) must be a list of 1 to 26 texts. Correct the row.")
    return tuple(map(str, options))


def shuffled(sample: Sample, seed: int) -> Sample:
    order = random.Random(seed).sample(range(len(sample.options)), len(sample.options))
    moved = {ascii_uppercase[old]: ascii_uppercase[new] for new, old in enumerate(order)}
    gold = (
        sorted(map(moved.__getitem__, sample.gold))
        if isinstance(sample.gold, list)
        else moved.get(sample.gold)
    )
    return sample.replace(options=tuple(sample.options[old] for old in order), gold=gold)
