"""The steps of a run, in order: plan, infer or measure, score, finish."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta

from hbench._process import outside_event_loop
from hbench._settings import NonNegativeFloat, NonNegativeInt
from hbench.analysis.gates import Limits
from hbench.analysis.scores import EARLY_STOP
from hbench.comparison.lookup import open_runs
from hbench.errors import InputError, RunError
from hbench.experiment.dry_run import dry_run
from hbench.experiment.early_stop import EarlyStop, as_asked
from hbench.experiment.finish import Finisher, check_gates
from hbench.experiment.infer import infer
from hbench.experiment.job import Job
from hbench.experiment.measure import check_load, measure, recover_load_runs
from hbench.experiment.plan import check_jobs, check_run_groups, label_entries, plan_entries, record_groups
from hbench.experiment.resume import check_rescorable, check_resumable
from hbench.experiment.rounds import Side, check_rounds, measure_in_rounds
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
    early_stop: bool = False
    rounds: Annotated[int, Meta(ge=1, le=1000)] = 1
    mlflow: MlflowLogger | None = None
    notes: list[str] = field(default_factory=list)  # shown with every entry's results
    config: dict[str, Any] = field(default_factory=dict)  # recorded for comparisons and MLflow
    command: list[str] = field(default_factory=list)  # recorded for resuming
    invocation: str | None = None  # set by a multirun, to know which of its jobs reported

    def run(self) -> dict[str, Any]:
        """Carry out the run, and return what `summary.json` holds.

        Raises `RunError` if more than `max_failed` samples failed, and `GateError` if a gate did.
        """
        return outside_event_loop(self._run)

    def _run(self) -> dict[str, Any]:
        with ExitStack() as stack:
            self._release_at_end(stack)
            check_run_groups(self.groups, self.jobs)
            if self.dry_run:
                return dry_run(self.jobs, self.load, load_run=self._load_run)
            if self.junit:
                begin_junit(self.junit)
            finisher = self._finisher(stack)
            start_mlflow = finisher.mlflow.start if finisher.mlflow else lambda: None
            folder, planned = self._claim(stack, finisher)
            with _reporting_a_stop(folder, finisher):
                self._infer(folder, planned, finisher.baseline, start_mlflow)
                start_mlflow()
                if self.mode not in ("infer", "viz"):
                    stopped = any(EARLY_STOP in entry.details for entry in folder.entries)
                    score_predictions(
                        folder, as_asked(folder, self.jobs) if stopped else self.jobs, self.runner
                    )
            return finisher.finish(folder, ran=self.mode != "viz")

    def _release_at_end(self, stack: ExitStack) -> None:
        stack.callback(self.runner.close)
        for job in self.jobs:
            stack.callback(job.dataset.release)

    def _claim(self, stack: ExitStack, finisher: Finisher) -> tuple[RunFolder, list[Entry]]:
        """The run's folder, once all has been checked, and the entries to infer."""
        path = Path(self.run_dir).expanduser()
        planned = self._plan(path, finisher)
        folder = stack.enter_context(RunFolder.claim(path))
        if planned and folder.entries:
            check_resumable(folder, self.jobs, planned)
        elif self.mode == "eval":
            check_rescorable(folder, self.jobs)
        if self.mode != "viz":
            folder.manifest.config, folder.manifest.command = self.config, self.command
            folder.manifest.status = "running"
        return folder, planned

    def _infer(
        self,
        folder: RunFolder,
        planned: list[Entry],
        baseline: RunFolder | None,
        on_answered: Callable[[], None],
    ) -> None:
        if not planned:
            recover_load_runs(folder, self.jobs, self.load)
        elif self.rounds > 1:
            if not self.invocation:  # a multirun has measured its jobs together already
                measure_in_rounds(self._sides(folder, planned), self.rounds)
        else:
            try:
                if self._load_run:
                    measure(folder, self.jobs, planned, self.load, self.runner)
                else:
                    batches = None
                    if self.early_stop and baseline and self.max_drop is not None:
                        batches = EarlyStop(
                            folder, self.jobs, baseline, self.max_drop, self.load, self.runner
                        ).batches
                    infer(folder, self.jobs, planned, self.load, self.runner, on_answered, batches)
            except JobsFailed:
                if self.mode != "infer":
                    score_predictions(folder, as_asked(folder, self.jobs), self.runner, only_finished=True)
                raise
        record_groups(folder, self.groups, self.jobs)

    def _sides(self, folder: RunFolder, planned: list[Entry]) -> list[Side]:
        return [
            Side(folder, job, plan, self.load, self.runner)
            for job, plan in zip(self.jobs, planned, strict=True)
        ]

    @property
    def _load_run(self) -> bool:
        return self.mode == "perf" or self.load.stepped or self.rounds > 1

    @property
    def _limits(self) -> Limits | None:
        limits = Limits(**{each.name: getattr(self, each.name) for each in fields(Limits)})
        return None if limits == Limits() else limits

    @property
    def _against_first(self) -> bool:
        """Whether, for want of a baseline, the models or a multirun's jobs are held against the first."""
        return not self.baseline and (self.rounds > 1 or self.max_kl is not None)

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
        check_settings(self)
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
            limits=_limits_of_job(self),
            against_first=self._against_first and not self.invocation,
            junit=self.junit,
            max_failed=self.max_failed,
            mlflow=stack.enter_context(closing(BackgroundLogger(logger)))
            if logger and logger.enabled
            else None,
            invocation=self.invocation,
        )


