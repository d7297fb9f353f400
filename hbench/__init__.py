"""Evaluate language models: accuracy, serving performance and agent tasks."""

import os
from typing import Any

from hbench._version import __version__

__all__ = ["__version__", "run"]

# Libraries read these once, when they are imported, so they are set before any of them can be.
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
os.environ.setdefault("MLFLOW_MODEL_CATALOG_URI", "")
os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")


def run(*settings: str) -> dict[str, Any]:
    """Do what the `hbench` command does with these arguments, and return the summary.

    Raises the errors in `hbench.errors` where the command would exit with their status.
    """
    from hbench.cli.entry import run_command

    return run_command([str(setting) for setting in settings])
