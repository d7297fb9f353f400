"""Whatever stops a command, as one message and an exit status."""

import os
import sys
from collections.abc import Callable

from hbench._crashes import as_failure
from hbench._secrets import scrub

INTERRUPTED = 130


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
