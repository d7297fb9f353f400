import asyncio
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.runners.support import adder, logged, number_in, outcomes_of, plug_in, sums
from tests.support import ROOT, free_port, wait_until

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
# It runs the job script as Slurm would on one node, and keeps a copy.
SBATCH = """#!/bin/sh
if [ "$1" = --test-only ]; then
    grep -q -- "-p nowhere" || exit 0
    echo "sbatch: error: invalid partition specified" >&2
    exit 1
fi
cp "$1" "$JOBS/$$.sh"
setsid bash "$JOBS/$$.sh" > "$JOBS/$$.log" 2>&1 &
echo $! > "$JOBS/$!.pid"
echo "Submitted batch job $!"
"""
SCANCEL = """#!/bin/bash
test -e "$JOBS/$1.pid" && rm "$JOBS/$1.pid" && kill -- "-$1"
exit 0
"""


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


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    jobs = tmp_path / "jobs"
    jobs.mkdir()
    for name, script in (("sbatch", SBATCH), ("scancel", SCANCEL)):
        (jobs / name).write_text(script)
        (jobs / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{jobs}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("JOBS", str(jobs))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    yield jobs
    for left in jobs.glob("*.pid"):
        os.killpg(int(left.stem), signal.SIGKILL)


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
    monkeypatch.setattr("hbench.runners.cluster._CONNECT_S", 0.3)

    result = hbench("runner=dask", f"runner.address=tcp://127.0.0.1:{free_port()}", status=2)

    assert "Cannot reach a Dask scheduler" in result.stderr


def test_slurm_jobs_do_the_work_and_are_cancelled(hbench, serve, slurm, monkeypatch):
    monkeypatch.setenv("KEY", "key-in-the-environment")
    server = serve(adder)
    asked = ["partition=gpu", "account=lab", "gpus_per_worker=2", "cores=1", "walltime=00:10:00"]
    asked += ["directives=--qos=short", "prologue=export LOADED=1", "host=127.0.0.1"]
    work = [*sums("sums.jsonl", 30), "model.api_key_env=KEY"]

    result = hbench(*server.arguments, *work, "runner=slurm", *(f"runner.{each}" for each in asked))

    assert [score["outcome"] for score in result.scores] == outcomes_of(30)
    assert len(server.bodies) == 30
    scripts = [path.read_text() for path in slurm.glob("*.sh")]
    assert len(scripts) == 2
    for line in ("-p gpu", "-A lab", "--gres=gpu:2", "--cpus-per-task=1", "-t 00:10:00", "--qos=short"):
        assert f"#SBATCH {line}\n" in scripts[0]
    assert "export LOADED=1\n" in scripts[0]
    assert "tls://127.0.0.1:" in scripts[0]
    assert "key-in-the-environment" not in scripts[0]
    assert not list(slurm.glob("*.pid"))


def test_a_job_that_slurm_refuses_is_reported(hbench, serve, slurm):
    refused = ["runner=slurm", "runner.host=127.0.0.1", "runner.partition=nowhere"]

    assert "invalid partition specified" in hbench(*serve().arguments, *refused, status=2).stderr


def test_a_machine_without_slurm_is_reported(hbench, monkeypatch):
    monkeypatch.setenv("PATH", "")

    assert "finds no sbatch" in hbench("runner=slurm", status=2).stderr
