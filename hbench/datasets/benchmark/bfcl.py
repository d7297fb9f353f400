"""The Berkeley Function Calling Leaderboard, whose accepted answers are files of their own."""

import dataclasses
from pathlib import Path
from typing import Any

from hbench.datasets.benchmark.loader import Benchmark
from hbench.errors import InputError
from hbench.files import Row
from hbench.records import Sample

_JSON_TYPES = {"dict": "object", "float": "number", "tuple": "array", "any": "string"}


class FunctionCalling(Benchmark):
    def read(self, path: Path) -> list[Row]:
        name = f"possible_answer/{path.name}"
        answers_path = self.file(name)
        if answers_path is None:
            raise InputError(f"{path} has no {name} beside it. Set dataset.path to the authors' data folder.")
        answers = {row.require("id"): row.require("ground_truth") for row in super().read(answers_path)}
        return [
            dataclasses.replace(row, values=row.values | {"ground_truth": answers.get(row.require("id"))})
            for row in super().read(path)
        ]

    def sample(self, row: Row, id: str, subset: str | None) -> Sample:
        if not row.values["ground_truth"]:
            raise row.error(f"{id} has no line under possible_answer/. Use files of one edition.")
        try:
            [[message]], [call] = row.require("question"), row.values["ground_truth"]
            tools = [
                tool | {"parameters": _json_schema(tool["parameters"])} for tool in row.require("function")
            ]
            fields = {"question": message["content"]}
        except (AttributeError, LookupError, TypeError, ValueError):
            raise row.error(
                "not one question with one call. Use BFCL's simple or multiple category."
            ) from None
        return Sample(id=id, fields=fields, gold=call, tools=tuple(tools), subset=subset)


def _json_schema(schema: dict[str, Any]) -> dict[str, Any]:
    """The schema with JSON's type names. BFCL uses Python's, which a strict server refuses."""
    converted = {key: value for key, value in schema.items() if key != "optional"}
    if "type" in schema:
        converted["type"] = _JSON_TYPES.get(schema["type"], schema["type"])
    if "properties" in schema:
        converted["properties"] = {name: _json_schema(each) for name, each in schema["properties"].items()}
    if converted.get("type") == "array":
        converted["items"] = _json_schema(schema.get("items", {}))
    return converted
