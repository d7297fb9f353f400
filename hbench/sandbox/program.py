"""Runs one Python program, and says whether it reached its end."""

import marshal
import os
import secrets
import selectors
import subprocess
import sys
import sysconfig
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hbench.errors import InputError
from hbench.sandbox import jail
from hbench.sandbox.container import Container, RunningContainer, unusable
from hbench.sandbox.jail import STARTING, TICK_S, Limit, Sandbox, SandboxError, UsageMeter

_PACKAGES = "/opt/packages"
_KEPT_BYTES = 4096
_MARSHAL_VERSION = 4  # an image's Python may be older than this one
_PIPES = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
# It passes only by saying a word that it is told for this one run, so an exit status proves nothing.
_HARNESS = """
import marshal, os, site, sys
word, sources, values = marshal.loads(sys.stdin.buffer.read())
report, write, leave = os.dup(1), os.write, os._exit
os.dup2(2, 1)
site.setquit()
if any("random" in source for source in sources):
    import random
    random.seed(0)
module = sys.modules["solution"] = type(sys)("solution")
vars(module).update(values)
write(report, b"started\\n")
try:
    for source in sources:
        exec(compile(source, "<program>", "exec"), vars(module))
except BaseException as error:
    write(report, f"{type(error).__name__}: {error}"[:300].encode(errors="replace"))
else:
    write(report, word)
leave(0)
"""


@dataclass(frozen=True)
class ProgramResult:
    passed: bool  # it ran to its last line
    cause: str = ""  # why it did not


def run_python(
    sandbox: Sandbox, sources: Sequence[str], time_s: float, values: Mapping[str, Any] | None = None
) -> ProgramResult:
    """Run `sources` one after another in one module. Raises `SandboxError` if they never got to start.

    The module starts with the names in `values`, which may be of Python's built-in types.
    """
    word = secrets.token_hex(16).encode()
    message = memoryview(marshal.dumps((word, list(sources), dict(values or {})), _MARSHAL_VERSION))
    with ExitStack() as stack:
        container = None
        if isinstance(sandbox, Container):
            container = RunningContainer(sandbox, whole_system=False, **_PIPES)
            stack.callback(container.remove)
            container.usage()  # it answers once it is up
        process = stack.enter_context(_start(sandbox, time_s, stack, container))
        stack.callback(jail.stop, process)
        report, output, limit = _exchange(process, message, sandbox, time_s, container)
    started, _, said = report.partition(b"\n")
    if started != b"started":
        raise SandboxError(output.decode(errors="replace").strip() or "Python did not start in it")
    if word in said:
        return ProgramResult(True)
    amounts = {
        "time": f"{time_s:g} s",
        "memory": f"{sandbox.memory_mb} MB",
        "output": f"{sandbox.output_mb} MB",
    }
    if limit:
        return ProgramResult(False, f"Over the {limit} limit of {amounts[limit]}.")
    return ProgramResult(False, said.decode(errors="replace").strip(": ") or "It ended before its last line.")


def check_python(sandbox: Sandbox) -> None:
    """Raise `InputError` if programs cannot run here."""
    try:
        trial = run_python(sandbox, ["import math, re"], 30)
    except SandboxError as error:
        trial = ProgramResult(False, str(error))
    if trial.passed:
        return
    if isinstance(sandbox, Container):
        raise unusable(trial.cause, "bash and python3 (3.11 or later)")
    if sandbox != (
        roomy := replace(Sandbox(), unsafe_run_without_sandbox=sandbox.unsafe_run_without_sandbox)
    ):
        check_python(roomy)
        raise InputError(f"Python cannot start within the sandbox's limits ({trial.cause}). Raise them.")
    raise InputError(
        f"Model-written code needs a sandbox, and there is none: {trial.cause}. Install bubblewrap "
        "(apt install bubblewrap) and allow user namespaces, or use sandbox=container. To run that code "
        "with your own files and network in its reach, set sandbox.unsafe_run_without_sandbox=true."
    )


def python_notes(sandbox: Sandbox) -> list[str]:
    """What the reader of a score should know about where its programs ran."""
    if not isinstance(sandbox, Container):
        return ["Model-written code ran without a sandbox."] * sandbox.unsafe_run_without_sandbox
    lack = " It has no NumPy, so solutions that import it are wrong."
    lacks = _lacks_numpy(sandbox.image, sandbox.engine)
    return [f"Model-written code ran in the image {sandbox.image}.{lack * lacks}"]


@cache
def _lacks_numpy(image: str | None, engine: str | None) -> bool:
    try:
        return not run_python(Container(image=image, engine=engine), ["import numpy"], 30).passed
    except SandboxError:
        return False


