"""The vendors' APIs: requests, replies, failures and whole runs, against scripted servers on loopback."""

import json
import re

import pytest
from aiohttp import web

from hbench.errors import InputError
from hbench.http.endpoint import Endpoint
from hbench.models import (
    Anthropic,
    AzureOpenAI,
    Gemini,
    LlamaCpp,
    Ollama,
    OpenAIChat,
    OpenAIResponses,
    SGLang,
)
from hbench.records import Media, Message, Request, TokenLogprobs
from tests.support.docs import page_commands
from tests.support.runs import right_answer, write_sums
from tests.support.server import Server
from tests.support.vendors import (
    CACHED_TOKENS,
    GEMINI,
    INPUT_TOKENS,
    MESSAGES,
    OLLAMA,
    OLLAMA_SHOW,
    RESPONSES,
    SIGNATURE,
    WIRES,
    Script,
    VendorServer,
    answered,
)

KINDS = (Anthropic, OpenAIResponses, Gemini, AzureOpenAI, Ollama, LlamaCpp, SGLang)
ASK = Request(id="1", prompt="Add.", max_out_len=64, tools=({"name": "math.add"}, {"name": "now"}))
CALLS = (("math_add", {"a": "é"}), ("now", {}))


def each(*wires):
    return pytest.mark.parametrize("wire", wires, ids=lambda wire: wire.name)


streamed_or_not = pytest.mark.parametrize("stream", [True, False], ids=["streamed", "whole"])


@pytest.fixture(autouse=True)
def no_keys(monkeypatch):
    for name in ("AZURE_OPENAI_ENDPOINT", *(name for kind in KINDS for name in kind.key_variables)):
        monkeypatch.delenv(name, raising=False)


def body_of(model, request=ASK):
    return json.loads(model.encode(request))


def reply_to(wire, script, stream=True, **settings):
    return wire.model(**settings).decode(wire.exchange(script, stream), ASK)


def summing(body):
    number = int(re.findall(r"What is (\d+)", json.dumps(body))[-1])
    return Script(f"The answer is {2 * number}", thought="It is not 77")


def refusing(message, status=400):
    return web.json_response({"error": {"message": message}}, status=status)


@each(*WIRES)
@pytest.mark.parametrize("setting", ["model.stream=true", "model.stream=false", "load.concurrency=2"])
def test_a_run_needs_only_the_url_of_a_local_server(hbench, serve, wire, setting):
    server = serve(wire, summing, kind=VendorServer)

    result = hbench(*server.arguments, write_sums(4), setting, *["mode=perf"] * setting.startswith("load"))

    assert result.headline["correct"] == 4
    assert all(target.startswith(wire.path) for target in server.targets)
    assert not any(wire.key_header in headers for headers in server.headers)
    counts = (INPUT_TOKENS, None, 8, None) if wire is OLLAMA else (INPUT_TOKENS, CACHED_TOKENS, 8, 4)
    for line in result.predictions:
        assert (
            tuple(line.get(f"{part}_tokens") for part in ("input", "cached", "output", "reasoning")) == counts
        )
        assert (line["reasoning"], line["served_model"]) == ("It is not 77", "served")


@each(*WIRES)
def test_the_usual_key_is_sent_and_never_saved(hbench, serve, monkeypatch, wire):
    monkeypatch.setenv(wire.kind.key_variables[-1], key := "a1b2c3d4e5f6g7h8i9")
    server = serve(wire, summing, kind=VendorServer)

    result = hbench(*server.arguments, write_sums(1))
    hbench(*server.arguments, write_sums(1), "model.api_key_env=null")

    assert server.headers[0][wire.key_header].removeprefix("Bearer ") == key
    assert key not in str(server.headers[1])
    assert not any(key.encode() in path.read_bytes() for path in result.run_dir.rglob("*") if path.is_file())
    assert ("anthropic-version" in server.headers[1]) == (wire is MESSAGES)


