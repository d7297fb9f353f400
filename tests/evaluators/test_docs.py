from tests.support.docs import page_commands, write_page_files
from tests.support.server import prompt_of


def test_the_scoring_page_gives_the_scores_that_it_states(hbench):
    write_page_files("scoring.md")
    assert [hbench(*command).headline["value"] for command in page_commands("scoring.md")] == [50, 100, 100]


def test_the_judge_page_runs(hbench, serve, hub):
    hub.add(
        "lighteval/mt-bench",
        {"default": {"train": [{"question_id": 1, "category": "x", "turns": ["a", "b"]}]}},
    )
    model, judge = serve(), serve(lambda body: "[[7]]" if "[[n]]" in prompt_of(body) else "Verdict: correct")
    values = [
        hbench(
            *(word.replace("http://localhost:8001", judge.url) for word in command), f"model.url={model.url}"
        ).headline["value"]
        for command in page_commands("judge.md")
    ]
    assert values == [100, 7, 7]
