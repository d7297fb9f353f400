import json
from pathlib import Path

import pytest
from aiohttp import web

from hbench.config.command import Command
from hbench.config.compose import compose
from tests.runners.support import adder, sums
from tests.support import write_jsonl

EXPERIMENT = """\
models:
  - {model: vllm_api, url: "http://127.0.0.1:1", label: fp16}
  - {model: hf_local, name: small}
datasets:
  - gsm8k
  - {dataset: mmlu, limit: 5, retriever.k: 2, repeats: 3, label: short}
  - {path: mine.jsonl, data_type: qa, infer_method: ppl, evaluator: exact}
"""


@pytest.fixture
def composed(hbench):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/mixed.yaml").write_text(EXPERIMENT)
    return lambda *overrides: compose(Command.parse(["-cd", "mine", "experiment=mixed", *overrides]))


def cells(result):
    return [(row["model"], row["dataset"], row["correct"]) for row in result.summary["results"]]


def test_models_by_datasets_end_in_one_table(hbench, serve):
    good, bad = serve(adder), serve(lambda body: "2")
    sums("sums.jsonl", 9)
    Path("gsm8k").mkdir()
    write_jsonl(
        "gsm8k/test.jsonl", [{"question": f"{n} + {n}", "answer": f"#### {2 * n}"} for n in (1, 2, 3)]
    )
    arguments = [f"models={good.url},{bad.url}", "dataset=gsm8k,sums.jsonl", "datasets.gsm8k.path=gsm8k"]

    result = hbench(*arguments, "run_dir=run")

    first, second = (f"served (127.0.0.1:{server.port})" for server in (good, bad))
    expected = [(first, "gsm8k", 2), (first, "sums", 6), (second, "gsm8k", 1), (second, "sums", 1)]
    assert cells(result) == expected
    assert any(first in line and second in line for line in result.stdout.splitlines())
    assert len(list(result.run_dir.glob("scores/*/*.jsonl"))) == 4
    config = json.loads((result.run_dir / "run.json").read_text())["config"]
    assert [each["model"]["url"] for each in config["models"]] == [good.url, bad.url]
    assert cells(hbench(*arguments, "run_dir=run")) == cells(hbench("mode=eval", "run_dir=run")) == expected
    assert len(good.bodies) == len(bad.bodies) == 12


def test_names_that_collide_are_told_apart(hbench, serve):
    for folder in ("a", "b"):
        Path(folder).mkdir()
        sums(f"{folder}/test.jsonl", 3)
    models = "models=[{temperature:0},{temperature:0.5},{label:mine}]"
    datasets = "datasets=[a/test.jsonl,b/test.jsonl,{path:b/test.jsonl,evaluator:exact}]"

    result = hbench(*serve(adder).arguments, models, datasets)

    assert list(dict.fromkeys(model for model, _, _ in cells(result))) == [
        "served (temperature=0.0)",
        "served (temperature=0.5)",
        "mine",
    ]
    names = ["test (a/test.jsonl, Auto)", "test (b/test.jsonl, Auto)", "test (b/test.jsonl, ExactMatch)"]
    assert [dataset for _, dataset, _ in cells(result)] == names * 3


def test_each_entry_of_an_experiment_has_its_own_settings(composed):
    jobs = composed()

    assert [(job.get("model_label"), job["dataset"]["name"]) for job in jobs] == [
        (model, dataset) for model in ("fp16", None) for dataset in ("gsm8k", "mmlu", None)
    ]
    gsm8k, mmlu, mine = jobs[3:]
    assert (gsm8k["model"]["name"], gsm8k["dataset"]["limit"], gsm8k["repeats"]) == ("small", None, 1)
    assert (mmlu["dataset"]["limit"], mmlu["retriever"]["k"], mmlu["repeats"]) == (5, 2, 3)
    assert (mine["dataset"]["path"], mine["dataset"]["data_type"]) == ("mine.jsonl", "qa")
    assert ("PPL" in mine["inferencer"]["_target_"], "Exact" in mine["evaluator"]["_target_"]) == (True, True)


@pytest.mark.slow
def test_the_command_line_outranks_the_file_and_one_entry_outranks_all(composed):
    jobs = composed(
        "datasets.short.limit=9", "dataset.limit=1", "model.retries=0", "datasets.mine.inferencer=gen"
    )

    assert [job["dataset"]["limit"] for job in jobs[:3]] == [1, 9, 1]
    assert [job["model"].get("retries") for job in jobs[::3]] == [0, None]
    assert "Gen" in jobs[2]["inferencer"]["_target_"]
    assert all("Zero" in job["retriever"]["_target_"] for job in composed("retriever=zero"))


def test_choosing_an_option_narrows_an_experiment(composed):
    (job,) = composed("model=hf_local", "dataset=mmlu")

    assert (job["model"]["name"], job["dataset"]["limit"]) == ("small", 5)
    assert [job["dataset"]["name"] for job in composed("model=hf_local", "dataset=arc")] == ["arc"]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["datasets=gsm8k,mmul"], "Did you mean mmlu?"),
        (["datasets=gsm8k,gsm8k"], "the same settings"),
        (["datasets=[]"], "datasets is empty"),
        (["datasets=[{dataset:gsm8k,limt:3}]"], "Did you mean dataset.limit?"),
        (["datasets=gsm8k,mmlu", "datasets.gsm.limit=3"], "Did you mean gsm8k?"),
        (["datasets=gsm8k,mmlu", "dataset=arc"], "dataset=arc would not run"),
        (["datasets=gsm8k,mmlu", "dataset.limt=3"], "Did you mean dataset.limit?"),
    ],
)
def test_a_slip_in_a_matrix(hbench, arguments, said):
    assert said in hbench(*arguments, status=2).stderr


def test_two_labels_on_one_server_are_noted(hbench, serve):
    one, two = serve(adder), serve(adder)
    arguments = [
        f"models=[{{url:'{one.url}',label:fp16}},{{url:'{two.url}',label:int8}}]",
        *sums("a.jsonl", 3),
    ]

    apart = hbench(*arguments, "run_dir=apart")
    twins = hbench(*arguments, f"models.int8.url={one.url}", "run_dir=twins")

    assert "same settings" not in apart.stdout
    assert "fp16 and int8 have the same settings" in twins.stdout


def test_a_folder_among_the_datasets_is_a_custom_one(hbench, serve):
    Path("parts").mkdir()
    sums("a.jsonl", 3), sums("parts/low.jsonl", 3), sums("parts/high.jsonl", 3, 7)

    result = hbench(*serve(adder).arguments, "datasets=a.jsonl,parts")

    whole = [row for row in result.summary["results"] if "correct" in row and not row.get("subset")]
    assert [(row["dataset"], row["correct"]) for row in whole] == [("a", 2), ("parts", 4)]


def test_a_label_outranks_a_place(hbench):
    listed = "datasets=[{dataset:gsm8k,label:'1'},{dataset:mmlu,label:'0'}]"

    jobs = compose(Command.parse([listed, "datasets.0.limit=7"]))

    assert [job["dataset"]["limit"] for job in jobs] == [None, 7]


def test_a_model_without_scores_keeps_its_column(hbench, serve):
    good, refusing = serve(adder), serve(lambda body: web.Response(status=401))
    models = f"models=[{{url:'{good.url}',label:fp16}},{{url:'{refusing.url}',label:int8}}]"

    result = hbench(models, *sums("a.jsonl", 3), status=1)

    table = (result.run_dir / "summary.md").read_text().partition("Datasets by models")[2]
    assert "| fp16 | int8 |" in table and "| no score |" in table
