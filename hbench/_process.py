"""How an hbench process runs: its clock, event loop, signals, children, crashes and exit status."""

import asyncio
import errno
import os
import signal
import sys
import sysconfig
import threading
import time
import traceback
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from contextvars import copy_context
from functools import partial
from pathlib import Path
from typing import Any, Generic, TextIO, TypeVar, cast

from hbench._secrets import scrub
from hbench.errors import HbenchError, RunError

now_ns = time.perf_counter_ns
EPOCH_OFFSET_NS = time.time_ns() - now_ns()

Result = TypeVar("Result")

INTERRUPTED = 130
OWN_PROCESS = threading.Event()  # set where hbench is the program, and not a library in another's
_NOT_THE_USERS = (
    f"{Path(__file__).parent}/",
    *(f"{sysconfig.get_path(name)}/" for name in ("stdlib", "platstdlib", "scripts")),
    "<",  # frozen and generated code
)


def epoch_s(instant_ns: int) -> float:
    return (instant_ns + EPOCH_OFFSET_NS) / 1e9


def calendar_s() -> float:
    """Unix time now, by the monotonic clock that takes every timing."""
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
    """Make SIGINT and SIGTERM act as Ctrl-C. A shell starts background jobs with SIGINT ignored."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class InterruptibleThread(threading.Thread, Generic[Result]):
    """A thread that can be given the `KeyboardInterrupt` that only the main thread gets from Ctrl-C.

    It takes effect at the next `raise_if_interrupted`, or by cancelling the work of `run_async`.
    """

    def __init__(self, work: Callable[[], Result]) -> None:
        super().__init__(daemon=True)
        self._work, self._context = work, copy_context()
        self.result: Future[Result] = Future()
        self.result.set_running_or_notify_cancel()
        self.interrupted = False
        self.cancel_async_work: Callable[[], object] | None = None
        self.start()

    def run(self) -> None:
        try:
            self.result.set_result(self._context.run(self._work))
        except BaseException as error:
            self.result.set_exception(error)

    def interrupt(self) -> None:
        self.interrupted = True
        if cancel := self.cancel_async_work:
            with suppress(RuntimeError):  # the loop has just closed
                cancel()


def raise_if_interrupted() -> None:
    thread = threading.current_thread()
    if isinstance(thread, InterruptibleThread) and thread.interrupted:
        thread.interrupted = False
        raise KeyboardInterrupt


@contextmanager
def interrupt_held_back() -> Iterator[Callable[[], None]]:
    """Hold the first Ctrl-C back until the yielded function is called, or the block ends."""
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield raise_if_interrupted
        return
    held: list[int] = []

    def hold(number: int, _: object) -> None:
        held.append(number)
        signal.signal(signal.SIGINT, signal.default_int_handler)

    def raise_if_held() -> None:
        if held:
            held.clear()
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, hold)
    try:
        yield raise_if_held
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    raise_if_held()


def outside_event_loop(work: Callable[[], Result]) -> Result:
    """Call `work`, in a thread if this one runs an event loop, as a notebook's does. Loops cannot nest."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        thread = InterruptibleThread(work)
        try:
            wait([thread.result])
        except KeyboardInterrupt:
            thread.interrupt()
            wait([thread.result])  # for it to save what it has
        return thread.result.result()
    return work()


def run_async(work: Coroutine[Any, Any, Result]) -> Result:
    """Run a coroutine to its end, on uvloop where there is one."""
    try:
        from uvloop import new_event_loop
    except ImportError:
        from asyncio import new_event_loop  # type: ignore[assignment]
    with asyncio.Runner(loop_factory=new_event_loop) as runner:
        if not isinstance(thread := threading.current_thread(), InterruptibleThread):
            return runner.run(work)
        task = (loop := runner.get_loop()).create_task(work)
        thread.cancel_async_work = partial(loop.call_soon_threadsafe, task.cancel)
        try:
            raise_if_interrupted()
            return loop.run_until_complete(task)
        except asyncio.CancelledError:
            raise_if_interrupted()
            raise
        finally:
            thread.cancel_async_work = None


class _LastingOutput:
    """A standard stream that discards what it is given once its reader has gone, as after `| head -1`."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._discarding():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._discarding():
            self._stream.flush()

    @contextmanager
    def _discarding(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.ECONNRESET, errno.EIO):  # the last: a closed terminal
                raise
            with Path(os.devnull).open("wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())


@contextmanager
def outliving_its_output() -> Iterator[None]:
    """Let the work inside go on when standard output or error is closed."""
    with Path(os.devnull).open("w") as nowhere:
        out, err = (cast(TextIO, _LastingOutput(each or nowhere)) for each in (sys.stdout, sys.stderr))
        with redirect_stdout(out), redirect_stderr(err):
            try:
                yield
            finally:
                with suppress(OSError):  # a full disk, which Python reports as it exits
                    out.flush()


def exit_status(command: Callable[[], int]) -> int:
    """Run `command`, and turn whatever stops it into one message."""
    with outliving_its_output():
        try:
            return command()
        except KeyboardInterrupt as interrupt:
            _report("Interrupted.", interrupt)
            return INTERRUPTED
        except Exception as error:
            if os.environ.get("HBENCH_TRACEBACK"):
                raise
            failure = as_failure(error)
            _report(f"Error: {failure}", failure)
            return failure.exit_status


def _report(message: str, error: BaseException) -> None:
    print(scrub("\n".join([message, *getattr(error, "__notes__", [])])), file=sys.stderr)


def is_users(path: str) -> bool:
    """Whether this code is neither hbench's nor installed."""
    return not path.startswith(_NOT_THE_USERS) and "-packages/" not in path


def describe(error: BaseException) -> str:
    """The exception and the lines of the user's own code that led to it; failing those, every line."""
    report = traceback.TracebackException.from_exception(error)
    if os.environ.get("HBENCH_TRACEBACK"):
        return "".join(report.format()).strip()
    # The first frame is the one that caught it.
    own = [frame for frame in report.stack[1:] if is_users(frame.filename)]
    if isinstance(error, SyntaxError):
        return f'{type(error).__name__}: {error.msg}\n  File "{error.filename}", line {error.lineno}'
    what = "".join(report.format_exception_only()).strip()
    return "\n".join([what, "".join(traceback.format_list(own or report.stack)).rstrip()]).strip()


def describe_briefly(error: BaseException) -> str:
    """One line, with the last place in the user's own code."""
    own = [frame for frame in traceback.extract_tb(error.__traceback__) if is_users(frame.filename)]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}".strip(":. ") + f"{place}."


def as_failure(error: Exception) -> HbenchError:
    if isinstance(error, HbenchError):
        return error
    failure = RunError(describe(error))
    failure.__cause__ = error
    return failure
