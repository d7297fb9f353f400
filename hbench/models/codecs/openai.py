"""The OpenAI-style protocols, chat and plain completions, as vLLM and most other servers speak them."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any, ClassVar, Literal

from hbench._text import well_formed
from hbench.errors import InputError, RunError
from hbench.models.api import ApiModel
from hbench.models.codecs.media import content_part
from hbench.models.codecs.prompt_logprobs import NoLogprobs, PromptLogprobs, PromptToken, checked
from hbench.models.codecs.vendor import rows_of, template_switches
from hbench.models.decoding import Delta, server_timings
from hbench.records import (
    Media,
    Message,
    Prompt,
    ReasoningBlock,
    Reply,
    Request,
    TokenLogprobs,
    ToolCall,
    token_text,
)

_MOST_MODELS_TO_PICK_FROM = 8  # more is a provider's catalogue, whose first entry means nothing
_NO_SUCH_MODEL = re.compile(r"model\b.*(does not exist|not found)|(unknown|invalid) model|is pinned", re.I)

_OLLAMA = ("library", "ollama")  # whom its models are `owned_by`
_OWN_ENGINES = ("llamacpp", "vllm", "sglang", *_OLLAMA)

_PROTOCOL = "openai_chat"
# Reasoning goes back in the field in which it came, since a server may refuse any other.
_REASONING_FIELDS = {
    name: ((0, ReasoningBlock(protocol=_PROTOCOL, data={"field": name})),)
    for name in ("reasoning", "reasoning_content", "reasoning_text", "thinking")
}
# The standard way to ask for a prompt's log-probabilities, then vLLM's own. Each asks for the likeliest
# token too, which shows what greedy decoding would have written.
_ROUTES = ({"echo": True, "logprobs": 1}, {"prompt_logprobs": 1})


def listed_models(listing: Any) -> dict[str, dict[str, Any]]:
    """The rows of a /v1/models document, by id."""
    return {well_formed(id): row for id, row in rows_of(listing, "data", "id").items()}


def weights_and_window(model: ApiModel, row: dict[str, Any]) -> tuple[str | None, int | None]:
    """What tells the weights behind a row of /v1/models from others of that name, and its context window."""

    def fetched(path: str, key: str) -> Any:
        return document.get(key) if isinstance(document := model.fetch(path), dict) else None

    weights, window, engine = None, row.get("max_model_len") or row.get("context_length"), row.get("owned_by")
    if isinstance(meta := row.get("meta"), dict) and meta.get("size"):  # llama.cpp
        file = re.split(r"[/\\]", str(fetched("/props", "model_path") or ""))[-1]
        weights, window = f"{file} ({meta['size']} bytes)".strip(), meta.get("n_ctx")
    elif engine == "sglang":
        weights = fetched("/model_info", "model_path") or fetched("/get_model_info", "model_path")
    elif engine in _OLLAMA and isinstance(tags := fetched("/api/tags", "models"), list):
        weights = next(
            (t.get("digest") for t in tags if isinstance(t, dict) and t.get("name") == row["id"]), None
        )
    return well_formed(weights) if isinstance(weights, str) else None, window


def _is_closed(schema: Any) -> bool:
    """Whether OpenAI takes a schema as strict: each object requires all its properties, and has no others."""
    if not isinstance(schema, dict):
        return True
    properties, kind = schema.get("properties") or {}, schema.get("type")
    if (properties or "object" in (kind if isinstance(kind, list) else [kind])) and (
        schema.get("additionalProperties") is not False
        or set(schema.get("required") or ()) != set(properties)
    ):
        return False
    named = [*properties.values(), *(schema.get("$defs") or schema.get("definitions") or {}).values()]
    inner = [*named, schema.get("items"), *(schema.get("anyOf") or ())]
    return not schema.keys() & {"allOf", "oneOf", "not", "if"} and all(map(_is_closed, inner))


@dataclass(kw_only=True)
class OpenAIStyle(ApiModel):
    limit_field: Literal["max_tokens", "max_completion_tokens"] = "max_tokens"

    # Stop strings are applied to the reply in any case, and reasoning models take no temperature.
    optional_fields: ClassVar[tuple[str, ...]] = (
        "ignore_eos",
        "stream_options",
        "tool_choice",
        "stop",
        "temperature",
        "seed",
    )
    carries_json_schema = True
    health_path = "/v1/models"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._listed: list[str] = []
        self._engine = ""  # as /v1/models names it
        # Only the first choice is read, while the token count would cover them all.
        if self.extra_body.get("n") not in (None, 1):
            raise InputError(
                "model.extra_body.n would spoil the token counts. For several draws, set repeats."
            )

    def describe(self) -> None:
        served = listed_models(self.fetch("/v1/models"))
        self._listed = list(served)
        if self.name is None:
            self.name = self.endpoint().deployment or self._the_listed_model()
        # llama.cpp serves its one model under any name.
        row = served.get(self.name) or (next(iter(served.values())) if len(served) == 1 else {})
        if isinstance(root := served.get(self.name, {}).get("root"), str):
            self._served = well_formed(root)
        self._engine = str(row.get("owned_by"))
        self._weights, self.stated_window = weights_and_window(self, row)
        self._describe_engine()

    def _describe_engine(self) -> None:
        if self._engine == "llamacpp":
            props = self._optional("/props")
            self._tell(engine="llamacpp", version=props.get("build_info"), slots=props.get("total_slots"))
        elif self._engine == "vllm":
            self._tell(engine="vllm", version=self._optional("/version").get("version"))
        elif self._engine == "sglang":
            info = self._optional("/server_info") or self._optional("/get_server_info")
            slots = info.get("max_running_requests")
            with suppress(LookupError, TypeError):  # what each data-parallel rank has settled on
                slots = sum(rank["effective_max_running_requests_per_dp"] for rank in info["internal_states"])
            self._tell(engine="sglang", version=info.get("version"), slots=slots)
        elif self._engine in _OLLAMA:
            self._tell(engine="ollama", version=self._optional("/api/version").get("version"))

    def adapt_to(self, reply: Reply) -> bool:
        # A name that is not listed may still work, so it is tried first.
        unlisted = self._listed and self.name not in self._listed and not self._has_answered
        if unlisted and reply.error_kind == "request" and _NO_SUCH_MODEL.search(reply.error or ""):
            raise RunError(f"The server has no model {self.name}. Set model.name to one of: {self._names}.")
        if "Use 'max_completion_tokens' instead" in (reply.error or "") and "max_tokens" not in self._refused:
            self._refused.add("max_tokens")
            return True
        return super().adapt_to(reply)

    @property
    def _limit_field(self) -> str:
        if self._engine in _OLLAMA:  # it ignores the other
            return "max_tokens"
        return "max_completion_tokens" if "max_tokens" in self._refused else self.limit_field

    def shared_fields(self, request: Request) -> dict[str, Any]:
        return {
            "model": self.name,
            self._limit_field: request.max_out_len,
            "stream": self.stream,
            "stream_options": {"include_usage": True} if self.stream else None,
            "temperature": self.temperature,
            "top_p": self.top_p,
            "top_k": self.top_k,
            "seed": request.seed if self.temperature != 0 else None,
            "stop": self.wire_stops(request) or None,
            "ignore_eos": request.ignore_eos or None,
            "response_format": self._response_format(request),
        }

    def _response_format(self, request: Request) -> dict[str, Any] | None:
        if request.json_schema is None:
            return None
        return {"type": "json_schema", "json_schema": self._named_schema(request.json_schema)}

    def _named_schema(self, schema: dict[str, Any]) -> dict[str, Any]:
        strict = schema.get("type") == "object" and _is_closed(schema)
        if not strict and self._engine not in _OWN_ENGINES:
            self._note(
                "OpenAI enforces only a schema whose objects require every property and allow no others, "
                "so this one was sent without `strict`."
            )
        return {"name": "answer", "schema": schema, "strict": strict}

    def parse_response(self, body: Any, headers: Mapping[str, str]) -> Reply:
        if not {"message", "text"} & body["choices"][0].keys():
            raise ValueError("a choice with no message")
        delta = self.parse_stream_response(body)
        # Each call is whole here, so two that share an id are still two.
        delta.tool_calls = tuple(enumerate(call for _, call in delta.tool_calls))
        return delta.as_reply()

    def parse_stream_response(self, event: Any) -> Delta:
        delta = Delta(model=event.get("model"))
        for choice in event.get("choices") or ():
            if not choice.get("index"):
                message = choice.get("delta") or choice.get("message") or {}
                delta.text = message.get("content") or choice.get("text") or message.get("refusal") or ""
                delta.finish_reason = choice.get("finish_reason")
                if len(message) > 1 or type(delta.text) is not str or not delta.text:
                    _read_reasoning(message, delta)
                if calls := message.get("tool_calls"):
                    delta.tool_calls = tuple(_tool_call(call, "delta" in choice) for call in calls)
                if self.top_logprobs and (logprobs := choice.get("logprobs")):
                    delta.top_logprobs = token_logprobs(logprobs)
        if usage := event.get("usage"):
            _read_usage(usage, delta)
        if isinstance(timings := event.get("timings"), dict):
            _read_timings(timings, delta)
        return delta

    @property
    def _names(self) -> str:
        return ", ".join(self._listed[:20]) + (", ..." if len(self._listed) > 20 else "")

    def _the_listed_model(self) -> str:
        url = self.endpoint().url
        if not self._listed:
            raise InputError(f"{url} lists no model at /v1/models. Check model.url, or set model.name.")
        if len(self._listed) > _MOST_MODELS_TO_PICK_FROM:
            raise InputError(f"{url} has {len(self._listed)} models. Set model.name to one: {self._names}.")
        if len(self._listed) > 1:
            self._note(f"The server lists {self._names}. The first was used: set model.name for another.")
        return self._listed[0]


class OpenAIChat(OpenAIStyle):
    fingerprint_id = "OpenAIChat"
    carries_tools = True

    def request_path(self) -> str:
        return "/v1/chat/completions"

    def check_media(self, media: Media) -> None:
        """Every kind is carried."""

    def preview(self, request: Request) -> Prompt:
        return self.as_messages(request.prompt)

    def request_body(self, request: Request) -> dict[str, Any]:
        offered = self.wire_tools(request)
        wire_names = {schema["name"]: name for name, schema in offered.items()}
        messages = [_message(message, wire_names) for message in self.as_messages(request.prompt)]
        tools = [
            {"type": "function", "function": schema | {"name": name}} for name, schema in offered.items()
        ]
        body = self.shared_fields(request) | {"messages": messages, "tools": tools or None}
        body["tool_choice"] = "required" if self.must_call(request) else None
        if self.top_logprobs:
            body |= {"logprobs": True, "top_logprobs": self.top_logprobs}
        if effort := self.reasoning_effort:
            body["reasoning_effort"] = effort
            if self._engine in ("llamacpp", "vllm", "sglang"):  # where the chat template has the switch
                body["chat_template_kwargs"] = template_switches(effort)
        return body


def _read_reasoning(message: dict[str, Any], delta: Delta) -> None:
    for name, source in _REASONING_FIELDS.items():  # some servers send the same text under several
        if isinstance(thought := message.get(name), str) and thought:
            delta.reasoning, delta.reasoning_blocks = thought, source
            break
    # OpenRouter says here what kind of reasoning it passes on.
    kinds = {each.get("type") for each in message.get("reasoning_details") or ()}
    delta.reasoning_hidden = bool(kinds & {"reasoning.summary", "reasoning.encrypted"})
    if isinstance(parts := message.get("content"), list):  # typed parts, as Mistral sends them
        thoughts = [part for part in parts if part.get("type") in ("thinking", "reasoning")]
        delta.text = "".join(part.get("text") or "" for part in parts if part not in thoughts)
        for part in thoughts:
            inner = part.get("thinking") or part.get("reasoning") or part.get("text") or ""
            delta.reasoning += inner if isinstance(inner, str) else "".join(each["text"] for each in inner)


def _read_usage(usage: dict[str, Any], delta: Delta) -> None:
    prompt, output, total = (usage.get(f"{part}_tokens") for part in ("prompt", "completion", "total"))
    thought = (usage.get("completion_tokens_details") or {}).get("reasoning_tokens")
    thought = usage.get("reasoning_tokens") if thought is None else thought
    # xAI counts reasoning apart from the completion, and Gemini counts it only in the total.
    if (
        type(prompt) is type(output) is type(total) is int
        and prompt
        and (apart := total - prompt - output) > 0
    ):
        output, thought = (output + apart, apart) if thought in (None, apart) else (output, thought)
    elif type(thought) is type(output) is int and thought > output:
        output += thought
    delta.input_tokens, delta.output_tokens, delta.reasoning_tokens = prompt, output, thought
    delta.cached_tokens = (usage.get("prompt_tokens_details") or {}).get("cached_tokens")


def _read_timings(timings: dict[str, Any], delta: Delta) -> None:
    """llama.cpp's. Older builds give the cached count only here."""
    delta.server_timings = server_timings(
        timings.get("prompt_ms"),
        timings.get("predicted_ms"),
        draft=timings.get("draft_n"),
        accepted=timings.get("draft_n_accepted"),
    )
    if delta.cached_tokens is None:
        delta.cached_tokens = timings.get("cache_n")


