"""Command lines as people type them."""

import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from hbench import __version__
from hbench.config.overrides import in_quotes, quoted, read_text_value, split_outside_brackets
from tests.support import ROOT, write_jsonl
from tests.support.server import prompt_of

QUESTION = [{"question": "1 + 1", "answer": "2"}]


def config(hbench, *arguments):
    return yaml.safe_load(hbench(*arguments, "--cfg", "job", "--resolve").stdout)


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


@pytest.mark.parametrize(
    "name",
    ["my data.jsonl", "a,b.jsonl", "v=2.jsonl", "题目，一.jsonl", "set (1) [new] #2.jsonl", "it's {x}.jsonl"],
)
@pytest.mark.parametrize("flags", [[], ["-m"]])
def test_a_path_is_taken_as_typed(hbench, serve, name, flags):
    write_jsonl(name, QUESTION)

    result = hbench(*flags, *serve(lambda body: "2").arguments, f"dataset.path={name}", f"run_dir=out {name}")

    assert [row["value"] for row in result.summary["results"]] == [100]


def test_values_of_every_kind(hbench):
    expected = {
        "model.name=1.10": "1.10",
        "model.tokenizer=true": "true",
        "model.url=http://[::1]:8000/v1?a=b&c=%20": "http://[::1]:8000/v1?a=b&c=%20",
        "model.temperature=7e-1": 0.7,
        "model.stream=False": False,
        r"model.stop=\n\n,问：": ["\n\n", "问："],
        'model.extra_body={"a": {"b": [1, "x,y"]}}': {"a": {"b": [1, "x,y"]}},
        "model.meta_template={begin:数据 组,end:http://a:1}": {"begin": "数据 组", "end": "http://a:1"},
        "dataset.subsets=数学,007,1.50": ["数学", "007", "1.50"],
        "dataset.stop=[a b, 'c,d', 完]": ["a b", "c,d", "完"],
        "dataset.name='a,b'": "a,b",
        r"dataset.path=my\ file.csv": "my file.csv",
        "dataset.max_out_len=${model.retries}": 4,
        "dataset.limit=null": None,
        f"model.ca_cert={'x' * 300},y": f"{'x' * 300},y",
        r"evaluator.pattern=\[\d+\]": r"\[\d+\]",
    }

    composed = config(hbench, "model=vllm_api", "evaluator=regex", *expected)

    for override, value in expected.items():
        group, key = override.partition("=")[0].split(".")
        assert composed[group][key] == value, override


@pytest.mark.parametrize(
    "prompt",
    [
        "{question}",
        "{question}, briefly: \\boxed{}",
        "[INST] {question} [/INST]",
        '"{question}" costs ${x y',
        "问：{question}",
    ],
)
def test_a_prompt_reaches_the_model_as_typed(hbench, serve, prompt):
    server = serve()

    hbench(*server.arguments, f"dataset.path={write_jsonl('q.jsonl', QUESTION)}", f"dataset.prompt={prompt}")

    assert prompt_of(server.bodies[0]) == prompt.replace("{question}", "1 + 1")


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.text("ab ,='\"\\[]{}()#中1.", min_size=1, max_size=8))
def test_any_text_can_be_quoted(text):
    assert read_text_value(quoted(text)) == text
    assert len(split_outside_brackets(in_quotes(text))) == 1


def test_hydras_prefixes_work_and_are_not_needed(hbench):
    composed = config(
        hbench,
        *["model=vllm_api", "model.extra_body.a.b=1", "+model.extra_body.c=2", "++seed=3", "~model.top_k"],
        *["+experiment=null", "+root=/data", "dataset.path=${root}/a.csv"],
    )

    assert (composed["model"]["extra_body"], composed["seed"]) == ({"a": {"b": 1}, "c": 2}, 3)
    assert ("top_k" in composed["model"], composed["dataset"]["path"]) == (False, "/data/a.csv")


