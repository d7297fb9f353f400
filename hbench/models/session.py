"""Open connections to a server, and whether that server is still there."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, replace

from hbench.errors import InputError, RunError
from hbench.models.decoding import refusal
from hbench.models.transports.base import Exchange, Transport
from hbench.models.transports.choice import transport_to
from hbench.models.transports.endpoint import Endpoint
from hbench.records import Traffic

_CHECK_TIMEOUT_S = 5.0
_PROBE_TIMEOUT_S = 30.0  # a busy server must not pass for a dead one
_CHECK_PAUSES_S = (0.1, 0.4)
_GATEWAY_STATUSES = (502, 503, 504)


@dataclass
class Session:
    endpoint: Endpoint
    transport: Transport
    retries: int
    on_traffic: Callable[[Traffic], None]
    alive_ns: int = 0  # when the server last showed life
    _probe: asyncio.Task[Exchange] | None = None

    async def send(self, path: str, body: bytes) -> Exchange:
        exchange = await self.transport.send(path, body)
        if not _is_silent(exchange):
            self.alive_ns = exchange.ended_ns
        return exchange

    async def raise_if_gone(self, failed: Exchange, probe_path: str) -> None:
        """After a request's last attempt. Otherwise every request left would wait out its retries in turn."""
        if self.alive_ns >= failed.sent_ns:
            return
        if self._probe is None or self._probe.done():
            self._probe = asyncio.create_task(_ask(self.endpoint, probe_path, None, _PROBE_TIMEOUT_S))
        probe = await asyncio.shield(self._probe)
        if not _is_silent(probe):
            self.alive_ns = probe.ended_ns
        elif self.alive_ns < probe.sent_ns:
            raise RunError(f"The server at {self.endpoint.url} has gone away ({_cause(probe)}). Start it.")

    async def aclose(self) -> None:
        if self._probe:
            self._probe.cancel()
            await asyncio.gather(self._probe, return_exceptions=True)
        await self.transport.close()


def ask_before_run(endpoint: Endpoint, path: str, body: bytes | None) -> Exchange:
    """Raises `InputError` if the server cannot be reached."""
    exchange = asyncio.run(_ask(endpoint, path, body, _CHECK_TIMEOUT_S))
    if _is_silent(exchange):
        cause = _cause(exchange)
        raise InputError(f"Cannot reach {endpoint.url} ({cause}). {_remedy(endpoint, exchange, cause)}")
    location = exchange.headers.get("location", "") if 300 <= exchange.status < 400 else ""
    if location.startswith("http") and not location.startswith(f"{endpoint.origin}/"):
        raise InputError(f"Cannot use {endpoint.url}. {refusal(exchange).error}")
    return exchange


async def _ask(endpoint: Endpoint, path: str, body: bytes | None, timeout_s: float) -> Exchange:
    transport = transport_to(replace(endpoint, timeout_s=timeout_s))
    try:
        exchange = await transport.send(path, body)
        for pause_s in _CHECK_PAUSES_S:
            if exchange.error_kind == "connection" or exchange.status == 429 or exchange.status >= 500:
                await asyncio.sleep(pause_s)
                exchange = await transport.send(path, body)
        return exchange
    finally:
        await transport.close()


def _is_silent(exchange: Exchange) -> bool:
    return exchange.error_kind in ("connection", "timeout") or exchange.status in _GATEWAY_STATUSES


def _cause(exchange: Exchange) -> str:
    if exchange.error_kind == "timeout":
        return "it does not answer"
    return (refusal(exchange).error or "").removeprefix("Connection failed: ")[:300]


def _remedy(endpoint: Endpoint, exchange: Exchange, cause: str) -> str:
    if exchange.status:
        return "Wait until the server is ready, or check model.url."
    if endpoint.proxy:
        return (
            "The request went through a proxy. Check that and the server, or go direct with model.proxy=''."
        )
    if "not trusted" in cause:
        return "Set model.ca_cert to its authority's PEM file, and use the host name that it was issued for."
    if "wrong version" in cause or "record layer" in cause:
        return "It does not speak TLS. Write model.url with http://."
    if "refused" in cause or exchange.error_kind == "timeout" or "Name or service" in cause:
        return "Start the server, or set model.url."
    if endpoint.tls:
        return "If it wants a client certificate, set model.client_cert and model.client_key."
    return "Check model.url, and whether it should begin with https://."
