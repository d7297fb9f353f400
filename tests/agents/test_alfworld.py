"""ALFWorld's files and rules, on a stand-in for TextWorld."""

import json
import random
from pathlib import Path

import pytest

from hbench.agents.alfworld import ALFWorld
from hbench.agents.alfworld.household import bleu
from tests.support import shared
from tests.support.alfworld import list_of, walker, walkthroughs, write_stand_in
from tests.support.tool_agents import CallingServer, call


@pytest.fixture
def folder():
    return shared("data/alfworld")


@pytest.fixture
def game(folder):
    return walkthroughs(folder)[0]


@pytest.fixture
def play(hbench, serve, folder, game, tmp_path, monkeypatch):
    write_stand_in(tmp_path / "engine")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "engine"))

    def played(agent, *settings, dataset="alfworld", status=0):
        replies = iter(agent) if isinstance(agent, list) else None
        server = serve((lambda body: next(replies)) if replies else agent, kind=CallingServer)
        data = (
            f"dataset={dataset}",
            f"dataset.path={folder}",
            f"dataset.games={list_of([game], 'games.json')}",
        )
        result = hbench(*server.arguments, *data, *settings, status=status)
        result.bodies = server.bodies
        return result

    return played


@pytest.mark.parametrize(("games", "count"), [(None, 134), ("standard", 50), ("new_std.json", 93)])
def test_the_lists_have_their_sizes(folder, games, count):
    dataset = ALFWorld(path=str(folder), games=games)

    assert len(dataset.samples) == count
    assert len({sample.subset for sample in dataset.samples}) == 6
    assert ("16 of 109 games were left out" in str(dataset.notes(load_run=False))) == (count == 93)


def test_a_walkthrough_wins_in_text_and_only_the_last_list_is_sent(play, game):
    result = play(walker(game))

    sent = [message["content"] for message in result.bodies[-1]["messages"]]
    assert result.headline["correct"] == 1
    assert sent[1] == "OK." and "spraybottle" in sent[2]
    assert sent[16].startswith("Here is your task. You are in the middle") and "TextWorld" not in sent[16]
    assert sent[18].startswith("On the desk 2")
    assert [" AVAILABLE ACTIONS: " in text for text in sent] == [False] * (len(sent) - 1) + [True]
    assert "AVAILABLE" in result.predictions[0]["details"]["history"][16]["content"]


def test_a_walkthrough_wins_in_calls_after_a_reminder(play, game):
    calls = [[call("take_action", action=step["command"])] for step in game["steps"]]

    result = play(["I will look.", *calls], dataset="alfworld_fc")

    assert result.headline["correct"] == 1
    assert [message["role"] for message in result.bodies[0]["messages"]] == ["system", "user"]


@pytest.mark.parametrize(("setting", "correct"), [("true", 1), ("false", 0)])
def test_a_near_command_is_replaced_unless_that_is_off(play, game, setting, correct):
    replies = [f"THOUGHT: so.\n**ACTION:** {step['command'].upper()}" for step in game["steps"]]
    replies[-1] = "ACTION: put pencil 2 on shelf 5"

    result = play(replies, f"dataset.nearest_command={setting}", "dataset.max_turns=4")

    assert result.headline["correct"] == correct
    assert ("1 of 4 commands were replaced" in result.scores[0]["note"]) == bool(correct)


@pytest.mark.parametrize(("reply", "turns"), [("ACTION: look", 4), ("I give up.", 1)])
def test_repeating_or_not_acting_ends_the_episode(play, reply, turns):
    result = play(lambda body: reply)

    assert result.predictions[0]["details"]["status"] == "agent invalid action"
    assert (len(result.bodies), result.headline["correct"]) == (turns, 0)


def test_an_engine_that_dies_is_no_fault_of_the_model(play):
    result = play(["ACTION: crash"], status=None)

    assert result.scores[0]["outcome"] == "failed"
    assert "the planner is full" in result.predictions[0]["error"]


def test_the_example_takes_the_wording_of_the_game(play, folder, game):
    newer = json.loads((folder / game["game"]).read_text())
    newer["grammar"] = newer["grammar"].replace("put {o} in/on {r}", "move {o} to {r}")
    (file := Path("newer", game["game"])).parent.mkdir(parents=True)
    file.write_text(json.dumps(newer))
    Path("newer/walkthroughs.jsonl").write_text(json.dumps(game))
    examples = folder / "agentbench/alfworld_multiturn_plan_first.json"

    result = play(["Stop."], "dataset.path=newer", f"dataset.worked_examples={examples}")

    sent = str(result.bodies[0])
    assert (
        "ACTION: move spraybottle 2 to toilet 1" in sent
        and "You move the spraybottle 2 to the toilet" in sent
    )
    assert "in/on" not in sent.partition("Here is your task")[0]


@pytest.mark.parametrize(
    ("setting", "remedy"),
    [
        ("dataset.python=absent", "[alfworld]"),
        ("dataset.path=.", "alfworld-download"),
        ("dataset.games=x", "no file"),
    ],
)
def test_what_is_missing_is_named_before_any_request(play, setting, remedy):
    result = play(["Stop."], setting, status=2)

    assert remedy in result.stderr and not result.bodies


@pytest.mark.slow
def test_bleu_is_nltks(game):
    from nltk.translate.bleu_score import SmoothingFunction, sentence_bleu

    draw, words = random.Random(0), ["go", "to", "desk", "1", "2", "put", "take", "pencil", "from", "in/on"]
    for _ in range(500):
        reference, said = (draw.choices(words, k=draw.randint(1, 7)) for _ in range(2))
        expected = sentence_bleu([reference], said, smoothing_function=SmoothingFunction().method4)
        assert bleu(reference, said) == pytest.approx(expected)