@pytest.mark.parametrize(
    ("kind", "address", "header"),
    [
        (Anthropic, "https://api.anthropic.com/v1/messages", "x-api-key"),
        (OpenAIResponses, "https://api.openai.com/v1/responses", "Authorization"),
        (
            Gemini,
            "https://generativelanguage.googleapis.com/v1beta/models/m:streamGenerateContent?alt=sse",
            "x-goog-api-key",
        ),
    ],
)
def test_a_hosted_model_is_addressed_by_its_name_and_key(monkeypatch, kind, address, header):
    """Nothing is sent."""
    with pytest.raises(InputError, match=f"{kind.key_variables[0]} is not set"):
        kind(name="m").endpoint()
    monkeypatch.setenv(kind.key_variables[0], "a1b2c3d4e5f6")

    endpoint = (model := kind(name="m")).endpoint()

    assert endpoint.origin + endpoint.target(model.request_path()) == address
    assert [name for name, value in endpoint.headers.items() if "a1b2c3d4e5f6" in value] == [header]


@each(*WIRES)
def test_a_local_server_that_wants_a_key_is_told_of_by_its_variable(hbench, serve, wire):
    documents = dict.fromkeys(("/v1/models", "/v1beta/models", "/api/tags"), lambda: refusing("no key", 401))

    result = hbench(*serve(wire, documents=documents, kind=VendorServer).arguments, write_sums(1), status=2)

    assert wire.kind.key_variables[0] in result.stderr


@pytest.mark.parametrize(("name", "variable"), [("llama_cpp", "LLAMA_API_KEY"), ("sglang", "SGLANG_API_KEY")])
def test_the_presets_have_an_optional_key(hbench, serve, monkeypatch, name, variable):
    server = serve(right_answer)
    arguments = f"model={name}", f"model.url={server.url}", write_sums(1)

    assert hbench(*arguments).headline["correct"] == 1
    monkeypatch.setenv(variable, "a1b2c3d4e5f6")
    hbench(*arguments)

    assert [headers.get("Authorization") for headers in server.headers] == [None, "Bearer a1b2c3d4e5f6"]


DATED = "/openai/deployments/mine/chat/completions?api-version=2024-10-21"


@pytest.mark.parametrize(
    ("kind", "path", "settings", "target"),
    [
        (AzureOpenAI, "", {}, "/openai/v1/chat/completions"),
        (AzureOpenAI, "/openai/v1/", {}, "/openai/v1/chat/completions"),
        (AzureOpenAI, "", {"api_version": "preview"}, "/openai/v1/chat/completions?api-version=preview"),
        (AzureOpenAI, "/", {"api_version": "2024-10-21"}, DATED),
        (AzureOpenAI, "/openai?api-version=2024-10-21", {}, DATED),
        (AzureOpenAI, "/openai/deployments/mine", {"api_version": "2024-10-21"}, DATED),
        (AzureOpenAI, DATED, {}, DATED),
        (OpenAIChat, "/openai/deployments/mine?api-version=2024-10-21", {}, DATED),
        (
            OpenAIResponses,
            "/openai/responses?api-version=2025-04-01",
            {},
            "/openai/responses?api-version=2025-04-01",
        ),
        (OpenAIResponses, "/openai/v1", {}, "/openai/v1/responses"),
        (OpenAIResponses, "/v1/responses", {}, "/v1/responses"),
        (Anthropic, "/anthropic/v1/messages", {}, "/anthropic/v1/messages"),
        (Ollama, "/api", {}, "/api/chat"),
        (Ollama, "/api/chat", {}, "/api/chat"),
        (Ollama, "/v1", {}, "/api/chat"),
        (
            Gemini,
            "/v1beta/models/mine:generateContent",
            {"stream": False},
            "/v1beta/models/mine:generateContent",
        ),
        (
            Gemini,
            "/v1/publishers/google",
            {"stream": False},
            "/v1/publishers/google/models/mine:generateContent",
        ),
    ],
)
def test_addresses(kind, path, settings, target):
    model = kind(url=f"http://127.0.0.1:9{path}", name="mine", **settings)

    assert model.endpoint().target(model.request_path()) == target


