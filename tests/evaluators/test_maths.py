from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import pytest

from hbench.evaluators import Math, maths
from tests.evaluators.support import outcome, pair
from tests.support import read_jsonl, shared, write_jsonl


@pytest.mark.parametrize(
    ("reply", "gold"),
    [
        (r"\boxed{[2,5)}", r"\boxed{[2, 5)}"),
        (r"So $\boxed{0.5}$.", r"\frac{1}{2}"),
        (r"\boxed{\dfrac{\sqrt2}{2}}", r"\frac{1}{\sqrt{2}}"),
        (r"\boxed{10000}", "10{,}000"),
        (r"\boxed{(x+1)^2}", "x^2+2x+1"),
        (r"\boxed{x > 3}", r"(3,\infty)"),
        (r"\boxed{-2 \le x \le 7}", "[-2,7]"),
        (r"\boxed{x = 5}", "5"),
        (r"\boxed{5}", "x=5"),
        (r"\boxed{90}", r"90^\circ"),
        (r"\boxed{864}", r"864 \mbox{ inches}^2"),
        (r"\boxed{3 m}", "3"),
        (r"\boxed{4 t}", "4t"),
        (r"\boxed{9 i + 6}", "6+9i"),
        (r"\boxed{(1+i)^2}", "2i"),
        (r"\boxed{\frac{9}{5}}", r"1\frac{4}{5}"),
        (r"\boxed{-2, 1}", "1,-2"),
        (r"The roots are $\boxed{-2}$ and $\boxed{1}$.", "1,-2"),
        (r"\boxed{52}", "52_8"),
        (r"\boxed{East}", r"\text{east}"),
        (r"\boxed{C}", r"\text{(C)}"),
        (r"\boxed{\begin{pmatrix} 0.2 \\ -3.6 \end{pmatrix}}", r"\begin{pmatrix} 1/5 \\ -18/5 \end{pmatrix}"),
        (r"First \boxed{3}, but that is wrong. So \boxed{4}.", "4"),
        (r"Final Answer: The final answer is $3\sqrt{13}$. I hope it is correct.", r"3\sqrt{13}"),
        (r"The answer is $1$ and $-2$.", "1,-2"),
        (r"With $x = 2$, the area is $\frac{\pi}{4}$.", r"\frac{\pi}{4}"),
        ("The area is $12$ when $r = 2$.", "12"),
        ("So $f$ is least at $x = 2$.", "2"),
        (r"So it is $\boxed 5$.", "5"),
        (r"\boxed{0.333333}", r"\frac13"),
        ("The answer is - x + 1", "1 - x"),
        ("Answer:\n- \\frac{1}{2}", "-0.5"),
        ("The answer is 2√3.", r"2\sqrt{3}"),
        ("The area is 4π.", r"4\pi"),
        ("The answer is 12 apples.", "12"),
        ("The answer is Evelyn.", r"\text{Evelyn}"),
        ("sqrt(8)", r"2\sqrt{2}"),
        ("答案是 $\\frac{3}{4}$。", "0.75"),
        ("So \\boxed{4}.\n\nProblem: What is 3+4?\nSolution: \\boxed{7}", "4"),
    ],
)
def test_equivalent(reply, gold):
    assert outcome(Math(), reply, gold) == "correct"


@pytest.mark.parametrize(
    ("answer", "gold"),
    [
        *[("[2,5]", "[2,5)"), ("(2,1)", "(1,2)"), ("-5", "5"), ("0.33", r"\frac13"), ("3.14", r"\pi")],
        *[
            ("4", "4t"),
            ("x + 2", "x + 2h"),
            ("1", "1,-2"),
            ("1, 2", "1"),
            ("52_9", "52_8"),
            ("2", r"2\sqrt{3}"),
        ],
        *[("2:15", "4:30"), (r"\{1,2\}", "(1,2)"), ("0.0000001", r"\frac{1}{5000000}")],
        *[("0.0000671", ".0000672"), (r"\text{seat}", r"\text{east}"), ("}{", "1")],
    ],
)
def test_not_equivalent(answer, gold):
    assert outcome(Math(), f"So $\\boxed{{{answer}}}$.", gold) in ("wrong", "unparsed")


