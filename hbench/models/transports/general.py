"""The general transport, on aiohttp."""

import asyncio

from hbench._clock import now_ns
from hbench.models.transports.base import MAX_REPLY_BYTES, TOO_LARGE, Endpoint, Exchange


class GeneralTransport:
    def __init__(self, endpoint: Endpoint) -> None:
        import aiohttp

        self._endpoint = endpoint
        self._client_error = aiohttp.ClientError
        self._session = aiohttp.ClientSession(
            # The caller bounds what is in flight. A pool limit would hide queueing inside the latency.
            connector=aiohttp.TCPConnector(limit=0, ssl=endpoint.tls or True),
            headers=endpoint.headers,
            timeout=aiohttp.ClientTimeout(total=None),
            cookie_jar=aiohttp.DummyCookieJar(),
        )

    async def send(self, path: str, body: bytes | None) -> Exchange:
        exchange = Exchange(sent_ns=now_ns())
        try:
            async with asyncio.timeout(self._endpoint.timeout_s):
                await self._receive(path, body, exchange)
        except TimeoutError:
            exchange.error, exchange.error_kind = self._endpoint.timed_out, "timeout"
        except (self._client_error, OSError) as error:
            exchange.error, exchange.error_kind = f"Connection failed: {error}", "connection"
        exchange.ended_ns = now_ns()
        return exchange

    async def _receive(self, path: str, body: bytes | None, exchange: Exchange) -> None:
        method, url = "GET" if body is None else "POST", self._endpoint.url + path
        # A redirect could carry the key to another host.
        async with self._session.request(method, url, data=body, allow_redirects=False) as response:
            exchange.status = response.status
            exchange.headers = {name.lower(): value for name, value in response.headers.items()}
            size_bytes = 0
            async for piece in response.content.iter_any():
                exchange.arrivals_ns.append(now_ns())
                exchange.pieces.append(piece)
                size_bytes += len(piece)
                if size_bytes > MAX_REPLY_BYTES:
                    exchange.error, exchange.error_kind = TOO_LARGE, "protocol"
                    return

    async def close(self) -> None:
        await self._session.close()
