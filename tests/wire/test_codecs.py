"""Bytes to replies, with no server."""

import json

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hbench.http.exchange import Exchange
from hbench.models import TGI, MindIE, OpenAIChat, OpenAICompletions, Triton
from hbench.records import Prediction, Request, ToolCall
from hbench.store.jsonl import encode_line
from tests.support import shared
from tests.support.protocols import PROTOCOLS, Chat, Mindie, sse

MODELS = {
    "vllm_api": OpenAIChat,
    "vllm_completions": OpenAICompletions,
    "tgi": TGI,
    "mindie_api": MindIE,
    "triton": Triton,
}
REQUEST = Request(id="1", prompt="Hi", max_out_len=64)
PIECES = [" Ça", " fait ", "四十二", "\n\n", "data: 🙂", " \u2028 "]
TEXT = "".join(PIECES)
every_protocol = pytest.mark.parametrize("protocol", PROTOCOLS, ids=lambda protocol: protocol.option)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)


def decode(model, *pieces, status=200, headers=None, request=REQUEST):
    """Piece n arrives 10 n ms after the request was sent."""
    model = MODELS[model.option]() if hasattr(model, "option") else model
    arrivals_ns = [10_000_000 * (place + 1) for place in range(len(pieces))]
    exchange = Exchange(
        sent_ns=0, status=status, headers=headers or {}, arrivals_ns=arrivals_ns, pieces=list(pieces)
    )
    return model.decode(exchange, request)


def chat(*deltas, finish_reason="stop"):
    events = [{"choices": [{"index": 0, "delta": delta}]} for delta in deltas]
    return [sse(event) for event in [*events, {"choices": [{"delta": {}, "finish_reason": finish_reason}]}]]


def dumps(body):
    return json.dumps(body).encode()


FRAMINGS = {
    "plain": lambda data: data,
    "crlf": lambda data: data.replace(b"\n", b"\r\n"),
    "no space": lambda data: data.replace(b"\ndata: ", b"\ndata:"),
    "keep-alives": lambda data: b": ping\n\n" + data.replace(b"\n\n", b"\n\n:\n\n"),
    "other fields": lambda data: b"retry: 5\n" + data.replace(b"\n\ndata", b"\n\nevent: x\nid: 3\ndata"),
    "no last blank line": lambda data: data.rstrip(),
    "byte-order mark": lambda data: b"\xef\xbb\xbf" + data,
}


@every_protocol
@pytest.mark.parametrize("framing", FRAMINGS)
def test_a_stream_split_at_every_byte_gives_one_reply(protocol, framing):
    data = FRAMINGS[framing](sse(*protocol.events(PIECES, 9)))
    model = MODELS[protocol.option]()
    splits = [(data[:at], data[at:]) for at in range(len(data))] + [[bytes([byte]) for byte in data]]

    replies = [decode(model, *pieces) for pieces in splits]

    assert {(r.error, r.text, r.finish_reason, r.input_tokens, r.output_tokens) for r in replies} == {
        (None, TEXT, "stop", protocol.input_tokens, 9)
    }


@every_protocol
@pytest.mark.parametrize("cut", [False, True])
def test_a_whole_reply_equals_its_stream(protocol, cut):
    whole = decode(protocol, dumps(protocol.whole(TEXT, 9, cut)), headers={"x-prompt-tokens": "7"})
    streamed = decode(protocol, sse(*protocol.events(PIECES, 9, cut)))

    for reply in (whole, streamed):
        assert (reply.text, reply.output_tokens, reply.token_source) == (TEXT, 9, "server")
        assert reply.finish_reason == ("length" if cut else "stop")
    assert (whole.input_tokens, whole.timings.ttft_ms) == (7, None)


@every_protocol
def test_several_tokens_in_one_event_are_counted_by_the_server(protocol):
    reply = decode(protocol, *map(sse, protocol.events(["one two three", " four five"], 5)))

    assert (reply.output_tokens, reply.timings.gaps_ms) == (5, [10])


@every_protocol
def test_a_stream_cut_at_any_byte_before_its_end_is_a_failure_that_is_retried(protocol):
    events = protocol.events(PIECES, 9)
    data = sse(*(events[:-2] if isinstance(protocol, Chat) else events)).rstrip()

    replies = [decode(protocol, data[:at]) for at in range(len(data))]

    assert {reply.text for reply in replies} == {""}
    assert {reply.error_kind for reply in replies} <= {"connection", "server"}


