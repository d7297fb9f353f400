"""The local engine beside lm-eval: whole processes, on the same model, rows and libraries."""

import csv
import json
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from huggingface_hub import hf_hub_download

from bench import lm_eval_peer
from bench.lm_eval_peer import Cost, timed
from bench.targets import HBENCH, SHARED, WORK, Target

MODEL = "distilbert/distilgpt2"
SUBJECT = "high_school_macroeconomics"
NEW_TOKENS = 64
# lm-eval's best on a CPU, of 1, 8 and 64.
LIKELIHOOD_BATCH, GENERATION_BATCH = 8, 64
_FOLDER = WORK / "local_engine"


def measure(questions: int = 200, prompts: int = 64) -> Iterator[Target]:
    shutil.rmtree(_FOLDER, ignore_errors=True)
    _FOLDER.mkdir(parents=True)
    tasks = lm_eval_peer.install() / "tasks"
    hf_hub_download(MODEL, "model.safetensors")
    # Neither the first download nor the creation of MLflow's store is a cost of every run.
    _hbench("first", "dataset.limit=1", "model.max_out_len=1")
    yield from _likelihood(tasks, questions)
    yield from _generation(prompts)


def _likelihood(tasks: Path, questions: int) -> Iterator[Target]:
    data = SHARED / "data" / "mmlu"
    peer = lm_eval_peer.run(
        {"include": tasks / "mmlu" / "default" / f"mmlu_{SUBJECT}.yaml", "num_fewshot": 5},
        {"dev": _mmlu_rows(data, "dev"), "test": _mmlu_rows(data, "test")[:questions]},
        _FOLDER / "peer-mmlu",
        model=MODEL,
        batch_size=LIKELIHOOD_BATCH,
    )
    cost, ours = _hbench(
        "mmlu",
        *("dataset=mmlu", f"dataset.path={data}", f"dataset.subsets={SUBJECT}"),
        *(f"dataset.limit={questions}", "inferencer=ppl"),
    )
    yield _speed(f"{questions} five-shot MMLU questions", cost, peer.cost, LIKELIHOOD_BATCH, 6)
    rows = zip((line["logprobs"] for line in ours), peer.logprobs, strict=True)
    gap = max(abs(a - b) for mine, theirs in rows for a, b in zip(mine, theirs, strict=True))
    yield Target("largest difference in a log-probability", f"{gap:.1e}", "at most 1e-3", gap <= 1e-3)


def _generation(prompts: int) -> Iterator[Target]:
    data = SHARED / "data" / "gsm8k"
    # With no stop string both tools write every token, and so do the same work.
    cost, ours = _hbench(
        "gsm8k",
        *("dataset=gsm8k", f"dataset.path={data}", f"dataset.limit={prompts}", "dataset.stop=[]"),
        *(f"model.max_out_len={NEW_TOKENS}", f"model.batch_size={GENERATION_BATCH}"),
    )
    task = {
        "output_type": "generate_until",
        "test_split": "test",
        "doc_to_text": "prompt",
        "doc_to_target": "id",
        "metric_list": [{"metric": "exact_match"}],
        "generation_kwargs": {"until": [], "do_sample": False, "max_gen_toks": NEW_TOKENS},
    }
    rows = [{"id": line["id"], "prompt": line["prompt"]} for line in ours]
    peer = lm_eval_peer.run(
        task, {"test": rows}, _FOLDER / "peer-gsm8k", model=MODEL, batch_size=GENERATION_BATCH
    )
    yield _speed(f"{prompts} GSM8K prompts, {NEW_TOKENS} new tokens", cost, peer.cost, GENERATION_BATCH, 1.5)
    same = sum(line["prediction"] == text for line, text in zip(ours, peer.texts, strict=True))
    yield Target("identical texts", f"{same} of {prompts}", "all", same == prompts)


def _hbench(name: str, *overrides: str) -> tuple[Cost, list[dict[str, Any]]]:
    """As a user runs it: with its report, and logged to MLflow."""
    command = [*HBENCH, f"model.name={MODEL}", "model.device=cpu", f"run_dir={name}", *overrides]
    cost = timed(command, cwd=_FOLDER)
    lines = next((_FOLDER / name / "predictions").glob("*/*.jsonl")).read_bytes().splitlines()
    return cost, [json.loads(line) for line in lines]


def _speed(work: str, ours: Cost, peer: Cost, batch_size: int, times: float) -> Target:
    ratio = peer.wall_s / ours.wall_s
    return Target(
        f"{work}, whole process",
        f"{ratio:.1f}x: {ours.wall_s:.1f} s against {peer.wall_s:.1f} s for lm-eval {lm_eval_peer.VERSION} "
        f"at batch {batch_size} (CPU time {ours.cpu_s:.1f} s against {peer.cpu_s:.1f} s)",
        f"at least {times}x",
        ratio >= times,
    )


def _mmlu_rows(data: Path, split: str) -> list[dict[str, Any]]:
    with (data / split / f"{SUBJECT}_{split}.csv").open(newline="", encoding="utf-8") as file:
        return [
            {"question": question, "choices": choices, "answer": "ABCD".index(answer)}
            for question, *choices, answer in csv.reader(file)
        ]
