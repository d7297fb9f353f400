"""`--multirun`: one run for each combination of values."""

import re
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from hbench._settings import digest
from hbench._text import first_line
from hbench.cli import matrix, values
from hbench.cli.assemble import assemble
from hbench.cli.command import Command, key_of, text_of
from hbench.cli.composing import Composer, find_plugins
from hbench.cli.entry import INTERRUPTED, exit_status
from hbench.cli.launching import Launch
from hbench.cli.run import run, show
from hbench.errors import GateError, HbenchError, InputError, RunError
from hbench.experiment import Experiment
from hbench.models import ApiModel
from hbench.stages.sweep_summary import publish_sweep
from hbench.store.naming import new_folder

_FUNCTION = re.compile(r"(choice|range|glob|sort|shuffle|interval|tag|int|float|str|bool)\(.*\)")
_FOLDER_KEYS = ("run_dir", "hydra.sweep.dir")
_MOST_JOBS = 10_000
_LONGEST_FOLDER_NAME = 80


@dataclass
class _Job:
    label: str
    command: Command
    configs: list[dict[str, Any]]  # composed before any job runs, so that editing a file changes no later one
    folder: Path
    parent_run_id: str | None = None
    notes: list[str] = field(default_factory=list)

    def experiment(self) -> Experiment:
        find_plugins(self.command)
        experiment = assemble(self.configs, self.command)
        experiment.run_dir, experiment.notes = self.folder, self.notes
        if experiment.mlflow:
            experiment.mlflow.parent_run_id = self.parent_run_id
        return experiment

    def __call__(self) -> int:
        print(f"\n== {self.label} ==", file=sys.stderr, flush=True)
        status = exit_status(self._run)
        if status == INTERRUPTED:
            raise KeyboardInterrupt
        return status

    def _run(self) -> int:
        run(self.experiment())
        return 0


def sweep(command: Command, composer: Composer) -> int:
    given = next(filter(None, map(command.text, _FOLDER_KEYS)), "null")
    path = Path(values.read_text(given) or new_folder("sweep-")).expanduser()
    if (path / "run.json").exists():
        raise InputError(f"{path} holds a single run, and a sweep needs a folder of its own. Change run_dir.")
    jobs = _jobs(command, composer, path)
    composer.warn_of_hidden()
    if command.cfg:
        for job in jobs:
            print(f"--- # {job.label}")
            show(job.configs, command, composer)
        return 0
    experiments = [job.experiment() for job in jobs]  # a slip in the last job is found before the first runs
    if all(experiment.dry_run for experiment in experiments):
        return max(job() for job in jobs)
    launch = Launch(composer, path, [job.configs for job in jobs])
    if launch.parallel:
        _warn_of_shared_servers(jobs, experiments)
    mlflow = experiments[0].mlflow
    parent_run_id = mlflow.start_parent(path) if mlflow else None
    for job in jobs:
        job.parent_run_id = parent_run_id

    again = command.without(*_FOLDER_KEYS).plus(f"run_dir={values.quoted(str(path))}")
    try:
        try:
            statuses = launch.run({job.folder.name: job for job in jobs})
        finally:
            publish_sweep(path, [(job.label, job.folder) for job in jobs], mlflow, parent_run_id)
        if failed := [job.label for job, status in zip(jobs, statuses, strict=True) if status]:
            kind = _kind_of_failure(set(statuses))
            raise kind(f"{len(failed)} of {len(jobs)} jobs failed: {'; '.join(failed)}. {launch.where_logs}")
    except (KeyboardInterrupt, RunError) as error:
        error.add_note(f"To resume the sweep: {again}")
        raise
    return 0


def _kind_of_failure(statuses: set[int]) -> type[HbenchError]:
    if statuses == {InputError.exit_status}:  # only then has no request been sent
        return InputError
    return GateError if statuses <= {0, GateError.exit_status} else RunError