def check_settings(experiment: Experiment) -> None:
    """Raise `InputError` for a gate, or a way of measuring one, that would have nothing to work on."""
    limits, jobs, in_multirun = experiment._limits, experiment.jobs, bool(experiment.invocation)
    if experiment.mode in ("eval", "viz"):
        return
    if experiment.rounds > 1:
        check_rounds(jobs, experiment.load, in_multirun=in_multirun)
    if limits:
        several = in_multirun or len({id(job.dataset) for job in jobs}) < len(jobs)
        compared = bool(experiment.baseline) or (experiment._against_first and several)
        check_gates(limits, jobs, experiment.load, experiment.mode, compared=compared)
    if not experiment.early_stop:
        return
    if not experiment.baseline or experiment.max_drop is None:
        raise InputError(
            "early_stop ends a run once its accuracy gate is settled. Set baseline=RUN and max_drop."
        )
    if experiment._load_run or experiment.mode == "infer":
        raise InputError("early_stop scores as it asks. Use mode=all and load=fixed, without rounds.")
    if experiment.min_score is not None:
        raise InputError("min_score needs the whole set's score, which early_stop forgoes. Leave one out.")


def limits_across_jobs(experiment: Experiment) -> Limits | None:
    """The gates that a multirun applies between its jobs, rather than each job to itself."""
    limits = experiment._limits
    if limits and experiment.invocation and experiment._against_first:
        return replace(limits, min_score=None, min_goodput=None)
    return None


def measure_together(experiments: Sequence[Experiment]) -> None:
    """Measure a multirun's jobs in interleaved rounds. Each is then run to score and report."""
    with ExitStack() as stack:
        claimed = []
        for each in experiments:
            each._release_at_end(stack)
            check_run_groups(each.groups, each.jobs)
            finisher = replace(each._finisher(stack), mlflow=None)
            claimed.append((each, finisher, *each._claim(stack, finisher)))
        sides = []
        for each, finisher, folder, planned in claimed:
            stack.enter_context(_reporting_a_stop(folder, finisher))
            sides += each._sides(folder, planned)
        measure_in_rounds(sides, experiments[0].rounds)


def _limits_of_job(experiment: Experiment) -> Limits | None:
    limits = experiment._limits
    if limits and limits_across_jobs(experiment):
        return replace(limits, max_drop=None, max_slowdown=None, max_kl=None)
    return limits


@contextmanager
def _reporting_a_stop(folder: RunFolder, finisher: Finisher) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, RunError) as error:
        folder.manifest.status = "failed" if isinstance(error, RunError) else "interrupted"
        finisher.report_partial(folder)
        raise
