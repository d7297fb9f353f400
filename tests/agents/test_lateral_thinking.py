"""The puzzles' rules and figures, with a scripted host."""

import pytest

from hbench.agents.lateral_thinking import LateralThinking
from tests.support import shared, write_jsonl
from tests.support.server import prompt_of
from tests.support.tool_agents import CallingServer, in_order

PUZZLE = {
    "story": "A {man} leaves a lit house, and ships sink.",
    "answer": "He kept a lighthouse, and turned it off.",
    "story_keys": "- A man leaves a lit house.",
    "answer_keys": "1. lighthouse\n\n2. turned off\n3. keeper\n4. 3.5 miles",
}


def host(body):
    asked = prompt_of(body)
    if body["messages"][0]["role"] == "system":
        return "Not relevant." if "weather" in asked else "No." if "drunk" in asked else "**Yes**, it was."
    if "\nA: " in asked:
        key, _, sentence = asked.partition("\nA: ")[2].partition("\nB: ")
        return "Yes" if key in sentence else "No"
    return asked.partition("\n")[2]


@pytest.fixture
def play(hbench, serve):
    def played(*questions, host=host, puzzle=PUZZLE, status=0):
        player, other = serve(in_order(*questions), kind=CallingServer), serve(host, kind=CallingServer)
        data = "dataset=lateral_thinking", f"dataset.path={write_jsonl('puzzles.jsonl', [puzzle])}"
        result = hbench(*player.arguments, *data, "dataset.rounds=5", *other.role("host"), status=status)
        result.player, result.host = player.bodies, other.bodies
        result.figures = {row["metric"]: row["value"] for row in result.summary["results"]}
        return result

    return played


def test_the_figures_of_a_game_that_is_half_solved(play):
    questions = ["Was it a lighthouse?\nAnd a keeper?", "Was it the weather?", "Was he drunk?"]

    result = play(*questions, "A man leaves a lit house?", "Had he turned off the lamp?")

    assert [result.figures[name] for name in ("GP", "SGA", "QR", "RE")] == [50, 40, 60, 0]
    assert result.headline["metric"] == "GP"
    heard = [each["content"] for each in result.player[-1]["messages"][2::2]]
    assert heard == [
        "**Yes**, it was.",
        "Not relevant.",
        "No.",
        "The story tells that already. Ask something else.",
    ]
    assert "turned it off" not in str(result.player) and "turned it off" in str(result.host[0])
    assert any(
        prompt_of(body).endswith("sentence.\nWas he drunk?\nHad he turned off the lamp?")
        for body in result.host
    )


def test_a_game_ends_when_every_key_is_found_and_replays(play, hbench):
    result = play("A lighthouse, then?", "Was it turned off?", "Was he its keeper?", "Was it 3.5 miles out?")
    (file,) = result.run_dir.glob("predictions/*/*.jsonl")
    data = "dataset=lateral_thinking", "dataset.path=puzzles.jsonl", "dataset.rounds=5"

    assert (result.figures["GP"], result.figures["RE"], len(result.player)) == (100, 20, 4)
    assert hbench("model=replay", f"model.path={file}", *data).headline["value"] == 100


@pytest.mark.parametrize(("reply", "turns"), [("Give me a new story.", 3), (" ", 1)])
def test_giving_up_ends_the_game_without_the_host(play, reply, turns):
    result = play(reply)

    assert (len(result.player), result.host, result.figures["GP"]) == (turns, [], 0)


def test_a_host_that_says_nothing_fails_the_episode(play):
    assert play("Was it day?", host=lambda body: " ", status=None).scores[0]["outcome"] == "failed"


def test_a_chinese_puzzle_is_played_in_chinese(play):
    puzzle = {"story": "他关了灯，船沉了。", "answer": "灯塔", "story_keys": "", "answer_keys": "1、灯塔"}

    result = play("他住在灯塔里吗？", host=lambda body: "是的。", puzzle=puzzle)

    assert result.figures["GP"] == 100 and "情境猜谜" in prompt_of(result.player[0])


@pytest.mark.parametrize("language", ["", "_zh"])
def test_the_standard_puzzles_read_alike_from_both_formats(language):
    folder = shared(f"data/agentbench_more/lateralthinkingpuzzle{language}")

    lines, book = (LateralThinking(path=str(path)).samples for path in (folder, folder / "standard.xlsx"))

    assert len(lines) == 50 and lines == book
    assert language or sum(len(sample.fields["answer_keys"]) for sample in lines) == 234 - 5
