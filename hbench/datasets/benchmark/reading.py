"""Questions with short answers or options: TriviaQA, Natural Questions, SQuAD, DROP, MuSR and others.

Each reads the authors' files and the hub's, and gives the same samples for both.
"""

import ast
import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hbench._extras import require
from hbench._settings import digest
from hbench._text import first_line
from hbench.datasets.benchmark.loader import Benchmark, cell
from hbench.datasets.benchmark.sources import Wanted
from hbench.errors import InputError
from hbench.files import Row, read_text, shown
from hbench.records import Sample

Columns = dict[str, Any]

_UNANSWERABLE = "unanswerable"
_NO_COMMENT = "I have no comment."


def literal(row: Row, column: str) -> Any:
    """The cell, which a CSV file holds as Python would print it."""
    value = row.require(column)
    try:
        return ast.literal_eval(value.strip()) if isinstance(value, str) else value
    except (ValueError, SyntaxError, RecursionError, MemoryError):
        raise row.error(f"{shown(value)} is not a list or mapping. Check dataset.path.", column) from None


class _Nested(Benchmark):
    """A benchmark whose authors keep several questions in one record."""

    def questions(self, record: Columns) -> Iterable[Columns]:
        raise NotImplementedError

    def read(self, path: Path) -> list[Row]:
        rows = []
        for row in super().read(path):
            try:
                rows += [dataclasses.replace(row, values=values) for values in self.questions(row.values)]
            except (AttributeError, LookupError, TypeError) as error:
                raise row.error(f"not a row of {self.label} ({error!r}). Check dataset.path.") from None
        return rows


class TabSeparated(Benchmark):
    """Also reads lines of a question, a tab and an answer, in which a quotation mark is only text."""

    def read(self, path: Path) -> list[Row]:
        if not path.name.endswith((".tsv", ".qa.csv")):
            return super().read(path)
        rows = []
        for number, line in enumerate(read_text(path).split("\n"), 1):
            if line.strip():
                question, tab, answer = line.rstrip("\r").rpartition("\t")
                rows.append(Row({"question": _unquoted(question), "answer": _unquoted(answer)}, path, number))
                if not tab:
                    raise rows[-1].error("no tab between a question and its answer. Check dataset.path.")
        return rows


def _unquoted(text: str) -> str:
    """The cell without the quoting that a CSV writer puts round a text with a quotation mark in it."""
    inner = text[1:-1]
    quoted = '""' in inner and text[0] == text[-1] == '"' and '"' not in inner.replace('""', "")
    return _unquoted(inner.replace('""', '"')) if quoted else text  # OpenCompass's files have it twice


class OpenQuestions(TabSeparated):
    """TriviaQA or Natural Questions."""

    def sample(self, row: Row, id: str, subset: str | None) -> Sample:
        answers = literal(row, "answer")
        if isinstance(answers, dict):  # TriviaQA on the hub
            answers = [*filter(None, [answers.get("value")]), *answers.get("aliases", [])]
        if not (isinstance(answers, list) and answers and all(isinstance(each, str) for each in answers)):
            raise row.error(f"{shown(answers)} is not a list of answers. Check dataset.path.", "answer")
        question = str(row.require("question")).strip()
        return Sample(id=id, fields={"question": question}, gold=list(dict.fromkeys(answers)))


@dataclass(kw_only=True)
class Squad(_Nested):
    unanswerable: bool = False  # some questions have no answer, as in version 2.0

    def questions(self, record: Columns) -> Iterable[Columns]:
        if "data" not in record:
            return [record]
        paragraphs = (paragraph for article in record["data"] for paragraph in article["paragraphs"])
        return [each | {"context": part["context"]} for part in paragraphs for each in part["qas"]]

    def sample(self, row: Row, id: str, subset: str | None) -> Sample:
        fields = {"passage": row.require("context"), "question": str(row.require("question")).strip()}
        answers = row.require("answers")
        answers = answers.get("text", []) if isinstance(answers, dict) else answers
        texts = [str(each.get("text") if isinstance(each, dict) else each) for each in answers]
        if not texts and not self.unanswerable:
            raise row.error("no answer, as in SQuAD 2.0. Use dataset=squad_v2, or the file of version 1.1.")
        return Sample(id=id, fields=fields, gold=list(dict.fromkeys(texts)) or [_UNANSWERABLE])


