from collections import Counter

import numpy as np
import pytest
from pytest import approx
from scipy.signal import lfilter
from scipy.stats import norm

from hbench.analysis.latency import perf_row
from hbench.analysis.timings import latency_statistics, request_columns
from hbench.load import Load
from hbench.load.pacer import health_of
from hbench.records import Prediction, Reply, Timings
from tests.support.queueing import START_S, call, entry_of, simulated_row


def test_each_figure_follows_its_formula():
    row = perf_row(
        entry_of(),
        [
            call(0.5, 300, [100, 100], output_tokens=5, cached_tokens=16),
            call(0.0, 100, [20, 60, 20]),
            call(0.2, 1800, [], error="HTTP 500"),
        ],
    )

    assert (row["requests"], row["failed"], row["duration_s"]) == (3, 1, 2)
    assert (row["input_tokens"], row["output_tokens"], row["cached_tokens"]) == (40, 9, 16)
    assert (row["requests_per_s"], row["output_tokens_per_s"], row["total_tokens_per_s"]) == (1, 4.5, 24.5)
    assert [row["ttft_ms"][name] for name in ("min", "mean", "p75", "max", "n")] == [100, 200, 250, 300, 2]
    assert (row["tpot_ms"]["min"], row["tpot_ms"]["max"]) == (approx(100 / 3, abs=1e-3), 50)
    assert (row["itl_ms"]["mean"], row["itl_ms"]["n"], row["e2e_ms"]["mean"]) == (60, 5, 350)
    assert (row["achieved_rate"], row["achieved_concurrency"], row["peak_concurrency"]) == (4, 1.25, 2)


def test_what_was_not_measured_is_null():
    whole = Timings(sent_s=START_S, e2e_ms=80)
    row = perf_row(
        entry_of(load_run=False), [call(0, timings=whole, output_tokens=None), call(1, timings=whole)]
    )

    assert row["e2e_ms"]["mean"] == 80
    assert {row[name]["mean"] for name in ("ttft_ms", "tpot_ms", "itl_ms", "queued_ms")} == {None}
    assert {row[name] for name in ("output_tokens", "output_tokens_per_s", "cached_tokens", "goodput")} == {
        None
    }
    assert perf_row(entry_of(), [call(0, timings=None)]) is None


def test_a_reply_of_one_token_has_no_tpot_and_misses_no_tpot_limit():
    row = perf_row(
        entry_of(Load(limits={"tpot_ms": 15})), [call(0, gaps_ms=[]), call(1), call(2, gaps_ms=[20])]
    )

    assert (row["tpot_ms"]["n"], row["tpot_ms"]["min"]) == (2, 10)
    assert row["goodput"]["percent"] == approx(200 / 3)


def test_goodput_counts_queueing_and_failures_against_the_limits():
    replies = [
        call(0, 90, queued_ms=0),
        call(0, 90, queued_ms=20),
        call(0, 90, [30] * 9, queued_ms=0),
        call(0, 1000, [], error="timeout", queued_ms=0),
    ]
    goodput = perf_row(entry_of(Load(limits={"ttft_ms": 100, "tpot_ms": 20})), replies)["goodput"]

    assert goodput["within"] == {"ttft_ms": 50, "tpot_ms": 50}
    assert (goodput["percent"], goodput["requests_per_s"], goodput["output_tokens_per_s"]) == (25, 1, 10)


def test_goodput_is_null_when_its_latency_was_not_measured():
    row = perf_row(entry_of(Load(limits={"tpot_ms": 20})), [call(0, output_tokens=None)])

    assert (row["goodput"]["percent"], row["goodput"]["requests_per_s"]) == (None, None)


def test_the_steady_stage_leaves_out_the_start_and_the_drain():
    row = simulated_row(Load(concurrency=8, requests=41), slots=4)

    assert row["steady"]["requests_per_s"] == approx(4 / 0.14, rel=0.06)
    assert row["steady"]["achieved_concurrency"] == 8 > row["achieved_concurrency"]
    assert (row["ttft_ms"]["min"], row["steady"]["ttft_ms"]["min"]) == (50, 190)
    assert simulated_row(Load(concurrency=8, requests=8))["steady"] is None


def test_steady_throughput_counts_only_the_work_done_in_the_window():
    row = simulated_row(Load(rate=100, burstiness=0, requests=60))

    assert (row["steady"]["requests_per_s"], row["steady"]["output_tokens_per_s"]) == approx(
        (100, 1000), 0.01
    )
    assert row["requests_per_s"] == approx(60 / 0.73, 1e-3)


