"""A real MLflow store, server and UI."""

import json
import re
import shutil
import signal
import time

import pytest
from aiohttp import web

from hbench.reports.tracking import names
from hbench.reports.tracking.connection import connect
from tests.support import free_port, release, wait_until
from tests.support.browser import listening
from tests.support.runs import number_asked, replay_sums, right_answer, write_sums

ON = "mlflow.enabled=true"


@pytest.fixture(scope="module")
def empty_store(tmp_path_factory):
    """Making one takes seconds."""
    database = tmp_path_factory.mktemp("store") / "mlflow.db"
    with connect(f"sqlite:///{database}"):
        return database


@pytest.fixture
def client(hbench, empty_store):
    (hbench.folder / "outputs").mkdir()
    with connect(f"sqlite:///{shutil.copy(empty_store, hbench.folder / 'outputs')}") as opened:
        pass
    return opened


def runs(client):
    experiment = client.get_experiment_by_name("hbench").experiment_id
    return client.search_runs([experiment], order_by=["start_time ASC"])


def as_a_new_process():
    """MLflow remembers where a run's files are for as long as a process lives."""
    from mlflow.tracking._tracking_service import utils

    utils._artifact_repos_cache.clear()


def files(client, run):
    return {artifact.path for artifact in client.list_artifacts(run.info.run_id)}


def test_a_run_is_logged_whole(hbench, serve, client):
    result = hbench(
        *serve(right_answer).arguments, write_sums(6), f"dataset.prompt='{'x' * 7000} {{question}}'", ON
    )

    [run] = runs(client)
    assert (run.info.status, run.info.run_name) == ("FINISHED", "served on sums")
    assert run.info.run_id in result.stdout
    assert (
        run.data.params.items() >= {"model.name": "served", "seed": "0", "dataset.path": "sums.jsonl"}.items()
    )
    assert run.data.metrics["sums/accuracy"] == 100
    assert run.data.metrics["sums/accuracy/ci95_low"] == result.headline["ci95"][0]
    assert run.data.metrics["sums/samples/correct"] == 6
    assert run.data.metrics["sums/ttft_ms/p50"] == result.summary["perf"][0]["ttft_ms"]["p50"]
    [data] = run.inputs.dataset_inputs
    assert (data.dataset.name, len(data.dataset.digest)) == ("sums", 16)
    artifacts = {artifact.path for artifact in client.list_artifacts(run.info.run_id)}
    assert artifacts >= {"summary.json", "summary.csv", "summary.md", "report.html", "samples.json"}
    table = client.load_table(run.info.experiment_id, "samples.json")
    assert list(table["reply"]) == [f"I make the answer {2 * n}" for n in range(6)]
    assert not (hbench.folder / "mlruns").exists()


def test_logging_again_duplicates_nothing(hbench, client):
    replay_sums(hbench, "a", 5, [], ON, "mode=infer")
    hbench("mode=eval", "run_dir=a", ON)
    [before] = runs(client)
    hbench("mode=viz", "run_dir=a", ON, "name=mine", "tags=old")
    client.set_tag(before.info.run_id, "mlflow.note.content", "My own words")
    hbench("mode=viz", "run_dir=mine", ON, "tags=nightly,gpu=h100")

    [run] = runs(client)
    assert (run.info.run_name, run.info.end_time) == ("mine", before.info.end_time)
    tags = [run.data.tags.get(name) for name in ("old", "nightly", "gpu", "mlflow.note.content")]
    assert tags == [None, "true", "h100", "My own words"]
    assert json.loads(hbench("show", run.info.run_id[:8], "--json").stdout)["name"] == "mine"
    assert [metric.value for metric in client.get_metric_history(run.info.run_id, "sums/accuracy")] == [100]
    assert len(run.inputs.dataset_inputs) == 1


