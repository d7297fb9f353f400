"""Recorded model outputs, replayed through each benchmark, against their published scores."""

import json
import re
from collections import Counter

import pytest

from bench import hub_rows
from tests.support import read_jsonl, shared, write_jsonl

# Right answers with chain of thought, and without.
BBH = {
    "boolean_expressions": (232, 221),
    "date_understanding": (218, 159),
    "object_counting": (233, 113),
    "penguins_in_a_table": (116, 97),
    "sports_understanding": (244, 182),
    "word_sorting": (101, 126),
}


@pytest.fixture
def replay(hbench, tmp_path):
    def run(lines, *arguments):
        return hbench(
            "model=replay", f"model.path={write_jsonl(tmp_path / 'recorded.jsonl', lines)}", *arguments
        )

    return run


def whole_set(result):
    return {
        row["metric"]: row["value"] for row in result.summary["results"] if not {"subset", "group"} & {*row}
    }


@pytest.mark.parametrize("name, style, column", [("bbh", "cot", 0), ("bbh_direct", "direct", 1)])
def test_bbh_prompts_and_scores_are_the_authors(replay, name, style, column):
    folder = shared(f"data/bbh/code-davinci-002-outputs/code-davinci-002-{style}")
    stems = {task: f"{task}_few_shot_template_0-255000" for task in BBH}
    recorded = [
        row for task in BBH for row in json.loads((folder / f"{stems[task]}.json").read_text())["outputs"]
    ]
    result = replay(
        [{"prediction": row["prediction"]} for row in recorded],
        *(f"dataset={name}", f"dataset.path={shared('data/bbh')}", f"dataset.subsets=[{','.join(BBH)}]"),
    )
    rows = {row["subset"]: row for row in result.summary["results"] if "subset" in row}
    assert {task: row["correct"] for task, row in rows.items()} == {task: BBH[task][column] for task in BBH}
    published = [
        json.loads((folder / f"{stems[task]}_eval_metrics.jsonl").read_text())["accuracy"] for task in BBH
    ]
    assert [rows[task]["value"] for task in BBH] == pytest.approx(published, abs=1e-3)
    assert whole_set(result)["accuracy_by_subset"] == pytest.approx(sum(published) / len(BBH), abs=1e-3)
    prompts = {line["id"]: line["prompt"] for line in result.predictions}
    # One example of the recorded direct run has a slip that the published prompt file does not.
    sent = [row["input"].replace("(B) 01/03/1961", "(B) 01/03/1963", style == "direct") for row in recorded]
    assert [prompts[score["id"]] for score in result.scores] == sent


def test_gsm8k_agrees_with_every_label(replay):
    recorded = read_jsonl(shared("data/gsm8k/example_model_solutions.jsonl"))
    systems = "6b_finetuning", "6b_verification", "175b_finetuning", "175b_verification"
    lines = [{"prediction": [row[system]["solution"] for system in systems]} for row in recorded]
    scores = replay(lines, "dataset=gsm8k", f"dataset.path={shared('data/gsm8k')}").scores
    ours = [[draw["outcome"] == "correct" for draw in score["repeats"]] for score in scores]
    assert ours == [[row[system]["is_correct"] for system in systems] for row in recorded]
    assert list(map(sum, zip(*ours, strict=True))) == [286, 515, 458, 742]


def test_math_with_eight_draws(replay):
    path = shared("data/math_qwen_outputs/math_cot_100.jsonl")
    recorded = read_jsonl(path)
    result = replay(
        [{"prediction": row["response"]} for row in recorded], "dataset=math500", f"dataset.path={path}"
    )
    assert (result.headline["correct"], result.headline["n"]) == (729, 800)
    differing = [
        (row["idx"], draw["answer"])
        for row, score in zip(recorded, result.scores, strict=True)
        for label, draw in zip(row["score"], score["repeats"], strict=True)
        if label != (draw["outcome"] == "correct")
    ]
    assert differing == [(72, "10000")]  # the label is wrong: the gold answer is 10{,}000
    figures = whole_set(result)
    assert (figures["avg@8"], figures["pass@1"], figures["pass@8"], figures["maj@8"]) == (
        91.125,
        91.125,
        97,
        93,
    )


def test_the_reference_solutions_of_math500_are_right(replay):
    lines = [{"prediction": row["solution"]} for row in read_jsonl(shared("data/math500/test.jsonl"))]
    assert (
        replay(lines, "dataset=math500", f"dataset.path={shared('data/math500')}").headline["correct"] == 500
    )


def why_it_differs(row, ours):
    """The authors take the first "answer is (X)" anywhere in the output, whatever surrounds it."""
    own_text = row["generated_text"].partition("\nQuestion:")[0]
    stated = re.findall(r"answer is \(?([A-J])\)?", own_text)
    if row["pred"] is None:
        named = f"({ours})" in own_text or row["options"][ord(ours) - ord("A")].strip() in own_text
        return "we read another wording" if named else None
    if not stated:
        return "they read a question that the model made up"
    if row["pred"] > "ABCDEFGHIJ"[len(row["options"]) - 1]:
        return "the letter is no option"
    if ours is None and re.search(r"answer is \([A-J](\)?,|\) and) \(?[A-J]\b", own_text):
        return "the reply names several options"
    return "we take the last of two answers" if stated[-1] == ours else None


def test_mmlu_pro_is_no_lower_than_the_authors_and_differs_only_for_a_reason(replay):
    recorded = hub_rows.mmlu_pro_outputs(shared("data/mmlu_pro"))
    lines = [{"id": row["question_id"], "prediction": row["generated_text"]} for row in recorded]
    result = replay(lines, "dataset=mmlu_pro", f"dataset.path={shared('data/mmlu_pro')}")
    assert result.headline["n"] == 12032 and result.headline["correct"] >= 6258
    reasons = {
        row["question_id"]: why_it_differs(row, score["answer"])
        for row, score in zip(recorded, result.scores, strict=True)
        if score["answer"] != row["pred"]
    }
    assert [id for id, reason in reasons.items() if reason is None] == []
    assert len(reasons) < 0.005 * len(recorded), Counter(reasons.values())