@every_protocol
@pytest.mark.parametrize("good_events", [0, 3])
def test_an_error_under_status_200_is_no_answer(protocol, good_events):
    reply = decode(protocol, sse(*protocol.events(PIECES, 9)[:good_events], *protocol.error))

    assert (reply.error, reply.error_kind) == ("The server reported: engine died", "server")
    assert (reply.text, reply.output_tokens, reply.timings.ttft_ms) == ("", None, None)
    assert decode(protocol, dumps(protocol.error[0])).error == reply.error


@every_protocol
@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"{}",
        b"[]",
        b"null",
        b"<html>Login</html>",
        b'{"choices": [{}]}',
        b"data: [DONE]\n\n",
        b"\xff\x00",
        b'data: {"x": 1}\n\ndata: [DONE]\n\n',
        b"data: 7\n\n",
        b'{"generated_text": null}',
        b"data: {]\n\n",
    ],
)
def test_garbage_is_no_answer(protocol, data):
    reply = decode(protocol, data)

    assert reply.error and reply.text == ""


@every_protocol
def test_broken_unicode_is_replaced_and_a_split_pair_is_joined(protocol):
    events = protocol.events(["a\ud83d", "\ude42", " \udc00 BYTE"], 3)
    data = sse(*(event if isinstance(event, str) else json.dumps(event) for event in events))

    assert decode(protocol, data.replace(b"BYTE", b"\xe5\x9b")).text == "a🙂 \ufffd \ufffd"


@every_protocol
@seeded
@given(st.lists(st.text(min_size=1), min_size=1, max_size=6), st.data())
def test_any_text_survives_any_splitting(protocol, pieces, draws):
    data = sse(*protocol.events(pieces, 9))
    cuts = sorted(draws.draw(st.lists(st.integers(0, len(data)), max_size=8)))

    reply = decode(protocol, *(data[a:b] for a, b in zip([0, *cuts], [*cuts, None], strict=True)))

    assert (reply.error, reply.text) == (None, "".join(pieces))


def _places(value):
    inner = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    return [place for key, item in inner for place in [(value, key), *_places(item)]]


_ODD = st.sampled_from(
    [None, True, -1, 2**70, 1.5, float("nan"), "", "\ud800", [], [None], {}, {"a": []}, [[1]]]
)


@every_protocol
@settings(seeded, max_examples=150)
@given(st.booleans(), st.data())
def test_a_reply_with_any_field_replaced_can_be_saved_and_read_back(protocol, streamed, draws):
    events = protocol.events(["a", "b"], 2) if streamed else [protocol.whole("ab", 2)]
    holder, key = draws.draw(st.sampled_from(_places(events)))
    holder[key] = draws.draw(_ODD)

    reply = decode(protocol, sse(*map(json.dumps, events)) if streamed else dumps(events[0]))

    saved = Prediction.of(REQUEST, reply)
    assert msgspec.json.decode(encode_line(saved), type=Prediction) == saved


@every_protocol
@seeded
@given(st.binary(max_size=20), st.integers(0, 400), st.integers(0, 30), st.sampled_from([200, 400, 503]))
def test_damaged_bytes_never_raise(protocol, noise, at, length, status):
    data = sse(*protocol.events(PIECES, 9))

    reply = decode(protocol, data[:at] + noise + data[at + length :], status=status)

    assert reply.error is None or reply.text == ""


@pytest.mark.parametrize("server", ["transformers_serve", "llama_cpp_python"])
@pytest.mark.parametrize(("kind", "model"), [("chat", OpenAIChat), ("completions", OpenAICompletions)])
def test_captures_of_real_servers(server, kind, model):
    captures = shared("reference/captures")
    whole = decode(model(), (captures / f"{server}_{kind}.json").read_bytes())
    data = (captures / f"{server}_{kind}_stream.sse").read_bytes()

    streams = [decode(model(), data[:at], data[at:]) for at in range(len(data))]

    assert (
        whole.text.startswith((" The capital of France is\n", " the capital of "))
        and whole.output_tokens == 8
    )
    tokens = 8 if server == "transformers_serve" else None
    assert {(r.text, r.finish_reason, r.output_tokens) for r in streams} == {(whole.text, "length", tokens)}


