"""An inferencer that is written without care gives right figures, or a clear error."""

import sys
from pathlib import Path

import pytest

from tests.support.sums import write_sums

CLASSES = """
import asyncio
from hbench.inferencers import GenInferencer
from hbench.records import Reply

class Votes(GenInferencer):
    async def do_request(self, request, model):
        return (await asyncio.gather(*(model.generate(request) for _ in range(3))))[0]

class Rewrites(GenInferencer):
    async def do_request(self, request, model): return Reply(text=(await model.generate(request)).text)

class Text(GenInferencer):
    async def do_request(self, request, model): return "4"

class Drops(GenInferencer):
    def get_data_list(self, retriever): return super().get_data_list(retriever)[1:]

class Doubles(GenInferencer):
    def get_data_list(self, retriever): return super().get_data_list(retriever) * 2

class Dicts(GenInferencer):
    def get_data_list(self, retriever): return [{"prompt": "Hi"}]
"""


@pytest.fixture(autouse=True)
def classes(hbench):
    Path("careless.py").write_text(CLASSES)
    yield
    sys.modules.pop("careless", None)


@pytest.mark.parametrize("mode", ["all", "perf"])
@pytest.mark.parametrize(("name", "calls"), [("Votes", 12), ("Rewrites", 4)])
def test_every_call_is_counted(hbench, serve, name, calls, mode):
    server = serve()
    result = hbench(*server.arguments, write_sums(4), f"inferencer._target_=careless.{name}", f"mode={mode}")

    perf = result.summary["perf"][0]
    assert (len(server.bodies), perf["requests"], perf["output_tokens"]) == (calls, calls, calls)
    assert result.headline["n"] == 4


@pytest.mark.parametrize(
    ("name", "status", "message"),
    [
        ("Text", 1, "do_request gave a str"),
        ("Drops", 2, "gave 0 requests with id"),
        ("Doubles", 2, "gave 2 requests with id"),
        ("Dicts", 2, "gave a dict, not a Request"),
    ],
)
def test_a_slip_is_named(hbench, serve, name, status, message):
    server = serve()
    result = hbench(*server.arguments, write_sums(4), f"inferencer._target_=careless.{name}", status=status)

    assert message in result.stderr
    assert not server.bodies