def test_only_an_azure_url_names_a_deployment():
    paths = ("/openai/deployments/my%20one/chat/completions", "/deployments/x", "/openai/v1")
    assert [Endpoint.parse(f"127.0.0.1{path}", timeout_s=1).deployment for path in paths] == [
        "my one",
        None,
        None,
    ]


class Azure(Server):
    async def handle(self, request, body):
        if request.path_qs != DATED:
            return refusing("The API deployment for this resource does not exist.", 404)
        return await super().handle(request, body)


def test_a_run_on_azure(hbench, serve, monkeypatch):
    server = serve(right_answer, kind=Azure)
    monkeypatch.setenv("AZURE_OPENAI_API_KEY", "a1b2c3d4e5f6")
    monkeypatch.setenv("AZURE_OPENAI_ENDPOINT", server.url)
    shared = "model=azure_openai", write_sums(2), "model.api_version=2024-10-21"

    assert hbench(*shared, "model.name=mine").headline["correct"] == 2
    assert hbench(*shared, f"model.url={server.url}/openai/deployments/mine").headline["model"] == "mine"
    assert "no deployment other" in hbench(*shared, "model.name=other", status=1).stderr
    assert server.headers[0]["api-key"] == "a1b2c3d4e5f6" and "Authorization" not in server.headers[0]
    assert "max_completion_tokens" in server.bodies[0]

    monkeypatch.delenv("AZURE_OPENAI_ENDPOINT")
    assert hbench(*shared, "model.name=mine", "run_dir=run-1", "mode=eval").headline["correct"] == 2
    assert "AZURE_OPENAI_ENDPOINT" in hbench(*shared, "model.name=mine", status=2).stderr


def second_call(wire, stream, shown):
    reply = reply_to(wire, Script("Let me see.", "a b c", shown, calls=CALLS), stream)
    assert [(call.name, json.loads(call.arguments)) for call in reply.tool_calls] == [
        ("math.add", {"a": "é"}),
        ("now", {}),
    ]
    assert (reply.text, reply.finish_reason) == ("Let me see.", "tool_calls")
    one, other = reply.tool_calls
    return body_of(
        wire.model(), ASK.followed_by(reply, [one.result("2"), other.result("no clock", is_error=True)])
    )


@streamed_or_not
@pytest.mark.parametrize("shown", ["streamed", "summarised", "encrypted", "omitted"])
def test_messages_sends_a_reply_back_unchanged(stream, shown):
    _, said, results = second_call(MESSAGES, stream, shown)["messages"]

    assert said["content"] == MESSAGES.whole(Script("Let me see.", "a b c", shown, calls=CALLS))["content"]
    assert results["content"] == [
        {"type": "tool_result", "tool_use_id": "call_0", "content": "2"},
        {"type": "tool_result", "tool_use_id": "call_1", "content": "no clock", "is_error": True},
    ]


@streamed_or_not
@pytest.mark.parametrize("shown", ["streamed", "summarised", "encrypted", "omitted"])
def test_responses_sends_a_reply_back_unchanged(stream, shown):
    body = second_call(RESPONSES, stream, shown)
    _, *thoughts, said, call, _, result, _ = body["input"]

    given = RESPONSES.whole(Script(thought="a b c", shown=shown))["output"][0]
    assert thoughts == ([] if shown == "omitted" else [given]) and body["store"] is False
    assert said == {"type": "message", "role": "assistant", "content": "Let me see.", "phase": "final_answer"}
    assert (call["call_id"], call["name"]) == ("call_0", "math_add")
    assert result == {"type": "function_call_output", "call_id": "call_0", "output": "2"}


