import asyncio
import json
import signal
import sys
from collections import Counter
from pathlib import Path

import pytest
from aiohttp import web

from hbench.agents import ChatHistoryItem
from hbench.agents.episode import segments, shortenings
from hbench.records import Message
from tests.support import read_jsonl, wait_until
from tests.support.docs import page_commands, write_page_files
from tests.support.server import prompt_of

# In AgentBench's manner: settings passed on as a whole, a lock that cannot be pickled, TaskOutput returned.
TASKS = """
import asyncio, os, threading
from hbench.agents import *

def log(event):
    with open(LOG, "a") as file:
        print(os.getpid(), event, file=file)

class Echo(Task):
    def __init__(self, name, count=4, turns=2, fault=None, **configs):
        super().__init__(name, **configs)
        self.count, self.turns, self.fault, self.lock = count, turns, fault, threading.Lock()
        log("built")

    def get_indices(self):
        return list(range(self.count))

    async def start_sample(self, index, session):
        log("played")
        session.inject([ChatHistoryItem(role="user", content="Rules."), {"role": "agent", "content": "Ok."}])
        session.history[0].content += " More rules."
        for turn in range(self.turns):
            output = await session.action({"role": "user", "content": f"episode {index} turn {turn}"})
            if output.status == AgentOutputStatus.CANCELLED:
                log("cancelled")
                return TaskSampleExecutionResult(status=SampleStatus.UNKNOWN)
            if output.status == AgentOutputStatus.AGENT_CONTEXT_LIMIT:
                return TaskSampleExecutionResult(status=SampleStatus.AGENT_CONTEXT_LIMIT)
        if index == 1 and self.fault:
            return await getattr(self, self.fault)()
        return TaskOutput(status=SampleStatus.COMPLETED, result={"even": index % 2 == 0})

    async def raises(self): return {}["missing"]
    async def exits(self): raise SystemExit(0)
    async def returns_nothing(self): pass
    async def returns_no_json(self): return TaskSampleExecutionResult(result=self.lock)
    async def hangs(self): await asyncio.sleep(600)

    def calculate_overall(self, results):
        assert all(type(each.index) is int and each.history[0].role == "user" for each in results)
        even = sum(bool(each.result and each.result["even"]) for each in results)
        return {"total": len(results), "marks": {"share": even / len(results), "ok": True}, "remark": "fine"}

    def release(self):
        log("released")

class BadOverall(Echo):
    def calculate_overall(self, results): return 1 / 0

class Forgiving(Echo):
    def calculate_overall(self, results):
        played = [each.result["even"] for each in results if each.result]
        return {"success_rate": sum(played) / len(played)}

class BadStart(Echo):
    def __init__(self): raise OSError("no container")

class Numbered(Echo):
    def get_indices(self): return __import__("numpy").arange(3)

class Moves(Echo):
    def get_indices(self):
        os.makedirs("elsewhere")
        os.chdir("elsewhere")
        return [0, 1]

class NoTask: pass
"""
ECHO = "dataset=agent_task", "dataset.task._target_=my_tasks.Echo"


@pytest.fixture(autouse=True)
def tasks(hbench):
    Path("my_tasks.py").write_text(f"LOG = {str(hbench.folder / 'events')!r}\n{TASKS}")
    yield
    for module in ("my_tasks", "guessing"):
        sys.modules.pop(module, None)


def events():
    """How often each process logged each event."""
    lines = Path("events").read_text().splitlines() if Path("events").exists() else []
    return Counter(tuple(line.split()) for line in lines)


def count(event):
    return sum(times for (_, name), times in events().items() if name == event)


def overall(result):
    return json.loads(next(result.run_dir.glob("scores/*/*/overall.json")).read_text())


def statuses(result):
    return [line["details"]["status"] for line in result.predictions]


