"""Names and tags, `hbench runs`, `hbench show` and completion."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from aiohttp import web

from hbench.store import RunFolder
from tests.support import ROOT, read_jsonl, release, shared, write_jsonl
from tests.support.docs import page_commands
from tests.support.runs import as_json, edit_run, number_asked, replay_sums, right_answer, write_sums
from tests.support.tool_agents import CallingServer, call, in_order


def shown(hbench, *arguments):
    return json.loads(hbench("show", *arguments, "--json").stdout)


def listed(hbench, *arguments):
    return json.loads(hbench("runs", *arguments, "--json").stdout)


@pytest.fixture
def two(hbench):
    """`a` gets sums 0 and 1 wrong, and `b` 1, 2 and 3."""
    replay_sums(hbench, "a", 8, [0, 1], "name=1.10", "tags=nightly,gpu=h100")
    replay_sums(hbench, "b", 8, [1, 2, 3], "name=after", "tags=nightly")


def test_runs_are_listed_latest_first_with_their_labels_and_scores(hbench, two):
    Path("other").mkdir()
    Path("other/run.json").write_text('{"of": "another program"}')

    assert [(run["name"], run["tags"], run["results"][0]["value"]) for run in listed(hbench)] == [
        ("after", ["nightly"], 62.5),
        ("1.10", ["nightly", "gpu=h100"], 75),
    ]
    assert "accuracy 62.50 (n=8)" in hbench("runs").stdout
    for choice in (["--tag", "nightly", "--tag", "gpu=h100"], ["--grep", "H100"], ["a"]):
        assert [run["path"] for run in listed(hbench, *choice)] == ["a"]
    assert "latest 1 of 2" in hbench("runs", "-n", 1).stdout
    assert "No run was found" in hbench("runs", "other").stdout


def test_a_run_is_named_by_its_name_last_or_the_start_of_its_id(hbench, two):
    edit_run("a", lambda run: run.update(id="12e4000000000000"))
    edit_run("b", lambda run: run.update(id="12ff000000000000"))

    for words in (["1.10", "after"], ["last~1", "last"], ["12e4", "12f"]):
        assert [run["source"] for run in as_json(hbench, *words)["runs"]] == ["a", "b"]
    assert hbench("mode=viz", "run_dir=after", "name=renamed").stdout.count("62.50")
    assert [run["name"] for run in listed(hbench)] == ["renamed", "1.10"]
    assert replay_sums(hbench, "c", 8, [], "baseline=12e4").summary["baseline"]["runs"][0]["source"] == "a"
    for words, remedy in (
        (["show", "12"], "starts the ids of 2 runs"),
        (["show", "renamd"], "Did you mean renamed?"),
        (["show", "last~9"], "is no run folder"),
        (["compare", "a", "nothing"], "see hbench runs"),
        (["name=last"], "no run can have that name"),
        (["show", "a", "--outcome", "wrng"], "Did you mean wrong?"),
        (["show", "a", "--outcome", "fixed"], "needs two runs"),
        (["show", "a", "--id", "x"], "Its ids begin"),
        (["show", "a", "--dataset", "sum"], "Did you mean sums?"),
    ):
        assert remedy in hbench(*words, status=2).stderr


def test_a_run_is_never_its_own_baseline(hbench):
    replay_sums(hbench, "monday", 30, [], "name=nightly")

    for baseline in ("nightly", "nightly", "last"):  # the later two resume it
        words = "name=nightly", f"baseline={baseline}", "max_drop=1"
        result = replay_sums(hbench, "tuesday", 30, range(20), *words, status=3)
        assert result.summary["baseline"]["runs"][0]["source"] == "monday"

    assert "baseline=monday" in RunFolder.open("tuesday").manifest.command
    assert [run["status"] for run in listed(hbench)] == ["gate failed", "finished"]
    assert "2 runs are called nightly" in hbench("show", "nightly").stderr


def test_a_sweep_is_one_run_wherever_it_lies(hbench, serve, tmp_path_factory):
    far = tmp_path_factory.mktemp("far") / "sweep"
    hbench("-m", *serve(right_answer).arguments, write_sums(3), "seed=1,2", "name=seeds", f"run_dir={far}")

    [sweep] = listed(hbench)

    assert (sweep["name"], [job["job"] for job in sweep["jobs"]]) == ("seeds", ["seed=1", "seed=2"])
    assert as_json(hbench, "seeds")["accuracy"][0]["n"] == 3
    assert shown(hbench, "last/seed=2")["id"] == sweep["jobs"][1]["id"]
    assert hbench("show", "last").stdout.count("accuracy 100.00") == 2
    assert [row["job"] for row in shown(hbench, "seeds", "--grep", "2 + 2")["samples"]] == [
        "seed=1",
        "seed=2",
    ]


def test_samples_are_chosen_by_outcome_id_or_text(hbench, two):
    def golds(*choice):
        return [int(row["gold"]) for row in shown(hbench, "after", *choice)["samples"]]

    [row] = shown(hbench, "b", "--outcome", "wrong", "--grep", "3 + 3")["samples"]

    assert "What is 3 + 3?" in str(row["prompt"])
    assert (row["reply"], int(row["answer"]), row["outcome"]) == ("-1", -1, "wrong")
    assert golds("--outcome", "wrong,failed") == [2, 4, 6]
    assert golds("--id", row["id"]) == [6]
    assert golds("--grep", "WHAT IS [67]") == [12, 14]
    assert golds("--grep", "(") == []
    said = hbench("show", "b", "--outcome", "wrong", "-n", 2).stdout
    assert (said.count("=== sample"), "3 of 8 samples match" in said) == (2, True)
    assert shown(hbench, "b")["results"][0]["value"] == 62.5


def test_two_runs_show_their_flips(hbench, two):
    flips = shown(hbench, "a", "b")

    assert (flips["n"], flips["fixed"], flips["broken"]) == (8, 1, 2)
    assert [(row["change"], row["a"]["reply"], row["b"]["reply"]) for row in flips["flips"]] == [
        ("fixed", "-1", "0"),
        ("broken", "4", "-1"),
        ("broken", "6", "-1"),
    ]
    said = hbench("show", "a", "b", "--outcome", "broken").stdout
    assert (said.count("=== sample"), "B fixed 1 and broke 2" in said) == (2, True)


def test_further_evaluators_are_shown_and_can_choose(hbench, serve):
    hbench(*serve(right_answer).arguments, write_sums(2), "evaluators=[number,exact]")

    rows = shown(hbench, "last", "--samples")["samples"]

    assert [(row["outcome"], row["evaluators"]["exact"]["outcome"]) for row in rows] == [
        ("correct", "wrong")
    ] * 2
    assert shown(hbench, "last", "--outcome", "wrong")["matched"] == 0
    assert shown(hbench, "last", "--outcome", "wrong", "--evaluator", "exact")["matched"] == 2


def test_a_failed_reasoning_run_is_shown_and_its_text_stays_text(hbench, serve):
    def answer(body):
        if number_asked(body) == 1:
            return web.Response(status=400, text="no good")
        return f"<think>{'Hm. ' * 2000}</think>\x1b[2J[bold]\n=== sample 9\n0"

    hbench(*serve(answer).arguments, write_sums(2), "repeats=2", "name=\x1b[31mred", status=1)

    said = hbench("show", "last", "--samples").stdout

    assert "\x1b" not in said + hbench("runs").stdout + hbench("show", "last").stdout
    assert [line[:3] for line in said.splitlines()].count("===") == 4
    assert all(text in said for text in ("reasoning", "characters left out", "no good", "draw 2", "[bold]"))
    assert "characters left out" not in hbench("show", "last", "--full").stdout


def test_every_stored_run_is_listed_and_shown_untouched(hbench):
    release.lay_out(hbench.folder)
    before = {path: path.stat().st_mtime_ns for path in Path().rglob("*")}

    statuses = {run["path"]: run["status"] for run in listed(hbench)}

    assert statuses.keys() == {"scored", "timed", *release.RUNS}
    assert (statuses["killed"], statuses["multirun"]) == ("killed", "finished")
    for name in statuses:
        assert f"Files: {name}" in hbench("show", name).stdout
        assert "samples match" in hbench("show", name, "--samples").stdout
    assert len(shown(hbench, "killed", "--outcome", "unscored")["samples"]) == 4
    assert before == {path: path.stat().st_mtime_ns for path in Path().rglob("*")}
    with RunFolder.claim(Path("killed")):
        assert shown(hbench, "killed")["status"] == "running"


def test_an_episode_shows_its_transcript_with_tool_calls_and_results(hbench):
    shutil.copytree(release.FORMAT_1 / "agent", "agent")
    [path] = Path("agent/predictions").glob("*/*.jsonl")
    episode = next(line for line in read_jsonl(path) if not line["error"])
    episode["details"]["history"] = [
        {"role": "user", "content": "Cancel my order."},
        {"role": "agent", "content": "", "tool_calls": [{"name": "cancel", "arguments": '{"id": 7}'}]},
        {"role": "tool", "content": "Order 7 has shipped", "is_error": True},
        {"role": "agent", "content": "I cannot."},
    ]
    episode["turns"] = [{"reasoning": "Look it up."}, {"text": "I cannot."}]
    write_jsonl(path, [episode])

    said = hbench("show", "agent", "--grep", "has shipped").stdout

    assert [" ".join(line.split()) for line in said.splitlines()[1:6]] == [
        "user Cancel my order.",
        "reasoning Look it up.",
        'tool call cancel({"id": 7})',
        "tool error Order 7 has shipped",
        "agent I cannot.",
    ]


def test_a_live_episode_shows_each_partys_calls_and_both_are_cached(hbench, serve):
    model = serve(
        in_order(None, [call("get_customer_by_id", customer_id="C1001")], "Reboot."), kind=CallingServer
    )
    says = in_order("No data.", [call("reboot_device")], "###STOP###")
    customer = serve(says, kind=CallingServer)
    task = "dataset=tau2_telecom", f"dataset.path={shared('data/tau2_bench')}", "dataset.limit=1"
    for _ in range(2):
        result = hbench(*model.arguments, *task, *customer.role("customer"), "cache=true")

    said = hbench("show", "last", "--samples").stdout

    assert (len(model.bodies), len(customer.bodies), result.summary["cache"][0]["hits"]) == (2, 3, 2)
    assert "3 requests to served were answered from the cache" in result.stdout
    assert re.search(r"\ntool call +get_customer_by_id\(.*\ntool result +.*C1001", said)
    assert re.search(r"\ncustomer's tool call +reboot_device\(.*\ncustomer's tool result ", said)


def test_the_manuals_commands_run(hbench, serve):
    server = serve(lambda body: "It is 0" if "Be brief" in str(body) else right_answer(body))
    write_sums(4, "questions.jsonl")

    said = [
        hbench(*words, *([f"model.url={server.url}"] if "=" in words[0] else [])).stdout
        for words in page_commands("finding-runs.md")
    ]

    assert "B fixed 0 and broke 3" in said[-2]


def test_completion_offers_what_fits_the_line(hbench, two):
    for line, offered in {
        "sh": ["show"],
        "dataset=gsm": ["dataset=gsm8k"],
        "datasets=mmlu,hella": ["datasets=mmlu,hellaswag"],
        "model=vllm_api model.ur": ["model.url="],
        "model.ur": [],
        "mode=p": ["mode=perf"],
        "cache=": ["cache=false", "cache=refresh", "cache=true"],
        "baseline=af": ["baseline=after"],
        "compare last ": ["1.10", "after", "last"],
        "show last --outc": ["--outcome"],
        "show last --outcome w": ["wrong"],
        "dataset.path=": [],
        "model=nothing 'unclosed": [],
    }.items():
        assert hbench("completion", f"--line=hbench {line}").stdout.split() == offered, line


@pytest.mark.slow
def test_bash_completes_after_an_equals_sign(hbench):
    program = hbench.folder / "hbench"
    program.write_text(f'#!/bin/sh\nexec {sys.executable} -m hbench "$@"\n')
    program.chmod(0o755)
    press_tab = 'COMP_LINE="hbench mode=pe"; COMP_POINT=14; _hbench ./hbench pe; echo "${COMPREPLY[@]}"'
    script = f"{hbench('completion', 'bash').stdout}\n{press_tab}"

    said = subprocess.check_output(
        ["bash", "-c", script], env=os.environ | {"PYTHONPATH": str(ROOT)}, text=True
    )

    assert said == "perf\n"
