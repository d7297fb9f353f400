"""The steps of a run, in order: plan, infer or measure, score, finish."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta

from hbench._process import outside_event_loop
from hbench._settings import NonNegativeFloat, NonNegativeInt
from hbench.analysis.gates import Limits
from hbench.comparison.lookup import open_runs
from hbench.errors import InputError, RunError
from hbench.experiment.dry_run import dry_run
from hbench.experiment.finish import Finisher, check_gates
from hbench.experiment.infer import infer
from hbench.experiment.job import Job
from hbench.experiment.measure import check_load, measure, recover_load_runs
from hbench.experiment.plan import check_jobs, check_run_groups, label_entries, plan_entries, record_groups
from hbench.experiment.resume import check_rescorable, check_resumable
from hbench.experiment.score import score_predictions
from hbench.load import Load
from hbench.records import Entry
from hbench.reports import MlflowLogger
from hbench.reports.junit import begin_junit
from hbench.reports.tracking.logger import BackgroundLogger
from hbench.runners import LocalRunner, Runner
from hbench.runners.base import JobsFailed
from hbench.store import RunFolder
from hbench.store.folder import new_folder

_Percent = Annotated[float, Meta(ge=0, le=100)]


@dataclass(kw_only=True)
class Experiment:
    jobs: list[Job]
    mode: Literal["all", "infer", "eval", "viz", "perf"] = "all"
    run_dir: str | Path = field(default_factory=new_folder)
    load: Load = field(default_factory=Load)
    runner: Runner = field(default_factory=LocalRunner)
    dry_run: bool = False
    max_failed: NonNegativeInt = 0
    groups: dict[str, Any] | None = None
    baseline: str | None = None
    max_drop: NonNegativeFloat | None = None
    max_slowdown: NonNegativeFloat | None = None
    max_kl: NonNegativeFloat | None = None
    min_score: _Percent | None = None
    min_goodput: _Percent | None = None
    strict: bool = False
    junit: str | Path | None = None
    mlflow: MlflowLogger | None = None
    notes: list[str] = field(default_factory=list)  # shown with every entry's results
    config: dict[str, Any] = field(default_factory=dict)  # recorded, not read
    command: list[str] = field(default_factory=list)  # likewise
    invocation: str | None = None  # likewise, so that a multirun knows which of its jobs reported

    def run(self) -> dict[str, Any]:
        """Carry out the run, and return what `summary.json` holds.

        Raises `RunError` if more than `max_failed` samples failed, and `GateError` if a gate did.
        """
        return outside_event_loop(self._run)

    def check_gates(self) -> None:
        """Raise `InputError` for a gate that would have nothing to check."""
        if self._limits and self.mode not in ("eval", "viz"):
            check_gates(self._limits, self.jobs, self.load, self.mode, compared=bool(self.baseline))

    def _run(self) -> dict[str, Any]:
        path = Path(self.run_dir).expanduser()
        with ExitStack() as stack:
            stack.callback(self.runner.close)
            for job in self.jobs:
                stack.callback(job.dataset.release)
            check_run_groups(self.groups, self.jobs)
            if self.dry_run:
                return dry_run(self.jobs, self.load, load_run=self._load_run)
            if self.junit:
                begin_junit(self.junit)
            finisher = self._finisher(stack)
            start_mlflow = finisher.mlflow.start if finisher.mlflow else lambda: None
            planned = self._plan(path, finisher)
            folder = stack.enter_context(RunFolder.claim(path))
            if planned and folder.entries:
                check_resumable(folder, self.jobs, planned)
            elif self.mode == "eval":
                check_rescorable(folder, self.jobs)
            try:
                self._infer(folder, planned, start_mlflow)
                start_mlflow()
                if self.mode not in ("infer", "viz"):
                    score_predictions(folder, self.jobs, self.runner)
            except (KeyboardInterrupt, RunError) as error:
                folder.manifest.status = "failed" if isinstance(error, RunError) else "interrupted"
                finisher.report_partial(folder)
                raise
            return finisher.finish(folder, ran=self.mode != "viz")

    def _infer(self, folder: RunFolder, planned: list[Entry], on_answered: Callable[[], None]) -> None:
        if self.mode != "viz":
            folder.manifest.config, folder.manifest.command = self.config, self.command
            folder.manifest.status = "running"
        if planned:
            try:
                if self._load_run:
                    measure(folder, self.jobs, planned, self.load, self.runner)
                else:
                    infer(folder, self.jobs, planned, self.load, self.runner, on_answered)
            except JobsFailed:
                if self.mode != "infer":
                    score_predictions(folder, self.jobs, self.runner, only_finished=True)
                raise
        else:
            recover_load_runs(folder, self.jobs, self.load)
        record_groups(folder, self.groups, self.jobs)

    @property
    def _load_run(self) -> bool:
        return self.mode == "perf" or self.load.stepped

    @property
    def _limits(self) -> Limits | None:
        limits = Limits(**{each.name: getattr(self, each.name) for each in fields(Limits)})
        return None if limits == Limits() else limits

    def _plan(self, path: Path, finisher: Finisher) -> list[Entry]:
        """The entries to infer; none in the modes that read an earlier run."""
        if self.mode != "viz":
            self.runner.check()
        if self.mode in ("eval", "viz"):
            if not (path / "run.json").exists():
                raise InputError(f"mode={self.mode} needs an earlier run. Set run_dir to its folder.")
            return []
        if self._load_run:
            check_load(self.jobs, self.load)
        self.check_gates()
        check_jobs(self.jobs, scoring=self.mode != "infer")
        planned = plan_entries(self.jobs, self.load, load_run=self._load_run)
        label_entries(self.jobs, planned)
        for entry in planned:
            entry.note(*self.notes)
        finisher.check(planned, stepped=self.load.stepped)
        return planned

    def _finisher(self, stack: ExitStack) -> Finisher:
        baselines = stack.enter_context(open_runs([self.baseline], self.mlflow)) if self.baseline else [None]
        if len(baselines) > 1:
            raise InputError(f"baseline={self.baseline} is a sweep. Choose the folder of one of its jobs.")
        logger = self.mlflow
        return Finisher(
            baseline=baselines[0],
            limits=self._limits,
            junit=self.junit,
            max_failed=self.max_failed,
            mlflow=stack.enter_context(closing(BackgroundLogger(logger)))
            if logger and logger.enabled
            else None,
            invocation=self.invocation,
        )
