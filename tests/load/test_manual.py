"""The manual's load runs, cut short."""

import json
from pathlib import Path

import pytest

from tests.support import write_jsonl
from tests.support.docs import page_commands


def shortened(command):
    words = [word for word in command if not word.startswith("load.duration_s=")]
    if "load=search" in words:
        return [*words, "load.duration_s=0.25", "load.max=8"]
    return words if words == command else [*words, "load.duration_s=0.5"]


@pytest.mark.slow
@pytest.mark.parametrize("command", page_commands("load.md"), ids=" ".join)
def test_the_manuals_commands_run(hbench, serve, command):
    write_jsonl("trace.jsonl", [{"timestamp": 0, "input_length": 8, "output_length": 2, "hash_ids": [1]}])
    chat = [{"from": "human", "value": "Hello"}, {"from": "gpt", "value": "Hello"}]
    Path("chats.json").write_text(json.dumps([{"conversations": chat}]))
    server = serve(lambda body: "Two words")

    summary = hbench(*shortened(command), f"model.url={server.url}").summary

    assert sum(row["requests"] for row in summary["perf"]) == len(server.bodies) > 0
    assert not any(row["failed"] for row in summary["perf"])
    assert bool(summary.get("capacity")) == any(word.startswith("load.limits.") for word in command)
