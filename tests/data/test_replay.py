import json
from pathlib import Path

import pytest

from tests.support import read_jsonl, shared, write_jsonl

REPLAY = ["model=replay", "model.path=out.jsonl", "dataset.path=sums.jsonl"]


@pytest.fixture
def replay(hbench):
    """Scores these outputs against the answers 1, 2 and 3."""
    write_jsonl("sums.jsonl", [{"question": f"{n} + 0", "answer": n} for n in (1, 2, 3)])

    def replay(lines, *arguments, status=0):
        write_jsonl("out.jsonl", [line if isinstance(line, dict) else {"prediction": line} for line in lines])
        return hbench(*REPLAY, *arguments, status=status)

    return replay


def outcomes(result):
    return [score["outcome"] for score in result.scores]


@pytest.mark.parametrize(
    ("system", "correct"),
    [("6b_finetuning", 286), ("6b_verification", 515), ("175b_finetuning", 458), ("175b_verification", 742)],
)
def test_recorded_gsm8k_systems_get_their_authors_scores(hbench, system, correct):
    folder = shared("data/gsm8k")
    recorded = folder / "example_model_solutions.jsonl"

    result = hbench(
        "model=replay",
        f"model.path={recorded}",
        f"model.columns.prediction={system}.solution",
        "dataset=gsm8k",
        f"dataset.path={folder}",
    )

    assert (result.headline["correct"], result.headline["n"]) == (correct, 1319)
    labels = [line[system]["is_correct"] for line in read_jsonl(recorded)]
    assert [outcome == "correct" for outcome in outcomes(result)] == labels


def test_outputs_are_matched_by_id_or_else_by_order(replay):
    by_id = [{"id": 2, "prediction": 3}, {"id": "0", "prediction": "1"}, {"id": 1, "prediction": "9"}]

    assert outcomes(replay(by_id)) == ["correct", "wrong", "correct"]
    assert outcomes(replay(by_id, "model.columns.id=null")) == ["wrong", "wrong", "wrong"]
    assert outcomes(replay(["1", "", "3"])) == ["correct", "unparsed", "correct"]
    assert outcomes(replay(["1", "9", "3"], "dataset.limit=2")) == ["correct", "wrong"]


def test_recorded_failures_and_cut_offs_keep_their_outcomes(replay):
    lines = [
        {"error": "HTTP 500: 1"},
        {"prediction": "First 2", "finish_reason": "length"},
        "<think>1</think>3",
    ]

    result = replay(lines, "max_failed=1")

    assert outcomes(result) == ["failed", "truncated", "correct"]
    assert result.summary["perf"] == []


def test_a_list_holds_a_samples_draws(replay):
    lists = [["1", "1", "0", "0"], ["2", "2", "2", "2"], ["0", "0", "0", "0"]]

    assert [score["score"] for score in replay(lists).scores] == [0.5, 1, 0]
    assert [score["score"] for score in replay(lists, "repeats=2").scores] == [1, 1, 0]


@pytest.mark.parametrize(
    ("lines", "arguments", "message"),
    [
        (["1", "2"], [], "has 2 outputs for 3 samples"),
        (["1"] * 4, [], "has 4 outputs for 3 samples"),
        (["1"] * 4, ["dataset.limit=2"], "has 4 outputs for 2 samples"),
        ([{"id": n, "prediction": ""} for n in (0, 1)], [], "no output for 1 of 3 samples, such as id '2'"),
        ([{"id": n, "prediction": ""} for n in (1, 2, 3)], [], "count from 0"),
        (
            [{"id": n, "prediction": ""} for n in (0, 1, 2, 3)],
            [],
            "line 4, column 'id': sums has no sample '3'",
        ),
        ([{"id": n, "prediction": ""} for n in (0, 1, 1)], [], "line 3, column 'id': '1' is also on line 2"),
        ([{"id": 0, "prediction": ""}, "2", "3"], [], "line 2, column 'id': no id"),
        ([["1", "1"], ["2"], ["3", "3"]], [], "line 2, column 'prediction': 1 recorded, but line 1 has 2"),
        (["1", "2", "3"], ["repeats=2"], "1 recorded, but repeats=2"),
        (["1", None, "3"], [], "line 2, column 'prediction': has no value"),
        (["1", [], "3"], [], "line 2, column 'prediction'"),
        (["1", {"prediction": {"text": "2"}}, "3"], [], "is not text"),
        ([{"output": "1"}] * 3, [], "model.columns.prediction=NAME"),
        (["1", "2", {"tool_calls": ["f()"]}], [], "line 3, column 'tool_calls'"),
    ],
)
def test_outputs_that_do_not_match_are_refused(replay, lines, arguments, message):
    result = replay(lines, *arguments, status=2)

    assert message in " ".join(result.stderr.split())
    assert not list(result.run_dir.glob("predictions/*/*"))