@streamed_or_not
def test_gemini_sends_a_signature_back_on_its_own_part(stream):
    _, said, results = second_call(GEMINI, stream, "summarised")["contents"]
    spoken = reply_to(GEMINI, Script("Two words", "a b", "encrypted"), stream)

    assert said["parts"] == [
        {"text": "Let me see."},
        {"functionCall": {"name": "math_add", "args": {"a": "é"}}, "thoughtSignature": SIGNATURE},
        {"functionCall": {"name": "now", "args": {}}},
    ]
    assert [part["functionResponse"] for part in results["parts"]] == [
        {"name": "math_add", "response": {"output": "2"}},
        {"name": "now", "response": {"error": "no clock"}},
    ]
    again = body_of(GEMINI.model(), ASK.followed_by(spoken, "More"))["contents"][1]
    assert again == {"role": "model", "parts": [{"text": "Two words", "thoughtSignature": SIGNATURE}]}


@streamed_or_not
def test_ollama_sends_a_reply_back_unchanged(stream):
    _, said, *results = second_call(OLLAMA, stream, "streamed")["messages"]

    assert (said["thinking"], said["tool_calls"][0]["function"]) == (
        "a b c",
        {"name": "math_add", "arguments": {"a": "é"}},
    )
    assert [(each["tool_name"], each["content"]) for each in results] == [
        ("math_add", "2"),
        ("now", "no clock"),
    ]


@each(*WIRES)
def test_another_protocols_reasoning_is_not_sent(wire):
    other = WIRES[WIRES.index(wire) - 1]
    reply = reply_to(other, Script(thought="private thought"))

    assert not re.search(f"private|{SIGNATURE}", wire.model().encode(ASK.followed_by(reply, "More")).decode())


@each(MESSAGES, GEMINI)
def test_an_empty_reply_leaves_no_empty_turn(wire):
    body = body_of(
        wire.model(), ASK.followed_by(reply_to(wire, Script("", "a b", "omitted", ending="length")), "More")
    )

    assert [turn["role"] for turn in body.get("messages") or body["contents"]] == ["user"]


@each(*WIRES)
def test_a_system_prompt_and_an_image_travel(tmp_path, wire):
    (picture := tmp_path / "wrongly.jpg").write_bytes(b"\x89PNG..")
    prompt = [Message("system", "Be brief."), Message("user", "See?", media=(Media("image", str(picture)),))]

    sent = wire.model().encode(ASK.replace(prompt=prompt)).decode()

    assert sent.count("Be brief.") == sent.count("iVBORy4u") == 1
    assert ("image/png" in sent) == (wire is not OLLAMA)


@pytest.mark.parametrize(
    ("wire", "media"),
    [
        (MESSAGES, Media("audio", "/a.wav")),
        (RESPONSES, Media("video", "/a.mp4")),
        (OLLAMA, Media("image", "http://127.0.0.1:9/a.png")),
    ],
)
def test_media_that_cannot_travel_is_refused(wire, media):
    with pytest.raises(InputError, match=media.type):
        wire.model().check_media(media)


@each(*WIRES)
@streamed_or_not
def test_endings(wire, stream):
    assert reply_to(wire, Script(), stream).finish_reason == "stop"
    assert reply_to(wire, Script(ending="length"), stream).finish_reason == "length"
    if wire is not OLLAMA:
        filtered = reply_to(wire, Script(ending="filtered"), stream)
        assert (filtered.error_kind, filtered.text) == ("filtered", "")


@each(*WIRES)
def test_a_stream_that_breaks_off_has_failed(wire):
    reply = wire.model().decode(wire.streamed(wire.events(Script())[: -2 if wire is MESSAGES else -1]), ASK)

    assert (reply.error_kind, reply.text) == ("connection", "")


@each(*WIRES)
def test_a_reply_in_another_protocol_is_no_empty_answer(wire):
    for other, stream in [
        (other, stream) for other in WIRES if other is not wire for stream in (True, False)
    ]:
        assert wire.model().decode(other.exchange(Script(), stream), ASK).error


def test_a_models_own_refusal_is_its_answer():
    message = MESSAGES.whole(Script("I will not.")) | {"stop_reason": "refusal"}
    response = RESPONSES.whole(Script())
    response["output"][0]["content"] = [{"type": "refusal", "refusal": "I will not."}]

    for wire, body in [(MESSAGES, message), (RESPONSES, response)]:
        assert wire.model().decode(answered(body), ASK).text == "I will not."


