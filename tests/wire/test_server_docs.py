"""The commands and the example in the manual run as written, but for the server's port."""

import pytest
from aiohttp import web

from tests.support.docs import page_commands, write_page_files
from tests.support.protocols import Tgi, sse
from tests.support.server import Server


class Everything(Server):
    async def handle(self, request, body):
        if request.path == "/generate_stream":
            return web.Response(body=sse(*Tgi().events(["A"], 1)))
        if request.path != "/story":
            return await super().handle(request, body)
        last = {"done": True, "cut": False, "count": 2}
        if body["stream"]:
            return web.Response(body=sse({"text": "Answer:", "done": False}, {"text": " A"} | last))
        return web.json_response({"text": "Answer: A"} | last)


def test_the_commands_about_servers(hbench, serve):
    server = serve(kind=Everything)
    write_page_files("servers.md")

    results = [hbench(*command, f"model.url={server.url}") for command in page_commands("servers.md")]

    assert len(results) == 5 and all(result.predictions for result in results)
    assert any(body.get("chat_template_kwargs") == {"enable_thinking": False} for body in server.bodies)


@pytest.mark.parametrize("setting", ["mode=all", "mode=perf", "model.stream=false"])
def test_the_example_protocol(hbench, serve, setting):
    write_page_files("servers.md")

    result = hbench(*page_commands("servers.md")[-1], f"model.url={serve(kind=Everything).url}", setting)

    assert {(line["prediction"], line["output_tokens"]) for line in result.predictions} == {("Answer: A", 2)}
    assert result.headline["correct"] > 0


def test_the_commands_about_resuming(hbench, serve):
    server = serve()
    first, again, *offline = page_commands("run-folder.md")

    headlines = [hbench(*command, f"model.url={server.url}").headline for command in (first, again)]
    server.close()
    headlines += [hbench(*command).headline for command in offline]

    assert headlines == [headlines[0]] * 4 and len(server.bodies) == headlines[0]["n"]
