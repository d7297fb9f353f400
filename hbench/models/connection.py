"""Reaching a server: open connections, whether it is still there, and how long to wait before a retry."""

import asyncio
import random
import time
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from email.utils import parsedate_to_datetime

from hbench.errors import InputError, RunError
from hbench.http.aiohttp import AiohttpTransport
from hbench.http.endpoint import Endpoint
from hbench.http.exchange import Exchange, Transport
from hbench.http.thin import ThinTransport
from hbench.models.decoding import refusal
from hbench.records import (
    Emit,
)

_CHECK_TIMEOUT_S = 5.0
_PROBE_TIMEOUT_S = 30.0  # a busy server must not pass for a dead one
_CHECK_PAUSES_S = (0.1, 0.4)
_GATEWAY_STATUSES = (502, 503, 504)
_FIRST_WAIT_S = 0.5
_LONGEST_BACKOFF_S = 30.0
_LONGEST_WAIT_S = 600.0
_TIMEOUTS_IN_A_ROW = 8
_SAMPLES_TIMED_OUT = 3


class TimeoutStreak:
    """The requests that have timed out since the last reply."""

    def __init__(self) -> None:
        self._count, self._first_ended_ns = 0, 0
        self._samples: set[Hashable] = set()

    def is_long_with(self, sample: Hashable, sent_ns: int, ended_ns: int) -> bool:
        """Count one more. True once they are too many to be one stall, or one or two hard questions."""
        self._count += 1
        self._first_ended_ns = self._first_ended_ns or ended_ns
        self._samples.add(sample)
        return (
            self._count >= _TIMEOUTS_IN_A_ROW
            and len(self._samples) >= _SAMPLES_TIMED_OUT
            and sent_ns >= self._first_ended_ns
        )

    def error(self, endpoint: Endpoint) -> RunError:
        return RunError(
            f"Every request to {endpoint.url} times out: {self._count} in a row got no whole reply in "
            f"{endpoint.timeout_s:g} s. If the server is stuck, restart it. If it is only slow, raise "
            "model.timeout_s, or lower load.concurrency or model.max_out_len."
        )


@dataclass
class ServerConnection:
    """Open connections to a server, and whether that server is still there."""

    endpoint: Endpoint
    transport: Transport
    retries: int
    on_traffic: Emit
    may_repeat: bool = True  # False in a load run, which sends each request once
    alive_ns: int = 0  # when the server last showed life
    _probe: asyncio.Task[Exchange] | None = None
    _streak: TimeoutStreak | None = None
    _quickest: tuple[int, str, bytes] | None = field(default=None, repr=False)  # its time, path and body
    _trying_quickest: bool = False

    async def send(self, path: str, body: bytes) -> Exchange:
        exchange = await self.transport.send(path, body)
        if not _is_silent(exchange):
            self.alive_ns = exchange.ended_ns
        if exchange.error_kind == "timeout" and self.may_repeat:
            await self._raise_if_all_time_out(exchange)
        elif exchange.status == 200 and not exchange.error:
            self._streak, took_ns = None, exchange.ended_ns - exchange.sent_ns
            if self._quickest is None or took_ns < self._quickest[0]:
                self._quickest = took_ns, path, body
        return exchange

    async def _raise_if_all_time_out(self, failed: Exchange) -> None:
        """A health check shows nothing here, since a stuck engine's web server still answers it."""
        streak = self._streak = self._streak or TimeoutStreak()
        is_long = streak.is_long_with(asyncio.current_task(), failed.sent_ns, failed.ended_ns)
        if not is_long or self._trying_quickest:
            return
        if self._quickest:  # hard questions hold their places, and in time fill them all
            self._trying_quickest = True
            try:
                if (await self.transport.send(*self._quickest[1:])).error_kind != "timeout":
                    self._streak = None
            finally:
                self._trying_quickest = False
        if self._streak is streak:
            raise streak.error(self.endpoint)

    async def raise_if_gone(self, failed: Exchange, probe_path: str) -> None:
        """Probe the server after a request's last retry, or each request left would wait out its own."""
        if self.alive_ns >= failed.sent_ns:
            return
        if self._probe is None or self._probe.done():
            self._probe = asyncio.create_task(_probe_once(self.endpoint, probe_path, None, _PROBE_TIMEOUT_S))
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
    exchange = asyncio.run(_probe_once(endpoint, path, body, _CHECK_TIMEOUT_S))
    if _is_silent(exchange):
        cause = _cause(exchange)
        raise InputError(
            f"Cannot reach {endpoint.url} ({cause}). {_unreachable_remedy(endpoint, exchange, cause)}"
        )
    location = exchange.headers.get("location", "") if 300 <= exchange.status < 400 else ""
    if location.startswith("http") and not location.startswith(f"{endpoint.origin}/"):
        raise InputError(f"Cannot use {endpoint.url}. {refusal(exchange).error}")
    return exchange


async def _probe_once(endpoint: Endpoint, path: str, body: bytes | None, timeout_s: float) -> Exchange:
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


def _unreachable_remedy(endpoint: Endpoint, exchange: Exchange, cause: str) -> str:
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


def transport_to(endpoint: Endpoint) -> ThinTransport | AiohttpTransport:
    """The thin transport, or aiohttp's where a proxy is in the way."""
    return AiohttpTransport(endpoint) if endpoint.proxy else ThinTransport(endpoint)


def backoff_s(attempt: int, asked_s: float) -> float:
    """How long to wait after the failed `attempt`, counted from 1."""
    # Jitter keeps requests that failed together from returning together.
    wait_s = min(_FIRST_WAIT_S * 2 ** min(attempt - 1, 16), _LONGEST_BACKOFF_S) * random.uniform(0.5, 1.0)
    return min(max(wait_s, asked_s), _LONGEST_WAIT_S)


def asked_wait_s(retry_after: str) -> float:
    try:
        return float(retry_after)
    except ValueError:
        try:
            return parsedate_to_datetime(retry_after).timestamp() - time.time()
        except (ValueError, OverflowError):
            return 0.0
