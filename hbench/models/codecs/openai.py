"""The OpenAI-style protocols, chat and plain completions, as vLLM and most other servers speak them."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any, Literal

from hbench._text import well_formed
from hbench.errors import InputError, RunError
from hbench.http.exchange import Exchange
from hbench.models.api import ApiModel
from hbench.models.codecs.media import content_part
from hbench.models.codecs.prompt_logprobs import NoLogprobs, PromptLogprobs, PromptToken, checked
from hbench.models.decoding import Delta
from hbench.records import Media, Message, Prompt, ReasoningBlock, Reply, Request, ToolCall

_MOST_MODELS_TO_PICK_FROM = 8  # more is a provider's catalogue, whose first entry means nothing
_NO_SUCH_MODEL = re.compile(r"model\b.*(does not exist|not found)|(unknown|invalid) model|is pinned", re.I)

_PROTOCOL = "openai_chat"
# Reasoning goes back in the field in which it came, since a server may refuse any other.
_REASONING_FIELDS = {
    name: ((0, ReasoningBlock(protocol=_PROTOCOL, data={"field": name})),)
    for name in ("reasoning", "reasoning_content")
}
# The standard way to ask for a prompt's log-probabilities, then vLLM's own. Each asks for the likeliest
# token too, which shows what greedy decoding would have written.
_ROUTES = ({"echo": True, "logprobs": 1}, {"prompt_logprobs": 1})


def listed_models(listing: Any) -> dict[str, dict[str, Any]]:
    """The rows of a /v1/models document, by id."""
    rows = listing.get("data") if isinstance(listing, dict) else None
    rows = [row for row in rows if isinstance(row, dict)] if isinstance(rows, list) else []
    return {well_formed(row["id"]): row for row in rows if isinstance(row.get("id"), str)}


@dataclass(kw_only=True)
class OpenAIStyle(ApiModel):
    limit_field: Literal["max_tokens", "max_completion_tokens"] = "max_tokens"

    # Stop strings are applied to the reply in any case.
    optional_fields = ("ignore_eos", "stream_options", "stop")
    health_path = "/v1/models"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._listed: list[str] = []
        # Only the first choice is read, while the token count would cover them all.
        if self.extra_body.get("n") not in (None, 1):
            raise InputError(
                "model.extra_body.n would spoil the token counts. For several draws, set repeats."
            )

    def describe(self) -> None:
        served = listed_models(self.fetch("/v1/models"))
        self._listed = list(served)
        if self.name is None:
            self.name = self._the_listed_model()
        if isinstance(root := served.get(self.name, {}).get("root"), str):
            self._served = well_formed(root)

    def adapt_to(self, reply: Reply) -> bool:
        # A name that is not listed may still work, so it is tried first.
        unlisted = self._listed and self.name not in self._listed and not self._has_answered
        if unlisted and reply.error_kind == "request" and _NO_SUCH_MODEL.search(reply.error or ""):
            raise RunError(f"The server has no model {self.name}. Set model.name to one of: {self._names}.")
        return super().adapt_to(reply)

    def shared_fields(self, request: Request) -> dict[str, Any]:
        return {
            "model": self.name,
            self.limit_field: request.max_out_len,
            "stream": self.stream,
            "stream_options": {"include_usage": True} if self.stream else None,
            "temperature": self.temperature,
            "top_p": self.top_p,
            "top_k": self.top_k,
            "seed": request.seed if self.temperature != 0 else None,
            "stop": self.stop_strings(request) or None,
            "ignore_eos": request.ignore_eos or None,
        }

    def parse_response(self, body: Any, headers: Mapping[str, str]) -> Reply:
        if not {"message", "text"} & body["choices"][0].keys():
            raise ValueError("a choice with no message")
        return self.parse_stream_response(body).as_reply()

    def parse_stream_response(self, event: Any) -> Delta:
        delta = Delta()
        for choice in event.get("choices") or ():
            if not choice.get("index"):
                message = choice.get("delta") or choice.get("message") or {}
                delta.text = message.get("content") or choice.get("text") or message.get("refusal") or ""
                # Some servers send the same reasoning under both names.
                for name, source in _REASONING_FIELDS.items():
                    if message.get(name):
                        delta.reasoning, delta.reasoning_blocks = message[name], source
                        break
                if type(delta.text) is list:
                    delta.text = "".join(part.get("text") or "" for part in message["content"])
                delta.finish_reason = choice.get("finish_reason")
                if calls := message.get("tool_calls"):
                    delta.tool_calls = tuple(_tool_call(call, "delta" in choice) for call in calls)
        if usage := event.get("usage"):
            delta.input_tokens = usage.get("prompt_tokens")
            delta.output_tokens = usage.get("completion_tokens")
            delta.cached_tokens = (usage.get("prompt_tokens_details") or {}).get("cached_tokens")
            delta.reasoning_tokens = (usage.get("completion_tokens_details") or {}).get("reasoning_tokens")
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
        offered = _tools_by_wire_name(request)
        wire_names = {schema["name"]: name for name, schema in offered.items()}
        messages = [_message(message, wire_names) for message in self.as_messages(request.prompt)]
        tools = [
            {"type": "function", "function": schema | {"name": name}} for name, schema in offered.items()
        ]
        return self.shared_fields(request) | {"messages": messages, "tools": tools or None}

    def decode(self, exchange: Exchange, request: Request) -> Reply:
        reply = super().decode(exchange, request)
        if reply.tool_calls:
            tools = _tools_by_wire_name(request)
            for call in reply.tool_calls:
                call.name = tools[call.name]["name"] if call.name in tools else call.name
        return reply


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


def _tools_by_wire_name(request: Request) -> dict[str, dict[str, Any]]:
    """The tools under names of letters, digits, `_` and `-`, so `math.sin` travels as `math_sin`."""
    own_names = {schema["name"] for schema in request.tools}
    tools: dict[str, dict[str, Any]] = {}
    for schema in request.tools:
        name = re.sub(r"[^A-Za-z0-9_-]", "_", schema["name"])
        while name in tools or (name != schema["name"] and name in own_names):
            name += "_"
        tools[name] = schema
    return tools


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
    _route = _ROUTES[0]

    def request_path(self) -> str:
        return "/v1/completions"

    def request_body(self, request: Request) -> dict[str, Any]:
        return self.shared_fields(request) | {"prompt": self.as_text(request.prompt)}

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
