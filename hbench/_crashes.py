"""Says where an unexpected exception came from, without the frames that its reader cannot change."""

import os
import sysconfig
import traceback
from pathlib import Path

from hbench.errors import HbenchError, RunError

_NOT_THE_USERS = (
    f"{Path(__file__).parent}/",
    *(f"{sysconfig.get_path(name)}/" for name in ("stdlib", "platstdlib", "scripts")),
    "<",  # frozen and generated code
)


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
