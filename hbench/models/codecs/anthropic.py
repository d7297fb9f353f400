"""Anthropic's Messages API, which llama.cpp, vLLM, SGLang and Ollama speak too."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any
from urllib.parse import quote

from hbench.datasets import Dataset
from hbench.errors import InputError
from hbench.http.endpoint import Endpoint
from hbench.models.codecs.media import inline_data
from hbench.models.codecs.openai import OpenAIStyle
from hbench.models.codecs.vendor import (
    NO_PARAMETERS,
    THINKING_BUDGET_TOKENS,
    VendorChat,
    arguments_of,
    call_of,
    count_or_none,
    joined,
    require_image,
    template_switches,
)
from hbench.models.decoding import Delta, without_none
from hbench.records import ErrorKind, Media, Message, ReasoningBlock, Reply, Request, ToolCall

_PROTOCOL = "anthropic"
_VERSION = {"anthropic-version": "2023-06-01"}
_EFFORTS = ("low", "medium", "high", "xhigh", "max")
_INPUT_COUNTS = ("input_tokens", "cache_read_input_tokens", "cache_creation_input_tokens")
# Claude signs thinking that it has summarised or omitted. A server that streams every token of its thinking
# gives no signature or, as vLLM does, a UUID.
_NO_REAL_SIGNATURE = re.compile(r"([0-9a-f]{32})?")
_ENDINGS = {
    "end_turn": "stop",
    "stop_sequence": "stop",
    "tool_use": "tool_calls",
    "max_tokens": "length",
    "model_context_window_exceeded": "length",
    "pause_turn": "length",
}
# By type, since an error in mid-stream has no status of its own.
_ERROR_KINDS: dict[str, ErrorKind] = {
    "authentication_error": "auth",
    "billing_error": "quota",
    "overloaded_error": "rate_limit",
    "rate_limit_error": "rate_limit",
    "request_too_large": "context",
}
_SPENT = re.compile(r"reached your specified (workspace )?API usage limits")


@dataclass(kw_only=True)
class Anthropic(VendorChat, OpenAIStyle):
    url: str = "https://api.anthropic.com"
    api_key_env: str | None = "ANTHROPIC_API_KEY"

    fingerprint_id = "Anthropic"
    key_variables = ("ANTHROPIC_API_KEY",)
    hosts = ("anthropic.com",)
    optional_fields = ("temperature", "stop_sequences", "tool_choice")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._takes_budget = False  # the model has no adaptive thinking
        self._most_out_len: int | None = None
        self._allow_efforts(("none", *_EFFORTS), "Anthropic's API")
        if self.top_logprobs is not None:
            raise InputError("Anthropic's API gives no log-probabilities. Unset model.top_logprobs.")

    def auth_headers(self, key: str) -> dict[str, str]:
        # vLLM and SGLang look only for a bearer token.
        return {"x-api-key": key} | ({} if self._hosted else super().auth_headers(key))

    def endpoint(self) -> Endpoint:
        endpoint = super().endpoint()
        given = _VERSION.keys() & set(map(str.lower, self.headers))
        return endpoint if given else replace(endpoint, headers=endpoint.headers | _VERSION)

    def describe(self) -> None:
        if not self._hosted:
            super().describe()
        if self._is_claude:
            self._learn(self.fetch(f"/v1/models/{quote(str(self.name), safe='')}"))

    def check_media(self, media: Media) -> None:
        require_image(media, "Anthropic's API")

    def check_json_schema(self) -> None:
        if own := {"llamacpp": "llama_cpp", "library": "ollama", "ollama": "ollama"}.get(self._engine):
            raise InputError(f"This server ignores a JSON schema in Anthropic's API. Use model={own}.")

    def plan(self, requests: list[Request], dataset: Dataset) -> list[Request]:
        planned = super().plan(requests, dataset)
        budget = self._thinking().get("budget_tokens")
        if budget and (least := min(map(self._out_len, planned), default=budget + 1)) <= budget:
            raise InputError(
                f"model.reasoning_effort={self.reasoning_effort} means a budget of {budget} tokens, and "
                f"the output limit is {least}. Raise model.max_out_len above it, or lower the effort."
            )
        return planned

    def request_path(self) -> str:
        return "/v1/messages"

    def request_body(self, request: Request) -> dict[str, Any]:
        self._note_no_ignore_eos(request)
        messages, thinking = self._wire_messages(request), self._thinking()
        tools = [
            without_none({"name": name, "description": schema.get("description")})
            | {"input_schema": NO_PARAMETERS | (schema.get("parameters") or {})}
            for name, schema in self.wire_tools(request).items()
        ]
        schema = request.json_schema
        output = {
            "effort": self.reasoning_effort if thinking.get("type") == "adaptive" else None,
            "format": None if schema is None else {"type": "json_schema", "schema": schema},
        }
        temperature = self.temperature
        if temperature == 0 and self._is_claude and self.reasoning_effort in _EFFORTS:
            temperature = None
            self._note("Claude takes no temperature while it thinks, so replies vary from run to run.")
        return {
            "temperature": temperature,
            "top_p": self.top_p,
            "top_k": self.top_k,
            "model": self.name,
            "max_tokens": self._out_len(request),
            "stream": self.stream,
            "system": "\n\n".join(each.content for each in messages if each.role == "system") or None,
            "messages": _turns(messages),
            "tools": tools or None,
            "tool_choice": {"type": "any"} if self.must_call(request) else None,  # refused while it thinks
            # One of white space alone is refused. The reply is cut there all the same.
            "stop_sequences": [stop for stop in self.wire_stops(request) if stop.strip()] or None,
            "thinking": thinking or None,
            "chat_template_kwargs": template_switches(self.reasoning_effort)
            if self._engine == "llamacpp"
            else None,
            "output_config": without_none(output) or None,
        }

    def parse_response(self, body: Any, headers: Mapping[str, str]) -> Reply:
        self._earlier = {}
        ending = self._ending(body, body.get("usage"))
        ending.model = body.get("model")
        return joined([*(_block(index, block) for index, block in enumerate(body["content"])), ending])

    def parse_stream_response(self, event: Any) -> Delta:
        match event["type"]:
            case "content_block_delta":
                return _piece(event["index"], event["delta"])
            case "content_block_start":
                return _block(event["index"], event["content_block"])
            case "message_start":
                # Its output count is a placeholder.
                self._earlier = (event["message"].get("usage") or {}) | {"output_tokens": None}
                return Delta(model=event["message"].get("model"))
            case "message_delta":
                return self._ending(event["delta"], event.get("usage"))
        return Delta()

    def classify_error(self, status: int, body: Any) -> ErrorKind | None:
        error = body.get("error") if isinstance(body, dict) else None
        error = error if isinstance(error, dict) else {}
        if _SPENT.search(str(error.get("message"))):
            return "quota"
        return "rate_limit" if status == 529 else _ERROR_KINDS.get(str(error.get("type")))

    @property
    def _is_claude(self) -> bool:
        return self._hosted or "claude" in str(self.name)

    def _learn(self, info: Any) -> None:
        """Take the model's limits, and its way of thinking, from its entry in the catalogue."""
        if not isinstance(info, dict) or info.get("type") != "model":
            return
        self._served = str(info.get("id"))  # an alias is moved to newer models
        self.stated_window = info.get("max_input_tokens")
        self._most_out_len = count_or_none(info.get("max_tokens"))
        if not (abilities := info.get("capabilities")):
            return

        def supported(*path: str) -> bool:
            found = abilities
            for step in path:
                found = found.get(step) or {}
            return bool(found.get("supported"))

        self._takes_budget = not supported("thinking", "types", "adaptive")
        efforts = [effort for effort in _EFFORTS if supported("effort", effort)]
        if self._takes_budget:
            efforts = list(THINKING_BUDGET_TOKENS) if supported("thinking", "types", "enabled") else []
        always = "disabled" in abilities["thinking"]["types"] and not supported(
            "thinking", "types", "disabled"
        )
        self._allow_efforts(efforts if always else ["none", *efforts], self.label)

    def _thinking(self) -> dict[str, Any]:
        if self.reasoning_effort in (None, "none"):
            return {"type": "disabled"} if self.reasoning_effort else {}
        if self._takes_budget:
            return {"type": "enabled", "budget_tokens": THINKING_BUDGET_TOKENS[str(self.reasoning_effort)]}
        return {"type": "adaptive", "display": "summarized"}

    def _out_len(self, request: Request) -> int:
        budget: int = self._thinking().get("budget_tokens", 0) if request.usual_limit else 0
        limit = request.max_out_len + budget
        return min(limit, self._most_out_len or limit)

    def _ending(self, ending: dict[str, Any], usage: dict[str, Any] | None) -> Delta:
        # The last counts replace the first, but need not repeat them all.
        usage = self._earlier = self._earlier | without_none(usage or {})
        reason = ending.get("stop_reason")
        # A refusal that names a policy is a classifier's, not the model's.
        filtered = reason == "refusal" and (ending.get("stop_details") or {}).get("category")
        return Delta(
            finish_reason="content_filter" if filtered else _ENDINGS.get(str(reason), reason),
            input_tokens=sum(usage.get(name) or 0 for name in _INPUT_COUNTS),
            cached_tokens=usage.get("cache_read_input_tokens"),
            output_tokens=usage.get("output_tokens"),
            reasoning_tokens=(usage.get("output_tokens_details") or {}).get("thinking_tokens"),
        )


