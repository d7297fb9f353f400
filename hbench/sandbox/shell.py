"""A small Linux system of one's own, with a shell that persists between commands."""

import asyncio
import os
import re
import secrets
import shlex
import subprocess
from collections.abc import Awaitable, Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Self

from hbench.sandbox import jail
from hbench.sandbox.container import ANSWER_S, READ_USAGE, Container, RunningContainer, usage_in
from hbench.sandbox.jail import TICK_S, Limit, Sandbox, SandboxError, UsageMeter

_KEPT_BYTES = 1 << 16
_BACKGROUND_CPU_S = 120  # for any one process, whether or not a command waits for it
_ENVIRONMENT = {"HOME": "/root", "USER": "root", "SHELL": "/bin/bash", "TERM": "dumb"}
_FOLDERS = (
    "/root /home /opt /srv /mnt /media /run /var/log /var/tmp /var/lib /var/cache /var/mail "
    "/usr/local/bin /usr/local/sbin /usr/local/lib /usr/local/share /usr/src /etc/skel"
)
_USERS = {"root": 0, "daemon": 1, "bin": 2, "sys": 3, "www-data": 33, "nobody": 65534}
_GROUPS = _USERS | {"adm": 4, "tty": 5, "mail": 8, "sudo": 27, "staff": 50, "games": 60, "users": 100}
_FILES = {
    "/etc/passwd": "".join(
        f"{name}:x:{id}:{id}:{name}:{'/nonexistent:/usr/sbin/nologin' if id else '/root:/bin/bash'}\n"
        for name, id in _USERS.items()
    ),
    "/etc/group": "".join(f"{name}:x:{id}:\n" for name, id in _GROUPS.items()),
    "/etc/hostname": "sandbox\n",
    "/etc/hosts": "127.0.0.1 localhost sandbox\n",
    "/var/log/boot.log": "Started.\n",
    "/root/.bashrc": "",
    "/root/.profile": "[ -f ~/.bashrc ] && . ~/.bashrc\n",
}
# Process 1 starts everything else. No signal from inside can end it, so `kill -9 -1` costs only the shell.
_INIT = 'process_limit=$(ulimit -u); while IFS= read -r -d "" request; do eval "$request"; done'
# Ids count up, so these are the processes that the last command started.
_KILL_NEW = "for p in /proc/[0-9]*; do p=${p#/proc/}; ((p > before)) && kill -9 $p; done"
_RESERVED_PROCESSES = 4  # so that process 1 can still work when a command has used up its share
_ENTER = f"cd ~; trap - INT QUIT; ulimit -u $((process_limit - {_RESERVED_PROCESSES}))"


@dataclass(frozen=True)
class CommandResult:
    output: str  # at most its first 64 KiB
    status: int | None  # None if it was stopped, or took the shell with it
    limit: Limit | None = None  # the limit that stopped it


class Shell:
    """A small Linux system in which the user is root. Open it with `async with Shell(sandbox)`."""

    def __init__(self, sandbox: Sandbox, time_s: float = 10) -> None:
        self._system = (_ContainerSystem if isinstance(sandbox, Container) else _System)(sandbox, time_s)

    async def __aenter__(self) -> Self:
        try:
            await self._system.open()
        except BaseException:
            await self._system.close()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._system.close()

    async def type(self, commands: str) -> CommandResult:
        """Run `commands` in the persistent shell, which starts anew after it has exited or been stopped."""
        return await self._system.type(commands)

    async def log_out(self) -> None:
        """End the persistent shell, but not what it left running."""
        await self._system.log_out()

    async def run(self, command: Sequence[str], *, quiet: bool = False) -> CommandResult:
        """Run a program in the home folder, and take its standard output. A limit ends the whole system.

        `quiet` discards the output, so that what it leaves running cannot write into a later result.
        """
        return await self._system.run(command, quiet=quiet)


