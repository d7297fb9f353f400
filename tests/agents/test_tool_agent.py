"""A user's own environment: the loop, its limits, other models in roles, resume and replay."""

import asyncio
import json
import re
import sys
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import pytest
from aiohttp import web

from hbench.agents import Tool
from tests.support import read_jsonl, wait_until, write_jsonl
from tests.support.docs import page_commands, write_page_files
from tests.support.tool_agents import CallingServer, call, in_order, turn_of
from tests.support.vendors import GenerateContent, Messages, OllamaChat, Responses, Script, VendorServer

BANK = """
import asyncio, sqlite3, sys, time
from hbench.agents import Environment, Refusal, Verdict

def bank(sample, fault=None, checked=True):
    books = sqlite3.connect(":memory:")
    books.execute("create table paid (amount)")
    faulty = fault if sample.id == "1" else None
    sample.fields["question"] = "changed by the episode"

    def pay(amount: int):
        "Pay in."
        if amount < 0:
            raise Refusal("no negative amounts")
        books.execute("insert into paid values (?)", [amount])
        while faulty == "spins":
            pass
        faults = {
            "sleeps": lambda: time.sleep(30), "raises": lambda: {}["key"], "exits": sys.exit,
            "stops": lambda: next(iter(())), "floods": lambda: "x" * 20_000_000, "no_json": object,
            "awaits": lambda: asyncio.sleep(30), "cancels": cancelled,
        }
        return faults.get(faulty, lambda: {"paid": amount})()

    def check(last_reply):
        total = books.execute("select total(amount) from paid").fetchone()[0]
        return {"no_verdict": None, "percent": 100}.get(faulty, total == int(sample.fields["owed"]))

    return Environment([pay], check if checked else None)

async def cancelled(): raise asyncio.CancelledError
def nothing(sample): pass
def twice(sample): return Environment([nothing, nothing])
"""
OWN = "dataset=tool_agent", "dataset.environment._target_=bank.bank", "dataset.path=debts.jsonl"


@pytest.fixture(autouse=True)
def bank(hbench):
    Path("bank.py").write_text(BANK)
    debts(3)
    yield
    for module in ("bank", "shop", "counter", "paying"):
        sys.modules.pop(module, None)


@pytest.fixture
def agent(serve):
    return lambda answer, **options: serve(answer, kind=CallingServer, **options)


def debts(count):
    write_jsonl("debts.jsonl", [{"question": f"Pay {n}", "owed": n} for n in range(1, count + 1)])


def pays(body):
    owed = int(body["messages"][0]["content"].split()[1])
    return "Paid." if turn_of(body) else [call("pay", amount=owed if owed % 7 else 0)]


def outcomes(result):
    return [score["outcome"] for score in result.scores]


def shopper(body):
    fruit, count = ("apple", 2) if "apples" in body["messages"][0]["content"] else ("plum", 1)
    return in_order([call("in_stock")], [call("buy", fruit=fruit, count=count)], "Here you are.")(body)


def test_the_manuals_environment_is_short_and_runs(hbench, agent):
    files, server = write_page_files("tool-agents.md"), agent(shopper)

    result = hbench(*page_commands("tool-agents.md")[0], *server.arguments[1:])

    assert len(files["shop.py"].splitlines()) < 40
    rows = {row["metric"]: row["value"] for row in result.summary["results"]}
    assert (result.headline["metric"], result.headline["n"]) == ("success_rate", 4)
    assert rows["success_rate"] == rows["pass^2"] == 100
    assert server.bodies[0]["tools"][1]["function"] == {
        "name": "buy",
        "description": "Put fruit in the customer's basket.",
        "parameters": {
            "type": "object",
            "properties": {"fruit": {"type": "string"}, "count": {"type": "integer"}},
            "required": ["fruit"],
        },
    }
    history = result.predictions[0]["repeats"][0]["details"]["history"]
    assert history[2]["content"] == '{"apple": 3, "pear": 0, "plum": 9}'
    assert result.summary["perf"][0]["requests"] == 12
    assert "no answers" not in result.stdout


def with_customer(seller, customer):
    write_page_files("tool-agents.md")
    command = page_commands("tool-agents.md")[1][:-1]
    return *command, *seller.arguments[1:], *customer.role("dataset.roles.customer")


