"""Starts the server under test for a run, points the run's models at it, and says how it ended."""

import http.client
import json
import re
import shlex
import signal
import socket
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from copy import deepcopy
from functools import partial
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

from hbench._process import raise_if_interrupted, run_async
from hbench._secrets import scrub
from hbench._text import one_line
from hbench.errors import HbenchError, InputError, RunError
from hbench.experiment.job import Job
from hbench.models import ApiModel
from hbench.records import Request
from hbench.servers import Server
from hbench.servers.base import HOST
from hbench.servers.process import Ending, ServerProcess
from hbench.store import RunFolder

LOG = "server.log"
_POLL_S = 0.1
_STATUS_TIMEOUT_S = 5.0
_DYING_S = 1.0  # from a server's last connection breaking to its process being gone
_TRIES_ON_ERROR = 3
_LOG_LINES, _LONGEST_LOG_LINE, _LOG_END_BYTES = 12, 300, 1 << 16
_OUT_OF_MEMORY = re.compile(
    r"out of memory|OutOfMemory|MemoryError|bad_alloc|(failed|unable) to allocate|cannot allocate memory"
    r"|No available memory|requires more system memory|Not enough memory",
    re.IGNORECASE,
)
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_GREETING = Request(id="ready", prompt="Hello", max_out_len=1)


class ServerError(RunError):
    """The server of the run in `run_dir` did not start, or died."""

    run_dir: Path


def check_server(server: Server, jobs: Sequence[Job]) -> None:
    for job in jobs:
        if not isinstance(job.model, ApiModel):
            raise InputError(
                f"server= starts a server, which {type(job.model).__name__} would not ask. "
                "Leave model= out, or choose a protocol, such as model=vllm_api."
            )
    if len({job.model.url for job in jobs if isinstance(job.model, ApiModel)}) > 1:
        raise InputError(
            "A run starts one server, and its models have other addresses. Sweep with -m instead."
        )
    server.check()


