import gzip
import json
import runpy
import zipfile

import pytest

from hbench.evaluators.code import CodeTests
from hbench.records import Prediction, Sample
from hbench.sandbox import Sandbox
from tests.support import read_jsonl, shared, write_jsonl
from tests.support.docs import page_commands, write_page_files
from tests.support.server import prompt_of

pytestmark = pytest.mark.usefixtures("bubblewrap")

STUB = 'import math\n\n\ndef double(x):\n    """Twice x."""\n'
WITH_STUB = Sample(id="0", fields={"stub": STUB, "entry_point": "double", "test": "assert double(4) == 8"})
BARE = Sample(id="0", fields={"test": "assert abs(double(4)) == 8"})
RIGHT, WRONG = "def double(x):\n    return 2 * x", "def double(x):\n    return x"


def fenced(code, language="python"):
    return f"```{language}\n{code}\n```"


def scored(sample, reply, finish_reason="stop", **settings):
    prediction = Prediction(
        id="0", prompt="", prediction=reply, error=None, timings=None, finish_reason=finish_reason
    )
    return CodeTests(**settings).score(sample, prediction)


def replayed(hbench, dataset, rows, *arguments):
    write_jsonl("outputs.jsonl", rows)
    data = shared(f"data/{dataset.partition('_')[0]}")
    return hbench(
        "model=replay", "model.path=outputs.jsonl", f"dataset={dataset}", f"dataset.path={data}", *arguments
    )


def humaneval():
    with gzip.open(shared("data/humaneval/HumanEval.jsonl.gz")) as lines:
        return list(map(json.loads, lines))


@pytest.mark.parametrize(
    "reply",
    [
        "    return 2 * x",
        "\n    # Twice.\n    return 2 * x\n",
        "return math.floor(2 * x)",
        "y = 2 * x\n    return y",
        "y = 2 * x\nreturn y",
        "    return 2 * x\n\n\ndef triple(x):\n    return (3 *",
        f"    return 2 * x\n\n{WRONG}\n\nimport absent\nprint(double(input()))",
        "    return helper(x)\n\nTWO = 2\n\ndef helper(x):\n    return TWO * x\n",
        "    return 2 * x\n```\nThis doubles it.",
        "    return 2 * x\n\nThat is how it's done.",
        fenced("    return 2 * x"),
        fenced("def double(x):\n    return math.floor(2 * x)"),
    ],
)
def test_a_reply_may_continue_the_stub(reply):
    assert scored(WITH_STUB, reply).outcome == "correct"


@pytest.mark.parametrize("sample", [WITH_STUB, BARE], ids=["stub", "bare"])
@pytest.mark.parametrize(
    "reply",
    [
        RIGHT,
        f" {RIGHT}",
        f"Here it is:\n\n{RIGHT}\n\nIt doubles x.",
        f"Sure!\r\n{fenced(RIGHT)}\r\nDone.".replace("\n```", "\r\n```"),
        f"Here: {fenced(RIGHT, 'Python')}",
        f"```python\n{RIGHT}```",
        f"```py\n{RIGHT}",
        f"{RIGHT}\n```\nNext question\n{fenced(WRONG)}",
        f"[BEGIN]\n{RIGHT}\n[DONE]",
        "1. The code:\n   ```\n   def double(x):\n       return 2 * x\n   ```",
        f"{fenced('pip install it', 'bash')}\n{fenced(RIGHT)}\nUse:\n{fenced('print(double(input()))')}",
        f"{fenced(WRONG)}\nNo, wait:\n{fenced(RIGHT)}",
        f"{fenced(RIGHT)}\nYou asked for:\n{fenced(STUB + '    pass')}",
        fenced("from operator import mul") + "\n" + fenced("def double(x):\n    return mul(2, x)"),
        fenced(f"from __future__ import annotations\n{RIGHT}"),
        fenced(f"{RIGHT}\n\nx = int(input())\nassert double(x) == 5"),
        fenced(f"{RIGHT}\n\nif __name__ == '__main__':\n    double = None"),
        fenced(
            "def double(x):\n    return table[x]\n\ntable = []\nfor n in range(9):\n    table.append(2 * n)"
        ),
        fenced("double = lambda x: 2 * x"),
    ],
)
def test_a_reply_may_give_the_whole_function(sample, reply):
    score = scored(sample, reply)
    assert score.outcome == "correct", score


@pytest.mark.parametrize(
    ("reply", "finish_reason", "outcome"),
    [
        ("    return x", "stop", "wrong"),
        (fenced(f"{RIGHT}\n    +"), "stop", "wrong"),
        (f"{fenced(RIGHT)}\nOr better:\n{fenced(WRONG)}", "stop", "wrong"),
        ("    import sys\n    sys.exit(0)", "stop", "wrong"),
        (f"import os\nos._exit(0)\n{RIGHT}", "stop", "wrong"),
        ("", "stop", "unparsed"),
        ("I cannot help with that.", "stop", "unparsed"),
        ("Let me think about", "length", "truncated"),
        ("```python\ndef double(x):\n    y = (2 *", "length", "truncated"),
        ("    y = 2 * x\n    z", "length", "truncated"),
        (f"{fenced(WRONG)}\nThis works because", "length", "wrong"),
        ("    return x\n\ndef other(", "length", "wrong"),
        (f"{fenced(RIGHT)}\nOr:\n```python\ndef double(x):\n    y =", "length", "correct"),
    ],
)
def test_outcomes(reply, finish_reason, outcome):
    assert scored(WITH_STUB, reply, finish_reason).outcome == outcome