@pytest.mark.parametrize("server", ["transformers_serve", "llama_cpp_python"])
def test_captured_overflows_are_known(server):
    data = shared(f"reference/captures/{server}_too_long.json").read_bytes()

    assert decode(OpenAIChat(), data, status=400).error_kind == "context"


@pytest.mark.parametrize(
    ("status", "body", "kind", "said"),
    [
        (400, {"object": "error", "message": "maximum context length is 8"}, "context", "length is 8"),
        (401, {"error": "Unauthorized"}, "auth", "Unauthorized"),
        (404, {"detail": "Not Found"}, "request", "Check model.url"),
        (422, {"detail": [{"loc": ["body", "n"], "msg": "bad", "input": "x"}]}, "request", "body.n: bad"),
        (424, {"error": "over the maximum input ids length"}, "context", "input ids"),
        (429, {"error": {"message": "maximum context length per minute"}}, "rate_limit", "per minute"),
        (504, "<html><head><title>x</title></head><h1>Time-out</h1></html>", "server", "504: Time-out"),
        (500, "", "server", "no reason given"),
        (502, "<h1>Bad\r\n\x1b[2JGateway</h1>", "server", "<h1>Bad [2JGateway</h1>"),
        (200, {"error": "`inputs` must have less than 9", "error_type": "validation"}, "context", "than 9"),
        (200, {"error": "`top_p` must be < 1", "error_type": "validation"}, "request", "top_p"),
        (200, {"error": "Model is overloaded", "error_type": "overloaded"}, "rate_limit", "overloaded"),
        (200, {"error": {"message": "bad \ud800", "code": 400}}, "request", "bad \ufffd"),
    ],
)
def test_errors_are_told_apart(status, body, kind, said):
    reply = decode(OpenAIChat(), body.encode() if isinstance(body, str) else dumps(body), status=status)

    assert reply.error_kind == kind and said in reply.error


def test_the_clock_stops_at_output_and_reasoning_is_kept_apart():
    both_names = {"reasoning": "Hm.", "reasoning_content": "Hm."}
    pieces = chat({"role": "assistant"}, both_names, {"reasoning_content": " So."}, {"content": "B"})

    reply = decode(OpenAIChat(), *pieces)

    assert (reply.reasoning, reply.text) == ("Hm. So.", "B")
    assert (reply.timings.ttft_ms, reply.timings.ttfa_ms, reply.timings.gaps_ms) == (20, 40, [10, 10])


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["<think>", "A?", "</th", "ink>", "\n\n", "B"], ("A?", "B", "stop", 60)),
        (["[THINK]A?[/THINK]", "B"], ("A?", "B", "stop", 20)),
        (["A?", "</think>B"], ("A?", "B", "stop", 20)),
        (
            ["<|channel|>analysis<|message|>A?<|end|><|start|>assistant", "<|channel|>final<|message|>B"],
            ("A?", "B", "stop", 20),
        ),
        (["A?", "assistantfinalB"], ("A?", "B", "stop", 20)),
        (["<think>", "A, or"], ("A, or", "", "length", None)),
    ],
)
def test_inline_reasoning_is_kept_apart(texts, expected):
    reply = decode(OpenAIChat(), *chat(*({"content": text} for text in texts)))

    assert (reply.reasoning, reply.text, reply.finish_reason, reply.timings.ttfa_ms) == expected


@pytest.mark.parametrize("reason", ["abort", "error"])
def test_an_aborted_reply_is_no_answer(reason):
    reply = decode(OpenAIChat(), *chat({"content": "It is 4"}, finish_reason=reason))

    assert (reply.text, reply.error_kind) == ("", "server")


@pytest.mark.parametrize("data", [b'data: {"message": "oom"}\n', b"data: oom\n", b""])
def test_an_event_named_error_fails_the_reply(data):
    begun = chat({"content": "It is 4"})[0]

    reply = decode(OpenAIChat(), begun, b"event: error\n" + data + b"\n", b"data: [DONE]\n\n")

    assert (reply.text, reply.error_kind) == ("", "server")
    assert ("oom" in reply.error) == bool(data)


