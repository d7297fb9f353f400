"""Whole runs against a server."""

import asyncio
import json
import resource
import time
from base64 import b64encode
from email.utils import formatdate

import pytest
from aiohttp import web
from tokenizers import Tokenizer, models, pre_tokenizers

from hbench.models import TGI, OpenAIChat
from hbench.models.connection import asked_wait_s, backoff_s
from hbench.records import Request
from tests.support import free_port, write_jsonl
from tests.support.confined import confined
from tests.support.protocols import PROTOCOLS, Chat, ProtocolServer, sse
from tests.support.server import Server, prompt_of
from tests.support.sums import solve, write_sums

pytestmark = pytest.mark.usefixtures("short_waits")
both_paths = pytest.mark.parametrize("mode", ["mode=all", "mode=perf"])


def refusal(status, message="no", **headers):
    return web.json_response({"error": {"message": message}}, status=status, headers=headers)


class Listing(Server):
    def __init__(self, listing, *arguments):
        self.listing = listing
        super().__init__(*arguments)

    async def _list_models(self, request):
        return self.listing(request) if callable(self.listing) else web.json_response({"data": self.listing})


@both_paths
@pytest.mark.parametrize("stream", ["true", "false"])
@pytest.mark.parametrize("protocol", PROTOCOLS, ids=lambda protocol: protocol.option)
def test_every_protocol_is_scored_and_timed(hbench, serve, protocol, stream, mode):
    server = serve(protocol, solve, kind=ProtocolServer)

    result = hbench(*server.arguments, write_sums(4), f"model.stream={stream}", mode)

    perf = result.summary["perf"][0]
    assert (result.headline["correct"], result.headline["n"], perf["output_tokens"]) == (4, 4, 16)
    assert bool((perf["ttft_ms"] or {}).get("mean")) == (stream == "true")


