"""Expands a multirun's command into jobs, and launches them here or through a Hydra launcher."""

import json
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.core.utils import JobStatus
from hydra.errors import HydraException
from omegaconf import DictConfig

from hbench._secrets import scrub
from hbench._settings import digest
from hbench._text import first_line
from hbench.config.command import Command, key_of, text_of
from hbench.config.compose import Composer, NoJobHasSetting, compose
from hbench.config.hydra_adapter import launcher_context
from hbench.config.overrides import in_quotes, is_path, names_files, split_outside_brackets
from hbench.errors import InputError, RunError

_FUNCTION = re.compile(r"(choice|range|glob|sort|shuffle|interval|tag|int|float|str|bool)\(.*\)")
FOLDER_KEYS = ("run_dir", "hydra.sweep.dir")
_MOST_JOBS = 10_000
_LONGEST_FOLDER_NAME = 80


class Point(NamedTuple):
    label: str
    folder_name: str
    command: Command
    configs: list[dict[str, Any]]  # composed before any job runs, so that editing a file changes no later one


def grid(command: Command, composer: Composer) -> list[Point]:
    preset = composer.hydra()["sweeper"]
    if not preset["_target_"].endswith(".BasicSweeper"):
        raise InputError("hbench sweeps a grid, and takes no other sweeper. Leave hydra/sweeper out.")
    from_file = [f"{key}={text}" for key, text in (preset.get("params") or {}).items()]
    overrides = {key_of(each): each for each in (*from_file, *command.without(*FOLDER_KEYS).overrides)}
    axes = [_axis(each, composer) for key, each in overrides.items() if not key.startswith("hydra")]
    if (count := prod(map(len, axes))) > _MOST_JOBS:
        raise InputError(f"This sweep has more than {_MOST_JOBS:,} jobs. Give fewer values.")

    alone = ["hydra.mode=RUN"] if composer.sweeps() else []  # a job's own command must not sweep again
    points, taken, unsuited = [], set[str](), Counter[str]()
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
                points.append(Point(label, name, single, compose(single, composer)))
                break
            except NoJobHasSetting as error:  # a fixed setting need only suit some job
                unsuited[error.override] += 1
                if [error.override] not in axes or unsuited[error.override] == count:
                    raise
                single = single.without(key_of(error.override))
    return points


def _axis(override: str, composer: Composer) -> list[str]:
    """The overrides that one stands for."""
    key, text = override.partition("=")[0], text_of(override)
    texts = [piece.strip() for piece in split_outside_brackets(text)]
    if _FUNCTION.fullmatch(text) and len(texts) == 1:
        texts = _enumerated(override, composer)
    elif len(texts) == 1 or not all(texts) or _is_one_value(key, text, texts):
        return [override]
    if len(set(texts)) < len(texts):
        raise InputError(f"{override} lists a value twice. To repeat a run, sweep over seed=1,2,3.")
    return [f"{key}={each}" for each in texts]


def _is_one_value(key: str, text: str, pieces: list[str]) -> bool:
    if key.endswith(("prompt", "system")) and names_files(text):
        return False
    if key.endswith(("prompt", "system", "pattern")):
        return not all(piece[0] in "'\"" or piece == "null" for piece in pieces)
    return is_path(text)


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
        self.in_turn = settings["_target_"].endswith(".BasicLauncher")
        self.parallel = not self.in_turn and 1 not in (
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
        if self.in_turn:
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
