"""The main command: compose a config, and run it once or as a sweep."""

import sys
from pathlib import Path

from hbench._secrets import scrub
from hbench.cli import aisbench, matrix, values
from hbench.cli.assemble import assemble
from hbench.cli.command import Command, key_of
from hbench.cli.composing import Composer
from hbench.cli.run import run, show
from hbench.errors import InputError
from hbench.store import RunFolder

# How a run was carried out, which says nothing of how it is to be scored again.
_NOT_INHERITED = ("runner", "partitioner", "dry_run")


def main(arguments: list[str]) -> int:
    translated, notes = aisbench.translate(arguments)
    command = Command.parse(translated)
    if translated is not arguments:
        print(scrub(f"In hbench's own terms: {command}"), *notes, sep="\n", file=sys.stderr)
    command = _with_stored_settings(command)
    composer = Composer(command)
    if command.multirun or composer.sweeps():
        from hbench.cli.sweep import sweep

        return sweep(command, composer)
    configs = matrix.compose(command, composer)
    composer.warn_of_hidden()
    if command.cfg:
        show(configs, command, composer)
    else:
        run(assemble(configs, command))
    return 0


def _with_stored_settings(command: Command) -> Command:
    """`mode=eval run_dir=X` means X's own dataset and model, unless the command says otherwise."""
    run_dir = Path(values.read_text(command.text("run_dir") or "null") or "").expanduser()
    if command.text("mode") not in ("eval", "viz") or not command.text("run_dir"):
        return command
    if command.multirun:
        return command
    if not (run_dir / "run.json").exists():
        inside = sorted(path.parent.name for path in run_dir.glob("*/run.json"))
        remedy = f"Name one of those inside it: {', '.join(inside[:5])}." if inside else "Check the path."
        raise InputError(f"mode={command.text('mode')} needs an earlier run, and {run_dir} is none. {remedy}")
    stored = Command.parse(RunFolder.open(run_dir).manifest.command[1:], stored=True)
    left = [key for key in map(key_of, stored.overrides) if key.startswith(_NOT_INHERITED)]
    return command.over(stored.without(*left))
