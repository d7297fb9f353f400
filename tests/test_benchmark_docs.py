"""The commands on the pages about benchmarks and groups, with the shared copies standing in for the hub."""

import pytest

from tests.support import ROOT, shared
from tests.support.benchmarks import dataset
from tests.support.docs import page_commands, write_page_files


@pytest.mark.parametrize("page", ["benchmarks.md", "groups.md"])
def test_the_commands_run(page, hbench, serve, hub):
    write_page_files(page)
    server = serve()
    for command in page_commands(page):
        if "model=vllm_api" in command:
            command.append(f"model.url={server.url}")
            if not {"dataset=needle", "dataset=capitals"} & set(command):
                command.append(f"dataset.path={shared('data')}/${{dataset.name}}")
        result = hbench(*command)
        assert command[0] == "list" or result.headline["value"] is not None
    last = {"benchmarks.md": ("capitals", 50), "groups.md": ("aime24", 0)}[page]
    assert (result.headline["dataset"], result.headline["value"]) == last


@pytest.mark.slow
def test_every_benchmark_is_listed_with_its_output_limit():
    rows = [line for line in (ROOT / "docs/benchmarks.md").read_text().splitlines() if line.count("|") > 6]
    for path in ROOT.glob("conf/dataset/[!_]*.yaml"):
        if "_benchmark" in path.read_text():
            (row,) = (row for row in rows if row.startswith(f"| `{path.stem}` |"))
            by_likelihood = "inferencer: ppl" in path.read_text()
            assert by_likelihood or f"| {dataset(path.stem).max_out_len:,} |" in row
