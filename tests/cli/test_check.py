"""`hbench check`, against a scripted server whose every feature can work, be refused or be ignored."""

import asyncio
import json
import re

import pytest
from aiohttp import web

from hbench.probes import prober
from tests.support import free_port
from tests.support.runs import write_sums
from tests.support.server import Server, prompt_of

STORY = "Once upon a time there lived an old fox, " + "who walked and walked " * 20
FIELDS = {"stop": "stop", "ignore_eos": "ignore_eos", "logprobs": "logprobs", "tools": "tools"}
FIELDS |= {"json_schema": "response_format", "prompt_logprobs": "echo"}


class Engine(Server):
    """A word is a token."""

    def __init__(self, *, refuses=(), ignores=(), window=1000, stated=1000, **quirks):
        self.refuses, self.ignores, self.window, self.stated = refuses, ignores, window, stated
        self.quirks = quirks
        super().__init__()

    async def _list_models(self, request):
        return web.json_response({"data": [{"id": "served", "max_model_len": self.stated}]})

    async def handle(self, request, body):
        if named := [name for name in self.refuses if body.get(name) is not None]:
            return web.json_response({"error": f"{named[0]} is not supported"}, status=400)
        if self.quirks.get("busy") in body:
            return web.json_response({"error": "slow down"}, status=429)
        body = {name: value for name, value in body.items() if name not in self.ignores}
        prompt = prompt_of(body).split()
        if len(prompt) > self.window and not self.quirks.get("cuts"):
            return web.json_response({"error": "the prompt is too long"}, status=400)
        if body.get("echo"):
            logprobs = {"tokens": [*prompt, "x"], "token_logprobs": [None, *[-1.0] * len(prompt)]}
            return web.json_response({"choices": [{"text": "x", "logprobs": logprobs}]})
        deltas, finish = self._deltas(body)
        usage = {"prompt_tokens": min(len(prompt), self.window) + 50 * ("tools" in body)}
        usage = {} if self.quirks.get("uncounted") else usage | {"completion_tokens": len(deltas)}
        top = [{"token": "a", "logprob": -1.0}, {"token": "b", "logprob": -2.0}]
        logprobs = {"content": [top[0] | {"top_logprobs": top}]} if body.get("logprobs") else None
        if not body.get("stream"):
            message = {"content": "".join(delta.get("content", "") for delta in deltas)}
            choice = {"message": message, "finish_reason": finish}
            return web.json_response({"choices": [choice], "usage": usage})
        events = [{"choices": [{"delta": delta, "logprobs": logprobs}]} for delta in deltas]
        events.append({"choices": [{"delta": {}, "finish_reason": finish}], "usage": usage})
        lines = [f"data: {json.dumps(event)}\n\n".encode() for event in events]
        if self.quirks.get("buffers") and "story" in prompt:
            await asyncio.sleep(0.06)
            return web.Response(body=b"".join(lines), content_type="text/event-stream")
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        await response.prepare(request)
        for line in lines:
            await response.write(line)
            await asyncio.sleep(0.001 * ("story" in prompt and len(lines) < 99))
        await response.write_eof()
        return response

    def _deltas(self, body):
        weak, text = self.quirks.get("weak"), STORY if "story" in prompt_of(body) else "It is Paris."
        if "tools" in body and (not weak or "tool_choice" in body):
            call = {"name": "get_weather", "arguments": "{}"}
            if not self.quirks.get("unparsed"):
                return [{"tool_calls": [{"index": 0, "function": call}]}], "tool_calls"
            text = f"<tool_call>{json.dumps(call)}</tool_call>"
        if self.quirks.get("varies"):
            text = f"{len(self.bodies)} {text}"
        text += " and so on" * 300 * bool(body.get("ignore_eos") or weak)
        text = '{"zq": "kx"}' if "response_format" in body else text
        for stop in body.get("stop", []):
            text = text.partition(stop)[0]
        thinks = self.quirks.get("thinks") and body.get("reasoning_effort") != "none"
        deltas = [{"reasoning_content": "hm "}] * (100 if thinks else 0)
        deltas += [{"content": word} for word in re.findall(r"\s*\S+", text)]
        limit = body.get("max_tokens", 9999)
        return deltas[:limit], "length" if len(deltas) > limit else "stop"


