import random
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from hbench._settings import NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt
from hbench.records import Request


@dataclass(kw_only=True)
class Load:
    """One level of load. Without a rate, each reply lets the next request go."""

    concurrency: PositiveInt | None = None
    rate: PositiveFloat | None = None
    requests: PositiveInt | None = None
    duration_s: PositiveFloat | None = None
    warmup: NonNegativeInt = 0
    burstiness: NonNegativeFloat = 1.0
    salt: str | None = None
    seed: int = 0

    @property
    def stepped(self) -> bool:
        """Whether this is a series of loads, which makes any run a load run."""
        return False

    def next_step(self, measured: Sequence[dict[str, Any]]) -> "tuple[str | None, Load] | None":
        """The label and load to measure next, given the `perf` rows so far; None when done."""
        return None if measured else (None, self)

    def cap(self, default: int) -> int | None:
        """The most requests in flight."""
        return self.concurrency or (None if self.rate else default)

    def schedule(self, requests: Iterable[Request]) -> Iterator[tuple[float | None, Request]]:
        """Each request with its time in seconds from the start, or None for as soon as there is room."""
        draw, at_s = random.Random(self.seed), 0.0
        for request in requests:
            yield (at_s if self.rate else None), request
            if self.rate:
                shape = self.burstiness
                at_s += draw.gammavariate(shape, 1 / (self.rate * shape)) if shape else 1 / self.rate
