"""The `hbench` command: its help, and the dispatch to a subcommand or a run."""

import atexit
import gc
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from hbench._process import exit_status, interrupt_on_signals
from hbench._secrets import refuse_literal_keys, scrub
from hbench._version import __version__
from hbench.config import aisbench
from hbench.config.command import SUBCOMMANDS, Command

_HELP = """\
Evaluate language models: accuracy, serving performance and agent tasks.

  hbench                                        a small local model, sample data
  hbench model=vllm_api dataset.path=mine.csv   a server, on your own questions
  hbench model=vllm_api datasets=gsm8k,mmlu     several datasets (or models)
  hbench model=vllm_api dataset=synthetic mode=perf load.concurrency=64
  hbench -m experiment=ship server=llama_cpp server.model=a.gguf,b.gguf
                                                which one should I ship?
  hbench check URL                              what a server supports
  hbench compare RUN_A RUN_B                    what changed between two runs
  hbench list [GROUP]                           the options of each group
  hbench fetch NAME data_root=FOLDER            benchmarks, for use offline
  hbench ui                                     past runs, in MLflow

GROUP=OPTION chooses a part, and GROUP.KEY=VALUE changes one of its settings.
  groups   model, server, dataset, inferencer, retriever, evaluator, load,
           runner, partitioner, experiment
  common   model.url, model.name, model.max_out_len, dataset.limit
  the run  mode=all|infer|eval|viz|perf, run_dir=FOLDER (resumes), dry_run=true

  -m, --multirun         a sweep: one run for each value, as in seed=1,2,3
  -cd, --config-dir DIR  a folder of your own options and classes
  -c, --cfg job          print every setting (also --resolve, --package KEY)
  --version

Exit status: 0 done, 1 failed, 2 bad input, 3 a gate failed, 130 interrupted."""


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    interrupt_on_signals()
    if arguments is None:  # the process is hbench's own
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
    if sweep := sweep_to_show(command):
        from hbench.cli.multirun import show_multirun

        return show_multirun(sweep, to_experiment(compose(command), command).mlflow)
    command = with_stored_settings(command)
    composer = Composer(command)
    if command.multirun or composer.sweeps():
        from hbench.cli.multirun import run_multirun

        return run_multirun(command, composer)
    configs = compose(command, composer)
    composer.warn_of_hidden()
    if command.cfg:
        show_config(configs, command, composer)
        return {}
    return run_experiment(to_experiment(configs, command))


def _parsed(words: list[str]) -> Command:
    if not any(word.partition("=")[0] in aisbench.FLAGS for word in words):
        return Command.parse(words)
    translated, notes = aisbench.translate(words)
    command = Command.parse(translated)
    print(scrub(f"In hbench's own terms: {command}"), *notes, sep="\n", file=sys.stderr)
    return command
