import json
import signal
from collections import Counter
from pathlib import Path

import pytest

from tests.support import wait_until, write_jsonl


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


OWN_MODEL = """
import time
from pathlib import Path
from hbench.models import LocalModel
from hbench.records import Reply

class Counting(LocalModel):
    def generate(self, requests):
        return [Reply(text=f"Final Answer: {len(requests)}") for _ in requests]

class Endless(LocalModel):
    def generate(self, requests):
        Path("generating").touch()
        while True:
            time.sleep(0.01)
"""


def own_model(name):
    Path("own_models.py").write_text(OWN_MODEL)
    Path("conf/model").mkdir(parents=True)
    Path("conf/model/own.yaml").write_text(f"_target_: own_models.{name}\n")
    return "--config-dir", "conf", "model=own", "dataset=dbbench"


def test_episodes_share_a_batch(hbench, monkeypatch):
    monkeypatch.setattr("hbench.models.batching._GATHERING_S", 60)
    result = hbench(*own_model("Counting"), "dataset.concurrency=4")
    assert {line["prediction"] for line in result.predictions} == {"Final Answer: 4"}


def test_ctrl_c_does_not_wait_for_the_batch(hbench):
    process = hbench.spawn(*own_model("Endless"))
    wait_until(Path("generating").exists)

    process.send_signal(signal.SIGINT)

    assert "Traceback" not in hbench.finish(process, status=130).stderr