def test_geminis_other_endings():
    def ended(reason):
        return GEMINI.model().decode(answered({"candidates": [{"finishReason": reason}]}), ASK)

    blocked = answered({"promptFeedback": {"blockReason": "OTHER"}})
    assert GEMINI.model().decode(blocked, ASK).error_kind == "filtered"
    assert [ended(each).error_kind for each in ("RECITATION", "OTHER", "MALFORMED_FUNCTION_CALL")] == [
        "filtered",
        "server",
        None,
    ]


@streamed_or_not
def test_a_response_called_completed_at_the_limit_was_cut_off(stream):
    assert [reply_to(RESPONSES, Script(" a" * n), stream).finish_reason for n in (63, 64)] == [
        "stop",
        "length",
    ]


def test_responses_without_indexes_or_without_deltas():
    events = RESPONSES.events(script := Script("Two words", "a b", calls=CALLS))
    bare = [(ms, {k: v for k, v in event.items() if k != "output_index"}) for ms, event in events]
    only_whole_items = [(ms, event) for ms, event in events if "delta" not in event]
    right = reply_to(RESPONSES, script, stream=False)

    for variant in (bare, only_whole_items):
        assert RESPONSES.model().decode(RESPONSES.streamed(variant), ASK).replace(
            timings=None
        ) == right.replace(timings=None)


def test_the_last_input_count_of_messages_keeps_the_first_cached_ones():
    events = MESSAGES.events(Script())
    events[-2][1]["usage"] |= {"input_tokens": 112, "cache_read_input_tokens": None}

    assert MESSAGES.model().decode(MESSAGES.streamed(events), ASK).input_tokens == 112 + CACHED_TOKENS + 8


@each(RESPONSES, GEMINI, OLLAMA)
@streamed_or_not
def test_top_logprobs(wire, stream):
    reply = reply_to(wire, Script("x x", logprobs=True), stream, top_logprobs=2)

    assert reply.top_logprobs == [TokenLogprobs("x", -0.25, [("x", -0.25), ("y", -2.0)])] * 2
    assert re.search(r'logprobs":2', wire.model(top_logprobs=2).encode(ASK).decode())


def anthropic_error(kind, message="no"):
    return {"type": "error", "error": {"type": kind, "message": message}}


def gemini_error(code, message, *details):
    return {"error": {"code": code, "message": message, "details": details}}


@pytest.mark.parametrize(
    ("wire", "status", "body", "kind"),
    [
        (MESSAGES, 529, anthropic_error("overloaded_error"), "rate_limit"),
        (MESSAGES, 200, anthropic_error("overloaded_error"), "rate_limit"),
        (MESSAGES, 200, anthropic_error("api_error"), "server"),
        (MESSAGES, 402, anthropic_error("billing_error"), "quota"),
        (MESSAGES, 400, anthropic_error("invalid_request_error", "Your credit balance is too low"), "quota"),
        (
            MESSAGES,
            400,
            anthropic_error("invalid_request_error", "prompt is too long: 9 tokens > 8 maximum"),
            "context",
        ),
        (RESPONSES, 429, {"error": {"code": "insufficient_quota", "message": "no"}}, "quota"),
        (RESPONSES, 200, {"type": "error", "code": "context_length_exceeded", "message": "no"}, "context"),
        (
            RESPONSES,
            200,
            {"type": "response.failed", "response": {"error": {"code": "rate_limit_exceeded"}}},
            "rate_limit",
        ),
        (
            RESPONSES,
            200,
            {"type": "response.failed", "response": {"error": {"code": "invalid_image"}}},
            "request",
        ),
        (RESPONSES, 200, {"type": "response.failed", "response": {"status": "failed"}}, "server"),
        (GEMINI, 400, gemini_error(400, "API key not valid.", {"reason": "API_KEY_INVALID"}), "auth"),
        (
            GEMINI,
            400,
            gemini_error(400, "The count (9) exceeds the maximum number of tokens allowed (8)."),
            "context",
        ),
        (
            GEMINI,
            429,
            gemini_error(429, "no", {"violations": [{"quotaId": "RequestsPerDayPerModel"}]}),
            "quota",
        ),
        (
            GEMINI,
            429,
            gemini_error(429, "no", {"violations": [{"quotaId": "RequestsPerMinute"}]}),
            "rate_limit",
        ),
        (GEMINI, 200, gemini_error(503, "The model is overloaded."), "server"),
        (OLLAMA, 400, {"error": "the input length exceeds the context length"}, "context"),
        (
            OLLAMA,
            500,
            {"error": "the prompt is longer than the context length currently available"},
            "context",
        ),
        (OLLAMA, 503, {"error": "server busy"}, "rate_limit"),
        (OLLAMA, 200, {"error": "the runner has stopped"}, "server"),
    ],
    ids=lambda each: getattr(each, "name", None),
)
def test_the_kinds_of_errors(wire, status, body, kind):
    in_mid_stream = wire.streamed([*wire.events(Script())[:-2], (999, body)])

    reply = wire.model().decode(in_mid_stream if status == 200 else answered(body, status), ASK)

    assert (reply.error_kind, reply.text) == (kind, "")


