"""EvalPlus, LiveCodeBench, CRUXEval and Spider. bench/suites/code_oracles.py runs their oracles whole."""

import base64
import json
import pickle
import shutil
import sqlite3
import zlib
from functools import cache
from pathlib import Path

import pytest

from bench.suites.code_oracles import recorded
from hbench._settings import digest
from hbench.errors import InputError
from hbench.evaluators.contest import ContestTests
from hbench.evaluators.cruxeval import CruxEval
from hbench.evaluators.evalplus import EvalPlus
from hbench.evaluators.sql import SqlExecution, extract_query
from hbench.records import Prediction, Sample
from hbench.sandbox import Sandbox, check_python
from tests.support import shared, write_jsonl
from tests.support.benchmarks import dataset
from tests.support.server import prompt_of

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", autouse=True)
def _sandbox():
    if not shutil.which("bwrap"):
        pytest.skip("bubblewrap is not installed")
    check_python(Sandbox())


@cache
def samples(name):
    return {sample.id: sample for sample in dataset(name, data_root=str(shared("data"))).samples}


def predicted(reply, cut_off=False, id="0", repeat=0):
    reason = "length" if cut_off else "stop"
    return Prediction(
        id=id, prompt="", prediction=reply, error=None, timings=None, finish_reason=reason, repeat=repeat
    )


def fenced(code, language="python"):
    return f"```{language}\n{code}\n```"


@pytest.mark.parametrize(
    ("name", "evaluator", "ids"),
    [
        ("humaneval_plus", EvalPlus(), [f"HumanEval/{number}" for number in (2, 22, 32, 76)]),
        (
            "mbpp_plus",
            EvalPlus(),
            [f"Mbpp/{number}" for number in (2, 63, 124, 558, 581, 722, 737, 793)],
        ),
        ("livecodebench", ContestTests(), ["1873_A", "2730", "abc314_e"]),
        ("cruxeval_input", CruxEval(predicts="input"), [f"sample_{number}" for number in (0, 1, 51)]),
        ("cruxeval_output", CruxEval(), [f"sample_{number}" for number in range(0, 800, 8)]),
    ],
)
def test_published_solutions_get_their_labels(name, evaluator, ids):
    replies = recorded(name, shared("data"))
    draws = {(id, repeat): draw for id in ids for repeat, draw in enumerate(replies[id])}
    pairs = [(samples(name)[id], predicted(draw[0], id=id, repeat=at)) for (id, at), draw in draws.items()]
    passed = {(score.id, score.repeat): score.outcome == "correct" for score in evaluator.score_all(pairs)}
    assert passed == {key: label for key, (_, label) in draws.items()}
    assert set(passed.values()) == {True, False}


@pytest.mark.parametrize(
    "name", ["humaneval_plus", "mbpp_plus", "cruxeval_input", "cruxeval_output", "spider"]
)
def test_a_server_that_knows_the_answer_gets_full_marks_and_is_not_shown_it(name, hbench, serve):
    sample = next(iter(samples(name).values()))
    server = serve(lambda body: "Here it is.\n" + fenced(sample.fields.get("stub", "") + sample.gold, ""))
    result = hbench(*server.arguments, f"dataset={name}", f"data_root={shared('data')}", "dataset.limit=1")
    assert result.headline["value"] == 100
    assert sample.gold.removeprefix("f(").strip() not in prompt_of(server.bodies[-1])


def test_evalplus_counts_the_original_tests_apart_and_limits_each_input():
    sample = samples("humaneval_plus")["HumanEval/23"]  # the length of a string
    short = EvalPlus().score(sample, predicted("    return min(len(string), 12)"))
    assert (short.outcome, short.metrics) == ("wrong", {"base_pass@1": 1}) and "Wrong result" in short.note
    stubborn = (
        "    for _ in 'ab':\n        try:\n            while True: pass\n        except: pass\n    while 1: 1"
    )
    assert "time limit of 0.1 s" in EvalPlus(timeout_s=0.1).score(sample, predicted(stubborn)).note
    broken = sample.replace(gold="    raise MemoryError")
    assert EvalPlus().score(broken, predicted("    return len(string)")).outcome == "failed"


