"""`cache=true`: what is sent again, and what never comes from the cache."""

import json
import re
import shutil
import sys
from itertools import count
from pathlib import Path

import pytest
from aiohttp import web

from tests.support import write_jsonl
from tests.support.agents import final_answer
from tests.support.docs import page_commands
from tests.support.release import answer as stored_answer
from tests.support.runs import as_json, number_asked, right_answer, write_sums
from tests.support.server import Server, prompt_of
from tests.support.startable import COMMAND

ON = "cache=true"


@pytest.fixture(autouse=True)
def _own_cache(monkeypatch):
    monkeypatch.delenv("HBENCH_CACHE", raising=False)


def sent(server, run):
    before = len(server.bodies)
    result = run()
    return server.bodies[before:], result


def sums(numbers):
    write_jsonl("sums.jsonl", [{"question": f"What is {n} + {n}?", "answer": 2 * n} for n in numbers])
    return "dataset.path=sums.jsonl"


def test_a_second_run_sends_only_the_changed_rows_and_times_only_those(hbench, serve):
    server = serve(right_answer)
    command = *server.arguments, ON, "model.prices={input:1e6,output:1e6}"
    first = hbench(*command, sums(range(10)))

    # The new first row moves every other to a new id.
    bodies, second = sent(server, lambda: hbench(*command, sums([50, 0, 1, 2, 60, *range(4, 10)])))

    assert sorted(map(number_asked, bodies)) == [50, 60]
    assert "cache" not in first.summary
    assert second.summary["cache"] == [{"model": "served", "dataset": "sums", "hits": 9, "calls": 11}]
    assert "9 of 11 replies came from the cache" in second.stdout
    assert (second.headline["value"], second.headline["n"]) == (100, 11)
    assert [each["timings"] is None for each in second.predictions].count(True) == 9
    assert second.summary["perf"][0]["requests"] == 2
    [whole], [part] = first.summary["cost"], second.summary["cost"]
    assert (part["total"], part["per_right_answer"]) == (whole["total"] / 5, None)
    compared = as_json(hbench, first.run_dir, second.run_dir, "--max-slowdown", "1000", status=3)
    assert (compared["perf"], compared["accuracy"][0]["n"]) == ([], 9)


def test_another_model_or_setting_gets_no_hit(hbench, serve):
    server, twin = serve(right_answer), serve(right_answer)
    command = *server.arguments, write_sums(2), ON
    hbench(*command)

    for change in (
        "model.name=other",
        "model.temperature=0.5",
        "model.max_out_len=77",
        "model.reasoning_effort=low",
        "model.stream=false",
        "+model.extra_body.min_p=0.1",
        "+model.headers.x-route=blue",
        "dataset.prompt='Now: {question}'",
        "seed=1",
        "cache=refresh",
        "cache=false",
    ):
        assert len(sent(server, lambda change=change: hbench(*command, change))[0]) == 2, change
    hbench(*twin.arguments, write_sums(2), ON)
    assert len(twin.bodies) == 2
    assert sent(server, lambda: hbench(*command, "model.retries=1", "load.rate=0.001", "name=x"))[0] == []


@pytest.mark.parametrize("temperature", [0, 1])
def test_draws_stay_distinct(hbench, serve, temperature):
    draws = count()
    server = serve(lambda body: f"It is {next(draws)}")
    command = *server.arguments, write_sums(2), ON, f"model.temperature={temperature}"
    first = hbench(*command, "repeats=2")

    bodies, more = sent(server, lambda: hbench(*command, "repeats=3"))

    assert len(bodies) == 2
    assert [each["prediction"][:2] for each in more.predictions] == [
        e["prediction"] for e in first.predictions
    ]
    assert len({text for each in more.predictions for text in each["prediction"]}) == 6


def test_a_sample_that_asks_twice_gets_two_draws(hbench, serve):
    Path("twice.py").write_text(
        "from hbench.inferencers import GenInferencer\n"
        "class Twice(GenInferencer):\n"
        "    async def answer(self, request, model):\n"
        "        one, two = await model.ask(request), await model.ask(request)\n"
        "        return two.replace(text=f'{one.text} {two.text}')\n"
    )
    draws = count()
    server = serve(lambda body: str(next(draws)))
    command = *server.arguments, write_sums(1), ON, "inferencer._target_=twice.Twice"

    texts = [hbench(*command).predictions[0]["prediction"] for _ in range(2)]

    assert (texts, len(server.bodies)) == (["0 1", "0 1"], 2)


