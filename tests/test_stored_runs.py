"""Everything that a release stored opens, compares and resumes."""

import json
import shutil
import sys

import pytest

from hbench.agents.dataset import TaskSource
from hbench.inferencers import AgentInferencer
from hbench.models import OpenAIChat
from hbench.prompts import ZeroRetriever
from tests.support import read_jsonl, release
from tests.support.release import FORMAT_1
from tests.support.runs import number_asked, right_answer

FINISHED = ["scored", "timed", "agent", "own_task", "likelihood", "local", "judged", "plug_ins", "load_sweep"]


@pytest.fixture(autouse=True)
def stored(hbench):
    """`scored` has ten sums: seven right, one wrong, and two that failed. `timed` is a load run."""
    release.lay_out(hbench.folder)
    yield
    for program in (FORMAT_1 / "programs").rglob("*.py"):  # the manual's tests use the same names
        sys.modules.pop(program.stem, None)


def stored_summary(name):
    return json.loads((FORMAT_1 / name / "summary.json").read_text())


def within(stored_value, now):
    """Later releases may add fields and rows."""
    if isinstance(stored_value, dict):
        return all(key in now and within(value, now[key]) for key, value in stored_value.items())
    if isinstance(stored_value, list):
        return all(any(within(value, each) for each in now) for value in stored_value)
    return now == (pytest.approx(stored_value) if isinstance(stored_value, float) else stored_value)


@pytest.mark.parametrize("name", [*FINISHED, "multirun/seed=1"])
def test_a_stored_run_opens_whole(hbench, name):
    before = stored_summary(name)

    now = hbench("mode=viz", f"run_dir={name}").summary

    assert before["perf"][0]["e2e_ms"]["mean"] > 0
    assert within(
        {key: before[key] for key in before.keys() & {"format", "results", "perf", "capacity"}}, now
    )


@pytest.mark.parametrize("name", ["agent", "own_task", "likelihood", "local", "plug_ins", "load_sweep"])
def test_a_stored_run_is_scored_again_alike(hbench, name):
    before = stored_summary(name)["results"]

    now = hbench("mode=eval", f"run_dir={name}", "max_failed=1").summary["results"]

    assert within(before, now)


def test_a_stored_run_resumes_and_compares(hbench, serve):
    server = serve(right_answer)
    shutil.copytree("scored", "resumed")

    result = hbench(*server.arguments, "dataset.path=sums.jsonl", "run_dir=resumed")

    assert sorted(map(number_asked, server.bodies)) == [8, 9]
    assert (result.headline["correct"], result.headline["wrong"]) == (9, 1)
    assert result.predictions[:8] == read_jsonl(FORMAT_1 / "scored/predictions/served/sums.jsonl")[:8]
    row = json.loads(hbench("compare", "scored", "resumed", "--json").stdout)["accuracy"][0]
    assert (row["a"], row["b"], row["fixed"], row["broken"], row["n"]) == (70, 90, 2, 0, 10)
    assert json.loads(hbench("compare", "timed", "timed", "--json").stdout)["perf"][0]["ratio"] == 1


@pytest.mark.parametrize(
    ("name", "requests", "samples"),
    [
        ("agent", 1, 6),
        ("own_task", 7, 4),
        ("likelihood", 4, 4),
        ("plug_ins", 2, 6),
        ("killed", 6, 10),
        ("killed_load", 10, 10),  # an interrupted step is measured anew
        ("judged", 0, 3),
        ("load_sweep", 0, 12),
        ("local", 0, 2),
    ],
)
def test_a_resume_sends_only_what_is_missing_and_pairs_with_what_was_stored(
    hbench, serve, name, requests, samples
):
    server = serve(release.answer)
    shutil.copytree(name, "before")

    result = hbench(*release.command(name, server))

    trials = [body for body in server.bodies if str(body.get("prompt")).startswith("One, two")]
    assert len(server.bodies) - len(trials) == requests
    assert (len(result.scores), result.summary["failures"]) == (samples, [])
    if name.startswith("killed"):
        assert result.headline["correct"] == 10
    else:
        rows = json.loads(hbench("compare", "before", name, "--json").stdout)["accuracy"]
        assert sum(row["n"] for row in rows if row["headline"]) == samples
        assert not any(row["broken"] for row in rows if row["headline"])


