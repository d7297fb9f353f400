"""Both transports against the same servers."""

import asyncio
import json
import ssl

import pytest
import trustme

from hbench._process import run_async
from hbench.errors import InputError, RunError
from hbench.http.aiohttp import AiohttpTransport
from hbench.http.endpoint import Endpoint, Tls
from hbench.http.thin import ThinTransport
from tests.support import free_port
from tests.support.raw_server import CHUNKED, OK, Raw, both, connected, exchanges, replying, reset, results


@both
@pytest.mark.parametrize(
    ("reply", "keep"),
    [
        (OK, True),
        (CHUNKED + b"1\r\nh\r\n1;x=y\r\ni\r\n0\r\nTrailer: z\r\n\r\n", True),
        (b"HTTP/1.1 103 Early Hints\r\nLink: x\r\n\r\n" + OK, True),
        (b"HTTP/1.1 100 Continue\r\n\r\n" + OK, True),
        (OK.replace(b"\r", b""), True),
        (CHUNKED + b"2 \r\nhi\r\n0\r\n\r\n", True),
        (b"HTTP/1.0 200 OK\r\n\r\nhi", False),
        (b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 2\r\n\r\nhi", False),
    ],
    ids=[
        "length",
        "chunked",
        "interim",
        "continue",
        "bare line feeds",
        "padded size",
        "until closed",
        "announced close",
    ],
)
def test_every_framing_a_byte_at_a_time(kind, reply, keep):
    done, raw = exchanges(kind, replying(*(bytes([byte]) for byte in reply), keep=keep), count=2)

    assert results(done) == [(None, 200, b"hi")] * 2
    assert raw.connections == (1 if keep else 2)


@both
def test_what_is_sent(kind):
    url = "http://me:p%40ssword@127.0.0.1:{}/some where/v1/?api-version=1"
    body = b"x" * (3 << 20)

    _, raw = exchanges(kind, replying(OK), url=url, body=body, headers={"user-agent": "mine", "Host": "name"})

    head, _, sent = raw.requests[0].partition(b"\r\n\r\n")
    first, *lines = head.decode().split("\r\n")
    assert (first, sent) == ("POST /some%20where/v1/path?api-version=1 HTTP/1.1", body)
    assert {line.lower() for line in lines} == {
        "host: name",
        "user-agent: mine",
        "accept: */*",
        "accept-encoding: identity",
        "content-type: application/json",
        f"content-length: {len(body)}",
        "authorization: basic " + "bWU6cEBzc3dvcmQ=".lower(),
    }


@both
def test_pieces_are_stamped_as_they_arrive(kind):
    async def script(writer, number):
        writer.write(CHUNKED + b"1\r\na\r\n")
        await asyncio.sleep(0.3)
        writer.write(b"1\r\nb\r\n0\r\n\r\n")

    (exchange,), _ = exchanges(kind, script)

    assert (exchange.pieces, exchange.headers["x-name"]) == ([b"a", b"b"], "v")
    assert exchange.sent_ns < exchange.arrivals_ns[0] < exchange.arrivals_ns[1] <= exchange.ended_ns
    assert exchange.arrivals_ns[1] - exchange.sent_ns > 0.29e9


@both
@pytest.mark.parametrize("abruptly", [False, True])
@pytest.mark.parametrize(
    "sent", [b"", b"HTTP/1.1 200 OK\r\nA: b\r\nC", OK[:-1], CHUNKED + b"2\r\nhi\r\n", b"\0junk\r\n\r\n"]
)
def test_a_lost_connection_fails_one_request_and_the_next_reconnects(kind, sent, abruptly):
    async def script(writer, number):
        writer.write(sent if number == 1 else OK)
        await asyncio.sleep(0.01)
        if number == 1 and abruptly:
            reset(writer)
        return number > 1

    (lost, after), raw = exchanges(kind, script, count=2)

    assert lost.error_kind == "connection" and "\n" not in lost.error
    assert results([after]) == [(None, 200, b"hi")] and len(raw.requests) == 2


@both
def test_a_connection_closed_while_idle_is_replaced(kind):
    done, raw = exchanges(kind, replying(OK, keep=False), count=3, pause_s=0.1)

    assert results(done) == [(None, 200, b"hi")] * 3 and raw.connections == 3


def test_a_request_that_crosses_the_servers_closing_is_resent(monkeypatch):
    monkeypatch.setattr("hbench.http.thin._CROSSING_NS", 60e9)

    async def script(writer, number):
        writer.write(OK)
        await asyncio.sleep(0.05)

    done, raw = exchanges(ThinTransport, script, count=4)

    assert results(done) == [(None, 200, b"hi")] * 4 and len(raw.requests) == 4


def test_a_reset_on_a_connection_that_works_is_reported_not_resent(monkeypatch):
    monkeypatch.setattr("hbench.http.thin._LONG_IDLE_NS", 60e9)

    async def script(writer, number):
        reset(writer) if number == 3 else writer.write(OK)
        return number != 3

    done, raw = exchanges(ThinTransport, script, count=4)

    assert [exchange.error_kind for exchange in done] == [None, None, "connection", None]
    assert len(raw.requests) == 4


@both
@pytest.mark.parametrize("trickle", [False, True])
def test_the_timeout_covers_the_whole_reply(kind, trickle):
    async def script(writer, number):
        writer.write(CHUNKED if trickle else b"")
        while not writer.is_closing():
            writer.write(b"1\r\n:\r\n" if trickle else b"")
            await asyncio.sleep(0.02)

    (exchange,), _ = exchanges(kind, script, timeout_s=0.2)

    assert exchange.error_kind == "timeout" and "model.timeout_s" in exchange.error


@both
@pytest.mark.parametrize(
    "reply", [CHUNKED + b"e\r\ndata: [DONE]\n\n\r\n", b"HTTP/1.1 200 OK\r\n\r\ndata: [DONE]\n\n"]
)
def test_a_stream_that_is_done_but_left_open_is_complete(kind, reply, monkeypatch):
    monkeypatch.setattr(f"{kind.__module__}.LINGER_S", 0.01)

    done, _ = exchanges(kind, replying(reply), count=2)

    assert results(done) == [(None, 200, b"data: [DONE]\n\n")] * 2


@both
def test_an_endless_reply_is_dropped_at_the_limit(kind):
    async def script(writer, number):
        writer.write(CHUNKED)
        while True:
            writer.write(b"10000\r\n" + b"x" * 0x10000 + b"\r\n")
            await writer.drain()
            await asyncio.sleep(0)

    (exchange,), _ = exchanges(kind, script, max_reply_bytes=1 << 20)

    assert exchange.error_kind == "protocol" and "limit of 1 MiB" in exchange.error


@both
def test_a_redirect_is_not_followed(kind, serve):
    elsewhere = serve()
    reply = f"HTTP/1.1 307 Moved\r\nLocation: {elsewhere.url}/v1/path\r\nContent-Length: 0\r\n\r\n"

    (exchange,), _ = exchanges(kind, replying(reply.encode()))

    assert (exchange.status, elsewhere.bodies) == (307, [])


@pytest.mark.slow
@both
def test_nothing_caps_the_requests_in_flight(kind):
    async def run():
        everyone = asyncio.Barrier(150)

        async def script(writer, number):
            await everyone.wait()
            writer.write(OK)

        async with connected(kind, script) as (transport, _):
            await transport.preconnect(70)
            return await asyncio.gather(*(transport.send("/", b"{}") for _ in range(150)))

    assert results(run_async(run())) == [(None, 200, b"hi")] * 150


@both
def test_a_refused_connection(kind):
    async def run():
        transport = kind(Endpoint.parse(f"127.0.0.1:{free_port()}", timeout_s=60))
        await transport.preconnect(2)
        done = [await transport.send("/", b"{}") for _ in range(16)]
        await transport.close()
        return transport, done

    transport, done = run_async(run())

    assert {(e.error, e.error_kind) for e in done} == {
        ("Connection failed: connection refused", "connection")
    }
    if kind is ThinTransport:
        with pytest.raises(RunError, match="has gone away"):
            transport.raise_if_gone()


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    folder, authority = tmp_path_factory.mktemp("pki"), trustme.CA()
    client = authority.issue_cert("client.test")
    files = {"ca_cert": authority.cert_pem, "client_cert": client.cert_chain_pems[0]}
    files["client_key"] = client.private_key_pem
    for name, blob in files.items():
        blob.write_to_path(folder / name)

    def server(name="127.0.0.1", *, mutual=False):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        authority.issue_cert(name).configure_cert(context)
        authority.configure_trust(context)
        context.verify_mode = ssl.CERT_REQUIRED if mutual else ssl.CERT_NONE
        return context

    return server, {name: str(folder / name) for name in files}


@both
def test_tls(kind, pki):
    server, files = pki

    def outcome(server_tls, url="https://127.0.0.1:{}", **settings):
        done, raw = exchanges(kind, replying(OK), 2, url=url, server_tls=server_tls, tls=Tls(**settings))
        return done[0].error or (results(done), raw.connections)

    kept_alive = ([(None, 200, b"hi")] * 2, 1)
    assert outcome(server(), ca_cert=files["ca_cert"]) == kept_alive
    assert outcome(server("localhost"), "https://localhost:{}", ca_cert=files["ca_cert"]) == kept_alive
    assert outcome(server(mutual=True), **files) == kept_alive
    assert outcome(server("other.test"), verify=False) == kept_alive
    assert "is not trusted" in outcome(server())
    assert "mismatch" in outcome(server("other.test"), ca_cert=files["ca_cert"])
    assert "Connection failed" in outcome(server(mutual=True), ca_cert=files["ca_cert"])


@pytest.mark.parametrize("mode", ["all", "perf"])
def test_a_run_over_mutual_tls(hbench, serve, pki, mode):
    server, files = serve(tls=pki[0](mutual=True)), pki[1]
    settings = [f"model.{name}={path}" for name, path in files.items()]

    result = hbench(*server.arguments, *settings, f"mode={mode}", "dataset.limit=3")

    assert [line["prediction"] for line in result.predictions] == ["A"] * 3


@pytest.mark.slow
def test_tls_slips_name_their_remedy(hbench, serve, pki):
    server, files = serve(tls=pki[0](mutual=True)), pki[1]

    def error(*settings):
        return hbench(*server.arguments, *settings, status=2).stderr

    assert "Set model.ca_cert" in error()
    assert "model.client_cert" in error(f"model.ca_cert={files['ca_cert']}")
    assert "model.ca_cert=none.pem is no file" in error("model.ca_cert=none.pem")
    assert "holds no certificate" in error(f"model.ca_cert={files['client_key']}")
    assert "not a certificate and its key" in error(f"model.client_cert={files['client_cert']}")
    assert (
        "https://" in hbench("model=vllm_api", f"model.url=http://127.0.0.1:{server.port}", status=2).stderr
    )
    assert (
        "http://" in hbench("model=vllm_api", f"model.url=https://127.0.0.1:{serve().port}", status=2).stderr
    )


def test_a_load_run_through_a_proxy_falls_back_and_says_so(hbench, serve):
    proxy = serve()  # it answers for whatever address it is asked for
    behind = f"127.0.0.1:{free_port()}"

    result = hbench(
        "model=vllm_api", f"model.url={behind}", f"model.proxy={proxy.url}", "mode=perf", "load.requests=5"
    )

    assert [headers["Host"] for headers in proxy.headers] == [behind] * 5
    assert result.summary["perf"][0]["requests"] == 5
    accuracy = hbench("model=vllm_api", f"model.url={behind}", f"model.proxy={proxy.url}", "dataset.limit=1")
    assert len(proxy.headers) == 6 and "aiohttp" not in json.dumps(accuracy.summary["notes"])
    assert "aiohttp" in json.dumps(result.summary) and "aiohttp" in result.stdout + result.stderr


def test_a_proxy_is_not_shown_the_key_of_a_tls_server(monkeypatch):
    monkeypatch.setenv("KEY", "a-key-for-the-server")

    async def run():
        raw = Raw(replying(b"HTTP/1.1 403 No\r\nContent-Length: 0\r\n\r\n"))
        async with await asyncio.start_server(raw.serve, "127.0.0.1", 0) as proxy:
            address = f"127.0.0.1:{proxy.sockets[0].getsockname()[1]}"
            endpoint = Endpoint.parse(f"https://{address}", timeout_s=60, api_key_env="KEY", proxy=address)
            transport = AiohttpTransport(endpoint)
            await transport.send("/", b"{}")
            await transport.close()
        return raw.requests

    (request,) = run_async(run())

    assert request.startswith(b"CONNECT") and b"a-key" not in request


@pytest.mark.parametrize(
    ("url", "given", "used"),
    [
        ("http://gpu.test", None, "http://proxy.test:3128"),
        ("http://gpu.test", "", None),
        ("http://direct.test:8000", None, None),
        ("http://localhost:8000", None, None),
        ("http://[::1]:8000", None, None),
    ],
)
def test_which_proxy_is_used(monkeypatch, url, given, used):
    monkeypatch.setenv("http_proxy", "proxy.test:3128")
    monkeypatch.setenv("no_proxy", "direct.test")

    assert Endpoint.parse(url, timeout_s=1, proxy=given).proxy == used


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("h:1", "http://h:1/v1/chat/completions"),
        (" HTTP://h:1/ ", "http://h:1/v1/chat/completions"),
        ("http://h/v1/", "http://h/v1/chat/completions"),
        ("http://h/v1/chat/completions", "http://h/v1/chat/completions"),
        ("http://[::1]:1/v1/models", "http://[::1]:1/v1/chat/completions"),
        ("http://h/team/models", "http://h/team/models/v1/chat/completions"),
        ("http://h/v2/id/openai/v1", "http://h/v2/id/openai/v1/chat/completions"),
        ("http://h/v1beta/openai/", "http://h/v1beta/openai/chat/completions"),
        ("http://h/api/v4", "http://h/api/v4/chat/completions"),
        ("http://h/deployments/d/chat/completions?v=1", "http://h/deployments/d/chat/completions?v=1"),
    ],
)
def test_urls_as_people_write_them(url, expected):
    endpoint = Endpoint.parse(url, timeout_s=1)

    assert endpoint.origin + endpoint.target("/v1/chat/completions") == expected


@pytest.mark.parametrize(
    "url", ["", "ftp://h", "http://", "http://h:port", "h:99999", "http://a b", "http://[::1"]
)
def test_what_is_no_url(url):
    with pytest.raises(InputError, match="Write it as http://HOST:PORT"):
        Endpoint.parse(url, timeout_s=1)
