"""Keeps `_maths_worker.py` running, and passes it questions."""

import atexit
import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any


def ask_math_verify(name: str, texts: list[str], timeout_s: float) -> Any:
    """Raises `TimeoutError` past `timeout_s` of processor time, and `ChildProcessError` if it crashes."""
    return _worker(os.getpid()).ask(name, texts, timeout_s)


class _Worker:
    """The process that runs math-verify. It is started when needed, and again after a time-out ends it."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[str] | None = None
        self._lock = threading.Lock()
        atexit.register(self._stop)

    def ask(self, name: str, texts: list[str], timeout_s: float) -> Any:
        with self._lock:
            process = self._process = self._process or subprocess.Popen(
                [sys.executable, "-P", str(Path(__file__).with_name("_maths_worker.py"))],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                text=True,
            )
            assert process.stdin and process.stdout
            line = ""
            try:
                with suppress(BrokenPipeError):
                    print(json.dumps([name, texts, timeout_s]), file=process.stdin, flush=True)
                if line := process.stdout.readline():
                    return json.loads(line)
                status = process.wait()
            finally:
                if not line:  # also after Ctrl-C, or its late answer would be taken for the next one
                    self._stop()
        if status == -signal.SIGPROF:
            raise TimeoutError
        raise ChildProcessError(f"math-verify ended with status {status}. Check that it can be imported.")

    def _stop(self) -> None:
        if self._process:
            with suppress(BrokenPipeError), self._process as process:
                process.kill()
        self._process = None


@cache
def _worker(pid: int) -> _Worker:
    """One for each process, since a forked one must not share its parent's pipes."""
    return _Worker()
