"""The main command: compose a config, build the experiment, run it."""

import shlex
from pathlib import Path
from typing import Any

from hbench.cli.assemble import assemble
from hbench.cli.composing import Command, compose
from hbench.errors import RunError
from hbench.experiment import Experiment
from hbench.store import RunFolder


def main(arguments: list[str]) -> int:
    command = _with_stored_settings(Command.parse(arguments))
    run(assemble([compose(command)], command))
    return 0


def run(experiment: Experiment) -> dict[str, Any]:
    try:
        return experiment.run()
    except (KeyboardInterrupt, RunError) as error:
        if (Path(experiment.run_dir) / "run.json").exists():
            again = [word for word in experiment.command if not word.startswith("run_dir=")]
            error.add_note(f"To resume: {shlex.join([*again, f'run_dir={experiment.run_dir}'])}")
        raise


def _with_stored_settings(command: Command) -> Command:
    """`mode=eval run_dir=X` means X's own dataset and model, unless the command says otherwise."""
    run_dir = command.value("run_dir")
    if (
        command.value("mode") not in ("eval", "viz")
        or not run_dir
        or not (Path(run_dir) / "run.json").exists()
    ):
        return command
    return command.over(Command.parse(RunFolder.open(run_dir).manifest.command[1:]))
