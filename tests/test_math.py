"""MATH in each layout that it comes in, with MATH-500's problems standing in for the whole."""

import json
from collections import defaultdict

import pytest

from hbench.errors import InputError
from tests.support import read_jsonl, shared, write_jsonl
from tests.support.benchmarks import dataset


@pytest.fixture(scope="module")
def published():
    return read_jsonl(shared("data/math500/test.jsonl"))


def original(row):
    return {
        "problem": row["problem"],
        "level": "Level 1",
        "type": row["subject"],
        "solution": row["solution"],
    }


def test_each_layout_gives_the_published_answers(published, tmp_path, hub):
    configs = defaultdict(lambda: {"test": []})
    for row in published:
        configs[row["unique_id"].split("/")[1]]["test"].append(original(row))
        (path := tmp_path / "authors/MATH" / row["unique_id"]).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(original(row), indent=4))
    hub.add("EleutherAI/hendrycks_math", configs)
    (tmp_path / "math").mkdir()
    (tmp_path / "math/math.json").write_text(json.dumps(dict(enumerate(map(original, published))), indent=4))

    opencompass = dataset("math", data_root=str(tmp_path))
    assert [sample.gold for sample in opencompass.samples] == [row["answer"] for row in published]
    assert "500 questions where math has 5,000" in opencompass.notes(load_run=False)[0]
    by_id = {sample.id: sample for sample in opencompass.samples}
    for other in (dataset("math"), dataset("math", path=tmp_path / "authors")):
        assert {sample.id: sample for sample in other.samples} == by_id


def test_worked_solutions_score_full_marks_and_a_constant_its_share(published, hbench):
    write_jsonl("test.jsonl", rows := published[::12])

    def score(replies):
        write_jsonl("replies.jsonl", [{"prediction": reply} for reply in replies])
        replay = "model=replay", "model.path=replies.jsonl"
        return hbench(*replay, "dataset=math", "dataset.path=test.jsonl").headline["correct"]

    assert score(row["solution"] for row in rows) == len(rows)
    assert score(["\\boxed{4}"] * len(rows)) == sum(row["answer"] == "4" for row in rows) > 0


def test_another_benchmarks_rows_are_refused():
    with pytest.raises(InputError, match="solution"):
        _ = dataset("math", path=shared("data/gsm8k")).samples
