"""The divergence of one run's next-token distributions from another's."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from aiohttp import web

from hbench.analysis.divergence import kl_interval, position_kl
from hbench.records import TokenLogprobs
from tests.support import write_jsonl
from tests.support.docs import page_commands
from tests.support.engines import llama_server
from tests.support.runs import as_json, number_asked, write_sums

PROMPTS = [
    "Explain why the sky is blue.",
    "Write a short story about a lighthouse.",
    "How do I reverse a list in Python?",
    "What caused the French Revolution?",
    "Give me a recipe for pancakes.",
    "Describe how vaccines work.",
    "What should I see in Kyoto?",
    "Write an email that asks for a day off.",
]
LEAD = {" a": 0.6, " b": 0.3, " c": 0.05}
MOVED = {" a": 0.5, " b": 0.4, " d": 0.05}
MOVED_KL = 0.6 * math.log(0.6 / 0.5) + 0.3 * math.log(0.3 / 0.4)  # and a bucket of 0.1 in both


def position(chances, token=None):
    top = [(text, math.log(chance) if chance else -9999) for text, chance in chances.items()]
    return TokenLogprobs(token or top[0][0], top[0][1], top)


def replying(lists, prompt_tokens=lambda body: 9):
    """A server's `answer`. `lists(body)` gives each position's chances, the chosen token's first."""

    def answer(body):
        content = [
            {
                "token": at.token,
                "logprob": at.logprob,
                "top_logprobs": [{"token": t, "logprob": p} for t, p in at.top],
            }
            for at in map(position, lists(body))
        ]
        text = "".join(each["token"] for each in content)
        choice = {"message": {"content": text}, "logprobs": {"content": content}, "finish_reason": "stop"}
        usage = {"prompt_tokens": prompt_tokens(body), "completion_tokens": len(content)}
        return web.json_response({"choices": [choice], "usage": usage})

    return answer


@pytest.fixture
def run(hbench, serve):
    """Runs on questions that have no answers."""
    write_jsonl("traffic.jsonl", [{"question": f"What is {n} about?"} for n in range(20)])

    def make(name, answer, *settings, status=0):
        server = serve(answer if callable(answer) else replying(lambda body: answer))
        model = *server.arguments, "model.stream=false", "model.top_logprobs=3"
        return hbench(*model, "dataset.path=traffic.jsonl", *settings, f"run_dir={name}", status=status)

    return make


def test_positions_count_up_to_and_including_the_first_that_differs(hbench, run):
    run("a", [LEAD, LEAD, LEAD, LEAD])
    run("b", [LEAD, MOVED, {" b": 0.6, " a": 0.3, " c": 0.05}, {" z": 0.9, " y": 0.01}])

    [row] = as_json(hbench, "a", "b")["divergence"]

    assert row["kl"] == pytest.approx((MOVED_KL + 0.3 * math.log(2)) / 3, rel=1e-3)
    assert (row["dataset"], row["tokens"], row["prompts"]) == ("traffic", 60, 20)
    assert row["same_top"] == pytest.approx(200 / 3, abs=1e-3)
    assert {key: row["moved_most"][0][key] for key in ("position", "after", "top")} == {
        "position": 2,
        "after": " a a",
        "top": [" a", " b"],
    }
    assert "Tokens that moved most" in hbench("compare", "a", "b").stdout


def test_the_gate(hbench, run):
    run("a", [LEAD] * 2)
    run("b", [MOVED] * 2, "baseline=a", "max_kl=0.01", status=3)

    hbench("compare", "a", "b", "--max-kl", 0.03, "--strict")
    assert "FAILED" in hbench("compare", "a", "b", "--max-kl", 0.02, status=3).stdout
    assert as_json(hbench, "a", "a", "--max-kl", 0)["divergence"][0]["kl"] == 0


