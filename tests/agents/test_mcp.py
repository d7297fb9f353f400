"""Real MCP servers, made with the official package, over stdio in the sandbox and over HTTP."""

import json
import os
import shutil
import sys
import threading
from pathlib import Path

import pytest
from aiohttp import web

from tests.support import free_port, need, wait_until, write_jsonl
from tests.support.containers import local_image, podman
from tests.support.docs import page_commands, write_page_files
from tests.support.tool_agents import CallingServer, call, in_order, turn_of

# The protocol by hand, which starts at once, unlike the package, and can misbehave.
UNRULY = """
import json, os, socket, sys, time
TOOLS, count = ["count", "look", "picture", "hang", "flood", "crash"], 0

def look(path, port):
    try:
        socket.create_connection(("127.0.0.1", port), 5)
    except OSError:
        return f"{os.path.exists(path)} offline {os.environ.get('GIVEN')} {os.environ.get('KEPT_OUT')}"

for line in sys.stdin:
    asked = json.loads(line)
    method, given = asked["method"], asked.get("params") or {}
    if method == "initialize":
        result = {"protocolVersion": "2025-06-18", "capabilities": {"tools": {}}}
        result["serverInfo"] = {"name": "unruly", "version": "1"}
    elif method == "tools/list":
        page = int(given.get("cursor") or 0)
        names = TOOLS[page : page + 4]
        result = {"tools": [{"name": name, "inputSchema": {"type": "object"}} for name in names]}
        result |= {} if page else {"nextCursor": "4"}
    elif method == "tools/call":
        print("no message")
        name, count = given["name"], count + 1
        time.sleep(600 * (name == "hang"))
        if name == "crash":
            sys.exit("the database is gone")
        text = look(**given["arguments"]) if name == "look" else str(count)
        text *= 3_000_000 if name == "flood" else 1
        picture = {"type": "image", "data": "AAAA", "mimeType": "image/png"}
        result = {"content": [picture if name == "picture" else {"type": "text", "text": text}]}
    elif "id" in asked:
        error = {"code": -32601, "message": "no such method"}
        print(json.dumps({"jsonrpc": "2.0", "id": asked["id"], "error": error}), flush=True)
        continue
    if "id" in asked:
        print(json.dumps({"jsonrpc": "2.0", "id": asked["id"], "result": result}), flush=True)
"""
STDIO = "dataset=mcp", "dataset.path=asked.jsonl", f"dataset.mcp.command=[{sys.executable},unruly.py]"