def token_logprobs(given: dict[str, Any]) -> list[TokenLogprobs]:
    """A choice's `logprobs`, in chat's form or in the older one of completions."""

    def pair(item: dict[str, Any]) -> tuple[str, float]:
        text = token_text(bytes(item["bytes"])) if item.get("bytes") else well_formed(item["token"])
        return text, _finite(item["logprob"])

    if "tokens" not in given:
        items = given.get("content") or ()
        return [TokenLogprobs(*pair(item), list(map(pair, item.get("top_logprobs") or ()))) for item in items]
    rows = zip(given["tokens"], given["token_logprobs"], given.get("top_logprobs") or (), strict=False)
    return [
        TokenLogprobs(
            well_formed(token), _finite(own), [(well_formed(k), _finite(v)) for k, v in (top or {}).items()]
        )
        for token, own, top in rows
    ]


def _finite(logprob: float | None) -> float:
    """JSON has no minus infinity, so servers write null or -9999."""
    return -9999.0 if logprob is None or not logprob > -9999 else float(logprob)


def _message(message: Message, wire_names: dict[str, str]) -> dict[str, Any]:
    body: dict[str, Any] = {"role": message.role, "content": _content(message)}
    if message.tool_calls:
        body["tool_calls"] = [
            {
                "id": call.id,
                "type": "function",
                "function": {"name": wire_names.get(call.name, call.name), "arguments": call.arguments},
            }
            for call in message.tool_calls
        ]
    if message.tool_call_id:
        body["tool_call_id"] = message.tool_call_id
    for block in message.reasoning_blocks:
        if block.protocol == _PROTOCOL:
            body[block.data["field"]] = message.reasoning
    return body


