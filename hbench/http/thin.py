"""The usual transport. On the clock it only sends prepared bytes and stamps arriving ones."""

import asyncio
import errno
import socket
import ssl
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import cast
from urllib.parse import urlsplit

import httptools
from msgspec import Struct

from hbench._process import now_ns
from hbench.errors import RunError
from hbench.http.endpoint import MIN_REPLY_LIMIT_BYTES, Endpoint, allow_connections, too_large
from hbench.http.exchange import LINGER_S, Exchange, connection_failure, says_done
from hbench.http.stamps import StampedReader, kernel_stamps_work
from hbench.records import ErrorKind

_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32

_WATCH_EVERY_S = 0.1
_PACKETS_BETWEEN_SUMS = 128
_CONNECTS_AT_ONCE = 64  # more can overflow a server's accept queue, which costs a second each
_PRECONNECT_TIMEOUT_S = 5.0
_NEXT_ADDRESS_AFTER_S = 2.0
_REFUSALS_WHEN_GONE = 16
_CROSSING_NS = 500_000_000  # a request and the server's closing pass each other within one round trip
_LONG_IDLE_NS = 200_000_000


def _response_parser(listener: object) -> httptools.HttpResponseParser:
    """An HTTP parser that is as forgiving of a hand-written server as aiohttp is."""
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
        feed = _response_parser(reader).feed_data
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


OnDone = Callable[[Capture], None]


