"""One game of TextWorld in a process of its own, since its native planner never gives memory back."""

import asyncio
import json
import os
import subprocess
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile

import msgspec

from hbench.agents.rounds import broken

# It may run in another Python, which has no hbench. It ends with its input, even if hbench is killed.
_PROGRAM = """
import json, os, sys
states = os.fdopen(os.dup(1), "w")
os.dup2(2, 1)
import textworld
from alfworld.agents.environment.alfred_tw_env import AlfredDemangler

def tell(state):
    told = {"feedback": state.feedback, "commands": state.admissible_commands, "won": bool(state.won)}
    print(json.dumps(told), file=states, flush=True)

wanted = textworld.EnvInfos(won=True, admissible_commands=True)
game = textworld.start(sys.argv[1], wanted, wrappers=[AlfredDemangler])
tell(game.reset())
for line in sys.stdin:
    tell(game.step(json.loads(line))[0])
"""
_LACKING = """
from importlib.util import find_spec
print(*(name for name in ("textworld", "fast_downward", "alfworld") if not find_spec(name)))
"""


class State(msgspec.Struct):
    feedback: str
    commands: list[str]  # those that are admissible now
    won: bool


def what_lacks(python: str) -> str:
    """Why `python` cannot play, or nothing if it can."""
    try:
        trial = subprocess.run([python, "-c", _LACKING], capture_output=True, text=True, check=False)
    except OSError as error:
        return f"does not start ({error.strerror})"
    if trial.returncode:
        return "is no working Python"
    return f"lacks {', '.join(trial.stdout.split())}" if trial.stdout.strip() else ""


class Game:
    def __init__(self, python: str, file: Path) -> None:
        self._command = [python, "-c", _PROGRAM, str(file)]
        self._stack = ExitStack()
        self._process: asyncio.subprocess.Process | None = None

    async def open(self) -> State:
        # The planner copies its library there, and a killed process would leave the copy.
        folder = self._stack.enter_context(TemporaryDirectory(prefix="hbench-", ignore_cleanup_errors=True))
        self._log = self._stack.enter_context(TemporaryFile())  # noqa: SIM115 (the stack closes it)
        self._process = await asyncio.create_subprocess_exec(
            *self._command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            cwd=folder,
            env=os.environ | {"TMPDIR": folder, "ALFWORLD_DATA": folder, "OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,  # Ctrl-C is hbench's to handle
            limit=1 << 22,
        )
        return await self._state()

    async def step(self, command: str) -> State:
        assert self._process and self._process.stdin
        self._process.stdin.write(f"{json.dumps(command)}\n".encode())
        return await self._state()

    async def close(self) -> None:
        with self._stack:
            if self._process:
                with suppress(ProcessLookupError):
                    self._process.kill()
                await self._process.communicate()

    async def _state(self) -> State:
        assert self._process and self._process.stdout
        if line := await self._process.stdout.readline():
            return msgspec.json.decode(line, type=State)
        status = await self._process.wait()
        self._log.seek(0)
        said = self._log.read().decode(errors="replace").strip().rpartition("\n")[2]
        raise broken(f"TextWorld ended with status {status}. {said[:300]}".strip())