def test_episodes_are_saved_timed_and_summed_up(hbench, serve):
    server = serve(lambda body: prompt_of(body).upper())

    result = hbench(*server.arguments, *ECHO)

    first = result.predictions[0]
    assert [(item["role"], item["content"]) for item in first["details"]["history"]] == [
        ("user", "Rules. More rules."),
        ("agent", "Ok."),
        ("user", "episode 0 turn 0"),
        ("agent", "EPISODE 0 TURN 0"),
        ("user", "episode 0 turn 1"),
        ("agent", "EPISODE 0 TURN 1"),
    ]
    assert [message["role"] for message in server.bodies[0]["messages"]] == ["user", "assistant", "user"]
    assert [turn["timings"]["ttft_ms"] > 0 for turn in first["turns"]] == [True, True]
    assert result.summary["perf"][0]["requests"] == 8
    report = overall(result)
    assert (report["total"], report["custom"]["remark"]) == (4, "fine")
    assert len(report["validation"]) == 11
    assert {key: value for key, value in report["validation"].items() if value} == {
        "completed": 1,
        "average_history_length": 6,
        "max_history_length": 6,
        "min_history_length": 6,
    }
    rows = {row["metric"]: row["value"] for row in result.summary["results"]}
    assert rows == {"marks.share": 0.5, "completed": 100, "status: completed": 100, "total": 4}
    assert result.headline["metric"] == "marks.share"
    assert (count("built"), count("released")) == (1, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "most"),
    [
        ((), 3),
        (("load.concurrency=2",), 2),
        (("model.batch_size=2",), 2),
        (("mode=perf", "load.concurrency=8"), 3),
    ],
)
def test_episodes_run_together_up_to_the_tasks_concurrency(hbench, serve, arguments, most):
    server = serve(ttft_s=0.5)
    settings = "+dataset.task.concurrency=3", "+dataset.task.count=6", "+dataset.task.turns=1"

    hbench(*server.arguments, *ECHO, *settings, *arguments)

    assert (server.most_in_flight, count("released")) == (most, 1)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("raises", "KeyError: 'missing' (my_tasks.py, line"),
        ("exits", "SystemExit"),
        ("returns_nothing", "start_sample returned None"),
        ("returns_no_json", "no JSON value"),
    ],
)
def test_an_exception_is_a_task_error_for_that_episode_alone(hbench, serve, fault, cause):
    result = hbench(*serve().arguments, *ECHO, f"+dataset.task.fault={fault}", status=1)

    assert statuses(result) == ["completed", "task error", "completed", "completed"]
    assert cause in result.stderr
    assert "may be too high" in result.stdout
    assert result.headline["value"] == 0.5
    assert (result.headline["failed"], overall(result)["validation"]["task error"]) == (1, 0.25)
    assert len(result.predictions[1]["details"]["history"]) == 6
    assert count("released") == 1


@pytest.mark.parametrize(
    ("arguments", "headline"),
    [
        ((), ("success_rate", None)),
        (("evaluator.score_key=even", "evaluator.headline=success_rate"), ("accuracy", 50)),
    ],
)
def test_a_headline_never_leaves_failed_episodes_out(hbench, serve, arguments, headline):
    task = "dataset=agent_task", "dataset.task._target_=my_tasks.Forgiving", "+dataset.task.fault=raises"

    result = hbench(*serve().arguments, *task, *arguments, status=1)

    assert (result.headline["metric"], result.headline["value"]) == headline
    rows = {row["metric"]: row["value"] for row in result.summary["results"]}
    assert rows["success_rate_without_failed"] == pytest.approx(2 / 3)


def test_an_episode_has_a_time_limit(hbench, serve, monkeypatch):
    monkeypatch.setattr("hbench.agents.episode._GRACE_S", 0.1)
    settings = "+dataset.task.fault=hangs", "inferencer.episode_timeout_s=1", "+dataset.task.count=2"

    result = hbench(*serve().arguments, *ECHO, *settings, status=1)

    assert statuses(result)[1] == "task limit reached"
    assert "episode_timeout_s" in result.scores[1]["note"]


