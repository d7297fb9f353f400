"""Against real llama.cpp and Ollama servers. They are slow here, so prompts and replies are short."""

import asyncio
import json
from pathlib import Path

import pytest

from hbench.errors import InputError
from hbench.models import Anthropic, Ollama, OpenAIChat, OpenAICompletions, OpenAIResponses
from hbench.records import Request
from tests.support import free_port, write_jsonl
from tests.support.engines import TOOL_TEMPLATE, llama_server, ollama

CAPITALS = {"France": "Paris", "Italy": "Rome"}
FORCED_CALL = {
    "vllm_api": "+model.extra_body.tool_choice=required",
    "anthropic": "+model.extra_body.tool_choice.type=any",
    "openai_responses": "+model.extra_body.tool_choice=required",
}


@pytest.fixture(scope="module")
def llama_url():
    # With the cache, a reply's rounding depends on the request before it.
    with llama_server("Q8_0", "--no-cache-prompt", window=256) as url:
        yield url


@pytest.fixture(scope="module")
def ollama_url():
    with ollama(window=256) as url:
        yield url


def ask(hbench, model, url, questions, *arguments, status=0):
    path = write_jsonl("questions.jsonl", [{"question": q, "answer": a} for q, a in questions.items()])
    dataset = f"dataset.path={path}", "dataset.prompt='{question}'", "model.max_out_len=10"
    return hbench(f"model={model}", f"model.url={url}", *dataset, *arguments, status=status)


def capitals(form="What is the capital of {}?"):
    return {form.format(country): city for country, city in CAPITALS.items()}


def weather():
    """A dataset of one question, in BFCL's files."""
    city = {"type": "string", "enum": ["Oslo", "Lima"]}
    schema = {"type": "dict", "properties": {"city": city}, "required": ["city"]}
    tool = {
        "name": "get.weather",
        "description": "Gives the current weather in a city.",
        "parameters": schema,
    }
    question = [[{"role": "user", "content": "Call get_weather for Oslo."}]]
    Path("bfcl/possible_answer").mkdir(parents=True, exist_ok=True)
    write_jsonl("bfcl/BFCL_v4_simple.json", [{"id": "0", "question": question, "function": [tool]}])
    gold = [{"get.weather": {"city": ["Oslo"]}}]
    write_jsonl("bfcl/possible_answer/BFCL_v4_simple.json", [{"id": "0", "ground_truth": gold}])
    return "dataset=bfcl", "dataset.path=bfcl", "dataset.subsets=simple"


def said(result):
    return [(p["prediction"], p["input_tokens"], p["output_tokens"]) for p in result.predictions]


def kinds(result):
    return [row["kind"] for row in result.summary["warnings"]]


def assert_names_the_capitals(result):
    assert [city in text for (text, _, _), city in zip(said(result), CAPITALS.values(), strict=True)] == [
        True
    ] * 2
    assert kinds(result) == [] and result.summary["perf"][0]["ttft_ms"]["mean"] > 0


def checked(hbench, url):
    report = json.loads(hbench("check", url, "--json").stdout)
    statuses = {name: found["status"] for name, found in report["features"].items()}
    return report, {name: status for name, status in statuses.items() if status != "works"}


def test_chat_messages_and_responses_give_the_same_answers(hbench, llama_url):
    chat = ask(hbench, "llama_cpp", llama_url, capitals())

    assert_names_the_capitals(chat)
    for model in ("anthropic", "openai_responses"):
        assert said(ask(hbench, model, llama_url, capitals())) == said(chat), model


def test_completions_continue_the_bare_prompt(hbench, llama_url):
    result = ask(hbench, "vllm_completions", llama_url, capitals("The capital of {} is"))

    assert_names_the_capitals(result)
    assert [tokens for _, tokens, _ in said(result)] == [5, 5]


def test_a_template_that_drops_the_tools_is_warned_of(hbench, llama_url):
    result = hbench("model=llama_cpp", f"model.url={llama_url}", *weather(), "model.max_out_len=4")

    assert (result.headline["value"], kinds(result)) == (0, ["tools_dropped"])


