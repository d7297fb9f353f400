import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from hbench._secrets import scrub
from hbench.errors import HbenchError

# Each names a module of this package that has `main(arguments) -> int`.
_SUBCOMMANDS = {"compare": "compare", "list": "listing", "ui": "ui"}
_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    # A shell starts background jobs with SIGINT ignored, and a scheduler stops them with SIGTERM.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    module = _SUBCOMMANDS.get(arguments[0]) if arguments else None
    try:
        command = import_module(f"hbench.cli.{module or 'run'}")
        return int(command.main(arguments[1:] if module else arguments))
    except HbenchError as error:
        if os.environ.get("HBENCH_TRACEBACK"):
            raise
        _report(f"Error: {error}", error)
        return error.exit_status
    except KeyboardInterrupt as interrupt:
        _report("Interrupted.", interrupt)
        return _INTERRUPTED


def _report(message: str, error: BaseException) -> None:
    print(scrub("\n".join([message, *getattr(error, "__notes__", [])])), file=sys.stderr)
