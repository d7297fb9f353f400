"""Runs hbench as its users do."""

import io
import json
import os
import signal
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

from hbench.cli import main
from hbench.config.command import SUBCOMMANDS
from tests.support import ROOT, read_jsonl


@dataclass
class Result:
    status: int
    stdout: str
    stderr: str
    run_dir: Path

    @property
    def summary(self):
        return json.loads((self.run_dir / "summary.json").read_text())

    @property
    def headline(self):
        return self.summary["results"][0]

    @property
    def predictions(self):
        return self._lines("predictions")

    @property
    def scores(self):
        return self._lines("scores")

    def _lines(self, kind):
        return [line for path in sorted(self.run_dir.glob(f"{kind}/*/*.jsonl")) for line in read_jsonl(path)]


class Hbench:
    """Unless the arguments say otherwise, a run gets a new run_dir and no MLflow."""

    def __init__(self, folder):
        self.folder, self._runs, self._processes = folder, 0, []

    def __call__(self, *arguments, status=0):
        """Run in this process, and check the exit status unless `status` is None."""
        arguments, run_dir = self._completed(arguments)
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        with redirect_stdout(io.StringIO()) as stdout, redirect_stderr(io.StringIO()) as stderr:
            try:
                actual = main(arguments)
            except SystemExit as stop:
                actual = stop.code
            finally:
                for number, handler in handlers.items():
                    signal.signal(number, handler)
        result = Result(actual, stdout.getvalue(), stderr.getvalue(), run_dir)
        assert status in (None, actual), f"exit status {actual}\n{result.stdout}\n{result.stderr}"
        return result

    def spawn(self, *arguments, env=None, **options):
        """Start a process of its own, which is killed when the test ends."""
        arguments, run_dir = self._completed(arguments)
        process = subprocess.Popen(
            [sys.executable, "-m", "hbench", *arguments],
            env=os.environ | {"PYTHONPATH": str(ROOT)} | (env or {}),
            **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options,
        )
        process.run_dir = run_dir
        self._processes.append(process)
        return process

    def finish(self, process, status=0):
        stdout, stderr = process.communicate()
        assert status in (None, process.returncode), f"exit status {process.returncode}\n{stdout}\n{stderr}"
        return Result(process.returncode, stdout, stderr, process.run_dir)

    def close(self):
        for process in self._processes:
            process.kill()
            process.wait()

    def _completed(self, arguments):
        arguments = [str(argument) for argument in arguments]
        if arguments and arguments[0] in SUBCOMMANDS:
            return arguments, self.folder
        given = dict(argument.split("=", 1) for argument in arguments if "=" in argument)
        if "run_dir" not in given:
            self._runs += 1
            given["run_dir"] = f"run-{self._runs}"
            arguments.append(f"run_dir={given['run_dir']}")
        if not any(key.startswith("mlflow.") for key in given):
            arguments.append("mlflow.enabled=false")
        return arguments, self.folder / given["run_dir"]
