"""The data folder (`data_root`), in which every dataset has its place."""

import os
import shutil
from collections.abc import Sequence
from pathlib import Path

from hbench._settings import as_list
from hbench.datasets.benchmark.sources import Download, Hub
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


def fetched_folder(root: Path, hub: Hub) -> Path:
    """Where `hbench fetch` keeps a repository, apart from others whose files have the same names."""
    revision = f"@{hub.revision.replace('/', '--')}" if hub.revision else ""
    return root / "hub" / f"{hub.id}{revision}"


def keep_copy(root: Path, download: Download) -> Path:
    """Copy downloaded files into the data folder, and return the folder that holds them."""
    folder = fetched_folder(root, download.hub)
    record = folder / ".fetched"
    try:
        earlier = set(record.read_text("utf-8").split("\n")) if record.exists() else set()
        for name, source in download.files.items():
            (target := folder / name).parent.mkdir(parents=True, exist_ok=True)
            draft = target.with_name(f".{os.getpid()}")  # so that half a file is never read
            shutil.copyfile(source, draft)
            draft.replace(target)
        # A split whose files have been renamed would otherwise be read twice.
        for name in earlier - set(download.names):
            if (stale := folder / name).is_file() and stale.resolve().is_relative_to(folder.resolve()):
                stale.unlink()
        record.write_text("\n".join(sorted(earlier & set(download.names) | set(download.files))), "utf-8")
    except OSError as error:
        raise InputError(f"Cannot write in {folder} ({error.strerror}). Choose another data_root.") from None
    return folder