def test_gemini_says_how_long_to_wait():
    assert GEMINI.model().retry_after_s({}, gemini_error(429, "no", {"retryDelay": "37.5s"})) == 37.5
    assert GEMINI.model().retry_after_s({"retry-after": "3"}, None) == 3


@pytest.mark.parametrize(
    ("wire", "name", "effort", "sent"),
    [
        (MESSAGES, "m", "none", '"thinking":{"type":"disabled"}'),
        (
            MESSAGES,
            "m",
            "max",
            '"thinking":{"type":"adaptive","display":"summarized"},"output_config":{"effort":"max"}',
        ),
        (RESPONSES, "m", "none", '"reasoning":{"effort":"none"}'),
        (
            RESPONSES,
            "m",
            "low",
            '"reasoning":{"effort":"low","summary":"auto"},"include":["reasoning.encrypted_content"]',
        ),
        (GEMINI, "gemini-3-flash", "none", '"thinkingConfig":{"thinkingBudget":0}'),
        (GEMINI, "gemini-3-flash", "low", '"thinkingLevel":"LOW"'),
        (GEMINI, "gemini-2.5-pro", "medium", '"thinkingBudget":8192'),
        (OLLAMA, "m", "none", '"think":false'),
        (OLLAMA, "m", "high", '"think":"high"'),
    ],
)
def test_reasoning_effort(wire, name, effort, sent):
    assert sent in wire.model(name=name, reasoning_effort=effort).encode(ASK).decode()
    assert not re.search("think|effort", wire.model(name=name).encode(ASK).decode())


def claude(*thinking):
    """Its entry in the catalogue, by path."""
    types = {kind: {"supported": kind in thinking} for kind in ("adaptive", "enabled", "disabled")}
    efforts = {effort: {"supported": "adaptive" in thinking} for effort in ("low", "medium", "high")}
    info = {"type": "model", "id": "claude-1", "max_input_tokens": 200_000, "max_tokens": 64_000}
    return {"/v1/models/claude": info | {"capabilities": {"thinking": {"types": types}, "effort": efforts}}}


