import asyncio
import json
import os
import signal
import time
from collections import Counter
from pathlib import Path

import pytest
from aiohttp import web

from tests.runners.support import adder, logged, number_in, outcomes_of, plug_in, sums
from tests.support import read_jsonl, wait_until

POOL = "runner.workers=2"


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def test_every_runner_gives_the_same_scores_and_sends_each_request_once(hbench, serve):
    work, results = sums("sums.jsonl", 90), []
    for runner in ([], [POOL], [POOL, "partitioner=size", "partitioner.size=7"], ["runner=dask"]):
        server = serve(adder)
        results.append(hbench(*server.arguments, *work, "repeats=2", *runner))
        assert Counter(map(number_in, server.bodies)) == dict.fromkeys(range(1, 91), 2)

    assert [score["outcome"] for score in results[0].scores] == outcomes_of(90)
    for result in results[1:]:
        assert result.scores == results[0].scores
        assert result.summary["results"] == results[0].summary["results"]


def test_workers_share_out_both_stages_and_keep_one_copy_of_their_work(hbench, serve):
    async def once_both_have_begun(body):
        while len({line["pid"] for line in logged("inferencer")}) < 2:
            await asyncio.sleep(0.01)
        return adder(body)

    watching = [*plug_in("inferencer", "Watched"), *plug_in("evaluator", "WatchedScoring")]
    tasks = ["partitioner=size", "partitioner.size=5", "runner.gpus=3,5", "load.concurrency=8"]

    result = hbench(*serve(once_both_have_begun).arguments, *sums("sums.jsonl", 40), POOL, *watching, *tasks)

    runs = [line for line in logged("inferencer") if line["event"] == "run"]
    copies = {(line["pid"], line["copy"]) for line in runs}
    released = [(line["pid"], line["copy"]) for line in logged("inferencer") if line["event"] == "release"]
    assert (len(runs), len(copies), sorted(released)) == (8, 2, sorted(copies))
    assert {line["gpus"] for line in runs} == {"3", "5"}
    assert {line["pid"] for line in logged("evaluator")} == {pid for pid, _ in copies}
    assert len(logged("evaluator")) == 40
    assert [note["text"] for note in result.summary["notes"]] == ["40 were watched."]
    assert not any(is_running(pid) for pid, _ in copies)


@pytest.mark.parametrize(("setting", "total"), [("load.concurrency=5", 5), ("model.batch_size=1", 1)])
def test_concurrency_is_a_total(hbench, serve, setting, total):
    async def once_all_have_come(body):
        while server.most_in_flight < total:
            await asyncio.sleep(0.01)
        await asyncio.sleep(0.01)
        return adder(body)

    server = serve(once_all_have_come)

    hbench(*server.arguments, *sums("sums.jsonl", 30), POOL, setting)

    assert server.most_in_flight == total


def test_the_rate_is_a_total_however_small_the_tasks(hbench, serve):
    arrivals_s = []
    server = serve(lambda body: arrivals_s.append(time.monotonic()) or "1")
    paced = ["load.rate=20", "load.burstiness=0", "partitioner=size", "partitioner.size=1"]

    hbench(*server.arguments, *sums("sums.jsonl", 30), POOL, *paced)

    assert arrivals_s[-1] - arrivals_s[0] > 1.0  # 1.4 s when exact


def test_a_run_is_resumed_with_another_runner(hbench, serve):
    failing = serve(lambda body: web.Response(status=400) if number_in(body) % 4 == 0 else adder(body))
    work = [*sums("sums.jsonl", 40), "run_dir=run"]
    hbench(*failing.arguments, *work, POOL, "partitioner=size", "partitioner.size=3", status=1)
    server = serve(adder)

    result = hbench(*server.arguments, *work, "runner.workers=3", "partitioner=naive")

    assert sorted(map(number_in, server.bodies)) == list(range(4, 41, 4))
    assert [score["outcome"] for score in result.scores] == outcomes_of(40)


