"""The Berkeley Function Calling Leaderboard, whose accepted answers are files of their own."""

import dataclasses
from pathlib import Path
from typing import Any

from hbench.datasets.base import question_place
from hbench.datasets.benchmark.loader import Benchmark
from hbench.errors import InputError
from hbench.files import Row
from hbench.records import Message, Sample

ANY_CALL = "any call"

_JSON_TYPES = {"dict": "object", "float": "number", "tuple": "array", "any": "string"}


@dataclasses.dataclass(kw_only=True)
class FunctionCalling(Benchmark):
    default_subsets: list[str] | None = None  # those that run when `subsets` names none; by default all

    def __post_init__(self) -> None:
        super().__post_init__()
        one_file = self.path and Path(self.path).suffix == ".json"  # which names its own subset
        if self.default_subsets and not self.subsets and not one_file:
            self.all_subsets = kept = self.default_subsets
            self.groups = {name: members for name, members in self.groups.items() if {*members} <= {*kept}}

    def read(self, path: Path) -> list[Row]:
        rows = super().read(path)
        if all("relevance" in str(row.require("id")) for row in rows):  # these have no accepted answers
            return rows
        name = f"possible_answer/{path.name}"
        answers_path = self.file(name)
        if answers_path is None:
            raise InputError(f"{path} has no {name} beside it. Set dataset.path to the authors' data folder.")
        answers = {row.require("id"): row.require("ground_truth") for row in super().read(answers_path)}
        return [
            dataclasses.replace(row, values=row.values | {"ground_truth": answers.get(row.require("id"))})
            for row in rows
        ]

    def sample(self, row: Row, id: str, subset: str | None) -> Sample:
        try:
            [turn] = row.require("question")
            messages = [Message(each["role"], each["content"]) for each in turn]
            tools = [
                tool | {"parameters": json_schema(tool["parameters"])} for tool in row.require("function")
            ]
            fields = {"question": messages[question_place(messages)].content}
            gold = _gold(row)
        except (AttributeError, LookupError, TypeError, ValueError):
            raise row.error("not a question of one turn. Use one of BFCL's single-turn categories.") from None
        conversation = () if [each.role for each in messages] == ["user"] else tuple(messages)
        return Sample(
            id=id, fields=fields, gold=gold, tools=tuple(tools), messages=conversation, subset=subset
        )


def _gold(row: Row) -> Any:
    """One call, a list of calls (empty if no function suits), or `ANY_CALL`."""
    id = str(row.require("id"))
    if "relevance" in id:
        return [] if "irrelevance" in id else ANY_CALL
    if not (calls := row.values["ground_truth"]):
        raise row.error(f"{id} has no line under possible_answer/. Use files of one edition.")
    return calls[0] if len(calls) == 1 else calls


def json_schema(schema: dict[str, Any]) -> dict[str, Any]:
    """The schema with JSON's type names. BFCL uses Python's, which a strict server refuses."""
    converted = {key: value for key, value in schema.items() if key != "optional"}
    if "type" in schema:
        converted["type"] = _JSON_TYPES.get(schema["type"], schema["type"])
    if "properties" in schema:
        converted["properties"] = {name: json_schema(each) for name, each in schema["properties"].items()}
    if converted.get("type") == "array":
        converted["items"] = json_schema(schema.get("items", {}))
    return converted
