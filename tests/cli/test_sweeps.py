import asyncio
import json
import shlex
import signal
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from tests.runners.support import adder, number_in, sums
from tests.support import free_port, wait_until


def rows(result):
    return [(row["job"], row["n"]) for row in result.summary["results"]]


def test_each_job_has_a_folder_and_all_end_in_one_table(hbench, serve):
    sums("a.jsonl", 3), sums("b.jsonl", 6)
    server = serve(adder)

    result = hbench("-m", *server.arguments, "dataset=a.jsonl,b.jsonl", "load.concurrency=1,64")

    expected = [
        (f"dataset={name}.jsonl load.concurrency={c}", n) for name, n in (("a", 3), ("b", 6)) for c in (1, 64)
    ]
    assert rows(result) == expected
    assert all(label in result.stdout.partition("Across the jobs")[2] for label, _ in expected)
    folder = result.run_dir / "dataset=b.jsonl_load.concurrency=64"
    assert json.loads((folder / "run.json").read_text())["config"]["load"]["concurrency"] == 64
    assert not [path for path in Path().rglob("*") if path.suffix in (".yaml", ".log")]
    assert hbench("mode=eval", f"run_dir={folder}").headline["correct"] == 4


def test_one_failed_job_does_not_stop_the_rest(hbench, serve):
    server, gone = serve(adder), f"http://127.0.0.1:{free_port()}"

    result = hbench("-m", "model=vllm_api", f"model.url={gone},{server.url}", *sums("a.jsonl", 3), status=1)

    assert [job["status"] for job in result.summary["jobs"]] == ["failed", "finished"]
    assert all(
        text in result.stderr for text in ("Cannot reach", "1 of 2 jobs failed", "To resume the sweep")
    )


def test_a_fixed_setting_need_only_suit_some_job(hbench):
    sweep = ["-m", "model=hf_local,vllm_api", "--cfg", "job", "--package", "model"]

    assert hbench(*sweep, "model.retries=9").stdout.count("retries: 9") == 1
    assert "Did you mean model.name?" in hbench(*sweep, "model.nam=x", status=2).stderr
    assert "needs one of" in hbench(*sweep, "model.retries=1,2", status=2).stderr


def test_a_sweep_is_interrupted_and_resumed_with_more_values(hbench, serve):
    stalling = True

    async def answer(body):
        await asyncio.sleep(600 if stalling and number_in(body) == 2 else 0)
        return adder(body)

    server = serve(answer)
    process = hbench.spawn(
        "-m", *server.arguments, *sums("a.jsonl", 5), "dataset.limit=1,2,3", "load.concurrency=1"
    )
    wait_until(lambda: len(server.bodies) == 3)
    process.send_signal(signal.SIGINT)
    stopped = hbench.finish(process, status=130)
    assert [job["status"] for job in stopped.summary["jobs"]][:2] == ["finished", "interrupted"]
    again = shlex.split(stopped.stderr.rpartition("To resume the sweep: hbench")[2])
    stalling = False

    result = hbench(*again, "dataset.limit=range(1,5)")

    assert rows(result) == [(f"dataset.limit={n}", n) for n in (1, 2, 3, 4)]
    assert len(server.bodies) == 3 + 1 + 3 + 4


def test_an_experiment_file_can_hold_a_sweep_and_be_edited_meanwhile(hbench, serve):
    file = Path("mine/experiment/seeds.yaml")
    file.parent.mkdir(parents=True)
    file.write_text(text := "dataset: {limit: 2}\nhydra: {mode: MULTIRUN, sweeper: {params: {seed: '1,2'}}}")
    server = serve(lambda body: file.write_text("dataset: {limit: 1}") and "A")

    result = hbench(*server.arguments, "-cd", "mine", "experiment=seeds")

    assert rows(result) == [("seed=1", 2), ("seed=2", 2)]
    file.write_text(text)
    assert hbench("mode=eval", f"run_dir={result.run_dir}/seed=2").headline["n"] == 2


@pytest.mark.parametrize(
    ("override", "said"),
    [
        ("dataset=custom,gsm8", "Did you mean gsm8k?"),
        ("load.concurrency=1,0", "load.concurrency=0 is not allowed"),
        ("seed=1,1", "lists a value twice"),
        ("seed=range(100000)", "more than 10,000 jobs"),
        ("seed=interval(0,1)", "List the values"),
        ("hydra/launcher=jobib", "Did you mean joblib?"),
    ],
)
def test_a_slip_in_any_job_is_found_before_the_first_runs(hbench, serve, override, said):
    server = serve()

    assert said in hbench("-m", *server.arguments, override, status=2).stderr
    assert not server.bodies