def test_an_overflow_is_a_context_limit_and_a_rate_limit_is_not(hbench, serve):
    def answer(body):
        if "episode 0" in prompt_of(body):
            return web.json_response(
                {"error": {"message": "This model's maximum context length is 9"}}, status=400
            )
        if "episode 1" in prompt_of(body) and limited:
            return web.json_response(
                {"error": {"message": "Token limit: context too large a minute"}}, status=429
            )
        return "Fine."

    limited, server = True, serve(answer)
    arguments = *server.arguments, *ECHO, "model.retries=0", "dataset.evaluator.score_key=even", "run_dir=run"

    result = hbench(*arguments, status=1)
    assert statuses(result) == ["agent context limit", "unknown", "completed", "completed"]
    assert [score["outcome"] for score in result.scores] == ["truncated", "failed", "correct", "wrong"]
    assert result.summary["failures"][0]["count"] == 1

    limited = False
    assert statuses(hbench(*arguments)) == ["agent context limit", "completed", "completed", "completed"]
    assert count("played") == 5


def test_a_refused_key_ends_the_run_and_releases_the_task(hbench, serve):
    server = serve(lambda body: web.json_response({"error": "no"}, status=401))

    result = hbench(*server.arguments, *ECHO, status=1)

    assert "key" in result.stderr
    assert (count("played"), count("released")) == (1, 1)


def test_shortening_keeps_the_question_and_the_latest_exchange(hbench, serve):
    server = serve(lambda body: "word " * 1000)

    result = hbench(*server.arguments, *ECHO, "+dataset.task.turns=7", "+dataset.task.count=1")

    sent = [message["content"] for message in server.bodies[-1]["messages"]]
    assert sent[::2] == [
        "Rules. More rules.",
        "episode 0 turn 0",
        "episode 0 turn 1\n\n[NOTICE] 6 messages are omitted.",
        "episode 0 turn 5",
        "episode 0 turn 6",
    ]
    assert len(result.predictions[0]["details"]["history"]) == 16


def test_every_shortening_takes_turns_and_has_both_ends():
    history = [ChatHistoryItem("agent" if place % 2 else "user", f"<{place}>") for place in range(11)]

    options = list(shortenings(history, 3))

    assert [omitted for _, omitted in options] == [0, 2, 4, 6]
    for messages, _ in options:
        assert [message.role for message in messages] == ["user", "assistant"] * (len(messages) // 2) + [
            "user"
        ]
        assert (messages[2].content[:3], messages[-1].content) == ("<2>", "<10>")
    assert segments([Message("user", "extraordinary x_1, é\n")]) == 7


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_cancels_episodes_and_resuming_plays_them_again(hbench, serve, workers):
    async def answer(body):
        if "episode 2" in prompt_of(body) and stalling:
            stalled.append(body)
            await asyncio.sleep(600)
        return "Fine."

    stalling, stalled, server = True, [], serve(answer)
    arguments = *server.arguments, *ECHO, "run_dir=run"
    process = hbench.spawn(*arguments, f"runner.workers={workers}")
    wait_until(lambda: stalled)

    process.send_signal(signal.SIGINT)
    saved = hbench.finish(process, status=130).predictions
    assert count("cancelled") >= 1
    assert "2" not in [line["id"] for line in saved]
    assert count("released") == count("built")

    stalling, played = False, count("played")
    assert statuses(hbench(*arguments)) == ["completed"] * 4
    assert count("played") - played == 4 - len(saved)


@pytest.mark.parametrize("runner", ["local", "dask"])
def test_each_worker_builds_and_releases_one_task(hbench, serve, runner):
    settings = f"runner={runner}", "runner.workers=2", "+dataset.task.count=40", "+dataset.task.turns=1"

    result = hbench.finish(hbench.spawn(*serve().arguments, *ECHO, *settings))

    assert (overall(result)["total"], result.headline["value"], count("played")) == (40, 0.5, 40)
    processes = {pid for pid, _ in events()}
    assert len(processes) > 1
    assert {(events()[pid, "built"], events()[pid, "released"]) for pid in processes} == {(1, 1)}


