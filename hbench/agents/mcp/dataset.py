"""A file of questions, whose episodes each connect to MCP servers."""

import asyncio
from collections import Counter
from dataclasses import dataclass, field
from fnmatch import filter as matching
from functools import cached_property
from typing import TYPE_CHECKING, Any

from hbench._extras import require
from hbench._process import run_async
from hbench._secrets import masked, scrub
from hbench.agents.environment import Environment, Questions
from hbench.agents.mcp.server import McpServer
from hbench.agents.tool_episode import EpisodeEnded, ToolEpisode
from hbench.errors import InputError
from hbench.records import Sample
from hbench.sandbox import Sandbox, check_python
from hbench.sandbox.container import Container

if TYPE_CHECKING:
    from hbench.agents.mcp.connection import Connection

_STARTING_S = 120.0
_IN_THE_SANDBOX = (
    "It runs in the sandbox, with no network, and sees only its program's installation and the files that "
    "its command names. Name others in dataset.mcp.files, or raise sandbox.memory_mb."
)


class _McpTools(Environment):
    def __init__(self, servers: list[McpServer], sandbox: Sandbox) -> None:
        super().__init__()
        self._servers, self._sandbox = servers, sandbox
        self._connections: list[Connection] = []

    async def start(self, episode: ToolEpisode) -> None:
        await episode.call(self.connect, "Starting the MCP server")

    async def connect(self) -> None:
        from hbench.agents.mcp.connection import Connection

        self._connections = [Connection(server, self._sandbox) for server in self._servers]
        self.tools = [tool for connection in self._connections for tool in await connection.tools()]

    async def close(self) -> None:
        await asyncio.gather(*(connection.close() for connection in self._connections))


@dataclass(kw_only=True)
class McpQuestions(Questions):
    """The last reply is the answer. A server with a `command` is started afresh for each episode."""

    mcp: dict[str, Any] | list[dict[str, Any]] = field(default_factory=dict)  # one server, or several
    sandbox: Sandbox = field(default_factory=Sandbox)

    def new_environment(self, sample: Sample) -> Environment:
        return _McpTools(self._servers, self.sandbox)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"mcp": [masked([each.words, each.variables]) for each in self._servers]}

    def notes(self, *, load_run: bool) -> list[str]:
        notes = super().notes(load_run=load_run)
        if any(server.url for server in self._servers):
            notes.append(
                "All episodes share the MCP server at the URL, so what one changes there, others see."
            )
        if self.sandbox.unsafe_run_without_sandbox and any(server.command for server in self._servers):
            notes.append("The MCP server ran without a sandbox (sandbox.unsafe_run_without_sandbox).")
        return notes

    def _is_checked(self, sample: Sample) -> bool:
        return False

    @cached_property
    def _servers(self) -> list[McpServer]:
        several = isinstance(self.mcp, list)
        servers = []
        for place, given in enumerate(self.mcp if isinstance(self.mcp, list) else [self.mcp]):
            key = f"dataset.mcp.{place}" if several else "dataset.mcp"
            servers.append(McpServer.of(given, key))
        return servers

    @cached_property
    def _schemas(self) -> list[dict[str, Any]]:
        """The tools, from a trial connection, so that a server's fault shows before any request."""
        require("dataset=mcp", "mcp", extra="mcp")
        if isinstance(self.sandbox, Container) and any(server.files for server in self._servers):
            raise InputError(
                "A container sees none of dataset.mcp.files. Put them in its image, and leave it out."
            )
        try:
            schemas = run_async(self._listed())
        except EpisodeEnded as error:
            raise InputError(scrub(f"{error.why} {self._remedy()}")) from None
        except TimeoutError:
            raise InputError(
                f"The MCP server listed no tools within {_STARTING_S:g} s. Check dataset.mcp."
            ) from None
        names = [schema["name"] for schema in schemas]
        for pattern in (each for server in self._servers for each in server.tools or ["*"]):
            if not matching(names, pattern):
                raise InputError(f"The MCP server has no tool {pattern}. Check it, and dataset.mcp.tools.")
        for name in (name for name, count in Counter(names).items() if count > 1):
            raise InputError(f"Two MCP servers have a tool {name}. Leave one out, with that server's tools.")
        return schemas

    def _remedy(self) -> str:
        if self.sandbox.unsafe_run_without_sandbox or not any(server.command for server in self._servers):
            return "Check dataset.mcp."
        if isinstance(self.sandbox, Container):
            return "Its command runs in sandbox.image, which must hold bash and all of the server."
        check_python(Sandbox())  # which raises, if the sandbox itself is at fault
        return _IN_THE_SANDBOX

    async def _listed(self) -> list[dict[str, Any]]:
        trial = _McpTools(self._servers, self.sandbox)
        try:
            async with asyncio.timeout(_STARTING_S):
                await trial.connect()
        finally:
            await trial.close()
        return [tool.schema for tool in trial.tools]
