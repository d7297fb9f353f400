"""Tool calls, held against the values that BFCL accepts."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hbench._settings import as_list
from hbench.evaluators.base import Evaluator
from hbench.models.reasoning import split_reasoning
from hbench.records import Prediction, Sample, Score

_OMITTED = ""  # among an argument's accepted values: it may be left out
_IGNORED_IN_TEXT = re.compile(r"[ ,./\-_*^]")
_CALL_IN_TEXT = re.compile(
    r"<\|?(?:seed:)?tool_?call|\[TOOL_CALLS\]|<function=|<｜tool▁call|to=functions\."
    r'|\{\s{0,20}"name":\s{0,20}"[^"]{1,200}",\s{0,20}"(?:arguments|parameters)":',
    re.IGNORECASE,
)


@dataclass(kw_only=True)
class FunctionCall(Evaluator):
    """Right if the reply makes just the calls in `gold`, in any order.

    A call is `{function: {argument: [accepted values]}}`. `gold` is one, a list of them, or "any call".
    """

    strict_floats: bool = False  # refuse [1, 2] for [1.0, 2.0], as the leaderboard does

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        answer = "; ".join(f"{call.name}({call.arguments})" for call in prediction.tool_calls)
        if not prediction.tool_calls:
            text = split_reasoning(prediction.text)[1].strip()
            if _CALL_IN_TEXT.search(text):
                note = "It wrote a call in its text. The server's tool parser may be off."
                return self.verdict(sample, prediction, None, False).replace(note=note)
            if sample.gold == [] and (text or not prediction.cut_off):
                return self.verdict(sample, prediction, "no call", True)
            return self.verdict(sample, prediction, None, False).replace(note="It called no tool.")
        if sample.gold == []:
            return self.verdict(sample, prediction, answer, False).replace(note="No function suits.")
        try:
            calls = [(call.name, json.loads(call.arguments or "{}")) for call in prediction.tool_calls]
        except (ValueError, RecursionError):
            return self.verdict(sample, prediction, None, False).replace(note="The arguments are not JSON.")
        fault = None if isinstance(sample.gold, str) else _calls_fault(calls, sample)
        if self.strict_floats and not (fault or isinstance(sample.gold, str)):
            fault = _whole_numbers_fault(calls, sample)
        return self.verdict(sample, prediction, answer, fault is None).replace(note=fault)


def _calls_fault(calls: list[tuple[str, Any]], sample: Sample) -> str | None:
    from hbench.evaluators.assignment import best_total

    wanted = as_list(sample.gold)
    if len(calls) != len(wanted):
        return f"It made {len(calls)} {'call' if len(calls) == 1 else 'calls'}, not {len(wanted)}."
    faults = [[_fault(*call, each, sample) for each in wanted] for call in calls]
    if best_total([[fault is None for fault in row] for row in faults]) == len(wanted):
        return None
    unwanted = (row[place] for place, row in enumerate(faults) if all(row))
    return next(unwanted, "It repeats a call, and lacks another.")


def _whole_numbers_fault(calls: list[tuple[str, Any]], sample: Sample) -> str | None:
    of_floats = {
        (function.replace(".", "_"), name)
        for call in as_list(sample.gold)
        for function, accepted in call.items()
        for name, values in accepted.items()
        if all(isinstance(each, list) and each and isinstance(each[0], float) for each in values)
    }
    for function, arguments in calls:
        for name, value in arguments.items():
            if (function.replace(".", "_"), name) in of_floats and int in map(type, value):
                return f"{name} has an integer in a list of floats."
    return None


def _fault(name: str, arguments: Any, gold: dict[str, Any], sample: Sample) -> str | None:
    [(wanted, accepted)] = gold.items()
    # Outputs recorded elsewhere may have the name as it was sent, since servers forbid dots.
    if name not in (wanted, wanted.replace(".", "_")):
        return f"It called {name}, not {wanted}."
    if not isinstance(arguments, dict):
        return "The arguments are not an object."
    schema: dict[str, Any] = next((tool["parameters"] for tool in sample.tools if tool["name"] == wanted), {})
    if missing := [name for name in schema.get("required", []) if name not in arguments]:
        return f"{missing[0]} is missing."
    return _object_fault(arguments, accepted, schema, 0)


def _object_fault(
    given: dict[str, Any], accepted: dict[str, Any], schema: Mapping[str, Any], depth: int
) -> str | None:
    if depth > 1 and given == accepted:  # this deep, some answers are plain values and not lists of them
        return None
    # A few answers give no values for a required list, where they mean the empty one.
    accepted = {name: as_list(values) or [[]] for name, values in accepted.items()}
    for name, value in given.items():
        if name not in accepted:
            return f"{name} is not expected."
        kind = schema.get("properties", {}).get(name, {})
        if not any(_matches(value, each, kind, depth) for each in accepted[name]):
            return f"{name} has a value that is not accepted."
    missing = [name for name, values in accepted.items() if name not in given and _OMITTED not in values]
    return f"{missing[0]} is missing." if missing else None


def _matches(value: Any, wanted: Any, schema: Mapping[str, Any], depth: int) -> bool:
    if wanted == _OMITTED and schema.get("type", "string") != "string":
        return bool(value == [] and schema["type"] == "array")
    if isinstance(wanted, dict):
        return isinstance(value, dict) and _object_fault(value, wanted, schema, depth + 1) is None
    if isinstance(wanted, list):
        same_length = isinstance(value, list) and len(value) == len(wanted)
        items = schema.get("items", {})
        return same_length and all(_matches(a, b, items, depth) for a, b in zip(value, wanted, strict=True))
    if isinstance(wanted, str):
        return isinstance(value, str) and _folded(value) == _folded(wanted)
    if isinstance(value, bool) != isinstance(wanted, bool):
        return False
    return value == wanted and not (isinstance(value, float) and schema.get("type") == "integer")


def _folded(text: str) -> str:
    return _IGNORED_IN_TEXT.sub("", text).lower().replace("'", '"')
