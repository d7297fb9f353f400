"""The quick paths give what the plain, one-at-a-time computation gives."""

import random

import pytest
import torch

from hbench.models import HuggingFace
from hbench.records import Request
from tests.support.tiny import ARCHITECTURES, WINDOW, Reference, byte_tokenizer, save_tiny

WORDS = "One, two, three and four cats. Which of the following is the answer?".split()  # noqa: SIM905
PREFIX = "Question: Which of the following is the answer? Answer: A\n\n" * 3


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    root = tmp_path_factory.mktemp("tiny")
    return lambda kind: str(root / kind) if (root / kind).exists() else save_tiny(root / kind, kind)


def phrase(draw, most):
    return " ".join(draw.choices(WORDS, k=draw.randint(1, most)))


def prompts(count):
    """Some within a sliding window and some beyond it, some with a shared start, and one twice."""
    draw = random.Random(0)
    texts = [draw.choice(["", PREFIX]) + phrase(draw, 9) for _ in range(count - 1)]
    return [*texts, texts[0]]


def requests(texts, limit=6, **fields):
    return [
        Request(id=str(n), prompt=text, max_out_len=limit, seed=n, **fields) for n, text in enumerate(texts)
    ]


@pytest.fixture
def passes():
    """Records (rows, tokens in a row, rows of logits) of each forward pass of a model."""
    hooks = []

    def watch(model, before=lambda rows, width: None):
        seen, network = [], model._engine().network.model

        def shape(inputs):
            return inputs["decoder_input_ids" if "decoder_input_ids" in inputs else "input_ids"].shape

        def after(module, arguments, inputs, output):
            seen.append((*shape(inputs), output.logits.shape[:2].numel()))

        hooks.append(network.register_forward_pre_hook(lambda m, a, k: before(*shape(k)), with_kwargs=True))
        hooks.append(network.register_forward_hook(after, with_kwargs=True))
        return seen

    yield watch
    for hook in hooks:
        hook.remove()


@pytest.mark.parametrize("kind", ARCHITECTURES)
def test_likelihoods_and_greedy_text_equal_the_plain_computation(tiny, kind):
    model, reference, draw = (
        HuggingFace(name=tiny(kind), batch_size=3),
        Reference(tiny(kind)),
        random.Random(1),
    )
    assert bool(model._engine().network.shares_up_to) == (kind not in ("bloom", "mamba", "rwkv", "t5"))
    model._engine().network.tokens_per_pass = 17
    pairs = [(text, answer) for text in prompts(8) for answer in (" A", " B", f" {phrase(draw, 5)}")]
    expected = [reference.logprob(*pair) for pair in pairs]
    assert [each.logprob for each in model.loglikelihood(pairs)] == pytest.approx(expected, abs=1e-3)
    assert [model.loglikelihood([pair])[0].logprob for pair in pairs] == pytest.approx(expected, abs=1e-3)

    asked = [each.replace(max_out_len=draw.randint(1, 9)) for each in requests(prompts(8))]
    texts = [reference.greedy(each.prompt, each.max_out_len) for each in asked]
    assert len(set(texts)) > 3
    assert [reply.text for reply in model.generate(asked)] == texts


def test_a_shared_prefix_is_computed_once_and_logits_only_where_scored(tiny, passes):
    model = HuggingFace(name=tiny("llama"))
    seen, encode = passes(model), Reference(tiny("llama")).tokenizer.encode
    contexts = [f"{PREFIX}{word} Answer:" for word in ("One", "two", "cats", "Which")]
    for half in (contexts[:2], contexts[2:]):
        model.loglikelihood([(context, f" {letter}") for context in half for letter in "ABCD"])
    distinct = {tuple(encode(text)[:end]) for text in contexts for end in range(1, len(encode(text)) + 1)}
    assert len(seen) == 2
    assert sum(rows * width for rows, width, _ in seen) <= len(distinct)
    assert sum(logits for _, _, logits in seen) == len(contexts)


def test_one_pass_serves_all_single_token_options_on_the_plain_path_too(tiny, passes):
    model = HuggingFace(name=tiny("bloom"))
    seen = passes(model)
    model.loglikelihood([("Answer:", f" {letter}") for letter in "ABCD"])
    assert [(rows, logits) for rows, _, logits in seen] == [(1, 1)]


