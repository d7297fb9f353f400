import re

import pytest

from hbench.files.tokenizer import load_tokenizer
from tests.support.benchmarks import dataset
from tests.support.server import prompt_of


@pytest.mark.parametrize("name", ["distilbert/distilgpt2", "google/flan-t5-small"])
@pytest.mark.parametrize("counted", [True, False])
def test_texts_have_the_length_and_depth_asked_for(name, counted):
    samples = dataset("needle", lengths=[500, 8000], limit=1, tokenizer=name if counted else None).samples
    assert len(samples) == 10
    for sample in samples:
        length, depth = map(int, re.findall(r"\d+", sample.subset))
        text = sample.fields["question"]
        tokens = len(load_tokenizer(name).encode(text, add_special_tokens=False).ids)
        assert length - 16 <= tokens <= length * (1 if counted else 1.04)
        assert re.findall(r"\d+", text) == [sample.gold]
        assert 100 * text.index(sample.gold) / len(text) == pytest.approx(depth, abs=3000 / length + 0.5)


def test_the_seed_decides_the_texts_and_a_limit_does_not():
    three = dataset("needle", lengths=[100], depths=[50], samples_each=3).samples
    assert dataset("needle", lengths=[100], depths=[50], limit=2).samples == three[:2]
    assert dataset("needle", lengths=[100], depths=[50], samples_each=3, seed=1).samples != three
    assert len({sample.gold for sample in three}) == 3


def test_a_model_that_forgets_shows_by_length_and_by_depth(hbench, serve):
    server = serve(lambda body: "".join(re.findall(r"\d{7}", prompt_of(body)[-1500:])) or "I cannot find it.")
    settings = "dataset.lengths=[200,2000]", "dataset.depths=[0,100]", "dataset.limit=2"
    rows = hbench(*server.arguments, "dataset=needle", *settings).summary["results"]
    found = {row["group"]: row["value"] for row in rows if "group" in row}
    assert found == {"length_200": 100, "length_2000": 50, "depth_0": 50, "depth_100": 100}
    assert rows[0]["value"] == 75


def test_a_real_model_finds_it(hbench):
    assert (
        hbench("dataset=needle", "dataset.lengths=150", "dataset.depths=50", "dataset.limit=2").headline[
            "value"
        ]
        > 0
    )
