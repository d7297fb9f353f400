"""A model behind a server: retries, limits and all else that its wire protocol does not decide."""

import asyncio
import re
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Literal

import msgspec

from hbench._process import elapsed_ms, epoch_s, now_ns
from hbench._secrets import register_secrets_in
from hbench._settings import NonNegativeFloat, NonNegativeInt, PositiveFloat, flattened, overrides
from hbench._text import one_line, well_formed
from hbench.datasets import Dataset
from hbench.errors import InputError, RunError
from hbench.files.tokenizer import count_tokens
from hbench.http.aiohttp import AiohttpTransport
from hbench.http.endpoint import MIN_REPLY_LIMIT_BYTES, Endpoint, Tls, split_url
from hbench.http.exchange import Exchange, Transport
from hbench.http.thin import ThinTransport
from hbench.models.base import CACHE, CALLS, Model, Pair, framing_tokens
from hbench.models.connection import ServerConnection, ask_before_run, asked_wait_s, backoff_s, transport_to
from hbench.models.decoding import Delta, decode_exchange, merged_body, parse_json_or_text, refusal
from hbench.models.reasoning import shows_reasoning
from hbench.models.stops import gives_answer, labels_of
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
    as_messages,
    media_of,
)

_REPLY_BYTES_PER_TOKEN = 1024
_RETRIED: frozenset[ErrorKind] = frozenset({"connection", "rate_limit", "server", "timeout"})

_ENGINES_WITH_METRICS = ("vllm", "sglang", "llamacpp")
_LONGEST_VERSION = 80

_BYTES_A_TOKEN = 2.5  # on the safe side for prose, and about right for maths
_RESENT = "requests met a connection that the server was closing, and were sent again."

_ASKED_AGAIN = "replies ended before their answer, and were asked again with room for reasoning."
_MOST_DOUBTED = 3
# As vLLM, SGLang, TGI and Anthropic word an overflow.
_TOLD_WINDOW = re.compile(r"context length (?:is|of) (\d+)|must be <= (\d+)\. Given|\d \+ \d+ > (\d+)")
_TOLD_PROMPT = re.compile(
    r"(\d+) (?:input tokens|in the messages|in your prompt|of text input)"
    r"|(\d+) (?:tokens from the input|`inputs` tokens)|(\d+) \+ \d+ >"
)
_ABOUT_SCHEMA = re.compile(r"schema|response_format|grammar|output_config\.format", re.IGNORECASE)
# The body fields that stand for a setting, which is never dropped in silence if the user gave it.
_SETTINGS = {"temperature": "temperature", "top_p": "top_p", "top_k": "top_k", "logprobs": "top_logprobs"}
_SETTINGS |= {"top_logprobs": "top_logprobs", "reasoning_effort": "reasoning_effort"}


