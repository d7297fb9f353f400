"""Finds a run's folder from what the user calls it: a path or an MLflow run id."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from hbench.records import names_in
from hbench.reports import MlflowLogger
from hbench.store import RunFolder

NOT_RUN = "not run"  # the status of a sweep's job whose folder is from an earlier command
_MLFLOW_ID = re.compile(r"(?:runs:/)?([0-9a-f]{32})/?")


@contextmanager
def open_runs(runs: Sequence[str | Path], mlflow: MlflowLogger | None) -> Iterator[list[RunFolder]]:
    with TemporaryDirectory(prefix="hbench-") as scratch:
        yield _open(runs, mlflow or MlflowLogger(), Path(scratch))


def describe_run(*folders: RunFolder) -> dict[str, str]:
    """Where a run or a multirun is, and which models and datasets it holds."""
    entries = [entry for folder in folders for entry in folder.entries]
    models, datasets = names_in(entries)
    path = folders[0].path.parent if folders[1:] else folders[0].path
    fetched = path.parent.name.startswith("hbench-") and _MLFLOW_ID.fullmatch(path.name)
    return {
        "source": f"MLflow run {path.name}" if fetched else str(path),
        "holds": f"{', '.join(models)} on {', '.join(datasets)}",
    }


def _open(runs: Sequence[str | Path], mlflow: MlflowLogger, scratch: Path) -> list[RunFolder]:
    """Open the runs. A multirun's folder stands for its jobs, and an MLflow run is copied to `scratch`."""
    folders = []
    for run in runs:
        path = Path(run).expanduser()
        if not path.exists() and (found := _MLFLOW_ID.fullmatch(str(run))):
            folders.append(mlflow.fetch(found[1], scratch / found[1]))
        elif path.is_file() and (path.parent / "run.json").exists():
            folders.append(RunFolder.open(path.parent))
        else:
            begun = [job for job in multirun_jobs(path) if (job / "run.json").exists()]
            folders += map(RunFolder.open, begun or [path])
    return folders


def multirun_jobs(path: Path) -> list[Path]:
    """The folders of the jobs that ran, if `path` holds a sweep."""
    return [folder for folder, status in _listed_jobs(path) if status != NOT_RUN]


def unbegun_jobs(path: Path) -> list[str]:
    """The names of a sweep's jobs that have nothing to compare."""
    jobs = _listed_jobs(path)
    return [folder.name for folder, status in jobs if status == NOT_RUN or not (folder / "run.json").exists()]


def _listed_jobs(path: Path) -> list[tuple[Path, str]]:
    if (path / "run.json").exists():
        return []
    try:
        jobs = json.loads((path / "summary.json").read_bytes())["jobs"]
        return [(path / job["folder"], job["status"]) for job in jobs]
    except (OSError, ValueError, LookupError, TypeError):
        return []
