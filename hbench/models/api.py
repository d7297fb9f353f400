"""A model behind a server: everything that its wire protocol does not decide."""

import asyncio
import os
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar
from urllib.parse import urlsplit

import msgspec

from hbench import __version__, _secrets
from hbench._clock import elapsed_ms, epoch_s
from hbench._settings import NonNegativeInt, PositiveFloat, PositiveInt
from hbench.errors import InputError, RunError
from hbench.models.base import Model
from hbench.models.failures import RETRIED, backoff_s, failure, reported_error
from hbench.models.stream import Delta, StrayText, assemble, events
from hbench.models.tokens import count_tokens
from hbench.models.transports.base import Endpoint, Exchange, Transport
from hbench.models.transports.general import GeneralTransport
from hbench.records import Likelihood, Prompt, Reply, Request, Timings, Traffic

_CHECK_TIMEOUT_S = 5.0


class _Reported(Exception):
    """Carries the error body that a server sent under status 200."""


@dataclass
class _Session:
    transport: Transport
    retries: int
    on_traffic: Callable[[Traffic], None]


@dataclass(kw_only=True)
class ApiModel(Model, ABC):
    """A wire protocol writes `request_path`, `request_body`, `parse_response` and `parse_stream_response`.

    None of them does I/O, so one codec serves both transports.
    """

    url: str = "http://localhost:8000"
    stream: bool = True
    timeout_s: PositiveFloat = 600.0
    retries: NonNegativeInt = 4
    batch_size: PositiveInt = 16  # requests in flight, unless load.concurrency says otherwise
    api_key_env: str | None = None
    headers: dict[str, str] = field(default_factory=dict)
    extra_body: dict[str, Any] = field(default_factory=dict)

    _OPERATIONAL = frozenset(
        {"url", "stream", "timeout_s", "retries", "batch_size", "api_key_env", "headers"}
    )
    # Body fields that hbench adds for its own sake, and leaves out once a server refuses them.
    optional_fields: ClassVar[tuple[str, ...]] = ()
    # False for a protocol whose streams simply stop.
    marks_stream_end: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._refused: set[str] = set()
        self._session: _Session | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_session": None}

    @abstractmethod
    def request_path(self) -> str:
        """The path under the base URL."""

    @abstractmethod
    def request_body(self, request: Request) -> dict[str, Any]:
        """The JSON body. `extra_body` is merged over it."""

    @abstractmethod
    def parse_response(self, body: Any, headers: Mapping[str, str]) -> Reply:
        """A whole reply, from its parsed JSON."""

    @abstractmethod
    def parse_stream_response(self, event: Any) -> Delta:
        """What one event's parsed JSON adds. The last event of a stream sets `finish_reason`."""

    async def loglikelihood(self, pairs: Sequence[tuple[Prompt, str]]) -> list[Likelihood] | Reply:
        """How probable each (context, continuation) is, in order; or the reply of a request that failed."""
        raise InputError(f"{self.label} gives no prompt log-probabilities. Use model=vllm_completions.")

    async def generate(self, request: Request) -> Reply:
        """Send one request, retrying what is worth retrying. A failure comes back in `Reply.error`."""
        session = self._session
        if session is None:
            async with self.connect():
                return await self.generate(request)
        attempt = 1
        while True:
            refused_before = len(self._refused)
            session.on_traffic(Traffic(sent=1))
            exchange = await session.transport.send(self.request_path(), self.encode(request))
            reply = self.decode(exchange, request)
            self.adapt_to(reply)
            adapted = reply.error_kind == "request" and len(self._refused) > refused_before
            final = not adapted and (reply.error_kind not in RETRIED or attempt > session.retries)
            session.on_traffic(Traffic(answered=1, failed=int(final and reply.error is not None)))
            if final:
                reply.attempts = attempt
                return reply
            if not adapted:
                await asyncio.sleep(backoff_s(attempt, exchange.headers.get("retry-after")))
                attempt += 1

    @asynccontextmanager
    async def connect(
        self,
        transport: Transport | None = None,
        *,
        retry: bool = True,
        on_traffic: Callable[[Traffic], None] = lambda traffic: None,
    ) -> AsyncIterator[None]:
        """Keep connections open for the `generate` calls inside."""
        transport = transport or GeneralTransport(self.endpoint())
        self._session = _Session(transport, self.retries if retry else 0, on_traffic)
        try:
            yield
        finally:
            self._session = None
            await transport.close()

    def endpoint(self) -> Endpoint:
        url = self.url.strip().rstrip("/").removesuffix("/v1")
        url = url if "://" in url else f"http://{url}"
        try:
            address = urlsplit(url)
            usable = address.scheme in ("http", "https") and address.hostname and address.port != 0
        except ValueError:
            usable = False
        if not usable:
            raise InputError(f"model.url={self.url} is no HTTP address. Write it as http://HOST:PORT.")
        headers = {"Content-Type": "application/json", "User-Agent": f"hbench/{__version__}"}
        if self.api_key_env:
            if not (key := os.environ.get(self.api_key_env, "").strip()):
                raise InputError(f"The variable {self.api_key_env} is not set. Export the API key in it.")
            _secrets.register(key)
            headers["Authorization"] = f"Bearer {key}"
        return Endpoint(url, headers | self.headers, self.timeout_s)

    def check(self) -> None:
        if self.tokenizer:
            count_tokens(self.tokenizer, "")
        self.describe()

    def describe(self) -> None:
        """Reach the server, and take from it what the user left unsaid."""
        self.fetch("/health")

    def fetch(self, path: str) -> Any:
        """GET a JSON document before a run; None if the server has none there."""
        endpoint = replace(self.endpoint(), timeout_s=min(self.timeout_s, _CHECK_TIMEOUT_S))

        async def get() -> Exchange:
            transport = GeneralTransport(endpoint)
            try:
                return await transport.send(path, None)
            finally:
                await transport.close()

        exchange = asyncio.run(get())
        if exchange.error:
            cause = "it does not answer" if exchange.error_kind == "timeout" else exchange.error
            raise InputError(f"Cannot reach {endpoint.url} ({cause}). Start the server, or set model.url.")
        body = _parsed(exchange)
        if exchange.status == 401:
            raise InputError(self._key_refused(failure(exchange.status, body)))
        return body if exchange.status == 200 else None

    def notes(self) -> list[str]:
        return [f"The server refuses {name}, so it was left out." for name in sorted(self._refused)]

    def adapt_to(self, reply: Reply) -> bool:
        """Learn from a refusal. True if requests are now encoded differently."""
        if reply.error_kind == "auth":
            raise RunError(self._key_refused(reply))
        if reply.error_kind != "request":
            return False
        named = {name for name in self.optional_fields if name in (reply.error or "")}
        new = named - self._refused - self.extra_body.keys()
        self._refused |= new
        return bool(new)

    def encode(self, request: Request) -> bytes:
        body = {
            name: value for name, value in self.request_body(request).items() if name not in self._refused
        }
        return msgspec.json.encode(_merged(body, self.extra_body))

    def decode(self, exchange: Exchange, request: Request) -> Reply:
        ended_ns = exchange.arrivals_ns[-1] if exchange.pieces and not exchange.error else exchange.ended_ns
        timings = Timings(sent_s=epoch_s(exchange.sent_ns), e2e_ms=elapsed_ms(exchange.sent_ns, ended_ns))
        try:
            reply = self._read(exchange, timings)
        except _Reported as reported:
            reply = failure(200, reported.args[0])
        except StrayText as stray:
            reply = failure(200, str(stray))
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            start = _secrets.scrub(b"".join(exchange.pieces)[:4096].decode(errors="replace"))[:200]
            reply = Reply(error=f"Unreadable reply ({error!r}), starting {start!r}", error_kind="protocol")
        reply.timings = timings
        return reply if reply.error else self.tidy(self._counted(reply, request), request)

    def _read(self, exchange: Exchange, timings: Timings) -> Reply:
        if exchange.error:
            return Reply(error=_secrets.scrub(exchange.error), error_kind=exchange.error_kind)
        if exchange.status != 200:
            return failure(exchange.status, _parsed(exchange))
        # Judged by the bytes, because a server may ignore the wish for a stream.
        if next((piece for piece in exchange.pieces if piece.strip()), b"{").lstrip().startswith(b"{"):
            return self.parse_response(_checked(b"".join(exchange.pieces)), exchange.headers)
        said_done = False

        def deltas() -> Iterator[tuple[int, Delta]]:
            nonlocal said_done
            for arrived_ns, data in events(exchange):
                if data == b"[DONE]":
                    said_done = True
                    return
                yield arrived_ns, self.parse_stream_response(_checked(data))

        reply = assemble(deltas(), exchange.sent_ns, timings)
        if self.marks_stream_end and not (said_done or reply.finish_reason):
            return Reply(error="The stream ended before the reply was complete.", error_kind="connection")
        return reply

    def _counted(self, reply: Reply, request: Request) -> Reply:
        if reply.output_tokens is not None:
            reply.token_source = "server"
        elif self.tokenizer:
            reply.token_source = "tokenizer"
            reply.output_tokens = count_tokens(self.tokenizer, reply.reasoning + reply.text)
        if reply.input_tokens is None and self.tokenizer:
            reply.input_tokens = count_tokens(self.tokenizer, self.as_text(request.prompt))
        return reply

    def _key_refused(self, reply: Reply) -> str:
        if self.api_key_env:
            return f"The server refused the key in {self.api_key_env} ({reply.error}). Put a valid key there."
        return f"The server wants a key ({reply.error}). Set model.api_key_env to the variable that holds it."


def _checked(data: bytes) -> Any:
    body = msgspec.json.decode(data)
    if reported_error(body):
        raise _Reported(body)
    return body


def _parsed(exchange: Exchange) -> Any:
    data = b"".join(exchange.pieces)
    try:
        return msgspec.json.decode(data)
    except (ValueError, RecursionError):
        return data.decode(errors="replace")


def _merged(body: dict[str, Any], extra: Mapping[str, Any]) -> dict[str, Any]:
    """`extra` over `body`, level by level. None means "do not send"."""
    merged = dict(body)
    for name, value in extra.items():
        nested = isinstance(value, dict) and isinstance(body.get(name), dict)
        merged[name] = _merged(body[name], value) if nested else value
    return {name: value for name, value in merged.items() if value is not None}