def test_a_broken_sandbox_is_not_the_models_zero():
    score = scored(BARE, RIGHT, sandbox=Sandbox(memory_mb=4))
    assert (score.outcome, score.note[:18]) == ("failed", "The sandbox failed")


def test_wizardcoders_recorded_outputs_get_their_published_labels(hbench):
    with zipfile.ZipFile(shared("data/humaneval_wizardcoder/humaneval.59.8.gen.zip")) as archive:
        recorded = list(map(json.loads, archive.read(archive.namelist()[0]).splitlines()))

    result = replayed(
        hbench, "humaneval", [{"id": r["task_id"], "prediction": r["completion"]} for r in recorded]
    )

    assert (result.headline["metric"], result.headline["correct"], result.headline["n"]) == (
        "pass@1",
        98,
        164,
    )
    passed = {score["id"]: score["outcome"] == "correct" for score in result.scores}
    assert passed == {row["task_id"]: row["passed"] for row in recorded}


def test_humanevals_reference_solutions_pass(hbench):
    rows = [{"prediction": row["canonical_solution"]} for row in humaneval()]
    assert replayed(hbench, "humaneval_completion", rows).headline["correct"] == 164


def test_mbpps_reference_solutions_pass(hbench):
    rows = [
        {"id": row["task_id"], "prediction": row["code"]}
        for row in read_jsonl(shared("data/mbpp/mbpp.jsonl"))
    ]

    result = replayed(hbench, "mbpp", rows[10:510])

    assert (result.headline["correct"], result.headline["n"]) == (500, 500)


def test_the_authors_example_samples_score_a_half(hbench):
    draws = [row["completion"] for row in read_jsonl(shared("data/humaneval/example_samples.jsonl"))]
    write_jsonl("outputs.jsonl", [{"prediction": draws}])
    data = "dataset=humaneval", f"dataset.path={shared('data/humaneval/example_problem.jsonl')}"

    assert hbench("model=replay", "model.path=outputs.jsonl", *data).headline["value"] == 50


def test_several_draws_give_pass_at_k(hbench):
    first, second = humaneval()[:2]
    rows = [{"prediction": [first["canonical_solution"], "    pass"]}, {"prediction": ["    pass"] * 2}]

    result = replayed(hbench, "humaneval", rows, "dataset.limit=2")

    values = [(row["metric"], row["value"]) for row in result.summary["results"]]
    assert values[0] == ("pass@1", 25)
    assert ("pass@2", 50) in values
    assert second["task_id"] == result.scores[1]["id"]


def test_both_load_from_the_hub_and_mbpp_has_the_papers_examples(hbench, serve, hub):
    tasks = read_jsonl(shared("data/mbpp/mbpp.jsonl"))
    hub.add("google-research-datasets/mbpp", {"full": {"test": tasks[10:12], "prompt": tasks[:10]}})
    hub.add("openai/openai_humaneval", {"openai_humaneval": {"test": humaneval()[:2]}})
    solution = humaneval()[0]["prompt"] + humaneval()[0]["canonical_solution"]
    server = serve(
        lambda body: fenced(solution if "close_elements" in prompt_of(body) else tasks[10]["code"])
    )

    assert hbench(*server.arguments, "dataset=humaneval").headline["value"] == 50
    assert (
        hbench(*server.arguments, "dataset=mbpp", "retriever=fixed", "retriever.k=3").headline["value"] == 50
    )
    questions = [message["content"].partition("\n")[0] for message in server.bodies[-1]["messages"][:6:2]]
    assert questions == [task["text"] for task in tasks[1:4]]


def test_mbpp_has_a_sanitized_edition(hbench, serve):
    arguments = "dataset=mbpp", f"dataset.path={shared('data/mbpp')}", "dataset.hub.config=sanitized"
    assert hbench(*serve().arguments, *arguments).headline["n"] == 257


def test_without_a_sandbox_nothing_is_sent_unless_the_user_opts_out(hbench, serve, no_bubblewrap):
    write_jsonl("mine.jsonl", [{"question": "Write double(x).", "test": "assert double(4) == 8"}])
    server = serve(lambda body: fenced(RIGHT))
    arguments = *server.arguments, "dataset.path=mine.jsonl", "evaluator=code"

    refused = hbench(*arguments, status=2)
    assert "bubblewrap is not installed" in refused.stderr
    assert not server.bodies

    result = hbench(*arguments, "sandbox.unsafe_run_without_sandbox=true")
    assert result.headline["value"] == 100
    assert "without a sandbox" in str(result.summary["notes"])


@pytest.mark.parametrize("dataset", ["humaneval", "mbpp"])
def test_a_real_model_runs_it(hbench, dataset):
    data = f"dataset={dataset}", f"dataset.path={shared(f'data/{dataset}')}", "dataset.limit=2"

    result = hbench("model.name=distilbert/distilgpt2", "model.max_out_len=16", *data)

    assert (result.headline["n"], result.headline["correct"], result.headline["failed"]) == (2, 0, 0)
    assert all(line["output_tokens"] > 0 for line in result.predictions)


def test_the_manuals_examples_run(hbench, serve, capsys):
    write_page_files("sandbox.md")
    server = serve(lambda body: fenced(RIGHT))

    assert hbench(*page_commands("sandbox.md")[-1], f"model.url={server.url}").headline["value"] == 100
    runpy.run_path("try_sandbox.py")
    assert capsys.readouterr().out.split() == ["True", "/tmp"]