class _System:
    """A `Shell` under bubblewrap."""

    _own_time_s = 30  # for a script of ours

    def __init__(self, sandbox: Sandbox, time_s: float) -> None:
        self._sandbox, self._time_s = sandbox, time_s
        self._cpu_s = max(_BACKGROUND_CPU_S, 2 * time_s)
        self._stack = ExitStack()

    async def open(self) -> None:
        self._launch()
        files = "".join(
            f" && {{ [ -e {path} ] || printf %s {shlex.quote(text)} > {path}; }}"
            for path, text in _FILES.items()
        )
        await self._ask(f"mkdir -p {_FOLDERS} && chmod 1777 /tmp /var/tmp{files} && cd /root")

    async def close(self) -> None:
        self._stack.close()

    async def type(self, commands: str) -> CommandResult:
        await self._log_in()
        mark = secrets.token_hex(8)
        # The mark goes to a copy of the output that the commands cannot redirect or inherit.
        line = (
            f"{{ eval {_quoted(commands)} </dev/null 9>&-; {{ {_marking(mark)} >&9; }} 2>/dev/null; }} 9>&1"
        )
        await _write(self._typed, f"{line}\n")
        result = await self._collect(self._screen, mark, self._time_s, self._shell_lives)
        if result.limit:
            await self._ask(f"kill -9 $shell; {_KILL_NEW}; wait $shell; true")
            _drain(self._screen)
        return result

    async def log_out(self) -> None:
        await self._ask("kill -9 $shell && wait $shell; true")

    async def run(self, command: Sequence[str], *, quiet: bool = False) -> CommandResult:
        mark = secrets.token_hex(8)
        program = f"({_ENTER}; exec {' '.join(map(_quoted, command))}) </dev/null {'>/dev/null' * quiet}"
        script = f"{{ {program} {self._closing}; {_marking(mark)}; }} >&{self._side_fd} 2>/dev/null"
        await _write(self._requests, f"{script}\0")
        result = await self._collect(self._side, mark, self._time_s)
        if result.limit:
            jail.stop(self._process)
        return result

    async def _log_in(self) -> None:
        """Start the persistent shell unless it lives, and note the last process id before a command."""
        ends = f"<&{self._shell_fds[0]} >&{self._shell_fds[1]} 2>&1 {self._closing}"
        start = f"({_ENTER}; exec bash --login) {ends} & shell=$!"
        await self._ask(f"kill -0 $shell || {{ {start}; }}; : & before=$!")

    async def _exceeded(self, meter: UsageMeter, *, own: bool) -> Limit | None:
        return meter.exceeded()

    def _ended(self, descriptor: int, last_words: bytes) -> None:
        """Raise `SandboxError` if the end of this output means that the sandbox has gone."""
        raise SandboxError(last_words.decode(errors="replace").strip()[-300:] or "the sandbox has ended")

    def _launch(self) -> None:
        with ExitStack() as inner:
            requests, self._requests = _pipe(inner, self._stack)
            self._answers, answers = _pipe(self._stack, inner)
            typed, self._typed = _pipe(inner, self._stack)
            self._screen, screen = _pipe(self._stack, inner)
            self._side, self._side_fd = _pipe(self._stack, inner)
            self._shell_fds = (typed, screen)
            self._closing = " ".join(f"{fd}>&-" for fd in (typed, screen, self._side_fd))
            self._process = jail.start(
                replace(self._sandbox, processes=self._sandbox.processes + _RESERVED_PROCESSES),
                ["bash", "-c", _INIT, "init"],
                cpu_s=self._cpu_s,
                environment=_ENVIRONMENT,
                options=["--as-pid-1", "--uid", "0", "--gid", "0", *_covering_closed_folders()],
                stdin=requests,
                stdout=answers,
                stderr=subprocess.STDOUT,
                pass_fds=(typed, screen, self._side_fd),
            )
        self._stack.callback(jail.stop, self._process)
        for descriptor in (self._requests, self._answers, self._typed, self._screen, self._side):
            os.set_blocking(descriptor, False)

    async def _ask(self, script: str) -> str:
        """Have process 1 run a script of ours, which must succeed."""
        mark = secrets.token_hex(8)
        await _write(self._requests, f"{script}\n{_marking(mark)}\0")
        result = await self._collect(self._answers, mark, self._own_time_s, own=True)
        if result.status != 0:
            raise SandboxError(result.output.strip()[-300:] or "the sandbox stopped answering")
        return result.output

    async def _shell_lives(self) -> bool:
        return "lives" in await self._ask("kill -0 $shell && echo lives; true")

    async def _collect(
        self,
        descriptor: int,
        mark: str,
        time_s: float,
        lives: Callable[[], Awaitable[bool]] | None = None,
        *,
        own: bool = False,
    ) -> CommandResult:
        """Read until the mark, the end of the writer, or a limit."""
        ending = re.compile(rb"%s:(\d+):" % mark.encode())
        # Our own scripts must get through when memory is over its limit, since they are what frees it.
        meter = UsageMeter(self._process.pid, time_s, self._sandbox.memory_mb << (20 if own else 0))
        kept, tail, size_bytes = b"", b"", 0
        limit: Limit | None = None
        while not limit:
            if not await _ready(descriptor) and lives and not await lives():
                kept += _drain(descriptor)
                break
            try:
                piece = os.read(descriptor, _KEPT_BYTES)
            except BlockingIOError:
                piece = None
            if piece == b"":
                self._ended(descriptor, kept)
                break
            if piece:
                size_bytes += len(piece)
                kept, tail = kept + piece[: _KEPT_BYTES - len(kept)], tail[-32:] + piece
                if found := ending.search(tail):
                    length = size_bytes - len(tail) + found.start()
                    return CommandResult(kept[:length].decode(errors="replace"), int(found[1]))
            flooded = size_bytes > self._sandbox.output_mb << 20
            limit = "output" if flooded else await self._exceeded(meter, own=own)
        return CommandResult(ending.split(kept)[0].decode(errors="replace"), None, limit)