def test_a_failed_run_is_marked_and_its_resumption_linked(hbench, serve, client):
    server = serve(lambda body: web.Response(status=400) if number_asked(body) == 1 else right_answer(body))
    command = *server.arguments, write_sums(4), "run_dir=a", ON
    hbench(*command, status=1)
    server.answer = right_answer
    hbench(*command)

    [finished] = runs(client)  # the superseded score sorts among none
    failed = client.get_run(finished.data.tags["hbench.replaces"])
    assert (failed.info.status, finished.info.status) == ("FAILED", "FINISHED")
    assert (failed.data.metrics["sums/accuracy"], finished.data.metrics["sums/accuracy"]) == (75, 100)
    assert json.loads(hbench("show", failed.info.run_id, "--json").stdout)["results"][0]["value"] == 75


def test_an_interrupted_run_is_marked_and_has_no_metrics_until_resumed(hbench, serve, client):
    server = serve(right_answer, ttft_s=0.2)
    command = *server.arguments, write_sums(200), "run_dir=a", "load.concurrency=4", ON
    process = hbench.spawn(*command)
    wait_until(lambda: len(server.bodies) > 4)
    process.send_signal(signal.SIGINT)
    hbench.finish(process, status=130)

    assert [(run.info.status, run.data.metrics) for run in runs(client)] == [("KILLED", {})]
    assert "report.html" in {artifact.path for artifact in client.list_artifacts(runs(client)[0].info.run_id)}
    server.ttft_s = 0
    hbench(*command)
    assert [(run.info.status, run.data.metrics["sums/samples/n"]) for run in runs(client)] == [
        ("FINISHED", 200)
    ]


def test_sweep_steps_are_metric_steps(hbench, serve, client):
    sweep = "load=sweep", "load.concurrency=[2,8]"
    result = hbench(*serve(right_answer, gap_s=0.002).arguments, write_sums(16), *sweep, ON)

    history = client.get_metric_history(runs(client)[0].info.run_id, "sums/requests_per_s")

    assert sorted((metric.step, metric.value) for metric in history) == [
        (row["load"]["concurrency"], row["requests_per_s"]) for row in result.summary["perf"]
    ]
    [run] = runs(client)
    assert run.info.run_name == "served on sums (columns: concurrency=8)"
    assert "heaviest, concurrency=8" in run.data.tags["mlflow.note.content"]
    assert (
        run.data.metrics["sums/concurrency_2/requests_per_s"] == result.summary["perf"][0]["requests_per_s"]
    )


def test_a_sweep_is_named_by_its_values_and_survives_a_move(
    hbench, serve, client, tmp_path_factory, monkeypatch
):
    server = serve(lambda body: right_answer(body) if body["max_tokens"] == 9 else "It is 0")
    hbench("-m", *server.arguments, write_sums(4), "model.max_out_len=9,8", "name=limit", "run_dir=s", ON)
    before = {run.info.run_name: run for run in runs(client)}
    moved = shutil.copytree(hbench.folder, tmp_path_factory.mktemp("moved") / "my project")
    monkeypatch.chdir(moved)
    shutil.rmtree(hbench.folder / "outputs/mlartifacts")
    as_a_new_process()

    hbench("mode=viz", "run_dir=limit", ON)
    hbench("mode=viz", "run_dir=limit/model.max_out_len=8", ON)
    replay_sums(hbench, "new", 2, [], "name=new", ON)

    with connect(f"sqlite:///{moved}/outputs/mlflow.db") as there:
        now = {run.info.run_name: run for run in runs(there)}
        assert all("report.html" in files(there, run) for run in now.values())
    assert now.keys() == {"limit", "limit: model.max_out_len=9", "limit: model.max_out_len=8", "new"}
    for name, run in before.items():
        assert (now[name].info.run_id, now[name].info.end_time) == (run.info.run_id, run.info.end_time)
    parent = now["limit"].data
    assert [parent.metrics[f"sums/accuracy/{end}"] for end in ("lowest", "highest")] == [25, 100]
    assert re.search(r"len=8 .* 25\.00 ", parent.tags["mlflow.note.content"])
    assert not (hbench.folder / "outputs/mlartifacts").exists()


