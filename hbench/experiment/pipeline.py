"""The steps of a run, in order: plan, infer or measure, score, finish."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta

from hbench._process import outside_event_loop
from hbench._secrets import scrub
from hbench._settings import NonNegativeFloat, NonNegativeInt, digest, settings_of
from hbench.analysis.gates import Limits
from hbench.analysis.pairing import ROUNDS
from hbench.analysis.scores import EARLY_STOP
from hbench.comparison.lookup import open_runs
from hbench.errors import InputError, RunError
from hbench.experiment.dry_run import dry_run
from hbench.experiment.early_stop import EarlyStop, as_asked
from hbench.experiment.finish import Finisher, check_gates
from hbench.experiment.infer import infer
from hbench.experiment.job import Job
from hbench.experiment.measure import check_load, measure, recover_load_runs
from hbench.experiment.plan import (
    ask_for_logprobs,
    check_jobs,
    check_run_groups,
    label_entries,
    plan_entries,
    record_groups,
    record_prices,
    record_tools,
    served_settings,
    server_fingerprint,
)
from hbench.experiment.resume import check_rescorable, check_resumable, check_same_server, has_all_replies
from hbench.experiment.rounds import Side, check_rounds, measure_in_rounds
from hbench.experiment.score import ScoresKept, score_predictions
from hbench.experiment.serving import ServerError, Serving, check_server
from hbench.load import Load
from hbench.records import Entry
from hbench.reports import MlflowLogger
from hbench.reports.junit import begin_junit, write_junit
from hbench.reports.tracking.logger import BackgroundLogger
from hbench.runners import LocalRunner, Runner
from hbench.runners.base import JobsFailed
from hbench.servers import Server
from hbench.store import RunFolder
from hbench.store.folder import new_folder

_Percent = Annotated[float, Meta(ge=0, le=100)]
_Claim = tuple[RunFolder, list[Entry], Serving | None]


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
    recommend: bool = False
    server: Server | None = None
    cost_per_hour: NonNegativeFloat | None = None
    cache: bool | str = False  # or "refresh"
    name: str | None = None
    tags: list[str] = field(default_factory=list)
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
                return self._dry_run()
            if self.junit:
                begin_junit(self.junit)
            if self.cache and self.mode != "viz":
                self._use_cache(stack)
            finisher = self._finisher(stack)
            start_mlflow = finisher.mlflow.start if finisher.mlflow else lambda: None
            folder, planned, serving = self._claim(stack, finisher, if_unfinished=True)
            with _reporting_a_stop(folder, finisher, serving):
                self._infer(folder, planned, serving, finisher.baseline, start_mlflow)
                start_mlflow()
                if self.mode not in ("infer", "viz"):
                    stopped = any(EARLY_STOP in entry.details for entry in folder.entries)
                    jobs = as_asked(folder, self.jobs) if stopped else self.jobs
                    score_predictions(folder, jobs, self.runner, max_failed=self.max_failed)
                if serving:
                    serving.stop()
            record_prices(folder, self.jobs, self.cost_per_hour)
            return finisher.finish(folder, ran=self.mode != "viz")

    def _use_cache(self, stack: ExitStack) -> None:
        from hbench.experiment.caching import CachingRunner, cache_folder

        if self.cache not in (True, "refresh"):
            raise InputError(f"cache={self.cache} is not known. Choose from: true, false, refresh.")
        stack.callback(setattr, self, "runner", self.runner)
        self.runner = CachingRunner(
            inner=self.runner,
            path=cache_folder(),
            refresh=self.cache == "refresh",
            jobs=self.jobs,
            server=self.server,
        )

    def _dry_run(self) -> dict[str, Any]:
        if self.server:
            print(f"The server would be started as: {self.server.serving_command()}", end="\n\n")
        return dry_run(self.jobs, self._loads)

    def _release_at_end(self, stack: ExitStack) -> None:
        stack.callback(self.runner.close)
        for job in self.jobs:
            stack.callback(job.dataset.release)

    def _claim(self, stack: ExitStack, finisher: Finisher, *, if_unfinished: bool = False) -> _Claim:
        """The run's folder, once all has been checked, the entries to infer, and the server if it started.

        With `if_unfinished`, the server of a run that has all its replies is not started.
        """
        path, sends = Path(self.run_dir).expanduser(), self.mode not in ("eval", "viz")
        self._check(path)
        if sends and self.server:
            return self._claim_and_serve(stack, finisher, self.server, if_unfinished=if_unfinished)
        planned = self._plan(finisher) if sends else []
        folder = stack.enter_context(RunFolder.claim(path))
        if planned and folder.entries:
            check_resumable(folder, self.jobs, planned)
        elif self.mode == "eval":
            check_rescorable(folder, self.jobs)
        self._begin(folder)
        return folder, planned, None

    def _claim_and_serve(
        self, stack: ExitStack, finisher: Finisher, server: Server, *, if_unfinished: bool
    ) -> _Claim:
        """As `_claim`. The folder comes first here, since a server that does not start is a result."""
        settings = self._served_settings
        folder = stack.enter_context(RunFolder.claim(Path(self.run_dir).expanduser()))
        check_same_server(folder, server)
        record = folder.manifest.server
        unchanged = record.get("settings") == settings and "error" not in record
        if if_unfinished and unchanged and has_all_replies(folder, self.jobs):
            self._begin(folder)
            record_groups(folder, self.groups, self.jobs)
            return folder, [], None
        serving = stack.enter_context(closing(Serving(server, self.jobs, folder)))
        if not folder.entries:
            self._begin(folder)
        with _reporting_a_stop(folder, finisher, serving):
            serving.start()
            planned = self._plan(finisher)
        for entry in planned:
            entry.fingerprint |= server_fingerprint(server)
        if folder.entries:
            check_resumable(folder, self.jobs, planned)
        record["settings"] = settings
        self._begin(folder)
        return folder, planned, serving

    def _begin(self, folder: RunFolder) -> None:
        manifest = folder.manifest
        manifest.name, manifest.tags = self.name or manifest.name, self.tags or manifest.tags
        if self.mode != "viz":
            manifest.config, manifest.command, manifest.status = self.config, self.command, "running"

    def _infer(
        self,
        folder: RunFolder,
        planned: list[Entry],
        serving: Serving | None,
        baseline: RunFolder | None,
        on_answered: Callable[[], None],
    ) -> None:
        record_tools(folder, self.jobs, planned)
        if not planned:
            recover_load_runs(folder, self.jobs, self.load)
        elif self._rounds > 1:
            if not self.invocation:  # a multirun has measured its jobs together already
                measure_in_rounds(self._sides(folder, planned, serving), self._rounds)
        else:
            try:
                self._send(folder, planned, baseline, on_answered)
            except RunError as error:
                # One job's failure, or a load that ends the server, does not undo what has been answered.
                mixed = len({entry.load_run for entry in planned}) > 1
                if self.mode != "infer" and (mixed or isinstance(error, JobsFailed)):
                    score_predictions(folder, as_asked(folder, self.jobs), self.runner, only_finished=True)
                raise
        record_groups(folder, self.groups, self.jobs)

    def _send(
        self,
        folder: RunFolder,
        planned: list[Entry],
        baseline: RunFolder | None,
        on_answered: Callable[[], None],
    ) -> None:
        """Ask the questions, and then measure the loads, which may overwhelm the server."""
        if questions := [entry for entry in planned if not entry.load_run]:
            batches = None
            if self.early_stop and baseline and self.max_drop is not None:
                batches = EarlyStop(
                    folder, self.jobs, baseline, self.max_drop, self.load, self.runner
                ).batches
            last = on_answered if len(questions) == len(planned) else lambda: None
            infer(folder, self.jobs, questions, self.load, self.runner, last, batches)
        for job, plan, load in zip(self.jobs, planned, self._loads, strict=True):
            if load:
                measure(folder, job, plan, load, self.runner)

    def _sides(self, folder: RunFolder, planned: list[Entry], serving: Serving | None) -> list[Side]:
        return [
            Side(folder, job, plan, job.load or self.load, self.runner, serving)
            for job, plan in zip(self.jobs, planned, strict=True)
        ]

    @cached_property
    def _served_settings(self) -> str:
        """A digest of all that decides a served run's replies, from before the server tells its own."""
        assert self.server
        settings = served_settings(self.server, self.jobs, self.load, self._loads)
        return digest([settings, self.recommend, self._rounds])

    @property
    def _rounds(self) -> int:
        """A recommendation keeps its rounds for the two best jobs."""
        return 1 if self.recommend else self.rounds

    @property
    def _loads(self) -> list[Load | None]:
        """The load at which each job is measured; None for one whose questions are just asked."""
        every = self.mode == "perf" or self.load.stepped or self._rounds > 1
        return [job.load or (self.load if every else None) for job in self.jobs]

    @property
    def _limits(self) -> Limits | None:
        limits = Limits(**{each.name: getattr(self, each.name) for each in fields(Limits)})
        return None if limits == Limits() else limits

    @property
    def _against_first(self) -> bool:
        """Whether, for want of a baseline, the models or a multirun's jobs are held against the first."""
        return not self.baseline and (self.recommend or self.rounds > 1 or self.max_kl is not None)

    def _check(self, path: Path) -> None:
        """Raise `InputError` for all that is wrong before any model is reached."""
        if self.mode != "viz":
            self.runner.check()
        if self.mode in ("eval", "viz"):
            if not (path / "run.json").exists():
                raise InputError(f"mode={self.mode} needs an earlier run. Set run_dir to its folder.")
            return
        for job, load in zip(self.jobs, self._loads, strict=True):
            if load:
                check_load([job], load)
        check_settings(self)

    def _plan(self, finisher: Finisher) -> list[Entry]:
        check_jobs(self.jobs, scoring=self.mode != "infer")
        if self.recommend:
            ask_for_logprobs([job for job in self.jobs if not job.load])
        planned = plan_entries(self.jobs, self.load, self._loads)
        label_entries(self.jobs, planned)
        for entry in planned:
            entry.note(*self.notes)
        finisher.check(planned, stepped={bool(load and load.stepped) for load in self._loads})
        return planned

    def _finisher(self, stack: ExitStack) -> Finisher:
        named = [self.baseline] if self.baseline else []
        baselines = stack.enter_context(open_runs(named, self.mlflow, but=self.run_dir)) if named else [None]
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
    if experiment.server:
        check_server(experiment.server, jobs)
    if experiment.recommend:
        _check_recommendation(experiment)
    if experiment._rounds > 1:
        check_rounds(jobs, experiment.load, in_multirun=in_multirun)
    if limits:
        several = in_multirun or experiment.recommend or len({id(job.dataset) for job in jobs}) < len(jobs)
        compared = bool(experiment.baseline) or (experiment._against_first and several)
        loads = [job.load or experiment.load for job in jobs]
        check_gates(limits, jobs, loads, experiment.mode, compared=compared)
    if not experiment.early_stop:
        return
    if not experiment.baseline or experiment.max_drop is None:
        raise InputError(
            "early_stop ends a run once its accuracy gate is settled. Set baseline=RUN and max_drop."
        )
    if any(experiment._loads) or experiment.mode == "infer":
        raise InputError("early_stop scores as it asks. Use mode=all and load=fixed, without rounds.")
    if experiment.min_score is not None:
        raise InputError("min_score needs the whole set's score, which early_stop forgoes. Leave one out.")


