"""Seeded simulations with a known truth."""

import numpy as np
import pytest
from scipy import stats

from hbench.analysis.paired import decide, difference, holm, paired_row
from hbench.analysis.scores import ratio_interval
from hbench.analysis.speed import latency_rows, throughput_rows
from hbench.analysis.timings import request_columns
from hbench.records import Prediction, Score, Timings


def covers(found, truth):
    return found.low <= truth <= found.high


def different(found):
    return found.p_value < 0.05 and not covers(found, 0)


def flipped(draw, n, fixed, broken):
    changes = draw.choice([1, -1, 0], n, p=[fixed, broken, 1 - fixed - broken])
    return difference(changes < 0, changes > 0, binary=True)


def scores(values):
    return [
        Score(id=str(n), outcome="correct" if value else "wrong", score=float(value), answer="", gold="")
        for n, value in enumerate(values)
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "fixed", "broken"),
    [(50, 0.1, 0.1), (200, 0.05, 0.05), (200, 0.02, 0.08), (1319, 0.11, 0.16), (5000, 0.002, 0.004)],
)
def test_the_interval_of_right_or_wrong_scores_covers_the_truth(n, fixed, broken):
    draw = np.random.default_rng(1)
    trials = [flipped(draw, n, fixed, broken) for _ in range(1000)]

    assert 0.93 <= np.mean([covers(found, fixed - broken) for found in trials]) <= 0.97
    if fixed == broken:
        assert np.mean([different(found) for found in trials]) <= 0.06


@pytest.mark.slow
@pytest.mark.parametrize(("n", "shift"), [(30, 0), (80, -0.05)])
def test_the_interval_of_graded_scores_covers_the_truth(n, shift):
    draw = np.random.default_rng(2)
    trials = [difference(draw.beta(2, 5, n), draw.beta(2, 5, n) + shift, binary=False) for _ in range(700)]

    assert 0.93 <= np.mean([covers(found, shift) for found in trials]) <= 0.97
    if not shift:
        assert np.mean([different(found) for found in trials]) <= 0.06


@pytest.mark.slow
def test_repeats_of_a_question_count_as_one_cluster():
    """Each model knows other questions, so eight draws of one say little more than a single draw."""
    draw = np.random.default_rng(3)

    def run():
        return [
            Score(
                id="q", outcome="scored", score=0, answer="", gold="", repeats=scores(draw.random(8) < skill)
            )
            for skill in draw.beta(0.3, 0.3, 40)
        ]

    rows = [paired_row("avg@8", list(zip(run(), run(), strict=True))) for _ in range(600)]

    assert {(row["n"], row["test"]) for row in rows} == {(40, "bootstrap")}
    assert 0.93 <= np.mean([row["ci95"][0] <= 0 <= row["ci95"][1] for row in rows]) <= 0.97


@pytest.mark.slow
@pytest.mark.parametrize(("n", "share", "repeats"), [(100, 0.3, 1), (1319, 0.9, 1), (60, 0.5, 8)])
def test_the_interval_of_one_score_covers_the_truth(n, share, repeats):
    draw, hits = np.random.default_rng(4), []
    for _ in range(4000):
        points = draw.binomial(repeats, draw.beta(share, 1 - share, n))
        low, high = ratio_interval([(each, repeats) for each in points.tolist()])
        hits.append(low <= share <= high)

    assert 0.93 <= np.mean(hits) <= 0.97


@pytest.mark.parametrize(("fixed", "broken"), [(0, 1), (0, 6), (5, 5), (3, 12), (152, 209), (40, 0)])
def test_the_p_value_is_mcnemars_exact_one(fixed, broken):
    found = difference(
        [0] * fixed + [1] * broken + [1] * 9, [1] * fixed + [0] * broken + [1] * 9, binary=True
    )

    by_definition = min(1, 2 * stats.binom.cdf(min(fixed, broken), fixed + broken, 0.5))
    assert found.p_value == pytest.approx(by_definition, rel=1e-9)


@pytest.mark.parametrize("binary", [True, False])
def test_identical_scores_still_leave_room_for_a_loss(binary):
    found = difference([1, 0] * 50, [1, 0] * 50, binary=binary)

    assert (found.delta, found.p_value) == (0, 1)
    assert (found.low, found.high) == pytest.approx((-0.037, 0.037), abs=1e-3)