def _content(message: Message) -> str | list[dict[str, Any]]:
    if not message.media:
        return message.content
    text = [{"type": "text", "text": message.content}] if message.content else []
    return [*map(content_part, message.media), *text]


def _tool_call(call: dict[str, Any], streamed: bool) -> tuple[int | None, ToolCall]:
    function = call.get("function") or {}
    arguments = function.get("arguments")
    if not isinstance(arguments, str):
        arguments = "" if arguments is None else json.dumps(arguments, ensure_ascii=False)
    return call.get("index") if streamed else None, ToolCall(
        function.get("name") or "", arguments, call.get("id")
    )


class OpenAICompletions(PromptLogprobs, OpenAIStyle):
    fingerprint_id = "OpenAICompletions"
    unsupported_settings = ("reasoning_effort",)
    _route = _ROUTES[0]

    def request_path(self) -> str:
        return "/v1/completions"

    def check_json_schema(self) -> None:
        if self._engine in _OLLAMA:
            raise InputError("Ollama's completions ignore a JSON schema. Use model=ollama.")

    def request_body(self, request: Request) -> dict[str, Any]:
        if self._engine in _OLLAMA:
            self._note("Ollama applies the chat template to completions too, so the prompt is not as shown.")
        return self.shared_fields(request) | {
            "prompt": self.as_text(request.prompt),
            "logprobs": self.top_logprobs,
            # llama.cpp reads response_format only in chat.
            "json_schema": request.json_schema if self._engine == "llamacpp" else None,
        }

    async def ask_logprobs(self, text: str) -> Reply:
        # One new token, because some servers read 0 as no limit.
        body = {"model": self.name, "prompt": text, "max_tokens": 1, "temperature": 0, "stream": False}
        parse = partial(_echoed, text) if "echo" in self._route else _listed
        return await self.call(body | self._route, parse)

    def try_logprobs(self) -> str | None:
        faults = []
        for self._route in _ROUTES:
            if (fault := super().try_logprobs()) is None:
                return None
            faults.append(fault)
        return faults[0]


