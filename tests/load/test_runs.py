"""Load runs through the command. Nothing here depends on how fast the machine is."""

import asyncio
import signal
import socket
import time
from collections import Counter
from dataclasses import dataclass
from threading import Thread

import pytest
from aiohttp import web
from pytest import approx

from hbench._process import epoch_s, now_ns, run_async
from hbench.datasets import Synthetic
from hbench.experiment import Experiment, Job
from hbench.http.stamps import kernel_stamps_work
from hbench.load import Load
from hbench.loadgen.run import LoadRun
from hbench.models import LocalModel, OpenAIChat
from hbench.records import ClientHealth, Prediction, Reply, Timings
from tests.support import need, read_jsonl, wait_until, write_jsonl
from tests.support.server import Server, prompt_of

SYNTHETIC = ["mode=perf", "dataset=synthetic", "dataset.input_len=16", "dataset.output_len=3"]


def sums(count=6):
    rows = [{"question": f"What is the sum of {n} and {n}?", "answer": 2 * n} for n in range(count)]
    return f"dataset.path={write_jsonl('sums.jsonl', rows)}"


def prompts(server):
    return [prompt_of(body) for body in server.bodies]


def due_s(result):
    times = sorted(
        line["timings"]["sent_s"] - line["timings"]["queued_ms"] / 1e3 for line in result.predictions
    )
    return [at_s - times[0] for at_s in times]


def stalling_after(count):
    seen = Counter()

    async def answer(body):
        seen["requests"] += 1
        await asyncio.sleep(600 if count < seen["requests"] <= count + 2 else 0)
        return "a b c"

    return answer


def test_a_closed_loop_holds_its_concurrency(hbench, serve):
    barrier = asyncio.Barrier(5)

    async def answer(body):
        await barrier.wait()
        return "a b c"

    server = serve(answer, ttft_s=0.02)
    result = hbench(*server.arguments, *SYNTHETIC, "load.concurrency=5", "load.requests=20")
    row = result.summary["perf"][0]

    assert (server.most_in_flight, len(server.bodies), len(set(prompts(server)))) == (5, 20, 20)
    assert (row["requests"], row["output_tokens"], row["peak_concurrency"]) == (20, 60, 5)
    assert row["ttft_ms"]["min"] >= 19 and row["load"] == {"concurrency": 5, "rate": None}
    assert [path.suffix for path in result.run_dir.glob("predictions/*/*")] == [".jsonl"]


def test_a_duration_stops_the_sending_and_lets_replies_end(hbench, serve):
    server = serve(ttft_s=0.1)
    result = hbench(*server.arguments, *SYNTHETIC, "load.concurrency=2", "load.duration_s=0.35")

    assert 2 <= len(result.predictions) == len(server.bodies) <= 8


def test_an_open_loop_keeps_to_absolute_times(hbench, serve):
    server = serve(ttft_s=0.5)
    result = hbench(
        *server.arguments, *SYNTHETIC, "load.rate=200", "load.burstiness=0", "load.duration_s=0.2"
    )

    assert due_s(result) == approx([n / 200 for n in range(40)], abs=1e-4)
    assert min(line["timings"]["queued_ms"] for line in result.predictions) >= 0
    assert server.most_in_flight > 16


def test_an_open_loop_opens_connections_before_they_are_needed(hbench, serve):
    class Counting(Server):
        async def handle(self, request, body):
            await barrier.wait()
            await asyncio.sleep(0.2)
            opened.append(len(self._runner.server.connections))
            return await super().handle(request, body)

    barrier, opened = asyncio.Barrier(12), []
    hbench(*serve(kind=Counting).arguments, *SYNTHETIC, "load.rate=10", "load.requests=12")

    assert max(opened) > 12


def test_a_cap_reports_the_wait_and_the_missed_rate(hbench, serve):
    server = serve(ttft_s=0.05)
    result = hbench(*server.arguments, *SYNTHETIC, "load.rate=1000", "load.concurrency=1", "load.requests=6")
    row = result.summary["perf"][0]

    assert server.most_in_flight == 1 and row["queued_ms"]["max"] > 230
    assert not row["valid"] and any("rate was missed" in fault for fault in row["faults"])


def test_what_is_still_queued_when_the_time_is_up_is_not_sent(hbench, serve):
    server = serve(ttft_s=0.3)
    hbench(*server.arguments, *SYNTHETIC, "load.rate=500", "load.concurrency=2", "load.duration_s=0.2")

    assert len(server.bodies) == 2