def test_a_spreadsheets_outputs_keep_their_indentation(hbench, replay):
    Path("out.csv").write_bytes("Run 7\r\nID;Prediction \r\n1;    2\r\n0;\r\n2;3\r\n".encode("utf-16"))

    result = hbench(*REPLAY[::2], "model.path=out.csv")

    assert [line["prediction"] for line in result.predictions] == ["", "    2", "3"]
    assert "above its header" in str(result.summary["notes"])


def test_tool_calls_come_plain_or_as_a_server_sent_them(replay):
    call = {"name": "add", "arguments": {"a": 1.5}}
    wrapped = {"type": "function", "function": {"name": "add", "arguments": '{"a": 1.5}'}}

    result = replay([{"tool_calls": [call]}, {"prediction": None, "tool_calls": [wrapped]}, "3"])

    calls = [line.get("tool_calls") for line in result.predictions]
    assert calls == [[{"name": "add", "arguments": '{"a": 1.5}'}]] * 2 + [None]


def test_a_runs_own_predictions_replay_to_the_same_scores(hbench, serve, replay):
    server = serve(lambda body: str(body["seed"] % 3 + 1))
    first = hbench(*server.arguments, "model.temperature=1", "dataset.path=sums.jsonl", "repeats=4")

    again = replay(first.predictions[::-1])

    assert again.scores == first.scores


def test_changed_outputs_cannot_be_resumed_and_missing_ones_can_be_rescored(hbench, replay):
    replay(["1", "2", "3"], "run_dir=run")

    assert "changed" in replay(["1", "2", "4"], "run_dir=run", status=2).stderr
    Path("out.jsonl").unlink()
    assert hbench(*REPLAY, "mode=eval", "run_dir=run").headline["value"] == 100


def test_conversations_replay_turn_by_turn(hbench):
    talk = [{"role": role, "content": "..."} for role in ("user", "assistant", "user")]
    Path("talks.json").write_text(json.dumps([{"messages": talk, "answer": "4"}]))
    command = [*REPLAY[:2], "dataset=sharegpt", "dataset.path=talks.json"]

    write_jsonl("out.jsonl", [{"turns": ["2", "4"]}])
    first = hbench(*command)
    assert ([turn["text"] for turn in first.predictions[0]["turns"]], outcomes(first)) == (
        ["2", "4"],
        ["correct"],
    )

    write_jsonl("out.jsonl", first.predictions)
    assert hbench(*command).predictions == first.predictions

    write_jsonl("out.jsonl", [{"prediction": "4"}])
    assert "has 2 turns" in " ".join(hbench(*command, status=2).stderr.split())
    assert outcomes(hbench(*command, "inferencer.infer_mode=last")) == ["correct"]


@pytest.mark.parametrize("ids", [[None] * 3, [0, 1, 2]], ids=["by order", "by id"])
def test_a_line_with_another_samples_question_is_refused(replay, ids):
    lines = [
        {"id": id, "question": f"{n} + 0", "prediction": n} for id, n in zip(ids, (1, 3, 2), strict=True)
    ]

    assert "line 2, column 'question': is that of sample '2'" in replay(lines, status=2).stderr


def test_ids_under_another_name_are_not_passed_over(replay):
    lines = [{"idx": n - 1, "prediction": n} for n in (1, 3, 2)]

    assert "model.columns.id=idx" in replay(lines, status=2).stderr
    assert replay(lines, "model.columns.id=idx").headline["correct"] == 3
    assert replay(lines, "model.columns.id=null").headline["correct"] == 1


def test_a_table_can_say_that_there_was_no_error(replay):
    Path("out.csv").write_text("prediction,error\n1,False\n2,None\n3,timed out\n")

    assert outcomes(replay([], "model.path=out.csv", status=1)) == ["correct", "correct", "failed"]


def test_lists_in_a_table_are_noted_as_single_replies(replay):
    Path("out.csv").write_text("prediction\n" + "\"['1', '1']\"\n" * 3)

    assert "was scored as one reply" in replay([], "model.path=out.csv").stdout