def test_evalplus_takes_the_inputs_from_the_hubs_programs(hub):
    root = {
        "task_id": "HumanEval/32",
        "prompt": "def find_zero(xs):\n",
        "canonical_solution": "    return 1.0\n",
        "entry_point": "find_zero",
        "test": "def check(candidate):\n    inputs = [[[-1, 0, 1]]]\n    results = [1.0]\n"
        "    for inp in inputs:\n        assert _poly(*candidate(*inp), inp) <= 0.0001\n",
    }
    first = {
        "task_id": 9,
        "prompt": "Keep the first.",
        "code": "def first(a):\n  return a[:1]",
        "test_list": ["assert set(first((1, 2))) == {1}"],
        "test": "inputs = [[(1, 2)], [(inf, 2)]]\nfor inp in inputs:\n    assertion(first(*inp), exp, 0)\n",
    }
    hub.add("evalplus/humanevalplus", {"default": {"test": [root]}})
    hub.add("evalplus/mbppplus", {"default": {"test": [first]}})
    for name, right, wrong in [
        ("humaneval_plus", "    return -1.00001", "    return 0.0"),
        ("mbpp_plus", "def first(a):\n  return (a[0],)", "def first(a):\n  return [a[0]]"),
    ]:
        (sample,) = dataset(name).samples
        assert [EvalPlus().score(sample, predicted(reply)).score for reply in (right, wrong)] == [1, 0]


@pytest.mark.parametrize(
    ("name", "other"),
    [
        ("humaneval_plus", "humaneval/HumanEval.jsonl.gz"),
        ("humaneval_plus", "evalplus/MbppPlus.jsonl.gz"),
        ("mbpp_plus", "mbpp/mbpp.jsonl"),
        ("livecodebench", "cruxeval/cruxeval.jsonl"),
        ("cruxeval_input", "mbpp/mbpp.jsonl"),
        ("spider", "cruxeval/cruxeval.jsonl"),
    ],
)
def test_another_benchmarks_file_is_refused(name, other):
    with pytest.raises(InputError, match="line 1"):
        _ = dataset(name, path=shared(f"data/{other}")).samples


def packed(value):
    return base64.b64encode(zlib.compress(pickle.dumps(value))).decode()


def problem(id, date="2024-08-01", private=None):
    hidden = [{"input": f"{number} 2\n", "output": f"{number + 2}\n"} for number in range(17)]
    return {
        "question_id": id,
        "question_content": "Add two numbers.",
        "contest_date": f"{date}T00:00:00",
        "starter_code": "",
        "metadata": "{}",
        "public_test_cases": json.dumps([{"input": "1 2\n", "output": "3\n"}]),
        "private_test_cases": private or packed(json.dumps(hidden)),
    }


ADDS = "print(sum(map(int, input().split())))"


def test_livecodebench_runs_the_private_tests_of_the_chosen_releases_and_days(hub, hbench, serve):
    files = {
        "test.jsonl": [problem("old")],
        "test2.jsonl": [problem("early", "2024-07-31"), problem("kept")],
        "test3.jsonl": [problem("late", "2024-08-02")],
    }
    files = {name: "\n".join(map(json.dumps, rows)).encode() for name, rows in files.items()}
    hub.add("livecodebench/code_generation_lite", files=files)
    days = "dataset.start_date=2024-08-01", "dataset.end_date=2024-08-01"
    server = serve(lambda body: fenced("a, b = map(int, input().split())\nprint(min(a, 15) + b)"))
    result = hbench(*server.arguments, "dataset=livecodebench", "dataset.hub.config=v2_v3", *days)
    assert [(score["id"], score["note"]) for score in result.scores] == [("kept", "Test 18: wrong answer.")]


