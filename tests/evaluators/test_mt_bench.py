import json

from tests.support import read_jsonl, shared
from tests.support.server import prompt_of


def run(hbench, serve, *arguments, status=0):
    model = serve(lambda body: f"Reply number {(len(body['messages']) + 1) // 2}. Rating: [[10]]")
    judge = serve(
        lambda body: f"Rating: [[{4 if 'number 2' in prompt_of(body) else 8}]]\n{prompt_of(body)}".replace(
            "[[5]]", ""
        )
    )
    command = [*model.arguments, "dataset=mt_bench", f"judge.url={judge.url}", "dataset.limit=1", *arguments]
    return hbench(*command, status=status), judge.bodies


def figures(result):
    return {
        row["metric"]: row["value"]
        for row in result.summary["results"]
        if "subset" not in row and "group" not in row
    }


def test_the_authors_prompts_and_references_are_used(hbench, serve):
    folder = shared("data/mt_bench")
    result, asked = run(hbench, serve, f"dataset.path={folder}")
    assert (result.headline["metric"], result.headline["n"], len(asked)) == ("rating", 8, 16)
    assert figures(result).items() >= {"rating": 6, "rating_turn_1": 8, "rating_turn_2": 4}.items()
    systems = {
        row["system_prompt"] for row in read_jsonl(folder / "judge_prompts.jsonl") if row["type"] == "single"
    }
    assert {body["messages"][0]["content"] for body in asked} == systems
    first, second = read_jsonl(folder / "reference_answer/gpt-4.jsonl")[0]["choices"][0]["turns"]
    assert [sum(text in prompt_of(body) for body in asked) for text in (first, second)] == [2, 1]


def test_from_the_hub_with_hbenchs_prompts(hbench, serve, hub):
    rows = [
        {"question_id": 1, "category": "writing", "turns": ["A poem?", "Shorter?"], "reference": []},
        {
            "question_id": 2,
            "category": "math",
            "turns": ["2+2?", "Twice that?"],
            "reference": ["Four", "Eight"],
        },
    ]
    hub.add("lighteval/mt-bench", {"default": {"train": rows}})
    result, asked = run(hbench, serve)
    assert figures(result)["rating"] == 6
    [last] = [prompt_of(body) for body in asked if "Twice that?" in prompt_of(body)]
    assert all(part in last for part in ("2+2?", "Reply number 1", "Reply number 2", "Eight"))
    assert "not the paper's" in json.dumps(result.summary)


def test_beside_a_dataset_that_needs_no_judge(hbench, serve, hub):
    hub.add(
        "lighteval/mt-bench",
        {"default": {"train": [{"question_id": 1, "category": "x", "turns": ["a", "b"]}]}},
    )
    judge = serve(lambda body: "[[7]]")
    result = hbench(
        *serve().arguments,
        "dataset=custom,mt_bench",
        "model@judge=vllm_completions",
        f"judge.url={judge.url}",
    )
    assert ["prompt" in body for body in judge.bodies] == [True, True]
    assert {"accuracy", "rating"} <= figures(result).keys()


def test_a_missing_turn_is_a_failure(hbench, serve):
    result, asked = run(hbench, serve, f"dataset.path={shared('data/mt_bench')}", "inferencer=gen", status=1)
    assert (result.headline["value"], result.headline["failed"], asked) == (None, 8, [])
