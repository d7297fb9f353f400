"""The data folder (`data_root`), in which every dataset has its place."""

from collections.abc import Sequence
from pathlib import Path

from hbench._settings import as_list
from hbench.errors import InputError

DATA_VARIABLE = "HBENCH_DATA"

# OpenCompass's own folder may be the data folder, or lie in it.
_BASES = ("", "data", "opencompass/data")


def checked_root(data_root: str) -> Path:
    root = Path(data_root).expanduser()
    if not root.is_dir():
        raise InputError(
            f"The data folder {data_root} is no folder. Correct data_root or {DATA_VARIABLE}, "
            f"or make it with: hbench fetch NAME data_root={data_root}"
        )
    return root


def found_in(data_root: str, places: str | Sequence[str]) -> list[Path]:
    """Those of a dataset's places that exist, the preferred one first."""
    root = checked_root(data_root)
    paths = (root / base / place for place in as_list(places) for base in _BASES)
    return [path for path in paths if path.exists()]
