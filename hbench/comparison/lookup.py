"""Finds a run's folder from what the user calls it: a path, a name, `last`, or an id or its start."""

import json
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from hbench._text import one_line
from hbench.errors import InputError
from hbench.records import names_in
from hbench.reports import MlflowLogger
from hbench.store import RunFolder

NOT_RUN = "not run"  # the status of a sweep's job whose folder is from an earlier command
_MLFLOW_ID = re.compile(r"(?:runs:/)?([0-9a-f]{32})/?")
_ID_START = re.compile(r"[0-9a-f]{6,31}")


@contextmanager
def open_runs(
    runs: Sequence[str | Path], mlflow: MlflowLogger | None, *, but: str | Path | None = None
) -> Iterator[list[RunFolder]]:
    """Open the runs. A multirun's folder stands for its jobs. `but` is as for `find_run`."""
    with ExitStack() as stack:
        folders = []
        for run in runs:
            found = stack.enter_context(locate_run(run, mlflow, but=but))
            if isinstance(found, RunFolder):
                folders.append(found)
            else:
                begun = [job for job in multirun_jobs(found) if (job / "run.json").exists()]
                folders += map(RunFolder.open, begun or [found])
        yield folders


@contextmanager
def locate_run(
    run: str | Path, mlflow: MlflowLogger | None, *, but: str | Path | None = None
) -> Iterator[Path | RunFolder]:
    """The folder of a run or a sweep, or else a passing copy of the run that MLflow has."""
    if path := find_run(run, but=but):
        yield path
        return
    mlflow, word = mlflow or MlflowLogger(), str(run)
    whole = _MLFLOW_ID.fullmatch(word)
    if not (run_id := whole[1] if whole else mlflow.id_starting(word) if _ID_START.fullmatch(word) else None):
        raise no_such_run(word)
    with TemporaryDirectory(prefix="hbench-") as scratch:
        yield mlflow.fetch(run_id, Path(scratch, run_id))


def find_run(run: str | Path, *, but: str | Path | None = None, quiet: bool = False) -> Path | None:
    """The folder on this machine that `run` means, if any.

    `but` is the folder of a run that is being made, which neither `last` nor a name may then mean.
    """
    path = Path(os.path.expanduser(run))  # noqa: PTH111 (Path's raises on a name such as ~x)
    if os.path.isfile(path) and (path.parent / "run.json").exists():  # noqa: PTH113 (and on a long one)
        return path.parent
    if os.path.exists(path / "run.json") or _listed_jobs(path):  # noqa: PTH110
        return path
    from hbench.comparison.catalogue import past_runs, runs_called

    runs = past_runs()
    if but is not None:
        own = Path(but).expanduser().resolve()
        runs = [
            each
            for each in runs
            if not ((at := each.path.resolve()).is_relative_to(own) or at in own.parents)
        ]
    found = runs_called(str(run), runs)
    if len(found) > 1 and not quiet:
        said = f"{len(found)} runs are called {run}. This is the latest, {found[0].path}."
        print(one_line(said), file=sys.stderr)
    return found[0].path if found else None


def no_such_run(word: str) -> InputError:
    from difflib import get_close_matches

    from hbench.comparison.catalogue import past_runs

    close = get_close_matches(word, {"last", *(run.name for run in past_runs() if run.name)} - {word}, n=1)
    remedy = f"Did you mean {close[0]}?" if close else "Check the path, or see hbench runs."
    return InputError(one_line(f"{word} is no run folder, and no run here has that name or id. {remedy}"))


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


def multirun_jobs(path: Path) -> list[Path]:
    """The folders of the jobs that ran, if `path` holds a sweep."""
    return [folder for folder, status in _listed_jobs(path) if status != NOT_RUN]


def unbegun_jobs(path: Path) -> list[str]:
    """The names of a sweep's jobs that have nothing to compare."""
    jobs = _listed_jobs(find_run(path, quiet=True) or path)
    return [folder.name for folder, status in jobs if status == NOT_RUN or not (folder / "run.json").exists()]


def _listed_jobs(path: Path) -> list[tuple[Path, str]]:
    if os.path.exists(path / "run.json"):  # noqa: PTH110
        return []
    try:
        jobs = json.loads((path / "summary.json").read_bytes())["jobs"]
        return [(path / job["folder"], job["status"]) for job in jobs]
    except (OSError, ValueError, LookupError, TypeError):
        return []
