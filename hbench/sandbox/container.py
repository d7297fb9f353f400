"""Runs processes in a Podman or Docker container.

The engine may be in a virtual machine, as on macOS, so everything goes through its client's streams.
"""

import secrets
import select
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hbench.errors import InputError
from hbench.sandbox import jail
from hbench.sandbox.jail import Sandbox, SandboxError, Usage

# Process 1 runs our scripts. It ends with its input, and the container with it, even if hbench is killed.
_INIT = """exec 2>&1; page_bytes=$(getconf PAGESIZE 2>/dev/null || echo 4096)
while IFS= read -r -d "" request; do eval "$request"; done"""
# Only builtins, so that it works when the processes are used up.
READ_USAGE = """ticks=0 pages=0 awake=0
for p in /proc/[0-9]*; do
    [ $p = /proc/1 ] && continue
    stat=; read -r -d "" stat < $p/stat; set -- ${stat##*) }
    ((ticks += ${12:-0} + ${13:-0} + ${14:-0} + ${15:-0}, pages += ${22:-0}))
    for t in $p/task/*; do stat=; read -r -d "" stat < $t/stat; [[ ${stat##*) } = [RD]* ]] && awake=1; done
done 2>/dev/null
echo $ticks $((pages * page_bytes)) $awake"""
_TICKS_A_SECOND = 100
_ENGINE_TASKS = 8  # process 1, and the threads with which the runtime enters
_SHARED_TASKS, _OPEN_FILES = 2048, 4096
ANSWER_S = 300  # for an engine to start something, on a busy machine
_ENDING_S = 60
_OF_A_SYSTEMS_ROOT = ("CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID", "KILL", "SETGID", "SETUID")
# Both engines hand these in by themselves, and they may hold a password.
_PROXIES = [
    spell(f"{kind}_proxy")
    for kind in ("http", "https", "ftp", "all", "no")
    for spell in (str.lower, str.upper)
]


@dataclass(kw_only=True)
class Container(Sandbox):
    """The same limits, in a fresh container of `image`. An image is never pulled."""

    image: str | None = None
    engine: str | None = None  # podman, docker or the path of either; default: the first that is installed

    def __post_init__(self) -> None:
        if self.unsafe_run_without_sandbox:
            raise InputError("sandbox=container contradicts unsafe_run_without_sandbox. Leave one out.")


def engine_of(sandbox: Container) -> str:
    names = [sandbox.engine] if sandbox.engine else ["podman", "docker"]
    if found := next(filter(None, map(shutil.which, names)), None):
        return found
    raise SandboxError(f"{' or '.join(names)} is not installed")


def unusable(cause: object, programs: str) -> InputError:
    """The error for a trial that failed. `programs` are those that the image must have."""
    return InputError(
        f"sandbox=container does not work: {str(cause).rstrip('.')}. It needs Podman or Docker "
        f"(sandbox.engine), and in sandbox.image an image with {programs} that is pulled or built already."
    )


class RunningContainer:
    """One container without a network. `streams` are those of its process 1.

    Only /tmp is writable, unless it is to be a `whole_system`, in which root may change any file.
    """

    def __init__(self, sandbox: Container, *, whole_system: bool, **streams: Any) -> None:
        if not sandbox.image or sandbox.image.startswith("-"):
            raise SandboxError("no image is named")
        self._sandbox, self._engine = sandbox, engine_of(sandbox)
        self._name = f"hbench-{secrets.token_hex(8)}"
        options = ["--rm", "--interactive", f"--name={self._name}", "--pull=never", "--network=none"]
        options += [
            "--hostname=sandbox",
            "--user=0:0",
            "--workdir=/",
            "--log-driver=none",
            "--no-healthcheck",
        ]
        options += ["--cap-drop=ALL", "--security-opt=no-new-privileges", "--entrypoint=bash"]
        options += [f"--cap-add={each}" for each in _OF_A_SYSTEMS_ROOT] if whole_system else ["--read-only"]
        options += [f"--tmpfs=/tmp:rw,exec,mode=1777,size={sandbox.disk_mb}m"]
        options += [f"--pids-limit={sandbox.processes + _ENGINE_TASKS}"]
        # Rootless on cgroups v1, that is ignored. This count is shared by all of a user's containers.
        options += [f"--ulimit=nproc={_SHARED_TASKS + sandbox.processes}", f"--ulimit=nofile={_OPEN_FILES}"]
        # A backstop: the meter comes first, and can say why.
        options += [f"--memory={2 * sandbox.memory_mb + sandbox.disk_mb}m"]
        options += [f"--env={name}=" for name in _PROXIES]
        self.process = self._client(["run", *options, sandbox.image, "-c", _INIT], streams)

    def start(
        self, command: Sequence[str], *, cpu_s: float, environment: Mapping[str, str], **streams: Any
    ) -> "subprocess.Popen[bytes]":
        """Run `command` in the folder that `environment` names as HOME, once process 1 has answered."""
        script = f'{jail.limits(self._sandbox, cpu_s)} && cd && exec "$@"'
        variables = [f"--env={name}={value}" for name, value in {"LANG": "C.UTF-8", **environment}.items()]
        interactive = ["--interactive"] * (streams["stdin"] != subprocess.DEVNULL)
        inside = ["bash", "-c", script, "sandbox", *command]
        return self._client(["exec", *interactive, *variables, self._name, *inside], streams)

    def usage(self) -> Usage:
        """Asks process 1 and blocks, for a container whose streams are all `subprocess.PIPE`."""
        assert self.process.stdin and self.process.stdout and self.process.stderr
        with suppress(BrokenPipeError):
            self.process.stdin.write(f"{READ_USAGE}\0".encode())
        if not select.select([self.process.stdout], [], [], ANSWER_S)[0]:
            raise SandboxError("the container stopped answering")
        if not (line := self.process.stdout.readline()):
            said = self.process.stderr.read().decode(errors="replace").strip()
            raise SandboxError(said[-300:] or "the container has ended")
        return usage_in(line.decode(errors="replace"))

    def remove(self) -> None:
        """Wait for it to go. Close the input of process 1 first, unless that is a `subprocess.PIPE`."""
        try:
            self.process.communicate(timeout=_ENDING_S)
        except subprocess.TimeoutExpired:
            with suppress(subprocess.TimeoutExpired):
                removal = [self._engine, "rm", "--force", self._name]
                subprocess.run(removal, capture_output=True, check=False, timeout=_ENDING_S)
            jail.stop(self.process)

    def _client(self, arguments: list[str], streams: dict[str, Any]) -> "subprocess.Popen[bytes]":
        try:
            return subprocess.Popen([self._engine, *arguments], start_new_session=True, bufsize=0, **streams)
        except OSError as error:
            raise SandboxError(f"{Path(self._engine).name} did not start: {error.strerror}") from None


def usage_in(printed: str) -> Usage:
    """The reading that `READ_USAGE` printed."""
    try:
        ticks, memory_bytes, awake = map(int, printed.split())
    except ValueError:
        raise SandboxError(printed.strip()[-300:] or "the container stopped answering") from None
    return ticks / _TICKS_A_SECOND, memory_bytes, bool(awake)
