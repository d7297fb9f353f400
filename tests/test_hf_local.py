"""A Hugging Face model in this process, as its users meet it."""

import gc
import json
import pickle
import shutil
import weakref
from contextlib import ExitStack

import pytest
from safetensors.numpy import load_file, save_file

from hbench.models import HuggingFace
from hbench.models.local import network
from hbench.models.local.huggingface import _engines
from hbench.models.local.tool_text import split_tool_calls
from hbench.records import Message, Request, ToolCall
from tests.support import shared, write_jsonl
from tests.support.tiny import CHAT_TEMPLATE, WINDOW, Reference, byte_tokenizer, save_tiny, scripted

BOS = 1
SHORT = ["dataset.limit=3", "model.max_out_len=4"]


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    return save_tiny(tmp_path_factory.mktemp("base"))


@pytest.fixture(scope="module")
def chat(tmp_path_factory):
    return save_tiny(tmp_path_factory.mktemp("chat"), tokenizer=byte_tokenizer(chat_template=CHAT_TEMPLATE))


def ask(prompt, limit=8, **fields):
    return Request(id="0", prompt=prompt, max_out_len=limit, **fields)


@pytest.fixture
def writes():
    with ExitStack() as scripts:
        yield lambda model, text: scripts.enter_context(scripted(model, text))


def test_gsm8k_on_a_real_model(hbench):
    data = ["dataset=gsm8k", f"dataset.path={shared('data/gsm8k')}", "dataset.limit=3"]
    result = hbench(*data, "model.max_out_len=12")
    reference = Reference("google/flan-t5-small")
    assert [line["prediction"] for line in result.predictions] == [
        reference.greedy(line["prompt"], 12) for line in result.predictions
    ]
    assert (result.headline["n"], result.headline["failed"]) == (3, 0)
    [perf] = result.summary["perf"]
    assert perf["output_tokens"] == sum(line["output_tokens"] for line in result.predictions)
    assert 0 < perf["ttft_ms"]["mean"] <= perf["e2e_ms"]["mean"]


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_reduced_precision_on_a_cpu(base, dtype):
    pairs = [("One, two, three", " and four"), ("One, two, three", " cats")]
    full = [each.logprob for each in HuggingFace(name=base).loglikelihood(pairs)]
    model = HuggingFace(name=base, dtype=dtype, device="cpu")
    reduced = [each.logprob for each in model.loglikelihood(pairs)]
    assert reduced != full and reduced == pytest.approx(full, rel=0.05)
    assert model._engine().network.shares_up_to
    assert model.generate([ask("One", ignore_eos=True)])[0].output_tokens == 8


@pytest.mark.parametrize("prompt", ["One", "<s>One", [Message("user", "One")]])
@pytest.mark.parametrize("chat_template", ["auto", True, False])
def test_there_is_one_bos(chat, prompt, chat_template, monkeypatch):
    model = HuggingFace(name=chat, chat_template=chat_template)
    engine, spans = model._engine(), []
    monkeypatch.setattr(engine, "score", lambda given, batch_size: spans.extend(given))
    model.loglikelihood([(prompt, " A")])
    for tokens in (model._generation(engine, ask(prompt), 0).prompt, spans[0].context):
        assert tokens[0] == BOS != tokens[1]


def test_the_chat_template(chat):
    model, framed = HuggingFace(name=chat), "<s><|user|>\nHi<|end|>\n<|assistant|>\n"
    assert model.preview(ask("Hi")) == framed
    assert model.preview(ask([Message("user", "Hi"), Message("assistant", "A:")])) == framed
    assert HuggingFace(name=chat, chat_template=False).preview(ask("Hi")) == "Hi"
    assert '"name": "add"' in model.preview(ask("Hi", tools=({"name": "add"},)))
    assert model.as_scored("Hi", " A") == ("Hi", " A")
    assert HuggingFace(name=chat, chat_template=True).as_scored("Hi", " A") == (framed, "A")
    assert model.as_scored([Message("user", "Hi"), Message("assistant", "A:")], " B") == (f"{framed}A:", " B")


