"""What hosted APIs and gateways do that a plain server does not."""

import asyncio
import json
import time

import pytest
from aiohttp import web

from hbench.models import OpenAIChat, OpenAICompletions
from hbench.records import Request, TokenLogprobs, ToolCall
from tests.support.runs import number_asked, right_answer, write_sums
from tests.support.server import Server

REQUEST = Request(id="0", prompt="What is 1 + 1?", max_out_len=9)


def said(text="2", finish_reason="stop", model=None, **choice):
    choices = [{"message": {"content": text}, "finish_reason": finish_reason, **choice}]
    return web.json_response({"model": model, "choices": choices})


def refused(status, message, headers=None, **fields):
    return web.json_response({"error": {"message": message, **fields}}, status=status, headers=headers)


def ask(server, kind=OpenAIChat, **settings):
    return asyncio.run(kind(url=server.url, name="served", **settings).ask(REQUEST))


@pytest.mark.parametrize(
    ("reply", "kind", "attempts"),
    [
        (lambda: said("I", "content_filter"), "filtered", 1),
        (lambda: refused(400, "Your prompt was filtered.", code="content_filter"), "filtered", 1),
        (lambda: said("I", "insufficient_system_resource"), "server", 2),
        (lambda: refused(403, "Your input was flagged by moderation."), "filtered", 1),
        (lambda: refused(408, "Too slow."), "server", 2),
        (lambda: refused(501, "Start it with --embeddings."), "request", 1),
        (lambda: refused(500, "Broken.", {"x-should-retry": "false"}), "server", 1),
        (lambda: refused(400, "the input is longer than the context length"), "context", 1),
        (lambda: refused(400, "The count exceeds the maximum number of tokens allowed"), "context", 1),
    ],
)
def test_each_ending_has_its_kind(serve, reply, kind, attempts):
    found = ask(serve(lambda body: reply()), retries=1)

    assert (found.error_kind, found.attempts, found.text) == (kind, attempts, "")


def test_a_wait_in_milliseconds_is_heeded(serve):
    replies = iter([refused(429, "Slow down.", {"retry-after-ms": "300", "retry-after": "0"}), said()])
    began_s = time.monotonic()

    assert ask(serve(lambda body: next(replies))).text == "2"
    assert time.monotonic() - began_s >= 0.3


@pytest.mark.parametrize("mode", ["all", "perf"])
@pytest.mark.parametrize(
    ("status", "code"), [(429, "insufficient_quota"), (402, None), (400, "budget_exceeded")]
)
def test_an_empty_account_stops_the_run(hbench, serve, status, code, mode):
    server = serve(lambda body: refused(status, "See your plan.", code=code))

    result = hbench(*server.arguments, write_sums(40), "load.concurrency=2", f"mode={mode}", status=1)

    assert "out of credit" in result.stderr
    assert len(server.bodies) <= 4


def like_a_reasoning_model(body):
    for name in ("max_tokens", "temperature", "top_k"):
        if name in body:
            remedy = " Use 'max_completion_tokens' instead." if name == "max_tokens" else ""
            return refused(400, f"Unsupported parameter.{remedy}", param=name)
    return right_answer(body)


@pytest.mark.parametrize("mode", ["all", "perf"])
def test_a_default_that_is_refused_is_left_out_with_a_note(hbench, serve, mode):
    result = hbench(*serve(like_a_reasoning_model).arguments, write_sums(20), f"mode={mode}")

    assert result.headline["correct"] == 20
    assert "refuses temperature, so it was left out. Replies are sampled" in result.stdout


@pytest.mark.parametrize("setting", ["temperature=0.6", "top_k=5"])
def test_a_setting_of_the_users_that_is_refused_stops_the_run(hbench, serve, setting):
    server = serve(like_a_reasoning_model)

    result = hbench(*server.arguments, write_sums(40), f"model.{setting}", "model.batch_size=1", status=1)

    assert f"refuses model.{setting.partition('=')[0]}" in result.stderr
    assert len(server.bodies) <= 3


def test_sampling_that_is_left_to_the_engine_is_noted(hbench, serve):
    sampled = *serve(right_answer).arguments, write_sums(1), "model.temperature=0.7"

    assert "Engines sample differently" in hbench(*sampled).stdout
    assert "Engines sample differently" not in hbench(*sampled, "model.top_p=1", "model.top_k=40").stdout


