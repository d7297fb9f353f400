"""What every process of hbench's has in common."""

import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path


def python_command(function: Callable[[], None]) -> list[str]:
    """Calls one of hbench's functions in a new process, also from a checkout that is not installed."""
    root = str(Path(__file__).resolve().parents[1])
    module, name = function.__module__, function.__name__
    code = f"import sys; sys.path.append({root!r}); from {module} import {name}; {name}()"
    return [sys.executable, "-P", "-c", code]


def interrupt_on_signals() -> None:
    """A shell starts background jobs with SIGINT ignored, and a scheduler stops them with SIGTERM."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
