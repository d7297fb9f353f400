"""The pages about benchmarks and groups, with the shared copies standing in for the hub."""

import re

import pytest
import yaml

from bench import hub_rows
from tests.support import ROOT, benchmark_table, shared
from tests.support.benchmarks import BENCHMARKS
from tests.support.docs import page_commands, page_files, write_page_files


@pytest.mark.parametrize(
    "page, last",
    [
        ("benchmarks.md", ("arc", 40)),
        ("benchmark-notes.md", ("needle", 30)),
        ("adding-benchmarks.md", ("capitals", 2)),
        ("groups.md", ("aime24", None)),
    ],
)
def test_the_commands_run(page, last, hbench, serve, monkeypatch):
    monkeypatch.setenv("HBENCH_DATA", str(shared("data")))
    if page_files(page):
        write_page_files(page)
    server = serve()
    for command in page_commands(page):
        result = hbench(*command, *[f"model.url={server.url}"] * ("model=vllm_api" in command))
        assert command[0] == "list" or result.headline["value"] is not None
    assert result.headline["dataset"] == last[0] and last[1] in (None, result.headline["n"])


def test_the_commands_that_fill_a_data_folder_run(hbench, serve, hub):
    for repository, name in (("openai/gsm8k", "gsm8k"), ("baber/piqa", "piqa")):
        ((config, splits),) = getattr(hub_rows, name)(shared(f"data/{name}")).items()
        rows = next(iter(splits.values()))[:3]
        hub.add(repository, {config: dict.fromkeys(["test", "validation", "train"], rows)})
    fetch, listing, run = page_commands("benchmark-data.md")
    hbench(*fetch)
    assert hbench(*listing).stdout.count("| on disk") == 2
    assert hbench(*run, f"model.url={serve().url}").headline["n"] == 3


def test_the_table_is_that_of_the_yaml_files():
    text = benchmark_table.PAGE.read_text("utf-8")
    assert text == benchmark_table.page(), "run: python -m tests.support.benchmark_table"
    assert all(f"\n| `{name}` |" in text for name in BENCHMARKS)


def test_the_sections_on_the_page_are_the_experiment_s():
    groups = yaml.safe_load((ROOT / "conf/experiment/opencompass_medium_base.yaml").read_text())["groups"]
    rows = re.findall(r"^\| (\w+) \| (`.*) \|$", (ROOT / "docs/opencompass.md").read_text(), re.MULTILINE)
    assert {section: re.findall(r"`(\w+)`", names) for section, names in rows} == {
        section: [name.removesuffix("_tasks") for name in names]
        for section, names in groups.items()
        if isinstance(names, list)
    }
