"""BFCL's multi-turn sets against a recording and the gold calls, and then played live."""

import json
from importlib.util import find_spec
from pathlib import Path

import pytest

from hbench.agents.bfcl.dataset import SUBSETS
from tests.support import need, read_jsonl, shared, write_jsonl
from tests.support.bfcl_multi_turn import gold_rows, verdict_of
from tests.support.docs import page_commands
from tests.support.tool_agents import CallingServer, call, in_order

BFCL = "dataset=bfcl_multi_turn"
FIRST = BFCL, "dataset.subsets=base", "dataset.limit=1"


@pytest.fixture(autouse=True)
def folder():
    need(find_spec("bfcl_eval"), "bfcl-eval, which `make install` adds")
    return shared("data/bfcl_multi_turn")


def replay(rows):
    return "model=replay", f"model.path={write_jsonl('results.jsonl', rows)}"


def results_of(result):
    return [
        entry["content"] for entry in result.predictions[0]["details"]["history"] if entry["role"] == "tool"
    ]


def test_replay_gives_the_recorded_verdicts(hbench, folder):
    recorded = {
        row["id"]: row["error_type"] for path in folder.glob("recorded/*") for row in read_jsonl(path)
    }

    result = hbench(
        "model=replay", f"model.path={folder}/recorded", BFCL, f"dataset.path={folder}", "dataset.limit=40"
    )

    assert result.headline["n"] == 160
    assert [verdict_of(score) for score in result.scores] == [
        recorded[score["id"]] for score in result.scores
    ]
    assert 0 < result.headline["correct"] < 160


def test_a_row_with_more_turns_than_its_entry_is_wrong(hbench, folder):
    row = next(gold_rows(folder, "base"))
    row["result"].append([[{"ls": "{}"}]])

    assert hbench(*replay([row]), *FIRST).headline["wrong"] == 1


def test_a_model_that_makes_the_gold_calls_passes(hbench, serve, folder):
    rows = [next(gold_rows(folder, subset)) for subset in SUBSETS]
    replies = iter([each for row in rows for turn in row["result"] for each in [*turn, None]])
    server = serve(lambda body: list(r[0].items()) if (r := next(replies)) else "Done.", kind=CallingServer)

    result = hbench(
        *page_commands("bfcl-multi-turn.md")[0],
        *server.arguments[1:],
        "dataset.limit=1",
        "model.batch_size=1",
    )

    assert (result.headline["correct"], result.headline["n"]) == (4, 4)
    offered = [[tool["function"]["name"] for tool in body["tools"]] for body in server.bodies]
    told = next(
        n for n, body in enumerate(server.bodies) if "more functions" in body["messages"][-1]["content"]
    )
    assert offered[told] == [*offered[told - 1], "sort"]
    assert '"dict"' not in json.dumps(server.bodies[0]["tools"])
    assert server.bodies[0]["messages"][0]["role"] == "user"


def test_each_repeat_starts_afresh_and_a_turn_has_a_limit(hbench, serve):
    server = serve(lambda body: [call("mkdir", dir_name="new")], kind=CallingServer)

    result = hbench(*server.arguments, *FIRST, "repeats=2")

    assert len(server.bodies) == 2 * 21
    first, second = (draw["details"] for draw in result.predictions[0]["repeats"])
    assert first["history"] == second["history"]
    assert (first["episode"]["refused_calls"], first["status"]) == (20, "task limit reached")


def test_arguments_that_cannot_be_read_end_the_turn(hbench, serve):
    server = serve(in_order([call("pwd"), ("cd", "{")], "Done."), kind=CallingServer)

    result = hbench(*server.arguments, *FIRST)

    assert verdict_of(result.scores[0]) == "multi_turn:empty_turn_model_response"
    assert [message["role"] for message in server.bodies[1]["messages"][2:]] == ["tool", "tool", "user"]
    assert result.predictions[0]["details"]["episode"]["malformed_calls"] == 1


