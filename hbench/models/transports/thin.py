"""The transport for load runs. On the clock it only sends prepared bytes and stamps arriving ones."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import cast
from urllib.parse import quote, urlsplit

import httptools
from msgspec import Struct

from hbench._clock import now_ns
from hbench.models.transports.base import MAX_REPLY_BYTES, TOO_LARGE, Endpoint, Exchange
from hbench.records import ErrorKind

_WATCH_EVERY_S = 0.1
_CONNECTS_AT_ONCE = 64  # more can overflow a server's accept queue, which costs a second each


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
        return exchange


class _Unframer:
    def __init__(self, exchange: Exchange) -> None:
        self.arrived_ns = 0
        self._exchange = exchange

    def on_header(self, name: bytes, value: bytes) -> None:
        self._exchange.headers[name.decode("latin-1").lower()] = value.decode("latin-1")

    def on_body(self, piece: bytes) -> None:
        self._exchange.arrivals_ns.append(self.arrived_ns)
        self._exchange.pieces.append(piece)


OnDone = Callable[[Capture], None]


class _Connection(asyncio.Protocol):
    """One kept-alive connection. It has no `on_body`, so the parser makes no call for each token."""

    def __init__(self, pool: "ThinTransport") -> None:
        self._pool = pool
        self._parser = httptools.HttpResponseParser(self)
        self._feed = self._parser.feed_data
        self._complete = self._keep_alive = False
        self.capture: Capture | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.socket = cast(asyncio.Transport, transport)
        # Otherwise uvloop holds a write until it has served every ready socket, and that wait is timed.
        self.socket.set_write_buffer_limits(high=0)
        self._pool.connections.add(self)

    def start(self, message: bytes, on_done: OnDone, sent_ns: int = 0) -> None:
        self._on_done, self._complete = on_done, False
        self.counted_packets = self.size_bytes = 0
        self.capture = capture = Capture(0)
        self._stamp, self._keep = capture.arrivals_ns.append, capture.packets.append
        capture.sent_ns = sent_ns or now_ns()
        self.socket.write(message)

    def data_received(self, data: bytes) -> None:
        if self.capture is None:
            self.socket.abort()  # a parting word on an idle connection belongs to no request
            return
        self._stamp(now_ns())
        self._keep(data)
        try:
            self._feed(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            self.fail(f"Connection failed: the reply is not valid HTTP ({error}).", "connection")
            return
        if self._complete:
            self._finish(reusable=self._keep_alive)

    def on_message_complete(self) -> None:
        self._complete = self._parser.get_status_code() >= 200
        self._keep_alive = self._parser.should_keep_alive()

    def connection_lost(self, exc: Exception | None) -> None:
        self._pool.connections.discard(self)
        if self.capture is None:
            return
        headers = self.capture.unframe().headers
        ends_by_closing = headers and not {"content-length", "transfer-encoding"} & headers.keys()
        if exc is None and ends_by_closing:
            self._finish(reusable=False)
        else:
            self.fail(f"Connection failed: {exc or 'closed before the reply was complete'}", "connection")

    def fail(self, error: str, kind: ErrorKind) -> None:
        if self.capture is not None:
            self.capture.error, self.capture.error_kind = error, kind
            self._finish(reusable=False)

    def _finish(self, *, reusable: bool) -> None:
        capture, self.capture = cast(Capture, self.capture), None
        capture.ended_ns = now_ns()
        capture.status = self._parser.get_status_code() if capture.packets else 0
        if reusable:
            self._pool.idle.append(self)
        else:
            self.socket.abort()
        self._on_done(capture)


class ThinTransport:
    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._address = urlsplit(endpoint.url)
        self._loop = asyncio.get_running_loop()
        self._connecting: set[asyncio.Task[None]] = set()
        self.connections: set[_Connection] = set()
        self.idle: list[_Connection] = []
        self._watchdog = self._loop.call_later(_WATCH_EVERY_S, self._watch)

    def frame(self, path: str, body: bytes | None) -> bytes:
        """The bytes of one HTTP request."""
        target = quote(self._address.path + path, safe="/%?&=:")
        headers = {"Host": self._address.netloc, **self._endpoint.headers}
        if body is not None:
            headers["Content-Length"] = str(len(body))
        lines = [f"{'GET' if body is None else 'POST'} {target} HTTP/1.1"]
        lines += [f"{name}: {value}" for name, value in headers.items()]
        return "\r\n".join([*lines, "", ""]).encode() + (body or b"")

    async def preconnect(self, count: int) -> None:
        """Open connections off the clock. One that fails is tried again, and reported, by its request."""
        for missing in range(count - len(self.idle), 0, -_CONNECTS_AT_ONCE):
            attempts = [self._connect() for _ in range(min(missing, _CONNECTS_AT_ONCE))]
            results = await asyncio.gather(*attempts, return_exceptions=True)
            self.idle += [result for result in results if isinstance(result, _Connection)]
            if any(isinstance(result, BaseException) for result in results):
                return

    def start(self, message: bytes, on_done: OnDone) -> None:
        """Send framed bytes now, and call `on_done` when the exchange has ended."""
        while self.idle:
            connection = self.idle.pop()
            if not connection.socket.is_closing():
                connection.start(message, on_done)
                return
        task = self._loop.create_task(self._connect_and_start(message, on_done, now_ns()))
        self._connecting.add(task)
        task.add_done_callback(self._connecting.discard)

    async def send(self, path: str, body: bytes | None) -> Exchange:
        done: asyncio.Future[Capture] = self._loop.create_future()
        self.start(self.frame(path, body), lambda capture: None if done.done() else done.set_result(capture))
        return (await done).unframe()

    async def close(self) -> None:
        self._watchdog.cancel()
        for task in self._connecting:
            task.cancel()
        for connection in list(self.connections):
            connection.capture = None
            connection.socket.abort()
        await asyncio.sleep(0)

    async def _connect(self) -> _Connection:
        secure = self._address.scheme == "https"
        async with asyncio.timeout(self._endpoint.timeout_s):
            _, connection = await self._loop.create_connection(
                partial(_Connection, self),
                self._address.hostname or "",
                self._address.port or (443 if secure else 80),
                ssl=(self._endpoint.tls or True) if secure else None,
            )
        return connection

    async def _connect_and_start(self, message: bytes, on_done: OnDone, sent_ns: int) -> None:
        try:
            connection = await self._connect()
        except TimeoutError:
            on_done(Capture(sent_ns, now_ns(), error=self._endpoint.timed_out, error_kind="timeout"))
        except OSError as error:
            on_done(Capture(sent_ns, now_ns(), error=f"Connection failed: {error}", error_kind="connection"))
        else:
            connection.start(message, on_done, sent_ns)

    def _watch(self) -> None:
        """Enforce the limits from one timer, which costs less than a timer a request or a sum a packet."""
        self._watchdog = self._loop.call_later(_WATCH_EVERY_S, self._watch)
        overdue_ns = now_ns() - int(self._endpoint.timeout_s * 1e9)
        for connection in list(self.connections):
            if (capture := connection.capture) is None:
                continue
            if capture.sent_ns < overdue_ns:
                connection.fail(self._endpoint.timed_out, "timeout")
            elif len(capture.packets) - connection.counted_packets > 256:
                connection.size_bytes += sum(map(len, capture.packets[connection.counted_packets :]))
                connection.counted_packets = len(capture.packets)
                if connection.size_bytes > MAX_REPLY_BYTES:
                    connection.fail(TOO_LARGE, "protocol")
