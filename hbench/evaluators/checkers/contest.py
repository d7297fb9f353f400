"""Runs a contest solution on each test in a process of its own, and compares by LiveCodeBench's rules."""

import json
import os
import signal
import sys
import threading
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NoReturn

# LeetCode and the benchmark let a solution use these without importing them.
_MODULES = (
    "typing string re datetime collections heapq bisect copy math random statistics itertools functools "
    "operator io sys json builtins"
)
_INPUT, _OUTPUT, _RESULT, _ERROR = map(Path, ("input", "output", "result", "error"))


def check(
    *, code: str, method: str | None, tests: list[tuple[str, str]], first: int, timeout_s: float
) -> None:
    """Without a `method` of the class `Solution`, the program reads standard input."""
    sys.set_int_max_str_digits(0)
    program = compile(code, "<program>", "exec")
    module = ModuleType("program" if method else "__main__")
    for statement in ("from {} import *", "import {}"):
        exec("\n".join(map(statement.format, _MODULES.split())), vars(module))
    for number, (given, expected) in enumerate(tests, first):
        _INPUT.write_text(given, "utf-8")
        for path in (_OUTPUT, _RESULT, _ERROR):
            path.write_bytes(b"")
        if not (pid := os.fork()):
            _run(program, module, method, given, timeout_s)
        status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        assert status != -signal.SIGPROF, f"Test {number}: over the time limit of {timeout_s:g} s."
        assert not status, f"Test {number}: {_ERROR.read_text('utf-8') or f'it ended with status {status}.'}"
        if method:
            result = _RESULT.read_text("utf-8")
            right = result and json.loads(result) == json.loads(expected)
        else:
            right = _same_output(_OUTPUT.read_text("utf-8", "replace"), expected)
        assert right, f"Test {number}: wrong answer."


def _run(program: CodeType, module: ModuleType, method: str | None, given: str, timeout_s: float) -> NoReturn:
    status = 1
    try:
        os.dup2(os.open(_INPUT, os.O_RDONLY), 0)
        os.dup2(os.open(_OUTPUT, os.O_WRONLY), 1)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        sys.stdin = os.fdopen(0, encoding="utf-8", closefd=False)
        output = sys.stdout = os.fdopen(1, "w", encoding="utf-8", closefd=False)
        sys.modules[module.__name__] = module
        sys.setrecursionlimit(50_000)
        module.random.seed(0)
        signal.signal(signal.SIGPROF, signal.SIG_DFL)
        signal.setitimer(signal.ITIMER_PROF, timeout_s)
        with suppress(SystemExit):
            exec(program, vars(module))
            if method:
                owner = module.Solution() if hasattr(module, "Solution") else module
                result = getattr(owner, method)(*map(json.loads, given.strip().split("\n")))
                _RESULT.write_text(json.dumps(result, default=_plain), "utf-8")
        # Deep recursion is often run in a thread, for its larger stack.
        for thread in threading.enumerate():
            if thread is not threading.current_thread() and not thread.daemon:
                thread.join()
        for stream in (sys.stdout, output):
            with suppress(ValueError):  # the program closed it
                stream.flush()
        vars(module).clear()  # which flushes any writer of its own
        status = 0
    except BaseException as error:
        _ERROR.write_text(f"{type(error).__name__}: {error}"[:200], "utf-8", "replace")
    finally:
        os._exit(status)


def _plain(value: Any) -> Any:
    if type(value).__module__ != "numpy":
        raise TypeError(f"it returned a {type(value).__name__}")
    return value.tolist()


def _same_output(found: str, expected: str) -> bool:
    ours, theirs = (text.strip().split("\n") for text in (found, expected))
    return len(ours) == len(theirs) and all(map(_same_line, ours, theirs))


def _same_line(found: str, expected: str) -> bool:
    if found.strip() == expected.strip():
        return True
    try:
        return list(map(Decimal, found.split())) == list(map(Decimal, expected.split()))
    except ArithmeticError:
        return False