def _block(index: int, block: dict[str, Any]) -> Delta:
    """A whole content block, or the start of a streamed one."""
    match block["type"]:
        case "text":
            return Delta(text=block.get("text") or "")
        case "tool_use":
            return Delta(tool_calls=((index, call_of(block["name"], block.get("input"), block.get("id"))),))
        case "thinking":
            return _thought(
                index, block.get("thinking") or "", type="thinking", signature=block.get("signature") or ""
            )
        case "redacted_thinking":
            return _thought(index, "", **block)
    return Delta()


def _piece(index: int, delta: dict[str, Any]) -> Delta:
    match delta["type"]:
        case "text_delta":
            return Delta(text=delta["text"])
        case "thinking_delta":
            return _thought(index, delta["thinking"])
        case "signature_delta":
            return _thought(index, "", signature=delta["signature"])
        case "input_json_delta" if delta["partial_json"]:
            return Delta(tool_calls=((index, ToolCall("", delta["partial_json"])),))
    return Delta()


def _thought(index: int, text: str, /, **data: Any) -> Delta:
    return Delta(
        reasoning=text,
        reasoning_blocks=((index, ReasoningBlock(protocol=_PROTOCOL, text=text, data=data)),),
        reasoning_hidden="data" in data or not _NO_REAL_SIGNATURE.fullmatch(data.get("signature", "")),
    )