def test_a_trace_is_replayed_at_its_own_times(hbench, serve):
    rows = [
        {"timestamp": ms, "input_length": 8, "output_length": 2, "hash_ids": [ms]} for ms in (0, 400, 1000)
    ]
    trace = [
        *serve().arguments,
        "mode=perf",
        "dataset=mooncake",
        f"dataset.path={write_jsonl('t.jsonl', rows)}",
    ]

    assert due_s(hbench(*trace, "load.speed=4")) == approx([0, 0.1, 0.25], abs=1e-4)
    assert due_s(hbench(*trace, "load.speed=4", "load.duration_s=0.2")) == approx([0, 0.1], abs=1e-4)
    assert hbench(*trace, "load.speed=null").summary["perf"][0]["queued_ms"]["n"] == 0


def test_conversations_run_under_load(hbench, serve):
    chat = [{"from": who, "value": "one two"} for who in ("human", "gpt") * 3]
    path = write_jsonl("chats.jsonl", [{"id": str(n), "conversations": chat} for n in range(4)])
    server = serve(lambda body: "a b", ttft_s=0.02)

    result = hbench(
        *server.arguments, "mode=perf", "dataset=sharegpt", f"dataset.path={path}", "load.concurrency=2"
    )

    assert Counter(len(body["messages"]) for body in server.bodies) == {1: 4, 3: 4, 5: 4}
    assert (result.summary["perf"][0]["requests"], result.summary["perf"][0]["peak_concurrency"]) == (12, 2)


@pytest.mark.parametrize("kind", ["synthetic", "custom", "sharegpt"])
def test_warm_up_sends_no_measured_prompt_and_is_not_counted(hbench, serve, kind):
    server = serve()
    chats = [[{"from": who, "value": f"Tell me of {n}."} for who in ("human", "gpt")] for n in range(6)]
    path = write_jsonl("chats.jsonl", [{"conversations": chat} for chat in chats])
    files = {"custom": [sums()], "sharegpt": ["dataset=sharegpt", f"dataset.path={path}"]}
    dataset = ["mode=perf", *files[kind]] if kind in files else SYNTHETIC
    result = hbench(*server.arguments, *dataset, "load.warmup=4", "load.requests=6")
    warming, measured = prompts(server)[:4], prompts(server)[4:]

    assert (len(measured), len(result.predictions), result.summary["perf"][0]["requests"]) == (6, 6, 6)
    assert not {prompt[:24] for prompt in warming} & {prompt[:24] for prompt in measured}


def test_a_failed_warm_up_stops_the_run(hbench, serve):
    server = serve(lambda body: web.json_response({"error": "out of memory"}, status=500))
    result = hbench(*server.arguments, *SYNTHETIC, "load.warmup=2", status=1)

    assert "warm-up" in result.stderr and "out of memory" in result.stderr and len(server.bodies) == 2


def test_prompts_are_new_for_each_step_and_run_unless_the_salt_is_fixed(hbench, serve):
    server = serve()
    sweep = [*server.arguments, *SYNTHETIC, "load=sweep", "load.concurrency=[1,2]", "load.requests=3"]
    for salt in ("null", "null", "pepper", "pepper"):
        hbench(*sweep, f"load.salt={salt}")

    assert len(set(prompts(server)[:18])) == 18
    assert sorted(prompts(server)[12:18]) == sorted(prompts(server)[18:])


def test_a_sweep_scores_the_same_samples_at_every_step(hbench, serve):
    result = hbench(*serve(lambda body: "4").arguments, sums(), "load=sweep", "load.rate=[200,400.5]")
    steps = [read_jsonl(path) for path in sorted(result.run_dir.glob("scores/*/*.jsonl"))]

    assert [row["step"] for row in result.summary["perf"]] == ["rate=200", "rate=400.5"]
    assert len(steps) == 2 and steps[0] == steps[1] and len(steps[0]) == 6
    assert any("prefix cache" in note["text"] for note in result.summary["notes"])


def test_repeated_prompts_are_pointed_out(hbench, serve):
    result = hbench(*serve().arguments, "mode=perf", sums(), "load.requests=10")

    assert any(note["text"].startswith("4 requests repeated") for note in result.summary["notes"])


def test_a_refused_field_restarts_the_clock_without_it(hbench, serve):
    refusal = {"detail": "Unexpected field ignore_eos"}
    server = serve(lambda body: web.json_response(refusal, status=422) if "ignore_eos" in body else "a")
    result = hbench(*server.arguments, *SYNTHETIC, "load.concurrency=2", "load.requests=6")
    row = result.summary["perf"][0]

    assert (row["requests"], row["failed"]) == (6, 0) and "sent 6, in flight 0" in result.stderr
    assert any("fell short" in warning for warning in row["warnings"])