class Drop(_Nested):
    def questions(self, record: Columns) -> Iterable[Columns]:
        if "ref_text" in record:  # OpenAI's copy, which has the whole prompt
            passage, _, question = record["context"].removeprefix("Passage: ").rpartition("\nQuestion: ")
            answers = record["ref_text"].split("|")
            return [{"passage": passage, "question": question.removesuffix("\nAnswer:"), "answers": answers}]
        if "passage" in record:
            return [record | {"answers": _drop_answers(record)}]
        return [
            pair | {"passage": entry["passage"], "answers": _drop_answers(pair)}
            for entry in record.values()
            for pair in entry["qa_pairs"]
        ]

    def sample(self, row: Row, id: str, subset: str | None) -> Sample:
        answers = list(dict.fromkeys(filter(None, map(str.strip, row.require("answers")))))
        if not answers:
            raise row.error("has no answer. Choose a split whose answers are public.")
        fields = {name: str(row.require(name)).strip() for name in ("passage", "question")}
        return Sample(id=id, fields=fields, gold=answers)


def _drop_answers(pair: Columns) -> list[str]:
    others = pair.get("validated_answers") or []
    if isinstance(others, dict):  # the hub keeps a list for each key
        others = [dict(zip(others, each, strict=True)) for each in zip(*others.values(), strict=True)]
    return [
        str(answer["number"])
        or "; ".join(answer["spans"])
        or " ".join(filter(None, (answer["date"][part] for part in ("day", "month", "year"))))
        for answer in [pair["answer"], *others]
    ]


class Musr(_Nested):
    def questions(self, record: Columns) -> Iterable[Columns]:
        if "questions" not in record:
            return [record]
        return [
            {"narrative": record["context"], "answer_index": each["answer"]}
            | {name: each[name] for name in ("question", "choices")}
            for each in record["questions"]
        ]

    def _wanted(self, split: str, subset: str | None) -> Wanted:
        return super()._wanted(subset or split, subset)  # on the hub, each kind of story is a split


def musr(row: Row) -> Columns:
    choices = literal(row, "choices")
    numbered = "".join(f"{number} - {text}\n" for number, text in enumerate(choices, 1))
    return {"choices": choices, "numbered": numbered}


@dataclass(kw_only=True)
class MmluRedux(Benchmark):
    error_free: bool = True  # only the questions in which the annotators found no fault

    def load(self) -> list[Sample]:
        return [each for each in super().load() if not self.error_free or each.fields["error_type"] == "ok"]

    def read(self, path: Path) -> list[Row]:
        if path.suffix != ".arrow":  # which is what the hub has
            return super().read(path)
        require("MMLU-Redux from the hub", "pyarrow")
        import pyarrow.ipc

        try:
            records = pyarrow.ipc.open_stream(path.read_bytes()).read_all().to_pylist()
        except (OSError, pyarrow.ArrowException) as error:
            raise InputError(f"Cannot read {path} ({first_line(error)}). Download it again.") from None
        return [Row(values, path, number, "row") for number, values in enumerate(records, 1)]


def mmlu_redux(row: Row) -> Columns:
    return {
        "question": row.require("question").strip(),
        "choices": literal(row, "choices"),
        "answer": cell(row, ["answer", "groundtruth_answer"]),
        "error_type": row.require("error_type").strip().lower().replace(" ", "_"),
    }


def mgsm(row: Row) -> Columns:
    return {"answer": str(int(str(cell(row, ["answer_number", "answer"])).replace(",", "")))}


def simpleqa(row: Row) -> Columns:
    return {"answer": str(row.require("answer")), "topic": literal(row, "metadata")["topic"]}


def truthfulqa(row: Row) -> Columns:
    def sentences(*columns: str) -> list[str]:
        answers = cell(row, list(columns))
        texts = map(str.strip, answers.split(";") if isinstance(answers, str) else answers)
        return [text if text.endswith(".") else f"{text}." for text in texts if text]

    question = cell(row, ["question", "Question"]).strip()
    return {
        "id": digest([question]),  # as for the multiple-choice tasks
        "question": question,
        "true": list(dict.fromkeys([*sentences("correct_answers", "Correct Answers"), _NO_COMMENT])),
        "false": sentences("incorrect_answers", "Incorrect Answers"),
    }
