"""avg@n, pass@k and the majority vote."""

import operator
from itertools import combinations
from statistics import fmean

import pytest

from hbench.analysis.scores import majority, pass_at
from hbench.records import Score
from tests.support import write_jsonl


@pytest.mark.parametrize("correct", range(7))
def test_pass_at_k_is_the_mean_over_every_choice_of_k_draws(correct):
    draws = [index < correct for index in range(6)]
    for k in range(1, 7):
        assert pass_at(k, correct, 6) == pytest.approx(fmean(map(any, combinations(draws, k))))


@pytest.mark.parametrize(
    "answers, wins",
    [("x=", 0), ("=x", 1), ("xy==", 1), ("x==x", 0), ("---=", 1), ("--", 0), ("xyz=", 0)],
)
def test_the_majority_ignores_missing_answers_and_the_first_seen_wins_a_tie(answers, wins):
    outcomes = {"=": "correct", "-": "unparsed"}
    draws = [
        Score(id="", outcome=outcomes.get(a, "wrong"), score=a == "=", answer=a, gold="=") for a in answers
    ]
    assert majority(draws, operator.eq) == wins


@pytest.fixture
def rows(hbench, tmp_path):
    def run(questions, *arguments):
        write_jsonl(
            tmp_path / "q.jsonl", [{"question": f"{n}?", "answer": q[0]} for n, q in enumerate(questions)]
        )
        write_jsonl(tmp_path / "p.jsonl", [{"prediction": replies} for _, replies in questions])
        result = hbench("model=replay", "model.path=p.jsonl", "dataset.path=q.jsonl", *arguments)
        return {row["metric"]: row for row in result.summary["results"]}

    return run


def test_the_rows_of_a_run_with_repeats(rows):
    found = rows([("1", ["1", "2", "1"]), ("1", ["2", "2", "1"]), ("1", ["no idea", "3", "4"])])
    assert {metric: row["value"] for metric, row in found.items()} == pytest.approx(
        {
            "accuracy": 100 / 3,
            "avg@3": 100 / 3,
            "pass@1": 100 / 3,
            "pass@2": 500 / 9,
            "pass@3": 200 / 3,
            "maj@3": 100 / 3,
        },
        abs=1e-4,
    )
    assert (found["accuracy"]["n"], found["maj@3"]["questions"]) == (9, 3)


@pytest.mark.parametrize(
    "evaluator, wrong",
    [("number", ["1,000", "1000.0", "1000"]), ("math", [r"\frac{1}{2}", "0.5", r"\dfrac24"])],
)
def test_equivalent_answers_vote_together(rows, evaluator, wrong):
    replies = [rf"\boxed{{{answer}}}" for answer in ["7", "7", *wrong]]
    assert rows([("7", replies)], f"evaluator={evaluator}")["maj@5"]["value"] == 0


def test_repeating_an_answer_does_not_narrow_the_interval(rows):
    once, often = (rows([("1", [reply] * draws) for reply in "1121"]) for draws in (1, 8))
    assert often["accuracy"]["ci95"] == often["avg@8"]["ci95"] == once["accuracy"]["ci95"]
    assert list(once) == ["accuracy"]


def test_a_graded_metric_has_no_pass_rate_or_vote(rows):
    assert list(rows([("red fox", ["red", "red fox"])], "evaluator=f1"))[1:] == ["avg@2"]