def test_failures_and_load_runs_are_never_cached(hbench, serve):
    server = serve(lambda body: web.Response(status=400) if number_asked(body) == 1 else right_answer(body))
    command = *server.arguments, write_sums(3), ON
    hbench(*command, "mode=perf", "max_failed=1")
    assert not list(Path("outputs/cache").rglob("*.json"))
    hbench(*command, status=1)
    server.answer = right_answer

    assert list(map(number_asked, sent(server, lambda: hbench(*command))[0])) == [1]
    bodies, load_run = sent(server, lambda: hbench(*command, "mode=perf"))
    assert len(bodies) == load_run.summary["perf"][0]["requests"] == 3


def test_a_hit_keeps_reasoning_and_tool_calls_and_no_key_is_stored(hbench, serve, monkeypatch):
    monkeypatch.setenv("MY_KEY", key := "sk-0123456789abcdefghij")
    call = {"id": "c1", "function": {"name": "add", "arguments": '{"a": 1}'}}
    message = {"content": f"You sent {key}", "reasoning_content": "Hm.", "tool_calls": [call]}
    server = serve(
        lambda body: web.json_response({"choices": [{"message": message, "finish_reason": "stop"}]})
    )
    command = *server.arguments, write_sums(1), ON, "model.stream=false", "model.api_key_env=MY_KEY"
    [live] = hbench(*command).predictions
    monkeypatch.setenv("MY_KEY", "sk-another0123456789abcdef")

    [hit] = hbench(*command).predictions

    assert hit == live | {"timings": None, "from_cache": True}
    assert (hit["reasoning"], hit["tool_calls"][0]["name"]) == ("Hm.", "add")
    files = list(Path("outputs/cache").rglob("*.json"))
    assert files
    assert not any(key in f"{file}{file.read_text()}" for file in files)


class Aliased(Server):
    behind, root = "v1", "weights-a"

    async def handle(self, request, body):
        message = {"content": f"{self.behind} says {2 * number_asked(body)}"}
        return web.json_response({"model": self.behind, "choices": [{"message": message}]})

    async def _list_models(self, request):
        return web.json_response({"data": [{"id": "served", "root": self.root}]})


def test_other_weights_behind_a_name_get_no_hit_or_lose_theirs(hbench, serve):
    server = serve(kind=Aliased)
    command = *server.arguments, ON, "model.stream=false"
    hbench(*command, write_sums(3))
    server.root = "weights-b"
    assert len(sent(server, lambda: hbench(*command, write_sums(3)))[0]) == 3
    server.behind = "v2"  # which only a new reply shows

    bodies, moved = sent(server, lambda: hbench(*command, write_sums(4)))

    assert sorted(map(number_asked, bodies)) == [0, 1, 2, 3]
    assert {each["prediction"].split()[0] for each in moved.predictions} == {"v2"}
    assert "so they were asked again" in moved.stdout
    assert "cache" not in moved.summary
    assert hbench(*command, write_sums(4)).summary["cache"][0]["hits"] == 4


def test_an_edited_rubric_costs_only_the_judges_calls(hbench, serve):
    model, judge = serve(right_answer), serve(lambda body: "Verdict: correct")
    command = *model.arguments, ON, "evaluator=judge", f"judge.url={judge.url}"
    hbench(*command, write_sums(4))

    again = hbench(*command, write_sums(5))
    assert (len(model.bodies), len(judge.bodies)) == (5, 5)
    assert "4 requests to served were answered from the cache" in again.stdout
    hbench(*command, write_sums(5), "evaluator.prompt='Is {reply} kind?'")
    assert (len(model.bodies), len(judge.bodies)) == (5, 10)


