"""What a server says of itself under load, and the sentence on what limited it."""

import asyncio
import json
import threading
import time

import pytest
from aiohttp import web

from hbench.analysis.latency import perf_row
from hbench.errors import InputError
from hbench.load import Load
from hbench.load.readings import ServerReading, parse_metrics
from hbench.models import Anthropic, Gemini, OpenAIChat
from hbench.models.decoding import server_timings
from hbench.records import ServerTimings
from tests.support import read_jsonl
from tests.support.docs import page_commands
from tests.support.engines import llama_server, ollama
from tests.support.queueing import START_S, call, entry_of, simulate
from tests.support.server import Server

VLLM_PAGE = """# HELP vllm:num_requests_waiting Number of requests waiting to be processed.
vllm:num_requests_waiting{engine="0",model_name="m"} 3.0
vllm:num_requests_waiting{engine="1",model_name="m"} 4.0
vllm:num_requests_waiting{engine="0",model_name="other } \\"x\\""} 50.0
vllm:num_requests_waiting_by_reason{engine="0",model_name="m",reason="capacity"} 3.0
vllm:num_requests_running{engine="0",model_name="m"} NaN
vllm:kv_cache_usage_perc{engine="0",model_name="m"} 0.5
vllm:kv_cache_usage_perc{engine="1",model_name="m"} 0.75
vllm:generation_tokens_total{engine="0",model_name="m"} 1.5e+06 1700000000000
vllm:generation_tokens_created{engine="0",model_name="m"} 1.7e+09
vllm:request_queue_time_seconds_bucket{engine="0",le="+Inf",model_name="m"} 9.0
vllm:request_queue_time_seconds_sum{engine="0",model_name="m"} 0.25
"""
SGLANG_PAGE = """sglang:num_running_reqs{dp_rank="0",model_name="m",tp_rank="0"} 4.0
sglang:num_running_reqs{dp_rank="0",model_name="m",tp_rank="1"} 4.0
sglang:num_running_reqs{dp_rank="1",model_name="m",tp_rank="2"} 1.0
sglang:num_queue_reqs{model_name="m",priority=""} 2.0
sglang:num_queue_reqs{model_name="m",priority="7"} 2.0
sglang:cached_tokens_total{cache_source="device",model_name="m"} 30.0
sglang:cached_tokens_total{cache_source="host",model_name="m"} 10.0
"""


@pytest.mark.parametrize(
    ("page", "engine", "read"),
    [
        (
            VLLM_PAGE,
            "vllm",
            {"queued": 7, "kv_cache": 0.75, "counters": {"output_tokens": 1.5e6, "queue_s": 0.25}},
        ),
        (SGLANG_PAGE, "sglang", {"queued": 2, "running": 5, "counters": {"prefix_hits": 40}}),
        ("llamacpp:requests_deferred 6\r\nllamacpp:requests_processing many\r\n", "llamacpp", {"queued": 6}),
        ("sglang:http_requests_total 1", "sglang", {}),
    ],
    ids=["vllm", "sglang", "llamacpp", "before any request"],
)
def test_a_page_of_metrics_is_read(page, engine, read):
    assert parse_metrics(page, 1, "m") == ServerReading(at_s=1, engine=engine, **read)


def test_other_pages_and_times_are_not_read():
    assert parse_metrics("<html>vllm: a server</html>\nprocess_open_fds 8", 1, "m") is None
    assert {server_timings(prefill, 1) for prefill in (None, "1", -1, float("nan"), True)} == {None}


@pytest.mark.parametrize(
    ("model", "asked"),
    [
        (OpenAIChat(url="http://gpu-7:8000/v1"), "http://gpu-7:8000/metrics"),
        (OpenAIChat(url="https://10.0.0.7"), "https://10.0.0.7/metrics"),
        (OpenAIChat(url="https://api.provider.example/v1"), None),
        (OpenAIChat(url="https://llm.example", server_metrics=True), "https://llm.example/metrics"),
        (OpenAIChat(server_metrics="localhost:9090"), "http://localhost:9090/metrics"),
        (OpenAIChat(server_metrics="http://localhost:9090/a/b"), "http://localhost:9090/a/b"),
        (OpenAIChat(server_metrics=False), None),
        (Anthropic(api_key_env=None), None),
        (Gemini(api_key_env=None), None),
    ],
)
def test_where_metrics_would_be_read(model, asked):
    source = model.metrics_source()

    assert (source and source[0].origin + source[0].target(source[1])) == asked


