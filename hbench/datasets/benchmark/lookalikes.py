"""Tells apart the benchmarks whose files have the same columns, and would be read as one another's."""

from collections.abc import Iterator
from typing import Any

from hbench._settings import digest
from hbench.files import Row

# The `mark` of the question that opens a benchmark's files. One without any can still refuse the others'.
_FIRST_QUESTIONS = {
    "afqmc": "4d2217bf",
    "aime24": "eef614fb",
    "aime25": "64262fa4 467e4f47",
    "aime26": "",
    "arc": "66b41556 3d4a934e",
    "ax_b": "c45b0d94",
    "ax_g": "4a2ec51a",
    "bustm": "04ca31a6 60901d76",
    "ceval": "56abc120",
    "cluewsc": "4e2f804e 676966cc",
    "cmnli": "22861d12",
    "cmrc": "c3783973",
    "commonsense_qa": "f0ccc923",
    "drcd": "a9ad75ab",
    "gsm8k": "0bce9d4e",
    "lambada": "59a8283b",
    "math500": "71b5b918",
    "mbpp": "3205404e",
    "nq_open": "b48bb48a",
    "ocnli": "a00baf39",
    "ocnli_fc": "e463f439 aacbc738",
    "openbookqa": "c1f9f07a",
    "openbookqa_fact": "c1f9f07a",
    "race": "64789df2",
    "rte": "0ae37884",
    "simpleqa": "496f798c",
    "squad": "d6d2dad2",
    "squad_v2": "d6d2dad2",
    "strategyqa": "306bb620",
    "triviaqa": "78b6834b",
    "wsc": "318b1497",
}


def mark(text: str) -> str:
    """A digest of a text's letters and digits, since copies differ in spacing and markup."""
    return digest(["".join(filter(str.isalnum, text))])[:8]


def other_owner(name: str, first: Row) -> str | None:
    """The benchmark whose file opens with this row, if that is known not to be `name`."""
    if name not in _FIRST_QUESTIONS:
        return None
    marks = set(map(mark, _first_texts(first.values)))
    owners = [owner for owner, known in _FIRST_QUESTIONS.items() if marks & set(known.split())]
    if "\n#### " in str(first.values.get("answer")):
        owners.append("gsm8k")
    return owners[0] if owners and name not in owners else None


def _first_texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value[:1]:
            yield from _first_texts(each)
