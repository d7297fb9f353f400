"""`experiment=ship` among servers of known speed and quality."""

import signal
from pathlib import Path

import pytest
from aiohttp import web

from tests.support import read_jsonl, wait_until, write_jsonl
from tests.support.server import prompt_of
from tests.support.startable import COMMAND
from tests.support.sums import solve, write_sums

# The limit is far from what any of them takes, so that a busy machine changes no verdict.
SHIP = ["experiment=ship", *COMMAND, "traffic.output_len=8", "load.limits.e2e_ms=5000", "model.retries=0"]
SHIP += ["load.max=2", "load.requests=32"]


@pytest.fixture(autouse=True)
def _valid_on_a_busy_machine(monkeypatch):
    monkeypatch.setattr("hbench.analysis.validity._LOAD_RUN_ERROR", (1000, 1))
    monkeypatch.setattr("hbench.analysis.validity._CONCURRENCY_SHORTFALL", 0.9)


def outcomes(result):
    return {
        row["job"].removeprefix("server.model="): row["outcome"]
        for row in result.summary["recommendation"]["candidates"]
    }


def reason(result, model):
    return next(text for text in result.summary["recommendation"]["reasons"] if f"={model}:" in text)


def test_the_fastest_that_keeps_quality_wins_and_each_other_has_its_reason(hbench):
    command = ["-m", *SHIP, "server.model=good,sloppy,crash,quick", write_sums(30), "run_dir=run"]

    result = hbench(*command, "cost_per_hour=3.6")

    verdict = result.summary["recommendation"]
    assert outcomes(result) == {
        "quick": "recommended",
        "good": "slower",
        "sloppy": "worse",
        "crash": "failed",
    }
    assert (verdict["job"], verdict["rested_on"]) == ("server.model=quick", ["accuracy"])
    assert "100.0 → 50.0" in reason(result, "sloppy")
    assert "died during the run" in reason(result, "crash") and "illegal memory" in reason(result, "crash")
    assert "4 interleaved rounds" in reason(result, "good") and verdict["rounds"]["ci95"][0] > 1
    assert verdict["command"].startswith("PORT=8000 MODEL=quick ") and verdict["command"] in result.stdout
    best = verdict["candidates"][0]
    assert best["cost_per_million_tokens"] == pytest.approx(1000 / best["output_tokens_per_s"], rel=0.01)
    for said in (result.stdout, (result.run_dir / "report.html").read_text()):
        assert "Ship server.model=quick" in said

    started = len(read_jsonl(Path("starts.jsonl")))
    assert hbench("mode=viz", "run_dir=run").summary["recommendation"] == verdict
    assert (
        hbench(*command, "server.model=good,sloppy,quick").summary["recommendation"]["job"] == verdict["job"]
    )
    assert len(read_jsonl(Path("starts.jsonl"))) == started


def test_the_next_fastest_replaces_one_that_fails_in_the_final(hbench):
    result = hbench(*SHIP, "server.model=good,once,quick", write_sums(6), "load.max=1")

    assert outcomes(result) == {"quick": "recommended", "good": "slower", "once": "failed"}
    assert "measured again" in reason(result, "once") and "interleaved rounds" in reason(result, "good")


@pytest.mark.parametrize("slots", [1, 2])
def test_a_job_that_misses_its_limits_in_the_final_is_not_shipped_at_that_load(hbench, slots):
    load = ["load.limits.e2e_ms=550", "load.requests=12", f"load.max={slots}", "rounds=2"]

    result = hbench(*SHIP, "server.model=quick,lucky", f"server.args.slots={slots}", write_sums(6), *load)

    [lucky] = [row for row in result.summary["recommendation"]["candidates"] if "lucky" in row["job"]]
    assert (lucky["outcome"] == "too slow", lucky["step"]) == (slots == 1, "concurrency=1")
    assert f"measured again at concurrency {slots}, only" in lucky["reason"]


def test_a_wordier_job_does_not_win_by_its_tokens(hbench):
    settings = [each for each in SHIP if not each.startswith("traffic")]
    write_jsonl("prompts.jsonl", [{"prompt": f"Say {n}"} for n in range(16)])
    load = ["traffic=prompts.jsonl", "load.max=1", "load.requests=12", "junit=ship.xml", "rounds=2"]

    verdict = hbench(*settings, "server.model=quick,chatty", write_sums(6), *load).summary["recommendation"]

    assert verdict["unit"] == "requests_per_s" and "16.0 times" in verdict["text"]
    assert verdict["rounds"]["faster"] == "server.model=quick"
    assert 'tests="1" failures="0" errors="0"' in Path("ship.xml").read_text()


def test_a_reference_that_never_answers_vouches_for_nothing(hbench):
    jobs = ["server.model=thinking", "server.args.slots=1,2", "server.args.logprobs=true", "junit=ship.xml"]

    result = hbench(*SHIP, *jobs, write_sums(8), "load.max=1", "load.requests=12", status=3)

    assert "8 of 8 questions without an answer" in result.summary["recommendation"]["text"]
    assert 'tests="1" failures="1"' in Path("ship.xml").read_text()
    assert "neither run gave an answer" in hbench("compare", result.run_dir, "--max-drop=5", status=3).stderr


