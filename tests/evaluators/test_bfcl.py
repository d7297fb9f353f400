import json

import pytest
from aiohttp import web

from hbench.evaluators import FunctionCall
from hbench.records import ToolCall
from tests.evaluators.support import pair
from tests.support import read_jsonl, shared, write_jsonl

KINDS = {
    "city": "string",
    "days": "integer",
    "budget": "number",
    "stops": "array",
    "fast": "boolean",
    "who": "object",
}
TOOL = {
    "name": "trip.plan",
    "parameters": {
        "properties": {name: {"type": kind} for name, kind in KINDS.items()},
        "required": ["city"],
    },
}
ACCEPTED = {
    "city": ["New York, NY", "NYC"],
    "days": [1],
    "budget": [5.0, ""],
    "stops": [["a", "b"], ""],
    "fast": [True, ""],
    "who": [{"age": [30], "name": ["Li", ""]}, ""],
}
RIGHT = {"city": "NYC", "days": 1}


def scored(*calls, **details):
    tool_calls = [ToolCall(name, text if isinstance(text, str) else json.dumps(text)) for name, text in calls]
    sample, prediction = pair("", {"trip.plan": ACCEPTED}, tool_calls=tool_calls, **details)
    return FunctionCall().score(sample.replace(tools=(TOOL,)), prediction).outcome


@pytest.mark.parametrize(
    "change",
    [{}, {"city": "new york ny"}, {"budget": 5}, {"stops": ["A", "B"]}, {"stops": []}, {"who": {"age": 30}}],
)
def test_accepted_arguments(change):
    assert scored(("trip.plan", RIGHT | change)) == "correct"


@pytest.mark.parametrize(
    "change",
    [
        *[
            {"city": "Rome"},
            {"days": "1"},
            {"days": 1.0},
            {"days": True},
            {"fast": 1},
            {"budget": ""},
            {"budget": None},
        ],
        *[
            {"stops": ["b", "a"]},
            {"stops": ["a"]},
            {"who": {"name": "Li"}},
            {"who": {"age": 30, "x": 1}},
            {"x": 1},
        ],
    ],
)
def test_refused_arguments(change):
    assert scored(("trip.plan", RIGHT | change)) == "wrong"


def test_other_faults():
    assert scored(("trip.plan", {"city": "NYC"})) == scored(("trip.book", RIGHT)) == "wrong"
    assert scored(("trip.plan", RIGHT), ("trip.plan", RIGHT)) == scored(("trip.plan", [1])) == "wrong"
    assert scored() == scored(("trip.plan", '{"city": "NY')) == "unparsed"
    assert scored(("trip.plan", '{"city": "NY'), cut_off=True) == "truncated"


def chosen(value, which):
    """One of the calls that the accepted values describe."""
    if isinstance(value, dict):
        given = {name: [each for each in values if each != ""] for name, values in value.items()}
        return {name: chosen(values[which], which) for name, values in given.items() if values}
    return [chosen(each, which) for each in value] if isinstance(value, list) else value


def reference_calls(which):
    paths = sorted(shared("data/bfcl/possible_answer").iterdir())
    rows = [row for path in paths for row in read_jsonl(path)]
    return {
        row["id"]: {"name": name, "arguments": json.dumps(chosen(accepted, which))}
        for row in rows
        for name, accepted in row["ground_truth"][0].items()
    }


@pytest.mark.parametrize("which", [0, -1])
def test_the_reference_answers_pass(hbench, which):
    write_jsonl(
        "calls.jsonl", [{"id": id, "tool_calls": [call]} for id, call in reference_calls(which).items()]
    )
    run = hbench(
        "model=replay", "model.path=calls.jsonl", "dataset=bfcl", f"dataset.path={shared('data/bfcl')}"
    )
    assert [(score["id"], score["note"]) for score in run.scores if score["outcome"] != "correct"] == []
    assert {row.get("subset"): row["n"] for row in run.summary["results"]}.items() >= {
        None: 600,
        "simple": 400,
        "multiple": 200,
    }.items()


def test_from_the_hub_through_native_tool_calls(hbench, hub, serve):
    folder = shared("data/bfcl")
    names = {
        path: str(path.relative_to(folder)).replace("v4", "v3").replace("_python", "")
        for path in folder.rglob("*.json")
    }
    hub.add(
        "gorilla-llm/Berkeley-Function-Calling-Leaderboard",
        files={name: path.read_bytes() for path, name in names.items()},
    )

    def factorial_of_five(body):
        call = {
            "id": "1",
            "function": {"name": body["tools"][0]["function"]["name"], "arguments": '{"number": 5}'},
        }
        return web.json_response(
            {"choices": [{"message": {"tool_calls": [call]}, "finish_reason": "tool_calls"}]}
        )

    server = serve(factorial_of_five)
    run = hbench(*server.arguments, "dataset=bfcl", "dataset.limit=2")
    assert [score["outcome"] for score in run.scores] == ["wrong", "correct", "wrong", "wrong"]
    sent = json.dumps([body["tools"] for body in server.bodies])
    assert '"type": "object"' in sent
    assert not any(word in sent for word in ('"dict"', '"float"', "math.factorial"))
