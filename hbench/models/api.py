"""A model behind a server: connections, retries and all else that its wire protocol does not decide."""

import asyncio
import random
import re
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass, field, replace
from email.utils import parsedate_to_datetime
from functools import partial
from typing import Any, ClassVar

import msgspec

from hbench._process import elapsed_ms, epoch_s, now_ns
from hbench._secrets import register_secrets_in
from hbench._settings import NonNegativeInt, PositiveFloat, overrides
from hbench.datasets import Dataset
from hbench.errors import InputError, RunError
from hbench.files.tokenizer import count_tokens
from hbench.http.aiohttp import AiohttpTransport
from hbench.http.endpoint import MIN_REPLY_LIMIT_BYTES, Endpoint, Tls
from hbench.http.exchange import Exchange, Transport
from hbench.http.thin import ThinTransport
from hbench.models.base import CALLS, Model, Pair
from hbench.models.decoding import Delta, decode_exchange, merged_body, parse_json_or_text, refusal
from hbench.records import (
    Emit,
    ErrorKind,
    Likelihood,
    Media,
    Note,
    Reply,
    Request,
    Timings,
    Traffic,
    media_of,
)

_REPLY_BYTES_PER_TOKEN = 1024
_CHECK_TIMEOUT_S = 5.0
_PROBE_TIMEOUT_S = 30.0  # a busy server must not pass for a dead one
_CHECK_PAUSES_S = (0.1, 0.4)
_GATEWAY_STATUSES = (502, 503, 504)
_RETRIED: frozenset[ErrorKind] = frozenset({"connection", "rate_limit", "server", "timeout"})
_FIRST_WAIT_S = 0.5
_LONGEST_BACKOFF_S = 30.0
_LONGEST_WAIT_S = 600.0


@dataclass
class _ServerConnection:
    """Open connections to a server, and whether that server is still there."""

    endpoint: Endpoint
    transport: Transport
    retries: int
    on_traffic: Emit
    alive_ns: int = 0  # when the server last showed life
    _probe: asyncio.Task[Exchange] | None = None

    async def send(self, path: str, body: bytes) -> Exchange:
        exchange = await self.transport.send(path, body)
        if not _is_silent(exchange):
            self.alive_ns = exchange.ended_ns
        return exchange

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


