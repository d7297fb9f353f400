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


def cmmlu(folder: Path) -> Configs:
    return {path.stem: {"test": _csv(path)} for path in sorted(folder.glob("test/*.csv"))}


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


# The sets below are read from OpenCompass's data folder.
_ENTAILMENT = ["entailment", "not_entailment"]
_TRUTH = ["false", "true"]


def _numbered(path: Path, labels: list[str]) -> Rows:
    return [
        row | {"label": labels.index(row["label"]) if row["label"] in labels else -1} for row in jsonl(path)
    ]


def super_glue(data: Path) -> Configs:
    """ReCoRD's `validation` holds training rows, which are all that the copy has."""
    folder = data / "SuperGLUE"
    wsc = [row | row.pop("target") for row in _numbered(folder / "WSC/val.jsonl", _TRUTH)]
    multirc = [
        {
            "paragraph": row["passage"]["text"],
            "question": question["question"],
            "answer": answer["text"],
            "idx": {"paragraph": row["idx"], "question": question["idx"], "answer": answer["idx"]},
            "label": answer["label"],
        }
        for row in jsonl(folder / "MultiRC/val.jsonl")
        for question in row["passage"]["questions"]
        for answer in question["answers"]
    ]
    record = [
        {
            "passage": (text := row["passage"]["text"]),
            "query": query["query"],
            "entities": sorted(
                {text[span["start"] : span["end"] + 1] for span in row["passage"]["entities"]}
            ),
            "answers": sorted({answer["text"] for answer in query["answers"]}),
            "idx": {"passage": row["idx"], "query": query["idx"]},
        }
        for row in jsonl(folder / "ReCoRD/train.jsonl")
        for query in row["qas"]
    ]
    validation = {
        "cb": _numbered(folder / "CB/val.jsonl", ["entailment", "contradiction", "neutral"]),
        "copa": jsonl(folder / "COPA/val.jsonl"),
        "multirc": multirc,
        "record": record,
        "rte": _numbered(folder / "RTE/val.jsonl", _ENTAILMENT),
        "wic": _numbered(folder / "WiC/val.jsonl", _TRUTH),
        "wsc.fixed": _only(
            wsc, "text", "span1_index", "span2_index", "span1_text", "span2_text", "idx", "label"
        ),
    }
    axb = _only(_numbered(folder / "AX-b/AX-b.jsonl", _ENTAILMENT), "sentence1", "sentence2", "idx", "label")
    diagnostics = {"axb": {"test": axb}, "axg": {"test": _numbered(folder / "AX-g/AX-g.jsonl", _ENTAILMENT)}}
    return {config: {"validation": rows} for config, rows in validation.items()} | diagnostics


def clue(data: Path) -> Configs:
    def spans(name: str) -> Rows:
        return [
            {
                "id": question["id"],
                "context": paragraph["context"],
                "question": question["question"],
                "answers": {"text": [str(answer["text"]) for answer in question["answers"]]},
            }
            for article in json.loads((data / f"CLUE/{name}/dev.json").read_text("utf-8"))["data"]
            for paragraph in article["paragraphs"]
            for question in paragraph["qas"]
        ]

    relations, columns = ["neutral", "entailment", "contradiction"], ("sentence1", "sentence2", "label")
    validation = {
        "afqmc": _numbered(data / "CLUE/AFQMC/dev.json", ["0", "1"]),
        "cmnli": _numbered(data / "CLUE/cmnli/cmnli_public/dev.json", relations),
        "ocnli": _only(_numbered(data / "CLUE/OCNLI/dev.json", relations), *columns),
        "cmrc2018": spans("CMRC"),
        "drcd": spans("DRCD"),
    }
    return {config: {"validation": rows} for config, rows in validation.items()}


def _flattened(path: Path, stem: str) -> Rows:
    rows = jsonl(path)
    for row in rows:
        question = row.pop("question")
        row[stem] = question["stem"]
        row["choices"] = {key: [each[key] for each in question["choices"]] for key in ("text", "label")}
    return rows


def commonsense_qa(data: Path) -> Configs:
    return {"default": {"validation": _flattened(data / "commonsenseqa/dev_rand_split.jsonl", "question")}}


def openbookqa(data: Path) -> Configs:
    files = {"main": "Main/test.jsonl", "additional": "Additional/test_complete.jsonl"}
    return {
        config: {"test": _flattened(data / "openbookqa" / name, "question_stem")}
        for config, name in files.items()
    }


def siqa(data: Path) -> Configs:
    pairs = zip(
        jsonl(data / "siqa/dev.jsonl"), (data / "siqa/dev-labels.lst").read_text().split(), strict=True
    )
    return {"default": {"validation": [row | {"label": label} for row, label in pairs]}}


def xstory_cloze(data: Path) -> Configs:
    return {"en": {"eval": jsonl(data / "xstory_cloze/en_eval.jsonl")}}


def race(data: Path) -> Configs:
    return {"middle": {"test": jsonl(data / "race/test/middle.jsonl")}}


def xsum(data: Path) -> Configs:
    rows = [
        row | {"document": row["dialogue"], "id": str(row["id"])} for row in jsonl(data / "Xsum/dev.jsonl")
    ]
    return {"default": {"validation": _only(rows, "document", "summary", "id")}}
