"""`hbench fetch`: copies benchmarks from the Hugging Face hub into the data folder."""

import argparse
import sys
from pathlib import Path
from typing import Any

from hbench._text import suggest
from hbench.cli.listing import add_data_options, parse_with_data_root
from hbench.config.command import Command
from hbench.config.compose import Composer, compose, options
from hbench.config.instantiate import instantiate, parameters, resolved
from hbench.datasets import Benchmark
from hbench.datasets.benchmark.sources import recorded_downloads
from hbench.datasets.root import DATA_VARIABLE, keep_copy
from hbench.errors import InputError, MissingDataError, RunError


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="hbench fetch", description="Copy benchmarks from the Hugging Face hub into the data folder."
    )
    parser.add_argument(
        "names",
        nargs="+",
        metavar="NAME",
        help="a dataset or experiment, or a setting such as dataset.hub.config=X",
    )
    add_data_options(parser)
    parsed = parse_with_data_root(parser, arguments)
    if not parsed.data_root:
        raise InputError(f"There is no data folder to fill. Add data_root=FOLDER, or set {DATA_VARIABLE}.")
    root = Path(parsed.data_root).expanduser()
    wanted = _benchmarks(parsed.names, parsed.config_dir)
    try:
        root.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the data folder {root} ({error.strerror}). Choose another.") from None
    failed = []
    for benchmark in wanted:
        try:
            print(f"{benchmark.label}: {_fetch(benchmark, root)}", flush=True)
        except InputError as error:
            if len(wanted) == 1:
                raise
            print(f"{benchmark.label}: {error}", file=sys.stderr)
            failed.append(benchmark.label)
    if failed:
        raise RunError(f"{len(failed)} of {len(wanted)} were not fetched: {', '.join(failed)}.")
    return 0


def _benchmarks(words: list[str], config_dir: str | None) -> list[Benchmark]:
    """The benchmarks that the words name, each set to read the hub."""
    known = options(config_dir)
    choices, settings = [], []
    for word in words:
        key, is_setting, _ = word.partition("=")
        if is_setting and key not in ("dataset", "datasets", "experiment"):
            settings.append(word)
        elif is_setting:
            choices.append(word)
        else:
            choices += [_choice(name, known) for name in word.split(",")]
    if not choices:
        raise InputError("Name a dataset or an experiment, as in: hbench fetch gsm8k")
    found: dict[str, Benchmark] = {}
    composer = Composer(Command(config_dir=config_dir))
    for choice in choices:
        for job in map(resolved, compose(Command((choice, *settings), config_dir), composer)):
            dataset = {key: value for key, value in job["dataset"].items() if key != "evaluator"}
            if "hub" in parameters(dataset["_target_"], "dataset"):
                benchmark = instantiate(dataset | {"path": None, "data_root": None}, "dataset", job["seed"])
                found[repr(benchmark)] = benchmark
            elif not choice.startswith("experiment="):
                raise InputError(f"{choice} is not read from the hub, so there is nothing to fetch.")
    return list(found.values())


def _choice(name: str, known: dict[str, dict[str, Any]]) -> str:
    for group in ("dataset", "experiment"):
        if name in known[group]:
            return f"{group}={name}"
    remedy = suggest(name, [*known["dataset"], *known["experiment"]])
    raise InputError(f"{name} is no dataset or experiment. {remedy}")


def _fetch(benchmark: Benchmark, root: Path) -> str:
    """Read the benchmark as a run would, and keep the files that this took."""
    if not (benchmark.hub and benchmark.hub.id):
        benchmark.data_root = str(root)
        if benchmark.on_disk():
            return f"not on the hub, but already in {benchmark.local_path}"
        raise InputError(f"It is not on the hub. {benchmark.how_to_get()}")
    with recorded_downloads() as downloads:
        samples = benchmark.unlimited_samples
        lacking = ""
        for subset in dict.fromkeys(sample.subset for sample in samples):
            try:
                benchmark.examples(subset)
            except MissingDataError:
                lacking = f" (the hub has no {benchmark.splits['examples']} split, for examples)"
    first, *_ = (keep_copy(root, download) for download in downloads)
    return f"{len(samples):,} questions, in {first}{lacking}"
