import json
from collections import Counter

import pytest

from tests.support import write_jsonl


@pytest.mark.parametrize(("dataset", "episodes"), [("dbbench", 3), ("os_interaction", 1)])
def test_a_real_model_plays_to_the_end(hbench, bubblewrap, dataset, episodes):
    model = "model.name=distilbert/distilgpt2", "model.max_out_len=8"

    result = hbench(*model, f"dataset={dataset}", "dataset.limit=1", "dataset.max_rounds=2")

    report = json.loads(next(result.run_dir.glob("scores/*/*/overall.json")).read_text())
    rows = {row["metric"]: row["value"] for row in result.summary["results"] if "subset" not in row}
    assert (report["total"], result.headline["failed"]) == (episodes, 0)
    for status, count in Counter(line["details"]["status"] for line in result.predictions).items():
        assert report["validation"][status] == pytest.approx(count / episodes)
        assert rows[f"status: {status}"] == pytest.approx(100 * count / episodes, abs=0.01)
    assert all(line["turns"][0]["input_tokens"] > 100 for line in result.predictions)


def test_a_question_that_does_not_fit_the_window_is_never_cut(hbench):
    result = hbench("model.name=distilbert/distilgpt2", "model.max_seq_len=64", "dataset=dbbench")

    assert {line["details"]["status"] for line in result.predictions} == {"agent context limit"}
    assert result.headline["truncated"] == 8


def test_a_replayed_reply_is_given_at_every_turn(hbench):
    write_jsonl("replies.jsonl", [{"prediction": 'Final Answer: ["Old Light"]'}] * 8)
    assert hbench("model=replay", "model.path=replies.jsonl", "dataset=dbbench").headline["correct"] == 1
