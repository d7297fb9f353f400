from tests.support import write_jsonl
from tests.support.server import prompt_of


def test_a_served_model_is_scored_and_timed(hbench, serve):
    write_jsonl("sums.jsonl", [{"question": f"{n} + {n}", "answer": 2 * n} for n in range(1, 5)])
    server = serve(lambda body: "It is 4." if "+ 2" in prompt_of(body) else "It is 100.")

    result = hbench(*server.arguments, "dataset.path=sums.jsonl")

    assert [score["outcome"] for score in result.scores] == ["wrong", "correct", "wrong", "wrong"]
    assert (result.headline["value"], result.headline["n"]) == (25, 4)
    assert result.summary["perf"][0]["output_tokens"] == 12