def test_a_datasets_usual_parts_are_overridden_without_a_plus(hbench):
    def parts(*arguments):
        composed = config(hbench, *arguments)
        evaluator = composed.get("evaluator") or composed["dataset"]["evaluator"]
        return composed["inferencer"]["_target_"], composed["retriever"].get("k"), evaluator

    assert parts("dataset=mmlu")[1] == 5
    assert parts("dataset=mmlu", "retriever=zero")[1] is None
    assert parts("dataset=mmlu", "retriever.k=2", "evaluator.fuzzy=true")[1:] == (
        2,
        {"_target_": "hbench.evaluators.Choice", "fuzzy": True},
    )
    assert "PPL" in parts("dataset=arc")[0]
    inferencer, _, evaluator = parts("inferencer=gen", "evaluator=exact", "dataset=arc")
    assert ("Gen" in inferencer, "Exact" in evaluator["_target_"]) == (True, True)


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("compair a b", "Did you mean hbench compare?"),
        ("seed=1 list", "list must come first"),
        ("model=vllm", "Did you mean vllm_api?"),
        ("dataset=gsm8", "Did you mean gsm8k?"),
        ("model=Qwen/Qwen3-8B", "model.name=Qwen/Qwen3-8B"),
        ("model=http://127.0.0.1:1", "model=vllm_api model.url=http://127.0.0.1:1"),
        ("dataset=gone.csv", "Nor is there such a file"),
        ("model=vllm_api model.ulr=x", "Did you mean model.url?"),
        ("model=vllm_api modle.url=x", "Did you mean model.url?"),
        ("model.url=http://127.0.0.1:1", "model=vllm_api"),
        ("retriever.k=3", "retriever=fixed"),
        ("judge.url=x", "evaluator=judge"),
        ("model@judge=openai", "evaluator=judge"),
        ("concurrency=4", "Did you mean load.concurrency?"),
        ("+limit=4", "Did you mean dataset.limit?"),
        ("+model.colour=red", "model.colour is no setting"),
        ("evaluator.fuzy=false", "evaluator.fuzzy?"),
        ("mode=pref", "Did you mean perf?"),
        ("mode.x=1", "mode has no x inside it"),
        ("seed=x", "seed=x is not allowed"),
        ("sandbox.workers=0", "Error: sandbox.workers=0 is not allowed"),
        ("partitioner=size partitioner.size=0", "Error: partitioner.size=0 is not allowed"),
        ("load.concurrency=0", "a whole number >= 1"),
        ("load.concurrency=1,64", "hbench -m load.concurrency=1,64"),
        ("runner=local,dask", "Add -m"),
        ("dataset.path=", "has no value"),
        ("dataset.path=my data.csv", "'dataset.path=my data.csv'"),
        ("dataset.limit = 5", "hbench dataset.limit=5"),
        ("model.name=${oc.env:NOT_SET_ANYWHERE}", "NOT_SET_ANYWHERE"),
        ("model=null", "model names no class"),
        ("model._target_=hbench.models.Hugging", "Did you mean HuggingFace?"),
        ("model._target_=nowhere.Model", "there is no module nowhere"),
        ("--multirn", "Did you mean --multirun?"),
        ("--reuse", "run_dir=FOLDER"),
        ("--seed=4", "write seed=4"),
        ("--config-dir nowhere", "is no folder"),
        ("--cfg job --package modle", "Did you mean"),
        ("hydra.nothing=1", "hydra.nothing"),
    ],
)
def test_a_slip_gets_one_message_with_its_remedy(hbench, line, said):
    result = hbench(*shlex.split(line), status=2)

    assert said in result.stderr
    assert (result.stderr.count("Error: "), "Traceback" in result.stderr) == (1, False)
    assert not list(Path().iterdir())


