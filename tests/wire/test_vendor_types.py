"""What hbench sends, and what the scripted servers reply, is what the vendors' own SDKs describe."""

import json
from itertools import product

import pytest

from hbench.models import AzureOpenAI, OpenAIChat, OpenAICompletions
from hbench.records import Media, Message, Request
from tests.support.sdk_types import check, faults
from tests.support.vendors import GEMINI, MESSAGES, OLLAMA, RESPONSES, WIRES, Script

pytestmark = pytest.mark.slow  # the SDKs take seconds to import

TOOLS = (
    {
        "name": "math.add",
        "description": "Adds.",
        "parameters": {"type": "object", "properties": {"a": {"type": "integer"}}},
    },
    {"name": "now"},
)
SCHEMA = {"type": "object", "properties": {"sum": {"type": "integer"}}}
CALLS = (("math_add", {"a": 1}), ("now", {}))
SCRIPTS = [
    *(
        Script(thought="a b c", shown=shown, calls=CALLS)
        for shown in ("streamed", "summarised", "encrypted", "omitted")
    ),
    *(Script(ending=ending, logprobs=True) for ending in ("stop", "length", "filtered")),
]


def conversations(wire, folder):
    """A plain question, one with a schema, then an agent's second call after each kind of reasoning."""
    (picture := folder / "a.png").write_bytes(b"\x89PNG....")
    media = (Media("image", str(picture)), Media("image", "http://127.0.0.1:9/b.jpg"))
    prompt = [Message("system", "Be brief."), Message("user", "Add.", media=media)]
    first = Request(id="1", prompt=prompt, max_out_len=2048, tools=TOOLS, seed=7, stop=("\nQ:",))
    yield Request(id="0", prompt="Hello", max_out_len=64)
    yield Request(id="0", prompt="Hello", max_out_len=64, json_schema=SCHEMA)
    for script in SCRIPTS[:4]:
        reply = wire.model().decode(wire.exchange(script), first)
        one, other = reply.tool_calls
        yield first.followed_by(reply, [one.result("2"), other.result("no clock", is_error=True)])


def bodies(wire, folder, *variants):
    for settings, stream, request in product(
        [{}, *variants], [True, False], list(conversations(wire, folder))
    ):
        yield json.loads(wire.model(stream=stream, stop=["END"], **settings).encode(request))


def efforts(*names):
    return [{"reasoning_effort": name} for name in names]


def replies(wire, event_type, whole_type):
    for script in SCRIPTS:
        check(wire.whole(script), whole_type)
        for _, event in wire.events(script):
            if event.get("type") != "ping":  # the SDK drops these before it parses
                check(event, event_type)


def test_the_check_finds_unknown_missing_and_wrong_fields():
    from anthropic.types import MessageCreateParams
    from google.genai.types import Content

    good = {
        "model": "m",
        "max_tokens": 1,
        "messages": [{"role": "user", "content": [{"type": "text", "text": ""}]}],
    }
    assert not faults(good, MessageCreateParams)
    for right, wrong in [('"max_tokens": 1, ', ""), ("1", '"1"'), ("user", "tool"), ('""', '"", "tex": 1')]:
        assert faults(json.loads(json.dumps(good).replace(right, wrong)), MessageCreateParams)
    assert faults({"parts": [{"inline_data": {}}]}, Content)


def test_messages(tmp_path):
    from anthropic import types

    for body in bodies(MESSAGES, tmp_path, *efforts("none", "low", "medium", "high", "xhigh", "max")):
        # The SDK has dropped it with the newest models. Older ones and every local server need it.
        assert body.pop("temperature") == 0
        check(body, types.MessageCreateParams)
    replies(MESSAGES, types.RawMessageStreamEvent, types.Message)


def test_responses(tmp_path):
    from openai.types import responses

    variants = efforts("none", "minimal", "low", "medium", "high", "xhigh", "max")
    for body in bodies(RESPONSES, tmp_path, *variants, {"top_logprobs": 2, "top_p": 0.9}):
        check(body, responses.ResponseCreateParams)
    replies(RESPONSES, responses.ResponseStreamEvent, responses.Response)


def test_gemini(tmp_path):
    from google.genai import types

    kinds = {
        "contents": list[types.Content],
        "systemInstruction": types.Content,
        "tools": list[types.Tool],
        "generationConfig": types.GenerationConfig,
    }
    variants = [
        *efforts("none", "minimal", "low", "medium", "high", "xhigh"),
        {"name": "gemini-2.5-flash", "reasoning_effort": "low"},
        {"top_logprobs": 2, "temperature": 0.5, "top_p": 0.9, "top_k": 5},
    ]
    for body in bodies(GEMINI, tmp_path, *variants):
        for name, value in body.items():
            check(value, kinds[name])
    replies(GEMINI, types.GenerateContentResponse, types.GenerateContentResponse)


def test_ollama(tmp_path):
    import ollama

    variants = [
        *efforts("none", "low", "max"),
        {"top_logprobs": 2, "temperature": 0.5, "top_p": 0.9, "top_k": 5},
    ]
    for body in bodies(OLLAMA, tmp_path, *variants):
        # The server's api/types.go has these four, and its Python client does not.
        assert (body.pop("truncate"), body.pop("shift")) == (False, False)
        for message in body["messages"]:
            message.pop("tool_call_id", None)
            for call in message.get("tool_calls", ()):
                del call["id"]
            check(message.pop("images", []), list[str])
            check(message, ollama.Message)
        check(body["options"], ollama.Options)
        check(body.get("tools", []), list[ollama.Tool])
        assert body.keys() <= {
            "model",
            "messages",
            "stream",
            "options",
            "tools",
            "format",
            "think",
            "logprobs",
            "top_logprobs",
        }
    replies(OLLAMA, ollama.ChatResponse, ollama.ChatResponse)


def test_chat_and_completions(tmp_path):
    from openai.types import CompletionCreateParams
    from openai.types.chat import CompletionCreateParams as ChatParams
    from openai.types.shared_params import ResponseFormatJSONSchema

    for stream, request in product([True, False], list(conversations(WIRES[0], tmp_path))):
        shared = {
            "url": "http://127.0.0.1:9",
            "name": "m",
            "stream": stream,
            "top_logprobs": 2,
            "stop": ["END"],
        }
        for kind in (OpenAIChat, AzureOpenAI):
            check(json.loads(kind(**shared, reasoning_effort="low").encode(request)), ChatParams)
        plain = request.replace(prompt="Hello", tools=())
        body = json.loads(OpenAICompletions(**shared).encode(plain))
        if request.json_schema:  # vLLM and SGLang take chat's field here, and OpenAI has none
            check(body.pop("response_format"), ResponseFormatJSONSchema)
        check(body, CompletionCreateParams)