def test_a_role_is_named_and_stays_out_of_the_timings(hbench, agent):
    seller, customer = agent(shopper), agent(lambda body: "<think>hm</think>BYE")
    command = with_customer(seller, customer)

    result = hbench(*command)

    assert result.headline["correct"] == len(customer.bodies) == 2
    assert result.summary["perf"][0]["requests"] == len(seller.bodies) == 6
    details = result.predictions[0]["details"]
    assert details["roles"] == result.summary["episodes"][0]["roles"] == {"customer": "served"}
    assert "The customer was played by served" in result.stdout
    assert details["history"][-1] == {"role": "user", "content": "BYE", "reasoning": "hm", "by": "customer"}
    changed = hbench(*command, f"run_dir={result.run_dir}", "dataset.roles.customer.temperature=1", status=2)
    assert "customer.temperature" in changed.stderr


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda body: web.json_response({"error": "no"}, status=400), "The customer failed: HTTP 400"),
        (lambda body: "", "The customer gave an empty reply"),
    ],
)
def test_a_roles_failure_is_not_the_models(hbench, agent, answer, cause):
    result = hbench(*with_customer(agent(shopper), agent(answer)), status=1)

    assert outcomes(result) == ["failed", "failed"]
    assert cause in result.scores[0]["note"]
    assert result.summary["perf"][0]["failed"] == 0


def test_a_roles_refused_key_stops_the_run(hbench, agent):
    customer = agent(lambda body: web.json_response({"error": "no key"}, status=401))
    result = hbench(*with_customer(agent(shopper), customer), status=1)
    assert "The customer: The server wants a key" in result.stderr


def test_a_run_is_replayed_with_its_roles_and_judged_afresh(hbench, agent):
    command = with_customer(agent(shopper), agent(lambda body: "BYE"))
    played = hbench(*command, "repeats=2")
    rows = read_jsonl("errands.jsonl")
    write_jsonl("errands.jsonl", [rows[0], rows[1] | {"basket": {}}])
    path = next(played.run_dir.glob("predictions/*/*.jsonl"))

    replayed = hbench("model=replay", f"model.path={path}", *command[1:4])

    assert outcomes(replayed) == ["correct", "wrong"]
    first, again = (run.predictions[0]["repeats"][1]["details"]["history"] for run in (played, replayed))
    assert again == first
    assert replayed.summary["perf"] == []


def test_a_replay_gives_a_customers_failure_in_the_same_words(hbench, agent):
    broken = agent(lambda body: web.json_response({"error": {"message": "down"}}, status=400))
    command = with_customer(agent(shopper), broken)
    played = hbench(*command, status=1)
    path = next(played.run_dir.glob("predictions/*/*.jsonl"))

    replayed = hbench("model=replay", f"model.path={path}", *command[1:4], status=1)

    assert replayed.scores[0]["note"] == played.scores[0]["note"] == "The customer failed: HTTP 400: down"


def test_calls_of_one_reply_that_share_an_id_all_run(hbench, agent):
    twice = [{"id": "0", "function": {"name": "pay", "arguments": '{"amount": 1}'}}] * 2
    body = {"choices": [{"message": {"tool_calls": twice}, "finish_reason": "tool_calls"}]}
    server = agent(lambda sent: "Done." if turn_of(sent) else web.json_response(body))

    result = hbench(*server.arguments, *OWN)

    counts = result.predictions[0]["details"]["episode"]
    assert (counts["calls"], counts["malformed_calls"]) == (2, 0)


def test_malformed_calls_are_counted_apart_from_refused_ones(hbench, agent):
    malformed = [("pay", '{"amount": '), ("pay", "[1]"), ("pay", ""), call("pay", amount="one")]
    malformed += [call("pay", amount=1, tip=1), call("steal")]
    in_text = '<tool_call>{"name": "pay", "arguments": {"amount": 2}}</tool_call>'
    server = agent(in_order(malformed, [call("pay", amount=-1), call("pay", amount=1)], in_text))

    result = hbench(*server.arguments, *OWN)

    assert outcomes(result) == ["correct", "wrong", "wrong"]
    details = result.predictions[0]["details"]
    counts = {"turns": 3, "calls": 8, "malformed_calls": 6, "refused_calls": 1, "calls_in_text": 1}
    assert details["episode"].items() >= counts.items()
    assert details["history"][1]["tool_calls"][0]["arguments"] == '{"amount": '
    assert details["history"][-3]["content"] == "Error: no negative amounts"
    [row] = result.summary["episodes"]
    assert (row["episodes"], row["calls"], row["malformed_calls"], row["refused_calls"]) == (3, 24, 18, 3)
    assert (row["mean"]["turns"], row["mean"]["calls"]) == (3, 8)
    assert [each["kind"] for each in result.summary["warnings"]] == ["malformed_calls", "some_calls_as_text"]
    assert re.search(r"left in text\n.*\n +3 +24 +18 +3 +3\n", result.stdout)


