"""What is unusual about the rows of CLUE and FewCLUE, the Chinese sets of language understanding."""

from pathlib import Path

from hbench.datasets.benchmark.convert import Columns
from hbench.datasets.benchmark.loader import Benchmark
from hbench.errors import InputError
from hbench.files import Row, read_json


def chid(row: Row) -> Columns:
    before, after = row.require("content").split("#idiom#", 1)
    return {"before": before, "after": after}


def cluewsc(row: Row) -> Columns:
    """The text with its pronoun marked, since the same pronoun may stand in it twice."""
    target, text = row.require("target"), row.require("text")
    start, pronoun = target["span2_index"], target["span2_text"]
    if text.startswith(pronoun, start):
        text = f"{text[:start]}【{pronoun}】{text[start + len(pronoun) :]}"
    return {"text": text, "noun": target["span1_text"], "pronoun": pronoun}


def csl(row: Row) -> Columns:
    return {"keyword": "、".join(row.require("keyword"))}


def spans(row: Row) -> Columns | list[Columns]:
    """The questions of a file in SQuAD's layout, or the one of a row of the hub."""
    if "data" not in row.values:
        return {"answers": list(dict.fromkeys(row.require("answers")["text"]))}
    return [
        {
            "id": question["id"],
            "context": paragraph["context"],
            "question": question["question"],
            "answers": list(dict.fromkeys(str(answer["text"]) for answer in question["answers"])),
        }
        for article in row.require("data")
        for paragraph in article["paragraphs"]
        for question in paragraph["qas"]
    ]


class C3(Benchmark):
    """C3, whose file is a list of [lines, questions, id]."""

    def read(self, path: Path) -> list[Row]:
        try:
            return [
                Row(_c3(f"{id}/{place}", lines, question), path, number, "item")
                for number, (lines, questions, id) in enumerate(read_json(path), 1)
                for place, question in enumerate(questions)
            ]
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"{path} is not a file of {self.label} ({error!r}). Check dataset.path."
            ) from None


def _c3(id: str, lines: list[str], question: Columns) -> Columns:
    gold = question["choice"].index(question["answer"])
    return question | {"id": id, "passage": "\n".join(lines), "answer": gold}