@pytest.mark.parametrize(
    ("written", "fields", "text", "reason", "tokens"),
    [
        (" One, two", {}, " One, two", "stop", 4),
        (" One, two, three", {"limit": 3}, " One, two", "length", 3),
        (" One, two, three and four", {"stop": ("wo, th",)}, " One, t", "stop", 5),
        (" One中文 two", {"stop": ("中文",), "limit": 20}, " One", "stop", 7),
        (" One<|end|> two", {"stop": ("<|end|>",)}, " One", "stop", 2),
        ("<think>One, two</think> three, four", {"stop": (",",), "limit": 40}, "three", "stop", None),
    ],
)
def test_where_a_reply_ends(base, writes, written, fields, text, reason, tokens):
    [reply] = writes(HuggingFace(name=base), written).generate([ask("Count:", **fields)])
    assert (reply.text, reply.finish_reason) == (text, reason)
    assert tokens in (None, reply.output_tokens)
    assert len(reply.timings.gaps_ms) == reply.output_tokens - 1


def test_reasoning_that_the_template_opened_is_no_answer(chat, writes):
    model = writes(HuggingFace(name=chat, chat_template_args={"think": True}), "the answer is A")
    [reply] = model.generate([ask("Which?", limit=3)])
    assert (reply.text, reply.finish_reason) == ("", "length")


def test_a_sentencepiece_reply_keeps_its_leading_space(tmp_path, writes):
    from transformers import LlamaTokenizer

    vocabulary = {token: n for n, token in enumerate(["<unk>", "<s>", "</s>", "▁", "a", "x", ":", "▁x"])}
    name = save_tiny(tmp_path, tokenizer=LlamaTokenizer(vocab=vocabulary, merges=[("▁", "x")]))
    assert writes(HuggingFace(name=name), "x").generate([ask("a:")])[0].text == " x"


def test_tokens_are_spelled_by_their_bytes_and_the_end_token_has_its_place(base, tmp_path, writes):
    from transformers import LlamaTokenizer

    pieces = ["<unk>", "<s>", "</s>", "▁", "a", "x", ":", "▁x", "<0xC3>", "<0xA9>", "<0x0A>"]
    tokenizer = LlamaTokenizer(vocab={piece: n for n, piece in enumerate(pieces)}, merges=[("▁", "x")])
    for name, written, first in (
        (base, " twoé\n", " two"),
        (save_tiny(tmp_path, tokenizer=tokenizer), "xé\n", " x"),
    ):
        [reply] = writes(HuggingFace(name=name, top_logprobs=10**6), written).generate([ask("a:")])
        assert [each.token for each in reply.top_logprobs] == [first, "\\xc3", "\\xa9", "\n", "</s>"]


def test_a_tool_call_is_read_from_the_text(chat, writes):
    model = writes(HuggingFace(name=chat), 'OK <tool_call>{"name": "add", "arguments": {"a": 1}}</tool_call>')
    [reply] = model.generate([ask("Add", limit=90, tools=({"name": "add"},))])
    assert (reply.text, reply.tool_calls) == ("OK", [ToolCall("add", '{"a": 1}')])
    assert split_tool_calls('{"name": "f", "parameters": {}}') == ("", [ToolCall("f", "{}")])
    for text in ('<tool_call>{"name": </tool_call>', '{"name": "Ann"}', "[]", "42"):
        assert split_tool_calls(text) == (text, [])


def test_the_reply_gives_way_before_the_prompt_and_each_prompt_is_checked(base):
    asked = [ask(" cats" * count, limit=4096, ignore_eos=True) for count in (WINDOW - 30, 3 * WINDOW)]
    tight, long = HuggingFace(name=base).generate(asked)
    assert (tight.context_cut, tight.input_tokens, tight.output_tokens) == (False, WINDOW - 29, 29)
    assert (long.context_cut, long.input_tokens + long.output_tokens) == (True, WINDOW)


def test_a_process_loads_a_model_once_and_frees_it_before_the_next(base, chat, monkeypatch):

    model = HuggingFace(name=base)
    first = weakref.ref(model._engine().network.model)
    assert pickle.loads(pickle.dumps(model))._engine().network.model is first()
    load, alive = network._load, []
    monkeypatch.setattr(network, "_load", lambda *given: alive.append(first() is not None) or load(*given))
    gc.collect()
    HuggingFace(name=chat).generate([ask("One")])
    assert alive == [False]