def test_scoring_again_needs_no_server_and_a_changed_task_is_not_resumed(hbench, serve):
    server = serve()
    hbench(*server.arguments, *ECHO, "run_dir=run", "mode=infer", "dataset.task.turns=2")

    assert (
        "different run: task.turns was 2 and is now 3."
        in hbench(*server.arguments, *ECHO, "run_dir=run", "+dataset.task.turns=3", status=2).stderr
    )
    server.close()
    result = hbench("mode=eval", "run_dir=run", "dataset.evaluator.score_key=even")
    assert (result.headline["metric"], result.headline["correct"], count("played")) == ("accuracy", 2, 4)


def test_a_failing_calculate_overall_loses_nothing(hbench, serve):
    result = hbench(
        *serve().arguments, "dataset=agent_task", "dataset.task._target_=my_tasks.BadOverall", status=1
    )

    assert "calculate_overall failed: ZeroDivisionError" in result.stderr
    assert (overall(result)["total"], overall(result)["custom"], len(result.predictions)) == (4, None, 4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["dataset=agent_task"], "dataset.task._target_"),
        (
            ["dataset=agent_task", "dataset.task._target_=my_tasks.NoTask"],
            "no subclass of hbench.agents.Task",
        ),
        (
            ["dataset=agent_task", "dataset.task._target_=my_tasks.BadStart"],
            "no container (my_tasks.py, line",
        ),
        ([*ECHO, "+dataset.task.concurrency=0"], "concurrency 0"),
        ([*ECHO, "inferencer=gen"], "inferencer=agent"),
        (["inferencer=agent"], "plays an agent task"),
    ],
)
def test_a_slip_is_reported_before_any_request(hbench, serve, arguments, message):
    server = serve()
    assert message in hbench(*server.arguments, *arguments, status=2).stderr
    assert not server.bodies


def test_the_manuals_task_is_short_and_runs(hbench, serve):
    def halving(body):
        low, high = 1, 100
        for hint in [message["content"] for message in body["messages"][2::2]]:
            low, high = ((low + high) // 2 + 1, high) if hint == "Higher." else (low, (low + high) // 2 - 1)
        return f"I guess {(low + high) // 2}."

    files, server = write_page_files("agent-tasks.md"), serve(halving)

    full, hurried = (hbench(*words, f"model.url={server.url}") for words in page_commands("agent-tasks.md"))

    assert len(files["guessing.py"].splitlines()) < 40
    assert (full.headline["metric"], full.headline["value"]) == ("success_rate", 1)
    assert (hurried.headline["metric"], hurried.headline["wrong"]) == ("accuracy", 4)
    assert len(read_jsonl(next(full.run_dir.glob("scores/*/*.jsonl")))) == 4


def test_every_turn_has_the_system_prompt(hbench, serve):
    server = serve()

    hbench(*server.arguments, *ECHO, "dataset.system=Be brief.")

    assert [body["messages"][0] for body in server.bodies] == [{"role": "system", "content": "Be brief."}] * 8


def test_indices_may_be_numpys(hbench, serve):
    result = hbench(*serve().arguments, "dataset=agent_task", "dataset.task._target_=my_tasks.Numbered")

    assert [score["id"] for score in result.scores] == ["0", "1", "2"]
    assert "may be too high" not in result.stdout


def test_a_mistyped_score_key_suggests_the_right_one(hbench, serve):
    result = hbench(*serve().arguments, *ECHO, "evaluator.score_key=evn", status=1)

    assert "Correct evaluator.score_key. Did you mean even?" in result.stderr


def test_a_task_may_change_the_working_folder(hbench, serve):
    result = hbench(*serve().arguments, "dataset=agent_task", "dataset.task._target_=my_tasks.Moves")

    assert (result.headline["n"], result.headline["failed"]) == (2, 0)
    assert not list((hbench.folder / "elsewhere").iterdir())