def _jobs(command: Command, composer: Composer, path: Path) -> list[_Job]:
    preset = composer.hydra()["sweeper"]
    if not preset["_target_"].endswith(".BasicSweeper"):
        raise InputError("hbench sweeps a grid, and takes no other sweeper. Leave hydra/sweeper out.")
    from_file = [f"{key}={text}" for key, text in (preset.get("params") or {}).items()]
    overrides = {key_of(each): each for each in (*from_file, *command.without(*_FOLDER_KEYS).overrides)}
    axes = [_axis(each, composer) for key, each in overrides.items() if not key.startswith("hydra")]
    if (count := prod(map(len, axes))) > _MOST_JOBS:
        raise InputError(f"This sweep has more than {_MOST_JOBS:,} jobs. Give fewer values.")

    alone = ["hydra.mode=RUN"] if composer.sweeps() else []  # a job's own command must not sweep again
    jobs, taken, unsuited = [], set[str](), Counter[str]()
    for chosen in product(*axes):
        varied = [each.lstrip("+") for each, axis in zip(chosen, axes, strict=True) if len(axis) > 1]
        label = " ".join(varied) or "job"
        name = re.sub(r"[^\w.=+-]+", "_", label)
        # The name follows from the values alone, so a sweep can be resumed with more of them.
        if name != label.replace(" ", "_") or len(name) > _LONGEST_FOLDER_NAME or name.casefold() in taken:
            name = f"{name[:_LONGEST_FOLDER_NAME]}-{digest([label])[:6]}"
        taken.add(name.casefold())
        single = replace(command, overrides=(*chosen, *alone), multirun=False)
        while True:
            try:
                jobs.append(_Job(label, single, matrix.compose(single, composer), path / name))
                break
            except matrix.Unsuited as error:  # a fixed setting need only suit some job
                unsuited[error.override] += 1
                if [error.override] not in axes or unsuited[error.override] == count:
                    raise
                single = single.without(key_of(error.override))
    return jobs


def _axis(override: str, composer: Composer) -> list[str]:
    """The overrides that one stands for."""
    key, text = override.partition("=")[0], text_of(override)
    texts = [piece.strip() for piece in values.split(text)]
    if _FUNCTION.fullmatch(text) and len(texts) == 1:
        texts = _enumerated(override, composer)
    elif len(texts) == 1 or not all(texts) or _is_one_value(key, text, texts):
        return [override]
    if len(set(texts)) < len(texts):
        raise InputError(f"{override} lists a value twice. To repeat a run, sweep over seed=1,2,3.")
    return [f"{key}={each}" for each in texts]


def _is_one_value(key: str, text: str, pieces: list[str]) -> bool:
    if key.endswith(("prompt", "pattern")):
        return not all(piece[0] in "'\"" for piece in pieces)
    return values.is_path(text)


def _enumerated(override: str, composer: Composer) -> list[str]:
    try:
        parsed = OverridesParser.create(composer.loader).parse_override(override)
        if not parsed.is_sweep_override():
            return [text_of(override)]
        texts = [text for text, _ in zip(parsed.sweep_string_iterator(), range(_MOST_JOBS + 1), strict=False)]
    except (HydraException, AssertionError, ValueError) as error:
        cause = first_line(error)
        raise InputError(f"Cannot sweep {override} ({cause}). List the values: KEY=A,B,C.") from None
    if not (texts := [text for text in texts if not text.startswith("_")]):
        raise InputError(f"{override} gives no value. Widen it.")
    return texts


def _warn_of_shared_servers(jobs: list[_Job], experiments: list[Experiment]) -> None:
    users = defaultdict[str, dict[str, tuple[_Job, Experiment]]](dict)
    for job, experiment in zip(jobs, experiments, strict=True):
        for model in (each.model for each in experiment.jobs if experiment.mode != "eval"):
            users[_server_of(model.url) if isinstance(model, ApiModel) else ""][job.label] = job, experiment
    for server, sharing in users.items():
        # A sweep over the load is there for its timings, whatever its mode.
        timed = any(e.mode == "perf" or e.load.stepped or "load." in j.label for j, e in sharing.values())
        if timed and len(sharing) > 1:
            warning = (
                f"{len(sharing)} jobs of a sweep were launched in parallel on {server or 'local models'}, so "
                "each one's timings include the others' load. Leave hydra/launcher out to run them in turn."
            )
            print(f"Warning: {warning}", file=sys.stderr)
            for job, _ in sharing.values():
                job.notes.append(warning)


def _server_of(url: str) -> str:
    host_and_port = re.split(r"[/?]", url.rpartition("://")[2].rpartition("@")[2])[0]
    return host_and_port.lower().replace("localhost", "127.0.0.1")
