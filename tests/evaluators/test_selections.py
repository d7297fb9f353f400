"""Questions with several right options."""

from pathlib import Path

import pytest

from hbench.datasets import Custom
from hbench.evaluators.extract.selections import extract_selection
from tests.support import shared

OPTIONS = ("two", "three", "four", "five")


@pytest.mark.parametrize(
    ("expected", "replies"),
    [
        (
            "AC",
            [
                *("A, C", "C,A", "AC", "a, c", "(A) and (C)", "**A**, **C**", "A\nC", '["A", "C"]', "A C"),
                *(
                    "Answer: A, C",
                    "Answer: A, C. B is odd.",
                    "Answer: A, C, B is wrong",
                    "答案:A、C",
                    "故选AC",
                ),
                *(r"\boxed{A, C}", r"\boxed{\text{A, C}}", r"\boxed{A} and \boxed{C}", "ANSWER: A,C"),
                "The correct options are A and C, because they are even.",
                "The correct answers are:\n- A. two\n- C. four\n\nThey are even.",
                "A. two\nC. four",
                "A) two, C) four",
                "Answer: two and four",
                "Options A and C are both correct.",
                "A is correct. B is wrong. C is also correct.",
                "A number is even if 2 divides it.\n\nA, C",
                "Even numbers halve cleanly, so A and C.",
                "<think>Answer: B</think>A, C",
                "Answer: A, B. Wait, it's A, C.",
                "A, C\nI hope that helps.",
                "A, C\nQuestion: Which are odd?\nAnswer: B, D",
                "A, C. They are even.",
            ],
        ),
        (
            "A",
            ["A", "Answer: A", "Only A is correct.", "two", "The answer is A. B is odd.", "A because 2 is"],
        ),
        ("ABCD", ["A, B, C, and D"]),
        (
            "",
            [
                *(
                    "",
                    "A or C",
                    "Answer: A, and maybe C",
                    "Answer: A, F",
                    "I don't know.",
                    "A and C are wrong.",
                ),
                "It is not A and C.",
                "A. This is even.\nB. This is odd.\nC. This is even.",
                "A fits, and so does C, I suppose",
            ],
        ),
    ],
)
def test_the_chosen_options(expected, replies):
    found = {reply: "".join(extract_selection(reply, OPTIONS) or []) for reply in replies}

    assert {reply: letters for reply, letters in found.items() if letters != expected} == {}


def test_a_list_that_was_cut_off_is_no_answer():
    assert extract_selection("Answer: A,", OPTIONS, cut_off=True) is None
    assert extract_selection("Answer: A, C\nBecause the", OPTIONS, cut_off=True) == ["A", "C"]


@pytest.mark.parametrize(
    ("cell", "form"),
    [
        *((cell, "letter") for cell in ("A,C", "c; a", "AC", "A and C", '["A", "C"]', "A、C", "(A) (C)")),
        ("0,2", "index0"),
        ('["x", "z"]', "text"),
    ],
)
def test_a_cell_names_several(tmp_path, cell, form):
    single = {"letter": "B", "index0": "1", "text": "y"}[form]
    path = tmp_path / "q.csv"
    path.write_text(
        'question,A,B,C,answer\nq,x,y,z,"{}"\nr,x,y,z,{}\n'.format(cell.replace('"', '""'), single)
    )

    samples = Custom(path=str(path), answer_format=form).samples

    assert [(each.gold, each.select_all) for each in samples] == [(["A", "C"], True), (["B"], True)]


def test_all_the_right_options_must_be_chosen(hbench):
    folder = shared("failing/16-several-right-options")
    data = f"dataset.path={folder}/data.jsonl"

    result = hbench("model=replay", f"model.path={folder}/preds.jsonl", data)

    assert [score["outcome"] for score in result.scores] == ["correct", "wrong"]
    assert "One or more options are correct" in result.predictions[0]["prompt"]


def test_examples_show_every_right_option_and_likelihoods_are_refused(hbench):
    Path("q.csv").write_text("question,A,B,C,answer\nq,x,y,z,AC\nr,x,y,z,B\n")
    arguments = "model=vllm_completions", "dataset.path=q.csv", "dry_run=true"

    assert "Answer: A, C\n" in hbench(*arguments, "retriever=fixed").stdout
    assert "several right options" in hbench(*arguments, "inferencer=ppl", status=2).stderr
