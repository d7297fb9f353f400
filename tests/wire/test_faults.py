"""Faults of the server, the process and the disk."""

import asyncio
import random
import resource
import shutil
import time

import pytest
from aiohttp import web

from tests.support import wait_until
from tests.support.confined import confined
from tests.support.faults import FAULTS, FaultyServer
from tests.support.server import Server, prompt_of
from tests.support.sums import number_in, solve, write_sums

pytestmark = pytest.mark.usefixtures("short_waits")


def answer(body):
    prompt = prompt_of(body)
    return solve(prompt) if number_in(prompt) % 3 else "It is 1."


def saved_numbers(run_dir):
    """The samples whose good replies are on disk, in whole lines."""
    lines = [
        line for file in run_dir.glob("predictions/*/*.jsonl") for line in file.read_text().split("\n")[:-1]
    ]
    return [number_in(line) for line in lines if '"error":null' in line]


@pytest.mark.slow
def test_twenty_kills_among_faults_change_nothing(hbench, serve):
    dataset = write_sums(2000)
    undisturbed = hbench(*serve(answer).arguments, dataset)
    server = serve(answer, share=0.04, kind=FaultyServer)
    command = [*server.arguments, dataset, "run_dir=run", "model.timeout_s=2", "load.concurrency=32"]
    chance, saved, injected = random.Random(0), set(), set()

    for kill in range(20):
        server.bodies.clear()
        process = hbench.spawn(*command)
        if kill % 7 == 6:  # while it starts, and tidies what the last one left
            time.sleep(chance.uniform(0, 1.5))
        else:
            enough = chance.randint(1, 120)
            wait_until(lambda: len(server.bodies) >= enough or process.poll() is not None)  # noqa: B023
        process.kill()
        process.communicate()
        assert not saved & {number_in(prompt_of(body)) for body in server.bodies}, "sent again"
        now = saved_numbers(process.run_dir)
        assert len(now) == len(set(now)) and saved <= set(now), "counted twice, or lost"
        saved = set(now)
        if kill == 10:
            server.close()
            injected |= set(server.injected)
            server = serve(answer, share=0.04, attempts=server.attempts, port=server.port, kind=FaultyServer)
    result = next(run for _ in range(10) if (run := hbench(*command, status=None)).status == 0)

    assert len(saved) > 200 and injected | set(server.injected) == set(FAULTS)
    assert (result.scores, result.summary["results"]) == (undisturbed.scores, undisturbed.summary["results"])
    assert [(p["id"], p["prediction"]) for p in result.predictions] == [
        (p["id"], p["prediction"]) for p in undisturbed.predictions
    ]


def test_a_restart_within_the_retries_is_ridden_out(hbench, serve):
    server = serve(answer, gap_s=0.01)
    process = hbench.spawn(*server.arguments, write_sums(60), "load.concurrency=2", "model.retries=9")
    wait_until(lambda: len(server.bodies) > 4)
    server.close()
    serve(answer, port=server.port)

    assert hbench.finish(process).headline["correct"] == 40


@pytest.mark.parametrize("mode", ["mode=all", "mode=perf"])
def test_a_server_that_has_gone_away_stops_the_run_early(hbench, serve, mode):
    server = serve(answer, gap_s=0.02)
    command = [
        *server.arguments,
        write_sums(300),
        "model.retries=1",
        "load.concurrency=4",
        "run_dir=run",
        mode,
    ]
    process = hbench.spawn(*command)
    wait_until(lambda: len(server.bodies) > 12)
    server.close()

    stopped = hbench.finish(process, status=1)

    assert "has gone away" in stopped.stderr and "To resume: hbench " in stopped.stderr
    assert 8 <= len(stopped.predictions) < 150
    serve(answer, port=server.port)
    assert hbench(*command).headline["correct"] == 200


def test_a_gateway_with_nothing_behind_it_stops_the_run_early(hbench, serve):
    class Gateway(Server):
        async def _list_models(self, request):
            return web.Response(status=502) if self.bodies else await super()._list_models(request)

    server = serve(lambda body: web.Response(status=502), kind=Gateway)

    assert "gone away (HTTP 502" in hbench(*server.arguments, write_sums(500), status=1).stderr
    assert len(server.bodies) <= 16 * 5


@pytest.mark.parametrize("mode", ["mode=all", "mode=perf"])
def test_a_full_disk_is_named_and_loses_nothing(hbench, serve, mode):
    server = serve(answer)
    command = [*server.arguments, write_sums(400), mode]
    (disk := hbench.folder / "disk").mkdir()
    mounts = ["--size", "65536", "--tmpfs", disk]

    full = confined(hbench, mounts, *command, run_dir="disk/run", then="cp -r disk/run copy", status=1)

    assert "No space left on device. Free some space" in full.stderr and "Traceback" not in full.stderr
    assert "To resume" in full.stderr
    saved, server.bodies = len(saved_numbers(hbench.folder / "copy")), []
    assert hbench(*command, "run_dir=copy").headline["correct"] == 267
    assert mode == "mode=perf" or (saved > 20 and len(server.bodies) == 400 - saved)


def test_a_read_only_folder(hbench, serve):
    server = serve(answer)
    command = [*server.arguments, write_sums(3)]
    folder = hbench(*command, "run_dir=run").run_dir
    shutil.rmtree(folder / "predictions")

    result = confined(hbench, ["--ro-bind", folder, folder], *command, status=2)

    assert "Cannot write in run: Read-only file system" in result.stderr and len(server.bodies) == 3


def test_a_file_as_run_dir(hbench, serve):
    assert "it is a file" in hbench(*serve().arguments, write_sums(1), "run_dir=sums.jsonl", status=2).stderr


def test_a_second_process_in_the_folder_is_refused_and_the_first_unharmed(hbench, serve):
    released = []

    async def held(body):
        while not released:
            await asyncio.sleep(0.02)
        return answer(body)

    server = serve(held)
    command = [*server.arguments, write_sums(3), "run_dir=run"]
    first = hbench.spawn(*command)
    wait_until(lambda: len(server.bodies) == 3)

    for mode in ("all", "eval", "viz"):
        assert "Another hbench is using run" in hbench(*command, f"mode={mode}", status=2).stderr
    released.append(True)

    assert (hbench.finish(first).headline["correct"], len(server.bodies)) == (2, 3)


@pytest.mark.parametrize("mode", ["mode=all", "mode=perf"])
def test_endless_streams_are_refused_under_a_memory_cap(hbench, serve, mode):
    server = serve(answer, share=1, faults=["flood"], kind=FaultyServer)

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (600 << 20, 600 << 20))

    process = hbench.spawn(*server.arguments, write_sums(8), "load.concurrency=4", mode, preexec_fn=cap)
    result = hbench.finish(process, status=1)

    assert {line["error"][:37] for line in result.predictions} == {"The reply passed the limit of 32 MiB."}
    assert len(server.bodies) == 8 and "Traceback" not in result.stderr


def test_a_long_line_and_deep_nesting_are_refused_under_a_memory_cap(hbench, serve):
    bodies = [b"data: " + b"x" * (20 << 20), b"[" * (20 << 20)]
    server = serve(lambda body: web.Response(body=bodies[number_in(prompt_of(body)) - 1]))

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (600 << 20, 600 << 20))

    result = hbench.finish(hbench.spawn(*server.arguments, write_sums(2), preexec_fn=cap), status=1)

    assert [line["error"] for line in result.predictions] == [
        "A line of the stream passed the limit of 16 MiB.",
        "The reply is nested past the limit of 100 levels.",
    ]
