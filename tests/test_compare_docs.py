"""The commands on the page about comparing runs."""

from tests.support.docs import page_commands


def test_two_precisions_are_compared(hbench):
    *runs, compare, _ = page_commands("compare.md")
    for command in runs:
        hbench(*command, "dataset.limit=2")

    said = hbench(*compare).stdout

    assert "bfloat16" in said and "Gate max_drop 1 passed" in said


def test_each_step_of_a_sweep_is_held_against_the_lightest(hbench, serve):
    result = hbench(*page_commands("compare.md")[-1], f"model.url={serve().url}")

    assert [gate["passed"] for gate in result.summary["gates"]] == [True]
    assert [row["requests"] for row in result.summary["perf"]] == [48] * 3