def test_showing_a_sweep_logs_a_job_that_was_scored_again_meanwhile(hbench, serve, client):
    hbench("-m", *serve(right_answer).arguments, write_sums(2), "seed=1,2", "run_dir=s", ON)
    hbench(
        "mode=eval", "run_dir=s/seed=2", "evaluator=exact", "evaluator.strict=true", "mlflow.enabled=false"
    )

    hbench("mode=viz", "run_dir=s", ON)

    assert sorted(run.data.metrics.get("sums/accuracy", -1) for run in runs(client)) == [-1, 0, 100]


def test_the_first_releases_store_opens_whole_in_another_folder(hbench):
    release.lay_out(hbench.folder / "old")
    uri = f"sqlite:///{(hbench.folder / 'old').rename('new')}/mlflow/mlflow.db"
    stored = release.FORMAT_1 / "mlflow/mlartifacts"
    as_a_new_process()

    hbench("mode=viz", "run_dir=new/multirun", f"mlflow.tracking_uri={uri}")

    with connect(uri) as client:
        found = {run.info.run_id: run for run in runs(client)}
        assert found.keys() == {path.name for path in stored.iterdir()}
        for run_id, run in found.items():
            assert files(client, run) >= {path.name for path in (stored / run_id / "artifacts").iterdir()}
    as_a_new_process()
    names = sorted(run.info.run_name for run in found.values())
    assert names == ["seed=1", "seed=2", "sweep of seed (multirun)"]


def test_each_model_of_a_matrix_is_a_child_with_the_usual_names(hbench, serve, client):
    good, bad = serve(right_answer), serve(lambda body: "It is -1")
    models = ",".join(
        f"{{model:vllm_api,url:'{s.url}',label:{n}}}" for n, s in (("good", good), ("bad", bad))
    )
    hbench(f"models=[{models}]", write_sums(10), ON)

    children = {
        run.data.params["model"]: run for run in runs(client) if "mlflow.parentRunId" in run.data.tags
    }

    assert {name: run.data.metrics["sums/accuracy"] for name, run in children.items()} == {
        "good": 100,
        "bad": 0,
    }
    assert [children[name].data.params["model.url"] for name in ("good", "bad")] == [good.url, bad.url]
    own = client.list_artifacts(children["bad"].info.run_id, "predictions")
    assert [artifact.path for artifact in own] == ["predictions/bad"]
    assert files(client, children["bad"]) >= {"report.html", "samples.json", "scores"}
    said = hbench("compare", children["good"].info.run_id, children["bad"].info.run_id, "--json").stdout
    assert [row["broken"] for row in json.loads(said)["accuracy"]] == [10]


def test_a_run_outlives_a_down_server_and_is_logged_there_later(hbench, empty_store):
    port = free_port()
    remote = f"mlflow.tracking_uri=http://127.0.0.1:{port}"
    result = replay_sums(hbench, "a", 12, [], remote)
    ended_s = time.time()
    assert "could not log to MLflow" in result.stderr
    assert "mode=viz run_dir=a" in result.stderr

    store = f"sqlite:///{shutil.copy(empty_store, hbench.folder / 'remote.db')}"
    options = "--host", "127.0.0.1", "--port", port, "--workers", 1, "--backend-store-uri", store
    with listening(port, "mlflow", "server", *options) as url, connect(url) as client:
        for _ in range(2):
            assert "Warning" not in hbench("mode=viz", "run_dir=a", remote).stderr
        replay_sums(hbench, "b", 12, range(8), remote)
        ids = {run.data.metrics["sums/samples/wrong"]: run.info.run_id for run in runs(client)}
        assert len(runs(client)) == 2
        late = client.get_run(ids[0]).info
        assert late.end_time <= 1e3 * ended_s
        assert late.artifact_uri.startswith("mlflow-artifacts:")  # the files went through the server
        sweep = "-m", "model=replay", "model.path=a.jsonl", "dataset.path=sums.jsonl", "seed=1,2"
        assert "Warning" not in hbench(*sweep, "name=far", remote).stderr
        assert {run.info.run_name for run in runs(client)} >= {"far", "far: seed=1", "far: seed=2"}
        for folder in ("a", "b"):
            shutil.rmtree(hbench.folder / folder)

        said = hbench("compare", ids[0], ids[8], "--tracking-uri", url, "--json").stdout

    assert json.loads(said)["accuracy"][0]["broken"] == 8


