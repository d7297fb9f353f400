"""The manual's commands for the built-in environments and the code benchmarks."""

import pytest

from tests.support import shared
from tests.support.docs import page_commands

pytestmark = pytest.mark.usefixtures("bubblewrap")


@pytest.mark.parametrize("command", page_commands("agents.md"), ids=" ".join)
def test_the_bundled_tasks_are_played(hbench, serve, command):
    result = hbench(*command, f"model.url={serve().url}", "dataset.limit=1")

    assert {line["details"]["status"] for line in result.predictions} <= {
        "agent validation failed",
        "agent invalid action",
    }
    assert result.headline["unparsed"] == result.headline["n"] > 0


@pytest.mark.parametrize("command", page_commands("sandbox.md")[:-1], ids=" ".join)
def test_the_code_benchmarks_run(hbench, serve, command):
    data = shared("data/mbpp" if "dataset=mbpp" in command else "data/humaneval")
    server = serve(lambda body: "```python\ndef other():\n    pass\n```")

    result = hbench(*command, f"model.url={server.url}", f"dataset.path={data}", "dataset.limit=1")

    assert (result.headline["metric"], result.headline["value"], result.headline["failed"]) == (
        "pass@1",
        0,
        0,
    )
    assert result.headline["n"] == len(server.bodies) == (10 if "repeats=10" in command else 1)
