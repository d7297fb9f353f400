"""hbench on a file system that a test has altered, for that process alone."""

import os
import shutil
import subprocess
import sys

from tests.support import ROOT, need
from tests.support.command import Result


def confined(hbench, mounts, *arguments, run_dir="run", then="", status=0):
    """`mounts` are bubblewrap's options. The shell command `then` runs afterwards, among the same mounts."""
    need(shutil.which("bwrap"), "bubblewrap")
    command = [sys.executable, "-m", "hbench", *arguments, f"run_dir={run_dir}", "mlflow.enabled=false"]
    script = f'"$@"; status=$?; {then or ":"}; exit $status'
    done = subprocess.run(
        ["bwrap", "--dev-bind", "/", "/", "--die-with-parent", *mounts, "sh", "-c", script, "sh", *command],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == status, f"exit status {done.returncode}\n{done.stdout}\n{done.stderr}"
    return Result(done.returncode, done.stdout, done.stderr, hbench.folder / run_dir)
