"""Several loads in one run: a list of them, or a search for the highest that meets the limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal

from msgspec import Meta

from hbench.errors import InputError
from hbench.files.limits import MOST_REQUESTS
from hbench.load.shape import Concurrency, Load, Rate

Row = dict[str, Any]
_USUAL_SWEEP = (1, 2, 4, 8, 16, 32, 64)
_SEARCH_STEP_S, _LONGEST_SEARCH_STEP_S = 20.0, 120.0
_STEP_MARGIN = 1.2
_HALVINGS = 6  # of a starting rate that is already too high
_LABELS = {"ttft_ms": "TTFT", "ttfa_ms": "time to the answer", "tpot_ms": "TPOT", "e2e_ms": "latency"}


def limit_text(name: str, limit_ms: float) -> str:
    return f"{_LABELS[name]} within {limit_ms:g} ms"


def fewest_requests(percentile: float) -> int:
    """How many it takes for one request to lie beyond the percentile. With fewer, it is just the maximum."""
    return math.ceil(round(100 / (100 - percentile), 6)) if percentile < 100 else 1


def shortfall(row: Row, percentile: float, steady: bool) -> str | None:
    """Why the step with this `perf` row does not count toward capacity; None if it does."""
    goodput = ((steady and row["steady"]) or row)["goodput"]
    for name, percent in goodput["within"].items():
        if percent is None:
            return f"{_LABELS[name]} could not be measured"
        if percent < percentile:
            failed = f" ({row['failed']} failed)" if row["failed"] else ""
            return f"{percent:.4g}% of requests had {limit_text(name, goodput['limits'][name])}{failed}"
    if row["overloaded"]:
        return "the server's queue kept growing"
    return None if row["valid"] else "the measurement was invalid"


@dataclass(kw_only=True)
class Series(Load):
    by: Literal["concurrency", "rate"] = "concurrency"  # the setting that differs from step to step
    percentile: Annotated[float, Meta(gt=0, le=100)] = 99.0  # the share of requests that must meet a limit
    steady: bool = False  # whether the limits are judged on the steady stage alone

    @property
    def stepped(self) -> bool:
        return True

    @property
    def count(self) -> None:
        return None

    def terms(self) -> dict[str, Any]:
        """What a step's entry records, so that capacity can be told from the run folder alone."""
        terms = {"by": self.by, "percentile": self.percentile, "steady": self.steady}
        return terms | {"search": isinstance(self, Search), "complete": False}

    def _step(self, level: float, **changes: Any) -> tuple[str, Load]:
        settings: dict[str, Any] = {field.name: getattr(self, field.name) for field in fields(Load)}
        # A trace's own times would make every step the same.
        settings.update({self.by: level, "speed": None, **changes})
        return f"{self.by}={level:.10g}", Load(**settings)


@dataclass(kw_only=True)
class Sweep(Series):
    """A list of load levels, in `concurrency` or in `rate`. The other, if set, holds at every step."""

    concurrency: list[Concurrency] | Concurrency | None = None  # type: ignore[assignment]
    rate: list[Rate] | Rate | None = None  # type: ignore[assignment]

    fingerprint_id = "Sweep"

    def __post_init__(self) -> None:
        self._check_limits()
        if self.concurrency is None and self.rate is None:
            self.concurrency = list(_USUAL_SWEEP)
        if isinstance(self.concurrency, list) == isinstance(self.rate, list):
            raise InputError(
                "load=sweep steps through one list. Write 'load.concurrency=[1,4,16]' or 'load.rate=[1,2,4]'."
            )
        self.by = "rate" if isinstance(self.rate, list) else "concurrency"
        self.levels = levels = getattr(self, self.by)
        setattr(self, self.by, None)  # so that it reads like any other load
        if not levels or len(set(levels)) < len(levels):
            raise InputError(f"load.{self.by}={levels} is not allowed. List each level once.")
        self._steps = [self._step(level) for level in levels]

    def known_steps(self) -> list[tuple[str | None, Load]]:
        return [*self._steps]

    def next_step(self, measured: Sequence[Row]) -> tuple[str, Load] | None:
        return self._steps[len(measured)] if len(measured) < len(self._steps) else None


@dataclass(kw_only=True)
class Search(Series):
    """Doubles the load from `start` until it misses a limit, then halves the gap."""

    start: Rate = 1.0
    max: Annotated[float, Meta(gt=0, le=100_000)] = 1024.0
    tolerance: Annotated[float, Meta(ge=0, lt=1)] = 0.05

    fingerprint_id = "Search"

    def __post_init__(self) -> None:
        self._check_limits()
        if not self.limits:
            raise InputError("load=search needs a limit to meet. Set one, such as load.limits.ttft_ms=500.")
        if getattr(self, self.by):
            raise InputError(
                f"load=search chooses load.{self.by} itself. Set load.start and load.max instead."
            )
        if self.by == "concurrency" and self.rate:
            raise InputError("A search by concurrency takes no load.rate. For rates, set load.by=rate.")
        if self.by == "concurrency" and (self.start % 1 or self.max % 1):
            raise InputError(
                "A concurrency is a whole number. Change load.start or load.max, or set load.by=rate."
            )
        if self.start > self.max:
            raise InputError(f"load.start={self.start:g} is above load.max={self.max:g}. Raise load.max.")
        if self.by == "rate" and not self.requests and self.max * (self.duration_s or 0) > MOST_REQUESTS:
            raise InputError(
                f"A step could pass {MOST_REQUESTS:,} requests. Lower load.max or load.duration_s."
            )

    def known_steps(self) -> list[tuple[str | None, Load]]:
        return [step] if (step := self.next_step([])) else []

    def next_step(self, measured: Sequence[Row]) -> tuple[str, Load] | None:
        met = {row["load"][self.by]: not shortfall(row, self.percentile, self.steady) for row in measured}
        passed = max((level for level in met if met[level]), default=0)
        missed = min((level for level in met if not met[level]), default=None)
        if missed is None:
            level = min(2 * passed or self.start, self.max)
        elif missed - passed <= self.tolerance * passed:
            return None
        else:
            level = (passed + missed) / 2
            level = float(f"{level:.4g}") if self.by == "rate" else level
        level = level if self.by == "rate" else int(level)
        if not level or level in met or (self.by == "rate" and level < self.start / 2**_HALVINGS * 0.99):
            return None
        if self.duration_s or self.requests:
            return self._step(level)
        return self._step(level, duration_s=self._usual_duration_s(level, measured))

    def _usual_duration_s(self, level: float, measured: Sequence[Row]) -> float:
        """Long enough for the requests that the percentile needs, at the pace that is to be expected."""
        # The first step is seldom the answer, and more in flight are answered no slower than fewer.
        below = [row for row in measured if row["load"][self.by] < level]
        if not below:
            return _SEARCH_STEP_S
        per_s = level if self.by == "rate" else max(row["requests"] / row["duration_s"] for row in below)
        needed_s = math.ceil(_STEP_MARGIN * fewest_requests(self.percentile) / per_s)
        return min(max(_SEARCH_STEP_S, float(needed_s)), _LONGEST_SEARCH_STEP_S)