@pytest.mark.parametrize(
    ("wire", "documents", "settings", "told"),
    [
        (MESSAGES, {}, "reasoning_effort=minimal", "Use none, low, medium"),
        (MESSAGES, {}, "top_logprobs=2", "no log-probabilities"),
        (MESSAGES, claude("adaptive"), "name=claude reasoning_effort=none", "Use low, medium, high or null"),
        (
            MESSAGES,
            claude("enabled"),
            "name=claude reasoning_effort=low max_out_len=1024",
            "Raise model.max_out_len",
        ),
        (GEMINI, {}, "reasoning_effort=max", "has no model.reasoning_effort=max"),
        (GEMINI, {}, "name=gemini-2.5-pro reasoning_effort=xhigh", "Use none, low, medium, high or null"),
        (OLLAMA, {}, "reasoning_effort=xhigh", "has no model.reasoning_effort=xhigh"),
        (OLLAMA, {"/api/show": {"capabilities": []}}, "reasoning_effort=low", "does not think"),
        (OLLAMA, {"/api/show": None}, "name=absent", "ollama pull absent"),
        (
            OLLAMA,
            {"/api/tags": {"models": [{"name": "a"}, {"name": "b"}]}},
            "name=null",
            "has a, b. Set model.name",
        ),
    ],
    ids=lambda each: getattr(each, "name", None),
)
def test_what_cannot_be_honoured_is_refused_before_any_request(
    hbench, serve, wire, documents, settings, told
):
    server = serve(wire, documents=documents, kind=VendorServer)

    result = hbench(
        *server.arguments, write_sums(1), *(f"model.{each}" for each in settings.split()), status=2
    )

    assert told in " ".join(result.stderr.split()) and not server.bodies


def test_a_claude_that_takes_a_budget_gets_room_for_it_and_no_temperature(hbench, serve):
    server = serve(MESSAGES, summing, claude("enabled", "disabled"), kind=VendorServer)

    result = hbench(*server.arguments, write_sums(1), "model.name=claude", "model.reasoning_effort=medium")

    (body,) = server.bodies
    assert body["thinking"] == {"type": "enabled", "budget_tokens": 8192} and body["max_tokens"] > 8192
    assert not {"temperature", "output_config"} & body.keys() and "no temperature" in result.stdout


@each(MESSAGES, RESPONSES, GEMINI)
@pytest.mark.parametrize("mode", ["all", "perf"])
def test_a_model_that_refuses_the_default_temperature_is_asked_without(hbench, serve, wire, mode):
    def answer(body):
        refused = "temperature" in json.dumps(body)
        return refusing("`temperature` may only be 1 when thinking is enabled.") if refused else summing(body)

    arguments = *serve(wire, answer, kind=VendorServer).arguments, "model.reasoning_effort=low"
    result = hbench(*arguments, write_sums(4), f"mode={mode}")

    assert result.headline["correct"] == 4 and "temperature" in result.stdout


@each(*WIRES)
def test_an_effort_that_the_model_refuses_stops_the_run(hbench, serve, wire):
    server = serve(wire, lambda body: refusing("This thinking level is not supported."), kind=VendorServer)

    result = hbench(
        *server.arguments, write_sums(9), "model.reasoning_effort=low", "model.batch_size=1", status=1
    )

    assert "model.reasoning_effort=low" in result.stderr and len(server.bodies) == 1


@each(*WIRES)
def test_ignore_eos_is_sent_or_noted(wire):
    sent = "ignore_eos" in body_of(model := wire.model(), ASK.replace(ignore_eos=True))

    assert (sent, "ignore_eos" in str(model.notes())) == (wire is RESPONSES, wire is not RESPONSES)


@pytest.mark.parametrize(
    ("shown", "settings", "window"),
    [
        ({}, {}, 32768),
        ({}, {"max_seq_len": 2048}, 2048),
        ({}, {"max_seq_len": 10**6}, 131072),
        ({"parameters": "stop x\nnum_ctx     65536"}, {}, 65536),
        ({"model_info": {"general.architecture": "a", "a.context_length": 8192}}, {}, 8192),
    ],
)
def test_ollama_is_given_a_window_and_may_cut_nothing(serve, shown, settings, window):
    server = serve(OLLAMA, documents={"/api/show": OLLAMA_SHOW | shown}, kind=VendorServer)
    (model := OLLAMA.model(url=server.url, **settings)).check()

    body = body_of(model)

    assert (body["options"]["num_ctx"], body["truncate"], body["shift"]) == (window, False, False)
    too_long = model.decode(answered({"error": "the input length exceeds the context length"}, 400), ASK)
    assert f"window is {window} tokens. Raise model.max_seq_len" in too_long.error