class _Connection(asyncio.Protocol):
    """One kept-alive connection. It has no `on_body`, so the parser makes no call for each token."""

    def __init__(self, pool: "ThinTransport") -> None:
        self._pool = pool
        self._parser = _response_parser(self)
        self._feed = self._parser.feed_data
        self._complete = self._keep_alive = self._closed_unread = False
        self._replies = 0
        self.capture: Capture | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.socket = cast(asyncio.Transport, transport)
        # Otherwise uvloop holds a write until it has served every ready socket, and that wait is timed.
        self.socket.set_write_buffer_limits(high=0)
        self._idle_since_ns = now_ns()
        self._pool.connections.add(self)

    def start(self, message: bytes, on_done: OnDone, sent_ns: int = 0) -> None:
        self._message, self.on_done, self._complete = message, on_done, False
        self.counted_packets = self.size_bytes = 0
        self.capture = capture = Capture(0)
        self._stamp, self._keep = capture.arrivals_ns.append, capture.packets.append
        if self._pool.reader:
            self._pool.reader.expect_reply(self)
        capture.sent_ns = sent_ns or now_ns()
        self.socket.write(message)

    def data_received(self, data: bytes) -> None:
        self.receive(data, now_ns())

    def receive(self, data: bytes, arrived_ns: int) -> None:
        if self.capture is None:
            self.socket.abort()  # a parting word on an idle connection belongs to no request
            return
        self._stamp(arrived_ns)
        self._keep(data)
        try:
            self._feed(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            if not self._complete:
                self.fail(f"Connection failed: the reply is not valid HTTP ({error})", "connection")
                return
            self._keep_alive = False
        if self._complete:
            self.finish(reusable=self._keep_alive)

    def on_message_complete(self) -> None:
        self._complete = self._parser.get_status_code() >= 200
        self._keep_alive = self._parser.should_keep_alive()

    def eof_received(self) -> None:
        with suppress(OSError, AttributeError):
            pending = self.socket.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
            self._closed_unread = pending == errno.EPIPE

    def connection_lost(self, exc: Exception | None) -> None:
        self._pool.connections.discard(self)
        if self._pool.reader:
            self._pool.reader.release(self)
        if (capture := self.capture) is None:
            self._pool.idle.pop(self, None)
            return
        if not capture.packets and self._was_stale(capture):
            self.capture = None
            self._pool.resent += 1
            self._pool.start_afresh(self._message, self.on_done, capture.sent_ns)
        elif exc is None and self._parser.get_status_code() >= 200 and capture.ends_by_closing():
            self.finish(reusable=False)
        else:
            cause = exc or ConnectionError("closed before the reply was complete")
            self.fail(connection_failure(cause), "connection")

    def fail(self, error: str, kind: ErrorKind) -> None:
        if self.capture is not None:
            self.capture.error, self.capture.error_kind = error, kind
            self.finish(reusable=False)

    def _was_stale(self, capture: Capture) -> bool:
        """Whether the server was closing this connection anyway. Any other loss is a failure to report."""
        if now_ns() - capture.sent_ns > _CROSSING_NS:
            return False
        if capture.sent_ns - self._idle_since_ns > _LONG_IDLE_NS:
            return True
        return self._replies > 0 and (self._closed_unread or not self._pool.reuse_works)

    def finish(self, *, reusable: bool) -> None:
        capture, self.capture = cast(Capture, self.capture), None
        self._message = b""
        capture.ended_ns = self._idle_since_ns = now_ns()
        capture.status = self._parser.get_status_code() if capture.packets else 0
        # A server may answer before it has read the whole request, whose rest would spoil the next.
        if reusable and not self.socket.get_write_buffer_size():
            self._pool.reuse_works |= self._replies > 0
            self._replies += 1
            self._pool.idle[self] = None
        else:
            self.socket.abort()
        self.on_done(capture)


class ThinTransport:
    def __init__(self, endpoint: Endpoint) -> None:
        allow_connections()
        self._endpoint, self._target = endpoint, cache(endpoint.target)
        address = urlsplit(endpoint.url)
        self._host, self._port = address.hostname or "", address.port or (443 if endpoint.tls else 80)
        named = {name.lower() for name in endpoint.headers}
        headers = ({} if "host" in named else {"Host": address.netloc}) | endpoint.headers
        self._headers = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        self._loop = asyncio.get_running_loop()
        self._addresses: list[str] = []
        self._reached = ""  # slowness there is the server's own, and no reason to try the next
        self._connecting: dict[asyncio.Task[None], OnDone] = {}
        self._refusals = 0
        self.connections: set[_Connection] = set()
        self.idle: dict[_Connection, None] = {}  # the last is the warmest
        # TLS decrypts in user space, so there the stamps are this process's own.
        self.reader = StampedReader() if not endpoint.tls and kernel_stamps_work() else None
        self.reuse_works = False
        self.cold_starts = 0  # requests that had to open a connection first
        self.resent = 0  # requests that met a connection which the server was closing
        self._watchdog = self._loop.call_later(_WATCH_EVERY_S, self._watch)

    @property
    def kernel_stamps(self) -> bool:
        return self.reader is not None and self.reader.stamped

    def frame(self, path: str, body: bytes | None) -> bytes:
        """The bytes of one HTTP request."""
        rest = f"{self._target(path)} HTTP/1.1\r\n{self._headers}"
        if body is None:
            return f"GET {rest}\r\n".encode()
        return f"POST {rest}Content-Length: {len(body)}\r\n\r\n".encode() + body

    async def preconnect(self, count: int) -> None:
        """Open connections off the clock. One that fails is tried again, and reported, by its request."""

        async def connect() -> None:
            self.idle[await self._connect(min(self._endpoint.timeout_s, _PRECONNECT_TIMEOUT_S))] = None

        if count <= len(self.idle) and self._addresses:
            return
        with suppress(OSError):
            await self._resolve()
            for missing in range(count - len(self.idle), 0, -_CONNECTS_AT_ONCE):
                attempts = [connect() for _ in range(min(missing, _CONNECTS_AT_ONCE))]
                if any(await asyncio.gather(*attempts, return_exceptions=True)):
                    return

    def start(self, message: bytes, on_done: OnDone) -> None:
        """Send framed bytes now, and call `on_done` when the exchange has ended."""
        while self.idle:
            connection, _ = self.idle.popitem()
            if not connection.socket.is_closing():
                connection.start(message, on_done)
                return
        self.start_afresh(message, on_done, now_ns())

    def start_afresh(self, message: bytes, on_done: OnDone, sent_ns: int) -> None:
        self.cold_starts += 1
        task = self._loop.create_task(self._connect_and_start(message, on_done, sent_ns))
        self._connecting[task] = on_done
        task.add_done_callback(self._connecting.pop)

    async def send(self, path: str, body: bytes | None) -> Exchange:
        done: asyncio.Future[Capture] = self._loop.create_future()

        def on_done(capture: Capture) -> None:
            if not done.done():
                done.set_result(capture)

        self.start(self.frame(path, body), on_done)
        try:
            return (await done).unframe(self._endpoint.max_reply_bytes)
        except asyncio.CancelledError:  # hanging up is what makes a server stop generating
            for task in [task for task, waiting in self._connecting.items() if waiting is on_done]:
                task.cancel()
            for connection in [each for each in self.connections if each.capture and each.on_done is on_done]:
                connection.fail("Cancelled.", "connection")
            raise

    def raise_if_gone(self) -> None:
        if self._refusals >= _REFUSALS_WHEN_GONE:
            raise RunError(
                f"The server at {self._endpoint.url} has gone away (connection refused). Start it."
            )

    async def close(self) -> None:
        self._watchdog.cancel()
        if self.reader:
            self.reader.close()
        for task in self._connecting:
            task.cancel()
        for connection in list(self.connections):
            connection.capture = None
            connection.socket.abort()
        await asyncio.sleep(0)

    async def _resolve(self) -> list[str]:
        """The host's addresses, looked up once, since a look-up for each connection would be timed."""
        if not self._addresses:
            found = await self._loop.getaddrinfo(self._host, self._port, type=socket.SOCK_STREAM)
            self._addresses = list(dict.fromkeys(str(address[0]) for *_, address in found))
        return self._addresses

    async def _connect(self, timeout_s: float) -> _Connection:
        """Connect to the first address that answers. `localhost` is often both ::1 and 127.0.0.1."""
        tls = self._endpoint.tls
        failure: OSError = ConnectionError(f"{self._host} has no address")
        async with asyncio.timeout(timeout_s):
            addresses = await self._resolve()
            for address in addresses:
                try:
                    async with asyncio.timeout(
                        None if address in (self._reached, addresses[-1]) else _NEXT_ADDRESS_AFTER_S
                    ):
                        _, connection = await self._loop.create_connection(
                            partial(_Connection, self),
                            address,
                            self._port,
                            ssl=tls,
                            server_hostname=self._host if tls else None,
                        )
                except OSError as error:
                    # Of a bad certificate at one address and silence at another, the first says more.
                    failure = failure if isinstance(failure, ssl.SSLError) else error
                else:
                    self._addresses, self._refusals = list(dict.fromkeys([address, *addresses])), 0
                    self._reached = address
                    if self.reader:
                        self.reader.adopt(connection.socket, connection)
                    return connection
        self._addresses = []  # the name may lead elsewhere by the next attempt
        self._refusals += isinstance(failure, ConnectionRefusedError)
        raise failure

    async def _connect_and_start(self, message: bytes, on_done: OnDone, sent_ns: int) -> None:
        try:
            connection = await self._connect(self._endpoint.timeout_s)
            if connection.socket.is_closing():
                raise ConnectionError("closed before the request was sent")
        except TimeoutError:
            on_done(Capture(sent_ns, now_ns(), error=self._endpoint.timed_out, error_kind="timeout"))
        except OSError as error:
            on_done(Capture(sent_ns, now_ns(), error=connection_failure(error), error_kind="connection"))
        else:
            connection.start(message, on_done, sent_ns)

    def _watch(self) -> None:
        """Enforce the limits from one timer, which costs less than a timer a request or a sum a packet."""
        self._watchdog = self._loop.call_later(_WATCH_EVERY_S, self._watch)
        overdue_ns = now_ns() - int(self._endpoint.timeout_s * 1e9)
        lingering_ns = now_ns() - int(LINGER_S * 1e9)
        for connection in list(self.connections):
            if (capture := connection.capture) is None:
                continue
            if capture.packets and capture.arrivals_ns[-1] < lingering_ns and says_done(capture.packets):
                connection.finish(reusable=False)
            elif capture.sent_ns < overdue_ns:
                connection.fail(self._endpoint.timed_out, "timeout")
            elif len(capture.packets) - connection.counted_packets > _PACKETS_BETWEEN_SUMS:
                connection.size_bytes += sum(map(len, capture.packets[connection.counted_packets :]))
                connection.counted_packets = len(capture.packets)
                if connection.size_bytes > self._endpoint.max_reply_bytes:
                    del capture.packets[1:], capture.arrivals_ns[1:]
                    connection.fail(self._endpoint.too_large, "protocol")
