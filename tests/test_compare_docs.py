"""The commands on the pages about comparing runs and gating on them."""

import shlex
from pathlib import Path

import yaml

from tests.support.docs import page_commands, page_files
from tests.support.runs import right_answer, write_sums


def test_two_precisions_are_compared(hbench):
    *runs, compare = page_commands("compare.md")[:3]
    for command in runs:
        hbench(*command, "dataset.limit=2")

    said = hbench(*compare).stdout

    assert "bfloat16" in said and "Gate max_drop 1 passed" in said


def test_each_step_of_a_sweep_is_held_against_the_lightest(hbench, serve):
    result = hbench(*page_commands("compare.md")[-1], f"model.url={serve().url}")

    assert [gate["passed"] for gate in result.summary["gates"]] == [True]
    assert [row["requests"] for row in result.summary["perf"]] == [48] * 3


def test_two_servers_are_measured_in_rounds(hbench, serve):
    words = [word for word in page_commands("compare.md")[3] if not word.startswith("model.url")]

    result = hbench(
        *words, f"model.url={serve().url},{serve().url}", "load.requests=64", "dataset.input_len=8"
    )

    assert "from 8 interleaved rounds" in result.stdout


def test_the_workflows_gate_passes_an_equal_server_and_stops_a_worse_one(hbench, serve):
    [workflow] = page_files("gates.md").values()
    [step] = [
        step for step in yaml.safe_load(workflow)["jobs"]["gate"]["steps"] if step.get("name") == "Gate"
    ]
    sound = serve(right_answer)
    hbench(*sound.arguments, write_sums(400, "questions.jsonl"), "run_dir=baseline")

    for server, status in ((sound, 0), (serve(), 3)):
        _, *words = shlex.split(step["run"].replace("$CANDIDATE_URL", server.url))
        hbench(*words, status=status)
        assert ("<failure" in Path("gates.xml").read_text()) == bool(status)
        assert Path("candidate").rename(f"exit-{status}").joinpath("summary.md").exists()
