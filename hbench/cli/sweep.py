"""`--multirun`: one run for each combination of values."""

import re
import sys
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hbench.cli import values
from hbench.cli.assemble import assemble
from hbench.cli.command import Command
from hbench.cli.composing import Composer, find_plugins
from hbench.cli.exits import INTERRUPTED, exit_status
from hbench.cli.grid import FOLDER_KEYS, grid
from hbench.cli.launching import Launch
from hbench.cli.run import run, show
from hbench.errors import GateError, HbenchError, InputError, RunError
from hbench.experiment import Experiment
from hbench.models import ApiModel
from hbench.stages.conclude import refuse_idle_gates
from hbench.stages.lookup import sweep_jobs
from hbench.stages.sweep_summary import publish_sweep
from hbench.store.folder import REPORTS, refuse_others_reports
from hbench.store.naming import new_folder


@dataclass
class _Job:
    label: str
    command: Command
    configs: list[dict[str, Any]]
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

    def summary_stamp(self) -> tuple[int, int] | None:
        """Changes whenever the job reports."""
        try:
            found = (self.folder / "summary.json").stat()
        except OSError:
            return None
        return found.st_ino, found.st_mtime_ns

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
    given = next(filter(None, map(command.text, FOLDER_KEYS)), "null")
    path = Path(values.read_text(given) or new_folder("sweep-")).expanduser()
    if (path / "run.json").exists():
        raise InputError(f"{path} holds a single run, and a sweep needs a folder of its own. Change run_dir.")
    if not sweep_jobs(path):
        refuse_others_reports(path, REPORTS)
    jobs = [_Job(p.label, p.command, p.configs, path / p.folder_name) for p in grid(command, composer)]
    composer.warn_of_hidden()
    if command.cfg:
        for job in jobs:
            print(f"--- # {job.label}")
            show(job.configs, command, composer)
        return 0
    experiments = [job.experiment() for job in jobs]  # a slip in the last job is found before the first runs
    if all(experiment.dry_run for experiment in experiments):
        return max(job() for job in jobs)
    for each in experiments:
        if not each.baseline and each.mode not in ("eval", "viz"):
            refuse_idle_gates(each.max_drop, each.max_slowdown, stepped=each.load.stepped)
    launch = Launch(composer, path, [job.configs for job in jobs])
    if launch.parallel:
        _warn_of_shared_servers(jobs, experiments)
    mlflow = experiments[0].mlflow
    parent_run_id = mlflow.start_parent(path) if mlflow else None
    for job in jobs:
        job.parent_run_id = parent_run_id

    again = command.without(*FOLDER_KEYS).plus(f"run_dir={values.quoted(str(path))}")
    before, statuses = [job.summary_stamp() for job in jobs], [1] * len(jobs)
    try:
        try:
            statuses = launch.run({job.folder.name: job for job in jobs})
        finally:
            # A job that was refused, or never began, still holds the results of an earlier command.
            outdated = {
                job.folder
                for job, stamp, status in zip(jobs, before, statuses, strict=True)
                if status and stamp and stamp == job.summary_stamp()
            }
            if len(outdated) < len(jobs):
                publish_sweep(path, [(j.label, j.folder) for j in jobs], outdated, mlflow, parent_run_id)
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
