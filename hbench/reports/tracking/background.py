"""Logs a run from a second process, which spends MLflow's seconds of start-up while this one scores."""

import gc
import json
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from hbench._process import python_command
from hbench.reports.tracking.connection import connect, resolve_uri
from hbench.reports.tracking.logger import MlflowLogger, warn_unlogged
from hbench.store import RunFolder


class BackgroundLogger:
    def __init__(self, logger: MlflowLogger) -> None:
        self._logger = logger
        self._process: subprocess.Popen[str] | None = None

    def start(self) -> None:
        """Start the second process. Call it once nothing more is being timed."""
        imported = "mlflow" in sys.modules  # as in a sweep, which has paid for it already
        if not (self._process or imported):
            with suppress(OSError):  # then `wait` logs from here
                self._process = subprocess.Popen(
                    python_command(_serve),
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    text=True,
                    start_new_session=True,  # a run that Ctrl-C stops is still to be logged
                )
                print(json.dumps(asdict(self._logger)), file=self._process.stdin, flush=True)

    def submit(self, folder: RunFolder) -> None:
        """Begin to log a folder whose summary is written, while this process draws the report."""
        if self._process and folder.entries:
            with suppress(OSError):  # `wait` reports a process that has ended
                print(json.dumps(str(folder.path)), file=self._process.stdin, flush=True)

    def wait(self, folder: RunFolder) -> str | None:
        """Finish logging, now that the report is written. Returns where to find the run, if it was logged."""
        if not folder.entries:
            return None
        if self._process:
            said, _ = self._process.communicate("\n")
            try:
                outcome = json.loads(said.splitlines()[-1])
            except (ValueError, IndexError):
                outcome = {"error": f"its process ended with status {self._process.returncode}"}
        else:
            outcome = _attempt(self._logger, folder.path, lambda: None)
        if "error" in outcome:
            warn_unlogged(outcome["error"], folder.path)
            return None
        return f"{outcome['run_id']} ({self._logger.how_to_view()})"

    def close(self) -> None:
        if self._process:
            with self._process, suppress(OSError):
                self._process.kill()


def _attempt(logger: MlflowLogger, path: Path, await_report: Callable[[], object]) -> dict[str, str]:
    try:
        return {"run_id": logger.log(RunFolder.open(path), await_report)}
    except Exception as error:
        return {"error": str(error) or type(error).__name__}


def _serve() -> None:
    gc.set_threshold(100_000)  # collecting during MLflow's import only slows it
    logger = MlflowLogger(**json.loads(sys.stdin.readline()))
    with suppress(Exception), connect(resolve_uri(logger.tracking_uri)):  # logging meets any fault again
        pass
    if path := sys.stdin.readline():
        outcome = _attempt(logger, Path(json.loads(path)), sys.stdin.readline)
        print(f"\n{json.dumps(outcome)}", flush=True)
    os._exit(0)  # unloading MLflow takes half a second