def _check_recommendation(experiment: Experiment) -> None:
    loads = [load for load in experiment._loads if load]
    if experiment.mode != "all":
        raise InputError("A recommendation needs both scores and timings. Leave mode out.")
    if len({digest([settings_of(job.model)]) for job in experiment.jobs}) > 1:
        raise InputError("A recommendation chooses among a sweep's jobs. Sweep instead: -m model.url=A,B.")
    if len(loads) != 1 or len(experiment.jobs) < 2 or not loads[0].stepped or experiment.load.stepped:
        raise InputError(
            "A recommendation needs questions, and one dataset of traffic with load=search or load=sweep. "
            "experiment=ship sets both up."
        )
    if experiment.baseline or experiment.max_slowdown is not None or experiment.min_goodput is not None:
        raise InputError(
            "A recommendation holds each job to the first, and its speed to load.limits. "
            "Leave baseline, max_slowdown and min_goodput out."
        )
    if experiment.rounds < 2:
        raise InputError("The two best jobs are told apart in interleaved rounds. Set rounds to 2 or more.")


def limits_across_jobs(experiment: Experiment) -> Limits | None:
    """The gates that a multirun applies between its jobs, rather than each job to itself."""
    limits = experiment._limits
    if limits and (experiment.invocation or experiment.recommend) and experiment._against_first:
        return replace(limits, min_score=None, min_goodput=None)
    return None