def _turns(messages: list[Message]) -> list[dict[str, Any]]:
    """User and assistant in turn. One reply's tool results must share a turn, and none may be empty."""
    said = [(each.role, blocks) for each in messages if each.role != "system" and (blocks := _blocks(each))]
    turns = []
    for role, group in groupby(said, lambda each: "assistant" if each[0] == "assistant" else "user"):
        content = [block for _, blocks in group for block in blocks]
        only_text = len(content) == 1 and content[0]["type"] == "text"
        turns.append({"role": role, "content": content[0]["text"] if only_text else content})
    return turns


def _blocks(message: Message) -> list[dict[str, Any]]:
    if message.role == "tool":
        result = {"type": "tool_result", "tool_use_id": message.tool_call_id, "content": message.content}
        return [result | ({"is_error": True} if message.is_error else {})]
    thoughts = [
        block.data | ({"thinking": block.text} if block.data.get("type") == "thinking" else {})
        for block in message.reasoning_blocks
        if block.protocol == _PROTOCOL
    ]
    text = [{"type": "text", "text": message.content}] if message.content.strip() else []
    calls = [
        {"type": "tool_use", "id": call.id, "name": call.name, "input": arguments_of(call)}
        for call in message.tool_calls
    ]
    # Thinking that was cut off has no signature, and led to nothing.
    return [*(thoughts if text or calls else ()), *map(_image, message.media), *text, *calls]


def _image(media: Media) -> dict[str, Any]:
    if inline := inline_data(media):
        return {"type": "image", "source": {"type": "base64", "media_type": inline[0], "data": inline[1]}}
    return {"type": "image", "source": {"type": "url", "url": media.source}}