@dataclass(kw_only=True)
class ApiModel(Model, ABC):
    """A wire protocol writes `request_path`, `request_body`, `parse_response` and `parse_stream_response`.

    None of them does I/O, so one codec serves both transports.
    """

    url: str = "http://localhost:8000"
    stream: bool = True
    timeout_s: PositiveFloat = 600.0
    retries: NonNegativeInt = 4
    api_key_env: str | None = None
    headers: dict[str, Any] = field(default_factory=dict, repr=False)
    extra_body: dict[str, Any] = field(default_factory=dict)
    proxy: str | None = None
    ca_cert: str | None = None
    client_cert: str | None = None
    client_key: str | None = None
    verify_tls: bool = True

    _OPERATIONAL = frozenset(
        {"url", "stream", "timeout_s", "retries", "batch_size", "api_key_env", "headers", "proxy"}
        | {"ca_cert", "client_cert", "client_key", "verify_tls"}
    )
    # Body fields that hbench adds for its own sake, and leaves out once a server refuses them.
    optional_fields: ClassVar[tuple[str, ...]] = ()
    # False for a protocol whose streams simply stop.
    marks_stream_end: ClassVar[bool] = True
    carries_tools: ClassVar[bool] = False
    # Any answer there shows that the server is up.
    health_path: ClassVar[str] = "/health"

    def __post_init__(self) -> None:
        self._optional_sent: set[str] = set()
        self._refused: set[str] = set()
        self._notes: dict[str, None] = {}
        self._served: str | None = None  # what the server says is behind the name
        self._longest_out_len = self.max_out_len or 0
        self._has_answered = False
        self._resent = 0
        self._connection: _ServerConnection | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_connection": None}

    @abstractmethod
    def request_path(self) -> str:
        """The path under the base URL."""

    @abstractmethod
    def request_body(self, request: Request) -> dict[str, Any]:
        """The JSON body, less its fields that are None. `extra_body` is merged over it."""

    @abstractmethod
    def parse_response(self, body: Any, headers: Mapping[str, str]) -> Reply:
        """A whole reply, from its parsed JSON."""

    @abstractmethod
    def parse_stream_response(self, event: Any) -> Delta:
        """What one event's parsed JSON adds. The last event of a stream sets `finish_reason`."""

    def auth_headers(self, key: str) -> dict[str, str]:
        """The headers that carry the API key."""
        return {"Authorization": f"Bearer {key}"}

    def classify_error(self, status: int, body: Any) -> ErrorKind | None:
        """The kind of a failure, from its HTTP status and parsed body. None leaves it to the usual rules."""
        return None

    def describe(self) -> None:
        """Reach the server, and take from it what the user left unsaid."""
        self.fetch(self.health_path)

    def check_media(self, media: Media) -> None:
        """Raise `InputError` if the protocol cannot carry `media`."""
        raise InputError(
            f"The dataset has {media.type} files, and {type(self).__name__} carries only text. "
            "Use model=vllm_api or model=openai."
        )

    async def loglikelihood(self, pairs: Sequence[Pair]) -> list[Likelihood] | Reply:
        """How probable each (context, continuation) is, in order; or the reply of a request that failed."""
        raise InputError(f"{self.label} gives no prompt log-probabilities. Use model=vllm_completions.")

    async def ask(self, request: Request) -> Reply:
        began_ns, listed = now_ns(), len(CALLS.get() or [])
        reply = await self.generate(request)
        # An override that goes through a client of its own gives no timings.
        if (
            isinstance(reply, Reply)
            and not (reply.timings or reply.turns)
            and len(CALLS.get() or []) == listed
        ):
            reply.timings = Timings(sent_s=epoch_s(began_ns), e2e_ms=elapsed_ms(began_ns, now_ns()))
        return reply

    @property
    def only_encodes_and_decodes(self) -> bool:
        """Whether a call is just `encode`, HTTP and `decode`, so that a load run may do those apart."""
        return not overrides(self, ApiModel, "ask", "generate")

    async def generate(self, request: Request) -> Reply:
        """Send one request, retrying what is worth retrying. A failure comes back in `Reply.error`."""
        encode, decode = partial(self.encode, request), partial(self.decode, request=request)
        reply = await self._send(self.request_path(), encode, decode, heavy=bool(media_of(request.prompt)))
        if (calls := CALLS.get()) is not None:
            calls.append(reply)
        return reply

    async def call(self, body: dict[str, Any], parse: Callable[[Any], Reply], path: str = "") -> Reply:
        """As `generate`, with a body, a parser and perhaps a path of the caller's own."""
        decode = partial(
            decode_exchange,
            whole=lambda body, _: parse(body),
            event=self.parse_stream_response,
            classify=self.classify_error,
        )
        return await self._send(path or self.request_path(), partial(self._encoded, body), decode)

    @asynccontextmanager
    async def connect(
        self,
        transport: Transport | None = None,
        *,
        retry: bool = True,
        on_traffic: Emit = lambda traffic: None,
    ) -> AsyncIterator[None]:
        """Keep connections open for the `generate` calls inside."""
        endpoint, outer = self.endpoint(), self._connection
        transport = transport or _transport_to(endpoint)
        self._connection = connection = _ServerConnection(
            endpoint, transport, self.retries if retry else 0, on_traffic
        )
        try:
            yield
        finally:
            self._connection = outer
            await connection.aclose()
            self._resent = transport.resent if isinstance(transport, ThinTransport) else 0

    def endpoint(self) -> Endpoint:
        register_secrets_in(self.extra_body)  # so that a key in it is known in a worker process too
        return Endpoint.parse(
            self.url,
            timeout_s=self.timeout_s,
            headers=self.headers,
            api_key_env=self.api_key_env,
            auth_headers=self.auth_headers,
            proxy=self.proxy,
            tls=Tls(self.ca_cert, self.client_cert, self.client_key, self.verify_tls),
            max_reply_bytes=max(MIN_REPLY_LIMIT_BYTES, _REPLY_BYTES_PER_TOKEN * self._longest_out_len),
        )

    def load_transport(self) -> ThinTransport | AiohttpTransport:
        """The transport for a load run. It is noted if that cannot be the thin one."""
        endpoint = self.endpoint()
        if endpoint.proxy:
            self._note("A proxy is in the way, so the load went through aiohttp, which keeps time less well.")
        return _transport_to(endpoint)

    def check(self) -> None:
        if self.tokenizer:
            count_tokens(self.tokenizer, "")
        self.describe()

    def plan(self, requests: list[Request], dataset: Dataset) -> list[Request]:
        for request in requests:
            self._longest_out_len = max(self._longest_out_len, request.max_out_len)
            for media in media_of(request.prompt):
                self.check_media(media)
            if request.tools and not self.carries_tools:
                raise InputError(
                    f"The dataset sends tools, which {type(self).__name__} cannot carry. "
                    "Use model=vllm_api or model=openai."
                )
        return super().plan(requests, dataset)

    def identity(self) -> dict[str, Any]:
        return super().identity() | ({"served": self._served} if self._served else {})

    def notes(self) -> Sequence[str | Note]:
        resent = Note(
            "requests met a connection that the server was closing, and were sent again.", self._resent
        )
        return [*super().notes(), *self._notes, *([resent] if self._resent else [])]

    def fetch(self, path: str, body: Any = None) -> Any:
        """GET a JSON document before a run, or POST `body` for it. None if the server has none there."""
        exchange = _ask_before_run(self.endpoint(), path, None if body is None else msgspec.json.encode(body))
        refused = refusal(exchange, self.classify_error) if exchange.status != 200 else Reply()
        # A key may be allowed to generate but not to list, so 403 counts only when there is no name to try.
        if refused.error_kind == "auth" and (exchange.status != 403 or self.name is None):
            raise InputError(self._key_refused(refused))
        if exchange.status in (429, 500) and self.name is None:
            raise InputError(f"Cannot read {path} ({refused.error}). Set model.name.")
        return parse_json_or_text(b"".join(exchange.pieces)) if exchange.status == 200 else None

    def adapt_to(self, reply: Reply) -> bool:
        """Learn from a refusal. True if requests are now encoded differently."""
        error = reply.error or ""
        # Once the key has worked, a 403 is about one prompt.
        if reply.error_kind == "auth" and not (self._has_answered and error.startswith("HTTP 403")):
            raise RunError(self._key_refused(reply))
        if reply.error_kind != "request":
            return False
        candidates = self._optional_sent - self._refused - self.extra_body.keys()
        named = sorted(name for name in candidates if re.search(rf"\b{name}\b", error))
        for name in named:
            self._refused.add(name)
            self._note(f"The server refuses {name}, so it was left out.")
        return bool(named)

    def encode(self, request: Request) -> bytes:
        return self._encoded(self.request_body(request))

    def decode(self, exchange: Exchange, request: Request) -> Reply:
        reply = decode_exchange(
            exchange,
            self.parse_response,
            self.parse_stream_response,
            self.classify_error,
            marks_end=self.marks_stream_end,
        )
        if reply.error is not None:
            return reply
        self._has_answered = True
        self._count(reply, request)
        if reply.finish_reason is None and (reply.output_tokens or 0) >= request.max_out_len:
            reply.finish_reason = "length"
        return self.tidy(reply, request)

    async def _send(
        self,
        path: str,
        encode: Callable[[], bytes],
        decode: Callable[[Exchange], Reply],
        connection: _ServerConnection | None = None,
        *,
        heavy: bool = False,
    ) -> Reply:
        if (connection := connection or self._connection) is None:
            endpoint = self.endpoint()
            own = _ServerConnection(endpoint, _transport_to(endpoint), self.retries, lambda traffic: None)
            async with aclosing(own):
                return await self._send(path, encode, decode, own, heavy=heavy)
        attempt = 1
        while True:
            refused_before = len(self._refused)
            # Reading files here would hold up the stamping of other replies.
            body = await asyncio.to_thread(encode) if heavy else encode()
            connection.on_traffic(Traffic(sent=1))
            exchange = await connection.send(path, body)
            reply = decode(exchange)
            self.adapt_to(reply)
            adapted = reply.error_kind == "request" and len(self._refused) > refused_before
            final = not adapted and (reply.error_kind not in _RETRIED or attempt > connection.retries)
            connection.on_traffic(Traffic(answered=1, failed=int(final and reply.error is not None)))
            if final:
                await connection.raise_if_gone(exchange, self.health_path)
                reply.attempts = attempt
                return reply
            if not adapted:
                wait_s = _backoff_s(attempt, exchange.headers.get("retry-after"))
                del exchange  # it may be large, and the wait long
                await asyncio.sleep(wait_s)
                attempt += 1

    def _encoded(self, body: dict[str, Any]) -> bytes:
        self._optional_sent.update(name for name in self.optional_fields if body.get(name) is not None)
        return msgspec.json.encode(merged_body(body | dict.fromkeys(self._refused), self.extra_body))

    def _count(self, reply: Reply, request: Request) -> None:
        if reply.output_tokens is not None:
            reply.token_source = "server"
        elif self.tokenizer:
            calls = (call.name + call.arguments for call in reply.tool_calls)
            reply.output_tokens = count_tokens(self.tokenizer, "".join([reply.reasoning, reply.text, *calls]))
            reply.token_source = "tokenizer"
        if reply.input_tokens is None and self.tokenizer and not media_of(request.prompt):
            reply.input_tokens = count_tokens(self.tokenizer, self.as_text(request.prompt))

    def _note(self, text: str) -> None:
        self._notes[text] = None

    def _key_refused(self, reply: Reply) -> str:
        if self.api_key_env:
            return f"The server refused the key in {self.api_key_env} ({reply.error}). Put a valid key there."
        return f"The server wants a key ({reply.error}). Set model.api_key_env to the variable that holds it."


def _ask_before_run(endpoint: Endpoint, path: str, body: bytes | None) -> Exchange:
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
    transport = _transport_to(replace(endpoint, timeout_s=timeout_s))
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


def _transport_to(endpoint: Endpoint) -> ThinTransport | AiohttpTransport:
    """The thin transport, or aiohttp's where a proxy is in the way."""
    return AiohttpTransport(endpoint) if endpoint.proxy else ThinTransport(endpoint)


def _backoff_s(attempt: int, retry_after: str | None) -> float:
    """How long to wait after the failed `attempt`, counted from 1."""
    # Jitter keeps requests that failed together from returning together.
    wait_s = min(_FIRST_WAIT_S * 2 ** min(attempt - 1, 16), _LONGEST_BACKOFF_S) * random.uniform(0.5, 1.0)
    return min(max(wait_s, _asked_wait_s(retry_after or "0")), _LONGEST_WAIT_S)


def _asked_wait_s(retry_after: str) -> float:
    try:
        return float(retry_after)
    except ValueError:
        try:
            return parsedate_to_datetime(retry_after).timestamp() - time.time()
        except (ValueError, OverflowError):
            return 0.0
