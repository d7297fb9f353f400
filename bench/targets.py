import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
WORK = ROOT / ".bench"  # peers and scratch files, kept between runs
HBENCH = [sys.executable, "-m", "hbench"]


@dataclass(frozen=True)
class Target:
    what: str
    measured: str
    wanted: str = ""
    met: bool | None = None  # None for a figure that is only reported


def linear_growth(
    name: str, seconds: Callable[[str, str, int], float], units: Sequence[str], length: int
) -> Target:
    """How the time of the reader `name` grows with a reply that repeats the slowest of `units`."""
    long = {unit: seconds(name, unit, length) for unit in units}
    slowest = max(long, key=long.__getitem__)
    ratio = long[slowest] / min(seconds(name, slowest, length // 10) for _ in range(3))
    return Target(
        f"{name}: time for {length:,} characters over time for a tenth, slowest of {len(long)} patterns",
        f"{ratio:.1f}x ({long[slowest]:.2f} s, repeating {slowest!r})",
        "at most 20x; linear is 10x and quadratic 100x",
        ratio <= 20,
    )