def test_the_key_goes_only_to_the_servers_own_address(monkeypatch):
    monkeypatch.setattr("hbench._secrets._known", [])
    monkeypatch.setenv("KEY", "sk-0123456789abcdef")

    def keyed(url):
        return (
            "Authorization" in OpenAIChat(api_key_env="KEY", server_metrics=url).metrics_source()[0].headers
        )

    assert keyed("http://localhost:8000/stats") and not keyed("http://localhost:9090/metrics")
    with pytest.raises(InputError, match=r"model\.server_metrics=ftp://x is no HTTP address"):
        keyed("ftp://x")


def row_of(*, streams=8, slots=2, ttft_ms=50.0, limits=None, engine="vllm", counters=None, **gauges):
    """40 requests of 20 and 10 tokens on a simulated server, with its gauges as they would be."""
    load = Load(concurrency=streams, requests=40, limits=limits or {})
    replies = simulate(load, slots, ttft_ms)
    end_s = max(each.timings.sent_s + each.timings.e2e_ms / 1e3 for each in replies)
    gauges = {"queued": max(0, streams - slots), "running": min(streams, slots)} | gauges
    grown = {"input_tokens": 800, "output_tokens": 400} | (counters or {})
    readings = [
        ServerReading(at_s=START_S - 0.01, engine=engine, counters=dict.fromkeys(grown, 1000)),
        *(
            ServerReading(at_s=START_S + (end_s - START_S) * n / 9, engine=engine, **gauges)
            for n in range(1, 9)
        ),
        ServerReading(at_s=end_s + 0.01, engine=engine, counters={k: 1000 + v for k, v in grown.items()}),
    ]
    return perf_row(entry_of(load), replies, readings)


@pytest.mark.parametrize(
    ("case", "limit", "words"),
    [
        ({}, "queueing", "on average 6 queued while 2 ran"),
        ({"streams": 3}, "queueing", "1 queued"),
        ({"slots": 8}, "decoding", "90 ms of its 140 ms writing at 10 ms a token, and none in the queue"),
        ({"slots": 8, "ttft_ms": 900.0}, "prefill", "900 ms of its 990 ms reading a prompt of 20 tokens"),
        ({"slots": 8, "limits": {"ttft_ms": 40}}, "prefill", "50 ms of its 140 ms"),
        ({"limits": {"tpot_ms": 5}}, "decoding", "at 10 ms a token"),
        ({"kv_cache": 0.97}, "kv_cache", "up to 97% full, 6 waited on average"),
        ({"kv_cache": 0.5}, "queueing", "6 queued"),
        ({"slots": 8, "kv_cache": 0.97}, "decoding", "writing"),
        ({"slots": 8, "counters": {"preemptions": 3}}, "kv_cache", "preempted 3 running requests"),
        ({"counters": {"queue_s": 14.0, "queue_count": 40}}, "queueing", "waited 350 ms of its 518 ms"),
    ],
)
def test_what_limited_a_step(case, limit, words):
    server = row_of(**case)["server"]

    assert server["limited_by"] == limit and words in server["explanation"], server["explanation"]
    assert server["other_clients"] is False


def test_counters_count_only_the_step():
    counters = {"prefix_hits": 200, "prefix_queries": 800, "draft_tokens": 50, "accepted_tokens": 40}
    row = row_of(counters=counters | {"preemptions": 0})

    assert row["cached_percent"] == row["server"]["prefix_hit_percent"] == 25
    assert (row["server"]["draft_accepted_percent"], row["server"]["preemptions"]) == (80, 0)
    assert row_of(engine="llamacpp")["server"]["preemptions"] is None
    assert row_of(engine="sglang", counters={"prefix_hits": 80})["cached_percent"] == 10


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ({"counters": {"output_tokens": 900}}, "it wrote 900 tokens, of which 400 were this run's"),
        ({"counters": {"input_tokens": 2000}}, "it read 2,000 tokens"),
        ({"queued": 18}, "it held up to 20 requests, and this run never more than 8"),
    ],
)
def test_other_clients_are_noticed(case, words):
    row = row_of(**case)

    assert row["server"]["other_clients"] and any(words in text for text in row["warnings"])


