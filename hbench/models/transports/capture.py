"""Raw HTTP, kept as it arrived and read off the clock."""

import zlib
from contextlib import suppress

import httptools
from msgspec import Struct

from hbench.models.transports.base import Exchange
from hbench.models.transports.endpoint import MIN_REPLY_LIMIT_BYTES, too_large
from hbench.records import ErrorKind

_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32


def response_parser(listener: object) -> httptools.HttpResponseParser:
    """As forgiving of a hand-written server as aiohttp is."""
    parser = httptools.HttpResponseParser(listener)
    parser.set_dangerous_leniencies(
        lenient_headers=True, lenient_optional_cr_before_lf=True, lenient_spaces_after_chunk_size=True
    )
    return parser


class Capture(Struct, array_like=True):
    """An exchange as it crossed the wire, HTTP framing included."""

    sent_ns: int
    ended_ns: int = 0
    status: int = 0
    arrivals_ns: list[int] = []
    packets: list[bytes] = []
    error: str | None = None
    error_kind: ErrorKind | None = None

    def unframe(self, limit_bytes: int = MIN_REPLY_LIMIT_BYTES) -> Exchange:
        exchange = self._read().exchange
        if exchange.headers.get("content-encoding", "").lower() in ("gzip", "deflate") and not exchange.error:
            _unpack(exchange, limit_bytes)  # a gateway may compress though it was asked not to
        return exchange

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
        feed = response_parser(reader).feed_data
        with suppress(httptools.HttpParserError, httptools.HttpParserUpgrade):  # already in `error`
            for reader.arrived_ns, packet in zip(self.arrivals_ns, self.packets, strict=True):
                feed(packet)
        return reader


def _unpack(exchange: Exchange, limit_bytes: int) -> None:
    unpacker, room_bytes = zlib.decompressobj(_GZIP_OR_ZLIB), limit_bytes
    packed = list(zip(exchange.arrivals_ns, exchange.pieces, strict=True))
    exchange.arrivals_ns, exchange.pieces = [], []
    with suppress(zlib.error):
        for arrived_ns, data in packed:
            piece = unpacker.decompress(data, room_bytes + 1)
            if (room_bytes := room_bytes - len(piece)) < 0:
                exchange.error, exchange.error_kind = too_large(limit_bytes), "protocol"
                return
            if piece:
                exchange.arrivals_ns.append(arrived_ns)
                exchange.pieces.append(piece)
    if packed and not unpacker.eof:
        exchange.error, exchange.error_kind = (
            "Connection failed: the reply's compression is broken",
            "connection",
        )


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
