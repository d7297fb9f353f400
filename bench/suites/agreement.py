"""Do hbench and lm-eval's stock tasks give the same answer to each question? Nothing here is timed."""

import json
import shutil
from collections.abc import Iterator
from typing import Any

from bench import hub_rows, lm_eval_peer
from bench.targets import HBENCH, SHARED, WORK, Target

MODEL = "distilbert/distilgpt2"
ROWS = 200
# hbench's dataset, the hub's config and split, and lm-eval's task file.
SETS = [
    ("arc", "ARC-Challenge", "test", "arc/arc_challenge.yaml"),
    ("arc", "ARC-Easy", "test", "arc/arc_easy.yaml"),
    ("hellaswag", "default", "validation", "hellaswag/hellaswag.yaml"),
    ("winogrande", "winogrande_xl", "validation", "winogrande/default.yaml"),
    ("piqa", "default", "validation", "piqa/piqa.yaml"),
    ("boolq", "boolq", "validation", "super_glue/boolq/default.yaml"),
    ("lambada", "default", "test", "lambada/lambada_openai.yaml"),
]


def measure() -> Iterator[Target]:
    for dataset, config, split, task_file in SETS:
        name = config if dataset == "arc" else dataset
        theirs = _lm_eval(dataset, config, split, task_file, name)
        predictions, scores = _hbench(
            dataset, [f"dataset.subsets={config}"] if dataset == "arc" else [], name
        )
        same = same_norm = 0
        widest = 0.0
        for sample, score in zip(theirs, scores, strict=True):
            logprobs = [float(option[0][0]) for option in sample["resps"]]
            ours = predictions[score["id"]]["logprobs"]
            widest = max(widest, *(abs(a - b) for a, b in zip(ours, logprobs, strict=True)))
            # LAMBADA has no options: its answer is whether greedy decoding writes the word.
            same_option = len(logprobs) == 1 or score["answer"] == "ABCDE"[logprobs.index(max(logprobs))]
            same += same_option and score["score"] == sample["acc"]
            same_norm += "acc_norm" in sample and score["metrics"]["accuracy_norm"] == sample["acc_norm"]
        wanted = "99%"
        yield Target(f"{name}, same answer", f"{same} of {len(scores)}", wanted, same >= 0.99 * ROWS)
        if "acc_norm" in theirs[0]:
            met = same_norm >= 0.99 * ROWS
            yield Target(f"{name}, same normalised verdict", f"{same_norm} of {len(scores)}", wanted, met)
        yield Target(f"{name}, largest difference in log-probability", f"{widest:.1e}")


def _lm_eval(dataset: str, config: str, split: str, task_file: str, name: str) -> list[dict[str, Any]]:
    """Kept between runs, since a pinned lm-eval on fixed rows does not change."""
    folder = WORK / "agreement" / f"lm-eval-{lm_eval_peer.VERSION}-{name}-{ROWS}"
    saved = folder / "samples.json"
    if not saved.exists():
        rows = getattr(hub_rows, dataset)(SHARED / "data" / dataset)[config][split][:ROWS]
        splits = {"training_split": None, "validation_split": None, "test_split": "test"}
        task = {"include": lm_eval_peer.install() / "tasks" / task_file, "tag": None, **splits}
        saved.write_text(json.dumps(lm_eval_peer.run(task, {"test": rows}, folder, model=MODEL).samples))
    return json.loads(saved.read_text())


def _hbench(dataset: str, settings: list[str], name: str) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    folder = WORK / "agreement" / f"hbench-{name}"
    shutil.rmtree(folder, ignore_errors=True)
    lm_eval_peer.timed(
        [
            *(*HBENCH, f"dataset={dataset}", f"dataset.path={SHARED / 'data' / dataset}", *settings),
            *(f"dataset.limit={ROWS}", f"model.name={MODEL}", "model.dtype=float32"),
            *(f"run_dir={folder}", "mlflow.enabled=false"),
        ]
    )
    predictions, scores = (
        hub_rows.jsonl(next(folder.glob(f"{kind}/*/*.jsonl"))) for kind in ("predictions", "scores")
    )
    return {line["id"]: line for line in predictions}, scores