def test_a_dead_workers_samples_are_run_by_another(hbench, serve):
    killed = []

    async def kill_one(body):
        if number_in(body) >= 40 and not killed:
            killed.append(logged("inferencer")[0]["pid"])
            await asyncio.sleep(0.5)  # for the replies so far to reach the driver
            os.kill(killed[0], signal.SIGKILL)
        while number_in(body) >= 40 and is_running(killed[0]):
            await asyncio.sleep(0.01)
        return adder(body)

    server = serve(kill_one)
    watched = plug_in("inferencer", "Watched")

    result = hbench(*server.arguments, *sums("sums.jsonl", 80), POOL, "load.concurrency=4", *watched)

    assert "A worker was killed by SIGKILL" in result.stderr
    assert "in flight 0" in result.stderr.splitlines()[-1]
    assert [score["outcome"] for score in result.scores] == outcomes_of(80)
    assert len(result.predictions) == 80
    assert len(server.bodies) < 95  # only what was in flight, or not yet reported, went again


@pytest.mark.parametrize(
    ("runner", "fault", "said"),
    [
        ([], "raise_on", ["ValueError: no such sum", 'runner_plugins.py", line']),
        ([POOL], "raise_on", ["failed 3 times", "ValueError: no such sum", 'runner_plugins.py", line']),
        ([POOL, "runner.retries=1"], "die_on", ["failed 2 times", "killed by SIGKILL"]),
    ],
)
def test_a_task_that_keeps_failing_fails_the_run_and_the_others_finish(hbench, serve, runner, fault, said):
    sums("bad.jsonl", 1, first=77), sums("good.jsonl", 9)
    faulty = plug_in("inferencer", "Watched", **{fault: "77 +"})

    result = hbench(*serve(adder).arguments, "datasets=bad.jsonl,good.jsonl", *runner, *faulty, status=1)

    assert all(text in result.stderr for text in [*said, "served/bad: ", "To resume"])
    assert "hbench/runners" not in result.stderr
    assert [(row["dataset"], row["correct"], row["n"]) for row in result.summary["results"]] == [
        ("good", 6, 9)
    ]


def test_a_crash_in_scoring_one_dataset_leaves_the_others_scored(hbench, serve):
    sums("bad.jsonl", 2, first=77), sums("good.jsonl", 9)
    faulty = plug_in("evaluator", "WatchedScoring", raise_on="77 +")

    result = hbench(*serve(adder).arguments, "datasets=bad.jsonl,good.jsonl", *faulty, status=1)

    assert "KeyError: 'no such rubric'" in result.stderr
    assert [row["dataset"] for row in result.summary["results"]] == ["good"]


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_workers_end_with_the_driver_and_release_their_work(hbench, serve, stop, status):
    async def stall(body):
        await asyncio.sleep(600 if number_in(body) > 10 else 0)
        return adder(body)

    server = serve(stall)
    watched = plug_in("inferencer", "Watched")
    process = hbench.spawn(*server.arguments, *sums("sums.jsonl", 30), POOL, "load.concurrency=2", *watched)
    saved = process.run_dir / "predictions/served/sums.jsonl"
    wait_until(lambda: len(server.bodies) == 12 and saved.read_text().count("\n") == 10)

    process.send_signal(stop)
    hbench.finish(process, status)

    wait_until(lambda: not any(is_running(line["pid"]) for line in logged("inferencer")))
    assert Counter(line["event"] for line in logged("inferencer")) == {"run": 2, "release": 2}
    assert len(read_jsonl(saved)) == 10


def test_a_partitioner_that_loses_items_is_refused(hbench, serve):
    server = serve(adder)

    result = hbench(
        *server.arguments, POOL, "~partitioner.tasks_per_worker", *plug_in("partitioner", "Lossy"), status=2
    )

    assert "Lossy.split drops or repeats items" in result.stderr
    assert not server.bodies


def test_a_runner_of_ones_own_needs_one_method(hbench, serve):
    plug_in("runner", "Backwards")
    Path("mine/runner").mkdir(parents=True)
    Path("mine/runner/backwards.yaml").write_text("_target_: runner_plugins.Backwards")
    sums("a.jsonl", 3), sums("b.jsonl", 3, first=10)
    server = serve(adder)

    result = hbench(*server.arguments, "-cd", "mine", "runner=backwards", "datasets=a.jsonl,b.jsonl")

    assert [number_in(body) >= 10 for body in server.bodies] == [True] * 3 + [False] * 3
    assert [row["correct"] for row in result.summary["results"]] == [2, 2]


