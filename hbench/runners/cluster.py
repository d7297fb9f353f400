"""What the Dask and Slurm runners share."""

import logging
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from typing import Any

from hbench.errors import InputError

_CONNECT_S = 5
NO_DASHBOARD = "127.0.0.1:0"  # Dask serves some pages even without one, by default to every network
_LOGGERS_IN_USE = ("distributed.client", "tornado.application", "asyncio")
_SILENT = logging.CRITICAL + 1


def close_quietly(closable: Any) -> None:
    """What broke a cluster has been reported, and breaks its closing too."""
    with suppress(Exception):
        closable.close()


def quieten_dask(stack: ExitStack) -> None:
    """Dask's own log stays off, since its loop outlives a cluster and reports each closed connection."""
    logging.getLogger("distributed").setLevel(_SILENT)
    for logger in map(logging.getLogger, _LOGGERS_IN_USE):
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(_SILENT)


def require(module: str, extra: str) -> None:
    if not find_spec(module):
        raise InputError(f"runner={extra} needs {module}. Install it: pip install 'hbench[{extra}]'")


def connect(where: Any, stack: ExitStack) -> Any:
    from distributed import Client

    try:
        client = Client(where, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {where} ({error}). Start one, or correct runner.address."
        ) from None
    stack.callback(close_quietly, client)
    return client