def test_a_sweep_holds_its_jobs_against_the_first(hbench, serve):
    urls = ",".join(serve(replying(lambda body, each=each: [each])).url for each in (LEAD, MOVED))
    model = "model=vllm_api", "model.stream=false", "model.top_logprobs=3", write_sums(8)

    for several in (["-m", f"model.url={urls}"], [f"models={urls}"]):
        assert "FAILED" in hbench(*several, *model, "max_kl=0.01", status=3).stdout
        assert hbench(*several, *model, "max_kl=0.1").summary["gates"][0]["passed"]


def test_a_half_failed_run_or_one_without_log_probabilities_does_not_pass(hbench, run):
    sound = replying(lambda body: [LEAD])
    run("a", sound)
    run("half", lambda body: sound(body) if number_asked(body) % 2 else web.Response(status=400), status=1)
    run("none", lambda body: "a", "model.top_logprobs=null")

    assert "10 of 20 replies" in hbench("compare", "a", "half", "--max-kl", 1, status=3).stderr
    for runs in (("a", "none"), ("none", "none")):
        assert "model.top_logprobs" in hbench("compare", *runs, "--max-kl", 1, status=3).stderr


def test_a_run_from_before_the_setting_does_not_resume_with_it(run):
    run("a", lambda body: "a", "model.top_logprobs=null")
    manifest = json.loads((path := Path("a/run.json")).read_text())
    del manifest["entries"][0]["fingerprint"]["model.top_logprobs"]
    path.write_text(json.dumps(manifest))

    assert "model.top_logprobs was null" in run("a", [LEAD], status=2).stderr


def sharpened(chances, temperature):
    return {token: chance ** (1 / temperature) * 1.5 for token, chance in chances.items()}


@pytest.mark.parametrize(
    ("answer", "settings", "reason"),
    [
        ([{" a": 1.0}] * 3, [], "after sampling"),
        ([{" a": 1.0, " b": 0, " c": 0}] * 3, [], "after sampling"),
        ([{" a": 2 / 3, " b": 1 / 3}] * 3, ["model.temperature=1", "model.top_k=2"], "after sampling"),
        ([sharpened(LEAD, 0.5)] * 3, ["model.temperature=0.5"], "after the temperature"),
        ([{" a a": 0.6, **dict(list(MOVED.items())[1:])}, LEAD], [], "different tokenizers"),
        ([{"Ġa": 0.6, "Ġb": 0.3, "Ġc": 0.05}], [], "different tokenizers"),
        (replying(lambda body: [LEAD], lambda body: 9 + number_asked(body) % 3), [], "different tokenizers"),
    ],
    ids=["greedy", "greedy, padded", "top_k", "temperature", "cuts", "spelling", "prompt lengths"],
)
def test_log_probabilities_that_cannot_be_compared_are_refused(hbench, run, answer, settings, reason):
    run("a", [LEAD] * 3)
    run("b", answer, *settings)

    comparison = as_json(hbench, "a", "b", "--max-kl", 100, status=3)

    assert comparison["divergence"] == [] and reason in comparison["refused"][0]["text"]


def test_another_template_a_sure_model_and_another_end_token_are_no_reason_to_refuse(hbench, run):
    sure = {" a": 1 - 2e-9, " b": 1e-9, " c": 1e-10}
    run("a", [sure, sure, {"<|im_end|>": 0.9, " a": 0.05}])
    run("b", replying(lambda body: [sure, sure, {"": 0.9, " a": 0.05}], lambda body: 30))

    [row] = as_json(hbench, "a", "b")["divergence"]

    assert (row["kl"], row["same_top"], row["size"]) == (0, 100, "none")


def test_the_figure_is_a_lower_bound_that_a_lost_top_token_cannot_hide_in():
    draw = np.random.default_rng(0)
    for noise in np.repeat([0.1, 1, 5], 100):
        logits = 3 * draw.normal(size=200)
        p, q = (
            np.exp(each) / np.exp(each).sum() for each in (logits, logits + noise * draw.normal(size=200))
        )
        a, b = (position({str(n): each[n] for n in np.argsort(-each)[:20]}) for each in (p, q))

        assert 0 <= position_kl(a, b) <= (p * np.log(p / q)).sum() + 1e-5
    assert position_kl(position({"yes": 0.98, "so": 0.01}), position({"no": 0.98, "so": 0.01})) > 4


