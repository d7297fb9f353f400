import asyncio
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.runners.support import adder, logged, number_in, outcomes_of, plug_in, sums
from tests.support import ROOT, free_port, wait_until, write_jsonl

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster:
    """A scheduler and its workers, each a separate command in a folder of its own."""

    def __init__(self, folder):
        self._folder, self._processes, port = folder, [], free_port()
        self.address = f"tcp://127.0.0.1:{port}"
        self.arguments = ["runner=dask", f"runner.address={self.address}"]
        self.scheduler = self._start("scheduler", "--port", str(port), ready="Scheduler at")

    def add_worker(self, **environment):
        return self._start(
            "worker", self.address, "--nthreads=1", "--no-nanny", ready="Registered to", **environment
        )

    def close(self):
        for process in self._processes:
            process.kill()
            process.wait()

    def _start(self, *arguments, ready, **environment):
        folder = self._folder / f"node-{len(self._processes)}"
        folder.mkdir()
        with (folder / "log").open("w") as log:
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", *arguments, *LOOPBACK],
                cwd=folder,
                env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
                stdout=log,
                stderr=log,
            )
        self._processes.append(process)
        wait_until(lambda: ready in (folder / "log").read_text())
        return process


@pytest.fixture
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    yield cluster
    cluster.close()


def test_killing_a_worker_loses_no_sample_and_counts_none_twice(hbench, serve, cluster, monkeypatch):
    workers = [cluster.add_worker(KEY=f"key-of-worker-{number}") for number in (1, 2)]
    monkeypatch.setenv("KEY", "key-of-the-driver")
    midway = []

    async def kill_one(body):
        if number_in(body) > 60:
            midway.append(body)
            if len(midway) == 4:  # both workers are waiting for replies
                await asyncio.sleep(1)
                workers[0].kill()
            while workers[0].poll() is None:
                await asyncio.sleep(0.01)
        return adder(body)

    server = serve(kill_one)
    work = [*sums("sums.jsonl", 200), "load.concurrency=4", "model.api_key_env=KEY"]

    result = hbench(*server.arguments, *work, *cluster.arguments)

    assert "samples go to another" in result.stderr
    assert [score["outcome"] for score in result.scores] == outcomes_of(200)
    assert [line["id"] for line in result.predictions] == [str(number) for number in range(200)]
    assert 200 < len(server.bodies) < 220
    assert {each["Authorization"] for each in server.headers} == {f"Bearer key-of-worker-{n}" for n in (1, 2)}
    assert not list(cluster._folder.glob("node-*/**/*.jsonl"))

    # The cluster serves again: a load run, and a plug-in whose file the worker cannot see.
    watched = plug_in("evaluator", "WatchedScoring")
    server = serve(lambda body: Path("runner_plugins.py").unlink(missing_ok=True) or adder(body))
    result = hbench(*server.arguments, *sums("sums.jsonl", 9), "mode=perf", *cluster.arguments, *watched)

    assert (result.summary["perf"][0]["requests"], result.headline["correct"]) == (9, 6)
    assert os.getpid() not in {line["pid"] for line in logged("evaluator")}


def test_a_frozen_dask_worker_stops_sending_and_is_given_up(hbench, serve, cluster):
    frozen, _ = (cluster.add_worker(KEY=f"key-of-worker-{number}") for number in (1, 2))

    def from_frozen():
        return sum(each["Authorization"].endswith("1") for each in server.headers)

    async def answer(body):
        if from_frozen() >= 5:
            frozen.send_signal(signal.SIGSTOP)
        await asyncio.sleep(0.1 * server.headers[-1]["Authorization"].endswith("1"))
        return adder(body)

    server = serve(answer, ttft_s=0.02)
    work = [*sums("sums.jsonl", 200), "load.concurrency=2", "model.api_key_env=KEY", "runner.give_up_s=8"]
    driver = hbench.spawn(*server.arguments, *work, *cluster.arguments, env={"KEY": "key-of-the-driver"})

    result = hbench.finish(driver)

    assert re.search(r"worker at tcp\S+ was frozen or out of reach for 8 s .* go to another", result.stderr)
    assert [score["outcome"] for score in result.scores] == outcomes_of(200)
    assert from_frozen() < 80  # of its 100: the process that sends is not the one that was frozen


def test_the_loss_of_the_driver_or_the_scheduler_ends_the_work(hbench, serve, cluster):
    assert "Start one: dask worker" in hbench(*cluster.arguments, "runner.wait_s=0.2", status=2).stderr
    cluster.add_worker()
    server = serve(lambda body: asyncio.sleep(600))

    driver = hbench.spawn(*server.arguments, *cluster.arguments)
    wait_until(lambda: server.in_flight)
    driver.kill()
    wait_until(lambda: not server.in_flight)

    driver = hbench.spawn(*server.arguments, *cluster.arguments)
    wait_until(lambda: server.in_flight)
    cluster.scheduler.kill()
    result = hbench.finish(driver, status=1)

    assert "Lost the Dask scheduler" in result.stderr
    assert "To resume" in result.stderr
    assert "Traceback" not in result.stderr


def test_a_scheduler_that_is_not_there_is_reported(hbench, monkeypatch):
    monkeypatch.setattr("hbench.runners.dask._CONNECT_S", 0.3)

    result = hbench("runner=dask", f"runner.address=tcp://127.0.0.1:{free_port()}", status=2)

    assert "Cannot reach a Dask scheduler" in result.stderr


def test_a_worker_that_lacks_the_key_is_named(hbench, serve, cluster, monkeypatch):
    cluster.add_worker()
    monkeypatch.setenv("KEY", "key-of-the-driver")
    work = [*serve(adder).arguments, *sums("sums.jsonl", 2), "model.api_key_env=KEY"]

    result = hbench(*work, *cluster.arguments, status=2)

    assert re.search(r"On the worker at tcp://127\.0\.0\.1:\d+: .*KEY", result.stderr)


def test_dask_says_nothing_after_the_run(tmp_path):
    late = "logging.getLogger('distributed.batched').info('Batched Comm Closed')"
    program = f"import logging, sys, hbench.cli; status = hbench.cli.main(); {late}; sys.exit(status)"
    rows = tmp_path / "rows.jsonl"
    write_jsonl(rows, [{"question": "1 + 1?", "answer": "2", "prediction": "2"}])
    work = ["model=replay", f"model.path={rows}", f"dataset.path={rows}", "mlflow.enabled=false"]

    result = subprocess.run(
        [sys.executable, "-c", program, *work, "runner=dask"], cwd=tmp_path, capture_output=True, text=True
    )

    assert result.returncode == 0 and "Comm Closed" not in result.stderr
