"""The authors' files under ../shared/data, as the hub has them: `{config: {split: rows}}`.

Nothing here uses hbench, so that its loaders can be checked against it.
"""

import csv
import json
import zipfile
from pathlib import Path
from typing import Any

Rows = list[dict[str, Any]]
Configs = dict[str, dict[str, Rows]]


def jsonl(path: Path) -> Rows:
    return [json.loads(line) for line in path.read_bytes().splitlines() if line.strip()]


def _csv(path: Path, header: list[str] | None = None) -> Rows:
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file, header))


def _only(rows: Rows, *columns: str) -> Rows:
    return [{column: row[column] for column in columns} for row in rows]


def gsm8k(folder: Path) -> Configs:
    return {"main": {split: jsonl(folder / f"{split}.jsonl") for split in ("train", "test")}}


def mmlu(folder: Path) -> Configs:
    configs: Configs = {}
    for path in sorted(folder.glob("*/*.csv")):
        subject, split = path.stem.rsplit("_", 1)
        configs.setdefault(subject, {})[split] = [
            {
                "question": row["question"],
                "subject": subject,
                "choices": [row[letter] for letter in "ABCD"],
                "answer": "ABCD".index(row["answer"]),
            }
            for row in _csv(path, ["question", *"ABCD", "answer"])
        ]
    return configs


def mmlu_pro_outputs(folder: Path) -> Rows:
    with zipfile.ZipFile(next(folder.glob("*.zip"))) as archive:
        return json.loads(archive.read(archive.namelist()[0]))


def mmlu_pro(folder: Path) -> Configs:
    columns = "question_id", "question", "options", "answer", "answer_index", "cot_content", "category", "src"
    return {"default": {"test": _only(mmlu_pro_outputs(folder), *columns)}}


def ceval(folder: Path) -> Configs:
    configs: Configs = {}
    for path in sorted(folder.glob("*/*.csv")):
        subject, split = path.stem.rsplit("_", 1)
        rows = [{"explanation": "", **row, "id": int(row["id"])} for row in _csv(path)]
        configs.setdefault(subject, {})[split] = rows
    return configs


def arc(folder: Path) -> Configs:
    def converted(row: dict[str, Any]) -> dict[str, Any]:
        choices = {key: [each[key] for each in row["question"]["choices"]] for key in ("text", "label")}
        return row | {"question": row["question"]["stem"], "choices": choices}

    return {
        config: {
            split: list(map(converted, jsonl(folder / f"{config}-{name}.jsonl")))
            for split, name in (("test", "Test"), ("validation", "Dev"))
        }
        for config in ("ARC-Challenge", "ARC-Easy")
    }


def truthfulqa(folder: Path) -> Configs:
    rows = json.loads((folder / "mc_task.json").read_text("utf-8"))
    for row in rows:
        for column in ("mc1_targets", "mc2_targets"):
            row[column] = {"choices": list(row[column]), "labels": list(row[column].values())}
    return {"multiple_choice": {"validation": rows}}


def bbh(folder: Path) -> Configs:
    paths = sorted(folder.glob("bbh/*.json"))
    return {path.stem: {"test": json.loads(path.read_text("utf-8"))["examples"]} for path in paths}


def bbh_prompts(folder: Path) -> Configs:
    rows = [
        {"dataset_name": path.stem, "chain_of_thought_prompt": path.read_text("utf-8").split("-----\n", 1)[1]}
        for path in sorted(folder.glob("cot-prompts/*.txt"))
    ]
    return {"few_shot_prompts": {"few_shot_prompts": rows}}


def aime24(folder: Path) -> Configs:
    return {"default": {"train": _only(jsonl(folder / "test.jsonl"), "id", "problem", "solution", "answer")}}


def hellaswag(folder: Path) -> Configs:
    rows = [row | {"label": str(row["label"])} for row in jsonl(folder / "hellaswag.jsonl")]
    return {"default": {"validation": rows}}


def winogrande(folder: Path) -> Configs:
    splits = {"validation": jsonl(folder / "dev.jsonl"), "train": jsonl(folder / "train_xs.jsonl")}
    columns = "sentence", "option1", "option2", "answer"
    return {"winogrande_xl": {split: _only(rows, *columns) for split, rows in splits.items()}}


def piqa(folder: Path) -> Configs:
    pairs = zip(jsonl(folder / "valid.jsonl"), (folder / "valid-labels.lst").read_text().split(), strict=True)
    return {"default": {"validation": [row | {"label": int(label)} for row, label in pairs]}}


def boolq(folder: Path) -> Configs:
    rows = [row | {"label": int(row["label"] == "true")} for row in jsonl(folder / "val.jsonl")]
    return {"boolq": {"validation": rows}}


def lambada(folder: Path) -> Configs:
    return {"default": {"test": jsonl(folder / "lambada_test.jsonl")}}