@pytest.mark.parametrize("kind", ["llama", "t5"])
def test_finished_rows_leave_the_batch(tiny, passes, kind):
    model = HuggingFace(name=tiny(kind), batch_size=3)
    seen = passes(model)
    limits = [20, 2, 2, 2, 2, 2]
    asked = [
        r.replace(max_out_len=n)
        for r, n in zip(requests(prompts(7)[:6], ignore_eos=True), limits, strict=True)
    ]
    finished = [request.id for request, _ in model.generate_each(asked, lambda count: None)]
    assert sum(logits for _, _, logits in seen) == sum(limits)
    assert finished[-1] == "0" or kind == "t5"


@pytest.mark.parametrize("kind", ["llama", "bloom", "t5"])
def test_running_out_of_memory_halves_the_batch_and_changes_nothing(tiny, passes, kind, caplog):
    model = HuggingFace(name=tiny(kind), batch_size=8, temperature=0.8)
    asked, pairs = requests(prompts(8)), [(text, " two cats") for text in prompts(8)]
    texts, found = [reply.text for reply in model.generate(asked)], model.loglikelihood(pairs)

    def small_memory(rows, width):
        if rows > 2 or (kind == "llama" and width > 40):
            raise torch.OutOfMemoryError("CUDA out of memory")

    passes(model, small_memory)
    again = model.loglikelihood(pairs)
    assert [each.logprob for each in again] == pytest.approx([each.logprob for each in found], abs=1e-3)
    model._engine().network.most_rows = None
    assert [reply.text for reply in model.generate(asked)] == texts
    assert "Out of memory with a batch of 8. Carrying on with 4." in caplog.text


def test_a_prompt_too_large_for_any_batch_fails_alone(tiny, passes):
    model = HuggingFace(name=tiny("bloom"))
    assert model._engine().network.ignores_padding

    def small_memory(rows, width):
        if width > 30:
            raise RuntimeError("DefaultCPUAllocator: can't allocate memory")

    passes(model, small_memory)
    replies = model.generate(requests(["One", PREFIX, "two"]))
    assert [bool(reply.error) for reply in replies] == [False, True, False]
    assert "Out of memory" in replies[1].error


@pytest.mark.parametrize("kind", ["gpt2", "mistral", "t5"])
def test_a_draw_depends_on_its_seed_and_not_on_its_batch(tiny, kind):
    asked = requests(prompts(7), limit=8)
    settings = {"name": tiny(kind), "temperature": 20.0 if kind == "t5" else 1.5, "top_p": 0.95, "top_k": 50}
    together = [reply.text for reply in HuggingFace(**settings, batch_size=4).generate(asked)]
    alone = [HuggingFace(**settings).generate([each])[0].text for each in asked]
    assert together == alone
    assert together[0] != together[-1]  # one prompt, two seeds


def test_draws_follow_the_models_distribution(tiny):
    reference = Reference(tiny("gpt2"))
    top = (reference.table(reference.tokenizer.encode("One"))[-1] / 0.7).topk(3)
    model = HuggingFace(name=tiny("gpt2"), temperature=0.7, top_k=3, batch_size=64)
    engine = model._engine()
    drafts = [model._generation(engine, each, 0) for each in requests(["One"] * 600, limit=1)]
    drawn = [draft.tokens[0] for draft in engine.write(drafts, 64)]
    shares = [drawn.count(token) / len(drawn) for token in top.indices.tolist()]
    assert sum(shares) == pytest.approx(1)
    assert shares == pytest.approx(top.values.softmax(0).tolist(), abs=0.06)


@pytest.mark.parametrize("generation", [{"repetition_penalty": 1.8}, {"no_repeat_ngram_size": 1}])
def test_a_models_own_generation_settings_apply(tmp_path, generation):
    name = save_tiny(tmp_path, generation=generation, initializer_range=0.02, tie_word_embeddings=True)
    replies = HuggingFace(name=name).generate(requests(prompts(4)))
    assert [reply.text for reply in replies] == [Reference(name).greedy(text, 6) for text in prompts(4)]