def test_failures_are_not_retried_and_a_resume_measures_the_step_again(hbench, serve):
    server = serve(lambda body: web.Response(status=503) if len(server.bodies) == 2 else "a")
    command = [*server.arguments, *SYNTHETIC, "load.concurrency=1", "load.requests=4", "run_dir=run"]

    assert hbench(*command, status=1).summary["perf"][0]["failed"] == 1 and len(server.bodies) == 4
    assert hbench(*command).summary["perf"][0]["failed"] == 0 and len(server.bodies) == 8
    assert len(hbench(*command).predictions) == 4 and len(server.bodies) == 8


def test_viz_recomputes_from_the_raw_timings_and_takes_new_limits(hbench, serve):
    server = serve()
    first = hbench(*server.arguments, *SYNTHETIC, "load.requests=4", "run_dir=run")
    server.close()
    lines = first.predictions
    for line, ttft_ms in zip(lines, (10, 20, 30, 100), strict=True):
        line["timings"]["ttft_ms"] = ttft_ms
    write_jsonl(next(first.run_dir.glob("predictions/*/*.jsonl")), lines)

    row = hbench("mode=viz", "run_dir=run", "load.limits.ttft_ms=50").summary["perf"][0]

    assert (row["ttft_ms"]["mean"], row["goodput"]["percent"]) == (40, 75)


def test_an_interrupted_run_reports_what_it_finished_and_is_measured_again(hbench, serve):
    server = serve(stalling_after(7))
    command = [*server.arguments, *SYNTHETIC, "load.concurrency=2", "load.requests=20", "run_dir=run"]
    process = hbench.spawn(*command)
    wait_until(lambda: len(server.bodies) == 9)
    process.send_signal(signal.SIGINT)
    row = hbench.finish(process, status=130).summary["perf"][0]

    assert (row["requests"], row["failed"]) == (7, 0) and any("stopped early" in w for w in row["warnings"])
    assert hbench(*command).summary["perf"][0]["requests"] == 20


def test_a_killed_run_is_read_back_from_its_spool(hbench, serve):
    server = serve(stalling_after(7))
    process = hbench.spawn(
        *server.arguments, *SYNTHETIC, "load.concurrency=2", "load.requests=20", "run_dir=run"
    )
    wait_until(lambda: len(server.bodies) == 9)
    (spool,) = process.run_dir.glob("predictions/*/*.spool-0")
    wait_until(lambda: spool.read_bytes().count(b"[DONE]") == 7)
    process.kill()
    process.wait()
    server.close()
    spool.write_bytes(spool.read_bytes() + b"\0\0\1\0torn")

    result = hbench("mode=viz", "run_dir=run")

    assert [line["prediction"] for line in result.predictions] == ["a b c"] * 7
    assert not result.summary["perf"][0]["valid"] and not spool.exists()


@pytest.mark.parametrize("settings", [{"concurrency": 2}, {"concurrency": 5}, {"rate": 500}])
def test_processes_that_share_a_load_send_each_request_once(serve, tmp_path, settings):
    job = Job(model=OpenAIChat(url=serve().url, name="served"), dataset=Synthetic(input_len=4))
    parts = {"model": job.model, "inferencer": job.inferencer, "retriever": job.bound_retriever}
    load, records, starts = Load(requests=20, speed=None, **settings), [], []
    for place in range(3):
        run = LoadRun(**parts, load=load, salt="", spool_path=tmp_path / "s.spool", share=(place, 3))
        run.run(records.append, lambda: starts.append(True))

    assert sorted(int(record.id) for record in records if isinstance(record, Prediction)) == [*range(20)]
    assert sum(isinstance(record, ClientHealth) for record in records) == min(3, load.concurrency or 3)
    assert len(starts) == 3


@dataclass(kw_only=True)
class Batched(LocalModel):
    def generate(self, requests):
        sent_ns = now_ns()
        time.sleep(0.02)
        timings = Timings(sent_s=epoch_s(sent_ns), e2e_ms=(now_ns() - sent_ns) / 1e6)
        return [Reply(text="a", output_tokens=1, timings=timings) for _ in requests]


