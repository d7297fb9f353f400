import asyncio
import logging
import os
import signal
import stat
import subprocess
import tempfile
import time
from pathlib import Path

import pytest
from aiohttp import web

from hbench._secrets import register_secret, scrub_packets
from tests.runners.support import (
    adder,
    check_that_an_interrupt_stops_the_sending,
    logged,
    number_in,
    outcomes_of,
    plug_in,
    sums,
)
from tests.support import wait_until

pytestmark = pytest.mark.slow

POOL = "runner.workers=2"
KEY = "sk-0123456789/abcdefghij"


@pytest.fixture
def worker_folders(tmp_path, monkeypatch):
    (folder := tmp_path / "tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", None)
    return lambda: list(folder.glob("hbench-worker-*"))


def stalling_after(count):
    async def answer(body):
        await asyncio.sleep(600 * (number_in(body) > count))
        return adder(body)

    return answer


@pytest.mark.parametrize("runner", ["runner=local", POOL, "runner=dask"])
def test_an_interrupt_stops_the_sending_and_loses_only_what_is_in_flight(hbench, serve, monkeypatch, runner):
    check_that_an_interrupt_stops_the_sending(hbench, serve, monkeypatch, runner)


def test_a_frozen_worker_is_given_up_and_a_busy_one_is_not(hbench, serve, worker_folders):
    faulty = plug_in("inferencer", "Watched", freeze_once_on="'17 +'", hold_the_interpreter_on="'20 +'")

    result = hbench(*serve(adder).arguments, *sums("sums.jsonl", 20), POOL, "runner.give_up_s=1", *faulty)

    assert result.stderr.count("worker was") == result.stderr.count("A worker was frozen for 1 s") == 1
    assert [score["outcome"] for score in result.scores] == outcomes_of(20)
    assert not worker_folders()


def test_a_suspended_driver_gives_up_no_worker(hbench, serve):
    server = serve(adder, ttft_s=0.05)
    work = [*sums("sums.jsonl", 60), "load.concurrency=2", "runner=dask", "runner.give_up_s=4"]
    driver = hbench.spawn(*server.arguments, *work, "partitioner=naive", "runner.workers=1")
    wait_until(lambda: server.bodies)

    driver.send_signal(signal.SIGSTOP)
    time.sleep(5)
    driver.send_signal(signal.SIGCONT)

    assert "frozen" not in hbench.finish(driver).stderr
    assert len(server.bodies) == 60


def test_a_killed_load_step_on_workers_is_read_back(hbench, serve, worker_folders):
    server = serve(stalling_after(10))
    driver = hbench.spawn(*server.arguments, *sums("sums.jsonl", 30), POOL, "mode=perf", "load.concurrency=2")
    spools = "predictions/*/*.spool-[01]"
    wait_until(lambda: sum(each.read_bytes().count(b"[DONE]") for each in driver.run_dir.glob(spools)) == 10)
    assert len(worker_folders()) == 2

    driver.kill()
    hbench.finish(driver, status=-9)
    result = hbench("mode=viz", f"run_dir={driver.run_dir}")

    texts = {int(line["id"]) + 1: line["prediction"] for line in result.predictions}
    assert texts == {n: str(2 * n + (n % 3 == 0)) for n in range(1, 11)}
    assert result.summary["perf"][0]["requests"] == 10
    assert not list(driver.run_dir.glob(spools))
    wait_until(lambda: not worker_folders())


def test_the_folders_of_workers_killed_with_their_driver_go_at_the_next_run(hbench, serve, worker_folders):
    server, one_worker = serve(stalling_after(0)), ["runner.gpus=[0]", *sums("sums.jsonl", 1)]
    driver = hbench.spawn(*server.arguments, *one_worker, *plug_in("inferencer", "Watched"))
    wait_until(lambda: server.bodies)
    alive = worker_folders()
    hbench(*serve(adder).arguments, *one_worker)
    assert worker_folders() == alive != []

    driver.send_signal(signal.SIGSTOP)
    os.kill(logged("inferencer")[0]["pid"], signal.SIGKILL)
    driver.kill()
    hbench.finish(driver, status=-9)
    hbench(*serve(adder).arguments, *one_worker)

    assert not worker_folders()


