import math

import numpy as np
import pytest
from pytest import approx

from hbench.load import Load
from hbench.loadgen.run import disguised
from hbench.records import Media, Message, Request, Turn

REQUEST = Request(id="0", prompt="", max_out_len=1)


def times_s(**settings):
    load = Load(**settings)
    return np.array([at_s for at_s, _ in load.schedule([REQUEST] * load.count, load.count)])


@pytest.mark.parametrize(("burstiness", "variation"), [(0, 0), (1, 1), (0.25, 2), (4, 0.5)])
def test_gaps_have_the_asked_mean_and_spread(burstiness, variation):
    gaps_s = np.diff(times_s(rate=50, requests=20_000, burstiness=burstiness))

    assert gaps_s.mean() == approx(0.02)
    assert gaps_s.std() / gaps_s.mean() == approx(variation, rel=0.04, abs=1e-6)


def test_a_short_poisson_run_has_its_rate_too_and_the_seed_decides_it():
    first = times_s(rate=4, duration_s=5)

    assert (len(first), first[0], first[-1]) == (20, 0, approx(4.75))
    assert (first == times_s(rate=4, duration_s=5)).all()
    assert (first != times_s(rate=4, duration_s=5, seed=1)).any()
    assert times_s(rate=4, requests=1).tolist() == [0]


@pytest.mark.parametrize(
    ("first", "last", "ramp", "midway"),
    [(100, 900, "linear", 500), (900, 100, "linear", 500), (100, 900, "exponential", 300)],
)
def test_a_ramp_follows_its_curve_in_time(first, last, ramp, midway):
    due_s = times_s(rate=first, ramp_to=last, ramp=ramp, duration_s=60, burstiness=0)
    rates = 1 / np.diff(due_s)

    assert (rates[0], rates[np.searchsorted(due_s, 30)], rates[-1]) == approx((first, midway, last), 0.005)
    assert 59.9 < due_s[-1] < 60


def test_a_ramp_by_count_ends_at_its_last_rate():
    due_s = times_s(rate=10, ramp_to=1000, ramp="exponential", requests=5000, burstiness=0)

    assert due_s[-1] == approx(5000 * math.log(100) / 990, 1e-3)


def test_a_trace_keeps_its_times_unless_told_otherwise():
    trace = [REQUEST.replace(at_s=at_s) for at_s in (10, 11, 15)]

    def due_s(**settings):
        return [at_s for at_s, _ in Load(**settings).schedule(trace, 3)]

    assert (due_s(), due_s(speed=2), due_s(speed=None)) == ([0, 1, 5], [0, 0.5, 2.5], [None] * 3)
    assert due_s(rate=10, burstiness=0) == approx([0, 0.1, 0.2])
    assert (Load().cap(16, trace[0]), Load(speed=None).cap(16, trace[0])) == (None, 16)


@pytest.mark.parametrize("text", ["Why?", "How many apples are left " * 20, "下列哪一项是正确的" * 20])
def test_a_warm_up_prompt_shares_no_start_with_its_model(text):
    message = Message("user", text, (Media("image", "/a.png"),))
    other = disguised(REQUEST.replace(prompt=[message], turns=(Turn(question=text),)), "salt")

    assert other.prompt[0].content[0] != text[0] != other.turns[0].question[0]
    assert abs(len(other.prompt[0].content) - len(text)) < 12 and not other.prompt[0].media