@pytest.mark.parametrize(("a", "b"), [([1], [0]), ([0] * 5, [1] * 5), ([0.2], [0.9]), ([0.5] * 3, [0.4] * 3)])
def test_tiny_sets_show_no_difference(a, b):
    found = difference(a, b, binary=isinstance(a[0], int))

    assert -1 <= found.low <= found.delta <= found.high <= 1
    assert not different(found)


def test_repeats_are_never_surer_than_independent_draws():
    assert ratio_interval([(2, 3), (2, 3), (3, 3), (2, 3)]) == pytest.approx(
        ratio_interval([(1, 1)] * 9 + [(0, 1)] * 3)
    )


def test_holm():
    assert holm([0.01, 0.04, 0.03, 0.005]) == pytest.approx([0.03, 0.06, 0.06, 0.02])


@pytest.mark.slow
def test_equal_models_seldom_differ_on_any_of_many_subsets():
    draw, alarms, unadjusted = np.random.default_rng(5), [], []
    for _ in range(100):
        runs = draw.random((20, 2, 80)) < 0.5
        rows = [paired_row("accuracy", list(zip(scores(a), scores(b), strict=True))) for a, b in runs]
        decide(rows)
        alarms.append(any(row["verdict"] != "no difference shown" for row in rows))
        unadjusted.append(any(row["p_value"] < 0.05 for row in rows))

    assert np.mean(alarms) <= 0.06 < 0.3 < np.mean(unadjusted)


def test_the_samples_said_to_settle_it_do_so_four_times_in_five():
    draw = np.random.default_rng(6)
    pilot = difference([0] * 8 + [1] * 12 + [1] * 180, [1] * 8 + [0] * 12 + [1] * 180, binary=True)

    needed = pilot.questions_to_show(0.02)

    assert 0.72 <= np.mean([different(flipped(draw, needed, 0.04, 0.06)) for _ in range(300)]) <= 0.88


def closed_loop(draw, scale):
    """Eight streams of 200 requests in all, whose waves share a delay as a server's batches do."""
    e2e_ms = scale * (draw.lognormal(4, 0.3, (25, 1)) + draw.exponential(10, (25, 8)))
    sent_s = np.repeat(np.concatenate([[0], np.cumsum(e2e_ms.max(axis=1))[:-1]]), 8) / 1e3
    columns = request_columns(
        Prediction(id="", prompt="", prediction="", error=None, timings=Timings(sent_s=at, e2e_ms=ms))
        for at, ms in zip(sent_s.tolist(), e2e_ms.ravel().tolist(), strict=True)
    )
    duration_s = columns.ended_s.max()
    return columns, {
        "duration_s": duration_s,
        "requests_per_s": 200 / duration_s,
        "output_tokens_per_s": None,
    }


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [1, 1.3])
def test_the_interval_of_a_speed_ratio_covers_the_truth(ratio):
    draw, latency, throughput = np.random.default_rng(7), [], []
    for _ in range(600):
        (a, perf_a), (b, perf_b) = closed_loop(draw, 1), closed_loop(draw, ratio)
        low, high = latency_rows(a, b)[0]["ci95"]
        latency.append(low <= ratio <= high)
        low, high = throughput_rows(a, b, perf_a, perf_b)[0]["ci95"]
        throughput.append(low <= 1 / ratio <= high)

    assert 0.93 <= np.mean(latency) <= 0.97
    assert 0.93 <= np.mean(throughput) <= 0.98


@pytest.mark.parametrize(("count", "apart_s"), [(16, 0), (4, 0.001)])
def test_one_batch_or_a_few_at_once_give_no_interval(count, apart_s):
    def batch(e2e_ms):
        timings = [Timings(sent_s=n * apart_s, e2e_ms=e2e_ms + n / 100) for n in range(count)]
        return request_columns(
            Prediction(id="0", prompt="", prediction="", error=None, timings=each) for each in timings
        )

    assert {row["verdict"] for row in latency_rows(batch(400), batch(500))} == {"too few requests"}


def test_a_plain_graded_loss_survives_the_correction_for_many_subsets():
    before = [0.9] * 30

    assert difference(before, [0.5 + n / 100 for n in range(30)], binary=False).p_value < 0.05 / 1_000
    same = difference(before, [0.5] * 30, binary=False)
    assert same.low < same.delta < same.high < 0
