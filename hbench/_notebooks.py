import asyncio
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def outer_loop_set_aside() -> Iterator[None]:
    """A notebook calls from inside an event loop, and asyncio starts no second one while it sees that."""
    outer = asyncio._get_running_loop()
    asyncio._set_running_loop(None)
    try:
        yield
    finally:
        if outer is not None:
            asyncio.set_event_loop(outer)
            asyncio._set_running_loop(outer)