def test_invalid_timings_are_not_called_slow(hbench, monkeypatch):
    monkeypatch.setattr("hbench.analysis.validity._LOAD_RUN_ERROR", (-1, -1))

    result = hbench(*SHIP, "server.model=good,quick", write_sums(6), status=3)

    assert set(outcomes(result).values()) == {"unchecked"}
    assert "could not be measured" in reason(result, "quick")


def test_divergence_catches_what_accuracy_cannot(hbench):
    models = ["server.model=good,blurred", "server.args.logprobs=true"]

    result = hbench(*SHIP, *models, write_sums(30))

    assert outcomes(result)["blurred"] == "worse" and "nats" in reason(result, "blurred")
    assert result.summary["recommendation"]["rested_on"] == ["accuracy", "divergence"]
    saved = {
        path.stem.partition("@")[0]: "top_logprobs" in path.read_text()
        for path in result.run_dir.glob("server.model=good/predictions/*/*.jsonl")
    }
    assert saved == {"sums": True, "traffic": False}


def test_a_loss_over_the_limit_that_may_be_chance_is_not_shipped(hbench):
    result = hbench(*SHIP, "server.model=good,slip", write_sums(40), "load.requests=8")

    assert "The capacity is unconfirmed" in reason(result, "good")
    assert outcomes(result) == {"good": "recommended", "slip": "unchecked"}
    assert "More questions would settle it" in reason(result, "slip")


def test_equal_jobs_cannot_be_told_apart(hbench, monkeypatch):
    # One comparison in twenty would tell them apart by chance.
    monkeypatch.setattr("hbench.analysis.speed.t_quantile", lambda *_: 100.0)

    result = hbench(*SHIP, "server.model=good,twin", write_sums(6), "rounds=3")

    verdict = result.summary["recommendation"]
    assert verdict["job"] is None and sorted(verdict["tied"]) == ["server.model=good", "server.model=twin"]
    assert "cannot be told apart" in result.stdout


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (["server.model=good,quick", "load.limits.e2e_ms=1"], {"good": "too slow", "quick": "too slow"}),
        (["server.model=huge,quick"], {"huge": "failed", "quick": "unchecked"}),
    ],
)
def test_none_qualifies(hbench, settings, expected):
    result = hbench(*SHIP, write_sums(6), "load.requests=12", *settings, status=3)

    said = "Nothing could be decided without the reference" if "huge" in expected else "No job qualifies"
    assert outcomes(result) == expected and said in result.stdout
    assert result.summary["recommendation"]["job"] is None


def test_quality_that_nothing_could_show_is_not_taken_as_kept(hbench):
    write_jsonl("hard.jsonl", [{"question": f"What is {n} + {n}?", "answer": -1} for n in range(1, 5)])
    write_jsonl("prompts.jsonl", [{"question": f"Say {n}"} for n in range(40)])
    settings = [each for each in SHIP if not each.startswith("traffic")]

    result = hbench(*settings, "server.model=good,quick", "traffic=prompts.jsonl", "dataset.path=hard.jsonl")

    assert outcomes(result) == {"good": "recommended", "quick": "unchecked"}
    sent = read_jsonl(
        next(result.run_dir.glob("server.model=good/predictions/*/traffic@concurrency=1.jsonl"))
    )
    assert {line["prompt"] for line in sent} == {f"Say {n}" for n in range(32)}


def test_an_interrupt_in_the_final_rounds_resumes(hbench):
    command = [*SHIP, "server.model=good,quick", write_sums(6), "run_dir=run"]
    process = hbench.spawn(*command)
    wait_until(lambda: list(Path("run").glob("finals/*/*/predictions/*/*.jsonl")))

    process.send_signal(signal.SIGINT)

    stopped = hbench.finish(process, status=130).summary["recommendation"]
    assert stopped["job"] is None and "unfinished" in stopped["text"]
    assert hbench(*command).summary["recommendation"]["job"] == "server.model=quick"


@pytest.mark.parametrize(
    ("setting", "message"),
    [("mode=perf", "Leave mode out"), ("rounds=1", "2 or more"), ("max_slowdown=5", "max_slowdown")],
)
def test_what_a_recommendation_cannot_use_is_refused(hbench, setting, message):
    assert message in hbench(*SHIP, "server.model=good,quick", setting, status=2).stderr


def test_a_hosted_models_prices_give_the_cost(hbench, serve):
    def answer(body):
        text = solve(prompt_of(body)) if "1 +" not in prompt_of(body) else "The answer is 0."
        usage = {
            "prompt_tokens": 100,
            "completion_tokens": 10,
            "prompt_tokens_details": {"cached_tokens": 40},
        }
        return web.json_response({"choices": [{"message": {"content": text}}], "usage": usage})

    result = hbench(*serve(answer).arguments, write_sums(5), "model.prices={input:2,output:8,cached:0.5}")

    [row] = result.summary["cost"]
    total = 5 * (60 * 2 + 40 * 0.5 + 10 * 8) / 1e6
    assert (row["total"], row["per_million_tokens"]) == pytest.approx((total, 22))
    assert row["per_right_answer"] == pytest.approx(total / 4) and "0.000275" in result.stdout
