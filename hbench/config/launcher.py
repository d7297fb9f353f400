"""Runs a multirun's jobs: here in turn, or wherever a Hydra launcher puts them."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.plugins import Plugins
from hydra.core.utils import JobStatus
from omegaconf import DictConfig

from hbench._secrets import scrub
from hbench._text import first_line
from hbench.config.compose import Composer
from hbench.config.hydra_adapter import launcher_context
from hbench.config.overrides import in_quotes
from hbench.errors import InputError, RunError


@dataclass(frozen=True)
class _JobFunction:
    """What a launcher calls. Hydra composes a config for each job, of which only the job's name is used."""

    jobs: dict[str, Callable[[], int]]

    def __call__(self, config: DictConfig) -> int:
        return self.jobs[config.job]()


class Launcher:
    def __init__(self, composer: Composer, path: Path, configs: object) -> None:
        self._composer, self._path = composer, path
        settings = composer.hydra()["launcher"]
        self._in_turn = settings["_target_"].endswith(".BasicLauncher")
        self.parallel = not self._in_turn and 1 not in (
            settings.get("n_jobs"),
            settings.get("array_parallelism"),
        )
        self.where_logs = "Each one's error is above."
        if "submitit_folder" in settings:
            self.where_logs = f"Their logs are under {path / '.submitit'}."
            if scrub(text := json.dumps(configs, default=str)) != text:
                raise InputError(
                    "submitit saves each job's settings, and a config file holds a key. "
                    "Export it, and write ${oc.env:MY_KEY} in its place."
                )

    def run(self, jobs: dict[str, Callable[[], int]]) -> list[int]:
        """Run the jobs, which are named by their folders, and return each one's exit status."""
        if self._in_turn:
            return [job() for job in jobs.values()]
        shared = self._composer.launcher_choices()
        config = self._composer.load([*shared, f"hydra.sweep.dir={_literal(str(self._path))}"])
        context = launcher_context(self._composer.loader)
        chosen = [override for override in shared if not override.startswith("hydra")]
        each = [[*chosen, f"++job={_literal(name)}", f"hydra.sweep.subdir={_literal(name)}"] for name in jobs]
        try:
            launcher = Plugins.instance().instantiate_launcher(context, _JobFunction(jobs), config)
            returns: Any = launcher.launch(each, initial_job_idx=0)
        except Exception as error:
            cause = first_line(error)
            raise RunError(f"The launcher failed: {type(error).__name__}: {cause}") from error
        return [job.return_value if job.status == JobStatus.COMPLETED else 1 for job in returns]


def _literal(text: str) -> str:
    return in_quotes(text.replace("${", "\\${"))
