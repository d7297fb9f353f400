"""How an hbench process runs: its clock, event loop, signals, children and exit status."""

import asyncio
import os
import signal
import sys
import time
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any, TypeVar

from hbench._crashes import as_failure
from hbench._secrets import scrub

now_ns = time.perf_counter_ns
EPOCH_OFFSET_NS = time.time_ns() - now_ns()

Result = TypeVar("Result")

INTERRUPTED = 130


def epoch_s(instant_ns: int) -> float:
    return (instant_ns + EPOCH_OFFSET_NS) / 1e9


def calendar_s() -> float:
    return epoch_s(now_ns())


def elapsed_ms(start_ns: int, end_ns: int) -> float:
    return (end_ns - start_ns + 500) // 1000 / 1000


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


def run_async(work: Coroutine[Any, Any, Result]) -> Result:
    """Run on uvloop where there is one."""
    try:
        import uvloop
    except ImportError:
        return asyncio.run(work)
    with asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner:
        return runner.run(work)


def exit_status(command: Callable[[], int]) -> int:
    """Run `command`, and turn whatever stops it into one message."""
    try:
        return command()
    except KeyboardInterrupt as interrupt:
        _report("Interrupted.", interrupt)
        return INTERRUPTED
    except BrokenPipeError:  # as in `hbench list | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if os.environ.get("HBENCH_TRACEBACK"):
            raise
        failure = as_failure(error)
        _report(f"Error: {failure}", failure)
        return failure.exit_status


def _report(message: str, error: BaseException) -> None:
    print(scrub("\n".join([message, *getattr(error, "__notes__", [])])), file=sys.stderr)
