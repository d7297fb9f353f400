"""τ²-bench against its authors' recordings, tool cases and gold states, and then played live."""

import ast
import asyncio
import gzip
import json
import re
import shutil
from collections import Counter
from functools import cache
from pathlib import Path

import msgspec
import pytest

from hbench.agents import Refusal, ToolEpisode
from hbench.agents.tau2.conversation import Conversation
from hbench.agents.tau2.files import DataFolder
from hbench.agents.tau2.records import Calculator
from hbench.agents.tau2.task import Scenario
from hbench.records import Request, ToolCall
from tests.support import shared
from tests.support.docs import page_commands
from tests.support.tool_agents import CallingServer, call, in_order, turn_of

# Python's and pydantic's own errors, of which only the fact is compared.
NOT_THE_TOOLS_WORDS = re.compile(
    r"Error: (\d+ validation error|\w+\.\w+\(\) (got|missing)|.*\(\) argument after)"
)


def read(relative):
    path = shared("data/tau2_bench") / relative
    return json.loads(gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes())


@cache
def folder(domain):
    return DataFolder(str(shared("data/tau2_bench")), domain)


@cache
def tasks(domain, split="base", name="tasks.json"):
    return {task.id: task for task in folder(domain).tasks(name, split)}


def data(domain):
    return f"dataset=tau2_{domain}", f"dataset.path={shared('data/tau2_bench')}"


def rows(result):
    return {row["metric"]: row["value"] for row in result.summary["results"]}


@pytest.fixture
def agent(serve):
    return lambda answer: serve(answer, kind=CallingServer)


@pytest.mark.parametrize(
    ("name", "domain", "solved", "calls", "faults"),
    [
        ("gpt-4.1_retail", "retail", 34, 299, 12),
        ("gpt-4.1_airline", "airline", 10, 148, 1),
        ("gpt-4.1_telecom", "telecom", 18, 689, 0),
        ("gpt-4.1_telecom_solo", "telecom", 20, 626, 2),
        ("qwen2.5-7b_airline", "airline", 9, 344, 79),
    ],
)
def test_replay_gives_every_recorded_reward_and_result(hbench, name, domain, solved, calls, faults):
    file = f"recorded/{name}.json.gz"
    recorded = {each["task_id"]: each for each in read(file)["simulations"]}

    result = hbench("model=replay", f"model.path={shared('data/tau2_bench') / file}", *data(domain))

    rewards = {id: each["reward_info"]["reward"] for id, each in recorded.items()}
    assert {score["id"]: score["score"] for score in result.scores} == rewards
    assert (result.headline["correct"], result.headline["failed"]) == (solved, 0)
    seen = Counter()
    for line in result.predictions:
        ours = [entry for entry in line["details"]["history"] if entry["role"] == "tool"]
        ours = [entry for entry in ours if entry["name"] != "done"]
        theirs = [message for message in recorded[line["id"]]["messages"] if message["role"] == "tool"]
        for entry, message in zip(ours, theirs, strict=True):
            assert ("fault" in entry) == message["error"]
            assert entry["content"] == message["content"] or NOT_THE_TOOLS_WORDS.match(message["content"])
            seen.update(calls=1, faults=message["error"])
    assert seen == Counter(calls=calls, faults=faults)


@pytest.mark.parametrize("domain", ["retail", "airline", "telecom"])
def test_the_tools_answer_as_the_authors_do(domain):
    async def play(case):
        task = tasks(domain, None)[case["task_id"]] if domain == "telecom" else tasks(domain)["0"]
        talk = Conversation(folder(domain), task, solo=False, max_steps=9, max_errors=9)
        episode = ToolEpisode(
            Request(id="", prompt="", max_out_len=1), {}, tool_timeout_s=None, max_result_chars=None
        )
        for each in case["calls"] if domain == "telecom" else case:
            tools = talk.tools if each["requestor"] == "assistant" else talk._customer_tools
            result = await episode.run(ToolCall(each["name"], json.dumps(each["arguments"])), tools)
            assert result.is_error == each["error"], each
            assert result.content == each["content"] or NOT_THE_TOOLS_WORDS.match(each["content"])
        if domain == "telecom":
            assert {key: talk._domain.state()[key] for key in case["final_user_db"]} == case["final_user_db"]

    cases = read(f"domains/{domain}/tool_cases.json")
    assert len(cases) == {"retail": 59, "airline": 48, "telecom": 44}[domain]
    for case in cases:
        asyncio.run(play(case))