def _echoed(prompt: str, body: Any) -> Reply:
    given = body["choices"][0].get("logprobs") or {}
    texts, logprobs = given.get("tokens") or [], given.get("token_logprobs") or []
    count = (body.get("usage") or {}).get("prompt_tokens")
    if not count:
        joined = list(accumulate(texts))
        count = joined.index(prompt) + 1 if prompt in joined else len(texts) - 1
    # Without the echo there is one entry, and it is the new token's.
    if len(logprobs) < max(count, 1) or (len(logprobs) == 1 and logprobs[0] is not None):
        raise NoLogprobs("the prompt was not echoed")
    tops = given.get("top_logprobs") or [None] * len(texts)
    rows = list(zip(texts, logprobs, tops, strict=True))[:count]
    return checked([PromptToken(text, own, max(top.values()) if top else None) for text, own, top in rows])


def _listed(body: Any) -> Reply:
    entries = body["choices"][0].get("prompt_logprobs")
    if not entries:
        raise NoLogprobs("there is no prompt_logprobs")
    tokens = [PromptToken("", None)]
    for entry in entries[1:]:
        # It holds the prompt's own token, and beside it the likeliest if that is another.
        own, *_ = ranked = sorted(entry.values(), key=lambda each: each["logprob"])
        best = ranked[-1]["logprob"] if len(ranked) > 1 or own.get("rank") == 1 else None
        tokens.append(PromptToken(own.get("decoded_token") or "", own["logprob"], best))
    return checked(tokens)