def test_check_describes_llama_cpp(hbench, llama_url):
    report, not_working = checked(hbench, llama_url)

    assert not_working == {"prompt_logprobs": "ignored", "tools": "ignored", "reasoning": "unknown"}
    assert report["features"]["window"]["stated"] == 256 < report["features"]["window"]["refused"]


def test_a_template_with_tools_gives_real_calls(hbench):
    with llama_server("Q8_0", "--chat-template-file", TOOL_TEMPLATE, window=512) as url:
        for model, forced in FORCED_CALL.items():
            result = hbench(f"model={model}", f"model.url={url}", forced, *weather(), "model.max_out_len=48")

            assert (result.headline["value"], kinds(result)) == (100, []), (model, result.predictions)


def test_a_run_does_not_resume_on_other_weights_under_one_alias(hbench):
    port, arguments = free_port(), ({"Hello?": "Hi"}, "model.max_out_len=1", "run_dir=run")
    with llama_server("F16", "--alias", "smol", port=port) as url:
        ask(hbench, "vllm_api", url, *arguments)
        ask(hbench, "vllm_api", url, *arguments)
    with llama_server("Q4_0", "--alias", "smol", port=port) as url:
        refusal = ask(hbench, "vllm_api", url, *arguments, status=2).stderr

    assert "smol-F16.gguf" in refusal and "smol-Q4_0.gguf" in refusal


def test_ollamas_two_apis_give_the_same_answers(hbench, ollama_url):
    native = ask(hbench, "ollama", ollama_url, capitals(), "model.max_seq_len=256")

    assert_names_the_capitals(native)
    assert said(ask(hbench, "vllm_api", ollama_url, capitals())) == said(native)


def test_check_describes_ollama(hbench, ollama_url):
    report, not_working = checked(hbench, ollama_url)

    # Its prompt cache cannot be turned off, and changes the rounding on some processors.
    assert not_working.pop("equal_replies", "unreliable") == "unreliable"
    ignored = dict.fromkeys(["ignore_eos", "prompt_logprobs", "window"], "ignored")
    assert not_working == ignored | {"tools": "refused", "reasoning": "refused"}
    assert report["features"]["window"]["cut_to"] == 256 and "model=ollama" in report["settings"]


def test_a_prompt_that_ollama_would_cut(hbench, ollama_url):
    long = {"The harbour was quiet that morning. " * 80 + "Was it quiet?": "Yes"}

    through_v1 = ask(hbench, "vllm_api", ollama_url, long)
    too_small = ask(hbench, "ollama", ollama_url, long, "model.max_seq_len=256", status=1)
    widened = ask(hbench, "ollama", ollama_url, long)

    assert kinds(through_v1) == ["prompt_cut"] and "counted 256 tokens" in through_v1.stdout
    assert too_small.predictions[0]["error_kind"] == "context" and "model.max_seq_len" in too_small.stderr
    assert kinds(widened) == [] and widened.predictions[0]["input_tokens"] > 560


def test_a_json_schema_is_followed_or_refused(llama_url, ollama_url):
    schema = {"type": "object", "properties": {"zq": {"type": "integer"}}, "required": ["zq"]}
    request = Request(id="1", prompt="Hello", max_out_len=10, json_schema=schema)
    ignoring = {llama_url: [Anthropic], ollama_url: [Anthropic, OpenAICompletions]}
    for url, own in {llama_url: OpenAICompletions, ollama_url: Ollama}.items():
        for kind in (OpenAIChat, OpenAIResponses, own, *ignoring[url]):
            model = kind(url=url, max_seq_len=256)
            model.check()
            if kind in ignoring[url]:
                with pytest.raises(InputError, match="a JSON schema"):
                    model.plan([request], None)
            else:
                assert '"zq"' in asyncio.run(model.ask(request)).text, (url, kind)