@pytest.mark.parametrize("uri", ["sqlite:///a.jsonl", "sqlite:///a.jsonl/below.db", "nonsense://x"])
def test_an_unusable_store_is_only_a_warning(hbench, uri):
    assert "could not log to MLflow" in replay_sums(hbench, "a", 3, [], f"mlflow.tracking_uri={uri}").stderr


def test_a_failure_in_the_logging_process_is_only_a_warning(hbench):
    replay_sums(hbench, "a", 3)

    result = hbench.finish(hbench.spawn("mode=viz", "run_dir=a", "mlflow.tracking_uri=sqlite:///a.jsonl", ON))

    assert "is no SQLite database" in result.stderr


def test_the_tracking_uri_in_the_environment_is_honoured(hbench, client, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", client.tracking_uri)
    (hbench.folder / "elsewhere").mkdir()
    monkeypatch.chdir(hbench.folder / "elsewhere")

    replay_sums(hbench, "a", 3, [], ON)

    assert len(runs(client)) == 1


def test_names_fit_mlflows_alphabet_and_stay_apart():
    from mlflow.utils.validation import _validate_metric_name

    odd = ["pass@1", "p(99)", "p[99]", "p_99_", "a,b", "../up", "a//b", "中文", "x" * 300, "x" * 301, ""]
    made = [names._name("set", name) for name in odd]

    for name in made:
        _validate_metric_name(name)
    assert len(set(made)) == len(odd)
    assert made[0] == "set/pass_at_1"


def test_the_run_and_its_report_are_in_the_ui(hbench, serve, client, page):
    hbench(*serve(right_answer, gap_s=0.002).arguments, write_sums(30), ON)
    [run], port = runs(client), free_port()

    with listening(port, "hbench", "ui", "--port", port) as url:
        experiment = f"{url}/#/experiments/{run.info.experiment_id}"
        page.goto(url)  # the address in the README
        page.get_by_role("link", name="served on sums").click()
        page.get_by_text("sums/accuracy", exact=True).first.wait_for()
        page.get_by_role("link", name="hbench", exact=True).last.click()  # the trail above the run
        page.get_by_role("link", name="served on sums").wait_for()
        page.goto(f"{experiment}/runs/{run.info.run_id}/artifacts/report.html")
        report = page.frame_locator("iframe")
        report.locator(".chart polyline").first.wait_for(state="attached")
        report.locator("#search").fill("what is 17 ")
        assert report.locator("#count").inner_text() == "1 to 1 of 1"
        assert page.request.get(url, headers={"Host": "other.invalid"}).status == 403  # MLflow's guard stays
        assert "Choose another" in hbench("ui", "--port", port, status=2).stderr


def test_a_folder_store_takes_a_run_and_gives_it_back(hbench, monkeypatch):
    monkeypatch.delenv("MLFLOW_ALLOW_FILE_STORE", raising=False)
    result = replay_sums(hbench, "a", 24, range(24), "mlflow.tracking_uri=./mlruns")

    with connect("./mlruns") as client:
        [run] = runs(client)
    assert (run.data.metrics["sums.accuracy"], run.data.tags["hbench.warnings"]) == (0, "one_answer")
    assert "hbench ui --tracking-uri ./mlruns" in result.stdout
    hbench("compare", "a", run.info.run_id, "--tracking-uri", "./mlruns")


def test_a_descriptions_command_is_code_that_can_be_copied():
    text = names.description({"results": [], "perf": []}, ["hbench", "model.url=http://a_b:8000"])

    assert text.splitlines()[2] == "    hbench model.url=http://a_b:8000"


def test_showing_a_sweep_logs_where_the_sweep_did(hbench, serve, client):
    logged = "mlflow.experiment=team", ON
    hbench("-m", *serve(right_answer).arguments, write_sums(2), "seed=1,2", "run_dir=s", *logged)

    hbench("mode=viz", "run_dir=s", ON)

    assert client.get_experiment_by_name("hbench") is None
