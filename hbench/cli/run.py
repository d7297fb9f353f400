"""One experiment: run it, or show its settings."""

import shlex
from pathlib import Path
from typing import Any

import yaml

from hbench._secrets import masked, scrub
from hbench._settings import plain
from hbench._text import suggest
from hbench.cli import values
from hbench.cli.assemble import overview, resolved
from hbench.cli.command import Command, key_of
from hbench.cli.composing import Composer
from hbench.errors import InputError, RunError
from hbench.experiment import Experiment
from hbench.store import RunFolder


def run(experiment: Experiment) -> dict[str, Any]:
    try:
        return experiment.run()
    except (KeyboardInterrupt, RunError) as error:
        if (Path(experiment.run_dir).expanduser() / "run.json").exists():
            again = [word for word in experiment.command if key_of(word) != "run_dir"]
            if experiment.mode == "eval" and (mode := _mode_that_sends(experiment.run_dir)):
                again = [f"mode={mode}" if key_of(word) == "mode" else word for word in again]
            folder = values.quoted(str(experiment.run_dir))
            error.add_note(f"To resume: {shlex.join([*again, f'run_dir={folder}'])}")
        raise


def _mode_that_sends(run_dir: str | Path) -> str | None:
    """The run's own mode if it lacks replies, which scoring again would not bring."""
    folder = RunFolder.open(Path(run_dir).expanduser())
    for entry in folder.entries:
        if not entry.finished or (not entry.load_run and any(p.error for p in folder.predictions(entry))):
            return "perf" if entry.load_run else "all"
    return None


def show(configs: list[dict[str, Any]], command: Command, composer: Composer) -> None:
    """For --cfg."""
    config: Any = overview([resolved(each) for each in configs] if command.resolve else configs)
    if command.cfg != "job":
        config = {"hydra": plain(composer.hydra())} | (config if command.cfg == "all" else {})
    config = masked(config)
    for name in command.package.split(".") if command.package else []:
        if not isinstance(config, dict) or name not in config:
            known = config if isinstance(config, dict) else []
            raise InputError(f"--package {command.package} is not in the config. {suggest(name, known)}")
        config = config[name]
    print(scrub(yaml.safe_dump(config, sort_keys=False, allow_unicode=True).removesuffix("...\n")), end="")
