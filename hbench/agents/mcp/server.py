"""The settings of one MCP server."""

import shlex
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import msgspec

from hbench._secrets import masked
from hbench._settings import as_list
from hbench._text import suggest
from hbench.errors import InputError
from hbench.http.endpoint import Endpoint


@dataclass(kw_only=True)
class McpServer:
    command: str | list[str | int | float] | None = (
        None  # starts one that speaks over standard input and output
    )
    files: list[str] = field(default_factory=list)  # what else it may read in the sandbox
    env: dict[str, str | int | float] = field(default_factory=dict)
    url: str | None = None  # of one that speaks streamable HTTP
    api_key_env: str | None = None
    headers: dict[str, Any] = field(default_factory=dict, repr=False)
    tools: list[str] | None = None  # names, or patterns such as get_*; None for all

    @classmethod
    def of(cls, settings: dict[str, Any], key: str) -> Self:
        """The server with these settings, which stand under `key`."""
        known = [each.name for each in fields(cls)]
        for name in (name for name in settings if name not in known):
            raise InputError(f"{key}.{name} is no setting of an MCP server. {suggest(name, known)}")
        lists = {name: as_list(settings[name]) for name in ("files", "tools") if settings.get(name)}
        try:
            server = msgspec.convert(settings | lists, cls)
            if bool(server.words) == bool(server.url):
                raise InputError(f"An MCP server needs either {key}.command or {key}.url. Set one of them.")
            _ = server.url and server.endpoint
        except (msgspec.DecodeError, ValueError) as error:
            raise InputError(f"{key} cannot be read ({error}). Correct it.") from None
        except InputError as error:
            raise InputError(str(error).replace("model.", f"{key}.")) from None
        for path in (path for path in server.files if not Path(path).expanduser().exists()):
            raise InputError(f"{key}.files names {path}, which does not exist. Check the path.")
        return server

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "endpoint"}

    @property
    def label(self) -> str:
        return str(masked(self.url, "url") or masked(shlex.join(self.words)))

    @property
    def words(self) -> list[str]:
        return (
            shlex.split(self.command) if isinstance(self.command, str) else list(map(str, self.command or ()))
        )

    @property
    def variables(self) -> dict[str, str]:
        return {name: str(value) for name, value in self.env.items()}

    @cached_property
    def endpoint(self) -> Endpoint:
        """Its headers, proxy and certificates, which are slow to load."""
        return Endpoint.parse(str(self.url), timeout_s=0, headers=self.headers, api_key_env=self.api_key_env)