class Serving:
    """One run's server. It may be started again, as it is for each turn in rounds."""

    def __init__(self, server: Server, jobs: Sequence[Job], folder: RunFolder) -> None:
        self._server, self._folder = server, folder
        self._models = [job.model for job in jobs if isinstance(job.model, ApiModel)]
        self._process: ServerProcess | None = None
        self._port, self._log_start, self._answered = 0, 0, False

    def start(self) -> bool:
        """Return once it has answered a request, or raise `RunError`. False if it was running already."""
        if self._process:
            return False
        server, log_path = self._server, self._folder.path / LOG
        with socket.create_server((HOST, 0)) as free:
            self._port = free.getsockname()[1]
        command = server.command_line(self._port)
        shown = scrub(shlex.join(command))
        if not self._log_start:
            print(f"Starting the server: {one_line(shown)}\nIts log: {log_path}", file=sys.stderr, flush=True)
        with log_path.open("a", errors="replace") as log:
            log.write(f"$ {shown}\n")
            self._log_start = log.tell()
        record = self._folder.manifest.server
        for stale in ("error", "log_end", "startup_s"):
            record.pop(stale, None)
        record |= {"command": shown, "serve": server.serving_command(), "log": LOG}
        scratch, began_s, self._answered = Path(mkdtemp(prefix="hbench-server-")), time.monotonic(), False
        self._process = ServerProcess(command, server.environment(self._port, scratch), log_path, scratch)
        with self.watching():
            self._wait_until_it_answers(scratch, began_s + server.start_timeout_s)
        self._answered, record["startup_s"] = True, round(time.monotonic() - began_s, 2)
        for entry in self._folder.entries:  # a new port is no move to another server
            entry.endpoint = self._models[0].endpoint().url
        return True

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Blame the server's end, if it has ended, for whatever goes wrong inside."""
        try:
            yield
        except HbenchError:
            if self._process and self._process.has_ended(_DYING_S):
                self.stop()
            raise

    def stop(self) -> None:
        """Raises `RunError` if it had ended by itself."""
        if (ending := self.close()) and ending.by_itself:
            lines = self._log_end()
            when = "died during the run" if self._answered else "did not start"
            raise self._failure(f"{when}: {_cause(ending, lines)}", lines) from None

    def close(self) -> Ending | None:
        process, self._process = self._process, None
        if process is None:
            return None
        ending, record = process.stop(), self._folder.manifest.server
        peaks_mb = (record.get("peak_memory_mb"), ending.peak_memory_mb)
        record["peak_memory_mb"] = max(filter(None, peaks_mb), default=None)
        return ending

    def _wait_until_it_answers(self, scratch: Path, deadline_s: float) -> None:
        def pause(state: str) -> None:
            raise_if_interrupted()
            if self._process and self._process.has_ended(_POLL_S):
                self.stop()
            if time.monotonic() > deadline_s:
                self.close()
                cause = f"did not answer within {self._server.start_timeout_s:g} s ({state})"
                remedy = (
                    f"It must listen on {HOST}, on the port it was given. Else raise server.start_timeout_s"
                )
                raise self._failure(f"{cause}. {remedy}", self._log_end())

        for path in (self._models[0].health_path, "/v1/models"):
            while not 0 < (status := self._ask(path, timeout_s=_STATUS_TIMEOUT_S)[0]) < 500:
                pause(f"{path} gave HTTP {status}" if status else "its port is closed or silent")
        try:
            name = self._server.load_model(
                partial(self._ask, timeout_s=self._server.start_timeout_s), scratch
            )
        except RunError as error:
            raise self._failure(f"did not start: {str(error).rstrip('.')}", self._log_end()) from None
        for model in self._models:
            model.url, model.name = f"http://{HOST}:{self._port}", model.name or name
        # Some servers load their weights only for the first request, and refuse others meanwhile.
        probe, errors = deepcopy(self._models[0]), 0
        probe.retries, probe.timeout_s = 0, max(_STATUS_TIMEOUT_S, deadline_s - time.monotonic())
        probe.check()
        while errors < _TRIES_ON_ERROR:  # after which the run itself reports them
            reply = run_async(probe.ask(_GREETING))
            if reply.error_kind not in ("connection", "timeout", "rate_limit", "server"):
                return
            errors += reply.error_kind == "server" and not str(reply.error).startswith("HTTP 503")
            pause(str(reply.error))

    def _ask(self, path: str, body: dict[str, Any] | None = None, *, timeout_s: float) -> tuple[int, str]:
        """The HTTP status and text of a GET, or of a POST with `body`. The status is 0 if there is none."""
        with closing(http.client.HTTPConnection(HOST, self._port, timeout=timeout_s)) as connection:
            try:
                connection.request("POST" if body else "GET", path, json.dumps(body) if body else None)
                response = connection.getresponse()
                return response.status, response.read().decode(errors="replace")
            except (OSError, http.client.HTTPException) as error:
                return 0, str(error)

    def _log_end(self) -> list[str]:
        with suppress(OSError), (self._folder.path / LOG).open("rb") as log:
            log.seek(max(self._log_start, log.seek(0, 2) - _LOG_END_BYTES))
            lines = _COLOUR.sub("", scrub(log.read().decode(errors="replace"))).splitlines()
            return [one_line(line)[:_LONGEST_LOG_LINE] for line in lines if line.strip()]
        return []

    def _failure(self, what: str, log_lines: list[str]) -> ServerError:
        cause, last = f"The server {what}.", log_lines[-_LOG_LINES:]
        self._folder.manifest.server |= {"error": cause, "log_end": last}
        shown = [f"The last lines of {self._folder.path / LOG}:", *last] if last else ["Its log is empty."]
        error = ServerError(f"{cause} " + "\n  ".join(shown))
        error.run_dir = self._folder.path
        return error


def _cause(ending: Ending, log_lines: list[str]) -> str:
    if ending.status == -signal.SIGKILL:
        return "it was killed (SIGKILL), as the system does when memory runs out"
    how = f"exited with status {ending.status}"
    if ending.status and ending.status < 0:
        how = f"was ended by signal {-ending.status} ({signal.strsignal(-ending.status)})"
    if any(map(_OUT_OF_MEMORY.search, log_lines)):
        return f"it ran out of memory, and {how}"
    return f"it {how}" + (". It must stay in the foreground" if ending.status == 0 else "")
