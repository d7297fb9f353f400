"""The commands on the pages about text benchmarks, on the shared copies."""

import pytest

from tests.support import shared
from tests.support.docs import page_commands
from tests.support.server import prompt_of


def verdict(body):
    asked = prompt_of(body)
    return "m" if "model_identifier" in asked else "[[A>B]]" if "<reply_a>" in asked else "Verdict: incorrect"


@pytest.mark.slow
@pytest.mark.parametrize("page", ["short-answers", "preference", "long-context", "tool-calls", "ifbench"])
def test_the_commands_run(page, hbench, serve):
    model, judge = serve(lambda body: "Hello."), serve(verdict)
    for command in page_commands(f"{page}.md"):
        words = [word.replace("http://localhost:8001", judge.url) for word in command if "limit=" not in word]
        result = hbench(*words, f"model.url={model.url}", f"data_root={shared('data')}", "dataset.limit=1")
        assert (result.headline["failed"], result.headline["value"] is None) == (0, False)
        assert page != "preference" or result.headline["value"] == 50