class _ContainerSystem(_System):
    """No pipe can be handed into a container, so the shell and each program have a client of their own."""

    _sandbox: Container
    _logged_in: bool
    _shell_client: ExitStack
    _own_time_s = ANSWER_S

    async def close(self) -> None:
        self._stack.close()
        if hasattr(self, "_container"):
            await asyncio.to_thread(self._container.remove)

    async def type(self, commands: str) -> CommandResult:
        result = await super().type(commands)
        if result.status is None:
            await self.log_out()
        return result

    async def log_out(self) -> None:
        if self._logged_in:
            await self._ask("kill -9 $shell; true")
        self._logged_in = False
        self._shell_client.close()

    async def run(self, command: Sequence[str], *, quiet: bool = False) -> CommandResult:
        mark = secrets.token_hex(8)
        program = f"(exec {' '.join(map(_quoted, command))}) </dev/null {'>/dev/null' * quiet}"
        with ExitStack() as client:
            script, output, _ = await self._enter(["bash"], client)
            await _write(script, f"{{ {program}; {_marking(mark)}; }} 2>/dev/null; exit\n")
            result = await self._collect(output, mark, self._time_s)
        if result.limit:
            await self._ask("kill -9 -1; true")
        return result

    async def _log_in(self) -> None:
        if not (self._logged_in and await super()._shell_lives()):
            self._shell_client.close()
            self._typed, self._screen, pid = await self._enter(["bash", "--login"], self._shell_client)
            await self._ask(f"shell={pid}")
            self._logged_in = True
        await self._ask(": & before=$!")

    async def _enter(self, shell: list[str], client: ExitStack) -> tuple[int, int, int]:
        """Start a shell, and wait until it reads. Gives its input, its output and its id inside."""
        with ExitStack() as inner:
            stdin, typed = _pipe(inner, client)
            screen, stdout = _pipe(client, inner)
            streams = {"stdin": stdin, "stdout": stdout, "stderr": subprocess.STDOUT}
            process = self._container.start(shell, cpu_s=self._cpu_s, environment=_ENVIRONMENT, **streams)
        client.callback(jail.stop, process)
        for descriptor in (typed, screen):
            os.set_blocking(descriptor, False)
        mark = secrets.token_hex(8)
        # As two streams, output and errors would arrive out of order.
        await _write(typed, f"exec 2>&1; builtin printf ' %d' $$; {_marking(mark)}\n")
        result = await self._collect(screen, mark, self._own_time_s, own=True)
        if result.status is None:
            raise SandboxError(result.output.strip()[-300:] or "no shell starts in the container")
        return typed, screen, int(result.output.split()[-1])

    async def _shell_lives(self) -> bool:
        return True  # its output ends when it does, and only after all that it printed

    async def _exceeded(self, meter: UsageMeter, *, own: bool) -> Limit | None:
        if not meter.due:
            return None
        # Process 1 cannot be asked while it is awaited, so that time counts as sleep.
        return meter.exceeded((0.0, 0, False) if own else usage_in(await self._ask(READ_USAGE)))

    def _ended(self, descriptor: int, last_words: bytes) -> None:
        if descriptor == self._answers:
            super()._ended(descriptor, last_words)

    def _launch(self) -> None:
        self._logged_in, self._shell_client = False, self._stack.enter_context(ExitStack())
        with ExitStack() as inner:
            requests, self._requests = _pipe(inner, self._stack)
            self._answers, answers = _pipe(self._stack, inner)
            self._container = RunningContainer(
                self._sandbox, whole_system=True, stdin=requests, stdout=answers, stderr=subprocess.STDOUT
            )
        self._process = self._container.process
        for descriptor in (self._requests, self._answers):
            os.set_blocking(descriptor, False)


