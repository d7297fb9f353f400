"""A Dask cluster on three network namespaces, which are joined to each other and to nothing else."""

import ctypes
import os
import re
import secrets
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from aiohttp import web

from tests.runners.support import adder, outcomes_of, plug_in, sums
from tests.support import ROOT, wait_until
from tests.support.server import Server

pytestmark = pytest.mark.slow

ADDRESSES = {"head": "192.0.2.1", "one": "192.0.2.2", "two": "192.0.2.3"}  # reserved for examples
SCHEDULER = f"tcp://{ADDRESSES['head']}:8786"


class Network:
    """The driver, scheduler and server are on `head`. No Dask process sees the folder `hidden`."""

    def __init__(self, stack, logs, hidden):
        self._stack, self._logs, self._hidden = stack, logs, hidden
        self._names = {machine: f"hbench-{secrets.token_hex(4)}-{machine}" for machine in ADDRESSES}
        for machine, name in self._names.items():
            self._run("ip", "netns", "add", name)
            stack.callback(self._run, "ip", "netns", "delete", name)
            self.ip(machine, "link set lo up")
        self.ip("head", "link add eth0 type bridge")
        for machine in ("one", "two"):
            self.ip("head", f"link add {machine} type veth peer name eth0 netns {self._names[machine]}")
            self.ip("head", f"link set {machine} master eth0 up")
        for machine, address in ADDRESSES.items():
            self.ip(machine, f"address add {address}/24 dev eth0")
            self.ip(machine, "link set eth0 up")
        self._run(*self._on("one"), "true")

    def ip(self, machine, command):
        self._run("ip", "-n", self._names[machine], *command.split())

    def enter_head(self):
        """Move this thread, and so the processes that it starts."""
        with Path("/run/netns", self._names["head"]).open() as namespace:
            assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0

    def start_dask(self, machine, *arguments, ready):
        log = self._logs / f"{machine}.log"
        quiet = ["--host", ADDRESSES[machine], "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        process = subprocess.Popen(
            [*self._on(machine), sys.executable, "-m", "dask", *arguments, *quiet],
            cwd=self._logs,
            env=os.environ | {"PYTHONPATH": str(ROOT), "TMPDIR": str(self._hidden)},
            stderr=self._stack.enter_context(log.open("w")),
        )
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        wait_until(lambda: ready in log.read_text())
        return process

    def start_worker(self, machine):
        return self.start_dask(
            machine, "worker", SCHEDULER, "--nthreads=1", "--no-nanny", ready="Registered to"
        )

    def _on(self, machine):
        own_disk = 'mount -t tmpfs tmpfs "$0" && exec "$@"'  # ip gives the command mounts of its own
        return ["ip", "netns", "exec", self._names[machine], "sh", "-c", own_disk, str(self._hidden)]

    @staticmethod
    def _run(*command):
        subprocess.run(command, check=True, capture_output=True, text=True)


class CuttingServer(Server):
    """Cuts the link of machine `two` at its tenth request, once `cuts` is set."""

    def __init__(self, network):
        self._network, self.cuts, self.senders = network, False, []
        super().__init__(adder, ttft_s=0.05)
        self.url = f"http://{ADDRESSES['head']}:{self.port}"

    async def handle(self, request, body):
        self.senders.append(request.remote)
        if self.cuts and self.senders.count(ADDRESSES["two"]) == 10:
            self.cuts = False
            self._network.ip("head", "link set two down")
        return await super().handle(request, body)

    async def _start(self, port, tls):
        self._network.enter_head()
        port = await super()._start(port, tls)
        await web.TCPSite(self._runner, ADDRESSES["head"], port).start()
        return port


@pytest.fixture
def network(tmp_path, tmp_path_factory):
    with ExitStack() as stack:
        try:
            network = Network(stack, tmp_path_factory.mktemp("machines"), hidden=tmp_path)
        except (OSError, subprocess.CalledProcessError) as error:
            cause = getattr(error, "stderr", None) or error
            pytest.skip(f"needs iproute2 and the right to make network namespaces ({cause})")
        yield network


def test_a_run_across_a_cut_link_gives_one_processs_scores(hbench, serve, network):
    plug_ins = [*plug_in("inferencer", "Watched"), *plug_in("evaluator", "WatchedScoring")]
    work = [*sums("sums.jsonl", 60), "load.concurrency=2", "model.proxy=''", *plug_ins]
    alone = hbench(*serve(adder).arguments, *work)
    Path("inferencer.log").unlink()
    Path("evaluator.log").unlink()
    network.start_dask("head", "scheduler", "--port", "8786", ready="Scheduler at")
    _, second = network.start_worker("one"), network.start_worker("two")
    cluster = ["runner=dask", f"runner.address={SCHEDULER}", "runner.give_up_s=8"]
    given_up = rf"A worker at tcp://{ADDRESSES['two']}:\d+ was frozen or out of reach for 8 s"

    with (
        closing(CuttingServer(network)) as server,
        ThreadPoolExecutor(1, initializer=network.enter_head) as head,
    ):

        def run(*arguments, cuts, status=0):
            server.cuts, server.senders = cuts, []
            driver = head.submit(hbench.spawn, *server.arguments, *arguments).result()
            return hbench.finish(driver, status)

        accuracy = run(*work, *cluster, cuts=True)

        assert re.search(f"{given_up}.* samples go to another", accuracy.stderr)
        assert [score["outcome"] for score in accuracy.scores] == outcomes_of(60)
        assert (accuracy.scores, accuracy.summary["results"]) == (alone.scores, alone.summary["results"])
        assert set(server.senders) == {ADDRESSES["one"], ADDRESSES["two"]}
        assert not list(Path().glob("*.log"))  # the plug-ins wrote theirs on other disks

        network.ip("head", "link set two up")
        second.kill()
        second.wait()
        network.start_worker("two")
        load = [*work[:3], "mode=perf", "run_dir=load", *cluster, "runner.workers=2"]
        cut = run(*load, cuts=True, status=1)

        assert re.search(f"{given_up}.* the load was not what was asked for", cut.stderr)
        [row] = cut.summary["perf"]
        assert 30 < row["requests"] < 40 and not row["valid"]  # 30 are the other machine's

        resumed = run(*load[:-1], "runner.workers=1", cuts=False)

        assert (resumed.summary["perf"][0]["requests"], resumed.summary["perf"][0]["failed"]) == (60, 0)
        assert resumed.headline["correct"] == alone.headline["correct"]
