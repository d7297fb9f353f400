"""Runs an MCP server in the sandbox, and carries messages over its standard input and output.

The package's own transport starts the process itself, outside any sandbox, and reads lines of any length.
"""

import asyncio
import os
import shutil
import subprocess
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import IO, Any

import anyio
from mcp.shared.message import SessionMessage
from mcp.types import jsonrpc_message_adapter

from hbench.sandbox import Sandbox, SandboxError, jail
from hbench.sandbox.container import Container, RunningContainer

_MOST_CPU_S = 3600  # a backstop: the time limits of a call and an episode come first
_BESIDE_BIN = ("lib", "lib64", "pyvenv.cfg")
_MOST_LINKS = 16


@asynccontextmanager
async def sandboxed(
    sandbox: Sandbox, command: Sequence[str], env: Mapping[str, str], files: Sequence[str], log: IO[bytes]
) -> AsyncIterator[tuple[Any, Any]]:
    """The streams that an MCP client reads and writes. The server's standard error goes to `log`."""
    loop = asyncio.get_running_loop()
    async with AsyncExitStack() as stack:
        streams: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
        if isinstance(sandbox, Container):
            container = RunningContainer(
                sandbox, whole_system=False, **dict.fromkeys(streams, subprocess.PIPE)
            )
            stack.push_async_callback(asyncio.to_thread, container.remove)
            await asyncio.to_thread(container.usage)  # it answers once it is up
            process = container.start(
                command, cpu_s=_MOST_CPU_S, environment={"HOME": "/tmp", **env}, **streams
            )
        else:
            process = _start(sandbox, command, env, files, streams)
        stack.enter_context(process)
        stack.callback(jail.stop, process)
        lines = asyncio.StreamReader(limit=sandbox.output_mb << 20)
        reading, _ = await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(lines), process.stdout)
        stack.callback(reading.close)
        writing, _ = await loop.connect_write_pipe(asyncio.Protocol, process.stdin)
        stack.callback(writing.close)
        to_client, from_server = anyio.create_memory_object_stream[SessionMessage]()
        to_server, from_client = anyio.create_memory_object_stream[SessionMessage]()

        async def read() -> None:
            with to_client, suppress(anyio.BrokenResourceError):
                try:
                    while line := await lines.readline():
                        with suppress(ValueError):  # a tool's print(), which is no message
                            message = jsonrpc_message_adapter.validate_json(line, by_name=False)
                            await to_client.send(SessionMessage(message))
                        await asyncio.sleep(0)
                except ValueError:
                    log.write(f"\nA message was over {sandbox.output_mb} MB (sandbox.output_mb).".encode())

        async def write() -> None:
            with from_client:
                async for each in from_client:
                    if not writing.is_closing():
                        writing.write(
                            each.message.model_dump_json(by_alias=True, exclude_unset=True).encode() + b"\n"
                        )

        for pump in (read, write):
            stack.callback(asyncio.create_task(pump()).cancel)
        with from_server, to_server:
            yield from_server, to_server


def _start(
    sandbox: Sandbox,
    command: Sequence[str],
    env: Mapping[str, str],
    files: Sequence[str],
    streams: dict[str, Any],
) -> "subprocess.Popen[bytes]":
    if (found := shutil.which(os.path.expanduser(command[0]))) is None:  # noqa: PTH111
        raise SandboxError(f"there is no program {command[0]}")
    program, here = Path(found).absolute(), str(Path.cwd())
    words = [str(program), *command[1:]]
    if sandbox.unsafe_run_without_sandbox:
        own = {name: os.environ[name] for name in ("HOME", "PATH") if name in os.environ}
        return jail.start_unconfined(
            sandbox, words, cpu_s=_MOST_CPU_S, environment=own | dict(env), folder=here, **streams
        )
    installed = list(_installation(program))
    named = [Path(word).expanduser().absolute() for word in (*command[1:], *files) if word]
    # An argument may be any text, which Path.exists cannot take.
    shown = {os.path.normpath(path) for path in (*installed, *named) if os.path.exists(path)}  # noqa: PTH110
    binds = {
        path: path for path in sorted(shown) if not any(map(Path(path).is_relative_to, jail.SYSTEM_FOLDERS))
    }
    folders = dict.fromkeys(str(path) for path in installed if path.name == "bin")
    environment = {"HOME": "/tmp", "PATH": os.pathsep.join([*folders, jail.PATH]), **env}
    options = ["--dir", here, "--chdir", here]
    return jail.start(
        sandbox, words, cpu_s=_MOST_CPU_S, environment=environment, binds=binds, options=options, **streams
    )


def _installation(program: Path, links: int = _MOST_LINKS) -> Iterator[Path]:
    """What a program needs: its `bin` and `lib`, and those of what it links to or is interpreted by."""
    if program.parent.name == "bin":
        yield from (program.parent, *(program.parent.with_name(name) for name in _BESIDE_BIN))
    else:
        yield program
    if program.is_symlink():
        following = os.path.normpath(program.parent / program.readlink())
    else:
        with program.open("rb") as file:
            first_line = file.readline(512)
        words = first_line[2:].decode(errors="replace").split() if first_line.startswith(b"#!") else []
        following = shutil.which(words[-1] if words[0].endswith("/env") else words[0]) or "" if words else ""
    if following and links:
        yield from _installation(Path(following).absolute(), links - 1)
