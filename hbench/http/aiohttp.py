"""The transport on aiohttp, which can go through a proxy but keeps time less well."""

import asyncio
import io

from hbench._process import now_ns
from hbench.http.endpoint import Endpoint, allow_connections
from hbench.http.exchange import LINGER_S, Exchange, connection_failure, says_done

_SENT_AT_ONCE_BYTES = 1 << 20


class AiohttpTransport:
    def __init__(self, endpoint: Endpoint) -> None:
        import aiohttp
        from aiohttp.http import HttpProcessingError

        allow_connections()
        self._endpoint = endpoint
        self._failures = (aiohttp.ClientError, HttpProcessingError, OSError)
        self._session = aiohttp.ClientSession(
            # The caller bounds what is in flight. A pool limit would hide queueing inside the latency.
            connector=aiohttp.TCPConnector(limit=0, ssl=endpoint.tls or True),
            proxy=endpoint.proxy,
            timeout=aiohttp.ClientTimeout(total=None),
            cookie_jar=aiohttp.DummyCookieJar(),
        )

    async def preconnect(self, count: int) -> None:
        """aiohttp connects only for a request."""

    async def send(self, path: str, body: bytes | None) -> Exchange:
        exchange = Exchange(sent_ns=now_ns())
        try:
            async with asyncio.timeout(self._endpoint.timeout_s) as deadline:
                await self._receive(path, body, exchange, deadline)
        except TimeoutError:
            if not says_done(exchange.pieces):
                exchange.error, exchange.error_kind = self._endpoint.timed_out, "timeout"
        except self._failures as error:
            exchange.error, exchange.error_kind = connection_failure(error), "connection"
        exchange.ended_ns = now_ns()
        return exchange

    async def _receive(
        self, path: str, body: bytes | None, exchange: Exchange, deadline: asyncio.Timeout
    ) -> None:
        endpoint = self._endpoint
        async with self._session.request(
            "GET" if body is None else "POST",
            endpoint.origin + endpoint.target(path),
            data=io.BytesIO(body) if body and len(body) > _SENT_AT_ONCE_BYTES else body,
            headers=endpoint.headers,  # the session's own would be shown to a proxy too
            allow_redirects=False,  # a redirect could carry the key to another host
        ) as response:
            exchange.status = response.status
            exchange.headers = {name.lower(): value for name, value in response.headers.items()}
            size_bytes = 0
            async for piece in response.content.iter_any():
                exchange.arrivals_ns.append(now_ns())
                exchange.pieces.append(piece)
                size_bytes += len(piece)
                if size_bytes > endpoint.max_reply_bytes:
                    exchange.error, exchange.error_kind = endpoint.too_large, "protocol"
                    exchange.pieces, exchange.arrivals_ns = [], []
                    return
                if b"]" in piece[-8:] and says_done(exchange.pieces) and not deadline.expired():
                    deadline.reschedule(asyncio.get_running_loop().time() + LINGER_S)

    async def close(self) -> None:
        await self._session.close()
