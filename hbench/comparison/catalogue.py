"""The past runs of the working folder, and which of them a name, `last` or the start of an id means."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from hbench.errors import InputError
from hbench.store import RunFolder

_OUTPUTS = Path("outputs")
_ELSEWHERE = _OUTPUTS / "elsewhere.jsonl"  # the paths of runs that a search would not reach
_DEPTH, _DEPTH_IN_WORKING_FOLDER = 4, 2
_HOLD_NO_RUNS = {"mlartifacts", "mlruns", "node_modules", "__pycache__"}  # MLflow's hold copies of run.json
_LAST = re.compile(r"last(?:~(\d{1,6}))?")


@dataclass(frozen=True)
class PastRun:
    """A run, or a sweep with its jobs."""

    path: Path
    folder: RunFolder | None = None  # a sweep has none
    jobs: Sequence["PastRun"] = ()
    job: str | None = None  # the swept values of a sweep's job

    @property
    def id(self) -> str | None:
        return self.folder.manifest.id if self.folder else None

    @property
    def name(self) -> str | None:
        if self.folder:
            return self.folder.manifest.name
        names = {job.name for job in self.jobs}
        return names.pop() if len(names) == 1 else None

    @property
    def tags(self) -> list[str]:
        if self.folder:
            return self.folder.manifest.tags
        return [tag for job in self.jobs[:1] for tag in job.tags if all(tag in j.tags for j in self.jobs)]

    @property
    def begun_s(self) -> float:
        """When it was begun, or last resumed."""
        if not self.folder:
            return max((job.begun_s for job in self.jobs), default=0.0)
        manifest = self.folder.manifest
        starts_s = [start_s for entry in manifest.entries for start_s in entry.started_s]
        with suppress(ValueError):
            starts_s.append(datetime.fromisoformat(manifest.created).timestamp())
        return max(starts_s, default=0.0)

    def is_under_way(self) -> bool:
        """Whether a process holds the folder's lock."""
        import fcntl

        try:
            with (self.path / ".lock").open("rb") as lock:
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def stored_summary(self) -> dict[str, Any] | None:
        """None for a run that is under way, or was killed."""
        return _read_summary(self.path)


def past_runs(folders: Sequence[Path] = ()) -> list[PastRun]:
    """The runs and sweeps in `folders`, or else those of the working folder. The latest comes first."""
    roots = [(folder, _DEPTH) for folder in folders] or [
        (_OUTPUTS, _DEPTH),
        (Path(), _DEPTH_IN_WORKING_FOLDER),
        *((path, 1) for path in _remembered()),
    ]
    found: dict[Path, PastRun] = {}
    seen = {Path(os.environ.get("HBENCH_CACHE") or _OUTPUTS / "cache").expanduser().resolve()}
    for root, depth in roots:
        for run in _search(root, depth, seen):
            found[run.path.resolve()] = run
    jobs = {job.path.resolve() for run in found.values() for job in run.jobs}
    return sorted((run for path, run in found.items() if path not in jobs), key=lambda run: -run.begun_s)


def open_past_run(path: Path) -> PastRun | None:
    """The run or sweep in this folder, if it holds one. Raises `InputError` for one that is damaged."""
    if os.path.exists(path / "run.json"):  # noqa: PTH110 (Path.exists raises on a folder that is closed)
        return PastRun(path, RunFolder.open(path))
    summary, jobs = _read_summary(path) or {}, []
    if not (isinstance(summary.get("jobs"), list) and "format" in summary):
        return None
    for row in summary["jobs"]:
        with suppress(InputError, LookupError, TypeError):  # it never began
            jobs.append(PastRun(path / row["folder"], RunFolder.open(path / row["folder"]), job=row["job"]))
    return PastRun(path, jobs=jobs)


def runs_called(word: str, runs: Sequence[PastRun]) -> list[PastRun]:
    """The runs that `word` may mean, the latest first. Raises `InputError` if it starts several ids."""
    if last := _LAST.fullmatch(word):
        place = int(last[1] or 0)
        return list(runs[place : place + 1])
    every = [each for run in runs for each in (run, *run.jobs)]
    # A sweep's name means the sweep, although its jobs have it too.
    named = [each for run in runs for each in ([run] if run.name == word else run.jobs) if each.name == word]
    if found := named or [run for run in runs if run.path.name == word]:
        return found
    for cut in (at for at, sign in enumerate(word) if sign == "/"):
        jobs = [job for run in _called_or_none(word[:cut], runs)[:1] for job in run.jobs]
        if found := [job for job in jobs if word[cut + 1 :] in (job.job, job.path.name)]:
            return found
    found = [run for run in every if word and (run.id or "").startswith(word)]
    if len(found) > 1:
        listed = ", ".join(f"{run.id} ({run.path})" for run in found[:5])
        raise InputError(
            f"{word} starts the ids of {len(found)} runs: {listed}. Give more of it, or a folder."
        )
    return found


def remember(path: Path) -> None:
    """Record a run whose folder no search would reach, so that it is listed and can be named."""
    with suppress(OSError):
        path = path.expanduser().resolve()
        for root, depth in ((_OUTPUTS.resolve(), _DEPTH), (Path.cwd(), _DEPTH_IN_WORKING_FOLDER)):
            steps = path.relative_to(root).parts if path.is_relative_to(root) else None
            if steps is not None and len(steps) <= depth and all(map(_is_searched, steps)):
                return
        if path.is_dir() and path not in _remembered():
            _OUTPUTS.mkdir(exist_ok=True)
            with _ELSEWHERE.open("a") as file:
                file.write(json.dumps(str(path)) + "\n")


def _called_or_none(word: str, runs: Sequence[PastRun]) -> list[PastRun]:
    with suppress(InputError):
        return runs_called(word, runs) if "/" not in word else [run for run in runs if run.name == word]
    return []


def _remembered() -> list[Path]:
    paths = []
    with suppress(OSError):
        for line in _ELSEWHERE.read_bytes().splitlines():
            with suppress(ValueError, TypeError):
                paths.append(Path(json.loads(line)))
    return paths


def _is_searched(name: str) -> bool:
    return not name.startswith(".") and name not in _HOLD_NO_RUNS


def _search(path: Path, depth: int, seen: set[Path]) -> Iterator[PastRun]:
    with suppress(OSError, InputError):  # a closed folder, or another program's run.json
        if (real := path.resolve()) in seen:
            return
        if run := open_past_run(path):
            seen.add(real)
            yield run
        elif depth:
            if depth > _DEPTH_IN_WORKING_FOLDER:
                seen.add(real)
            with os.scandir(path) as inside:
                names = sorted(each.name for each in inside if _is_searched(each.name) and each.is_dir())
            for name in names:
                yield from _search(path / name, depth - 1, seen)


def _read_summary(path: Path) -> dict[str, Any] | None:
    with suppress(OSError, ValueError, RecursionError):
        if isinstance(summary := json.loads((path / "summary.json").read_bytes()), dict):
            return summary
    return None
