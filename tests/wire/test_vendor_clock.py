"""On a known clock, each figure is within 2% of the truth, or null with a reason."""

import pytest

from hbench.analysis.latency import perf_row
from hbench.records import Entry, Prediction, Request
from tests.support.vendors import (
    CACHED_TOKENS,
    FIRST_TOKEN_MS,
    GEMINI,
    INPUT_TOKENS,
    MESSAGES,
    OLLAMA,
    RESPONSES,
    TOKEN_MS,
    WIRES,
    Script,
)

THOUGHT, ANSWER = " hmm," * 96, " word" * 48
HIDDEN = ("summarised", "encrypted", "omitted")
# (wire, how the reasoning is shown, whether its tokens are counted apart)
WAYS = [
    *((wire, None, True) for wire in WIRES),
    *(
        (wire, shown, counted)
        for wire in (MESSAGES, RESPONSES)
        for shown in ("streamed", *HIDDEN)
        for counted in (True, False)
    ),
    *((GEMINI, shown, counted) for shown in HIDDEN for counted in (True, False)),
    (OLLAMA, "streamed", False),
]


def measure(wire, script):
    request = Request(id="1", prompt="Q", max_out_len=999)
    reply = wire.model().decode(wire.exchange(script), request)
    entry = Entry(model="m", dataset="d", file="f", fingerprint={})
    return reply, perf_row(entry, [Prediction.of(request, reply)])


@pytest.mark.parametrize("tokens_an_event", [1, 8])
@pytest.mark.parametrize(("wire", "shown", "counted"), WAYS, ids=lambda each: getattr(each, "name", each))
def test_each_way_of_reporting_reasoning(wire, shown, counted, tokens_an_event):
    script = Script(ANSWER, THOUGHT if shown else "", shown, counted, tokens_an_event)

    reply, row = measure(wire, script)

    counted |= wire is GEMINI  # its total tells
    assert (reply.input_tokens, reply.output_tokens) == (INPUT_TOKENS, 144 if shown else 48)
    assert reply.cached_tokens == (None if wire is OLLAMA else CACHED_TOKENS)
    assert (reply.reasoning_tokens or None) == (96 if shown and counted else None)
    assert reply.timings.ttfa_ms == pytest.approx(script.texts()[0][0])
    assert row["ttft_ms"]["mean"] == pytest.approx((script.thoughts() + script.texts())[0][0])
    # The first token that can be seen is the first one written, or else the reply is marked.
    assert reply.timings.reasoning_hidden == (shown in HIDDEN)
    if shown not in HIDDEN:
        assert reply.timings.ttft_ms == pytest.approx(FIRST_TOKEN_MS + TOKEN_MS * (tokens_an_event - 1))
    if shown in HIDDEN and not counted:
        assert row["tpot_ms"]["mean"] is None
        assert "1 have no TPOT, as the server does not say" in str(row)
    else:
        assert row["tpot_ms"]["mean"] == pytest.approx(TOKEN_MS, rel=0.02)


@pytest.mark.parametrize("wire", [GEMINI, OLLAMA], ids=lambda wire: wire.name)
def test_a_call_that_comes_whole_has_no_pace(wire):
    _, row = measure(wire, Script("", calls=(("add", {"a": 1}),)))

    assert row["tpot_ms"]["mean"] is None


def test_gemini_opens_with_a_short_event_and_goes_on_with_long_ones():
    script = Script(" I" + " lengthy" * 60, tokens_an_event=20)
    script.texts = lambda: [
        (script.ms(1), " I"),
        *((script.ms(1 + n), " lengthy" * 20) for n in (20, 40, 60)),
    ]

    assert measure(GEMINI, script)[1]["tpot_ms"]["mean"] == pytest.approx(TOKEN_MS, rel=0.02)


@pytest.mark.parametrize("wire", [MESSAGES, RESPONSES], ids=lambda wire: wire.name)
@pytest.mark.parametrize("shown", HIDDEN)
def test_a_little_uncounted_reasoning_is_not_taken_for_the_answer(wire, shown):
    assert measure(wire, Script(ANSWER, " hmm" * 5, shown, counted=False))[1]["tpot_ms"]["mean"] is None