def test_other_weights_under_an_ollama_name_do_not_resume(hbench, serve):
    server = serve(OLLAMA, summing, kind=VendorServer)
    arguments = *server.arguments, write_sums(2), "run_dir=run"
    hbench(*arguments)
    hbench(*arguments)

    server.documents["/api/tags"]["models"][0]["digest"] = "d2"

    assert "d2" in hbench(*arguments, status=2).stderr and len(server.bodies) == 2


@each(*WIRES)
def test_each_can_judge(hbench, serve, wire):
    judge = serve(wire, lambda body: Script("Verdict: CORRECT", "Is it INCORRECT?"), kind=VendorServer)
    judging = "evaluator=judge", f"model@judge={wire.name}", f"judge.url={judge.url}"

    assert hbench(*serve().arguments, write_sums(2), *judging).headline["correct"] == len(judge.bodies) == 2


@each(*WIRES)
def test_each_can_play_an_agent(hbench, serve, wire):
    def answer(body):
        if "Let me look" in json.dumps(body):
            return Script('Action: Answer\nFinal Answer: ["1"]')
        return Script("Let me look.\nAction: Operation\n```sql\nSELECT 1\n```", "a b", "summarised")

    server = serve(wire, answer, kind=VendorServer)
    result = hbench(*server.arguments, "dataset=dbbench", "dataset.limit=1")

    assert {(line["details"]["status"], len(line["turns"])) for line in result.predictions} == {
        ("completed", 2)
    }


def test_the_commands_in_the_manual(hbench, serve):
    for wire, command in zip((MESSAGES, GEMINI, OLLAMA), page_commands("vendors.md"), strict=True):
        assert hbench(*command, f"model.url={serve(wire, kind=VendorServer).url}").headline["correct"] > 0


def test_an_account_that_may_not_have_summaries_is_asked_without(hbench, serve):
    error = {"message": "You must be verified to generate reasoning summaries.", "param": "reasoning.summary"}

    def answer(body):
        return (
            web.json_response({"error": error}, status=400)
            if "summary" in body["reasoning"]
            else summing(body)
        )

    server = serve(RESPONSES, answer, kind=VendorServer)

    assert hbench(*server.arguments, write_sums(8), "model.reasoning_effort=low").headline["correct"] == 8
    assert server.bodies[-1]["reasoning"] == {"effort": "low"}


@each(*WIRES)
def test_a_model_that_is_not_there_stops_the_run(hbench, serve, wire):
    server = serve(wire, lambda body: refusing("served", 404), kind=VendorServer)

    result = hbench(*server.arguments, write_sums(9), "model.batch_size=1", status=1)

    assert "has no model served" in result.stderr and len(server.bodies) == 1


def test_geminis_wrong_key_is_found_before_any_request(hbench, serve, monkeypatch):
    monkeypatch.setenv("GOOGLE_API_KEY", "a1b2c3d4e5f6")
    documents = {"/v1beta/models/m": lambda: refusing("API key not valid. Please pass a valid API key.")}
    server = serve(GEMINI, documents=documents, kind=VendorServer)

    result = hbench(*server.arguments, write_sums(1), "model.name=m", status=2)

    assert "refused the key in GOOGLE_API_KEY" in result.stderr and not server.bodies


@each(*WIRES)
def test_a_reply_cut_off_in_its_reasoning_is_asked_again_with_room(hbench, serve, wire):
    def answer(body):
        cut_off = Script("", "a b c", "streamed" if wire is OLLAMA else "omitted", ending="length")
        return cut_off if len(server.bodies) == 1 else summing(body)

    server = serve(wire, answer, kind=VendorServer)

    assert hbench(*server.arguments, write_sums(1)).headline["correct"] == 1
    first, second = (
        int(re.search(r'(?:[tT]okens|predict)": (\d+)', json.dumps(b))[1]) for b in server.bodies
    )
    assert second > 16_000 > first