@pytest.fixture
def check(hbench, serve, monkeypatch):
    monkeypatch.setattr(prober, "_PAUSE_S", 0)

    def run(*arguments, **behaviour):
        report = json.loads(hbench("check", serve(kind=Engine, **behaviour).url, "--json", *arguments).stdout)
        statuses = {name: found["status"] for name, found in report["features"].items()}
        return report | {"not working": {name: s for name, s in statuses.items() if s != "works"}}

    return run


def test_a_server_that_does_everything(check):
    report = check(thinks=True, window=4000, stated=4000)

    assert report["not working"] == {} and len(report["features"]) == 12
    assert "reasoning_effort=none turns it off" in report["features"]["reasoning"]["detail"]
    window = report["features"]["window"]
    assert 3700 < window["read_whole"] < window["stated"] == 4000 < window["refused"]


@pytest.mark.parametrize(("how", "status"), [("refuses", "refused"), ("ignores", "ignored")])
def test_what_is_refused_is_told_from_what_is_ignored(check, how, status):
    report = check(**{how: [*FIELDS.values(), "prompt_logprobs"]})

    assert report["not working"] == dict.fromkeys(FIELDS, status) | {"reasoning": "unknown"}


def test_a_weak_model_is_no_missing_feature(check):
    assert check(weak=True)["not working"] == {"ignore_eos": "unknown", "reasoning": "unknown"}
    assert check(weak=True, refuses=["tool_choice"])["not working"]["tools"] == "unknown"


@pytest.mark.parametrize(
    ("behaviour", "found", "setting"),
    [
        ({"buffers": True}, {"streaming": "ignored"}, "model.stream=false"),
        ({"ignores": ["stream"]}, {"streaming": "ignored"}, "model.stream=false"),
        ({"ignores": ["max_tokens"]}, {"output_limit": "ignored"}, None),
        ({"uncounted": True, "cuts": True}, {"token_counts": "ignored", "window": "unknown"}, None),
        ({"unparsed": True}, {"tools": "ignored"}, None),
        ({"varies": True}, {"equal_replies": "unreliable", "stop": "unknown"}, None),
        ({"busy": "tools"}, {"tools": "unknown"}, None),
        ({"cuts": True}, {"window": "ignored"}, "model.max_seq_len=1000"),
        ({"cuts": True, "stated": None}, {"window": "ignored"}, "model.max_seq_len=1000"),
        ({"stated": 8000}, {"window": "unreliable"}, "model.max_seq_len=937"),
        ({"stated": None}, {"window": None}, "model.max_seq_len=937"),
        ({"stated": None, "window": 10**6}, {"window": "unknown"}, None),
    ],
    ids=str,
)
def test_a_fault_is_found_with_its_setting(check, behaviour, found, setting):
    report = check("--max-prompt-tokens", 9000, **behaviour)

    assert {name: report["not working"].get(name) for name in found} == found
    assert report["settings"][3:] == ([setting] if setting else [])


def test_a_refused_temperature_is_left_out_and_noted(check):
    report = check(refuses=["temperature"])

    assert report["not working"] == {"reasoning": "unknown"}
    assert "refuses temperature" in report["notes"][0]


def test_the_command_that_it_suggests_runs_and_holds_no_key(hbench, serve, monkeypatch):
    monkeypatch.setenv("MY_KEY", "sk-0123456789abcdef")
    server = serve(kind=Engine, ignores=["ignore_eos"])

    shown = hbench("check", server.url, "--model", "other", "--api-key-env", "MY_KEY").stdout

    assert re.search(r"^ignore_eos +ignored in silence +The reply ended early", shown, re.MULTILINE)
    assert {body["model"] for body in server.bodies} == {"other"}
    assert {headers["Authorization"] for headers in server.headers} == {"Bearer sk-0123456789abcdef"}
    assert "sk-0" not in shown
    assert hbench(*shown.split("Use: hbench ")[1].split(), write_sums(2)).headline["model"] == "other"


def test_bad_input_gets_one_line(hbench, serve):
    broken = serve(lambda body: web.Response(status=404)).url
    for arguments, words in [
        ([f"http://127.0.0.1:{free_port()}"], "Cannot reach"),
        ([broken], "--protocol"),
        ([broken, "--protocol", "vlm_api"], "vllm_api"),
        ([broken, "--protocol", "replay"], "model=vllm_api"),
        ([broken, "dataset=gsm8k"], "no setting of the model"),
        (["model=ollama", broken], "address comes first"),
    ]:
        result = hbench("check", *arguments, status=2)
        assert words in result.stderr and result.stderr.count("\n") == 1 and not result.stdout, result.stderr
