import sys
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