def test_nothing_that_a_model_writes_is_evaluated_or_runs_for_long(hbench, serve, folder):
    name = "BFCL_v4_multi_turn_base.json"
    entry = {"id": "multi_turn_base_0", "question": [[{"role": "user", "content": "Go."}]]}
    Path("data/possible_answer").mkdir(parents=True)
    write_jsonl(f"data/{name}", [entry | {"involved_classes": ["MathAPI", "TicketAPI"]}])
    write_jsonl(f"data/possible_answer/{name}", [{"id": entry["id"], "ground_truth": [["power(2, 10)"]]}])
    calls = [
        call("open('made', 'w').close"),
        call("_load_scenario", scenario={}),
        call("power", base=9, exponent=10**12),
    ]
    calls += [
        call("logarithm", value=3, base=2, precision="1000000000"),
        call("round_number", number=5, decimal_places=-(10**10)),
    ]
    server = serve(in_order([*calls, call("power", base=2, exponent=10)], "Done."), kind=CallingServer)

    result = hbench(*server.arguments, *FIRST, "dataset.path=data")

    assert [text.endswith("not found.") for text in results_of(result)[:2]] == [True, True]
    assert results_of(result)[2:] == [
        *["Error during execution: more than 5000 digits"] * 3,
        '{"result": 1024}',
    ]
    assert result.headline["correct"] == 1
    assert not Path("made").exists()


@pytest.mark.parametrize(
    "form", ["[{name}({python})]", '<tool_call>\n{{"name": "{name}", "arguments": {json}}}\n</tool_call>']
)
def test_calls_that_were_recorded_as_text_are_read(hbench, folder, form):
    def written(reply):
        [(name, arguments)] = reply[0].items()
        python = ", ".join(f"{key}={value!r}" for key, value in json.loads(arguments).items())
        return form.format(name=name, python=python, json=arguments)

    row = next(gold_rows(folder, "base"))
    row["result"] = [
        ["[cd(folder=open('made', 'w'))]", *map(written, turn), "Done."] for turn in row["result"]
    ]

    assert hbench(*replay([row]), BFCL, "dataset.limit=1").headline["correct"] == 1
    assert not Path("made").exists()


def test_rows_that_are_cut_short_or_broke_down_are_no_success(hbench, folder):
    first, second, third, fourth, *_ = gold_rows(folder, "base")
    first["result"].pop()
    second["result"] = "Error during inference: timed out"
    third["result"] = [[] for _ in third["result"]]

    result = hbench(*replay([first, second, third, fourth]), BFCL, "dataset.limit=4", status=1)

    assert [score["outcome"] for score in result.scores] == ["wrong", "failed", "wrong", "correct"]
    assert "Without miss_func, miss_param, long_context, the headline is not" in result.stdout


@pytest.mark.parametrize(
    ("rows", "arguments", "message"),
    [
        ([{"id": "multi_turn_base_0", "result": []}], [], "has no episode for 199 of 200 samples"),
        ([{"id": "multi_turn_base_0", "result": []}] * 2, [], "has an earlier row too"),
        ([{"id": "multi_turn_base_0", "prediction": "A"}], [], "result"),
        ([{"id": "simple_0", "result": [{"f": "{}"}]}], [], "is no turn"),
        ([{"id": "multi_turn_base_0", "result": []}], ["dataset.subsets=bsae"], "Did you mean base?"),
        ([{"id": "multi_turn_base_0", "result": []}], ["dataset.path=."], "has no BFCL_v4_multi_turn_*.json"),
    ],
)
def test_a_slip_is_one_clear_error(hbench, rows, arguments, message):
    assert message in hbench(*replay(rows), BFCL, *arguments, status=2).stderr


def test_the_install_is_named_before_any_request(hbench, serve, folder, monkeypatch):
    monkeypatch.setattr("hbench.agents.bfcl.dataset.find_spec", lambda name: None)
    server = serve()

    result = hbench(*server.arguments, *FIRST, f"dataset.path={folder}", status=2)

    assert "pip install --no-deps bfcl-eval" in result.stderr
    assert not server.bodies
