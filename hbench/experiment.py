"""The pipeline."""

import secrets
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from hbench._settings import NonNegativeInt
from hbench.errors import InputError, RunError
from hbench.load import Load
from hbench.reports import MlflowLogger, publish
from hbench.runners import LocalRunner, Runner
from hbench.stages import plan
from hbench.stages.infer import infer
from hbench.stages.job import Job
from hbench.stages.measure import measure
from hbench.stages.rehearse import rehearse
from hbench.stages.score import score
from hbench.stages.summarise import summarise
from hbench.store import RunFolder

__all__ = ["Experiment", "Job"]


def new_run_dir() -> Path:
    return Path("outputs") / f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"


@dataclass(kw_only=True)
class Experiment:
    jobs: list[Job]
    mode: Literal["all", "infer", "eval", "viz", "perf"] = "all"
    run_dir: str | Path = field(default_factory=new_run_dir)
    load: Load = field(default_factory=Load)
    runner: Runner = field(default_factory=LocalRunner)
    dry_run: bool = False
    max_failed: NonNegativeInt = 0
    mlflow: MlflowLogger | None = None
    config: dict[str, Any] = field(default_factory=dict)  # recorded, not read
    command: list[str] = field(default_factory=list)  # likewise

    def run(self) -> dict[str, Any]:
        """Returns what `summary.json` holds. Raises `RunError` if more than `max_failed` samples failed."""
        path = Path(self.run_dir).expanduser()
        load_run = self.mode == "perf" or self.load.stepped
        planned = []
        if self.dry_run:
            return rehearse(self.jobs, self.load, load_run=load_run)
        if self.mode in ("eval", "viz"):
            if not (path / "run.json").exists():
                raise InputError(f"mode={self.mode} needs an earlier run. Set run_dir to its folder.")
        else:
            plan.check_jobs(self.jobs, scoring=self.mode != "infer")
            planned = plan.plan_entries(self.jobs, self.load, load_run=load_run)

        with RunFolder.claim(path) as folder:
            if planned:
                plan.check_resumable(folder, planned)
            elif self.mode == "eval":
                plan.check_rescorable(folder, self.jobs)
            try:
                if self.mode != "viz":
                    folder.manifest.config, folder.manifest.command = self.config, self.command
                    folder.manifest.status = "running"
                if planned:
                    (measure if load_run else infer)(folder, self.jobs, planned, self.load, self.runner)
                if self.mode not in ("infer", "viz"):
                    score(folder, self.jobs, self.runner)
            except (KeyboardInterrupt, RunError) as error:
                folder.manifest.status = "failed" if isinstance(error, RunError) else "interrupted"
                publish(folder, summarise(folder), self.mlflow)
                raise
            return self._finish(folder)

    def _finish(self, folder: RunFolder) -> dict[str, Any]:
        summary = summarise(folder)
        failed = sum(failure["count"] for failure in summary["failures"])
        too_many = failed > self.max_failed and self.mode != "viz"
        if self.mode != "viz":
            folder.manifest.status = "failed" if too_many else "finished"
        publish(folder, summary, self.mlflow)
        if too_many:
            raise RunError(
                f"{failed} failed, and max_failed is {self.max_failed}. "
                f"The commonest cause: {summary['failures'][0]['commonest']}"
            )
        return summary
