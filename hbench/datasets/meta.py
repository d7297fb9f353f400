"""`<dataset file>.meta.json`: how many requests a load run sends, in what order, and for how long a reply."""

import random
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

from hbench._settings import derive_seed
from hbench._text import suggest
from hbench.errors import InputError
from hbench.files import as_text, limits, parse_number, parse_whole, read_json, shown

_MODES = ("default", "shuffle", "random")
_PARAMETERS = {"uniform": ("min_value", "max_value"), "percentage": ("percentage_distribute",)}


@dataclass(frozen=True)
class _Uniform:
    least: int
    most: int

    def lengths(self, count: int, draw: random.Random) -> Iterator[int]:
        return (draw.randint(self.least, self.most) for _ in range(count))

    def describe(self) -> str:
        return f"replies of {self.least} to {self.most} tokens"


@dataclass(frozen=True)
class _Shares:
    shares: tuple[tuple[int, int, int], ...]  # a length, and its share as a fraction: 0.29 * 100 is not 29

    def lengths(self, count: int, draw: random.Random) -> Iterator[int]:
        """The lengths, shuffled. Each has its share, rounded down, and the last has the remainder."""
        left = [count * parts // whole for _, parts, whole in self.shares]
        left[-1] += count - sum(left)
        for _ in range(count):
            (place,) = draw.choices(range(len(left)), left)
            left[place] -= 1
            yield self.shares[place][0]

    def describe(self) -> str:
        each = ", ".join(f"{length} ({100 * parts / whole:.4g}%)" for length, parts, whole in self.shares)
        return f"replies of {each} tokens"


@dataclass(frozen=True)
class MetaFile:
    request_count: int | None = None
    sampling_mode: str = "default"
    output: _Uniform | _Shares | None = None

    def order(self, rows: int, count: int, seed: int) -> Iterator[int]:
        """The row for each of `count` requests. No row comes again before every other has."""
        draw = random.Random(derive_seed(seed, "order"))
        for done in range(0, count, rows):
            size = min(rows, count - done)
            if self.sampling_mode == "default":
                yield from range(size)
            else:
                yield from draw.sample(range(rows if self.sampling_mode == "random" else size), size)

    def output_lengths(self, count: int, seed: int) -> Iterator[int]:
        draw = random.Random(derive_seed(seed, "output"))
        return self.output.lengths(count, draw) if self.output else iter(())

    def describe(self) -> str:
        parts = [
            self.request_count and f"{self.request_count} requests unless load says otherwise",
            f"sampling_mode {self.sampling_mode}",
            self.output and self.output.describe(),
        ]
        return "; ".join(part for part in parts if part)


def read_meta(path: Path) -> MetaFile:
    reader = _Reader(path)
    fields = reader.fields(
        read_json(path, careful=True), "", ("request_count", "sampling_mode", "output_config")
    )
    count, output = fields.get("request_count"), fields.get("output_config")
    return MetaFile(
        None if count is None else reader.whole(count, "request_count", limits.MOST_REQUESTS),
        reader.choice(fields.get("sampling_mode") or "default", "sampling_mode", _MODES),
        None if output in (None, {}) else reader.output(output),
    )


@dataclass
class _Reader:
    path: Path

    def error(self, key: str, problem: str) -> InputError:
        return InputError(f"{self.path}, {key}: {problem}" if key else f"{self.path}: {problem}")

    def fields(self, value: Any, key: str, known: Collection[str], *, all_needed: bool = False) -> Any:
        if not isinstance(value, dict):
            raise self.error(key, f"{shown(value)} is not an object. Write one with {', '.join(known)}.")
        fields = {name.strip().lower(): item for name, item in value.items()}
        if len(fields) < len(value):
            raise self.error(key, "a key is there twice, in different cases. Keep one.")
        for name in fields:
            if name not in known:
                raise self.error(key, f"the key {shown(name)} is not known. {suggest(name, known)}")
        for name in known:
            if all_needed and fields.get(name) is None:
                raise self.error(key, f"{name} is missing. Add it.")
        return fields

    def choice(self, value: Any, key: str, known: Collection[str]) -> str:
        if (word := as_text(value).strip().lower()) not in known:
            raise self.error(key, f"{shown(value)} is not known. {suggest(word, known)}")
        return word

    def whole(self, value: Any, key: str, most: int = limits.PROMPT_TOKENS) -> int:
        if (number := parse_whole(value)) is None or not 1 <= number <= most:
            raise self.error(key, f"{shown(value)} is not a whole number from 1 to {most:,}. Correct it.")
        return number

    def output(self, value: Any) -> _Uniform | _Shares:
        config = self.fields(value, "output_config", ("method", "params"), all_needed=True)
        method = self.choice(config["method"], "output_config.method", _PARAMETERS)
        key = "output_config.params"
        params = self.fields(config["params"], key, _PARAMETERS[method], all_needed=True)
        if method == "percentage":
            return self._shares(params["percentage_distribute"], f"{key}.percentage_distribute")
        least, most = (self.whole(params[name], f"{key}.{name}") for name in _PARAMETERS[method])
        if least > most:
            raise self.error(key, f"min_value {least} is above max_value {most}. Swap them.")
        return _Uniform(least, most)

    def _shares(self, pairs: Any, key: str) -> _Shares:
        if not isinstance(pairs, list) or not all(isinstance(p, list) and len(p) == 2 for p in pairs):
            raise self.error(key, f"{shown(pairs)} is not a list of pairs. Write [[LENGTH, SHARE], ...].")
        shares = []
        for length, written in pairs:
            if (share := parse_number(written)) is None or not 0 < share <= 1:
                raise self.error(key, f"the share {shown(written)} is not in (0, 1]. Write 25% as 0.25.")
            # A third, as a program prints it, is a third.
            shares.append((self.whole(length, key), Fraction(share).limit_denominator(10**9)))
        if abs((total := float(sum(share for _, share in shares))) - 1) > 1e-9:
            raise self.error(key, f"the shares add up to {total:.10g}. Make them add up to 1.")
        return _Shares(tuple((length, *share.as_integer_ratio()) for length, share in shares))
