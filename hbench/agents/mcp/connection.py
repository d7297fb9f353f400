"""One episode's connection to an MCP server, through the official package."""

import asyncio
import json
import os
import tempfile
from contextlib import AsyncExitStack
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

import httpx2
from mcp import Client, MCPError, types
from mcp.client.streamable_http import streamable_http_client

from hbench._text import unbroken
from hbench.agents.mcp.server import McpServer
from hbench.agents.mcp.stdio import sandboxed
from hbench.agents.task import SampleStatus
from hbench.agents.tool_episode import EpisodeEnded
from hbench.agents.tools import MalformedCall, Refusal, Tool, ToolResult
from hbench.sandbox import Sandbox

_LOG_BYTES = 400
_MOST_PAGES = 100


class Connection:
    """The client lives in a task of its own. It cancels the task that opened it when its transport fails."""

    def __init__(self, server: McpServer, sandbox: Sandbox) -> None:
        self._server, self._sandbox = server, sandbox
        self._log = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115 (until close)
        self._closing = asyncio.Event()
        self._tools: asyncio.Future[list[Tool]] = asyncio.get_running_loop().create_future()
        self._holder = asyncio.create_task(self._hold())

    async def tools(self) -> list[Tool]:
        """The server's tools that `tools` chooses, once it has started."""
        return list(await self._while_connected(self._tools))

    async def close(self) -> None:
        self._closing.set()
        if not self._tools.done() or self._tools.cancelled():
            self._holder.cancel()
        try:
            await asyncio.gather(self._holder, return_exceptions=True)
        finally:
            self._log.close()

    async def _hold(self) -> None:
        async with AsyncExitStack() as stack:
            if self._server.url:
                endpoint = self._server.endpoint
                given = {name: value for name, value in endpoint.headers.items() if name != "Accept"}
                # Without TLS, the certificates are not loaded, which would stall the event loop.
                http = httpx2.AsyncClient(
                    headers=given,
                    verify=endpoint.tls or False,
                    proxy=endpoint.proxy,
                    trust_env=False,
                    timeout=None,
                )
                transport: Any = streamable_http_client(
                    self._server.url, http_client=await stack.enter_async_context(http)
                )
            else:
                server = self._server
                transport = sandboxed(self._sandbox, server.words, server.variables, server.files, self._log)
            client = await stack.enter_async_context(Client(transport))
            self._tools.set_result([self._as_tool(client, each) for each in await self._listed(client)])
            await self._closing.wait()

    async def _listed(self, client: Client) -> list[types.Tool]:
        listed: list[types.Tool] = []
        cursor = None
        for _ in range(_MOST_PAGES):
            page = await client.list_tools(cursor=cursor)
            listed += page.tools
            if not (cursor := page.next_cursor):
                return [
                    tool
                    for tool in listed
                    if any(fnmatchcase(tool.name, p) for p in self._server.tools or "*")
                ]
        raise ValueError(f"its list of tools has over {_MOST_PAGES} pages")

    def _as_tool(self, client: Client, tool: types.Tool) -> Tool:
        parameters = {"type": "object", "properties": {}} | tool.input_schema
        schema = {"name": tool.name, "description": tool.description or "", "parameters": parameters}
        return Tool(schema, partial(self._call, client, tool))

    async def _call(self, client: Client, tool: types.Tool, /, **arguments: Any) -> ToolResult:
        if missing := [name for name in tool.input_schema.get("required", ()) if name not in arguments]:
            raise MalformedCall(f"{tool.name}: missing a required argument: {missing[0]!r}.")
        result = await self._while_connected(asyncio.ensure_future(client.call_tool(tool.name, arguments)))
        texts = list(map(_text_of, result.content))
        if not texts and result.structured_content is not None:
            texts = [json.dumps(result.structured_content, ensure_ascii=False)]
        return ToolResult("\n".join(texts), refused=result.is_error)

    async def _while_connected(self, work: "asyncio.Future[Any]") -> Any:
        try:
            await asyncio.wait([work, self._holder], return_when=asyncio.FIRST_COMPLETED)
            return (work if work.done() else self._holder).result()
        except Exception as error:
            cause = _innermost(error)
            if isinstance(cause, MCPError) and cause.code == types.INVALID_PARAMS and self._tools.done():
                raise Refusal(cause.message) from None
            raise EpisodeEnded(SampleStatus.TASK_ERROR, self._explained(cause), failed=True) from None
        finally:
            work.cancel()

    def _explained(self, error: BaseException) -> str:
        self._log.seek(max(0, self._log.seek(0, os.SEEK_END) - _LOG_BYTES))
        said = unbroken(self._log.read().decode(errors="replace"))
        cause = unbroken(error).rstrip(".") or type(error).__name__
        return f"The MCP server {self._server.label} failed: {cause}.{said and f' It wrote: {said}'}"


def _innermost(error: BaseException) -> BaseException:
    return _innermost(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error


def _text_of(block: Any) -> str:
    text = getattr(getattr(block, "resource", block), "text", None)
    if isinstance(text, str):
        return text
    return (
        f"[a link to {block.uri}]" if isinstance(block, types.ResourceLink) else f"[{block.type}, left out]"
    )
