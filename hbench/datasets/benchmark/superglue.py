"""What is unusual about SuperGLUE's rows, in the authors' files and on the hub."""

import re
from string import ascii_uppercase

from hbench.datasets.benchmark.convert import Columns
from hbench.files import Row

_CONNECTIVES = {"cause": "because", "effect": "therefore"}
_SPACE_OF_TOKENISING = re.compile(r""" (?=n't|[)"'.,])|(?<=[("]) """)


def copa(row: Row) -> Columns:
    premise = row.require("premise").strip()[:-1]  # without its full stop
    endings = [row.require(f"choice{number}") for number in (1, 2)]
    return {
        "opening": f"{premise} {_CONNECTIVES[row.require('question')]}",
        "endings": [text[0].lower() + text[1:] for text in endings],
    }


def wic(row: Row) -> Columns:
    return {"word": row.require("sentence1")[row.require("start1") : row.require("end1")]}


def wsc(row: Row) -> Columns:
    """The passage with its pronoun starred, since the same pronoun may stand in it twice."""
    target, text = row.values.get("target") or row.values, row.require("text")
    before, pronoun = " ".join(text.split()[: target["span2_index"]]), target["span2_text"]
    starred = f"{before} *{pronoun}*{text[len(before) + 1 + len(pronoun) :]}"
    return {
        "passage": _SPACE_OF_TOKENISING.sub("", starred),
        "noun": target["span1_text"],
        "pronoun": pronoun,
    }


def multirc(row: Row) -> Columns | list[Columns]:
    """One question for each candidate answer, as the hub has them."""
    if "paragraph" in row.values:
        return {"id": "{paragraph}/{question}/{answer}".format_map(row.require("idx"))}
    passage = row.require("passage")
    return [
        {
            "id": f"{row.require('idx')}/{question['idx']}/{answer['idx']}",
            "paragraph": passage["text"],
            "question": question["question"],
            "answer": answer["text"],
            "label": answer["label"],
        }
        for question in passage["questions"]
        for answer in question["answers"]
    ]


def record(row: Row) -> list[Columns]:
    passage = row.require("passage")
    if isinstance(passage, str):
        columns = map(row.require, ("query", "entities", "answers"))
        return [_cloze(row.require("idx")["query"], passage, *columns)]
    text = passage["text"]
    entities = [text[span["start"] : span["end"] + 1] for span in passage["entities"]]
    return [
        _cloze(query["idx"], text, query["query"], entities, [answer["text"] for answer in query["answers"]])
        for query in row.require("qas")
    ]


def _cloze(id: int, passage: str, query: str, entities: list[str], answers: list[str]) -> Columns:
    story, *highlights = passage.strip().split("\n@highlight\n")
    before, after = query.split("@placeholder", 1)
    # Options are lettered, so the few passages with more entities than letters lose their last wrong ones.
    options = sorted(list(dict.fromkeys([*answers, *entities]))[: len(ascii_uppercase)])
    right = [place for place, option in enumerate(options) if option in answers]
    return {
        "id": id,
        "passage": f"{story}\n\n" + "".join(f"  - {highlight}.\n" for highlight in highlights),
        "before": before,
        "after": after,
        "entities": options,
        "gold": right if len(right) > 1 else right[0],
    }
