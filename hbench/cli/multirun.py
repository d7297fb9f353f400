"""`--multirun`: one run for each combination of values."""

import json
import re
import secrets
import shutil
import sys
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hbench._process import INTERRUPTED, as_failure, exit_status, outside_event_loop
from hbench._secrets import masked, scrub
from hbench.analysis.gates import enforce
from hbench.cli.run import run_experiment, show_config
from hbench.comparison.lookup import NOT_RUN, multirun_jobs
from hbench.config.command import Command
from hbench.config.compose import Composer, find_plugins
from hbench.config.instantiate import to_experiment
from hbench.config.multirun import FOLDER_KEYS, Launcher, grid
from hbench.config.overrides import quoted, read_text_value
from hbench.errors import GateError, HbenchError, InputError, RunError
from hbench.experiment import Experiment
from hbench.experiment.finals import measure_at_steps
from hbench.experiment.pipeline import check_settings, limits_across_jobs, measure_together
from hbench.models import ApiModel
from hbench.reports import MlflowLogger
from hbench.reports.junit import begin_junit, write_junit, write_recommendation
from hbench.store import RunFolder
from hbench.store.folder import REPORTS, new_folder, refuse_others_reports
from hbench.store.jsonl import write_json

if TYPE_CHECKING:
    from hbench.comparison.sweeps import Multirun

_FAILURE = "failure.json"  # in a job's folder: why it last failed


@dataclass
class _MultirunJob:
    label: str
    command: Command
    configs: list[dict[str, Any]]
    folder: Path
    invocation: str
    parent_run_id: str | None = None
    notes: list[str] = field(default_factory=list)
    failure: HbenchError | None = None  # of its server, in rounds

    def experiment(self) -> Experiment:
        find_plugins(self.command)
        experiment = to_experiment(self.configs, self.command)
        experiment.run_dir, experiment.notes = self.folder, self.notes
        experiment.invocation = self.invocation
        if experiment.mlflow:
            experiment.mlflow.parent_run_id = self.parent_run_id
        return experiment

    def row(self) -> dict[str, Any]:
        """Its row of the sweep's `jobs`, with what its own summary cannot say."""
        row: dict[str, Any] = {"job": self.label, "folder": self.folder.name}
        with suppress(OSError, ValueError):
            failure = json.loads((self.folder / _FAILURE).read_bytes())
            row |= {"cause": failure["cause"]} if failure["invocation"] == self.invocation else {}
        with suppress(InputError):
            if RunFolder.open(self.folder).manifest.invocation == self.invocation:
                return row
        # It was refused or never began, and its folder may hold an earlier command's results.
        earlier = (self.folder / "summary.json").exists()
        return row | {"status": "failed" if "cause" in row and not earlier else NOT_RUN}

    def __call__(self) -> int:
        print(f"\n== {self.label} ==", file=sys.stderr, flush=True)
        status = exit_status(self._run)
        if status == INTERRUPTED:
            raise KeyboardInterrupt
        return status

    def _run(self) -> int:
        try:
            if self.failure:
                raise self.failure
            experiment = self.experiment()
            experiment.junit = None  # the sweep writes one file for all its jobs
            run_experiment(experiment)
        except Exception as error:
            if not (isinstance(error, GateError) or self.configs[0].get("dry_run")):
                # A launcher brings back only the exit status.
                with suppress(HbenchError):
                    cause = scrub(str(as_failure(error)))
                    write_json(self.folder / _FAILURE, {"invocation": self.invocation, "cause": cause})
            raise
        return 0


def show_multirun(path: Path, mlflow: MlflowLogger | None) -> dict[str, Any]:
    """Write a sweep's summary and reports again from its jobs' folders, for `mode=viz`."""
    from hbench.comparison.sweeps import Multirun

    return Multirun.open(path).publish(mlflow, mlflow.start_parent(path) if mlflow else None)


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
    for place, job in enumerate(jobs):
        if job.label in (earlier.label for earlier in jobs[:place]):
            job.label += f" (job {place})"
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
    if launcher.parallel and experiments[0].recommend:
        raise InputError("Jobs that run at once would slow each other. Leave hydra/launcher out.")
    if launcher.parallel:
        _warn_of_shared_servers(jobs, experiments)
    mlflow = experiments[0].mlflow
    parent_run_id = mlflow.start_parent(path) if mlflow else None
    for job in jobs:
        job.parent_run_id = parent_run_id

    again = command.without(*FOLDER_KEYS).plus(f"run_dir={quoted(str(path))}")
    summary: dict[str, Any] = {}
    recommends, created = experiments[0].recommend, datetime.now().astimezone().isoformat("T", "seconds")

    def multirun() -> "Multirun":
        from hbench.comparison.sweeps import Multirun  # numpy must not delay the first job

        rows = [job.row() for job in jobs]
        return Multirun(path, rows, masked(command.words()), experiments[0].name, limits, recommends, created)

    try:
        try:
            if in_rounds:
                failures = outside_event_loop(lambda: measure_together([job.experiment() for job in jobs]))
                for job in jobs:
                    job.failure = failures.get(job.folder)
            statuses = launcher.run({job.folder.name: job for job in jobs})
            if recommends and experiments[0].mode == "all":
                outside_event_loop(lambda: _measure_finalists(multirun(), jobs))
        finally:
            if any(job.row().get("status") != NOT_RUN for job in jobs):
                summary = multirun().publish(mlflow, parent_run_id)
        if junit and "recommendation" in summary:
            write_recommendation(junit, summary["recommendation"])
        elif junit:
            broken = [
                j.label for j, s in zip(jobs, statuses, strict=True) if s not in (0, GateError.exit_status)
            ]
            write_junit(junit, summary.get("gates", []), f"Failed: {'; '.join(broken)}" if broken else None)
        # That a candidate fails is one of a recommendation's findings.
        if not (recommends and set(statuses) & {0, GateError.exit_status}):
            _raise_for_failed(jobs, statuses, launcher.where_logs)
    except (KeyboardInterrupt, RunError) as error:
        error.add_note(f"To resume the sweep: {again}")
        raise
    enforce(summary.get("baseline", {}).get("gates", []))
    if (verdict := summary.get("recommendation")) and not (verdict["job"] or verdict["tied"]):
        raise GateError(verdict["text"])
    return summary


def _measure_finalists(multirun: "Multirun", jobs: list[_MultirunJob]) -> None:
    """Measure the two fastest again, in rounds, since the best of many noisy figures flatters."""
    from hbench.comparison.recommendation import finalists

    for path in multirun.failed_finals():  # the same command gives them another try
        shutil.rmtree(path)
    by_label, measured = {job.label: job for job in jobs}, list[Path]()
    # A job that fails there, or misses its limits, gives way to a lighter load or to the next fastest.
    while len(pair := finalists(multirun.candidates())) == 2:
        if set(paths := list(map(multirun.final_path, pair))) == set(measured):
            break
        labels, measured = [each.job for each in pair], paths
        print(f"\n== {' and '.join(labels)} again, in interleaved rounds ==", file=sys.stderr, flush=True)
        experiments = [by_label[label].experiment() for label in labels]
        measure_at_steps(experiments, [(each.best or {})["load"] for each in pair], paths)


def _in_rounds(experiments: list[Experiment], launcher: Launcher) -> bool:
    if all(each.rounds == 1 or each.recommend or each.mode in ("eval", "viz") for each in experiments):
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
            served = isinstance(model, ApiModel) and not experiment.server
            users[_server_of(getattr(model, "url", "")) if served else ""][job.label] = job, experiment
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
