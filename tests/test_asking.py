"""One way to ask any model, and conversations that hold tool calls and reasoning."""

import asyncio
import json
from dataclasses import dataclass

import pytest
from aiohttp import web

from hbench.datasets import Custom
from hbench.errors import InputError
from hbench.experiment import Experiment, Job
from hbench.inferencers import BaseAsyncInferencer
from hbench.load import Load
from hbench.models import HuggingFace, LocalModel, OpenAIChat, OpenAICompletions
from hbench.records import Message, Note, Reply, Request, ToolCall
from hbench.runners.base import TaskNotes, merged_notes
from tests.support.runs import right_answer, write_sums
from tests.support.tiny import byte_tokenizer, save_tiny

QUESTION = Request(id="0", prompt="What is sin 0?", max_out_len=9, tools=({"name": "math.sin"},))


@dataclass(kw_only=True)
class Echo(LocalModel):
    def generate(self, requests):
        return [Reply(text=f"{request.prompt} in {len(requests)}") for request in requests]


def run(model, **settings):
    write_sums(3)
    job = Job(model=model, dataset=Custom(path="sums.jsonl"), **settings.pop("job", {}))
    return Experiment(jobs=[job], **settings).run()


def events(*deltas, usage):
    chunks = [{"choices": [{"delta": delta}]} for delta in deltas]
    chunks.append({"choices": [{"delta": {}, "finish_reason": "tool_calls"}], "usage": usage})
    text = "".join(f"data: {json.dumps(chunk)}\n\n" for chunk in chunks)
    return web.Response(text=text, content_type="text/event-stream")


@pytest.mark.parametrize("field", ["reasoning", "reasoning_content"])
def test_a_reply_goes_back_whole_with_its_tool_results(serve, field):
    call = {"index": 0, "id": "call_7", "function": {"name": "math_sin", "arguments": '{"x":'}}
    deltas = [{field: "I need "}, {field: "a tool."}, {"tool_calls": [call]}]
    deltas.append({"tool_calls": [{"index": 0, "function": {"arguments": " 0}"}}]})
    usage = {"completion_tokens": 9, "completion_tokens_details": {"reasoning_tokens": 4}}
    server = serve(lambda body: events(*deltas, usage=usage))
    model = OpenAIChat(url=server.url, name="served")

    reply = asyncio.run(model.ask(QUESTION))
    asyncio.run(model.ask(QUESTION.followed_by(reply, [reply.tool_calls[0].result("0.0")])))

    assert (reply.reasoning_tokens, reply.tool_calls) == (4, [ToolCall("math.sin", '{"x": 0}', "call_7")])
    sent = {"id": "call_7", "type": "function", "function": {"name": "math_sin", "arguments": '{"x": 0}'}}
    assert server.bodies[1]["messages"][1:] == [
        {"role": "assistant", "content": "", "tool_calls": [sent], field: "I need a tool."},
        {"role": "tool", "content": "0.0", "tool_call_id": "call_7"},
    ]


def test_calls_without_ids_are_matched_to_their_results_in_order():
    reply = Reply(reasoning="from think tags", tool_calls=[ToolCall("a", "{}"), ToolCall("b", "{}")])
    request = QUESTION.followed_by(reply, [call.result(call.name) for call in reply.tool_calls])

    _, said, *results = OpenAIChat().request_body(request)["messages"]

    ids = [call["id"] for call in said["tool_calls"]]
    assert ([result["tool_call_id"] for result in results], len(set(ids))) == (ids, 2)
    assert said.keys() == {"role", "content", "tool_calls"}
    with pytest.raises(InputError, match="plain text cannot hold"):
        OpenAICompletions().request_body(request)


def test_a_chat_template_is_given_calls_and_results(tmp_path):
    template = (
        "{% for m in messages %}{{ m.role }}:{{ m.reasoning_content }}{{ m.content }}"
        "{% for c in m.tool_calls or [] %}{{ c.function.name }}({{ c.function.arguments.x }}){% endfor %}"
        ";{% endfor %}"
    )
    model = HuggingFace(name=save_tiny(tmp_path, tokenizer=byte_tokenizer(chat_template=template)))
    reply = Reply(reasoning="Hm.", tool_calls=[ToolCall("sin", '{"x": 0}')])
    request = QUESTION.followed_by(reply, [reply.tool_calls[0].result("0.0")])

    assert model.preview(request) == "user:What is sin 0?;assistant:Hm.sin(0);tool:0.0;"
    assert asyncio.run(model.ask(request)).output_tokens > 0