def measure_together(experiments: Sequence[Experiment]) -> dict[Path, ServerError]:
    """Measure a multirun's jobs in interleaved rounds. Each is then run to score and report.

    A job whose server fails is left out, and the others begin again. Returns those failures, by folder.
    """
    failures: dict[Path, ServerError] = {}
    while left := [each for each in experiments if Path(each.run_dir).expanduser() not in failures]:
        try:
            if not _took_turns_already(left):
                _take_turns(left)
            break
        except ServerError as error:
            failures[error.run_dir] = error
    return failures


def _take_turns(experiments: Sequence[Experiment]) -> None:
    with ExitStack() as stack:
        claimed = []
        for each in experiments:
            each._release_at_end(stack)
            check_run_groups(each.groups, each.jobs)
            finisher = replace(each._finisher(stack), mlflow=None)
            folder, planned, serving = each._claim(stack, finisher)
            if serving:
                serving.close()  # until its turn
            claimed.append((each, finisher, folder, planned, serving))
        sides = []
        for each, finisher, folder, planned, serving in claimed:
            stack.enter_context(_reporting_a_stop(folder, finisher, serving))
            sides += each._sides(folder, planned, serving)
        measure_in_rounds(sides, experiments[0].rounds)
        for side in sides:
            if side.serving:
                side.serving.stop()
                side.folder.save()


