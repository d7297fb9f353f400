"""Tool calls, held against the values that BFCL accepts."""

import json
import re
from collections.abc import Mapping
from typing import Any

from hbench.evaluators.base import Evaluator
from hbench.records import Prediction, Sample, Score

_OMITTED = ""  # among an argument's accepted values: it may be left out
_IGNORED_IN_TEXT = re.compile(r"[ ,./\-_*^]")


class FunctionCall(Evaluator):
    """Right if the reply makes just the one call in `gold`, `{function: {argument: [accepted values]}}`."""

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        if not prediction.tool_calls:
            return self.verdict(sample, prediction, None, False).replace(note="It called no tool.")
        try:
            calls = [(call.name, json.loads(call.arguments or "{}")) for call in prediction.tool_calls]
        except (ValueError, RecursionError):
            return self.verdict(sample, prediction, None, False).replace(note="The arguments are not JSON.")
        fault = _fault(calls, sample)
        answer = "; ".join(f"{call.name}({call.arguments})" for call in prediction.tool_calls)
        return self.verdict(sample, prediction, answer, fault is None).replace(note=fault)


def _fault(calls: list[tuple[str, Any]], sample: Sample) -> str | None:
    [(wanted, accepted)] = sample.gold.items()
    name, arguments = calls[0]
    if len(calls) > 1:
        return f"It made {len(calls)} calls, not one."
    # Outputs recorded elsewhere may have the name as it was sent, since servers forbid dots.
    if name not in (wanted, wanted.replace(".", "_")):
        return f"It called {name}, not {wanted}."
    if not isinstance(arguments, dict):
        return "The arguments are not an object."
    schema: dict[str, Any] = next((tool["parameters"] for tool in sample.tools if tool["name"] == wanted), {})
    if missing := [name for name in schema.get("required", []) if name not in arguments]:
        return f"{missing[0]} is missing."
    return _object_fault(arguments, accepted, schema)


def _object_fault(given: dict[str, Any], accepted: dict[str, Any], schema: Mapping[str, Any]) -> str | None:
    for name, value in given.items():
        if name not in accepted:
            return f"{name} is not expected."
        kind = schema.get("properties", {}).get(name, {})
        if not any(_matches(value, each, kind) for each in accepted[name]):
            return f"{name} has a value that is not accepted."
    missing = [name for name, values in accepted.items() if name not in given and _OMITTED not in values]
    return f"{missing[0]} is missing." if missing else None


def _matches(value: Any, wanted: Any, schema: Mapping[str, Any]) -> bool:
    if wanted == _OMITTED and schema.get("type", "string") != "string":
        return bool(value == [] and schema["type"] == "array")
    if isinstance(wanted, dict):
        return isinstance(value, dict) and _object_fault(value, wanted, schema) is None
    if isinstance(wanted, list):
        same_length = isinstance(value, list) and len(value) == len(wanted)
        items = schema.get("items", {})
        return same_length and all(_matches(a, b, items) for a, b in zip(value, wanted, strict=True))
    if isinstance(wanted, str):
        return isinstance(value, str) and _folded(value) == _folded(wanted)
    if isinstance(value, bool) != isinstance(wanted, bool):
        return False
    return value == wanted and not (isinstance(value, float) and schema.get("type") == "integer")


def _folded(text: str) -> str:
    return _IGNORED_IN_TEXT.sub("", text).lower().replace("'", '"')
