import asyncio

import pytest
from aiohttp import web

from hbench.analysis.capacity import capacity_rows
from hbench.analysis.latency import perf_row
from hbench.load import Search, Sweep
from tests.support.queueing import HEALTHY, entry_of, simulate


def capacity(series, slots, health=lambda load: HEALTHY, steps=None):
    """Follow `series` against a simulated server, whose requests take 140 ms."""
    entries, rows = [], []
    while (step := series.next_step(rows)) and len(rows) != steps:
        label, load = step
        details = {"stream": True, "series": series.terms() | {"complete": steps is None}}
        entries.append(entry_of(load, step=label, file=label, details=details, client=[health(load)]))
        rows.append(perf_row(entries[-1], simulate(load, slots)))
    return capacity_rows(entries, rows)[0]


@pytest.mark.parametrize("slots", [1, 2, 5, 16, 23, 100])
def test_the_search_finds_a_known_concurrency(slots):
    found = capacity(Search(limits={"ttft_ms": 100}, percentile=100, tolerance=0, duration_s=1), slots)

    assert (found["capacity"], found["first_failing"], found["lower_bound"]) == (slots, slots + 1, False)
    assert found["text"].startswith(f"Capacity: concurrency {slots}, with p100 TTFT within 100 ms.")


@pytest.mark.parametrize("start", [1, 500])
def test_the_search_finds_a_known_rate_from_either_side(start):
    found = capacity(Search(by="rate", start=start, burstiness=0, limits={"ttft_ms": 100}, tolerance=0.02), 7)

    assert 49 <= found["capacity"] <= 50.2 and 50 < found["first_failing"] < 51.5
    assert len(found["steps"]) <= 13


def test_a_loose_limit_does_not_let_an_overload_pass():
    found = capacity(Search(by="rate", start=8, limits={"e2e_ms": 60_000}), slots=7)

    assert 45 <= found["capacity"] <= 55 and "kept growing" in found["text"]


def test_a_search_ends_when_nothing_passes_or_everything_does():
    for by in ("concurrency", "rate"):
        nothing = capacity(Search(by=by, limits={"ttft_ms": 10}), slots=4)
        assert nothing["capacity"] is None and nothing["text"].startswith("No load tried")
    everything = capacity(Search(limits={"tpot_ms": 20}, max=6, duration_s=1), slots=4)

    assert [step["level"] for step in everything["steps"]] == [1, 2, 4, 6]
    assert everything["lower_bound"] and "at least concurrency 6" in everything["text"]


def test_a_client_that_gives_out_first_is_not_taken_for_the_servers_capacity():
    def health(load):
        return HEALTHY.replace(lag_mean_ms=20 * (load.concurrency > 10))

    found = capacity(Search(limits={"ttft_ms": 100}, duration_s=1), 64, health)

    assert (found["capacity"], found["lower_bound"]) == (10, True)
    assert "hbench was the bottleneck" in found["text"]


def test_an_unfinished_search_gives_a_lower_bound():
    found = capacity(Search(limits={"ttft_ms": 100}, duration_s=1), slots=12, steps=5)

    assert (found["capacity"], found["lower_bound"]) == (8, True) and "stopped before" in found["text"]


def test_a_sweep_with_limits_gives_a_capacity():
    found = capacity(Sweep(concurrency=[16, 2, 8], requests=64, limits={"e2e_ms": 150}), slots=8)

    assert (found["capacity"], found["step"], found["first_failing"]) == (8, "concurrency=8", 16)


@pytest.mark.slow
def test_the_command_searches_a_server_that_refuses_what_it_has_no_room_for(hbench, serve):
    busy = 0

    async def answer(body):
        nonlocal busy
        if busy >= 3:
            return web.json_response({"error": "full"}, status=429)
        busy += 1
        await asyncio.sleep(0.5)
        busy -= 1
        return "A"

    server = serve(answer)
    command = [*server.arguments, "dataset=synthetic", "load=search", "load.limits.e2e_ms=60000"]
    command += ["load.requests=4", "load.start=2", "model.stream=false", "run_dir=search"]

    result = hbench(*command)

    assert [row["load"]["concurrency"] for row in result.summary["perf"]] == [2, 4, 3]
    assert [row["capacity"] for row in result.summary["capacity"]] == [3]
    assert hbench(*command).summary["capacity"] == result.summary["capacity"]
    assert len(server.bodies) == 12


def test_a_capacity_that_rests_on_too_few_requests_says_so():
    def found(**settings):
        return capacity(Sweep(concurrency=[2, 8], limits={"ttft_ms": 100}, **settings), slots=4)

    thin = found(requests=10)

    assert (thin["capacity"], thin["requests"], thin["too_few_requests"]) == (2, 10, True)
    assert "unconfirmed: it rests on 10 requests, and p99 needs 100" in thin["caution"]
    assert found(requests=100, steady=True)["too_few_requests"]
    for enough in (found(requests=100), found(requests=10, percentile=90)):
        assert not enough["too_few_requests"] and enough["caution"] is None


@pytest.mark.parametrize("by", ["concurrency", "rate"])
def test_a_slow_servers_steps_last_until_the_percentile_has_its_requests(by):
    search, rows = Search(by=by, burstiness=0, limits={"ttft_ms": 1500}), []
    while step := search.next_step(rows):
        rows.append(perf_row(entry_of(step[1]), simulate(step[1], slots=3, ttft_ms=1000)))

    assert rows[0]["requests"] <= 20 and len(rows) > 3
    assert min(row["requests"] for row in rows[1:]) >= 100