def test_ones_own_options_and_their_slips(hbench):
    write("my conf, v2/model/staging.yaml", "defaults: [vllm_api, _self_]\nretries: 9")
    write("my conf, v2/dataset/shots.yaml", "defaults: [custom, _self_, override /retriever: random]")
    write("my conf, v2/experiment/bare.yaml", "defaults: [override /model: staging]\nseed: 7")
    write("my conf, v2/experiment/typo.yaml", "datsets: [gsm8k]")
    write("my conf, v2/model/broken.yaml", "url: [")
    write("my conf, v2/model/short.yml", "")
    write("my conf, v2/nightly.yaml", "defaults: [config, _self_]\nseed: 8")
    write("conf/model/forgotten.yaml", "")
    own = ["--config-dir", "my conf, v2"]

    composed = config(hbench, *own, "experiment=bare", "dataset=shots")

    assert (composed["model"]["retries"], composed["seed"]) == (9, 7)
    assert "Random" in composed["retriever"]["_target_"]
    assert config(hbench, *own, "--config-name", "nightly")["seed"] == 8
    assert "Did you mean datasets?" in hbench(*own, "experiment=typo", status=2).stderr
    assert 'broken.yaml", line' in hbench(*own, "model=broken", status=2).stderr
    assert "to end in .yaml" in hbench(*own, "model=short", status=2).stderr
    assert "Add --config-dir conf" in hbench("model=forgotten", status=2).stderr


def test_a_config_that_a_built_in_one_hides_is_reported(hbench):
    write("mine/model/vllm_api.yaml", "url: http://127.0.0.1:1")

    assert "hides" in hbench("-cd", "mine", "model=vllm_api", status=2).stderr
    assert "Warning: the built-in model/vllm_api hides" in hbench("-cd", "mine", "--cfg", "job").stderr


@pytest.mark.parametrize(
    ("source", "status", "said"),
    [
        (
            "class Own(Number):\n def score(self, *_):\n  return 1 / 0",
            1,
            ["ZeroDivisionError", "line 4, in score"],
        ),
        ("class Own(Number):\n def __init__(self):\n  {}[1]", 1, ["KeyError", "line 4, in __init__"]),
        ("import not_installed", 2, ["No module named 'not_installed'", "line 2"]),
        ("class Own(Number)", 2, ["SyntaxError", "line 2"]),
    ],
)
def test_a_crash_in_a_plug_in_shows_where(hbench, serve, source, status, said):
    write("crashing.py", f"from hbench.evaluators import Number\n{source}")
    arguments = [f"dataset.path={write_jsonl('q.jsonl', QUESTION)}", "evaluator=number"]

    try:
        result = hbench(*serve().arguments, *arguments, "evaluator._target_=crashing.Own", status=status)
    finally:
        sys.modules.pop("crashing", None)

    assert all(text in result.stderr for text in [*said, "crashing.py"])
    assert "/hbench/" not in result.stderr


def test_help_fits_a_screen_and_imports_nothing_slow():
    command = [sys.executable, "-X", "importtime", "-m", "hbench", "--help"]

    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)

    lines = result.stdout.splitlines()
    assert (len(lines) <= 24, max(map(len, lines)) <= 80) == (True, True)
    assert not [name for name in ("hydra", "aiohttp", "numpy") if name in result.stderr]


def test_version(hbench):
    assert hbench("--version").stdout == f"hbench {__version__}\n"


def test_cfg_shows_no_key_and_writes_nothing(hbench, monkeypatch):
    monkeypatch.setenv("KEY", "a-very-secret-key")

    shown = hbench("model=vllm_api", "model.headers.X-Key=${oc.env:KEY}", "--cfg", "all", "--resolve").stdout

    assert {"hydra", "model"} <= yaml.safe_load(shown).keys()
    assert "a-very-secret-key" not in shown
    assert not list(Path().iterdir())


def test_scoring_again_takes_the_runs_own_settings_but_not_its_cluster(hbench, serve):
    server = serve(lambda body: "It is 2.")
    work = [f"dataset.path={write_jsonl('q.jsonl', QUESTION)}", "evaluator=exact"]
    first = hbench(*server.arguments, *work, "runner.retries=0", "run_dir=a run")
    before = first.headline["value"]
    server.close()

    again = hbench("mode=eval", "run_dir=a run", "evaluator=number")

    assert (before, again.headline["value"]) == (0, 100)
    assert "runner.retries" not in (again.run_dir / "run.json").read_text()


@pytest.mark.parametrize(
    ("word", "corrected"),
    [("q.csv", "dataset.path=q.csv"), ("dataset.limit＝2", "dataset.limit=2")],
)
def test_a_stray_word_after_a_setting_is_corrected_in_place(hbench, word, corrected):
    Path("q.csv").touch()

    assert f"seed=1 {corrected}" in hbench("seed=1", word, status=2).stderr