def test_requests_asked_together_share_a_local_batch():
    async def three(model):
        return await asyncio.gather(*(model.ask(QUESTION.replace(prompt=text)) for text in "abc"))

    model = Echo(batch_size=2)
    for _ in range(2):  # each in a loop of its own
        assert [reply.text for reply in asyncio.run(three(model))] == ["a in 2", "b in 2", "c in 1"]


class Twice(BaseAsyncInferencer):
    def get_data_list(self, retriever):
        return [retriever.request(sample) for sample in retriever.samples]

    async def answer(self, request, model):
        await model.ask(request.replace(prompt=[Message("user", "What is 0 + 0?")]))
        return await model.ask(request)


def test_one_inferencer_drives_served_and_local_models(hbench, serve):
    for name, model in {"served": OpenAIChat(url=serve(right_answer).url), "local": Echo()}.items():
        run(model, job={"inferencer": Twice()}, run_dir=name)

        [saved] = hbench.folder.glob(f"{name}/predictions/*/*.jsonl")
        assert [len(json.loads(line)["turns"]) for line in saved.read_text().splitlines()] == [2, 2, 2]


@pytest.mark.parametrize("mode", ["all", "perf"])
@pytest.mark.parametrize("method", ["generate", "ask"])
@pytest.mark.parametrize("own_client", [False, True])
def test_an_override_is_never_skipped(hbench, serve, mode, method, own_client):
    asked = []

    async def override(self, request):
        asked.append(request.id)
        return Reply(text="0") if own_client else await getattr(OpenAIChat, method)(self, request)

    model = type("Wrapped", (OpenAIChat,), {method: override})(url=serve(right_answer).url)
    summary = run(model, mode=mode, load=Load(concurrency=1))

    assert (asked, summary["results"][0]["correct"]) == (["0", "1", "2"], 1 if own_client else 3)
    assert any("overrides generate" in note["text"] for note in summary["notes"]) == (mode == "perf")
    if method == "generate":
        assert summary["perf"][0]["requests"] == 3


def test_an_override_of_a_local_models_generate_is_never_skipped(hbench, tmp_path):
    class Knowing(HuggingFace):
        def generate(self, requests):
            return [Reply(text=str(request.gold)) for request in requests]

    assert run(Knowing(name=save_tiny(tmp_path / "tiny")))["results"][0]["correct"] == 3


def test_onednn_can_be_left_out(tmp_path):
    name = save_tiny(tmp_path)

    def layers(**settings):
        return {
            type(each).__name__
            for each in HuggingFace(name=name, **settings)._engine().network.model.modules()
        }

    assert "Linear" in layers(onednn=False)
    assert "_OneDnnLinear" not in layers(onednn=False)


class Vendor(OpenAIChat):
    def auth_headers(self, key):
        return {"x-api-key": key}

    def classify_error(self, status, body):
        return "context" if body.get("why") == "size" else None


def test_a_codec_places_the_key_and_classifies_errors(serve, monkeypatch):
    monkeypatch.setenv("VENDOR_KEY", "a-key-of-some-length")
    bodies = iter([{"why": "size"}, {"why": "other"}, {"error": "prompt is too long: 9 tokens > 8 maximum"}])
    server = serve(lambda body: web.json_response(next(bodies), status=400))
    model = Vendor(url=server.url, name="served", api_key_env="VENDOR_KEY")

    kinds = [asyncio.run(model.ask(QUESTION)).error_kind for _ in range(3)]

    assert kinds == ["context", "request", "context"]
    assert (server.headers[0]["x-api-key"], "Authorization" in server.headers[0]) == (
        "a-key-of-some-length",
        False,
    )


def test_only_the_counts_of_notes_are_added_up():
    reports = [TaskNotes(worker, [Note("were resent.", 2), Note("4 bits are too few.")]) for worker in "ab"]

    assert list(map(str, merged_notes(reports))) == ["4 were resent.", "4 bits are too few."]
