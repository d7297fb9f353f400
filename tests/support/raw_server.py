"""Servers that write their own HTTP, and exchanges with them on either transport."""

import asyncio
import socket
import struct
from contextlib import asynccontextmanager

import pytest

from hbench._process import run_async
from hbench.http.aiohttp import AiohttpTransport
from hbench.http.endpoint import Endpoint
from hbench.http.thin import ThinTransport

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhi"
CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nX-Name: v\r\n\r\n"
both = pytest.mark.parametrize("kind", [AiohttpTransport, ThinTransport])


class Raw:
    """A server whose `script(writer, request number)` writes each reply. True keeps the connection."""

    def __init__(self, script):
        self.script, self.requests, self.connections = script, [], 0

    async def serve(self, reader, writer):
        self.connections += 1
        try:
            while True:
                head = await reader.readuntil(b"\r\n\r\n")
                length = head.lower().partition(b"content-length:")[2].partition(b"\r")[0]
                self.requests.append(head + await reader.readexactly(int(length or 0)))
                if not await self.script(writer, len(self.requests)):
                    return
        except (asyncio.IncompleteReadError, OSError, asyncio.CancelledError):
            pass
        finally:
            writer.close()


def replying(*pieces, keep=True):
    async def script(writer, number):
        for piece in pieces:
            writer.write(piece)
            await asyncio.sleep(0.001)
        return keep

    return script


def reset(writer):
    writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    writer.transport.abort()


@asynccontextmanager
async def connected(kind, script, url="http://127.0.0.1:{}", server_tls=None, **settings):
    raw = Raw(script)
    server = await asyncio.start_server(raw.serve, "127.0.0.1", 0, ssl=server_tls, limit=1 << 24)
    raw.port = server.sockets[0].getsockname()[1]
    transport = kind(Endpoint.parse(url.format(raw.port), **{"timeout_s": 60} | settings))
    try:
        yield transport, raw
    finally:
        await transport.close()
        server.close()


def exchanges(kind, script, count=1, pause_s=0.0, body=b"{}", **settings):
    async def run():
        async with connected(kind, script, **settings) as (transport, raw):
            done = []
            for _ in range(count):
                done.append(await transport.send("/v1/path", body))
                await asyncio.sleep(pause_s)
            return done, raw

    return run_async(run())


def results(done):
    return [(exchange.error, exchange.status, b"".join(exchange.pieces)) for exchange in done]
