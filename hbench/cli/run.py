"""Runs one experiment for the command line, or prints its settings."""

import shlex
from pathlib import Path
from typing import Any

import yaml

from hbench._secrets import masked, scrub
from hbench._settings import plain
from hbench._text import suggest
from hbench.comparison.lookup import multirun_jobs
from hbench.config.command import Command, key_of
from hbench.config.compose import Composer
from hbench.config.instantiate import overview, resolved
from hbench.config.overrides import quoted, read_text_value
from hbench.errors import InputError, RunError
from hbench.experiment import Experiment
from hbench.store import RunFolder

# How a run was carried out, which says nothing of how it is to be scored again.
_NOT_INHERITED = ("runner", "partitioner", "dry_run")


def sweep_to_show(command: Command) -> Path | None:
    """The folder that `mode=viz` names, if it holds a sweep."""
    if command.text("mode") != "viz" or command.multirun or not command.text("run_dir"):
        return None
    path = Path(read_text_value(command.text("run_dir") or "null") or "").expanduser()
    return path if multirun_jobs(path) else None


def with_stored_settings(command: Command) -> Command:
    """`mode=eval run_dir=X` means X's own dataset and model, unless the command says otherwise."""
    run_dir = Path(read_text_value(command.text("run_dir") or "null") or "").expanduser()
    if command.text("mode") not in ("eval", "viz") or not command.text("run_dir"):
        return command
    if command.multirun:
        return command
    if not (run_dir / "run.json").exists():
        inside = sorted(path.parent.name for path in run_dir.glob("*/run.json"))
        remedy = f"Name one of those inside it: {', '.join(inside[:5])}." if inside else "Check the path."
        if multirun_jobs(run_dir):
            remedy += f" To score them all, repeat the sweep's command with mode=eval run_dir={run_dir}."
        raise InputError(f"mode={command.text('mode')} needs an earlier run, and {run_dir} is none. {remedy}")
    stored = Command.parse(RunFolder.open(run_dir).manifest.command[1:], stored=True)
    left = [key for key in map(key_of, stored.overrides) if key.startswith(_NOT_INHERITED)]
    return command.over(stored.without(*left))


def run_experiment(experiment: Experiment) -> dict[str, Any]:
    """Run it, and add the command that resumes it to any error that stops it."""
    try:
        return experiment.run()
    except (KeyboardInterrupt, RunError) as error:
        if (Path(experiment.run_dir).expanduser() / "run.json").exists():
            again = [word for word in experiment.command if key_of(word) != "run_dir"]
            if experiment.mode == "eval" and (mode := _mode_that_sends(experiment.run_dir)):
                again = [f"mode={mode}" if key_of(word) == "mode" else word for word in again]
            folder = quoted(str(experiment.run_dir))
            error.add_note(f"To resume: {shlex.join([*again, f'run_dir={folder}'])}")
        raise


def _mode_that_sends(run_dir: str | Path) -> str | None:
    """The run's own mode if it lacks replies, which scoring again would not bring."""
    folder = RunFolder.open(Path(run_dir).expanduser())
    for entry in folder.entries:
        if not entry.finished or (not entry.load_run and any(p.error for p in folder.predictions(entry))):
            return "perf" if entry.load_run else "all"
    return None


def show_config(configs: list[dict[str, Any]], command: Command, composer: Composer) -> None:
    """Print the composed settings, for --cfg."""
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