@pytest.mark.parametrize("launcher", [["joblib", "hydra.launcher.n_jobs=2"], ["submitit_local"]])
def test_launchers_run_jobs_at_once_under_one_parent_in_a_fresh_store(hbench, serve, launcher):
    async def once_both_have_begun(body):
        while server.most_in_flight < 3:
            await asyncio.sleep(0.01)
        return adder(body)

    server = serve(once_both_have_begun)
    secret = ["model.headers.X-Key=${oc.env:KEY}", "mlflow.enabled=true", "run_dir=a sweep, 新"]
    arguments = [*server.arguments, *sums("a.jsonl", 4), "mode=perf", "load.concurrency=1,2", *secret]
    chosen = [f"hydra/launcher={launcher[0]}", *launcher[1:]]

    result = hbench.finish(hbench.spawn("-m", *arguments, *chosen, env={"KEY": "a-very-secret-key"}))

    assert rows(result) == [("load.concurrency=1", 4), ("load.concurrency=2", 4)]
    assert "Warning: 2 jobs of a sweep were launched in parallel" in result.stderr
    assert sum("in parallel" in note["text"] for note in result.summary["notes"]) == 2
    assert server.headers[0]["X-Key"] == "a-very-secret-key"
    assert not [path for path in Path().rglob("*") if path.is_file() and b"very-secret" in path.read_bytes()]
    with closing(sqlite3.connect(next(Path("outputs").rglob("*.db")))) as store:
        runs = dict(store.execute("select run_uuid, status from runs"))
        parents = [
            value for (value,) in store.execute("select value from tags where key = 'mlflow.parentRunId'")
        ]
    assert (list(runs.values()), len(parents), len(set(parents) & set(runs))) == (["FINISHED"] * 3, 2, 1)


def test_submitit_is_not_given_a_key_from_a_file(hbench, serve):
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/keyed.yaml").write_text("defaults: [vllm_api, _self_]\nheaders: {X-Key: key-in-a-file}")
    model = ["-cd", "mine", "model=keyed", f"model.url={serve().url}"]

    result = hbench("-m", *model, "seed=1,2", "hydra/launcher=submitit_local", status=2)

    assert "a config file holds a key" in result.stderr
    assert not result.run_dir.exists()


def test_a_refused_job_does_not_show_an_earlier_commands_results(hbench, serve):
    sweep = ["-m", *serve(adder).arguments, *sums("a.jsonl", 3), "run_dir=sweep"]
    before = hbench(*sweep, "seed=1,2").summary

    all_refused = hbench(*sweep, "seed=1,2", "model.temperature=0.5", status=2)
    assert "Across the jobs" not in all_refused.stdout
    assert json.loads(Path("sweep/summary.json").read_text()) == before

    result = hbench(*sweep, "seed=2,3,4", "model.temperature=0.5", status=1)
    assert [job["status"] for job in result.summary["jobs"]] == ["not run", "finished", "finished"]
    assert rows(result) == [("seed=3", 3), ("seed=4", 3)]
    assert "seed=2 did not run" in Path("sweep/summary.md").read_text()
    compared = json.loads(hbench("compare", "sweep", "--json").stdout)
    assert [Path(run["source"]).name for run in compared["runs"]] == ["seed=3", "seed=4"]


def test_a_job_is_held_against_the_first_on_its_own_rows(hbench, serve):
    for folder, first in (("a", 1), ("b", 11)):
        Path(folder).mkdir()
        sums(f"{folder}/test.jsonl", 3, first)

    result = hbench("-m", *serve(adder).arguments, "dataset.path=a/test.jsonl,b/test.jsonl", "seed=1,2")

    assert [(row["run"], row["against"]) for row in result.summary["baseline"]["accuracy"]] == [
        (f"dataset.path={name}/test.jsonl seed=2", f"dataset.path={name}/test.jsonl seed=1") for name in "ab"
    ]


def test_a_jobs_rows_name_their_dataset_even_where_its_label_holds_the_name(hbench, serve):
    sums("s.jsonl", 3), sums("e.jsonl", 6)

    result = hbench("-m", *serve(adder).arguments, "datasets=[s.jsonl,e.jsonl]", "seed=1,2")

    assert "| seed=2 | e |" in (result.run_dir / "summary.md").read_text()


def test_a_gate_without_a_baseline_is_refused_before_any_job(hbench, serve):
    refused = hbench("-m", *serve().arguments, "seed=1,2", "max_drop=1", "run_dir=sweep", status=2)

    assert refused.stderr.count("Set baseline=RUN") == 1 and not Path("sweep").exists()


@pytest.mark.slow
def test_a_comparison_says_when_the_loads_differed(hbench, serve):
    async def slowly(body):
        await asyncio.sleep(0.05)
        return adder(body)

    result = hbench("-m", *serve(slowly).arguments, *sums("a.jsonl", 16), "load.concurrency=1,16", "seed=1,2")

    noted = [note["run"] for note in result.summary["baseline"]["notes"] if "in flight" in note["text"]]
    assert noted == ["load.concurrency=16 seed=1", "load.concurrency=16 seed=2"]
