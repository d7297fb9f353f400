"""inferencer=ppl, in this process and through a server."""

import json
from itertools import accumulate
from math import exp, log

import pytest
from aiohttp import web

from hbench.evaluators.likelihood import LogLikelihood
from hbench.records import Prediction, Sample
from tests.support import shared, write_jsonl
from tests.support.tiny import Reference, save_tiny

GPT2 = "distilbert/distilgpt2"
ROWS = [
    {"question": "One, two?", "A": "three", "B": "four cats", "C": "中文", "answer": "A"},
    {"question": "Which {answer}?", "A": "é", "B": "the following", "answer": "B"},
]
BY_TEXT = "dataset.prompt='{question} {answer_text}'"


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return save_tiny(tmp_path_factory.mktemp("tiny"))


@pytest.fixture
def rows(tmp_path):
    return lambda lines=ROWS: [
        f"dataset.path={write_jsonl(tmp_path / 'rows.jsonl', lines)}",
        "inferencer=ppl",
    ]


def logprob_server(name, route="echo", shift=0, usage=True):
    """Answers as vLLM does, from a real model. `shift` misplaces them as one real server does."""
    reference = Reference(name)

    def answer(body):
        tokens = reference.tokenizer.encode(body["prompt"])
        counts = {"usage": {"prompt_tokens": len(tokens), "completion_tokens": 1}} if usage else {}
        table = reference.table(tokens)
        tokens.append(table[-1].argmax().item())
        entries = [None]
        for place, token in enumerate(tokens[1:]):
            row = table[min(place + shift, len(table) - 1)]
            entries.append({each: row[each].item() for each in (token, row.argmax().item())})
        text = reference.tokenizer.decode
        choice = {"text": text(tokens[-1]), "finish_reason": "length"}
        if route == "echo" and body.get("echo"):
            choice["logprobs"] = {
                "tokens": [text(token) for token in tokens],
                "text_offset": list(accumulate((len(text(token)) for token in tokens[:-1]), initial=0)),
                "token_logprobs": [entry and entry[t] for entry, t in zip(entries, tokens, strict=True)],
                "top_logprobs": [
                    entry and {text(t): value for t, value in entry.items()} for entry in entries
                ],
            }
        if route == "prompt_logprobs" and "prompt_logprobs" in body:
            choice["prompt_logprobs"] = [
                entry
                and {
                    t: {"logprob": v, "rank": 1 if v == max(entry.values()) else 9, "decoded_token": text(t)}
                    for t, v in entry.items()
                }
                for entry in entries[:-1]
            ]
        return web.json_response({"choices": [choice], **counts})

    return answer


def served(server):
    return ["model=vllm_completions", f"model.url={server.url}"]


def flat(result):
    return [value for line in result.predictions for value in line["logprobs"]]


def figures(result):
    return {row["metric"]: row["value"] for row in result.summary["results"]}


def test_mmlu_matches_lm_eval_on_all_200_rows(hbench):
    expected = json.loads(shared("reference/lm-eval-mmlu-logprobs.json").read_text())
    data = [f"dataset.path={shared('data/mmlu')}", "dataset.subsets=high_school_macroeconomics"]
    result = hbench("dataset=mmlu", *data, "dataset.limit=200", "inferencer=ppl", f"model.name={GPT2}")
    assert result.predictions[0]["prompt"] == expected["first_prompt"]
    assert result.predictions[0]["details"]["continuations"] == expected["continuations"]
    assert flat(result) == pytest.approx([value for row in expected["logprobs"] for value in row], abs=1e-3)
    assert result.headline["value"] == expected["accuracy"]


def test_a_server_with_the_same_real_model_gives_the_same_answers(hbench, serve):
    data = [f"dataset.path={shared('data/mmlu')}", "dataset.subsets=high_school_macroeconomics"]
    command = ["dataset=mmlu", *data, "dataset.limit=4", "inferencer=ppl", "retriever=zero"]
    local = hbench(*command, f"model.name={GPT2}")
    remote = hbench(*command, *served(serve(logprob_server(GPT2))))
    assert remote.scores == local.scores
    assert flat(remote) == pytest.approx(flat(local), abs=1e-3)


@pytest.mark.parametrize("scope", ["continuation", "prompt"])
@pytest.mark.parametrize("server", [{}, {"usage": False}, {"route": "prompt_logprobs"}])
def test_either_route_agrees_with_the_local_model(hbench, serve, tiny, rows, server, scope):
    command = [*rows(), BY_TEXT, f"inferencer.scope={scope}"]
    local = hbench(*command, f"model.name={tiny}")
    endpoint = serve(logprob_server(tiny, **server))
    remote = hbench(*command, *served(endpoint))
    assert flat(remote) == pytest.approx(flat(local), abs=1e-3)
    assert [p["details"]["tokens"] for p in remote.predictions] == [
        p["details"]["tokens"] for p in local.predictions
    ]
    assert remote.scores == local.scores
    assert {body["max_tokens"] for body in endpoint.bodies} == {1}


def captured(name):
    reply = json.loads(shared(f"reference/captures/{name}").read_text())
    return lambda body: web.json_response(reply)