def _start(
    sandbox: Sandbox, time_s: float, stack: ExitStack, container: RunningContainer | None
) -> "subprocess.Popen[bytes]":
    arguments = ["-P", "-B", "-W", "ignore", "-c", _HARNESS]
    environment = {"PYTHONHASHSEED": "0", "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    cpu_s = 2 * time_s  # a backstop: the meter comes first, and can say why
    if container:
        environment |= {"HOME": "/tmp"}
        return container.start(["python3", *arguments], cpu_s=cpu_s, environment=environment, **_PIPES)
    python, binds, options = _interpreter()
    command = [python, "-S", *arguments]
    if sandbox.unsafe_run_without_sandbox:
        folder = stack.enter_context(TemporaryDirectory(prefix="hbench-", ignore_cleanup_errors=True))
        packages = str(_numpy()[0].parent) if _numpy() else ""
        environment |= {"HOME": folder, "PYTHONPATH": packages}
        return jail.start_unconfined(
            sandbox, command, cpu_s=cpu_s, environment=environment, folder=folder, **_PIPES
        )
    environment |= {"HOME": "/tmp", "PYTHONPATH": _PACKAGES}
    options = [*options, "--chdir", "/tmp"]
    return jail.start(
        sandbox, command, cpu_s=cpu_s, environment=environment, binds=binds, options=options, **_PIPES
    )


@cache
def _interpreter() -> tuple[str, dict[str, str], list[str]]:
    """This Python, what it needs to see, and the options that hide the user's packages again."""
    python = Path(getattr(sys, "_base_executable", sys.executable)).resolve()
    library = Path(sysconfig.get_path("stdlib", vars={"installed_base": sys.base_prefix})).resolve()
    # Its shared libraries lie beside the standard library.
    needed = [
        path for path in (python, library.parent) if not any(map(path.is_relative_to, jail.SYSTEM_FOLDERS))
    ]
    binds = {str(path): str(path) for path in needed}
    binds |= {f"{_PACKAGES}/{folder.name}": str(folder) for folder in _numpy()}
    hidden = str(library / "site-packages")
    return str(python), binds, ["--tmpfs", hidden, "--remount-ro", hidden] * Path(hidden).is_dir()


@cache
def _numpy() -> list[Path]:
    """What the sandbox needs to import numpy, as solutions do and the published harnesses allow."""
    spec = find_spec("numpy")
    if spec is None or spec.origin is None:
        return []
    package = Path(spec.origin).parent
    return [folder for folder in (package, package.with_name("numpy.libs")) if folder.is_dir()]


def _exchange(
    process: "subprocess.Popen[bytes]",
    unsent: memoryview,
    sandbox: Sandbox,
    time_s: float,
    container: RunningContainer | None,
) -> tuple[bytes, bytes, Limit | None]:
    """The harness's report, the start of the output, and the limit that stopped the program."""
    assert process.stdin and process.stdout and process.stderr
    report_fd, output_fd = process.stdout.fileno(), process.stderr.fileno()
    kept, size_bytes = {report_fd: b"", output_fd: b""}, 0
    meter = UsageMeter(process.pid, time_s, sandbox.memory_mb)
    limit: Limit | None = None
    os.set_blocking(process.stdin.fileno(), False)
    with selectors.DefaultSelector() as selector:
        selector.register(process.stdin, selectors.EVENT_WRITE)
        for descriptor in kept:
            selector.register(descriptor, selectors.EVENT_READ)
        # The report is one write, after the line that says it started.
        while selector.get_map() and not limit and not kept[report_fd].partition(b"\n")[2]:
            for key, _ in selector.select(TICK_S):
                if key.fd not in kept:
                    if not (unsent := _send(key.fd, unsent)):
                        selector.unregister(process.stdin)
                        process.stdin.close()
                elif piece := os.read(key.fd, 1 << 16):
                    kept[key.fd] += piece[: _KEPT_BYTES - len(kept[key.fd])]
                    size_bytes += len(piece)
                else:
                    selector.unregister(key.fd)
            if size_bytes > sandbox.output_mb << 20:
                limit = "output"
            elif container is None:
                limit = meter.exceeded()
            elif meter.due:
                limit = meter.exceeded(container.usage() if kept[report_fd] else STARTING)
    return kept[report_fd], kept[output_fd], limit


def _send(descriptor: int, data: memoryview) -> memoryview:
    """Returns what is still to be sent."""
    try:
        return data[os.write(descriptor, data) :]
    except BrokenPipeError:
        return data[:0]
