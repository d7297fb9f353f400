"""One level of load: when each request is sent, and when to stop."""

import math
import random
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, islice, repeat
from typing import Annotated, Any, Literal, get_args

from msgspec import Meta

from hbench._text import suggest
from hbench.errors import InputError
from hbench.files.limits import MOST_REQUESTS
from hbench.records import Request

Concurrency = Annotated[int, Meta(gt=0, le=100_000)]
Rate = Annotated[float, Meta(ge=1e-4, le=1_000_000)]
Limited = Literal["ttft_ms", "ttfa_ms", "tpot_ms", "e2e_ms"]
Schedule = Iterable[tuple[float | None, Request]]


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


def share_of(cap: int | None, share: tuple[int, int]) -> int | None:
    """One process's share of a concurrency, given its index and the number of processes."""
    return cap and len(range(share[0], cap, share[1]))


@dataclass(kw_only=True)
class Load:
    """One level of load. Requests go at `rate`, or at a trace's times, or as replies make room."""

    concurrency: Concurrency | None = None
    rate: Rate | None = None
    requests: Annotated[int, Meta(gt=0, le=MOST_REQUESTS)] | None = None
    duration_s: Annotated[float, Meta(gt=0, le=7 * 86_400)] | None = None
    warmup: Annotated[int, Meta(ge=0, le=MOST_REQUESTS)] = 0
    burstiness: Annotated[float, Meta(ge=0, le=1_000_000)] = 1.0
    ramp_to: Rate | None = None
    ramp: Literal["linear", "exponential"] = "linear"
    speed: Annotated[float, Meta(ge=1e-4, le=1_000_000)] | None = 1.0
    limits: dict[str, float | None] = field(default_factory=dict)
    salt: str | None = None
    seed: int = 0

    fingerprint_id = "Load"

    def __post_init__(self) -> None:
        self._check_limits()
        if self.ramp_to and not self.rate:
            raise InputError("load.ramp_to is where a rate ends. Set load.rate to where it starts.")
        if self.ramp != "linear" and not self.ramp_to:
            raise InputError(f"load.ramp={self.ramp} has no rate to end at. Set load.ramp_to.")
        if (self.count or 0) > MOST_REQUESTS:
            raise InputError(
                f"load.rate={self.rate:g} for {self.duration_s:g} s is more than {MOST_REQUESTS:,} requests. "
                "Lower it, or shorten load.duration_s."
            )

    def _check_limits(self) -> None:
        for name, limit_ms in self.limits.items():
            if name not in get_args(Limited):
                raise InputError(f"load.limits.{name} is no latency. {suggest(name, get_args(Limited))}")
            if limit_ms is not None and not 0 < limit_ms < float("inf"):
                raise InputError(f"load.limits.{name}={limit_ms:g} is not allowed. Give a time above 0.")
        self.limits = {name: limit_ms for name, limit_ms in self.limits.items() if limit_ms is not None}

    @property
    def stepped(self) -> bool:
        """Whether this is a series of loads, which makes any run a load run."""
        return False

    @property
    def count(self) -> int | None:
        """How many requests are sent at most, if the settings alone decide that."""
        if not (self.rate and self.duration_s):
            return self.requests
        in_time = max(1, round(self._ramp(self.rate).mean_rate * self.duration_s))
        return min(in_time, self.requests or in_time)

    def next_step(self, measured: Sequence[dict[str, Any]]) -> "tuple[str | None, Load] | None":
        """The label and load to measure next, given the `perf` rows so far; None when done."""
        return None if measured else (None, self)

    def known_steps(self) -> "list[tuple[str | None, Load]]":
        """The steps that are certain before any is measured."""
        return [(None, self)]

    def replays(self, request: Request) -> bool:
        """Whether `request` goes at its own time in a trace."""
        return request.at_s is not None and self.speed is not None and not self.rate

    def cap(self, default: int, first: Request | None = None) -> int | None:
        """The most requests in flight, in a run that starts with `first`."""
        return self.concurrency or (None if self.rate or (first and self.replays(first)) else default)

    def schedule(self, requests: Iterable[Request], count: int | None) -> Schedule:
        """Each request with its time in seconds from the start, or None for as soon as there is room.

        A rate needs `count`, the number of requests.
        """
        if self.rate and count:
            times_s = arrivals_s(count, self._ramp(self.rate), self.burstiness, self.seed)
            return zip(times_s, requests, strict=False)
        return self._unpaced_or_replayed(requests)

    def _unpaced_or_replayed(self, requests: Iterable[Request]) -> Iterator[tuple[float | None, Request]]:
        origin_s = None
        for request in requests:
            if request.at_s is None or self.speed is None:
                yield None, request
            else:
                origin_s = request.at_s if origin_s is None else origin_s
                yield (request.at_s - origin_s) / self.speed, request

    def _ramp(self, rate: float) -> Ramp:
        return Ramp(rate, self.ramp_to or rate, self.ramp == "exponential")
