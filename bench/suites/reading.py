"""MuSR, WikiText and DROP's metric beside lm-eval's stock tasks. Nothing here is timed."""

import json
import runpy
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bench import hub_rows, lm_eval_peer
from bench.targets import HBENCH, SHARED, WORK, Target
from hbench.datasets.benchmark.reading import Drop as DropRows
from hbench.datasets.benchmark.reading import Musr
from hbench.datasets.benchmark.wikitext import WikiText
from hbench.evaluators.short_answers import Drop

_FOLDER = WORK / "reading"
_ONLY_TEST = {"training_split": None, "validation_split": None, "test_split": "test"}


def measure() -> Iterator[Target]:
    shutil.rmtree(_FOLDER, ignore_errors=True)
    yield _drop()
    yield from _musr()
    yield from _wikitext()


def _both(name: str, task_file: str, rows: list[dict[str, Any]], *settings: str) -> tuple[Any, Path]:
    """lm-eval's run and hbench's folder, for the same file of rows."""
    task = {"include": lm_eval_peer.install() / "tasks" / task_file} | _ONLY_TEST
    theirs, run_dir = (
        lm_eval_peer.run(task, {"test": rows}, _FOLDER / name, batch_size=1),
        _FOLDER / name / "run",
    )
    data = f"dataset={name}", f"dataset.path={_FOLDER / name / 'test.jsonl'}", *settings
    model = "model.name=distilbert/distilgpt2", "model.dtype=float32", "inferencer=ppl"
    lm_eval_peer.timed([*HBENCH, *data, *model, f"run_dir={run_dir}", "mlflow.enabled=false"])
    return theirs, run_dir


def _musr() -> Iterator[Target]:
    rows = [
        row.values | {"choices": repr(choices), "answer_choice": choices[row.values["answer_index"]]}
        for path in sorted((SHARED / "data/musr").iterdir())
        for row in Musr().read(path)[:3]
        for choices in [row.values["choices"]]
    ]
    task_file = "leaderboard/musr/musr_murder_mysteries.yaml"
    theirs, run_dir = _both("musr", task_file, rows, "dataset.subsets=murder_mysteries")
    scores, predictions = (
        hub_rows.jsonl(next(run_dir.glob(f"{kind}/*/*"))) for kind in ("scores", "predictions")
    )
    by_id = {line["id"]: line["logprobs"] for line in predictions}
    same = sum(
        s["metrics"]["accuracy_norm"] == t["acc_norm"] for s, t in zip(scores, theirs.samples, strict=True)
    )
    widest = max(
        abs(a - b)
        for score, logprobs in zip(scores, theirs.logprobs, strict=True)
        for a, b in zip(by_id[score["id"]], logprobs, strict=True)
    )
    yield Target("musr, same normalised verdict", f"{same} of {len(rows)}", "all", same == len(rows))
    yield Target("musr, largest difference in log-probability", f"{widest:.1e}")


def _wikitext() -> Iterator[Target]:
    pages = sorted(
        (row.values for row in WikiText().read(SHARED / "data/wikitext2/test.txt")),
        key=lambda row: len(row["page"]),
    )
    theirs, run_dir = _both("wikitext", "wikitext/wikitext.yaml", pages[:12:3])
    ours = {
        row["metric"]: row["value"] for row in json.loads((run_dir / "summary.json").read_text())["results"]
    }
    for metric in ("word_perplexity", "bits_per_byte"):
        wanted = theirs.metrics[f"{metric},none"]
        met = abs(ours[metric] / wanted - 1) < 1e-3
        yield Target(f"wikitext, {metric}", f"{ours[metric]:.4f}", f"{wanted:.4f}, within 0.1%", met)


def _drop() -> Target:
    """Each question's answer is offered for the questions around it, which share its passage."""
    metrics = runpy.run_path(str(lm_eval_peer.install() / "tasks/drop/utils.py"))["get_metrics"]
    answers = [
        row.values["answers"][0] for row in DropRows().read(SHARED / "data/drop/drop_dataset_train.json")
    ]
    pairs = [(said, gold) for at, gold in enumerate(answers) for said in answers[max(0, at - 4) : at + 5]]
    same = sum(
        Drop().compare(said, gold) == metrics(said.split("; "), gold.split("; ")) for said, gold in pairs
    )
    return Target("drop, same exact match and F1", f"{same} of {len(pairs)}", "all", same == len(pairs))