def switching(body):
    return said(str(2 * number_asked(body)), model="big" if number_asked(body) < 5 else "small")


@pytest.mark.parametrize("more", ["mode=all", "mode=perf"])
def test_replies_that_name_another_model_stop_the_run(hbench, serve, more):
    words = *serve(switching).arguments, write_sums(10), "load.concurrency=1", more

    assert "named the model big, and now name small" in hbench(*words, status=1).stderr
    assert hbench(*words, "model.allow_other_models=true").headline["correct"] == 10


@pytest.mark.parametrize(
    "row",
    [lambda n: {"meta": {"size": n}}, lambda n: {"owned_by": "sglang"}, lambda n: {"owned_by": "library"}],
    ids=["llama.cpp", "SGLang", "Ollama"],
)
def test_other_weights_under_one_name_refuse_a_resume(hbench, serve, row):
    class Engine(Server):
        version = 1

        async def _start(self, port, tls):
            async def document(request):
                name = f"weights-{self.version}"
                listed = {"data": [{"id": "served", **row(self.version)}], "model_path": name}
                return web.json_response(listed | {"models": [{"name": "served", "digest": name}]})

            app = web.Application()
            app.add_routes([web.get("/{path:.*}", document), web.post("/{path:.*}", self._receive)])
            self._runner = web.AppRunner(app)
            await self._runner.setup()
            await web.TCPSite(self._runner, "127.0.0.1", port).start()
            return self._runner.addresses[0][1]

    server = serve(right_answer, kind=Engine)
    words = *server.arguments, write_sums(2), "run_dir=run"
    hbench(*words)
    hbench(*words)
    server.version = 2

    assert "weights-2" in hbench(*words, status=2).stderr
    hbench(*words, "model.allow_other_models=true")


def call(index=None, id=None, name=None, arguments=""):
    return {"index": index, "id": id, "function": {"name": name, "arguments": arguments}}


@pytest.mark.parametrize(
    "parts",
    [
        [call(0, "a", "f", "{"), call(1, arguments="}"), call(2, "b", "g", "{}")],
        [call(0, "a", "f", "{}"), call(0, "b", "g", "{"), call(0, arguments="}")],
        [call(0, "a", "f", "{"), call(1, "b", "g", "{"), call(0, arguments="}"), call(1, arguments="}")],
        [call(0, "a"), call(0, name="f", arguments="{}"), call(1, "b"), call(1, name="g", arguments="{}")],
        [call(None, "a", "f", "{"), call(None, "a", "f", "}"), call(None, "b", "g", "{}")],
    ],
    ids=["a wrong index", "one index for all", "interleaved", "the id first", "no index"],
)
def test_the_parts_of_tool_calls_are_joined(serve, parts):
    events = [{"choices": [{"delta": {"tool_calls": [part]}}]} for part in parts]
    text = "".join(f"data: {json.dumps(event)}\n\n" for event in events) + "data: [DONE]\n\n"

    reply = ask(serve(lambda body: web.Response(text=text, content_type="text/event-stream")))

    assert reply.tool_calls == [ToolCall("f", "{}", "a"), ToolCall("g", "{}", "b")]


def test_top_logprobs_are_asked_for_and_saved_in_either_form(serve):
    half = {"token": "?", "bytes": [0xE4, 0xB8], "logprob": None}
    chat = {
        "content": [{"token": "2", "logprob": -0.1, "top_logprobs": [{"token": "2", "logprob": -0.1}, half]}]
    }
    older = {"tokens": ["2"], "token_logprobs": [-0.1], "top_logprobs": [{"2": -0.1}]}
    server = serve(lambda body: said(logprobs=chat if "messages" in body else older))

    assert ask(server, top_logprobs=2).top_logprobs == [
        TokenLogprobs("2", -0.1, [("2", -0.1), ("\\xe4\\xb8", -9999)])
    ]
    assert ask(server, OpenAICompletions, top_logprobs=2).top_logprobs == [
        TokenLogprobs("2", -0.1, [("2", -0.1)])
    ]
    assert [(body["logprobs"], body.get("top_logprobs")) for body in server.bodies] == [(True, 2), (2, None)]


def test_an_azure_deployments_address_needs_no_name(hbench, serve):
    server = serve(right_answer)
    url = f"{server.url}/openai/deployments/mine?api-version=2024-10-21"

    assert hbench("model=vllm_api", f"model.url={url}", write_sums(2)).headline["correct"] == 2