def test_usage_of_zeros_is_no_count():
    usage = sse({"choices": [], "usage": {"prompt_tokens": 0, "completion_tokens": 0}})

    reply = decode(OpenAIChat(), *chat({"content": "A"}), usage)

    assert (reply.input_tokens, reply.output_tokens, reply.token_source) == (None, None, None)


def _call(name, arguments, **more):
    return {"function": {"name": name, "arguments": arguments}, **more}


@pytest.mark.parametrize(
    "parts",
    [
        [_call("math_sin", "", index=0), _call("add", "{}", index=1), _call(None, '{"x": 1}', index=0)],
        [_call("math_sin", '{"x"', index=0), _call("math_sin", ": 1}", index=0), _call("add", "{}", index=1)],
        [_call("math_sin", {"x": 1}), _call("add", "{"), _call(None, "}")],
    ],
    ids=["interleaved", "name repeated", "no index"],
)
def test_streamed_tool_calls_are_joined_and_get_their_names_back(parts):
    request = REQUEST.replace(tools=({"name": "math.sin"}, {"name": "add"}))

    reply = decode(OpenAIChat(), *chat(*({"tool_calls": [part]} for part in parts)), request=request)

    assert reply.tool_calls == [ToolCall("math.sin", '{"x": 1}'), ToolCall("add", "{}")]
    assert reply.timings.ttft_ms == 10


def test_two_whole_calls_of_one_tool_stay_two():
    message = {"content": None, "tool_calls": [_call("f", "{}", index=0), _call("f", "[]", index=0)]}

    reply = decode(OpenAIChat(), dumps({"choices": [{"message": message, "finish_reason": "tool_calls"}]}))

    assert reply.tool_calls == [ToolCall("f", "{}"), ToolCall("f", "[]")]


def test_mindie_faults_are_no_answer():
    events = Mindie().events(["It", " is", " 4"], 3)
    assert decode(MindIE(), sse(*events[:2]), b"Engine callback timeout.").error.endswith("callback timeout.")

    events[-1]["details"]["finish_reason"] = "stop_sequence"
    assert decode(MindIE(), sse(*events)).error_kind == "server"


def test_mindie_with_full_text_in_every_event():
    events = [{"token": {"text": "It"}}, {"token": {"text": "It is"}}, Mindie().events(["It is 4"], 3)[0]]

    reply = decode(MindIE(), *map(sse, events))

    assert (reply.text, reply.timings.gaps_ms) == ("It is 4", [10, 10])


def test_tgi_ends_the_answer_before_its_stop_string():
    body = {"generated_text": "4\nQ:", "details": {"finish_reason": "stop_sequence"}}

    reply = decode(TGI(stop=["\nQ:"]), dumps(body), headers={"x-generated-tokens": "3"})

    assert (reply.text, reply.finish_reason, reply.output_tokens) == ("4", "stop", 3)


def test_a_bare_triton_stream_simply_stops_and_has_no_counts():
    data = sse({"text_output": "It is"}, {"text_output": " 4"})

    reply = decode(Triton(), data)

    assert (reply.text, reply.finish_reason, reply.output_tokens) == ("It is 4", None, None)
    assert decode(Triton(), data[:-5]).error_kind == "connection"


def test_a_reply_at_its_limit_is_cut_off_even_if_the_server_does_not_say():
    reply = decode(Triton(), dumps({"text_output": "It is", "num_output_tokens": 64}))

    assert reply.finish_reason == "length"


@pytest.mark.parametrize(("depth", "refused"), [(99, False), (100, True), (1_000_000, True)])
def test_nesting_is_limited(depth, refused):
    data = b'{"generated_text": "%s", "x": %s}' % (b"[" * 500, b"[" * depth + b"]" * depth)

    assert ("limit of 100 levels" in (decode(TGI(), data).error or "")) == refused
    assert decode(TGI(), data, status=500).error_kind == "server"


def test_a_stream_line_is_limited():
    reply = decode(TGI(), b"data: ", *[b"x" * (1 << 20)] * 17)

    assert (reply.error, reply.error_kind) == ("A line of the stream passed the limit of 16 MiB.", "protocol")
