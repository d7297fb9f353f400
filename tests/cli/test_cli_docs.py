"""The manual's commands, against a scripted server and small stand-ins for the hub's datasets."""

from pathlib import Path

import pytest

from hbench.config import instantiate
from hbench.datasets import Benchmark
from tests.support import write_jsonl
from tests.support.docs import page_commands, page_files, write_page_files


@pytest.mark.slow
@pytest.mark.parametrize("page", ["configuration.md", "scaling.md", "sweeps.md", "migrating.md"])
def test_the_commands_run(hbench, serve, monkeypatch, page):
    urls = {f"http://localhost:{port}": serve().url for port in (8000, 8001)}
    resolved = instantiate.resolved

    def redirected(config):
        """In the settings, so that workers too reach only this test's servers."""
        settings = resolved(config)
        settings["model"]["url"] = urls[settings["model"]["url"]]
        return settings

    monkeypatch.setattr(instantiate, "resolved", redirected)
    load = Benchmark.load
    monkeypatch.setattr(Benchmark, "load", lambda dataset: load(on_disk(dataset)))
    write_stand_ins()
    if page_files(page):
        write_page_files(page)
    commands = page_commands(page)

    for arguments in commands:
        if any(word.startswith("hydra/launcher=") for word in arguments):  # its jobs escape the patches
            address = f"model.url={urls['http://localhost:8000']}"
            summary = hbench.finish(hbench.spawn(*arguments, address)).summary
            assert [(row["job"], row["n"]) for row in summary["results"]] == [("seed=1", 48), ("seed=2", 48)]
        else:
            hbench(*arguments)

    assert commands


def on_disk(dataset):
    dataset.path, dataset.subsets = dataset.name, ["anatomy"] if dataset.name == "mmlu" else None
    return dataset


def write_stand_ins():
    write_jsonl("mine.jsonl", [{"question": "1 + 1", "answer": "2"}])
    Path("gsm8k").mkdir()
    write_jsonl("gsm8k/test.jsonl", [{"question": "1 + 1", "answer": "#### 2"}])
    for split in ("dev", "test"):
        Path("mmlu", split).mkdir(parents=True)
        rows = "".join(f"{split} question {number},w,x,y,z,A\n" for number in range(5))
        Path("mmlu", split, f"anatomy_{split}.csv").write_text(rows)
