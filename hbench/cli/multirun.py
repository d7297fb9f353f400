"""`--multirun`: one run for each combination of values."""

import re
import secrets
import sys
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hbench._process import INTERRUPTED, exit_status, outside_event_loop
from hbench.analysis.gates import enforce
from hbench.cli.run import run_experiment, show_config
from hbench.comparison.lookup import multirun_jobs
from hbench.config.command import Command
from hbench.config.compose import Composer, find_plugins
from hbench.config.instantiate import to_experiment
from hbench.config.multirun import FOLDER_KEYS, Launcher, grid
from hbench.config.overrides import quoted, read_text_value
from hbench.errors import GateError, HbenchError, InputError, RunError
from hbench.experiment import Experiment
from hbench.experiment.pipeline import check_settings, limits_across_jobs, measure_together
from hbench.models import ApiModel
from hbench.reports.junit import begin_junit, write_junit
from hbench.store import RunFolder
from hbench.store.folder import REPORTS, new_folder, refuse_others_reports


@dataclass
class _MultirunJob:
    label: str
    command: Command
    configs: list[dict[str, Any]]
    folder: Path
    invocation: str
    parent_run_id: str | None = None
    notes: list[str] = field(default_factory=list)

    def experiment(self) -> Experiment:
        find_plugins(self.command)
        experiment = to_experiment(self.configs, self.command)
        experiment.run_dir, experiment.notes = self.folder, self.notes
        experiment.invocation = self.invocation
        if experiment.mlflow:
            experiment.mlflow.parent_run_id = self.parent_run_id
        return experiment

    def outdated(self) -> bool:
        """Whether the folder holds an earlier command's summary, as the job was refused or never began."""
        try:
            manifest = RunFolder.open(self.folder).manifest
        except InputError:
            return False
        return manifest.invocation != self.invocation and (self.folder / "summary.json").exists()

    def __call__(self) -> int:
        print(f"\n== {self.label} ==", file=sys.stderr, flush=True)
        status = exit_status(self._run)
        if status == INTERRUPTED:
            raise KeyboardInterrupt
        return status

    def _run(self) -> int:
        experiment = self.experiment()
        experiment.junit = None  # the sweep writes one file for all its jobs
        run_experiment(experiment)
        return 0


def run_multirun(command: Command, composer: Composer) -> dict[str, Any]:
    """Returns the summary across the jobs."""
    given = next(filter(None, map(command.text, FOLDER_KEYS)), "null")
    path = Path(read_text_value(given) or new_folder("sweep-")).expanduser()
    if (path / "run.json").exists():
        raise InputError(f"{path} holds a single run, and a sweep needs a folder of its own. Change run_dir.")
    if not multirun_jobs(path):
        refuse_others_reports(path, REPORTS)
    invocation = secrets.token_hex(8)
    jobs = [
        _MultirunJob(p.label, p.command, p.configs, path / p.folder_name, invocation)
        for p in grid(command, composer)
    ]
    composer.warn_of_hidden()
    if command.cfg:
        for job in jobs:
            print(f"--- # {job.label}")
            show_config(job.configs, command, composer)
        return {}
    experiments = [job.experiment() for job in jobs]  # a slip in the last job is found before the first runs
    if all(experiment.dry_run for experiment in experiments):
        _raise_for_failed(jobs, [job() for job in jobs], "Each one's error is above.")
        return {}
    for each in experiments:
        check_settings(each)
    limits = limits_across_jobs(experiments[0])
    if junit := experiments[0].junit:
        begin_junit(junit)
    launcher = Launcher(composer, path, [job.configs for job in jobs])
    in_rounds = _in_rounds(experiments, launcher)
    if launcher.parallel:
        _warn_of_shared_servers(jobs, experiments)
    mlflow = experiments[0].mlflow
    parent_run_id = mlflow.start_parent(path) if mlflow else None
    for job in jobs:
        job.parent_run_id = parent_run_id

    again = command.without(*FOLDER_KEYS).plus(f"run_dir={quoted(str(path))}")
    summary: dict[str, Any] = {}
    try:
        try:
            if in_rounds:
                outside_event_loop(lambda: measure_together([job.experiment() for job in jobs]))
            statuses = launcher.run({job.folder.name: job for job in jobs})
        finally:
            outdated = {job.folder for job in jobs if job.outdated()}
            if len(outdated) < len(jobs):
                from hbench.comparison.sweeps import publish_multirun  # numpy must not delay the first job

                summary = publish_multirun(
                    path, [(j.label, j.folder) for j in jobs], outdated, mlflow, parent_run_id, limits
                )
        if junit:
            broken = [
                j.label for j, s in zip(jobs, statuses, strict=True) if s not in (0, GateError.exit_status)
            ]
            write_junit(junit, summary.get("gates", []), f"Failed: {'; '.join(broken)}" if broken else None)
        _raise_for_failed(jobs, statuses, launcher.where_logs)
    except (KeyboardInterrupt, RunError) as error:
        error.add_note(f"To resume the sweep: {again}")
        raise
    enforce(summary.get("baseline", {}).get("gates", []))
    return summary


def _in_rounds(experiments: list[Experiment], launcher: Launcher) -> bool:
    if all(each.rounds == 1 or each.mode in ("eval", "viz") for each in experiments):
        return False
    if len({(each.rounds, each.mode in ("eval", "viz"), each.dry_run) for each in experiments}) > 1:
        raise InputError("The jobs of a sweep take their turns in the same rounds. Give rounds one value.")
    if sum(len(each.jobs) for each in experiments) < 2:
        raise InputError("rounds interleaves two or more jobs, and this sweep has one. Give more values.")
    if not launcher.in_turn:
        raise InputError("rounds measures the jobs in turn, in this process. Leave hydra/launcher out.")
    return True


def _raise_for_failed(jobs: list[_MultirunJob], statuses: list[int], where_logs: str) -> None:
    if failed := [job.label for job, status in zip(jobs, statuses, strict=True) if status]:
        kind: type[HbenchError] = GateError if set(statuses) <= {0, GateError.exit_status} else RunError
        if set(statuses) == {InputError.exit_status}:  # only then has no request been sent
            kind = InputError
        raise kind(f"{len(failed)} of {len(jobs)} jobs failed: {'; '.join(failed)}. {where_logs}")


def _warn_of_shared_servers(jobs: list[_MultirunJob], experiments: list[Experiment]) -> None:
    users = defaultdict[str, dict[str, tuple[_MultirunJob, Experiment]]](dict)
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