def test_openai_gets_its_key_and_its_name_for_the_limit(hbench, serve, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", " some-long-key\n")
    server = serve()

    hbench("model=openai", f"model.url={server.url}/v1/", "model.max_out_len=7", write_sums(1))

    assert server.headers[0]["Authorization"] == "Bearer some-long-key"
    assert server.bodies[0]["max_completion_tokens"] == 7 and "max_tokens" not in server.bodies[0]


@pytest.mark.parametrize(("status", "attempts"), [(429, 3), (500, 3), (503, 3), (400, 1), (404, 1), (422, 1)])
def test_what_is_retried_and_that_an_error_is_never_scored(hbench, serve, status, attempts):
    server = serve(lambda body: refusal(status, "The answer is 2"))

    result = hbench(*server.arguments, write_sums(1), "model.retries=2", status=1)

    (line,) = result.predictions
    assert (len(server.bodies), line.get("attempts", 1), line["prediction"]) == (attempts, attempts, None)
    assert (result.headline["failed"], result.headline["correct"], result.headline["n"]) == (1, 0, 1)
    assert f"HTTP {status}: The answer is 2" in result.stderr


def test_a_load_run_does_not_retry(hbench, serve):
    server = serve(lambda body: refusal(503))

    result = hbench(*server.arguments, write_sums(3), "mode=perf", status=1)

    assert (len(server.bodies), result.summary["perf"][0]["failed"]) == (3, 3)


def test_retry_after_is_waited_for(hbench, serve):
    times = []

    def answer(body):
        times.append(time.monotonic())
        return "2" if times[1:] else refusal(429, **{"Retry-After": "0.6"})

    assert hbench(*serve(answer).arguments, write_sums(1)).headline["correct"] == 1
    assert times[1] - times[0] >= 0.59


def _backoff_s(attempt, retry_after):
    return backoff_s(attempt, asked_wait_s(retry_after or "0"))


def test_back_off_grows_and_takes_any_retry_after(monkeypatch):
    monkeypatch.undo()

    assert (
        0.25 <= _backoff_s(1, None) <= 0.5 and 2 <= _backoff_s(4, None) <= 4 and _backoff_s(5000, None) <= 30
    )
    assert 40 < _backoff_s(1, formatdate(time.time() + 90, usegmt=True)) <= 90
    assert _backoff_s(1, "inf") == 600
    assert all(0.25 <= _backoff_s(1, odd) <= 0.5 for odd in ("soon", "-3", "nan", ""))


@pytest.mark.slow
def test_a_stalled_reply_times_out_and_the_others_stand(hbench, serve):
    async def answer(body):
        await asyncio.sleep(600 if "2 + 2" in prompt_of(body) else 0)
        return solve(prompt_of(body))

    result = hbench(*serve(answer).arguments, write_sums(3), "model.timeout_s=2", "model.retries=0", status=1)

    assert [score["outcome"] for score in result.scores] == ["correct", "failed", "correct"]
    assert "model.timeout_s" in result.stderr


@both_paths
def test_a_field_that_the_server_refuses_is_left_out_with_a_note(hbench, serve, mode):
    server = serve(
        lambda body: refusal(422, "Unexpected: stream_options") if "stream_options" in body else "2"
    )

    result = hbench(*server.arguments, write_sums(5), mode)

    assert [line["error"] for line in result.predictions] == [None] * 5
    assert "refuses stream_options" in str(result.summary)


def test_a_run_needs_no_session_and_calls_can_overlap(serve):
    model = OpenAIChat(url=serve(lambda body: prompt_of(body), gap_s=0.01).url, name="m")
    prompts = ["a", "b c d e f"]

    async def ask():
        return await asyncio.gather(
            *(model.generate(Request(id=p, prompt=p, max_out_len=9)) for p in prompts)
        )

    assert [(reply.text, reply.attempts) for reply in asyncio.run(ask())] == [(p, 1) for p in prompts]


def test_tgi_gives_likelihoods_from_its_prefill(serve):
    class Prefill(Server):
        async def handle(self, request, body):
            assert request.path == "/generate" and body["parameters"]["decoder_input_details"]
            tokens = [{"text": c, "logprob": -at if at else None} for at, c in enumerate(body["inputs"])]
            return web.json_response({"generated_text": "", "details": {"prefill": tokens}})

    (found,) = asyncio.run(TGI(url=serve(kind=Prefill).url).loglikelihood([("ab", "cd")]))

    assert (found.logprob, found.tokens) == (-5, 2)


@pytest.mark.parametrize("option", [protocol.option for protocol in PROTOCOLS])
def test_an_unreachable_server(hbench, option):
    url = f"http://127.0.0.1:{free_port()}"

    result = hbench(f"model={option}", f"model.url={url}", status=2)

    assert f"Cannot reach {url} (connection refused). Start the server, or set model.url." in result.stderr
    assert not result.run_dir.exists()


@pytest.mark.parametrize(
    ("listing", "settings", "said"),
    [
        (lambda request: refusal(401), [], "Set model.api_key_env"),
        (lambda request: refusal(401), ["model.api_key_env=KEY"], "refused the key in KEY"),
        (lambda request: refusal(503, "Loading model"), [], "Loading model). Wait until"),
        (lambda request: web.Response(text="<html>"), [], "lists no model"),
        ([{"id": f"m{n}"} for n in range(30)], [], "has 30 models. Set model.name to one: m0, m1"),
        ([], ["model.api_key_env=UNSET_KEY"], "UNSET_KEY is not set"),
        ([], ["model.api_key_env=TWO_LINES"], "has a line break"),
        (lambda request: refusal(500, "oops"), [], "Cannot read /v1/models (HTTP 500: oops)"),
        ([], ["+model.extra_body.n=4"], "set repeats"),
        ([], ["model.timeout_s=0"], "model.timeout_s"),
    ],
)
def test_slips_are_found_before_any_request(hbench, serve, monkeypatch, listing, settings, said):
    monkeypatch.setenv("KEY", "a-wrong-key")
    monkeypatch.setenv("TWO_LINES", "first-line\nX-Other: 1")
    server = serve(listing, kind=Listing)

    assert said in hbench(*server.arguments, *settings, status=2).stderr
    assert server.bodies == []


@both_paths
def test_a_key_refused_only_for_generation_stops_the_run(hbench, serve, mode):
    server = serve(lambda body: refusal(401))

    result = hbench(*server.arguments, write_sums(200), mode, status=1)

    assert "model.api_key_env" in result.stderr and len(server.bodies) <= 32


def test_a_403_for_one_prompt_fails_only_that_sample(hbench, serve):
    server = serve(lambda body: refusal(403, "filtered") if "2 + 2" in prompt_of(body) else "2")

    result = hbench(*server.arguments, write_sums(3), "load.concurrency=1", "max_failed=1")

    assert [score["outcome"] for score in result.scores] == ["correct", "failed", "wrong"]


def test_a_mistyped_model_name_stops_the_run_with_the_right_one(hbench, serve):
    server = serve(lambda body: refusal(404, "The model `servd` does not exist."))

    result = hbench(*server.arguments, write_sums(200), "model.name=servd", status=1)

    assert "Set model.name to one of: served" in result.stderr and len(server.bodies) <= 32


def test_of_a_few_models_the_first_is_used_with_a_note(hbench, serve):
    result = hbench(*serve([{"id": "base"}, {"id": "lora"}], kind=Listing).arguments, write_sums(1))

    assert result.headline["model"] == "base" and "base, lora" in str(result.summary)


def test_another_model_behind_the_same_name_is_no_resumption(hbench, serve):
    server = serve([{"id": "m", "root": "org/fp16"}], kind=Listing)
    command = [*server.arguments, write_sums(1), "run_dir=run"]
    hbench(*command)
    server.listing = [{"id": "m", "root": "org/int4"}]

    assert 'behind the server was "org/fp16" and is now "org/int4"' in hbench(*command, status=2).stderr


@both_paths
def test_broken_unicode_in_replies_does_not_end_a_run(hbench, serve, mode):
    data = b'{"choices": [{"message": {"content": "\\ud83d \xff 2"}, "finish_reason": "stop"}]}'

    result = hbench(*serve(lambda body: web.Response(body=data)).arguments, write_sums(1), mode)

    assert (result.predictions[0]["prediction"], result.headline["correct"]) == ("\ufffd \ufffd 2", 1)


def test_a_served_run_imports_nothing_heavy(hbench, serve):
    process = hbench.spawn(*serve().arguments, "dataset.limit=2", env={"PYTHONPROFILEIMPORTTIME": "1"})

    imported = {line.rpartition("|")[2].strip() for line in hbench.finish(process).stderr.splitlines()}

    assert "httptools" in imported
    assert not imported & {"aiohttp", "torch", "transformers", "datasets", "dask"}


def test_localhost_that_is_ipv6_first(hbench, serve, tmp_path):
    (tmp_path / "hosts").write_text("::1 localhost\n127.0.0.1 localhost\n")
    settings = ["model=vllm_api", f"model.url=localhost:{serve().port}", write_sums(3), "mode=perf"]

    result = confined(hbench, ["--ro-bind", tmp_path / "hosts", "/etc/hosts"], *settings)

    assert [line["error"] for line in result.predictions] == [None] * 3


def test_the_open_file_limit_is_raised_or_explained(hbench, serve):
    server = serve()
    settings = [*server.arguments, "mode=perf", "load.concurrency=150", "load.requests=150"]

    def limited(soft, hard):
        return hbench.spawn(
            *settings, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
        )

    assert "ulimit -n 214" in hbench.finish(limited(100, 100), status=2).stderr and server.bodies == []
    assert hbench.finish(limited(100, 1000)).summary["perf"][0]["failed"] == 0


@both_paths
def test_counts_that_the_server_lacks_come_from_the_tokenizer_or_are_null(hbench, serve, mode):
    tokenizer = Tokenizer(models.WordLevel({"?": 0}, unk_token="?"))
    tokenizer.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    tokenizer.save("tokenizer.json")
    stream = sse(*(event for event in Chat().events(["It is", " just 2"], 4) if "usage" not in event))
    command = [*serve(lambda body: web.Response(body=stream)).arguments, write_sums(1), mode]

    counted, uncounted = hbench(*command, "model.tokenizer=tokenizer.json"), hbench(*command)

    assert (counted.summary["perf"][0]["output_tokens"], counted.predictions[0]["token_source"]) == (
        4,
        "tokenizer",
    )
    assert uncounted.summary["perf"][0]["output_tokens"] is None


@both_paths
def test_media_files_reach_the_server_and_not_the_run_folder(hbench, serve, tmp_path, mode):
    (tmp_path / "a.png").write_bytes(picture := b"\x89PNG\r\n\x1a\n" + bytes(range(256)) * 8000)
    write_jsonl("mm.jsonl", [{"type": "image", "path": ["a.png"], "question": "Which?", "answer": "A"}])
    server, dataset = serve(), ["dataset=mm_custom", "dataset.path=mm.jsonl", mode]

    result = hbench(*server.arguments, *dataset)

    assert prompt_of(server.bodies[0])[0]["image_url"]["url"].endswith(b64encode(picture).decode())
    assert result.headline["correct"] == 1 and len(str(result.predictions)) < 2000
    assert "model=vllm_api" in hbench("model=tgi", server.arguments[1], *dataset, status=2).stderr
    assert len(server.bodies) == 1


@pytest.mark.parametrize("mode", ["all", "perf"])
def test_a_stream_may_be_json_lines(hbench, serve, mode):
    events = [{"choices": [{"delta": {"content": text}}]} for text in ("for", "ty")]
    events.append({"choices": [{"delta": {}, "finish_reason": "stop"}]})
    lines = "\r\n".join(map(json.dumps, events))
    server = serve(lambda body: web.Response(text=lines, content_type="application/x-ndjson"))

    [line] = hbench(*server.arguments, "dataset.limit=1", f"mode={mode}").predictions

    assert (line["prediction"], len(line["timings"]["gaps_ms"])) == ("forty", 1)