@cache
def _covering_closed_folders() -> list[str]:
    """The sandbox's root cannot enter all that a real one can, and `find /` would fail over those."""
    folders = [folder for folder in jail.SYSTEM_FOLDERS if Path(folder).is_dir()]
    search = ["find", *folders, "-type", "d", "!", "-perm", "-005", "-prune", "-print0"]
    found = os.fsdecode(subprocess.run(search, capture_output=True, check=False).stdout).split("\0")
    closed = [folder for folder in [*found[:-1], "/proc/tty/driver"] if os.access(folder, os.F_OK)]
    return [word for folder in closed for word in ("--tmpfs", folder, "--remount-ro", folder)]


def _marking(mark: str) -> str:
    # In two words, so that a trace of this command is not taken for the mark.
    return f"builtin printf %s:%d: {mark} $?"


def _quoted(text: str) -> str:
    return shlex.quote(text.replace("\0", ""))


def _pipe(reader: ExitStack, writer: ExitStack) -> tuple[int, int]:
    """A pipe whose ends close with these stacks."""
    ends = os.pipe()
    reader.callback(os.close, ends[0])
    writer.callback(os.close, ends[1])
    with suppress(OSError):  # macOS allows no mode on a pipe
        os.fchmod(ends[0], 0o666)  # /dev/stdout opens it anew, perhaps as another user
    return ends


def _drain(descriptor: int) -> bytes:
    with suppress(BlockingIOError):
        return os.read(descriptor, _KEPT_BYTES)
    return b""


async def _ready(descriptor: int, *, writing: bool = False) -> bool:
    """Wait for at most a tick."""
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    (loop.add_writer if writing else loop.add_reader)(descriptor, ready.set)
    try:
        with suppress(TimeoutError):
            async with asyncio.timeout(TICK_S):
                await ready.wait()
    finally:
        (loop.remove_writer if writing else loop.remove_reader)(descriptor)
    return ready.is_set()


async def _write(descriptor: int, text: str) -> None:
    data = text.encode(errors="replace")
    while data:
        try:
            data = data[os.write(descriptor, data) :]
        except BlockingIOError:
            await _ready(descriptor, writing=True)
        except BrokenPipeError:  # reading will show why
            return