def test_a_call_that_the_output_limit_cut_off_is_not_malformed(hbench, agent):
    cut = {"message": {"tool_calls": [{"id": "1", "function": {"name": "pay", "arguments": '{"amo'}}]}}
    server = agent(lambda body: web.json_response({"choices": [cut | {"finish_reason": "length"}]}))

    result = hbench(*server.arguments, *OWN, "dataset.max_turns=2")

    assert result.summary["episodes"][0].items() >= {"calls": 6, "malformed_calls": 0}.items()
    assert outcomes(result) == ["truncated"] * 3


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("sleeps", "The tool pay took over 3 s"),
        ("spins", "The tool pay took over 3 s"),
        ("awaits", "The tool pay took over 3 s"),
        ("raises", "The tool pay raised KeyError: 'key' (bank.py, line"),
        ("exits", "SystemExit"),
        ("cancels", "CancelledError"),
        ("stops", "StopIteration"),
        ("no_json", "no JSON value"),
        ("no_verdict", "the check returned None"),
        ("percent", "its verdict is 100"),
    ],
)
@pytest.mark.slow
def test_a_broken_tool_costs_one_episode(hbench, agent, fault, cause):
    limit = ["inferencer.tool_timeout_s=3"] * ("took over" in cause)
    server, threads = agent(pays), set(threading.enumerate())

    result = hbench(*server.arguments, *OWN, f"+dataset.environment.fault={fault}", *limit, status=1)

    assert outcomes(result) == ["correct", "failed", "correct"]
    assert cause in result.scores[1]["note"]
    assert result.headline["value"] == pytest.approx(200 / 3, abs=0.01)
    if fault == "spins":
        wait_until(lambda: set(threading.enumerate()) <= threads, 20)


def test_a_flood_is_cut(hbench, agent):
    server = agent(pays)

    result = hbench(*server.arguments, *OWN, "+dataset.environment.fault=floods")

    assert result.headline["correct"] == 3
    assert 200_000 < max(len(body["messages"][-1]["content"]) for body in server.bodies) < 200_100


@pytest.mark.slow
def test_an_episode_ends_at_its_limits(hbench, agent):
    async def answer(body):
        question = body["messages"][0]["content"]
        if question == "Pay 2":
            return web.json_response({"error": {"message": "maximum context length is 9"}}, status=400)
        await asyncio.sleep(600 * (question == "Pay 3"))
        return [call("pay", amount=0 if turn_of(body) else 1)]

    limits = "dataset.max_turns=2", "inferencer.episode_timeout_s=5"
    result = hbench(*agent(answer).arguments, *OWN, *limits, status=1)

    assert outcomes(result) == ["wrong", "truncated", "failed"]
    assert len(result.predictions[0]["turns"]) == 2
    assert [warning["kind"] for warning in result.summary["warnings"]] == ["context_limit"]
    assert "Raise inferencer.episode_timeout_s" in result.scores[2]["note"]


def test_without_a_check_the_last_reply_is_the_answer(hbench, agent):
    write_jsonl("debts.jsonl", [{"question": "Pay 1", "answer": answer} for answer in (41, 42, None)])
    server = agent(in_order([call("pay", amount=1)], "The answer is 42."))

    result = hbench(*server.arguments, *OWN, "+dataset.environment.checked=false")

    assert outcomes(result) == ["wrong", "correct"]
    assert "1 row without an answer" in result.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["dataset=tool_agent"], "dataset.environment._target_"),
        ([OWN[0], "dataset.environment._target_=bank.nothing"], "returned None, not an hbench.agents.Env"),
        ([OWN[0], "dataset.environment._target_=bank.twice"], "2 tools are named nothing"),
        ([*OWN, "inferencer=gen"], "Use inferencer=tool_agent"),
        (["inferencer=tool_agent"], "needs an environment"),
        ([*OWN, "model=vllm_completions"], "cannot carry"),
        ([*OWN, "+dataset.roles.judge=3"], "The judge must be a model"),
    ],
)
def test_a_slip_is_reported_before_any_request(hbench, serve, arguments, message):
    server = serve()
    assert message in hbench(*server.arguments, *arguments, status=2).stderr
    assert not server.bodies