def test_livecodebench_does_not_choose_days_by_a_date_that_it_cannot_read(tmp_path):
    path = write_jsonl(tmp_path / "a.jsonl", [problem("a", "01/08/2024")])
    with pytest.raises(InputError, match="lacks contest dates"):
        _ = dataset("livecodebench", path=path, end_date="2024-01-01").samples


class Bomb:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_livecodebench_never_loads_a_pickle_and_knows_its_tests_wherever_they_lie(tmp_path):
    rows = [problem("bomb", private=packed(Bomb(tmp_path / "loaded"))), problem("sound")]
    here, there = (
        dataset("livecodebench", path=write_jsonl(tmp_path / name, rows)).samples
        for name in ("a.jsonl", "b.jsonl")
    )
    scores = [ContestTests().score(sample, predicted(ADDS)) for sample in here]
    assert [score.outcome for score in scores] == ["failed", "correct"] and not (tmp_path / "loaded").exists()
    assert digest(here) == digest(there)
    write_jsonl(tmp_path / "a.jsonl", rows[::-1])
    assert "has changed" in ContestTests().score(here[1], predicted(ADDS)).note


@pytest.mark.parametrize(
    ("reply", "outcome"),
    [
        (f"{fenced(ADDS)}\nFor example:\n{fenced('1 2', '')}", "correct"),
        (f"{fenced('input(); print(4)')}\nNo, rather:\n{fenced(ADDS)}", "correct"),
        (fenced("if __name__ == '__main__':\n    print(int(open(0).read()[0]) + 2.0); exit()"), "correct"),
        (fenced(f"from threading import Timer\nTimer(0.05, lambda: {ADDS}).start()"), "correct"),
        (fenced("out = open(1, 'w')\nout.write(str(add(int(sys.stdin.buffer.read(1)), 2)))"), "correct"),
        (fenced(f"{ADDS}\nprint('done')"), "wrong"),
        (fenced(f"{ADDS}\n1 / 0"), "wrong"),
        (fenced("import os\nos._exit(0)"), "wrong"),
        (fenced("while True: pass"), "wrong"),
        ("I cannot solve it (sorry).", "unparsed"),
    ],
)
def test_a_contest_program_runs_as_it_would_for_a_judge(reply, outcome):
    fields = {"method": None, "public_tests": [("1 2\n", "3\n")], "private_tests": None}
    score = ContestTests(timeout_s=0.5).score(Sample(id="0", fields=fields), predicted(reply))
    assert score.outcome == outcome


CRUX = Sample(
    id="0", fields={"code": "def f(a, b):\n    return [a + b]", "input": "1, 2", "output": "['x. y']"}
)


@pytest.mark.parametrize(
    ("predicts", "reply", "cut_off", "answer"),
    [
        ("output", "assert f('x.', ' y') == ['x. y']", False, "['x. y']"),
        ("output", "1. Add them.\n2. Wrap.\n\nSo `assert f('x.', ' y') == ['x. y']`.", False, "['x. y']"),
        (
            "output",
            "assert f(1, 2) == 1\nNo:\n```python\nassert f(1, 2) == [\n  3]  # ok\n```",
            False,
            "[\n  3]",
        ),
        ("output", "[THOUGHT]It is 2.[/THOUGHT]\n[ANSWER]\nassert f(1, 2) == 3.5\n[/ANSWER]", False, "3.5"),
        ("output", "The function returns **(1, 'a')**.", False, "(1, 'a')"),
        ("output", "assert f(1, 2) == 3, 'no'", False, "3"),
        ("output", "assert f(1,2) == [3]\nassert f(5, 5) == [10]", False, "[3]"),
        ("output", "So it is $\\boxed{[3]}$.", False, "[3]"),
        ("output", "1. Add them.\n2. Wrap the sum", False, None),
        ("output", "assert f(1, 2) == f(1, 2)", False, None),
        ("output", "3 steps are needed, and I cannot do them.", False, None),
        ("output", "assert f(1, 2) == 12", True, None),
        ("output", "assert f(1, 2) == 12\nWait, maybe", True, None),
        ("input", "Take a = 'x'.\n```python\nassert f('x', '. y') == ['x. y']\n```", False, "f('x', '. y')"),
        ("input", "The call f(1, b=2) will do.", False, "f(1, b=2)"),
        ("input", "assert f(1, 2) and ['x. y'] == ['x. y']", False, None),
        ("input", "['x. y']", False, None),
    ],
)
def test_cruxeval_finds_the_answer(predicts, reply, cut_off, answer):
    assert CruxEval(predicts=predicts).score(CRUX, predicted(reply, cut_off)).answer == answer