def test_checks_and_dry_runs_load_no_weights(hbench, chat):
    _engines.clear()
    HuggingFace(name=chat).check()
    assert "<|user|>\nQuestion:" in hbench(f"model.name={chat}", "dry_run=true").stdout
    assert not _engines


def test_changed_weights_are_not_resumed_and_scoring_needs_none(hbench, tmp_path):
    command = [f"model.name={save_tiny(tmp_path / 'model')}", *SHORT]
    first = hbench(*command, "run_dir=run").predictions
    (tmp_path / "model" / "model.safetensors").touch()
    hbench(*command, "run_dir=run", "model.batch_size=1")
    save_tiny(tmp_path / "model", seed=1)
    assert "the model's files changed" in hbench(*command, "run_dir=run", status=2).stderr
    assert hbench(*command).predictions[0]["prediction"] != first[0]["prediction"]
    shutil.rmtree(tmp_path / "model")
    assert hbench("mode=eval", "run_dir=run").headline["n"] == 3


def edit_config(folder, **changes):
    path = folder / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_auto_precision_on_an_accelerator_may_be_in_the_text_config(tmp_path):
    name = save_tiny(tmp_path, "qwen3_vl")
    text_config = json.loads((tmp_path / "config.json").read_text())["text_config"]
    edit_config(tmp_path, dtype=None, text_config=text_config | {"dtype": "bfloat16"})
    assert network.choose_dtype("auto", "cuda", HuggingFace(name=name)._checkpoint) == "bfloat16"


def with_own_code(folder):
    (folder / "own.py").write_text("raise SystemExit('it ran')")
    edit_config(folder, model_type="own", auto_map={"AutoConfig": "own.Config"})


@pytest.mark.parametrize(
    ("damage", "arguments", "message"),
    [
        (shutil.rmtree, [], "is no folder"),
        (lambda folder: (folder / "config.json").unlink(), [], "Set model.name"),
        (lambda folder: (folder / "model.safetensors").unlink(), [], "has no model.safetensors"),
        (
            lambda folder: (folder / "model.safetensors").write_text("version https://git-lfs"),
            [],
            "Cannot load",
        ),
        (lambda folder: [path.unlink() for path in folder.glob("tokenizer*")], [], "model.tokenizer"),
        (lambda folder: edit_config(folder, num_hidden_layers=3), [], "lacks 9 weights"),
        (lambda folder: edit_config(folder, architectures=["BertForMaskedLM"]), [], "writes no text"),
        (with_own_code, [], "model.trust_remote_code=true"),
        (str, ["model.device=cuda:99"], "model.device=cuda:99 is not available"),
        (str, ["model.dtype=bf16"], "Did you mean bfloat16"),
        (str, ["model.chat_template=true"], "has no chat template"),
    ],
)
def test_a_model_that_cannot_be_used_gets_one_message(hbench, base, tmp_path, damage, arguments, message):
    damage(shutil.copytree(base, tmp_path / "model"))
    result = hbench(f"model.name={tmp_path / 'model'}", *SHORT, *arguments, status=2)
    assert message in result.stderr
    assert "Traceback" not in result.stderr


def test_output_that_is_not_a_number_fails_instead_of_scoring(hbench, tmp_path):
    name = save_tiny(tmp_path / "model")
    weights = f"{name}/model.safetensors"
    save_file({key: 1e4 * value for key, value in load_file(weights).items()}, weights)
    rows = write_jsonl(tmp_path / "rows.jsonl", [{"question": "One?", "A": "1", "B": "2", "answer": "A"}])
    for inferencer in ("gen", "ppl"):
        command = [f"model.name={name}", f"dataset.path={rows}", "model.dtype=float16"]
        result = hbench(*command, f"inferencer={inferencer}", status=1)
        assert result.headline["failed"] == 1
        assert "not a number" in result.stderr


def test_a_name_that_the_hub_does_not_know(hbench, hub):
    result = hbench("model.name=nobody/nothing", status=2)
    assert "Cannot load nobody/nothing" in result.stderr and "Set model.name" in result.stderr
    assert any("nobody/nothing" in path for path in hub.requests)
