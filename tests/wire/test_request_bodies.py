"""Requests to bytes, with no server."""

import json
from base64 import b64encode

import pytest

from hbench.errors import InputError, RunError
from hbench.models import (
    TGI,
    Anthropic,
    Gemini,
    MindIE,
    Ollama,
    OpenAIChat,
    OpenAICompletions,
    OpenAIResponses,
    Triton,
)
from hbench.records import Media, Message, Reply, Request

REQUEST = Request(id="1", prompt="Hi", max_out_len=9, seed=5, stop=("\n",))
SAMPLING = {"temperature": 0.7, "top_p": 0.9, "top_k": 40}
PNG, WAV = b"\x89PNG\r\n\x1a\n...", b"RIFF\0\0\0\0WAVEfmt "


def body(model, request=REQUEST):
    return json.loads(model.encode(request))


def asking_about(*media):
    return REQUEST.replace(prompt=[Message("user", "Which?", media)])


def test_chat():
    model = OpenAIChat(
        name="m", stop=["END"], extra_body={"min_p": 0.1, "stream_options": {"x": 1}}, **SAMPLING
    )

    assert body(model, REQUEST.replace(ignore_eos=True)) == {
        "model": "m",
        "messages": [{"role": "user", "content": "Hi"}],
        "max_tokens": 9,
        "stream": True,
        "stream_options": {"include_usage": True, "x": 1},
        "seed": 5,
        "stop": ["END"],
        "ignore_eos": True,
        "min_p": 0.1,
        **SAMPLING,
    }


def test_completions_not_streamed_and_a_field_taken_out():
    model = OpenAICompletions(name="m", stream=False, extra_body={"stop": None})

    assert body(model) == {"model": "m", "prompt": "Hi", "max_tokens": 9, "stream": False, "temperature": 0}


@pytest.mark.parametrize("kind", [TGI, MindIE])
def test_tgi_and_mindie_are_never_sent_the_values_that_they_refuse(kind):
    greedy = body(kind(top_p=0.5))["parameters"]
    sampled = body(kind(temperature=1, top_p=1, top_k=-1), REQUEST.replace(seed=0))["parameters"]

    assert (greedy["do_sample"], greedy["details"], greedy["max_new_tokens"]) == (False, True, 9)
    assert not greedy.keys() & {"temperature", "top_p", "seed"}
    assert (sampled["do_sample"], sampled["temperature"], sampled["seed"]) == (True, 1, 1)
    assert not sampled.keys() & {"top_p", "top_k"}
    assert ("stop" in greedy) == (kind is TGI)


@pytest.mark.parametrize("model", [TGI(), MindIE(), Triton(backend="mindie")])
def test_a_protocol_without_ignore_eos_says_so(model):
    assert b"ignore_eos" not in model.encode(REQUEST.replace(ignore_eos=True))
    assert "no ignore_eos" in model.notes()[0]


def test_triton_speaks_its_back_ends_names():
    vllm = body(Triton(**SAMPLING), REQUEST.replace(ignore_eos=True))

    assert vllm["parameters"] == {"max_tokens": 9, "seed": 5, "stop": "\n", "ignore_eos": True, **SAMPLING}
    assert vllm["stream"] and vllm["exclude_input_in_output"] and vllm["text_input"] == "Hi"
    assert body(Triton(backend="mindie"))["parameters"] == {
        "max_new_tokens": 9,
        "details": True,
        "do_sample": False,
    }
    assert body(Triton(backend="tensorrt_llm"))["max_tokens"] == 9
    assert (
        Triton(name="a b", version="2", stream=False).request_path() == "/v2/models/a%20b/versions/2/generate"
    )


def test_tool_names_are_made_legal_and_stay_distinct():
    request = REQUEST.replace(tools=({"name": "a.b", "parameters": {}}, {"name": "a_b"}))

    assert body(OpenAIChat(), request)["tools"] == [
        {"type": "function", "function": {"name": "a_b_", "parameters": {}}},
        {"type": "function", "function": {"name": "a_b"}},
    ]


