"""Raw HTTP, kept as it arrived and read off the clock."""

from contextlib import suppress

import httptools
from msgspec import Struct

from hbench.models.transports.base import Exchange
from hbench.records import ErrorKind


class Capture(Struct, array_like=True):
    """An exchange as it crossed the wire, HTTP framing included."""

    sent_ns: int
    ended_ns: int = 0
    status: int = 0
    arrivals_ns: list[int] = []
    packets: list[bytes] = []
    error: str | None = None
    error_kind: ErrorKind | None = None

    def unframe(self) -> Exchange:
        return self._read().exchange

    def ends_by_closing(self) -> bool:
        """Whether the head is whole and states no other end for the body."""
        reader = self._read()
        return (
            reader.has_head and not {"content-length", "transfer-encoding"} & reader.exchange.headers.keys()
        )

    def _read(self) -> "_Unframer":
        exchange = Exchange(
            sent_ns=self.sent_ns,
            ended_ns=self.ended_ns,
            status=self.status,
            error=self.error,
            error_kind=self.error_kind,
        )
        reader = _Unframer(exchange)
        feed = httptools.HttpResponseParser(reader).feed_data
        with suppress(httptools.HttpParserError, httptools.HttpParserUpgrade):  # already in `error`
            for reader.arrived_ns, packet in zip(self.arrivals_ns, self.packets, strict=True):
                feed(packet)
        return reader


class _Unframer:
    def __init__(self, exchange: Exchange) -> None:
        self.exchange, self.arrived_ns, self.has_head = exchange, 0, False
        self._stamp, self._keep = exchange.arrivals_ns.append, exchange.pieces.append

    def on_header(self, name: bytes, value: bytes) -> None:
        self.exchange.headers[name.decode("latin-1").lower()] = value.decode("latin-1")

    def on_headers_complete(self) -> None:
        self.has_head = True

    def on_body(self, piece: bytes) -> None:
        self._stamp(self.arrived_ns)
        self._keep(piece)