@pytest.fixture(autouse=True)
def files(hbench, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    Path("unruly.py").write_text(UNRULY)
    write_page_files("mcp.md")
    ask("count")


def ask(*tools):
    write_jsonl("asked.jsonl", [{"question": tool, "answer": 1} for tool in tools])


def relaying(calls_for):
    """A model that makes some calls, and then answers with the last result."""

    def answer(body):
        first, last = body["messages"][0]["content"], body["messages"][-1]["content"]
        return f"The answer is {last}" if turn_of(body) else calls_for(first)

    return answer


def results_of(line):
    return [entry["content"] for entry in line["details"]["history"] if entry["role"] == "tool"]


def test_the_manuals_server_runs_in_the_sandbox(hbench, serve, bubblewrap):
    calls = [call("in_stock"), call("in_stock", fruit=[]), call("in_stock", fruit="plum")]
    model = serve(relaying(lambda question: calls), kind=CallingServer)

    result = hbench(*page_commands("mcp.md")[0], *model.arguments[1:], "inferencer.tool_timeout_s=300")

    assert result.headline["correct"] == 1
    assert model.bodies[0]["tools"][0]["function"]["description"] == "How many of a fruit are left."
    [row] = result.summary["episodes"]
    assert (row["calls"], row["malformed_calls"], row["refused_calls"]) == (3, 1, 1)


@pytest.fixture
def http_server():
    import uvicorn
    from mcp.server import MCPServer

    server, port, keys = MCPServer("stock", log_level="ERROR"), free_port(), set()
    server.tool(name="in_stock")(lambda fruit: 94)
    app = server.streamable_http_app()

    async def noting(scope, receive, send):
        keys.add(dict(scope.get("headers", ())).get(b"authorization"))
        await app(scope, receive, send)

    running = uvicorn.Server(
        uvicorn.Config(noting, host="127.0.0.1", port=port, log_config=None, interface="asgi3")
    )
    thread = threading.Thread(target=running.run, daemon=True)
    thread.start()
    wait_until(lambda: running.started)
    yield f"http://127.0.0.1:{port}/mcp", keys
    running.should_exit = True
    thread.join()


def test_a_server_is_reached_over_http_with_its_key(hbench, serve, http_server, monkeypatch):
    monkeypatch.setenv("STOCK_KEY", "key-of-the-stock-server")
    (url, keys), model = (
        http_server,
        serve(relaying(lambda _: [call("in_stock", fruit="plum")]), kind=CallingServer),
    )
    server = f"dataset.mcp.url={url}", "dataset.mcp.api_key_env=STOCK_KEY"

    result = hbench(*page_commands("mcp.md")[1][:-1], *model.arguments[1:], *server, "repeats=2")

    assert result.headline["correct"] == 2
    assert keys - {None} == {b"Bearer key-of-the-stock-server"}
    assert "All episodes share the MCP server" in result.stdout


def test_the_tools_of_several_servers_are_offered_together(hbench, serve, http_server, bubblewrap):
    model = serve(in_order([call("in_stock", fruit="plum"), call("count")], "1"), kind=CallingServer)
    servers = f'dataset.mcp=[{{command: "python unruly.py", tools: "c*"}}, {{url: "{http_server[0]}"}}]'

    result = hbench(*model.arguments, *STDIO[:2], servers)

    assert [tool["function"]["name"] for tool in model.bodies[0]["tools"]] == ["count", "crash", "in_stock"]
    assert results_of(result.predictions[0]) == ["94", "1"]


def test_a_server_that_misbehaves_costs_one_episode_and_each_has_its_own(hbench, serve, bubblewrap):
    ask("count", "hang", "flood", "crash", "picture", "count")
    model = serve(relaying(lambda tool: [call(tool)]), kind=CallingServer)

    result = hbench(*model.arguments, *STDIO, "sandbox.output_mb=1", "inferencer.tool_timeout_s=8", status=1)

    outcomes = [score["outcome"] for score in result.scores]
    assert outcomes == ["correct", "failed", "failed", "failed", "unparsed", "correct"]
    hang, flood, crash = (score["note"] for score in result.scores[1:4])
    assert "The tool hang took over 8 s" in hang
    assert "A message was over 1 MB" in flood
    assert "It wrote: the database is gone" in crash
    assert results_of(result.predictions[4]) == ["[image, left out]"]


def test_a_server_sees_only_what_it_is_given(hbench, serve, bubblewrap, monkeypatch):
    monkeypatch.setenv("KEPT_OUT", "secret")
    Path("given.txt").touch()
    model = serve(
        relaying(
            lambda _: [call("look", path=path, port=model.port) for path in ("given.txt", "asked.jsonl")]
        ),
        kind=CallingServer,
    )

    result = hbench(*model.arguments, *STDIO, "dataset.mcp.files=given.txt", "+dataset.mcp.env.GIVEN=1")

    assert results_of(result.predictions[0]) == ["True offline 1 None", "False offline 1 None"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ([], "either dataset.mcp.command or dataset.mcp.url"),
        (["dataset.mcp.command=no-such-program"], "there is no program no-such-program"),
        (["dataset.mcp.command=python missing.py"], "can't open file"),
        ([STDIO[2], "dataset.mcp.tools=cuont"], "has no tool cuont"),
        ([STDIO[2], "dataset.mcp.files=gone"], "dataset.mcp.files names gone"),
        (['dataset.mcp=[{command: "python unruly.py"}, {command: "python unruly.py"}]'], "Two MCP servers"),
        (["dataset.mcp.url={model}/mcp"], "The MCP server http://127.0.0.1"),
        (["dataset.mcp.url={model}", "dataset.mcp.api_key_env=UNSET_KEY"], "dataset.mcp.api_key_env=null"),
    ],
)
def test_a_slip_is_reported_before_any_request(hbench, serve, bubblewrap, settings, message):
    model = serve(lambda body: web.Response(status=404))

    result = hbench(
        *model.arguments, *STDIO[:2], *(each.replace("{model}", model.url) for each in settings), status=2
    )

    assert message in result.stderr
    assert "messages" not in json.dumps(model.bodies)


def test_without_bubblewrap_a_server_runs_only_if_asked_to(hbench, serve, no_bubblewrap):
    model = serve(relaying(lambda tool: [call(tool)]), kind=CallingServer)

    assert "Install bubblewrap" in hbench(*model.arguments, *STDIO, status=2).stderr
    unsafe = hbench(*model.arguments, *STDIO, "sandbox.unsafe_run_without_sandbox=true")

    assert unsafe.headline["correct"] == 1
    assert "ran without a sandbox" in unsafe.stdout


@pytest.mark.slow
def test_a_server_runs_in_a_container(hbench, serve, tmp_path):
    need(shutil.which("podman"), "podman")
    model = serve(relaying(lambda tool: [call(tool)]), kind=CallingServer)
    code = f"exec(bytes.fromhex('{UNRULY.encode().hex()}'))"  # the image has no file of it

    with local_image(tmp_path) as image:
        command = f'dataset.mcp.command=[python3,"-c","{code}"]'
        result = hbench(*model.arguments, *STDIO[:2], command, "sandbox=container", f"sandbox.image={image}")
        assert podman("ps", "--all", "--quiet", f"--filter=ancestor={image}") == ""

    assert result.headline["correct"] == 1
