"""What is unusual about each benchmark's rows. A function gives the columns to add or replace.

Each takes a row of the authors' files or of the hub's, and gives the same for both.
A list of such mappings makes several questions of one row, or none.
"""

import re
from functools import lru_cache
from pathlib import Path
from typing import Any

from hbench._settings import digest
from hbench.datasets.benchmark.loader import cell
from hbench.files import Row, read_text

Columns = dict[str, Any]


def gsm8k(row: Row) -> Columns:
    working = row.require("answer").rpartition("####")[0]
    return {"solution": re.sub(r"<<.*?>>", "", working).strip()}  # without the calculator's annotations


def mmlu(row: Row) -> Columns:
    choices = row.values.get("choices") or [row.require(letter) for letter in "ABCD"]
    return {"question": row.require("question").strip(), "choices": choices}


def mmlu_pro(row: Row) -> Columns:
    solution = (row.values.get("cot_content") or "").removeprefix("A: Let's think step by step.").strip()
    return {
        "options": [option for option in row.require("options") if option != "N/A"],  # pads to ten
        "solution": solution or f"The answer is ({row.require('answer')}).",
    }


def arc(row: Row) -> Columns:
    question = cell(row, ["question", "question_stem"])
    if isinstance(question, dict):
        choices = {key: [choice[key] for choice in question["choices"]] for key in ("text", "label")}
        question = question["stem"]
    else:
        choices = row.require("choices")
    # Some rows label their options with digits.
    gold = choices["label"].index(row.require("answerKey"))
    return {"question": question, "choices": choices["text"], "answerKey": gold}


def commonsense_qa(row: Row) -> Columns:
    columns = arc(row)
    return columns | {"question": columns["question"].strip()}


def story_cloze(row: Row) -> Columns:
    return {"story": " ".join(row.require(f"input_sentence_{number}") for number in (1, 2, 3, 4))}


def theoremqa(row: Row) -> Columns:
    return {"Answer": str(row.require("Answer"))}  # only the authors' JSON has numbers and lists


def truthfulqa_mc1(row: Row) -> Columns:
    columns = _truthfulqa(row, "mc1_targets")
    return columns | {"gold": columns["gold"][0]}


def truthfulqa_mc2(row: Row) -> Columns:
    return _truthfulqa(row, "mc2_targets")


def _truthfulqa(row: Row, column: str) -> Columns:
    targets = row.require(column)
    on_hub = isinstance(targets.get("choices"), list)
    pairs = sorted(zip(targets["choices"], targets["labels"], strict=True) if on_hub else targets.items())
    question = row.require("question").strip()
    return {
        "id": digest([question]),  # the sources differ in order
        "question": question,
        "choices": [text for text, _ in pairs],
        "gold": [index for index, (_, label) in enumerate(pairs) if label],
    }


def gpqa(row: Row) -> Columns:
    columns = ["Correct Answer", *(f"Incorrect Answer {number}" for number in (1, 2, 3))]
    choices = [str(row.require(column)).strip() for column in columns]
    return {"Question": row.require("Question").strip(), "choices": choices, "gold": 0}


def aime(row: Row) -> Columns:
    return {"answer": str(int(row.values["Answer"] if "Answer" in row.values else row.require("answer")))}


def hellaswag(row: Row) -> Columns:
    if "query" in row.values:  # OpenCompass's copy, from which the markup is gone already
        context, endings = row.require("query"), row.require("choices")
        return {
            "id": digest([context, endings]),
            "context": context,
            "endings": endings,
            "label": row.require("gold"),
        }
    opening = f"{row.require('activity_label')}: {row.require('ctx_a')} {row.require('ctx_b').capitalize()}"
    endings = [_without_markup(ending) for ending in row.require("endings")]
    # `ind` is not unique, and a copy may hold a sample of the rows.
    return {"id": digest([opening, endings]), "context": _without_markup(opening), "endings": endings}


def _without_markup(text: str) -> str:
    """WikiHow's [header], [title] and [step] tags, removed as they are for the published scores."""
    return re.sub(r"\[.*?\]", "", text.strip().replace(" [title]", ". ")).replace("  ", " ")


def winogrande(row: Row) -> Columns:
    before, after = row.require("sentence").split("_", 1)
    return {"before": before, "after": after.strip()}


def piqa(row: Row) -> Columns:
    if "label" in row.values:
        return {}
    path = row.path.with_name(f"{row.path.stem}-labels.lst")
    if not path.exists():
        raise row.error(f"no label, and no {path.name} beside it. Put the authors' label file there.")
    labels = _lines(path, path.stat().st_mtime_ns)
    if row.line > len(labels):
        raise row.error(f"{path.name} has only {len(labels)} labels. Download both files again.")
    return {"label": labels[row.line - 1]}


@lru_cache(maxsize=2)
def _lines(path: Path, version: int) -> list[str]:
    return read_text(path).split()


def boolq(row: Row) -> Columns:
    label = row.values["answer"] if "answer" in row.values else row.require("label")
    word = str(label).lower()
    return {"choices": ["no", "yes"], "label": {"false": 0, "true": 1}.get(word, word)}


def lambada(row: Row) -> Columns:
    context, word = row.require("text").rsplit(" ", 1)
    return {"context": context, "word": word}