@pytest.mark.parametrize("name", ["killed", "killed_load"])
def test_a_killed_run_shows_the_replies_that_it_had(hbench, name):
    result = hbench("mode=viz", f"run_dir={name}")

    assert [each["prediction"] for each in result.predictions] == [
        f"I make the answer {2 * n}" for n in range(4)
    ]
    assert "unfinished" in result.stdout


def test_a_stored_multirun_compares_and_takes_another_job(hbench, serve):
    server = serve(release.answer)
    words = [word.replace("seed=1,2", "seed=1,2,3") for word in release.command("multirun", server)]

    [row] = json.loads(hbench("compare", "multirun", "--json").stdout)["accuracy"]
    summary = hbench(*words).summary

    assert (row["a"], row["b"], row["n"]) == (100, 100, 4)
    assert len(server.bodies) == 4
    assert [job["status"] for job in summary["jobs"]] == ["finished"] * 3


def test_a_stored_mlflow_store_opens_compares_and_is_added_to(hbench, serve):
    from mlflow import MlflowClient

    uri = f"sqlite:///{hbench.folder}/mlflow/mlflow.db"
    client = MlflowClient(uri)

    def jobs():
        found = client.search_runs([client.get_experiment_by_name("hbench").experiment_id])
        return {run.info.run_id: run for run in found if "mlflow.parentRunId" in run.data.tags}

    before = jobs()
    compared = hbench("compare", *before, "--json", "--tracking-uri", uri)
    hbench("mode=viz", "run_dir=multirun/seed=1", f"mlflow.tracking_uri={uri}")

    assert [run.data.metrics["sums/accuracy"] for run in before.values()] == [100, 100]
    assert json.loads(compared.stdout)["accuracy"][0]["n"] == 4
    for run_id, run in before.items():
        assert jobs()[run_id].data.metrics.items() >= run.data.metrics.items()
    current = [run for run in jobs().values() if "hbench.replaced_by" not in run.data.tags]
    assert len(current) == 2


def test_released_plug_ins_for_local_models_and_protocols_run(hbench, serve):
    from aiohttp import web

    story = serve(lambda body: web.json_response({"text": "A", "done": True, "cut": False, "count": 1}))
    mine = "--config-dir", "programs/mine", "dataset.limit=2", "model.max_out_len=2"

    for words in (
        ["inferencer=think_first"],
        ["inferencer=reread"],
        ["model=story", f"model.url={story.url}"],
    ):
        headline = hbench(*mine, *words).headline
        assert (headline["n"], headline["failed"]) == (2, 0)


@pytest.mark.parametrize("command", [["mode=viz", "run_dir=scored"], ["compare", "scored", "timed"]])
def test_a_folder_of_a_newer_format_is_refused_untouched(hbench, command):
    manifest = hbench.folder / "scored/run.json"
    manifest.write_text(newer := json.dumps(json.loads(manifest.read_text()) | {"format": 2}))

    assert "Upgrade hbench" in hbench(*command, status=2).stderr
    assert manifest.read_text() == newer


def test_renaming_classes_does_not_stop_a_resume(hbench, serve):
    server, kinds = serve(release.answer), (TaskSource, OpenAIChat, AgentInferencer, ZeroRetriever)
    try:
        for kind in kinds:
            kind.__qualname__ = "Renamed"
        hbench(*release.command("agent", server))
    finally:
        for kind in kinds:
            kind.__qualname__ = kind.__name__

    assert len(server.bodies) == 1
