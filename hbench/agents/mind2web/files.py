"""Mind2Web's files of tasks, and the ranks that its authors' small model gave to each step's elements."""

import codecs
import pickle
from collections import defaultdict
from pathlib import Path
from typing import Any, Literal

import msgspec

from hbench.errors import InputError
from hbench.files import read_json

Ranks = dict[str, dict[str, int]]  # by step, then by element; 0 is the best


class Candidate(msgspec.Struct):
    backend_node_id: str
    rank: int | None = None


class Operation(msgspec.Struct):
    op: Literal["CLICK", "SELECT", "TYPE"]
    value: str = ""


class Step(msgspec.Struct):
    action_uid: str
    cleaned_html: str
    operation: Operation
    pos_candidates: list[Candidate]
    neg_candidates: list[Candidate]


class RecordedTask(msgspec.Struct):
    annotation_id: str
    confirmed_task: str
    action_reprs: list[str]
    actions: list[Step]


def read_tasks(file: Path) -> list[RecordedTask]:
    """Decoded straight into what is used, since most of a file is raw HTML that is not."""
    try:
        return msgspec.json.decode(file.read_bytes().removeprefix(codecs.BOM_UTF8), type=list[RecordedTask])
    except (OSError, ValueError) as error:
        raise InputError(f"{file} is no list of Mind2Web's tasks ({error}). Check dataset.path.") from None


def read_ranks(file: Path) -> Ranks:
    try:
        if file.suffix == ".json":
            return msgspec.convert(read_json(file)["ranks"], Ranks)
        with file.open("rb") as stream:
            return msgspec.convert(_PlainData(stream).load()["ranks"], Ranks)
    except InputError:
        raise
    except Exception as error:  # a damaged pickle can raise anything
        raise InputError(
            f"{file} holds no ranks ({error!s:.100}). Set dataset.ranks to Mind2Web's scores_all_data.pkl."
        ) from None


class _Unread:
    """Stands for a NumPy number. Only the scores are such, and they are not needed."""

    def __init__(self, *_: Any) -> None: ...

    def __setstate__(self, _: Any) -> None: ...


class _PlainData(pickle.Unpickler):
    """Loads mappings and numbers, and runs none of the code that a pickle may name."""

    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] == "numpy" or (module, name) == ("_codecs", "encode"):
            return _Unread
        if found := {"collections.defaultdict": defaultdict, "builtins.dict": dict}.get(f"{module}.{name}"):
            return found
        raise pickle.UnpicklingError(f"it names {module}.{name}, which is not plain data")