def test_no_answer():
    assert outcome(Math(), "I cannot solve this.", "4") == "unparsed"
    assert outcome(Math(), r"So far $x = 4$ and \boxed{4", "4", cut_off=True) == "truncated"


@pytest.mark.parametrize(
    "spellings",
    [(r"\frac12", "0.50", r"\dfrac{2}{4}", "2^{-1}"), (r"\sqrt{8}", r"2\sqrt2"), ("x+1", "1 + x")],
)
def test_equivalent_answers_are_saved_alike(spellings):
    assert len({Math().score(*pair(f"\\boxed{{{each}}}", "7")).answer for each in spellings}) == 1


def test_a_vote_groups_what_the_spelling_does_not():
    assert Math().same_answer("(x+1)^2", "x^2+2x+1")
    assert not Math().same_answer("(x+1)^2", "x^2+1")


def test_an_endless_computation_is_stopped_off_the_main_thread(tmp_path):
    evaluator = Math(timeout_s=1)
    pairs = [pair(r"\boxed{9^{9^{9^9}}}", r"\sqrt{2}"), pair(r"\boxed{2^{1/2}}", r"\sqrt{2}")]
    with ThreadPoolExecutor() as threads:
        scores = threads.submit(lambda: list(evaluator.score_all(pairs))).result()
    assert [score.outcome for score in scores] == ["wrong", "correct"]
    evaluator.overall(pairs, scores, tmp_path)
    assert "took over 1 s" in evaluator.notes()[0]


def test_the_reference_solutions_of_math500_are_right():
    rows = read_jsonl(shared("data/math500/test.jsonl"))
    assert {outcome(Math(), row["solution"], row["answer"]) for row in rows} == {"correct"}


def test_another_benchmarks_worked_solutions_are_refused(hbench):
    result = hbench("model=replay", "dataset=math500", f"dataset.path={shared('data/gsm8k')}", status=2)

    assert "holds gsm8k's questions, not math500's" in result.stderr


def test_scores_in_worker_processes(hbench):
    write_jsonl("sums.jsonl", [{"question": str(n), "answer": r"\sqrt{8}"} for n in range(4)])
    write_jsonl("said.jsonl", [{"prediction": f"\\boxed{{{n}\\sqrt2}}"} for n in range(4)])
    run = hbench(
        "model=replay",
        "model.path=said.jsonl",
        "dataset.path=sums.jsonl",
        "evaluator=math",
        "runner.workers=2",
    )
    assert [score["outcome"] for score in run.scores] == ["wrong", "wrong", "correct", "wrong"]


def test_a_vote_reads_each_answer_once(monkeypatch):
    ask, asked = maths._ask_math_verify, []
    monkeypatch.setattr(maths, "_ask_math_verify", lambda *given: asked.append(given[1]) or ask(*given))
    answers = [rf"\sqrt{{{number}}} + x" for number in range(2, 14)] + ["9^{9^{9^9}}"]
    evaluator = Math(timeout_s=0.5)

    assert not any(evaluator.same_answer(first, second) for first, second in combinations(answers, 2))
    assert sorted(asked) == sorted([answer] for answer in answers)


@pytest.mark.parametrize(
    "first, second",
    [
        (r"\frac{1}{\sqrt{2}}", r"\frac{\sqrt{2}}{2}"),
        ("(x + 1)^2", "x^2 + 2x + 1"),
        (r"x = \sqrt{3}", r"\sqrt{3}"),
        ("x < 3", r"(-\infty, 3)"),
        (r"\{1, 2i\}", r"\{2i, 1\}"),
        (r"\text{East}", "east"),
    ],
)
def test_a_vote_joins_equivalent_answers(first, second):
    assert Math().same_answer(first, second)