def test_a_server_without_true_logprobs_is_refused(hbench, serve, tiny, rows):
    only_new_token = {"text": "x", "logprobs": {"tokens": ["x"], "token_logprobs": [-1.0]}}
    for answer, message in [
        (captured("transformers_serve_echo_logprobs.json"), "ignores the request"),
        (lambda body: web.json_response({"choices": [only_new_token]}), "ignores the request"),
        (lambda body: web.json_response({"detail": "No echo here"}, status=422), "No echo here"),
        (logprob_server(tiny, shift=1), "shifted by a position"),
    ]:
        result = hbench(*rows(), *served(serve(answer)), status=2)
        assert message in result.stderr
        assert not result.run_dir.exists()
    assert "model=vllm_completions" in hbench(*rows(), *serve().arguments, status=2).stderr


def test_one_option_without_logprobs_fails_its_sample(hbench, serve, tiny, rows):
    answer = logprob_server(tiny)
    server = serve(lambda body: "x" if body["prompt"].endswith("Answer: C") else answer(body))
    result = hbench(*rows(), *served(server), status=1)
    assert [score["outcome"] == "failed" for score in result.scores] == [True, False]


def test_whole_prompt_mean_loss(hbench, tiny, rows):
    [line] = hbench(*rows(ROWS[:1]), BY_TEXT, f"model.name={tiny}", "inferencer.scope=prompt").predictions
    reference = Reference(tiny)
    texts = [reference.tokenizer.encode(f"One, two? {ROWS[0][letter]}") for letter in "ABC"]
    losses = [-reference.of_tokens(tokens[:1], tokens[1:]) / (len(tokens) - 1) for tokens in texts]
    assert line["details"]["mean_loss"] == pytest.approx(losses, abs=1e-4)
    assert line["prediction"] == "ABC"[losses.index(min(losses))]


def test_the_perplexity_of_plain_text(hbench, serve, tiny, rows):
    texts = ["One, two, three and four cats.", "Which 中文"]
    reference, command = Reference(tiny), rows([{"question": text} for text in texts])
    encoded = [reference.tokenizer.encode(text) for text in texts]
    loss = -sum(reference.of_tokens(tokens[:1], tokens[1:]) for tokens in encoded)
    expected = {
        "perplexity": exp(loss / sum(len(tokens) - 1 for tokens in encoded)),
        "word_perplexity": exp(loss / 8),
        "bits_per_byte": loss / log(2) / len("".join(texts).encode()),
    }
    for model in ([f"model.name={tiny}"], served(serve(logprob_server(tiny)))):
        result = hbench(*command, *model)
        assert result.headline["metric"] == "perplexity"
        assert figures(result) == pytest.approx(expected, rel=1e-3)


def test_one_continuation_is_right_if_greedy_decoding_writes_it(hbench, serve, rows):
    lines = [{"question": "The President of the United", "answer": word} for word in ("States", "Kingdom")]
    command = [*rows(lines), "dataset.prompt='{question} {answer}'"]
    for model in ([f"model.name={GPT2}"], served(serve(logprob_server(GPT2)))):
        result = hbench(*command, *model)
        assert [score["outcome"] for score in result.scores] == ["correct", "wrong"]
        assert figures(result)["perplexity"] == pytest.approx(exp(-sum(flat(result)) / 2), rel=1e-3)


def test_a_seq2seq_model_scores_options_but_not_whole_text(hbench, rows, tmp_path):
    name = save_tiny(tmp_path / "t5", "t5")
    result = hbench(*rows(), f"model.name={name}")
    expected = Reference(name).logprob(result.predictions[0]["prompt"], " B")
    assert result.predictions[0]["logprobs"][1] == pytest.approx(expected, abs=1e-3)
    assert "causal" in hbench(*rows(), f"model.name={name}", "inferencer.scope=prompt", status=2).stderr


def scored(gold, logprobs, characters, metric="accuracy"):
    sample = Sample(id="0", fields={}, gold=gold, options=("x",) * len(logprobs))
    details = {"labels": list("ABC")[: len(logprobs)], "characters": characters}
    nothing = dict.fromkeys(["prediction", "error", "timings"])
    evaluator = LogLikelihood(metric=metric)
    evaluator.check([sample])
    return evaluator.score(
        sample, Prediction(id="0", prompt="", logprobs=logprobs, details=details, **nothing)
    )


def test_plain_and_normalised_accuracy_and_mc2():
    plain = scored("B", [-2.0, -6.0, -3.0], [1, 9, 0])
    assert (plain.answer, plain.outcome, plain.metrics) == ("A", "wrong", {"accuracy_norm": 1})
    normalised = scored("B", [-2.0, -6.0, -3.0], [1, 9, 0], "accuracy_norm")
    assert (normalised.answer, normalised.outcome, normalised.metrics) == ("B", "correct", {"accuracy": 0})
    assert scored("B", [-1.0, -1.0], [1, 1]).answer == "A"
    tiny_probabilities = [log(share) - 2000 for share in (0.1, 0.6, 0.3)]
    assert scored(["A", "C"], tiny_probabilities, [1, 1, 1]).score == pytest.approx(0.4)


def test_an_open_question_among_options_counts_alike_in_both_accuracies(hbench, rows):
    lines = [
        {"question": "The President of the United", "answer": "States"},
        {"question": "The President of the United", "A": "States", "B": "Cheese", "answer": "A"},
    ]
    result = hbench(*rows(lines), BY_TEXT, f"model.name={GPT2}")
    assert (figures(result)["accuracy"], figures(result)["accuracy_norm"]) == (100, 100)


def test_a_benchmark_that_needs_a_written_reply_is_refused(hbench):
    result = hbench(
        "dataset=humaneval", f"dataset.path={shared('data/humaneval')}", "inferencer=ppl", status=2
    )
    assert "needs a written reply" in result.stderr