def test_a_conversation_is_sent_from_the_turn_that_changed(hbench, serve):
    server = serve(lambda body: f"On {prompt_of(body)}")

    def talk(*turns):
        said = [{"from": who, "value": turn} for turn in turns for who in ("human", "gpt")]
        Path("talk.json").write_text(json.dumps([{"id": "a", "conversations": said}]))
        return hbench(*server.arguments, "dataset=sharegpt", "dataset.path=talk.json", ON)

    talk("one", "two", "three")
    bodies, result = sent(server, lambda: talk("one", "2", "three"))

    assert list(map(prompt_of, bodies)) == ["2", "three"]
    assert (result.summary["cache"][0]["hits"], result.summary["perf"][0]["requests"]) == (1, 2)


@pytest.mark.parametrize(
    ("answer", "settings"),
    [
        (lambda body: final_answer(["none"]), ["model=vllm_api", "dataset=dbbench"]),
        (stored_answer, ["model=vllm_completions", "inferencer=ppl"]),
    ],
    ids=["episodes", "likelihoods"],
)
def test_episodes_and_likelihoods_are_cached(hbench, serve, answer, settings):
    server = serve(answer)
    command = *settings, f"model.url={server.url}", "dataset.limit=2", ON
    first = hbench(*command)

    bodies, second = sent(server, lambda: hbench(*command))

    assert [body for body in bodies if not prompt_of(body).startswith("One, two")] == []  # a check's
    assert (second.scores, second.summary["perf"]) == (first.scores, [])


@pytest.mark.slow
def test_a_local_model_is_known_by_its_weights(hbench):
    from tests.support.tiny import save_tiny

    command = "model.name=./tiny", write_sums(2), "model.max_out_len=3", ON
    save_tiny(Path("tiny"))
    first, second = hbench(*command), hbench(*command)
    save_tiny(Path("tiny"), seed=1)

    assert second.summary["cache"][0]["hits"] == 2
    assert [each["prediction"] for each in second.predictions] == [e["prediction"] for e in first.predictions]
    assert "cache" not in hbench(*command).summary


@pytest.mark.slow
def test_a_started_server_is_known_by_its_flags_and_files_not_its_port(hbench):
    program = shutil.copy(re.split("[,\\]]", COMMAND[1])[2], "serve.py")
    command = "server=command", f"server.command=[{sys.executable},-I,{program}]", "server.model=quick"
    command += write_sums(2), ON
    hbench(*command)

    assert hbench(*command).summary["cache"][0]["hits"] == 2
    assert "cache" not in hbench(*command, "+server.args.slots=3").summary
    Path(program).write_text(Path(program).read_text() + "# edited\n")
    assert "cache" not in hbench(*command).summary


@pytest.mark.slow
def test_two_runs_and_their_workers_share_it_at_once(hbench, serve):
    model, judge = serve(right_answer, ttft_s=0.01), serve(lambda body: "Verdict: correct")
    command = *model.arguments, write_sums(20), ON, "evaluator=judge", f"judge.url={judge.url}"
    other = hbench.spawn(*command)
    results = [hbench(*command, "runner.workers=2"), hbench.finish(other)]
    asked = len(model.bodies), len(judge.bodies)

    results.append(hbench(*command, "runner.workers=2"))

    assert [each.headline["value"] for each in results] == [100] * 3
    assert (len(model.bodies), len(judge.bodies)) == asked
    assert "20 requests to served were answered from the cache" in results[2].stdout


def test_a_damaged_reply_is_asked_again_and_a_bad_folder_is_refused(hbench, serve, monkeypatch):
    server = serve(right_answer)
    command = *server.arguments, write_sums(3), ON
    hbench(*command)
    next(Path("outputs/cache").glob("*/*/*.json")).write_text('{"text": "I ma')

    bodies, result = sent(server, lambda: hbench(*command))
    assert (len(bodies), result.headline["value"]) == (1, 100)
    assert "refresh" in hbench(*command, "cache=yes_please", status=2).stderr
    monkeypatch.setenv("HBENCH_CACHE", "sums.jsonl")
    assert "Set HBENCH_CACHE to another folder" in hbench(*command, status=2).stderr


def test_the_manuals_commands_run(hbench, serve):
    server = serve(right_answer)
    write_sums(3, "questions.jsonl")

    for words in page_commands("cache.md"):
        hbench(*words, f"model.url={server.url}")

    assert len(server.bodies) == 6