@pytest.mark.parametrize("domain", ["retail", "airline"])
def test_the_gold_actions_give_the_authors_states(domain):
    files = folder(domain)
    ours = {id: task.gold_state(files.kind, files.database) for id, task in tasks(domain).items()}
    assert ours == read(f"domains/{domain}/gold_changes.json")


def test_the_gold_actions_meet_the_assertions_of_every_telecom_task():
    files = folder("telecom")
    assert len(tasks("telecom", None)) == 2285
    for task in tasks("telecom", None).values():
        domain, actions = task.start(files.kind, files.database), task.evaluation_criteria.actions
        for action in actions:
            getattr(domain if action.requestor == "assistant" else domain.phone, action.name)(
                **action.arguments
            )
            domain.sync()
        assert not list(
            task.misses(domain, files.database, [], [(each.name, each.arguments) for each in actions])
        )


def simulation(task, *, gold=True, trial=0):
    """An episode in which each party makes its gold calls, and the agent says what it must."""
    criteria, messages = task["evaluation_criteria"], [{"role": "assistant", "content": "Hi"}]
    messages.append({"role": "user", "content": "Help."})
    for action in (criteria["actions"] or ()) if gold else ():
        calling = {"role": action.get("requestor", "assistant"), "tool_calls": [action]}
        asked, done = {"role": "assistant", "content": "Do it."}, {"role": "user", "content": "Done."}
        messages += [asked, calling, done] if calling["role"] == "user" else [calling]
    facts = criteria["communicate_info"] if gold else None
    messages += [{"role": "assistant", "content": f"So: {' '.join(facts or ())}"}]
    messages += [{"role": "user", "content": "###STOP###"}]
    return {"task_id": task["id"], "trial": trial, "messages": messages, "reward_info": {"reward": 0.5}}


def results_file(tasks, simulations, **info):
    Path("results.json").write_text(json.dumps({"info": info, "tasks": tasks, "simulations": simulations}))
    return "model=replay", "model.path=results.json"


def approving(body):
    expected = body["messages"][1]["content"].rpartition("expectedOutcomes:")[2]
    findings = [{"metExpectation": True}] * len(ast.literal_eval(expected.strip()))
    return f"```json\n{json.dumps({'results': findings})}\n```"


@pytest.mark.parametrize(
    ("domain", "name", "count", "idle"),
    [
        ("retail", "tasks.json", 114, 6),
        ("retail", "tasks_v0.2.0.json", 114, 7),
        ("airline", "tasks.json", 50, 23),
        ("airline", "tasks_v0.2.0.json", 50, 19),
        ("telecom", "tasks.json.gz", 114, 0),
    ],
)
def test_gold_actions_pass_every_task_and_doing_nothing_passes_few(hbench, agent, domain, name, count, idle):
    chosen = [task for task in read(f"domains/{domain}/{name}") if task["id"] in tasks(domain)]
    replay = results_file(chosen, [simulation(task) for task in chosen])
    judge = agent(approving).role("judge") if domain == "retail" else []

    result = hbench(*replay, *data(domain), *judge)

    assert (result.headline["correct"], result.headline["n"]) == (count, count)
    assert rows(result)["do_nothing"] == pytest.approx(100 * idle / count, abs=1e-3)


def test_pass_k_of_the_recorded_tau_bench_rewards_is_as_published(hbench):
    recorded = json.loads(
        gzip.decompress(shared("data/tau_bench/airline/gpt-4o-airline.json.gz").read_bytes())
    )
    task = next(each for each in read("domains/airline/tasks.json") if each["id"] == "7")
    copies = [task | {"id": str(number)} for number in range(50)]
    episodes = [
        simulation(copies[row["task_id"]], gold=row["reward"] == 1, trial=row["trial"]) for row in recorded
    ]

    result = hbench(*results_file(copies, episodes), *data("airline"))

    assert [round(rows(result)[f"pass^{k}"], 1) for k in (1, 2, 3, 4)] == [42.0, 27.3, 22.0, 20.0]


def test_a_recording_that_is_cut_short_or_broke_down_is_no_success(hbench):
    chosen = read("domains/airline/tasks.json")[:4]
    episodes = [simulation(task) for task in chosen[:3]]
    del episodes[0]["messages"][-1], episodes[1]["messages"][-1]
    episodes[1]["termination_reason"] = "infrastructure_error"

    result = hbench(*results_file(chosen, episodes), *data("airline"), status=1)

    assert [score["outcome"] for score in result.scores] == ["wrong", "failed", "correct"]
    assert "1 of its tasks have no episode" in result.stdout


