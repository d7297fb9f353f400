"""lm-evaluation-harness as a peer: installed in an environment of its own, and run on local files."""

import json
import os
import resource
import subprocess
import sys
import sysconfig
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock

from bench.targets import WORK

VERSION = "0.4.13"
_HOME = WORK / f"lm-eval-{VERSION}"
_PYTHON = _HOME / "bin" / "python"


@dataclass(frozen=True)
class Cost:
    wall_s: float
    cpu_s: float


@dataclass(frozen=True)
class PeerRun:
    cost: Cost
    metrics: dict[str, Any]  # the task's entry under `results`, such as "acc,none"
    samples: list[dict[str, Any]]  # its `--log_samples` lines, in the order of the rows

    @property
    def logprobs(self) -> list[list[float]]:
        return [[float(option[0][0]) for option in sample["resps"]] for sample in self.samples]

    @property
    def texts(self) -> list[str]:
        return [sample["resps"][0][0] for sample in self.samples]


def timed(command: Sequence[str | Path], **options: Any) -> Cost:
    """Run a whole process to its end."""
    before, started_s = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, **options)
    wall_s, after = time.perf_counter() - started_s, resource.getrusage(resource.RUSAGE_CHILDREN)
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{done.stderr[-3000:]}")
    return Cost(wall_s, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime)


def install() -> Path:
    """The folder of the installed `lm_eval` package, whose `tasks/` has the stock task files."""
    WORK.mkdir(exist_ok=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(_HOME)}))
    with FileLock(WORK / "lm-eval.lock"):
        if not (_HOME / "installed").exists():
            timed([sys.executable, "-m", "venv", "--clear", _HOME])
            # It sees this environment's libraries, so that both tools run the same torch and transformers.
            (packages / "hbench_libraries.pth").write_text(sysconfig.get_path("purelib") + "\n")
            timed([_PYTHON, "-m", "pip", "install", "--quiet", f"lm-eval[hf]=={VERSION}"])
            (_HOME / "installed").touch()
    return packages / "lm_eval"


def run(
    task: dict[str, Any],
    splits: dict[str, list[dict[str, Any]]],
    folder: Path,
    *,
    model: str = "distilbert/distilgpt2",
    batch_size: int = 8,
) -> PeerRun:
    """Run `task` on the rows of `splits`, in float32 on the CPU. Its files go in `folder`.

    `task` holds the keys of a task file. With `include` naming a stock file under `install() / "tasks"`,
    the prompt and metrics are lm-eval's own, and `splits` must have the names and columns it expects.
    """
    return run_together({"peer": (task, splits)}, folder, model=model, batch_size=batch_size)["peer"]


def run_together(
    tasks: dict[str, tuple[dict[str, Any], dict[str, list[dict[str, Any]]]]],
    folder: Path,
    *,
    model: str,
    batch_size: int = 8,
) -> dict[str, PeerRun]:
    """As `run`, for several named tasks with their splits, in one process whose cost they all report."""
    install()
    folder = folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    for name, (task, splits) in tasks.items():
        prefix = f"{name}-" if len(tasks) > 1 else ""  # a lone task's rows are in SPLIT.jsonl
        files = {split: str(folder / f"{prefix}{split}.jsonl") for split in splits}
        for split, rows in splits.items():
            Path(files[split]).write_text("".join(json.dumps(row) + "\n" for row in rows))
        local = {"dataset_path": "json", "dataset_name": None, "dataset_kwargs": {"data_files": files}}
        include = {"include": str(task["include"])} if "include" in task else {}
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(task | include | local | {"task": name}))
    output = folder / f"output-{time.time_ns()}"
    cost = timed(
        [
            *(_PYTHON, "-m", "lm_eval", "--model", "hf", "--model_args", f"pretrained={model},dtype=float32"),
            *("--device", "cpu", "--batch_size", str(batch_size)),
            *("--tasks", ",".join(str(folder / f"{name}.yaml") for name in tasks)),
            *("--log_samples", "--output_path", output),
        ],
        env=os.environ | {"HF_HUB_DISABLE_TELEMETRY": "1", "HF_DATASETS_OFFLINE": "1"},
        cwd=folder,
    )
    results = json.loads(next(output.rglob("results_*.json")).read_text())
    runs = {}
    for name in tasks:
        lines = next(output.rglob(f"samples_{name}_20*.jsonl")).read_bytes().splitlines()
        samples = {sample["doc_id"]: sample for sample in map(json.loads, lines)}
        runs[name] = PeerRun(cost, results["results"][name], [samples[row] for row in sorted(samples)])
    return runs