def test_the_interval_is_clustered_by_prompt():
    draw, covered = np.random.default_rng(1), []
    for _ in range(1000):
        tokens = draw.integers(1, 33, 32)
        sums = draw.gamma(2, 0.5, 32) * draw.gamma(
            0.3 * tokens, 0.01 / 0.3
        )  # a prompt's tokens move together
        low, high = kl_interval(list(zip(sums.tolist(), tokens.tolist(), strict=True)))[1]
        covered.append(low <= 0.01 <= high)

    assert 0.91 <= np.mean(covered) <= 0.97


def write_prompts(tokens=12):
    write_jsonl("prompts.jsonl", [{"question": prompt} for prompt in PROMPTS])
    return "dataset.path=prompts.jsonl", "model.top_logprobs=20", f"model.max_out_len={tokens}"


def test_it_is_most_of_the_whole_vocabularys_figure(hbench):
    import torch
    import transformers as hf

    name = "HuggingFaceTB/SmolLM2-135M-Instruct"
    tokenizer = hf.AutoTokenizer.from_pretrained(name)
    exact, rounded = (hf.AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32) for _ in range(2))
    with torch.no_grad():
        for layer in rounded.model.layers.modules():
            if isinstance(layer, torch.nn.Linear):  # to 5 bits, in blocks of 32
                blocks = layer.weight.view(-1, 32)
                step = blocks.abs().amax(1, keepdim=True) / 15
                blocks.copy_((blocks / step).round() * step)
    for part in (rounded, tokenizer):
        part.save_pretrained("rounded")
    replies = [
        hbench(f"model.name={model}", *write_prompts(), f"run_dir={folder}").predictions
        for folder, model in (("a", name), ("b", "rounded"))
    ]
    Path("rounded/model.safetensors").unlink()

    whole = []
    for prompt, a, b in zip(PROMPTS, *replies, strict=True):
        tokens = [[token for token, *_ in reply["top_logprobs"]] for reply in (a, b)]
        same = next(
            (at for at, (x, y) in enumerate(zip(*tokens, strict=False)) if x != y), len(tokens[0]) - 1
        )
        chat = tokenizer.apply_chat_template(
            [{"role": "user", "content": prompt}], add_generation_prompt=True, tokenize=False
        )
        ids = tokenizer.encode(chat) + [tokenizer.encode(token)[0] for token in tokens[0][:same]]
        with torch.no_grad():
            p, q = (
                model(torch.tensor([ids]), logits_to_keep=same + 1).logits[0].log_softmax(-1)
                for model in (exact, rounded)
            )
        whole += (p.exp() * (p - q)).sum(-1).tolist()
    [row] = as_json(hbench, "a", "b")["divergence"]

    assert row["tokens"] == len(whole)
    assert 0.7 <= row["kl"] / np.mean(whole) <= 1.05


def test_it_orders_the_quantisations_of_a_real_server(hbench):
    for quantisation, names in (("F16", ["f16", "again"]), ("Q8_0", ["q8"]), ("Q4_0", ["q4"])):
        with llama_server(quantisation) as url:
            for name in names:
                hbench("model=llama_cpp", f"model.url={url}", *write_prompts(6), f"run_dir={name}")

    again, q8, q4 = as_json(hbench, "f16", "again", "q8", "q4")["divergence"]

    assert again["kl"] < 1e-4 and again["kl"] < q8["ci95"][0] and q8["ci95"][1] < q4["ci95"][0]
    assert q4["size"] == "large"


def test_the_manuals_commands(hbench, serve):
    write_jsonl("traffic.jsonl", [{"question": prompt} for prompt in PROMPTS])
    *runs, compare = [words for words in page_commands("divergence.md") if "-m" not in words]
    for words in runs:
        hbench(*words, f"model.url={serve(replying(lambda body: [LEAD])).url}", "model.stream=false")

    assert "Gate max_kl 0.01 passed." in hbench(*compare).stdout