def test_a_token_that_spans_the_join_is_encoded_apart(tiny):
    model, reference = HuggingFace(name=tiny("gpt2")), Reference(tiny("gpt2"))
    encode = reference.tokenizer.encode
    assert len(encode("the Answer")) <= len(encode("the Ans"))
    [found] = model.loglikelihood([("the Ans", "wer")])
    assert found.tokens == len(encode("wer"))
    assert found.logprob == pytest.approx(reference.of_tokens(encode("the Ans"), encode("wer")), abs=1e-4)


def test_a_long_context_loses_its_start_but_not_its_bos(tiny):
    model, reference = HuggingFace(name=tiny("llama")), Reference(tiny("llama"))
    [cut, whole] = model.loglikelihood([(PREFIX * 9 + "Answer:", " A"), ("Answer:", " A")])
    *context, answer = reference.tokenizer.encode(PREFIX * 9 + "Answer: A")
    assert (cut.context_cut, whole.context_cut) == (True, False)
    assert cut.logprob == pytest.approx(reference.of_tokens([1, *context[1 - WINDOW :]], [answer]), abs=1e-3)


def test_a_text_longer_than_the_window_has_each_token_scored_once(tiny):
    reference = Reference(tiny("gpt2"))
    tokens = [1, *reference.tokenizer.encode(PREFIX)]
    assert 33 < len(tokens) < 49
    [found] = HuggingFace(name=tiny("gpt2"), max_seq_len=16).loglikelihood([("", PREFIX)])
    windows = [(tokens[:1], tokens[1:17]), (tokens[16:17], tokens[17:33]), (tokens[-17:33], tokens[33:])]
    assert (found.tokens, found.context_cut) == (len(tokens) - 1, False)
    assert found.logprob == pytest.approx(sum(reference.of_tokens(*each) for each in windows), abs=1e-3)


def test_a_model_that_ignores_the_mask_is_found_out_and_takes_the_plain_path(tmp_path, monkeypatch):
    from transformers import LlamaModel

    name, forward = save_tiny(tmp_path, tokenizer=byte_tokenizer()), LlamaModel.forward
    monkeypatch.setattr(LlamaModel, "forward", lambda *a, attention_mask=None, **k: forward(*a, **k))
    pairs = [(text, " two cats") for text in prompts(4)]
    found = HuggingFace(name=name).loglikelihood(pairs)
    expected = [Reference(name).logprob(*pair) for pair in pairs]
    assert [each.logprob for each in found] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("kind", "generation"),
    [
        ("llama", {"repetition_penalty": 1.8}),
        ("llama", {"suppress_tokens": list(range(4, 200))}),
        ("bloom", {}),
        ("t5", {}),
    ],
)
def test_top_logprobs_are_the_models_own_on_every_path(tmp_path, kind, generation):
    name = save_tiny(tmp_path, kind, generation=generation)
    model = HuggingFace(name=name, top_logprobs=3, temperature=0.7, top_k=5, batch_size=2)
    reference, spell, engine = Reference(name), model._checkpoint.spelling, model._engine()
    asked = [each.replace(max_out_len=2 + n) for n, each in enumerate(requests(prompts(3)))]
    for written in engine.write([model._generation(engine, each, 0) for each in asked], 2):
        prompt, tokens = written.prompt, written.tokens
        if kind == "t5":
            table = reference.model(torch.tensor([prompt]), labels=torch.tensor([tokens])).logits[0]
        else:
            table = reference.table(prompt + tokens[:-1])[len(prompt) - 1 :]
        for saved, token, row in zip(
            written.reply().top_logprobs, tokens, table.log_softmax(-1), strict=True
        ):
            values, others = (each.tolist() for each in row.topk(3))
            assert (saved.token, saved.logprob) == (spell(token), pytest.approx(row[token].item(), abs=1e-3))
            assert [other for other, _ in saved.top] == list(map(spell, others))
            assert [value for _, value in saved.top] == pytest.approx(values, abs=1e-3)
    assert not HuggingFace(name=name).generate(asked)[0].top_logprobs
