"""What every transport returns for one request: the reply's bytes, with their arrival times."""

import errno
import os
import ssl
from typing import Protocol

from msgspec import Struct

from hbench._text import unbroken
from hbench.records import ErrorKind

# How long a body may stay open after its stream has said that it is done. Some servers never end it.
LINGER_S = 1.0


def says_done(pieces: list[bytes]) -> bool:
    """Whether the last pieces end in the sentinel, bare or in a chunk."""
    return b"".join(piece[-32:] for piece in pieces[-2:]).rstrip().endswith((b"data: [DONE]", b"data:[DONE]"))


class Exchange(Struct, kw_only=True):
    """What came back for one request: the body's pieces, each with the time at which it arrived."""

    sent_ns: int
    ended_ns: int = 0
    status: int = 0
    headers: dict[str, str] = {}  # names in lower case
    arrivals_ns: list[int] = []
    pieces: list[bytes] = []
    error: str | None = None  # the transport's own; a status or a body is for the codec to judge
    error_kind: ErrorKind | None = None


class Transport(Protocol):
    async def preconnect(self, count: int) -> None:
        """Open connections off the clock, if this transport can."""

    async def send(self, path: str, body: bytes | None) -> Exchange:
        """POST `body`, or GET without one. A failure is reported in the exchange, not raised."""

    async def close(self) -> None: ...


def connection_failure(error: BaseException) -> str:
    """The same words from either transport."""
    cause = getattr(error, "certificate_error", None) or getattr(error, "os_error", None) or error
    if isinstance(cause, ssl.SSLCertVerificationError):
        text = f"the server's certificate is not trusted ({cause.verify_message.rstrip('.')})"
    elif isinstance(cause, ssl.SSLError):
        text = f"TLS: {(getattr(cause, 'reason', None) or str(cause)).lower().replace('_', ' ')}"
    elif isinstance(cause, OSError) and cause.errno == errno.EMFILE:
        text = "too many open files. Raise the limit with `ulimit -n`, or lower load.concurrency"
    elif isinstance(cause, OSError) and cause.errno in (errno.ECONNREFUSED, errno.ECONNRESET):
        text = os.strerror(cause.errno).lower()
    else:
        text = unbroken(getattr(cause, "message", None) or cause)[:300] or type(cause).__name__
    return f"Connection failed: {text}"
