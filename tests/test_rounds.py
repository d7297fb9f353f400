"""Speeds that are measured in interleaved rounds."""

from itertools import groupby

import numpy as np
import pytest
from aiohttp import web

from hbench.analysis.rounds import between_rounds
from hbench.analysis.speed import decide_speeds, latency_rows, throughput_rows
from hbench.experiment.rounds import turn_order
from tests.support.runs import as_json, number_asked, right_answer, write_sums
from tests.support.timings import columns_of

LOAD = "dataset=synthetic", "dataset.input_len=8", "dataset.output_len=4", "load.concurrency=2"


def drift(draw, kind):
    """How slow the endpoint is at each time: between 0.85 and 1.15, and changing over seconds."""
    period_s, phase = draw.uniform(3, 12), draw.uniform(0, 2 * np.pi)
    knots = draw.uniform(0.85, 1.15, 100)
    return {
        "wave": lambda at_s: 1 + 0.15 * np.sin(phase + 2 * np.pi * at_s / period_s),
        "wander": lambda at_s: np.interp(at_s, 2.0 * np.arange(100), knots),
        "jumps": lambda at_s: 1 + 0.15 * np.sign(np.sin(phase + 2 * np.pi * at_s / period_s)),
    }[kind]


def simulated(draw, kind, slowdown, order, each):
    """The comparison's held rows, for turns of `each` requests of 0.1 s, sent one at a time."""
    slowness, now_s = drift(draw, kind), 0.0
    started_s, requests = ([], []), ([], [])
    for side in order:
        started_s[side].append(now_s := now_s + 0.01)
        for luck in draw.lognormal(0, 0.05, (each, 2)).tolist():
            scale = float(slowness(now_s)) * (1 + slowdown * side)
            requests[side].append((now_s + 1e-6, 28 * scale * luck[0], 8 * scale * luck[1]))
            now_s += (requests[side][-1][1] + 9 * requests[side][-1][2]) / 1e3
    a, b = (columns_of(*np.array(side).T) for side in requests)
    perf = [
        {
            "duration_s": busy_s,
            "requests_per_s": len(side) / busy_s,
            "output_tokens_per_s": 10 * len(side) / busy_s,
        }
        for side in (a, b)
        for busy_s in [side.e2e_ms.sum() / 1e3]
    ]
    rows = [
        row for row in latency_rows(a, b) + throughput_rows(a, b, *perf) if row["statistic"] in ("mean", None)
    ]
    if len(order) > 2:
        rows = between_rounds(rows, list(zip(started_s, (a, b), strict=True)), len(order) // 4)
    decide_speeds(rows)
    return {row["verdict"] for row in rows} - {"no difference shown"}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["wave", "wander", "jumps"])
def test_eight_rounds_survive_a_drift_of_30_percent(kind):
    draw, order = np.random.default_rng(0), [side for side, _ in turn_order(2, 8)]

    alarms = np.mean([bool(simulated(draw, kind, 0, order, 4)) for _ in range(100)])
    found = np.mean([simulated(draw, kind, 0.15, order, 4) == {"slower"} for _ in range(100)])

    assert alarms <= 0.1 and found >= 0.9


def test_each_job_has_each_place_in_a_round_equally_often():
    turns = np.array([side for side, _ in turn_order(3, 6)]).reshape(6, 6)

    assert all(np.bincount(place).tolist() == [2, 2, 2] for place in turns.T)


def servers(serve, log, *ttfts_s):
    def logging(side):
        return lambda body: log.append(side) or "a b c d"

    return ",".join(serve(logging(n), ttft_s=ttft_s, gap_s=0.002).url for n, ttft_s in enumerate(ttfts_s))


@pytest.mark.slow
@pytest.mark.parametrize("swept", [True, False], ids=["jobs", "models"])
def test_a_slower_server_is_found_between_rounds(hbench, serve, swept):
    urls = servers(serve, log := [], 0.02, 0.15)
    several = ["-m", f"model.url={urls}"] if swept else [f"models={urls}"]
    command = (
        *several,
        "model=vllm_api",
        *LOAD,
        "load.requests=32",
        "rounds=8",
        "max_slowdown=10",
        "run_dir=r",
    )

    result = hbench(*command, status=3)

    assert log == [side for side, _ in turn_order(2, 8) for _ in range(2)]
    rows = {(row["metric"], row["statistic"]): row for row in result.summary["baseline"]["perf"]}
    assert (rows["ttft_ms", "mean"]["verdict"], rows["ttft_ms", "mean"]["rounds"]) == ("slower", 8)
    assert "from 8 interleaved rounds" in result.stdout and "Drift" not in result.stdout
    assert as_json(hbench, "r")["perf"][0]["rounds"] == 8
    quick, slow = result.summary["perf"]
    assert (quick["requests"], quick["duration_s"] < slow["duration_s"]) == (32, True)
    hbench(*command, status=3)
    assert len(log) == 64


def test_the_rounds_share_out_the_questions_and_a_failure_measures_all_again(hbench, serve):
    down = [True]
    flaky = serve(
        lambda body: web.Response(status=400) if down[0] and number_asked(body) == 7 else right_answer(body)
    )
    sound = serve(right_answer)
    models = "model=vllm_api", f"models={sound.url},{flaky.url}"
    command = *models, write_sums(12), "load.concurrency=1", "rounds=2", "run_dir=r"

    hbench(*command, status=1)
    down[0] = False
    result = hbench(*command)

    assert len(sound.bodies) == 2 * 12
    assert [number_asked(body) for body in sound.bodies[-12:]] == list(range(12))
    assert [(row["value"], row["n"]) for row in result.summary["results"]] == [(100, 12)] * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "load",
    [
        "load=sweep load.concurrency=[1,2] load.requests=8",
        "load.rate=200 load.requests=16 load.warmup=2",
        "load.duration_s=0.4",
    ],
)
def test_other_loads_take_turns_too(hbench, serve, load):
    urls = servers(serve, log := [], 0.002, 0.002)

    summary = hbench("model=vllm_api", f"models={urls}", *LOAD, *load.split(), "rounds=2").summary

    assert [side for side, _ in groupby(log)][:6] == [0, 1, 0, 1, 0, 1]
    assert {row["rounds"] for row in summary["baseline"]["perf"]} == {2}


def test_runs_that_took_turns_with_others_do_not_cover_drift(hbench, serve):
    urls = servers(serve, [], 0.002, 0.002)
    for name in "ab":
        hbench("model=vllm_api", f"models={urls}", *LOAD, "load.requests=8", "rounds=2", f"run_dir={name}")

    assert {row["rounds"] for row in as_json(hbench, "a", "b")["perf"]} == {None}


def test_a_dead_job_stops_the_sweep_and_leaves_it_unfinished(hbench, serve):
    dead = serve(lambda body: web.Response(status=400))

    result = hbench(
        "-m", "model=vllm_api", f"model.url={serve().url},{dead.url}", *LOAD, "rounds=4", status=1
    )

    assert "first turn failed" in result.stderr and "To resume the sweep" in result.stderr
    assert hbench("compare", result.run_dir, "--max-slowdown", 1000, status=None).status in (2, 3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("rounds=8", "two or more"),
        ("-m rounds=2,4", "one value"),
        ("-m seed=1,2 rounds=2 load=search load.limits.e2e_ms=9", "cannot be cut"),
        ("rounds=0", "not allowed"),
    ],
)
def test_what_cannot_take_turns_is_refused(hbench, serve, settings, message):
    server = serve()

    assert message in hbench(*server.arguments, *settings.split(), status=2).stderr
    assert not server.bodies
