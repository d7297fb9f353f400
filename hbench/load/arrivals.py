"""When the requests of an open loop are due."""

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, islice, repeat


@dataclass(frozen=True)
class Ramp:
    """A rate that moves from `first` to `last` requests a second. With the two equal, it is level."""

    first: float
    last: float
    exponential: bool = False

    @property
    def mean_rate(self) -> float:
        if self.exponential and self.first != self.last:
            return (self.last - self.first) / math.log(self.last / self.first)
        return (self.first + self.last) / 2

    def time_share(self, sent_share: float) -> float:
        """The share of the ramp's time by which this share of its requests is due."""
        if self.first == self.last:
            return sent_share
        if self.exponential:
            growth = self.last / self.first
            return math.log1p(sent_share * (growth - 1)) / math.log(growth)
        rate = math.sqrt(self.first**2 + sent_share * (self.last**2 - self.first**2))
        return sent_share * (self.first + self.last) / (self.first + rate)


def arrivals_s(count: int, ramp: Ramp, burstiness: float, seed: int) -> Iterator[float]:
    """`count` times from 0, with gamma-distributed gaps of shape `burstiness`, or even gaps at 0.

    The gaps are scaled to their expected sum. Otherwise chance would put the rate of a run of
    400 requests 5% off the one asked for.
    """

    def gaps() -> Iterator[float]:
        draw = random.Random(f"arrivals/{seed}")
        drawn = iter(lambda: draw.gammavariate(burstiness, 1.0), None) if burstiness else repeat(1.0)
        return islice(drawn, count - 1)

    total = math.fsum(gaps()) or 1.0
    for position in accumulate(gaps(), initial=0.0):
        yield ramp.time_share(position / total * (count - 1) / count) * count / ramp.mean_rate