def test_batch_size_is_the_number_of_requests_at_once(hbench, agent):
    server = agent(lambda body: "No.", ttft_s=0.3)
    hbench(*server.arguments, *OWN, "model.batch_size=2")
    assert server.most_in_flight == 2


@pytest.mark.slow
def test_a_kill_amid_200_episodes_resumes_to_the_same_result(hbench, agent):
    async def stalling(body):
        await asyncio.sleep(600 * (stalled and len(server.bodies) > 190))
        return pays(body)

    debts(200)
    server, stalled = agent(stalling), True
    process = hbench.spawn(*server.arguments, *OWN)
    wait_until(lambda: len(server.bodies) >= 190 + 16)
    process.kill()
    process.wait()
    saved, stalled = len(read_jsonl(next(process.run_dir.glob("predictions/*/*.jsonl")))), False
    server.bodies.clear()

    resumed = hbench(*server.arguments, *OWN, f"run_dir={process.run_dir}")

    assert 0 < saved < 100
    assert len(server.bodies) == 2 * (200 - saved)
    whole = hbench(*server.arguments, *OWN)
    assert resumed.scores == whole.scores
    assert resumed.summary["results"] == whole.summary["results"]
    assert whole.headline["correct"] == 172


def test_compare_pairs_episodes(hbench, agent):
    debts(6)
    good = hbench(*agent(pays).arguments, *OWN)
    bad = hbench(*agent(lambda body: "No.").arguments, *OWN)

    compared = hbench("compare", good.run_dir, bad.run_dir, "--max-drop", "1", status=3)

    assert "-100.00" in compared.stdout


@pytest.mark.slow
@pytest.mark.parametrize("how", ["runner.workers=2", "mode=perf"])
def test_episodes_are_played_in_workers_and_under_load(hbench, agent, how):
    assert hbench(*agent(pays).arguments, *OWN, how).headline["correct"] == 3


@pytest.mark.parametrize(
    "wire", [Messages(), Responses(), GenerateContent(), OllamaChat()], ids=lambda w: w.name
)
def test_every_protocol_carries_an_episode(hbench, serve, wire):
    def answer(body):
        called = "paid" in json.dumps(body)
        return Script(text="Done.") if called else Script(text="", calls=(("pay", {"amount": 1}),))

    server = serve(wire, answer, kind=VendorServer)

    result = hbench(*server.arguments, "model.api_key_env=null", *OWN)

    assert outcomes(result) == ["correct", "wrong", "wrong"]
    roles = [entry["role"] for entry in result.predictions[0]["details"]["history"]]
    assert roles == ["user", "assistant", "tool", "assistant"]


def test_a_local_model_plays_in_batches(hbench):
    Path("paying.py").write_text(
        "from hbench.models import LocalModel\n"
        "from hbench.records import Reply, ToolCall\n"
        "class Paying(LocalModel):\n"
        "    def generate(self, requests):\n"
        "        paying = Reply(tool_calls=[ToolCall('pay', '{\"amount\": 2}')])\n"
        "        return [Reply(text='Paid.') if len(r.prompt) > 1 else paying for r in requests]\n"
    )
    Path("conf/model").mkdir(parents=True)
    Path("conf/model/own.yaml").write_text("_target_: paying.Paying\n")

    assert outcomes(hbench("--config-dir", "conf", "model=own", *OWN)) == ["wrong", "correct", "wrong"]


@dataclass
class Seat:
    row: int


def test_annotations_become_a_schema_and_check_the_arguments():
    def book(seats: list[Seat], cabin: Annotated[Literal["a", "b"], "Which one"] = "a", note=None): ...

    tool = Tool.of(book)

    parameters = tool.schema["parameters"]
    assert parameters["properties"]["cabin"] == {"enum": ["a", "b"], "description": "Which one"}
    assert parameters["properties"]["seats"]["items"] == {"$ref": "#/$defs/Seat"}
    assert (parameters["required"], list(parameters["$defs"])) == (["seats"], ["Seat"])
    assert tool.checked({"seats": [{"row": 3}]}) == {"seats": [Seat(3)]}
