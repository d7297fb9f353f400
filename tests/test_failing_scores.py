"""Inputs that were once scored or replayed wrongly, through the command."""

import pytest

from tests.support import shared


@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [
        ("08-tiny-values-equal", ["evaluator=math"], ["wrong", "wrong"]),
        ("09-hedge-in-two-boxes", [], ["unparsed", "unparsed"]),
        ("10-boxed-formula-read-as-option", [], ["correct"]),
        ("11-traditional-chinese-choice", [], ["correct", "correct"]),
        ("12-choice-by-elimination", [], ["correct", "correct"]),
        ("18-final-number-misread", [], ["correct", "correct", "wrong"]),
    ],
)
def test_replies_get_their_right_outcomes(hbench, name, arguments, expected):
    folder = shared(f"failing/{name}")

    result = hbench(
        "model=replay", f"model.path={folder}/preds.jsonl", f"dataset.path={folder}/data.jsonl", *arguments
    )

    assert [score["outcome"] for score in result.scores] == expected
    if name.startswith("18"):
        assert result.scores[2]["answer"] == "55"


def test_a_restated_question_is_read_through(hbench):
    folder = shared("failing/01-restated-question")

    result = hbench(
        "model=replay",
        f"model.path={folder}/preds.jsonl",
        "dataset=gsm8k",
        f"dataset.path={folder}/test.jsonl",
    )

    assert [score["outcome"] for score in result.scores] == ["correct", "correct"]


@pytest.mark.parametrize(
    "dataset",
    [
        ["dataset=burstgpt"],
        [
            "dataset=azure",
            "dataset.columns.context_tokens=Request tokens",
            "dataset.columns.generated_tokens=Response tokens",
        ],
    ],
)
def test_a_trace_in_seconds_is_sent_without_its_failed_row(hbench, serve, dataset):
    path = shared("failing/15-trace-in-seconds-with-failed-rows/trace.csv")

    result = hbench(*serve().arguments, *dataset, f"dataset.path={path}", "mode=perf")

    timings = [line["timings"] for line in result.predictions]
    due_s = sorted(each["sent_s"] - each["queued_ms"] / 1e3 for each in timings)
    assert [each - due_s[0] for each in due_s] == pytest.approx([0, 1, 3], abs=0.01)
    assert "1 row left out" in str(result.summary)
