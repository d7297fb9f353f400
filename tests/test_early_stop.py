"""A run that stops once its accuracy gate is settled."""

import asyncio

import numpy as np
import pytest
from aiohttp import web

from hbench.analysis.distributions import sign_test
from hbench.analysis.paired import difference
from hbench.analysis.sequential import interval_and_p, settled
from hbench.experiment.early_stop import next_look
from tests.support import write_jsonl
from tests.support.runs import as_json, number_asked, replay_sums, right_answer, write_sums

STOP = "baseline=a", "early_stop=true"


def stop_of(draw, n, fixed, broken, max_drop, tests=1):
    """How a simulated dataset is settled, and the changes in the questions asked by then."""
    changes, asked = draw.choice([1.0, -1.0, 0.0], n, p=[fixed, broken, 1 - fixed - broken]), next_look(0)
    while asked < n:
        if outcome := settled(changes[:asked], changes[:asked], max_drop, tests):
            return outcome, changes[:asked]
        asked = next_look(asked)
    return None, changes


@pytest.mark.slow
def test_equal_setups_seldom_fail_over_six_datasets():
    def fails(outcome, changes):
        fixed, broken = int((changes > 0).sum()), int((changes < 0).sum())
        return outcome == "failed" or (not outcome and broken > fixed and 6 * sign_test(fixed, broken) < 0.05)

    draw = np.random.default_rng(0)
    alarms = [any(fails(*stop_of(draw, 600, 0.1, 0.1, 0, 6)) for _ in range(6)) for _ in range(200)]

    assert np.mean(alarms) <= 0.06


@pytest.mark.slow
def test_a_strict_gate_seldom_passes_a_loss_at_its_limit():
    def passes(outcome, changes):
        return outcome == "passed" or (
            not outcome and difference(changes < 0, changes > 0, binary=True).low >= -0.02
        )

    draw = np.random.default_rng(1)

    assert np.mean([passes(*stop_of(draw, 2000, 0.05, 0.07, 0.02)) for _ in range(400)]) <= 0.06


@pytest.mark.parametrize(("fixed", "share"), [(0, 0.99), (0.05, 0.9)])
def test_a_loss_of_ten_points_is_caught_within_a_tenth_of_the_questions(fixed, share):
    draw = np.random.default_rng(2)
    stops = [stop_of(draw, 10_000, fixed, fixed + 0.1, 0.02) for _ in range(200)]

    assert {outcome for outcome, _ in stops} == {"failed"}
    assert np.mean([len(changes) <= 1000 for _, changes in stops]) >= share


def test_the_interval_covers_the_truth_wherever_it_stopped():
    draw = np.random.default_rng(3)
    ends = [interval_and_p(stop_of(draw, 5000, 0.05, 0.1, 0.02)[1]) for _ in range(100)]

    assert np.mean([low <= -0.05 <= high for low, high, _ in ends]) >= 0.95


@pytest.mark.slow
def test_a_loss_at_the_end_of_the_file_stops_the_run_and_leaves_no_score(hbench):
    replay_sums(hbench, "a", 10_000)

    result = replay_sums(
        hbench, "b", 10_000, range(9000, 10_000), *STOP, "max_drop=2", "groups={g:[sums]}", status=3
    )

    [stop] = result.summary["early_stop"]
    assert (stop["of"], stop["settled"]) == (10_000, "failed")
    assert stop["asked"] == len(result.predictions) == len(result.scores) <= 1000
    assert {row["value"] for row in result.summary["results"]} == {None}
    assert f"after {stop['asked']} of 10,000 questions" in result.stdout and "FAILED" in result.stdout
    assert result.summary["baseline"]["accuracy"][0]["test"] == "sequential"


def test_a_pass_stops_too_and_the_run_can_be_scored_again_or_finished(hbench, serve):
    replay_sums(hbench, "a", 400)
    server = serve(right_answer)
    command = *server.arguments, write_sums(400), "max_drop=5", "strict=true", "run_dir=b"

    asked = hbench(*command, *STOP).summary["early_stop"][0]["asked"]

    assert len(server.bodies) == asked < 400
    assert hbench(*command, *STOP).summary["early_stop"][0]["asked"] == len(server.bodies)
    assert (hbench("mode=eval", "run_dir=b").headline["n"], len(server.bodies)) == (asked, asked)
    assert as_json(hbench, "a", "b", "--max-drop", 0.5, status=3)["gates"][0]["passed"] is None
    whole = hbench(*command, "baseline=a")
    assert (whole.headline["value"], whole.headline["n"], len(server.bodies)) == (100, 400, 400)
    assert "early_stop" not in whole.summary and "Stopped early" not in whole.stdout


@pytest.mark.slow
def test_slow_wrong_replies_count_as_much_as_quick_right_ones(hbench, serve):
    async def answer(body):
        if number_asked(body) % 3:
            return right_answer(body)
        await asyncio.sleep(0.3)
        return "It is -1"

    replay_sums(hbench, "a", 600)

    result = hbench(
        *serve(answer).arguments, write_sums(600), *STOP, "max_drop=10", "load.concurrency=64", status=3
    )

    assert result.summary["early_stop"][0]["settled"] == "failed"


def test_an_outage_is_not_taken_for_a_loss(hbench, serve):
    replay_sums(hbench, "a", 200)
    down = [True]
    server = serve(
        lambda body: web.Response(status=400) if down[0] and number_asked(body) % 2 else right_answer(body)
    )
    command = *server.arguments, write_sums(200), *STOP, "max_drop=10", "run_dir=b"

    assert "early_stop" not in hbench(*command, status=1).summary
    down[0] = False
    assert hbench(*command).summary["gates"][0]["passed"]


def test_one_datasets_loss_stops_the_others(hbench, serve):
    write_sums(300, "low.jsonl")
    write_jsonl("high.jsonl", [{"question": f"What is {n} + {n}?", "answer": 2 * n} for n in range(300, 600)])
    data = "datasets=[low.jsonl,high.jsonl]"
    hbench(*serve(right_answer).arguments, data, "run_dir=a")
    worse = serve(lambda body: right_answer(body) if number_asked(body) < 300 else "It is -1")

    summary = hbench(*worse.arguments, data, *STOP, "max_drop=1", status=3).summary

    assert [(row["asked"], row["settled"]) for row in summary["early_stop"]] == [(50, None), (50, "failed")]
    assert summary["gates"][0]["passed"] is False


@pytest.mark.parametrize(
    ("settings", "message"),
    [("", "max_drop"), ("max_drop=1 mode=perf", "mode=all"), ("max_drop=1 min_score=5", "min_score")],
)
def test_what_cannot_stop_early_is_refused(hbench, serve, settings, message):
    replay_sums(hbench, "a", 5)

    assert message in hbench(*serve().arguments, write_sums(5), *STOP, *settings.split(), status=2).stderr