def test_a_recording_with_uneven_trials_says_why_its_two_scores_differ(hbench):
    chosen = [task for task in read("domains/airline/tasks.json") if task["id"] in ("7", "8")]
    episodes = [simulation(chosen[0], trial=trial) for trial in range(3)]

    result = hbench(*results_file(chosen, [*episodes, simulation(chosen[1], gold=False)]), *data("airline"))

    assert (rows(result)["success_rate"], rows(result)["pass^1"]) == (75, 50)
    assert "1 to 3 episodes each" in result.stdout


def customer_of(*replies):
    return in_order(*replies, "Thanks. ###STOP###")


def test_a_model_that_does_nothing_gets_the_do_nothing_score(hbench, agent):
    model, customer = agent(lambda body: "I cannot."), agent(customer_of("Help."))
    command = page_commands("tau2.md")[0]

    result = hbench(*command[:2], data("airline")[1], *model.arguments[1:], *customer.role("customer"))

    assert (result.headline["correct"], rows(result)["do_nothing"]) == (23, 46)
    assert "does nothing passes 23 of these 50" in result.stdout
    assert "τ²-bench 1.0.1" in result.stdout
    assert result.summary["perf"][0]["requests"] == 50


def test_each_party_sees_only_its_own_calls(hbench, agent):
    prompts = read("prompts.json")
    model = agent(in_order(None, [call("get_customer_by_id", customer_id="C1001")], "Reboot, please."))
    customer = agent(customer_of("No data.", [call("reboot_device"), call("resume_line")]))

    result = hbench(*model.arguments, *data("telecom"), *customer.role("customer"), "dataset.limit=1")

    def roles(body):
        return [message["role"] for message in body["messages"]]

    assert roles(model.bodies[-1]) == ["system", "assistant", "user", "assistant", "tool"]
    assert roles(customer.bodies[-1]) == ["system", "user", "assistant", "user", "assistant", "tool", "tool"]
    assert model.bodies[0]["tools"] == read("domains/telecom/tools.json")
    assert customer.bodies[0]["tools"] == read("domains/telecom/user_tools.json")
    assert model.bodies[0]["messages"][0]["content"].startswith(
        f"<instructions>\n{prompts['agent_instruction']}"
    )
    assert model.bodies[0]["messages"][1]["content"] == prompts["greeting"]
    assert customer.bodies[-1]["messages"][-1]["content"] == "Error: Tool 'resume_line' not found."
    assert result.predictions[0]["details"]["episode"].items() >= {"calls": 1, "malformed_calls": 0}.items()


def test_a_customer_whose_protocol_has_no_tools_is_refused(hbench, agent):
    model = agent(lambda body: "Hello.")
    customer = "model@customer=vllm_completions", f"customer.url={model.url}"

    result = hbench(*model.arguments, *data("telecom"), *customer, "dataset.limit=1", status=1)

    assert "The customer has tools" in result.stderr
    assert not model.bodies


def test_a_scenario_is_written_as_the_authors_write_it():
    example = read("prompts.json")["scenario_example"]
    assert str(msgspec.convert(example["user_scenario"], Scenario)) == example["text"]


@pytest.mark.parametrize(
    ("reply", "limit", "outcome", "note", "turns"),
    [
        ("", 200, "unparsed", "agent_error", 1),
        ([("calculate", "{2+")], 200, "unparsed", "agent_error", 1),
        ([call("get_user_details", user_id="nobody")] * 5, 200, "wrong", "too_many_errors", 2),
        ([call("calculate", expression="1+1")], 6, "wrong", "max_steps", 3),
    ],
)
def test_an_episode_that_ends_badly_scores_0_even_where_doing_nothing_passes(
    hbench, agent, reply, limit, outcome, note, turns
):
    model, customer = agent(lambda body: reply), agent(customer_of("Help."))
    settings = "dataset.limit=1", f"dataset.max_steps={limit}"

    result = hbench(*model.arguments, *data("airline"), *customer.role("customer"), *settings)

    assert (result.scores[0]["outcome"], result.scores[0]["note"].split(":")[0]) == (outcome, note)
    assert (rows(result)["do_nothing"], len(model.bodies)) == (100, turns)


