"""What odd servers do, which both transports must take alike."""

import asyncio
import gzip
import socket
import ssl
import threading
import zlib
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import trustme

from hbench._process import run_async
from hbench.http.endpoint import Endpoint, Tls
from tests.support import free_port, need
from tests.support.raw_server import CHUNKED, OK, Raw, both, connected, exchanges, replying, results


@both
@pytest.mark.parametrize("run", [run_async, asyncio.run])
@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize(
    ("version", "headers"),
    [
        ("1.0", {}),
        ("1.0", {"Content-Length": 2}),
        ("1.1", {"Connection": "close"}),
        ("1.1", {"Content-Length": 2}),
    ],
)
def test_pythons_own_server(kind, run, scheme, version, headers):
    class Handler(BaseHTTPRequestHandler):
        protocol_version = f"HTTP/{version}"

        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response(200)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(b"h")
            self.wfile.write(b"i")

    async def send(url):
        transport = kind(Endpoint.parse(url, timeout_s=60, tls=Tls(verify=False)))
        done = [await transport.send("/", b"{}") for _ in range(3)]
        await transport.close()
        return done

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if scheme == "https":  # it closes without TLS's farewell
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            trustme.CA().issue_cert("127.0.0.1").configure_cert(context)
            server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        done = run(send(f"{scheme}://127.0.0.1:{server.server_port}"))
        server.shutdown()

    assert results(done) == [(None, 200, b"hi")] * 3


def packed(encoding, body):
    return b"HTTP/1.1 200 OK\r\nContent-Encoding: %s\r\nContent-Length: %d\r\n\r\n%s" % (
        encoding,
        len(body),
        body,
    )


@both
@pytest.mark.parametrize(("encoding", "pack"), [(b"gzip", gzip.compress), (b"deflate", zlib.compress)])
def test_compression_that_was_not_asked_for(kind, encoding, pack):
    reply = packed(encoding, pack(b"hi" * 50))

    done, _ = exchanges(kind, replying(reply[:-12], reply[-12:]), count=2)

    assert results(done) == [(None, 200, b"hi" * 50)] * 2


@both
def test_compression_that_is_broken_or_hides_too_much(kind):
    (broken,), _ = exchanges(kind, replying(packed(b"gzip", b"not packed at all")))
    (large,), _ = exchanges(
        kind, replying(packed(b"gzip", gzip.compress(bytes(3 << 20)))), max_reply_bytes=1 << 20
    )

    assert broken.error_kind == "connection" and "limit of 1 MiB" in large.error


@both
def test_no_content(kind):
    done, raw = exchanges(kind, replying(b"HTTP/1.1 204 No Content\r\n\r\n"), count=2)

    assert results(done) == [(None, 204, b"")] * 2 and raw.connections == 1


@both
def test_a_reply_before_a_large_body_has_been_read(kind):
    async def run():
        finished = asyncio.Event()

        async def serve(reader, writer):
            head = await reader.readuntil(b"\r\n\r\n")
            writer.write(OK if b"/small" in head else b"HTTP/1.1 413 Large\r\nContent-Length: 2\r\n\r\nno")
            await finished.wait()
            writer.close()

        server = await asyncio.start_server(serve, "127.0.0.1", 0)
        transport = kind(Endpoint.parse(f"127.0.0.1:{server.sockets[0].getsockname()[1]}", timeout_s=60))
        done = [await transport.send("/large", bytes(32 << 20)), await transport.send("/small", b"{}")]
        finished.set()
        await transport.close()
        server.close()
        return done

    assert results(run_async(run())) == [(None, 413, b"no"), (None, 200, b"hi")]


@both
def test_a_cancelled_request_hangs_up(kind):
    async def run():
        started, hung_up = asyncio.Event(), asyncio.Event()

        async def script(writer, number):
            writer.write(CHUNKED)
            started.set()
            while not writer.is_closing():
                writer.write(b"1\r\n:\r\n")
                await asyncio.sleep(0.01)
            hung_up.set()

        async with connected(kind, script, timeout_s=600) as (transport, _):
            request = asyncio.create_task(transport.send("/", b"{}"))
            await started.wait()
            request.cancel()
            return await asyncio.wait_for(hung_up.wait(), 30)

    assert run_async(run())


@both
def test_a_restart_on_the_other_address_family(kind, monkeypatch):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        need(False, "IPv6 on loopback")
    port, look_up = free_port(), socket.getaddrinfo

    def both_families(host, *rest, **named):
        hosts = ["::1", "127.0.0.1"] if host == "localhost" else [host]
        return [found for each in hosts for found in look_up(each, port, type=socket.SOCK_STREAM)]

    monkeypatch.setattr(socket, "getaddrinfo", both_families)

    async def run():
        transport, done = kind(Endpoint.parse(f"localhost:{port}", timeout_s=60)), []
        for address in ("127.0.0.1", "::1", "127.0.0.1"):
            raw = Raw(replying(b"HTTP/1.0 200 OK\r\n\r\nhi", keep=False))
            async with await asyncio.start_server(raw.serve, address, port):
                done.append(await transport.send("/", b"{}"))
        await transport.close()
        return done

    assert results(asyncio.run(run())) == [(None, 200, b"hi")] * 3
