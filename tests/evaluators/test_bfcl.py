import json

import pytest
from aiohttp import web

from hbench._settings import as_list
from hbench.evaluators import FunctionCall
from hbench.records import ToolCall
from tests.evaluators.support import pair
from tests.support import read_jsonl, shared, write_jsonl
from tests.support.benchmarks import dataset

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
        given = {
            name: [each for each in as_list(values) or [[]] if each != ""] for name, values in value.items()
        }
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


def outcome_of(gold, *calls, text="", **details):
    tool_calls = [ToolCall("f", json.dumps({"x": x})) for x in calls]
    return FunctionCall().score(*pair(text, gold, tool_calls=tool_calls, **details)).outcome


def test_parallel_calls_come_in_any_order_and_each_counts_once():
    gold = [{"f": {"x": [1, 2]}}, {"f": {"x": [1]}}]
    assert outcome_of(gold, 1, 2) == outcome_of(gold, 2, 1) == outcome_of(gold, 1, 1) == "correct"
    assert outcome_of(gold, 2, 2) == outcome_of(gold, 1) == outcome_of(gold, 1, 2, 2) == "wrong"


def test_where_no_function_suits_silence_is_right_only_if_it_was_chosen():
    assert (outcome_of([], text="I cannot."), outcome_of([], 1)) == ("correct", "wrong")
    assert outcome_of([], text="<think>Perhaps f", cut_off=True) == "truncated"
    for text in ('<tool_call>{"name": "f"}</tool_call>', '{"name": "f", "parameters": {"x": 1}}'):
        assert outcome_of([], text=text) == "unparsed"
    assert (outcome_of("any call", 7), outcome_of("any call", text="No.")) == ("correct", "unparsed")


@pytest.fixture(scope="module")
def everything():
    return dataset("bfcl_all", data_root=str(shared("data"))).samples


def test_the_accepted_answers_pass_in_every_category_and_no_call_only_where_none_suits(everything):
    def right(sample, calls):
        tool_calls = [
            ToolCall(name, json.dumps(chosen(each, 0))) for call in calls for name, each in call.items()
        ]
        return FunctionCall().score(sample, pair("Hello.", None, tool_calls=tool_calls[::-1])[1]).score

    golds = [[{"f": {}}] if sample.gold == "any call" else as_list(sample.gold) for sample in everything]
    assert [
        sample.id for sample, gold in zip(everything, golds, strict=True) if not right(sample, gold)
    ] == []
    assert [sample for sample in everything if right(sample, [])] == [
        sample for sample in everything if sample.subset.endswith("irrelevance")
    ]
    assert len({sample.subset for sample in everything}) == 11


@pytest.mark.parametrize(
    "subset, file, changed_since, whole_numbers, total",
    [
        ("simple", "simple", {5, 183, 196}, {13, 82, 87, 103}, 365),
        ("multiple", "multiple_function", {64}, set(), 183),
        ("parallel", "parallel_function", {158}, set(), 180),
        ("parallel_multiple", "parallel_multiple_function", {141, 177, 179}, {67}, 167),
        ("irrelevance", "relevance", set(), set(), 187),
    ],
)
def test_the_leaderboards_verdicts(everything, subset, file, changed_since, whole_numbers, total):
    folder = shared("data/bfcl_outputs")
    results = read_jsonl(folder / f"result/gorilla_openfunctions_v1_test_{file}_result.json")
    wrong = {row["id"] - 1 for row in read_jsonl(folder / f"score/{file}_score.json")[1:]} ^ changed_since
    predictions = [
        pair(said, None)[1]
        if isinstance(said := row["result"], str)
        else pair("", None, tool_calls=[ToolCall(*item) for call in said for item in call.items()])[1]
        for row in results
    ]
    pairs = list(zip((sample for sample in everything if sample.subset == subset), predictions, strict=True))
    for strict, expected in ((True, wrong), (False, wrong - whole_numbers)):
        evaluator = FunctionCall(strict_floats=strict)
        assert {at for at, each in enumerate(pairs) if not evaluator.score(*each).score} == expected
    assert len(pairs) - len(wrong) == total


def test_a_live_question_is_sent_with_its_whole_conversation(hbench, serve, tmp_path):
    rows = read_jsonl(shared("data/bfcl_more/BFCL_v4_live_irrelevance.json"))
    unusual = [row for row in rows if len(row["question"][0]) > 2 or not row["function"]]
    write_jsonl("BFCL_v4_live_irrelevance.json", unusual)
    server = serve(lambda body: "None of these will do.")
    result = hbench(*server.arguments, "dataset=bfcl", "dataset.path=BFCL_v4_live_irrelevance.json")
    sent = [body["messages"] for body in server.bodies]
    assert all(row["question"][0] in sent for row in unusual)
    assert (result.headline["value"], result.headline["n"]) == (100, 6)