@pytest.mark.parametrize(
    ("answered", "settings"),
    [(0, []), (6, []), (0, ["mode=perf"]), (0, ["mode=perf", "inferencer=multi_turn"])],
)
def test_a_run_stops_early_when_every_request_times_out(hbench, serve, answered, settings):
    async def answer(body):
        await asyncio.sleep(600 * (len(server.bodies) > answered))
        return adder(body)

    server = serve(answer)
    work = [*sums("sums.jsonl", 200), "load.concurrency=6", "model.timeout_s=0.5"]

    result = hbench(*server.arguments, *work, *settings, status=1)

    assert "times out: " in result.stderr and "model.timeout_s" in result.stderr
    assert "To resume" in result.stderr
    assert len(server.bodies) < 50


def test_hard_questions_that_fill_every_place_do_not_stop_a_run(hbench, serve):
    async def answer(body):
        await asyncio.sleep(600 * (6 < number_in(body) <= 18))
        return adder(body)

    work = [*sums("sums.jsonl", 24), "load.concurrency=6", "model.timeout_s=1.5", "model.retries=0"]

    result = hbench(*serve(answer).arguments, *work, "max_failed=24")

    assert [score["outcome"] for score in result.scores[6:18]] == ["failed"] * 12


def test_a_killed_load_run_leaves_no_key_on_disk(hbench, serve):
    async def echo(body):
        await asyncio.sleep(600 * (number_in(body) > 2))
        return f"It is {KEY}" if number_in(body) == 1 else web.json_response({"error": KEY}, status=500)

    in_body = "+model.extra_body.api_key=${oc.env:KEY}"
    work = [*sums("sums.jsonl", 3), "mode=perf", "model.api_key_env=KEY", in_body]
    driver = hbench.spawn(*serve(echo).arguments, *work, env={"KEY": KEY})
    spools = "predictions/*/*.spool-0*"
    wait_until(lambda: sum(each.read_bytes().count(b"HTTP/1.1") for each in driver.run_dir.glob(spools)) == 2)

    driver.kill()
    driver.wait()

    assert {stat.S_IMODE(each.stat().st_mode) for each in driver.run_dir.glob(spools)} == {0o600}
    assert not [
        each for each in driver.run_dir.rglob("*") if each.is_file() and KEY.encode() in each.read_bytes()
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("KEY", KEY)
        result = hbench("mode=viz", f"run_dir={driver.run_dir}")
    assert {line["prediction"] for line in result.predictions} == {None, "It is " + "*" * len(KEY)}


def test_a_key_is_masked_across_packets_and_through_escapes():
    register_secret(KEY)
    escaped = KEY.replace("/", "&#47;").encode()

    assert scrub_packets([b"a " + KEY[:5].encode(), KEY[5:].encode() + b" z"], is_answer=True) == [
        b"a *****",
        b"*" * (len(KEY) - 5) + b" z",
    ]
    assert scrub_packets([b"\xff" + escaped], is_answer=False) == [b"\xff" + b"*" * len(escaped)]


def test_a_run_finishes_its_files_when_its_output_closes(hbench, serve):
    reading, writing = os.pipe()
    os.close(reading)
    work = [*sums("sums.jsonl", 3), "runner.gpus=[0]", *plug_in("inferencer", "Watched")]

    driver = hbench.spawn(*serve(adder).arguments, *work, stdout=writing, stderr=subprocess.STDOUT)
    os.close(writing)

    assert hbench.finish(driver).headline["correct"] == 2
    assert Path(driver.run_dir / "report.html").exists()


def test_a_dask_run_leaves_its_callers_logging_as_it_was(hbench, serve):
    import distributed  # noqa: F401 (which sets its loggers' levels)

    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "asyncio")]
    levels = [logger.level for logger in loggers]

    hbench(*serve(adder).arguments, *sums("sums.jsonl", 1), "runner=dask", "runner.workers=1")

    assert [logger.level for logger in loggers] == levels
    assert loggers[0].isEnabledFor(logging.ERROR)


def test_repeats_have_a_limit(hbench, serve):
    server = serve(adder)

    result = hbench(*server.arguments, *sums("sums.jsonl", 10), f"repeats={10**30}", status=2)

    assert "Lower it to 500000," in result.stderr and not server.bodies
