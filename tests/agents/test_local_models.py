import json

import pytest

from tests.support import write_jsonl


@pytest.mark.parametrize(
    ("dataset", "episodes", "status"),
    [("dbbench", 8, "agent validation failed"), ("os_interaction", 6, "agent invalid action")],
)
def test_a_real_model_plays_to_the_end(hbench, bubblewrap, dataset, episodes, status):
    result = hbench("model.name=distilbert/distilgpt2", "model.max_out_len=8", f"dataset={dataset}")

    report = json.loads(next(result.run_dir.glob("scores/*/*/overall.json")).read_text())
    assert (report["total"], report["validation"][status]) == (episodes, 1)
    assert {row["metric"]: row["value"] for row in result.summary["results"]}[f"status: {status}"] == 100
    assert all(line["turns"][0]["input_tokens"] > 100 for line in result.predictions)


def test_a_question_that_does_not_fit_the_window_is_never_cut(hbench):
    result = hbench("model.name=distilbert/distilgpt2", "model.max_seq_len=64", "dataset=dbbench")

    assert {line["details"]["status"] for line in result.predictions} == {"agent context limit"}
    assert result.headline["truncated"] == 8


def test_a_replayed_reply_is_given_at_every_turn(hbench):
    write_jsonl("replies.jsonl", [{"prediction": 'Final Answer: ["Old Light"]'}] * 8)
    assert hbench("model=replay", "model.path=replies.jsonl", "dataset=dbbench").headline["correct"] == 1
