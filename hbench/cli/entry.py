"""The `hbench` command: its help, and the dispatch to a subcommand or a run."""

import atexit
import gc
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import chdir, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from hbench._process import OWN_PROCESS, exit_status, interrupt_on_signals
from hbench._secrets import refuse_literal_keys, scrub
from hbench._version import __version__
from hbench.config import aisbench
from hbench.config.command import SUBCOMMANDS, Command, key_of
from hbench.errors import InputError

_HELP = """\
Evaluate language models: accuracy, speed and agent tasks. See also --version.

  hbench                                        a small local model, sample data
  hbench model=vllm_api dataset.path=mine.csv   a server, on your own questions
  hbench model=vllm_api datasets=gsm8k,mmlu     several datasets (or models)
  hbench model=vllm_api dataset=synthetic mode=perf load.concurrency=64
  hbench -m experiment=ship server=llama_cpp server.model=a.gguf,b.gguf
  hbench runs                                   past runs (in MLflow: hbench ui)
  hbench show RUN [RUN] [--outcome wrong]       a summary, samples or flips
  hbench compare RUN_A RUN_B                    what changed between two runs
  hbench check URL | list [GROUP] | fetch BENCHMARK | completion SHELL

GROUP=OPTION chooses a part, and GROUP.KEY=VALUE changes one of its settings.
  groups   model, server, dataset, inferencer, retriever, evaluator, load,
           runner, partitioner, experiment
  common   model.url, model.name, model.max_out_len, dataset.limit, cache=true
  the run  mode=all|infer|eval|viz|perf, run_dir=FOLDER (resumes), dry_run=true,
           name=NAME, tags=A,B. A RUN is a folder, a name, an id, or last
  -m, --multirun         a sweep: one run for each value, as in seed=1,2,3
  -cd, --config-dir DIR  a folder of your own options and classes
  -c, --cfg job          print every setting (also --resolve, --package KEY)

Exit status: 0 done, 1 failed, 2 bad input, 3 a gate failed, 130 interrupted."""


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    interrupt_on_signals()
    if arguments is None:
        OWN_PROCESS.set()
        # Nearly all that a run makes lives to its end, so most searches for garbage would find none.
        gc.set_threshold(20_000, 20, 20)
        atexit.register(gc.freeze)
    return exit_status(lambda: _dispatch(words))


def _dispatch(words: list[str]) -> int:
    if words and words[0] in SUBCOMMANDS:
        refuse_literal_keys(words)
        return int(import_module(f"hbench.cli.{SUBCOMMANDS[words[0]]}").main(words[1:]))
    if {"-h", "--help"} & set(words) or words[:1] == ["help"]:
        print(_HELP)
    elif "--version" in words:
        print(f"hbench {__version__}")
    else:
        run_command(words)
    return 0


def run_command(words: list[str]) -> dict[str, Any]:
    """Run the experiment or multirun that these arguments describe, and return its summary."""
    # Imported here, so that --help is instant.
    from hbench.cli.run import run_experiment, show_config, sweep_to_show, with_stored_settings
    from hbench.config.compose import Composer, compose
    from hbench.config.instantiate import to_experiment

    refuse_literal_keys(words)
    command = _parsed(words)
    if (junit := _text(command, "junit")) and not ("${" in junit or command.cfg or command.text("dry_run")):
        from hbench.reports.junit import begin_junit

        begin_junit(junit)  # now, so that a slip in a setting leaves no earlier pass behind
    command = _with_runs_found(command)
    if sweep := sweep_to_show(command):
        from hbench.cli.multirun import show_multirun

        command = _logging_as_before(command, sweep)
        return show_multirun(sweep, to_experiment(compose(command), command).mlflow)
    command = with_stored_settings(command)
    composer = Composer(command)
    if command.multirun or composer.sweeps():
        from hbench.cli.multirun import run_multirun

        with _remembering(_text(command, "run_dir") or _text(command, "hydra.sweep.dir")):
            return run_multirun(command, composer)
    configs = compose(command, composer)
    composer.warn_of_hidden()
    if command.cfg:
        show_config(configs, command, composer)
        return {}
    experiment = to_experiment(configs, command)
    with _remembering(experiment.run_dir):
        return run_experiment(experiment)


def _logging_as_before(command: Command, sweep: Path) -> Command:
    """The command with the `mlflow.` settings that the sweep was given, unless it has its own."""
    from hbench.comparison.lookup import multirun_jobs
    from hbench.store import RunFolder

    job = next((path for path in multirun_jobs(sweep) if (path / "run.json").exists()), None)
    stored = Command.parse(RunFolder.open(job).manifest.command[1:], stored=True).overrides if job else ()
    given = set(map(key_of, command.overrides))
    return command.plus(*(w for w in stored if key_of(w).startswith("mlflow.") and key_of(w) not in given))


def _text(command: Command, key: str) -> str | None:
    from hbench.config.overrides import read_text_value

    return read_text_value(text) if (text := command.text(key)) else None


def _with_runs_found(command: Command) -> Command:
    """The command with folders for its names. It is stored and given again, when `last` is another run."""
    from hbench.comparison.lookup import find_run
    from hbench.config.overrides import quoted

    if re.fullmatch(r"last(~\d+)?", _text(command, "name") or ""):
        raise InputError("last always means the latest run, so no run can have that name. Choose another.")
    for key in ("run_dir", "baseline") if command.text("mode") in ("eval", "viz") else ("baseline",):
        if (word := _text(command, key)) is None or "${" in word:
            continue
        path = find_run(word, but=_text(command, "run_dir") if key == "baseline" else None)
        if path and path != Path(word):
            command = command.swapping(key, f"{key}={quoted(str(path))}")
    return command


@contextmanager
def _remembering(run_dir: str | Path | None) -> Iterator[None]:
    """Have `hbench runs` find a run whose folder is far from the working one."""
    # A user's task may change the working folder.
    home, path = Path.cwd(), Path(os.path.expanduser(run_dir or "."))  # noqa: PTH111
    try:
        yield
    finally:
        if path.is_absolute() or len(path.parts) > 2 or any(part.startswith(".") for part in path.parts):
            from hbench.comparison.catalogue import remember

            with chdir(home):
                remember(path)


def _parsed(words: list[str]) -> Command:
    if not any(word.partition("=")[0] in aisbench.FLAGS for word in words):
        return Command.parse(words)
    translated, notes = aisbench.translate(words)
    command = Command.parse(translated)
    print(scrub(f"In hbench's own terms: {command}"), *notes, sep="\n", file=sys.stderr)
    return command
