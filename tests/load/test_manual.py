import json
from pathlib import Path

import pytest

from tests.support import write_jsonl
from tests.support.docs import page_commands


@pytest.mark.parametrize("command", page_commands("load.md"), ids=" ".join)
def test_the_manuals_commands_are_understood(hbench, command):
    write_jsonl("trace.jsonl", [{"timestamp": 0, "input_length": 8, "output_length": 2, "hash_ids": [1]}])
    chat = [{"from": "human", "value": "Hello"}, {"from": "gpt", "value": "Hello"}]
    Path("chats.json").write_text(json.dumps([{"conversations": chat}]))

    assert "requests" in hbench(*command, "dry_run=true").stdout