@dataclass(kw_only=True)
class ApiModel(Model, ABC):
    """The base of wire protocols, none of whose methods does I/O.

    A subclass implements `request_path`, `request_body`, `parse_response` and `parse_stream_response`.
    It may override `auth_headers`, `classify_error`, `retry_after_s` and `describe`.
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
    allow_other_models: bool = False  # for a gateway that routes among models
    prices: dict[Literal["input", "output", "cached"], NonNegativeFloat] | None = None  # of a million tokens
    server_metrics: bool | str | None = None  # whether a load run reads them, or their URL

    _OPERATIONAL = frozenset(
        {"url", "stream", "timeout_s", "retries", "batch_size", "api_key_env", "headers", "proxy"}
        | {"ca_cert", "client_cert", "client_key", "verify_tls", "allow_other_models", "prices"}
        | {"server_metrics"}
    )
    # Body fields, with dots between levels, that are left out once a server refuses them.
    optional_fields: ClassVar[tuple[str, ...]] = ()
    # False for a protocol whose streams simply stop.
    marks_stream_end: ClassVar[bool] = True
    carries_tools: ClassVar[bool] = False
    carries_json_schema: ClassVar[bool] = False
    # Any answer there shows that the server is up.
    health_path: ClassVar[str] = "/health"

    def __post_init__(self) -> None:
        if self.prices is not None and not {"input", "output"} <= self.prices.keys():
            raise InputError("model.prices needs both input and output: the prices of a million tokens.")
        self._optional_sent: set[str] = set()
        self._refused: set[str] = set()
        self._notes: dict[str, None] = {}
        self._served: str | None = None  # what the server says is behind the name
        self._weights: str | None = None  # likewise, for the files that it loaded
        self._replying: str | None = None  # the model that the replies have named
        self._stated_window: int | None = None
        self._told: dict[str, Any] = {}  # the server's engine, version and slots
        self._reasons = self._restates = False  # as its replies have shown
        self._most_room = self.max_reasoning_len  # that the server allows for reasoning
        self._stops_doubted = self._asked_again = 0
        self._longest_out_len = self.max_out_len or 0
        self._has_answered = self._sends_schema = False
        self._resent = 0
        self._connection: ServerConnection | None = None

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

    def retry_after_s(self, headers: Mapping[str, str], body: Any) -> float:
        """How long a failed reply asks us to wait."""
        with suppress(KeyError, ValueError):
            return float(headers["retry-after-ms"]) / 1e3
        return asked_wait_s(headers.get("retry-after") or "0")

    def describe(self) -> None:
        """Ask the server before a run, and fill in the name, window and identity that it states."""
        self.fetch(self.health_path)

    def check_media(self, media: Media) -> None:
        """Raise `InputError` if the protocol cannot carry `media`."""
        raise InputError(
            f"The dataset has {media.type} files, and {type(self).__name__} carries only text. "
            "Use model=vllm_api or model=openai."
        )

    def check_json_schema(self) -> None:
        """Raise `InputError` if the server cannot be asked to hold a reply to a JSON schema."""
        if not self.carries_json_schema:
            raise InputError(
                f"{type(self).__name__} cannot ask the server to follow a JSON schema. "
                "Use a chat protocol, such as model=vllm_api, or unset dataset.json_schema."
            )

    async def loglikelihood(self, pairs: Sequence[Pair]) -> list[Likelihood] | Reply:
        """How probable each (context, continuation) is, in order; or the reply of a request that failed."""
        raise InputError(f"{self.label} gives no prompt log-probabilities. Use model=vllm_completions.")

    @property
    def stated_window(self) -> int | None:
        """The context window that the server states, which `describe` sets."""
        return self._stated_window

    @stated_window.setter
    def stated_window(self, tokens: object) -> None:
        self._stated_window = tokens if type(tokens) is int and tokens > 0 else None

    def server_facts(self) -> dict[str, Any]:
        """The `engine`, `version`, `window` and `slots`, as far as the server has told them."""
        return self._told | ({"window": self.stated_window} if self.stated_window else {})

    def metrics_source(self) -> tuple[Endpoint, str] | None:
        """The endpoint and path of the Prometheus metrics that a load run reads; None to read none."""
        endpoint = self.endpoint()
        if not isinstance(self.server_metrics, str):
            wanted = self._may_have_metrics if self.server_metrics is None else self.server_metrics
            return (endpoint, "/metrics") if wanted else None
        address = split_url("server_metrics", self.server_metrics)
        tls = Tls(self.ca_cert, self.client_cert, self.client_key, self.verify_tls)
        own = Endpoint.parse(
            address._replace(path="").geturl(), timeout_s=self.timeout_s, proxy=self.proxy, tls=tls
        )
        if own.origin == endpoint.origin and address.username is None:  # a key goes to no other address
            own = replace(own, headers=endpoint.headers)
        return own, address.path if address.path.strip("/") else "/metrics"

    @property
    def _may_have_metrics(self) -> bool:
        """Whether this looks like an engine of the user's own. A hosted API must not be polled."""
        if engine := self._told.get("engine"):
            return engine in _ENGINES_WITH_METRICS
        # A model with a client of its own may have nothing to do with `url`.
        return self.only_encodes_and_decodes and self.endpoint().looks_self_hosted

    def _tell(self, *, engine: str, version: object, slots: object = None) -> None:
        self._told = {"engine": engine}
        if isinstance(version, str) and version:
            self._told["version"] = one_line(well_formed(version))[:_LONGEST_VERSION]
        if type(slots) is int and slots > 0:
            self._told["slots"] = slots

    def _optional(self, path: str) -> dict[str, Any]:
        """A document that a run can do without, and that a gateway may hide. Empty if there is none."""
        with suppress(InputError):
            if isinstance(document := self.fetch(path), dict):
                return document
        return {}

    def wire_stops(self, request: Request) -> list[str]:
        """The stop strings to send. A dataset's would end a chat model's reasoning, so are left to `tidy`."""
        chats = self.carries_tools or self.meta_template or self._reasons or self._restates
        return self.stop_strings(
            request.replace(stop=()) if chats or "unstopped" in request.details else request
        )

    def must_call(self, request: Request) -> bool:
        """Whether the server is to be asked for a tool call, as an agent's environment may want."""
        return bool(request.tools and request.details.get("must_call"))

    def wire_tools(self, request: Request) -> dict[str, dict[str, Any]]:
        """The tools under names of letters, digits, `_` and `-`, so `math.sin` travels as `math_sin`."""
        own_names = {schema["name"] for schema in request.tools}
        tools: dict[str, dict[str, Any]] = {}
        for schema in request.tools:
            name = re.sub(r"[^A-Za-z0-9_-]", "_", schema["name"])
            while name in tools or (name != schema["name"] and name in own_names):
                name += "_"
            tools[name] = schema
        return tools

    def expect_replies_from(self, name: str | None) -> None:
        """Raise `RunError` if earlier replies named another model, whose scores must not be mixed in."""
        self._replying = self._replying or name
        if name and name != self._replying and not self.allow_other_models:
            raise RunError(
                f"The replies named the model {self._replying}, and now name {name}. Serve the first again, "
                "or set model.allow_other_models=true for a gateway that routes among models."
            )

    async def ask(self, request: Request) -> Reply:
        cache = CACHE.get()
        return await (cache.ask(self, request, self._ask_anew) if cache else self._ask_anew(request))

    async def _ask_anew(self, request: Request) -> Reply:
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
        sent: Request | None = self._with_room(request)
        while sent is not None:
            stopped = bool(sent.stop) and len(self.wire_stops(sent)) > len(self.stop)
            had = self._fitted(sent).max_out_len  # another reply may reveal the window meanwhile
            encode, decode = partial(self.encode, sent), partial(self.decode, request=sent)
            reply = await self._send(self.request_path(), encode, decode, heavy=bool(media_of(sent.prompt)))
            if not self._may_retry or request.ignore_eos:
                break
            if reply.error is not None:
                sent = self._with_lower_limit(request, sent, reply, had)
            elif sent := self._let_finish(request, sent, reply, had, stopped=stopped):
                self._asked_again += 1
        self.expect_replies_from(reply.served_model)
        if (calls := CALLS.get()) is not None:
            calls.append(reply)
        return reply

    def _with_room(self, request: Request) -> Request:
        """The request, with room for reasoning if the model has been seen to reason."""
        room = (
            min(self.reasoning_limit(request) - request.max_out_len, self._most_room) if self._reasons else 0
        )
        return request.replace(max_out_len=request.max_out_len + room) if room else request

    def _let_finish(
        self, request: Request, sent: Request, reply: Reply, had: int, *, stopped: bool
    ) -> Request | None:
        """What to send again, if a limit or stop string of hbench's choosing ended `reply` before its answer.

        It `had` that output limit. `stopped` says that the server was given the dataset's stop strings.
        """
        self._reasons |= shows_reasoning(reply)
        if "unstopped" in sent.details:
            self._restates |= any(label in reply.text for label in labels_of(sent))
            self._stops_doubted += 1
        # A base model's replies need no second look, which a few of them show.
        doubted = self._stops_doubted < _MOST_DOUBTED and labels_of(sent) and reply.finish_reason != "length"
        if stopped and ((reply.reasoning and not reply.text) or (doubted and not gives_answer(reply.text))):
            return self._with_room(request).replace(details=sent.details | {"unstopped": True})
        if reply.finish_reason != "length" and not (reply.ran_on and self._reasons and not reply.reasoning):
            return None
        longer = self._with_room(request) if "lowered" not in sent.details else sent
        counted = {"prompt_tokens": reply.input_tokens} if reply.token_source == "server" else {}
        longer = longer.replace(details=counted | sent.details)
        return longer if self._fitted(longer).max_out_len > 1.05 * had else None

    def _with_lower_limit(self, request: Request, sent: Request, refusal: Reply, had: int) -> Request | None:
        """What to send again, if the server refused the output limit of `had` tokens."""
        error, room = refusal.error or "", had - request.max_out_len
        if refusal.error_kind == "request" and room > 0 and "token" in error.lower():
            self._most_room = min(
                self._most_room, room // 2
            )  # the model's largest limit, whatever the prompt
            return self._with_room(request)
        if refusal.error_kind != "context":
            return None
        window, prompt = (pattern.search(error) for pattern in (_TOLD_WINDOW, _TOLD_PROMPT))
        if window:
            self.stated_window = int(window[window.lastindex or 0])
        details = sent.details | ({"prompt_tokens": int(prompt[prompt.lastindex or 0])} if prompt else {})
        if self._fitted(lower := sent.replace(details=details)).max_out_len < had:
            return lower
        lower = lower.replace(
            max_out_len=request.max_out_len + room // 4, details=details | {"lowered": True}
        )
        return lower if room > 0 else None

    @property
    def _may_retry(self) -> bool:
        return self._connection is None or self._connection.may_repeat

    @property
    def _window(self) -> int | None:
        return min(filter(None, (self.stated_window, self.max_seq_len)), default=None)

    def _fitted(self, request: Request) -> Request:
        """The request with an output limit that the window holds, by the prompt's count or else its bytes."""
        if (window := self._window) is None or request.ignore_eos:
            return request
        if counted := request.details.get("prompt_tokens"):
            left = window - counted - 1
        else:
            size = sum(
                len(message.content.encode(errors="replace")) for message in as_messages(request.prompt)
            )
            size += len(msgspec.json.encode(request.tools))
            left = max(window // 4, window - int(size / _BYTES_A_TOKEN) - framing_tokens(request))
        return request.replace(max_out_len=left) if 0 < left < request.max_out_len else request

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
        transport = transport or transport_to(endpoint)
        self._connection = connection = ServerConnection(
            endpoint, transport, self.retries if retry else 0, on_traffic, retry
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
        return transport_to(endpoint)

    def check(self) -> None:
        if self.tokenizer:
            count_tokens(self.tokenizer, "")
        self.describe()

    def plan(self, requests: list[Request], dataset: Dataset) -> list[Request]:
        for request in requests:
            self._longest_out_len = max(self._longest_out_len, self.reasoning_limit(request))
            for media in media_of(request.prompt):
                self.check_media(media)
                if not media.digest and (path := Path(media.source)).is_absolute() and not path.exists():
                    raise InputError(f"There is no file {path}. Put the dataset's {media.type} files there.")
            if request.tools and not self.carries_tools:
                raise InputError(
                    f"The dataset sends tools, which {type(self).__name__} cannot carry. "
                    "Use model=vllm_api or model=openai."
                )
        if any(request.json_schema is not None for request in requests):
            self.check_json_schema()
            self._sends_schema = True
        if self.temperature and None in (self.top_p, self.top_k):
            self._note(
                "Engines sample differently where top_p or top_k is unset: llama.cpp and Ollama keep 40 "
                "tokens, and vLLM follows the model's own config. To compare engines, set both."
            )
        return super().plan(requests, dataset)

    def identity(self) -> dict[str, Any]:
        found = {} if self.allow_other_models else {"served": self._served, "weights": self._weights}
        return super().identity() | {name: value for name, value in found.items() if value}

    def notes(self) -> Sequence[str | Note]:
        counts = {_RESENT: self._resent, _ASKED_AGAIN: self._asked_again}
        return [
            *super().notes(),
            *self._notes,
            *(Note(text, count) for text, count in counts.items() if count),
        ]

    def fetch(self, path: str, body: Any = None) -> Any:
        """GET a JSON document before a run, or POST `body` for it. None if the server has none there."""
        exchange = ask_before_run(self.endpoint(), path, None if body is None else msgspec.json.encode(body))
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
        if reply.error_kind == "quota":
            raise RunError(f"The account is out of credit or quota ({error}). Add some, then resume.")
        if reply.error_kind != "request":
            return False
        words = set(re.findall(r"\w+", reply.details.get("param") or error))
        # An error that names many fields repeats the request, and blames none of the settings in it.
        if not self._has_answered and len(blamed := words & _SETTINGS.keys()) == 1:
            setting = _SETTINGS[blamed.pop()]
            if getattr(self, setting):
                raise RunError(f"The server refuses model.{setting} ({error}). Change it, or set it to null.")
        candidates = (
            self._optional_sent - self._refused - flattened(self.extra_body).keys() - self.extra_body.keys()
        )
        named = sorted(name for name in candidates if name.rpartition(".")[2] in words)
        for name in named:
            self._refused.add(name)
            sampled = " Replies are sampled, so they vary from run to run." if "temperature" in name else ""
            self._note(f"The server refuses {name}, so it was left out.{sampled}")
        # Every request would fail alike. One that was sent before a field was dropped is not to blame.
        stale = any(name.rpartition(".")[2] in words for name in self._refused)
        if self._sends_schema and not (self._has_answered or stale) and _ABOUT_SCHEMA.search(error):
            raise RunError(f"The server refuses dataset.json_schema ({error}). Change or unset it.")
        return bool(named)

    def encode(self, request: Request) -> bytes:
        if (fitted := self._fitted(request)) is not request:
            self._note(f"Output limits were lowered to fit the server's window of {self._window} tokens.")
        return self._encoded(self.request_body(fitted))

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
        if reply.finish_reason is None and (reply.output_tokens or 0) >= self._fitted(request).max_out_len:
            reply.finish_reason = "length"
        if reply.tool_calls:
            tools = self.wire_tools(request)
            for call in reply.tool_calls:
                call.name = tools[call.name]["name"] if call.name in tools else call.name
        self.tidy(reply, request)
        if self.top_logprobs and reply.text and not reply.top_logprobs:
            self._note("The server ignores model.top_logprobs, so divergence cannot be measured.")
        if self.reasoning_effort == "none" and (reply.reasoning or reply.reasoning_tokens):
            self._note("The model reasoned although model.reasoning_effort is none. The server ignores it.")
        return reply

    async def _send(
        self,
        path: str,
        encode: Callable[[], bytes],
        decode: Callable[[Exchange], Reply],
        connection: ServerConnection | None = None,
        *,
        heavy: bool = False,
    ) -> Reply:
        if (connection := connection or self._connection) is None:
            endpoint = self.endpoint()
            own = ServerConnection(endpoint, transport_to(endpoint), self.retries, lambda traffic: None)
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
            told = exchange.headers.get("x-should-retry") if reply.error is not None else None
            worth_retrying = told == "true" if told else reply.error_kind in _RETRIED
            final = not adapted and (not worth_retrying or attempt > connection.retries)
            connection.on_traffic(Traffic(answered=1, failed=int(final and reply.error is not None)))
            if final:
                await connection.raise_if_gone(exchange, self.health_path)
                reply.attempts = attempt
                return reply
            if not adapted:
                said = parse_json_or_text(b"".join(exchange.pieces)) if exchange.status == 429 else None
                wait_s = backoff_s(attempt, self.retry_after_s(exchange.headers, said))
                del exchange  # it may be large, and the wait long
                await asyncio.sleep(wait_s)
                attempt += 1

    def _encoded(self, body: dict[str, Any]) -> bytes:
        for name in self.optional_fields:
            *parents, leaf = name.split(".")
            holder = body
            for parent in parents:
                holder = holder.get(parent) or {}
            if holder.get(leaf) is not None:
                self._optional_sent.add(name)
                if name in self._refused:
                    del holder[leaf]
        return msgspec.json.encode(merged_body(body, self.extra_body))

    def _count(self, reply: Reply, request: Request) -> None:
        if reply.output_tokens is not None:
            reply.token_source = "server"
        elif self.tokenizer:
            calls = (call.name + call.arguments for call in reply.tool_calls)
            reply.output_tokens = count_tokens(self.tokenizer, "".join([reply.reasoning, reply.text, *calls]))
            reply.token_source = "tokenizer"
        if reply.input_tokens is None and self.tokenizer and not media_of(request.prompt):
            messages = as_messages(request.prompt)
            reply.input_tokens = count_tokens(
                self.tokenizer,
                "\n".join(m.content for m in messages)
                if any(m.tool_calls for m in messages)
                else self.as_text(request.prompt),
            )

    def _note(self, text: str) -> None:
        self._notes[text] = None

    def _key_refused(self, reply: Reply) -> str:
        if self.api_key_env:
            return f"The server refused the key in {self.api_key_env} ({reply.error}). Put a valid key there."
        return f"The server wants a key ({reply.error}). Set model.api_key_env to the variable that holds it."
