"""The examples in the manual run as written, and do what it says."""

import re
from collections import Counter
from pathlib import Path

import pytest

from tests.support.docs import page_commands, write_page_files
from tests.support.server import prompt_of


@pytest.fixture
def follow(hbench):
    """Runs a page's commands that have `word` in them, with the test's server for the one on port 8000."""

    def follow(page, server, word=""):
        write_page_files(page)
        commands = [each for each in page_commands(page) if word in " ".join(each)]
        assert commands
        address = [f"model.url={server.url}"]
        return [hbench(*each, *(address if "model=vllm_api" in each else [])) for each in commands]

    return follow


def values(results):
    return [result.headline["value"] for result in results]


def test_custom_datasets(follow, serve):
    for name in ("left.jpg", "right.jpg"):
        Path(name).write_bytes(b"\xff\xd8\xff")
    known = {
        "17+25": "B",
        "mammal": "B",
        "Peru": "Lima.",
        "hexagon": "6",
        "Emma": "Austen",
        "brighter": "Left",
    }
    server = serve(lambda body: next(known[word] for word in known if word in str(prompt_of(body))))

    assert values(follow("custom-datasets.md", server)) == [100] * 5


@pytest.mark.slow
def test_workloads(follow, serve):
    results = follow("workloads.md", serve())

    assert [result.summary["perf"][0]["requests"] for result in results] == [20, 20, 20, 2, 2, 2]
    assert Counter(line["asked_output_len"] for line in results[2].predictions) == {32: 15, 256: 5}


def test_multi_turn(follow, serve):
    results = follow("multi-turn.md", serve(lambda body: "10" if "Double" in prompt_of(body) else "Lima"))

    assert values(results) == [100] * 4
    assert [result.summary["perf"][0]["requests"] for result in results] == [4, 2, 16, 4]


def test_replay(follow, serve):
    assert values(follow("replay.md", serve())) == pytest.approx([50, 83.33], abs=0.01)


def test_an_inferencer_for_servers(hbench, follow, serve):
    server = serve(lambda body: "B" if prompt_of(body).startswith("Check your answer") else "A")

    (result,) = follow("extending.md", server, "self_check")

    assert [[turn["text"] for turn in line["turns"]] for line in result.predictions] == [["A", "B"]] * 4
    assert ([score["answer"] for score in result.scores], result.summary["perf"][0]["requests"]) == (
        ["B"] * 4,
        8,
    )
    assert "batch_inference" in hbench("--config-dir", "mine", "inferencer=self_check", status=2).stderr


def test_an_inferencer_for_local_models(hbench, follow, serve):
    server = serve()

    (result,) = follow("extending.md", server, "think_first")

    assert len(result.predictions) == 2
    for line in result.predictions:
        thought, answer = line["turns"]
        assert (line["reasoning"], line["prediction"]) == (thought["text"], answer["text"])
        assert answer["input_tokens"] > thought["input_tokens"]
    refusal = hbench("--config-dir", "mine", "inferencer=think_first", *server.arguments, status=2)
    assert "do_request" in refusal.stderr


def test_an_inferencer_for_both(follow, serve):
    served, local = follow("extending.md", serve(), "reread")

    assert [line["prompt"] for line in served.predictions] == [line["prompt"] for line in local.predictions]
    assert all("Read it again" in line["prompt"] and line["prediction"] for line in local.predictions)


def test_a_dataset_a_retriever_and_an_evaluator(follow, serve):
    def nearly(body):
        a, b = map(int, re.findall(r"\d+", prompt_of(body))[-2:])
        return str(a + b + (a + b > 100))

    plain, with_examples, tolerant = follow("extending.md", serve(nearly), "dataset=sums")

    assert (plain.headline["n"], values([plain, with_examples, tolerant])) == (10, [50, 50, 100])
    assert {line["prompt"].count("What is") for line in with_examples.predictions} == {3}
    assert tolerant.headline["metric"] == "within_tolerance"