def test_a_request_that_timed_out_is_not_taken_for_another_clients():
    readings = [
        ServerReading(at_s=START_S + at_s, engine="vllm", counters={"output_tokens": tokens})
        for at_s, tokens in ((-1, 0), (9, 5000))
    ]
    row = perf_row(entry_of(Load(concurrency=1)), [call(0), call(1, error="Timed out.")], readings)

    assert row["server"]["other_clients"] is None


def test_counters_that_go_backwards_give_no_figure():
    row = row_of(counters={"preemptions": 5, "output_tokens": -900})

    assert row["server"]["preemptions"] is None and "went backwards" in row["warnings"][-1]


def test_a_gauge_is_weighted_by_time_and_by_the_load_alone():
    queued = {-1: 99, 1: 0, 1.1: 0, 1.2: 0, 2: 0, 8: 10, 11: 99}
    readings = [ServerReading(at_s=START_S + at_s, engine="vllm", queued=n) for at_s, n in queued.items()]

    row = perf_row(entry_of(Load(concurrency=1)), [call(0, 9910)], readings)

    assert row["server"]["queued"] == {"mean": 5, "max": 10}


def test_a_distant_servers_round_trip_is_no_queue():
    timings = ServerTimings(prefill_ms=30, decode_ms=90)
    replies = [call(n // 2, 330, server_timings=timings) for n in range(8)]

    server = perf_row(entry_of(Load(concurrency=2)), replies)["server"]

    assert (server["time_ms"], server["limited_by"]) == (
        {"queue": 0, "prefill": 30, "decode": 90},
        "decoding",
    )


def test_a_server_that_says_nothing_is_not_explained():
    load = Load(concurrency=8, requests=16)

    assert set(perf_row(entry_of(load), simulate(load, 2))["server"].values()) == {None}


class Vllm(Server):
    """Two slots, and vLLM's pages. `page` may be replaced to make /metrics misbehave."""

    def __init__(self, owner="vllm"):
        self.owner, self.reads, self.running, self.tokens = owner, 0, 0, 0
        self._slots = asyncio.Semaphore(2)
        super().__init__(lambda body: "a b c d e f g h i j", ttft_s=0.01, gap_s=0.01)

    def routes(self):
        async def metrics(request):
            self.reads += 1
            return await self.page()

        async def version(request):
            return web.json_response({"version": "0.35.0"})

        return [web.get("/metrics", metrics), web.get("/version", version)]

    async def page(self):
        values = {"num_requests_waiting": self.in_flight - self.running, "num_requests_running": self.running}
        values["generation_tokens_total"] = self.tokens
        return web.Response(text="".join(f"vllm:{name} {value}\n" for name, value in values.items()))

    async def handle(self, request, body):
        async with self._slots:
            self.running, self.tokens = self.running + 1, self.tokens + 10
            try:
                return await super().handle(request, body)
            finally:
                self.running -= 1

    async def _list_models(self, request):
        return web.json_response({"data": [{"id": "served", "owned_by": self.owner, "max_model_len": 4096}]})


@pytest.fixture
def vllm():
    server = Vllm()
    yield server
    server.close()


def perf(hbench, server, *settings):
    lengths = "dataset.input_len=8", "dataset.output_len=10"
    return hbench(*server.arguments, "dataset=synthetic", "mode=perf", *lengths, *settings)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_a_run_reads_the_metrics_and_keeps_them(hbench, vllm, workers):
    threads = threading.active_count()
    settings = "load.concurrency=8", "load.requests=24", "load.warmup=6", f"runner.workers={workers}"
    result = perf(hbench, vllm, *settings, "run_dir=run")
    server = result.summary["perf"][0]["server"]

    assert (server["limited_by"], server["running"]["max"], server["queued"]["max"]) == ("queueing", 2, 6)
    assert (server["version"], server["window"], server["other_clients"]) == ("0.35.0", 4096, False)
    counted = [
        line["counters"]["output_tokens"] for line in read_jsonl(next(result.run_dir.glob("metrics/*/*")))
    ]
    assert counted[-1] == 300 and 60 in counted
    reads = vllm.reads
    assert hbench("mode=viz", "run_dir=run").summary["perf"][0]["server"] == server
    assert vllm.reads == reads and (workers > 1 or threading.active_count() <= threads)


@pytest.mark.slow
def test_in_rounds_another_jobs_turn_is_no_other_client(hbench, vllm):
    settings = "load.concurrency=2", "load.requests=8", "rounds=2", "model.max_out_len=10,11"
    result = perf(hbench, vllm, "-m", *settings)

    assert [row["server"]["other_clients"] for row in result.summary["perf"]] == [False, False]


def test_a_run_says_that_there_were_other_clients(hbench, vllm):
    def answer(body):
        vllm.tokens += 100
        return "a b c d e f g h i j"

    vllm.answer = answer
    result = perf(hbench, vllm, "load.concurrency=2", "load.requests=2")

    assert "The server had other clients: it wrote 220 tokens, of which 20" in " ".join(result.stdout.split())


def test_only_a_load_run_reads_metrics_and_it_can_be_told_not_to(hbench, vllm):
    answers = hbench(*vllm.arguments, "dataset.limit=1")
    perf(hbench, vllm, "load.requests=1", "model.server_metrics=false")

    assert vllm.reads == 0 and answers.summary["perf"][0]["server"] is None
    told = json.loads((answers.run_dir / "run.json").read_text())["entries"][0]["details"]["server"]
    assert told == {"engine": "vllm", "version": "0.35.0", "window": 4096}


@pytest.mark.parametrize(("owner", "noted"), [("sglang", True), ("someone", False)])
def test_a_server_without_metrics_is_asked_once(hbench, vllm, owner, noted):
    async def page():
        return web.Response(status=404)

    vllm.owner, vllm.page = owner, page
    summary = perf(hbench, vllm, "load.concurrency=2", "load.requests=6").summary

    assert vllm.reads == 1 and summary["perf"][0]["server"]["queued"] is None
    assert (
        any("(HTTP 404). Start the server with --enable" in note["text"] for note in summary["notes"])
        == noted
    )


def test_metrics_that_hang_hold_up_no_request(hbench, vllm, monkeypatch):
    monkeypatch.setattr("hbench.loadgen.monitor._WAIT_S", 0.05)
    monkeypatch.setattr("hbench.loadgen.monitor._START_WAIT_S", 0.05)
    vllm.page, began_s = lambda: asyncio.sleep(600), time.monotonic()

    row = perf(hbench, vllm, "load.concurrency=2", "load.requests=6").summary["perf"][0]

    assert (row["requests"], row["failed"], row["server"]["limited_by"]) == (6, 0, None)
    assert vllm.reads <= 1 and time.monotonic() - began_s < 29  # a reading's own time limit is 30 s


@pytest.mark.slow
def test_eight_streams_on_two_slots_of_llama_cpp_are_explained_as_queueing(hbench):
    lengths = "dataset.input_len=4", "dataset.output_len=8", "load.requests=16"
    with llama_server("Q8_0", window=256, slots=2) as url:
        steps = "load=sweep", "load.concurrency=[8]", "load.warmup=2"
        result = hbench("model=llama_cpp", f"model.url={url}", "dataset=synthetic", *steps, *lengths)
    row = result.summary["perf"][0]
    server = row["server"]

    assert server["limited_by"] == "queueing" and "the server has 2 slots" in server["explanation"]
    assert server["running"]["max"] == 2 and 2 < server["queued"]["mean"] <= server["queued"]["max"] <= 8
    assert (server["slots"], server["window"], server["other_clients"]) == (2, 256, False) and server[
        "version"
    ]
    assert server["kv_cache_percent"] is server["preemptions"] is None and row["cached_percent"] > 0
    assert sum(server["time_ms"].values()) == pytest.approx(row["e2e_ms"]["mean"], rel=0.25)


@pytest.mark.slow
def test_ollamas_replies_show_its_queue(hbench):
    settings = "dataset.input_len=8", "dataset.output_len=12", "load.concurrency=6", "load.requests=6"
    with ollama("Q8_0") as url:
        model = "model=ollama", f"model.url={url}", "model.max_seq_len=256"
        result = hbench(*model, "dataset=synthetic", "mode=perf", "load.warmup=1", *settings)
    server = result.summary["perf"][0]["server"]

    assert (server["engine"], server["version"], server["queued"]) == ("ollama", "0.24.0", None)
    assert server["limited_by"] == "queueing" and min(server["time_ms"].values()) > 0


@pytest.mark.slow
def test_the_manuals_command_explains_each_step(hbench, vllm):
    (command,) = page_commands("bottlenecks.md")
    vllm.gap_s, vllm.ttft_s = 0.008, 0

    rows = hbench(*command, f"model.url={vllm.url}").summary["perf"]

    assert (
        rows[0]["server"]["limited_by"] in ("decoding", "prefill") and rows[1]["server"]["queued"]["max"] > 0
    )