def test_a_load_run_is_spread_on_one_schedule_and_one_clock(hbench, serve):
    # The workers' calendars are an hour ahead of the driver's.
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(
        "import sys\n"
        "if sys.flags.safe_path:\n"
        "    import hbench._process\n"
        "    hbench._process.EPOCH_OFFSET_NS += 3600 * 10**9\n"
    )
    arrivals_s = {}
    server = serve(lambda body: arrivals_s.setdefault(number_in(body), time.time()) and adder(body))
    load = ["mode=perf", "load.rate=40", "load.burstiness=0", "load.requests=40", "runner.workers=3"]
    path = os.pathsep.join([str(Path("site").resolve()), str(Path(__file__).parents[2])])

    result = hbench.finish(
        hbench.spawn(*server.arguments, *sums("sums.jsonl", 40), *load, env={"PYTHONPATH": path})
    )

    (entry,) = json.loads((result.run_dir / "run.json").read_text())["entries"]
    assert [round(each["details"]["clock_offset_ms"] / 1e3) for each in entry["client"]] == [3600] * 3
    assert (len(server.bodies), result.summary["perf"][0]["requests"], result.headline["correct"]) == (
        40,
        40,
        27,
    )
    timings = {int(line["id"]) + 1: line["timings"] for line in result.predictions}
    assert all(abs(timings[n]["sent_s"] - arrivals_s[n]) < 5 for n in timings)
    starts_s = [each["sent_s"] - each["queued_ms"] / 1e3 - (n - 1) / 40 for n, each in timings.items()]
    assert max(starts_s) - min(starts_s) < 0.5


def test_a_spread_load_run_keeps_its_concurrency_through_a_sweep(hbench, serve):
    server = serve(gap_s=0.02, answer=lambda body: "a b c")
    steps = ["load=sweep", "load.concurrency=1,3", "load.requests=12"]

    result = hbench(*server.arguments, *sums("sums.jsonl", 12), POOL, *steps)

    assert [(row["requests"], row["output_tokens"]) for row in result.summary["perf"]] == [(12, 36)] * 2
    assert server.most_in_flight <= 3
    entries = json.loads((result.run_dir / "run.json").read_text())["entries"]
    assert [len(entry["client"]) for entry in entries] == [1, 2]


def test_a_load_run_that_loses_a_worker_fails(hbench, serve):
    dying = plug_in("inferencer", "Watched", die_on="7 +")

    result = hbench(*serve(adder).arguments, *sums("sums.jsonl", 12), POOL, "mode=perf", *dying, status=1)

    assert "the load was not what was asked for" in result.stderr


@pytest.mark.parametrize(
    ("settings", "share"),
    [
        (["partitioner=size", "partitioner.size=2", "load.concurrency=16"], "25%"),
        (["partitioner=naive", "load.concurrency=16"], "50%"),
        (["partitioner=naive", "load.rate=500"], "50%"),
        (["load.concurrency=64"], None),
    ],
    ids=["small tasks", "one task", "one task at a rate", "the default"],
)
def test_tasks_that_cannot_make_up_the_load_say_so(hbench, serve, settings, share):
    sums("a.jsonl", 32), sums("b.jsonl", 32)

    result = hbench(*serve(adder).arguments, "datasets=a.jsonl,b.jsonl", "runner.workers=2", *settings)

    said = [note["text"] for note in result.summary["notes"] if "of the load" in note["text"]]
    assert [f"at most {share} of the load" in text for text in said] == [True, True] * bool(share)


def test_scores_that_a_failed_scoring_leaves_are_marked_as_earlier(hbench, serve):
    run = [*serve(adder).arguments, *sums("a.jsonl", 3), "run_dir=run"]
    hbench(*run)

    failed = hbench(*run, *plug_in("evaluator", "WatchedScoring", raise_on="'2 +'"), status=1)
    mended = hbench(*run)

    assert "these scores are an earlier command's" in failed.stdout
    assert "earlier command" not in str(mended.summary)