def test_files_go_inline_by_their_contents_and_urls_as_they_are(tmp_path):
    files = {"image": ("misnamed.jpg", PNG), "audio": ("a.wav", WAV), "video": ("v.mp4", b"\0\0\0 ftyp")}
    for name, data in files.values():
        (tmp_path / name).write_bytes(data)
    inline = [Media(kind, str(tmp_path / name)) for kind, (name, _) in files.items()]
    image, audio, video = (b64encode(data).decode() for _, data in files.values())

    sent = body(OpenAIChat(), asking_about(*inline, Media("audio", "file:///data/a.wav")))

    assert sent["messages"][0]["content"] == [
        {"type": "image_url", "image_url": {"url": f"data:image/png;base64,{image}"}},
        {"type": "input_audio", "input_audio": {"data": audio, "format": "wav"}},
        {"type": "video_url", "video_url": {"url": f"data:video/mp4;base64,{video}"}},
        {"type": "audio_url", "audio_url": {"url": "file:///data/a.wav"}},
        {"type": "text", "text": "Which?"},
    ]


def test_mindie_takes_media_by_the_servers_own_path():
    request = asking_about(Media("image", "file:///data/a%20b.png"))

    assert body(MindIE(), MindIE().plan([request], None)[0])["inputs"] == [
        {"type": "image_url", "image_url": "/data/a b.png"},
        {"type": "text", "text": "Which?"},
    ]


@pytest.mark.parametrize("kind", [OpenAICompletions, TGI, MindIE, Triton])
@pytest.mark.parametrize(
    "asked", [asking_about(Media("image", "/a.png")), REQUEST.replace(tools=({"name": "f"},))]
)
def test_what_a_protocol_cannot_carry_is_refused(kind, asked):
    with pytest.raises(InputError, match="model=vllm_api"):
        kind().plan([REQUEST, asked], None)


def closed(**properties):
    return {
        "type": "object",
        "properties": properties,
        "required": [*properties],
        "additionalProperties": False,
    }


SHAPED = REQUEST.replace(json_schema=closed(city={"type": "string", "default": None}))


@pytest.mark.parametrize(
    ("kind", "path"),
    [
        (OpenAIChat, "response_format.json_schema.schema"),
        (OpenAICompletions, "response_format.json_schema.schema"),
        (OpenAIResponses, "text.format.schema"),
        (Anthropic, "output_config.format.schema"),
        (Gemini, "generationConfig.responseJsonSchema"),
        (Ollama, "format"),
        (TGI, "parameters.grammar.value"),
    ],
)
def test_a_json_schema_travels_whole(kind, path):
    model = kind(name="m", url="http://127.0.0.1:9")
    sent = body(model, model.plan([SHAPED], None)[0])
    for name in path.split("."):
        sent = sent[name]

    assert sent == SHAPED.json_schema and not model.notes()


@pytest.mark.parametrize("kind", [MindIE, Triton])
def test_a_protocol_without_schemas_refuses_one(kind):
    with pytest.raises(InputError, match="cannot ask the server to follow a JSON schema"):
        kind().plan([REQUEST, SHAPED], None)


@pytest.mark.parametrize(
    ("schema", "strict"),
    [
        (closed(rows={"type": "array", "items": closed(properties={"type": "string"})}), True),
        (closed(rows={"type": "array", "items": {"type": "object"}}), False),
        (closed(a={"type": "string"}) | {"required": []}, False),
        (closed(a={"$ref": "#/$defs/a"}) | {"$defs": {"a": {"properties": {"b": {}}}}}, False),
        ({"type": "array"}, False),
    ],
)
def test_a_schema_is_strict_only_if_openai_would_take_it_so(schema, strict):
    model = OpenAIChat()

    assert (
        body(model, REQUEST.replace(json_schema=schema))["response_format"]["json_schema"]["strict"] is strict
    )
    assert bool(model.notes()) is not strict


def test_a_refused_schema_stops_the_run():
    model = OpenAIChat()
    model.plan([SHAPED], None)

    with pytest.raises(RunError, match=r"refuses dataset\.json_schema"):
        model.adapt_to(Reply(error="HTTP 400: Invalid schema for response_format", error_kind="request"))
