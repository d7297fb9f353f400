import pytest
from pytest import approx

from hbench.analysis.latency import perf_row
from hbench.load import Load
from hbench.records import Timings
from tests.support.queueing import HEALTHY, START_S, call, entry_of, simulated_row

LAGGING = HEALTHY.replace(lag_mean_ms=6, lag_p99_ms=30, lag_max_ms=40)
LAGGING_WITH_STAMPS = LAGGING.replace(details={"kernel_stamps": 1})


def row_of(*reply, load=None, client=HEALTHY, load_run=True, **fields):
    entry = entry_of(load, client=[client], load_run=load_run)
    return perf_row(entry, [call(second, *reply, **fields) for second in range(100)])


def says(texts, words):
    return any(words in text for text in texts)


@pytest.mark.parametrize(
    "load",
    [
        Load(concurrency=16, requests=200),
        Load(concurrency=200, requests=200),
        Load(concurrency=3, duration_s=10),
        Load(rate=50, requests=200),
        Load(rate=50, requests=200, concurrency=64),
        Load(rate=5, ramp_to=500, duration_s=10),
    ],
)
def test_a_sound_run_is_valid_and_has_nothing_to_say(load):
    row = simulated_row(load)

    assert (row["valid"], row["warnings"]) == (True, [])


def test_a_late_client_is_a_fault_unless_the_delay_is_small_beside_the_latency():
    row = row_of(client=LAGGING)

    assert not row["valid"] and says(row["faults"], "6.0 ms") and says(row["warnings"], "runner.workers")
    assert row_of(2000, client=LAGGING)["valid"]


def test_one_request_at_a_time_is_not_told_to_lower_the_load():
    (fault,) = simulated_row(Load(concurrency=1, requests=100), client=[LAGGING])["faults"]

    assert "a core of its own" in fault and "lower the load" not in fault and "runner.workers" not in fault


def test_the_worst_process_decides():
    assert not simulated_row(Load(concurrency=4, requests=100), client=[HEALTHY, LAGGING])["valid"]


def test_with_kernel_stamps_lag_matters_only_where_it_merged_tokens():
    apart = row_of(client=LAGGING_WITH_STAMPS)
    merged = row_of(70, [0, 0] + [10] * 20, client=LAGGING_WITH_STAMPS)
    by_the_server = row_of(70, [0, 20] * 10, client=HEALTHY.replace(details={"kernel_stamps": 1}))

    assert (apart["valid"], apart["client"]["error_ms"]) == (True, 0)
    assert (merged["valid"], merged["client"]["error_ms"]) == (False, approx(20))
    assert by_the_server["valid"] and says(by_the_server["warnings"], "2.0 at a time")


def test_tokens_that_the_client_merged_are_not_blamed_on_the_server():
    row = row_of(70, [10, 0, 20] * 7, client=LAGGING_WITH_STAMPS)

    assert row["valid"] and says(row["warnings"], "too busy to read 33%")


def test_lag_also_delays_requests_that_must_connect_first():
    cold = LAGGING.replace(details={"kernel_stamps": 1, "cold_starts": 50})

    assert row_of(client=cold)["client"]["error_ms"] == 12


def test_one_long_stall_is_a_caution():
    row = row_of(client=HEALTHY.replace(lag_max_ms=300))

    assert row["valid"] and says(row["warnings"], "stalled for up to 300 ms")


def test_an_instant_server_does_not_make_a_prompt_client_invalid():
    replies = [call(0.0012 * n, 1, []) for n in range(100)]

    assert perf_row(entry_of(Load(concurrency=1)), replies)["valid"]


def test_a_cap_that_holds_back_the_rate_is_a_fault_and_the_wait_is_reported():
    row = simulated_row(Load(rate=100, concurrency=7, requests=200, burstiness=0))

    assert says(row["faults"], "The rate was missed") and says(row["faults"], "load.concurrency=7")
    assert (row["achieved_rate"], row["ttft_ms"]["max"]) == (approx(50, 0.02), 50)
    assert row["queued_ms"]["max"] == approx(28 * 70, 0.01) and says(row["warnings"], "Requests waited")


def test_a_client_that_cannot_send_fast_enough_is_a_fault():
    row = perf_row(entry_of(Load(rate=100)), [call(0.0103 * n, queued_ms=0.3 * n) for n in range(200)])

    assert says(row["faults"], "The rate was missed") and says(row["faults"], "runner.workers")


def test_a_missed_concurrency_is_a_fault():
    assert says(
        simulated_row(Load(concurrency=64, requests=10))["faults"], "10 requests were in flight, not 64"
    )
    assert says(row_of(load=Load(concurrency=1))["faults"], "The concurrency was missed")


@pytest.mark.parametrize(("rate", "growing"), [(20, False), (24, False), (33, True), (60, True)])
def test_a_growing_queue_is_told_from_a_long_one(rate, growing):
    row = simulated_row(Load(rate=rate, duration_s=60), slots=4)  # it serves 28.6 a second

    assert (row["valid"], row["overloaded"]) == (True, growing)
    assert says(row["warnings"], "kept growing") == growing


def test_replies_that_come_all_at_once_did_not_stream():
    whole = row_of(timings=Timings(sent_s=START_S, e2e_ms=140))

    assert says(whole["faults"], "did not really stream") and whole["ttft_ms"]["mean"] is None
    assert says(row_of(140, [0.01] * 9)["faults"], "did not really stream")
    assert row_of(140, [], output_tokens=2)["valid"]
    assert row_of(5000, [5] * 9)["valid"]


def test_lengths_that_differ_from_those_asked_are_cautions():
    short = row_of(asked_output_len=512, asked_input_len=1000)

    assert short["valid"] and says(short["warnings"], "10.0 tokens on average, not 512.0")
    assert says(short["warnings"], "20 tokens a prompt, not the 1000")
    assert row_of(asked_output_len=10, asked_input_len=8)["warnings"] == []


def test_few_samples_name_the_percentiles_they_cannot_support():
    assert says(simulated_row(Load(concurrency=1, requests=19))["warnings"], "too few for p95, p99.")


def test_a_run_in_which_nothing_succeeded_is_invalid():
    row = row_of(error="HTTP 500")

    assert says(row["faults"], "Every request failed") and row["e2e_ms"]["mean"] is None


def test_an_accuracy_run_hears_only_of_gross_faults():
    quiet = perf_row(entry_of(load_run=False, client=[LAGGING]), [call(0, 140, [0] * 9, asked_output_len=99)])

    assert (quiet["valid"], quiet["warnings"]) == (True, [])
    assert says(row_of(client=LAGGING.replace(lag_mean_ms=40), load_run=False)["faults"], "not affected")