@pytest.mark.parametrize(
    ("verdict", "outcome"),
    [
        ('{"results": [{"metExpectation": false}]}', "wrong"),
        ('{"results": []}', "failed"),
        ("Yes.", "failed"),
    ],
)
def test_a_judge_must_accept_each_assertion(hbench, agent, verdict, outcome):
    task = read("domains/retail/tasks.json")[2]
    task["evaluation_criteria"]["nl_assertions"] = ["The agent is polite."]
    judge = agent(lambda body: verdict)

    result = hbench(
        *results_file([task], [simulation(task)]), *data("retail"), *judge.role("judge"), status=None
    )

    assert result.scores[0]["outcome"] == outcome
    assert "\ntool: " in judge.bodies[0]["messages"][1]["content"]


@pytest.fixture
def checkout(hbench):
    """The authors' layout, which has no schemas or prompts, with a few of telecom's tasks."""
    root = Path("tau2-bench/data/tau2")
    made_here = shutil.ignore_patterns("*tools.json", "prompts.json", "initial_state.json", "*.gz", "retail")
    shutil.copytree(shared("data/tau2_bench"), root, ignore=made_here)
    chosen = [task for task in read("domains/telecom/tasks.json.gz") if task["id"] in tasks("telecom")][:3]
    (root / "domains/telecom/tasks.json").write_text(json.dumps(chosen))
    return chosen


def test_solo_mode_runs_from_the_authors_checkout_without_a_customer(hbench, agent, checkout):
    def solver(body):
        actions = next(golds) if not turn_of(body) else []
        return [call(each["name"], **each["arguments"]) for each in actions] or [
            call("toggle_data"),
            call("done"),
        ]

    golds = (task["evaluation_criteria"]["actions"] for task in checkout)
    model = agent(solver)

    result = hbench(*page_commands("tau2.md")[2], *model.arguments[1:], "model.batch_size=1")

    assert (result.headline["dataset"], result.headline["correct"]) == ("tau2_telecom_solo", 3)
    assert (len(model.bodies[0]["tools"]), model.bodies[0]["tool_choice"]) == (44, "required")
    assert checkout[0]["ticket"] in model.bodies[0]["messages"][0]["content"]
    assert "prompts and tool descriptions are in hbench's words" in result.stdout


@pytest.mark.parametrize(
    ("domain", "name"),
    [("retail", "tools"), ("airline", "tools"), ("telecom", "tools"), ("telecom", "user_tools")],
)
def test_our_schemas_have_the_authors_tools_and_arguments(domain, name):
    def shape(schema):
        parameters = schema["parameters"]
        return list(parameters["properties"]), parameters.get("required", [])

    bare = DataFolder(str(shared("data/tau2_bench")), domain)
    bare.has_schemas, bare.database = False, folder(domain).database
    ours = bare.agent_schemas if name == "tools" else bare.customer_schemas

    theirs = [each["function"] for each in read(f"domains/{domain}/{name}.json")]
    assert {name: shape(schema) for name, schema in ours.items()} == {
        each["name"]: shape(each) for each in theirs
    }
    assert all(schema["description"] for schema in ours.values())


@pytest.mark.parametrize(
    "expression",
    ["9**9**9", "(", "()", "1/0", "-" * 100_000 + "1", "(-8)**0.5", "1...", "2(3)"],
    ids=lambda text: text[:9],
)
def test_the_calculator_refuses_what_it_cannot_work_out(expression):
    with pytest.raises(Refusal):
        Calculator().calculate(expression)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["dataset.path=."], "has no folder domains/airline"),
        (["dataset.split=tset"], "Did you mean test?"),
        (["dataset.solo=true"], "Only telecom's tasks have a solo mode"),
        (["dataset.tasks=split_tasks.json"], "is not a list of τ²-bench tasks"),
        (["model=replay", "model.path=recorded/gpt-4.1_retail.json.gz"], "Use dataset=tau2_retail"),
        (
            ["model=replay", "model.path=../tau_bench/airline/gpt-4o-airline.json.gz"],
            "not a τ²-bench results file",
        ),
    ],
)
def test_a_slip_is_reported_before_any_request(hbench, serve, arguments, message):
    server, root = serve(), shared("data/tau2_bench")
    model = [] if "model=replay" in arguments else server.arguments
    arguments = [each.replace("model.path=", f"model.path={root}/") for each in arguments]

    assert message in hbench(*model, *data("airline"), *arguments, status=2).stderr
    assert not server.bodies
