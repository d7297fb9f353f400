import atexit
import gc
import sys
from collections.abc import Sequence
from importlib import import_module

from hbench import __version__
from hbench._processes import interrupt_on_signals
from hbench.cli.command import SUBCOMMANDS
from hbench.cli.exits import exit_status
from hbench.cli.keys import refuse_literal_keys

_HELP = """\
Evaluate language models: accuracy, serving performance and agent tasks.

  hbench                                        a small local model, sample data
  hbench model=vllm_api dataset.path=mine.csv   a server, on your own questions
  hbench model=vllm_api datasets=gsm8k,mmlu     several datasets (or models)
  hbench model=vllm_api dataset=synthetic mode=perf load.concurrency=64
  hbench compare RUN_A RUN_B                    what changed between two runs
  hbench list [GROUP]                           the options of each group
  hbench ui                                     past runs, in MLflow

GROUP=OPTION chooses a part, and GROUP.KEY=VALUE changes one of its settings.
  groups   model, dataset, inferencer, retriever, evaluator, load, runner,
           partitioner, experiment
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
    refuse_literal_keys(words)
    if words and words[0] in SUBCOMMANDS:
        return int(import_module(f"hbench.cli.{SUBCOMMANDS[words[0]]}").main(words[1:]))
    if {"-h", "--help"} & set(words) or words[:1] == ["help"]:
        print(_HELP)
    elif "--version" in words:
        print(f"hbench {__version__}")
    else:
        return int(import_module("hbench.cli.start").main(words))
    return 0