def _took_turns_already(experiments: Sequence[Experiment]) -> bool:
    """Whether started servers have been measured together, and so need not be started to find that out."""
    paths = [Path(each.run_dir).expanduser() for each in experiments]
    if not all(
        each.server and (path / "run.json").exists() for each, path in zip(experiments, paths, strict=True)
    ):
        return False
    folders = list(map(RunFolder.open, paths))
    marks = [[entry.details.get(ROUNDS, {}) for entry in folder.entries] for folder in folders]
    return all(
        has_all_replies(folder, each.jobs) and own == marks[0] and own[0].get("count") == each.rounds
        for each, folder, own in zip(experiments, folders, marks, strict=True)
    )


def _limits_of_job(experiment: Experiment) -> Limits | None:
    limits = experiment._limits
    if limits and limits_across_jobs(experiment):
        return replace(limits, max_drop=None, max_slowdown=None, max_kl=None)
    return limits


@contextmanager
def _reporting_a_stop(folder: RunFolder, finisher: Finisher, serving: Serving | None) -> Iterator[None]:
    try:
        with serving.watching() if serving else nullcontext():
            yield
    except (KeyboardInterrupt, RunError) as error:
        if serving:
            serving.close()
        if isinstance(error, ScoresKept) and folder.manifest.config.get("mode") == "eval":
            raise  # the folder stays as it was, with the settings behind its scores
        folder.manifest.status = "failed" if isinstance(error, RunError) else "interrupted"
        finisher.report_partial(folder)
        if finisher.junit and isinstance(error, RunError):
            write_junit(finisher.junit, [], scrub(str(error)))
        raise