@pytest.mark.parametrize("stop", [{"requests": 9}, {"duration_s": 0.05}])
def test_a_local_models_concurrency_is_its_batch_size(tmp_path, stop):
    job = Job(model=Batched(), dataset=Synthetic(input_len=4, output_len=1))
    row = Experiment(jobs=[job], mode="perf", load=Load(concurrency=3, **stop), run_dir=tmp_path).run()[
        "perf"
    ][0]

    assert (row["peak_concurrency"], row["valid"], job.model.batch_size) == (3, True, 16)
    assert 3 <= row["requests"] <= 9


@pytest.mark.slow
def test_loading_a_local_model_takes_none_of_the_duration(tmp_path):
    class SlowToLoad(Batched):
        loaded = False

        def generate(self, requests):
            time.sleep(0 if self.loaded else 1.1)
            self.loaded = True
            return super().generate(requests)

    job = Job(model=SlowToLoad(), dataset=Synthetic(input_len=4, output_len=1))
    experiment = Experiment(jobs=[job], mode="perf", load=Load(concurrency=1, duration_s=1), run_dir=tmp_path)

    assert experiment.run()["perf"][0]["requests"] > 1


def test_a_reply_is_stamped_when_it_arrived_and_not_when_it_was_read():
    need(kernel_stamps_work(), "kernel receive timestamps")
    listener, written_ns = socket.create_server(("127.0.0.1", 0)), []

    def answer():
        with listener, listener.accept()[0] as peer:
            peer.recv(1000)
            written_ns.append(now_ns())
            peer.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}")
            written_ns.append(now_ns())

    async def ask():
        transport = OpenAIChat(url=f"http://127.0.0.1:{listener.getsockname()[1]}").load_transport()
        await transport.preconnect(1)
        await asyncio.sleep(0.3)  # the kernel turns stamping on in the background
        done = asyncio.get_running_loop().create_future()
        transport.start(transport.frame("/", b""), done.set_result)
        (server := Thread(target=answer)).start()
        server.join()
        time.sleep(0.1)
        capture = await done
        await transport.close()
        return capture.arrivals_ns[0]

    arrived_ns = run_async(ask())

    assert written_ns[0] <= arrived_ns <= written_ns[1] + 50_000_000


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ("load.concurrency=0", "load.concurrency"),
        ("load.requests=99999999999", "load.requests"),
        ("load.rate=inf", "load.rate"),
        ("load.rate=nan", "load.rate"),
        ("load.rate=100000 load.duration_s=3600", "10,000,000 requests"),
        ("load.ramp_to=5", "Set load.rate"),
        ("load.rate=1 load.ramp=exponential", "Set load.ramp_to"),
        ("load.limits.ttft_ms=-1", "above 0"),
        ("+load.limits.ttft=5", "Did you mean ttft_ms?"),
        ("load.limits.tpot_ms=5 model.stream=false", "needs streamed replies"),
        ("load=sweep load.concurrency=4", "one list"),
        ("load=sweep load.concurrency=[1,2] load.rate=[1,2]", "one list"),
        ("load=sweep load.concurrency=[2,2]", "each level once"),
        ("load=sweep load.concurrency=[1,0]", "load.concurrency"),
        ("load=search", "needs a limit"),
        ("load=search load.limits.e2e_ms=9 load.concurrency=4", "load.start"),
        ("load=search load.limits.e2e_ms=9 load.start=0.5", "whole number"),
        ("load=search load.limits.e2e_ms=9 load.start=8 load.max=4", "above load.max"),
    ],
)
def test_a_bad_load_is_refused_before_any_request(hbench, serve, settings, said):
    server = serve()

    assert said in hbench(*server.arguments, *SYNTHETIC, *settings.split(), status=2).stderr
    assert not server.bodies


def test_a_local_model_takes_no_rate(hbench):
    assert "sets its batch size" in hbench(*SYNTHETIC, "load.rate=5", status=2).stderr


@pytest.mark.parametrize(
    ("settings", "wrapped"),
    [
        (["mode=perf", "dataset.path=prompts.jsonl"], True),
        (["mode=perf", "dataset.path=prompts.jsonl", "dataset.prompt='{question}'"], False),
        (["traffic=prompts.jsonl", "dataset.limit=1"], False),
    ],
)
def test_prompts_can_be_sent_as_they_are(hbench, serve, settings, wrapped):
    server, prompt = serve(), "def f(x):\n    return {x} + {answer}"
    write_jsonl("prompts.jsonl", [{"question": prompt}])

    notes = hbench(*server.arguments, *settings).summary["notes"]

    sent = f"Question: {prompt}\nAnswer:" if wrapped else prompt
    assert server.bodies[-1]["messages"] == [{"role": "user", "content": sent}]
    assert any("To send them as they are" in note["text"] for note in notes) == wrapped