def test_the_pause_before_a_resume_is_left_out():
    entry = entry_of(load_run=False, started_s=[START_S - 1, START_S + 999])

    assert perf_row(entry, [call(0), call(1000)])["duration_s"] == 0.28


def test_a_conversation_counts_each_turn_and_keeps_its_gaps_with_it():
    def conversation(*calls):
        turns = [Reply(timings=one.timings, output_tokens=one.output_tokens) for one in calls]
        return Prediction(id="0", prompt="", prediction="", error=None, timings=None, turns=turns)

    columns = request_columns([call(1, 20, [3]), conversation(call(0, 10, [1, 2]), call(2, 30, [4]))])

    assert (columns.ttft_ms.tolist(), columns.opens.tolist()) == ([10, 30, 20], [True, False, True])
    assert columns.itl_ms.tolist() == [1, 2, 4, 3]
    assert columns.where(columns.opens).itl_ms.tolist() == [1, 2, 3]


@pytest.mark.parametrize("correlation", [0, 0.95])
def test_intervals_cover_the_truth_even_when_neighbours_are_correlated(correlation):
    noise = np.random.default_rng(0).normal(size=(300, 2200)) * np.sqrt(1 - correlation**2)
    runs = 100 * np.exp(0.5 * lfilter([1], [1, -correlation], noise)[:, 200:])
    truth = {f"p{rank}": 100 * np.exp(0.5 * norm.ppf(rank / 100)) for rank in (50, 90, 99)}
    truth["mean"] = 100 * np.exp(0.125)

    intervals = [latency_statistics(run)["ci95"] for run in runs]

    for name, value in truth.items():
        coverage = np.mean([interval[name][0] <= value <= interval[name][1] for interval in intervals])
        assert coverage >= 0.93 if name == "p99" else 0.91 <= coverage < 1, name


@pytest.mark.parametrize(
    ("correlation", "count", "spread", "widest"),
    [
        (0, 2000, 0.5, 0.6),
        (0.8, 500, 0.5, 1.5),
        (0.95, 1000, 0.5, 2),
        (0.99, 2000, 0.5, 3),
        (0.95, 500, 1, 4),
    ],
)
def test_the_interval_of_a_p99_covers_the_truth_in_short_runs(correlation, count, spread, widest):
    noise = np.random.default_rng(0).normal(size=(200, count + 400)) * np.sqrt(1 - correlation**2)
    runs = 100 * np.exp(spread * lfilter([1], [1, -correlation], noise)[:, 400:])
    truth = 100 * np.exp(spread * norm.ppf(0.99))

    low, high = np.transpose([latency_statistics(run)["ci95"]["p99"] for run in runs])

    assert np.mean((low <= truth) & (truth <= high)) >= 0.93
    assert np.median(high - low) < widest * truth


def test_the_interval_of_a_p99_covers_the_truth_in_a_queue():
    draw, busy = np.random.default_rng(0), 0.8
    service, gaps = draw.exponential(1, (200, 4000)), draw.exponential(1 / busy, (200, 4000))
    backlog = np.cumsum(np.roll(service, 1, axis=1) - gaps, axis=1)
    runs = (service + backlog - np.minimum.accumulate(np.minimum(backlog, 0), axis=1))[:, 2000:]
    truth = np.log(100) / (1 - busy)  # the time in an M/M/1 queue is exponential

    low, high = np.transpose([latency_statistics(run)["ci95"]["p99"] for run in runs])

    assert np.mean((low <= truth) & (truth <= high)) >= 0.93


def test_an_interval_needs_enough_samples_and_more_than_one_wave():
    assert latency_statistics(np.arange(367.0))["ci95"]["p99"] is None
    assert latency_statistics(np.arange(368.0))["ci95"]["p99"] is not None
    assert set(simulated_row(Load(concurrency=500, requests=500))["ttft_ms"]["ci95"].values()) == {None}


def test_a_stall_counts_for_as_long_as_it_lasted():
    health = health_of(Counter({0.0: 450, 98.0: 1}), duration_s=1, cpu_s=0.25)

    assert (health.lag_mean_ms, health.lag_p99_ms) == approx((5, 88), abs=0.01)
    assert (health.lag_max_ms, health.cpu_share) == (98, 0.25)