@pytest.mark.parametrize(
    "reply",
    [
        "select a from t where b = ';'",
        "We select the rows:\n```sql\nselect a from t where b = ';';\n```\nOutput:\n```\n1\n```",
        "```sql\nSELECT 1\n```\nBetter:\n```sqlite\nselect a from t where b = ';'\n```",
        "To select them, use `select a from t where b = ';'` on it.",
        "Query: select a from t where b = ';'\n\nThis gives the rows.",
        "Use SELECT with a filter. Say: SELECT 1;\nFinal answer:\n**select a from t where b = ';'**",
        "Select the rows with this:\nselect a from t where b = ';'\nThis finds them all.",
        "select a from t where b = ';'; DROP TABLE t;",
    ],
)
def test_the_query_is_found(reply):
    assert extract_query(reply).code == "select a from t where b = ';'"


@pytest.fixture(scope="module")
def pets(tmp_path_factory):
    root = tmp_path_factory.mktemp("spider")
    (root / "database/pets").mkdir(parents=True)
    connection = sqlite3.connect(root / "database/pets/pets.sqlite")
    connection.executescript(
        "PRAGMA journal_mode = wal; CREATE TABLE t (a, b); "
        "INSERT INTO t VALUES (1, 2), (2, 1), (2, 1), (3, 3)"
    )
    connection.close()
    (root / "dev.json").write_text(json.dumps([{"db_id": "pets", "question": "?", "query": "SELECT 1"}]))
    return dataset("spider", path=root).samples[0]


@pytest.mark.parametrize(
    ("gold", "query", "right"),
    [
        ("SELECT a, b FROM t", "SELECT b, a * 1.0 FROM t ORDER BY b", True),
        ("SELECT a, b FROM t", "SELECT a, a FROM t", False),
        ("SELECT a FROM t ORDER BY a", "SELECT a FROM t ORDER BY a DESC", False),
        ("SELECT a FROM t WHERE b != 'order by'", "SELECT a FROM t ORDER BY a DESC", True),
        ("SELECT DISTINCT a FROM t", "SELECT a FROM t", False),
        ("SELECT a FROM t WHERE 0", "WITH x AS (SELECT 1) DELETE FROM t", False),
        (
            "SELECT a FROM t",
            "WITH RECURSIVE n(a) AS (SELECT 1 UNION ALL SELECT a FROM n) SELECT a FROM n",
            False,
        ),
    ],
)
def test_rows_are_compared_as_spider_does(pets, gold, query, right):
    score = SqlExecution().score(pets.replace(gold=gold), predicted(query))
    assert score.outcome == ("correct" if right else "wrong")


def test_spider_can_overlook_distinct_and_leaves_a_broken_gold_query_unscored(pets):
    distinct = pets.replace(gold="SELECT count(DISTINCT a) FROM t")
    assert SqlExecution(keep_distinct=False).score(distinct, predicted("SELECT count(a) FROM t")).score == 1
    assert [id for id, sample in samples("spider").items() if sample.gold is None] == ["76"]
