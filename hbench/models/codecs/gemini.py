"""Google's Gemini API: generateContent."""

import json
import mimetypes
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any
from urllib.parse import quote

from hbench.errors import InputError
from hbench.models.codecs.media import USUAL_TYPES, inline_data
from hbench.models.codecs.vendor import (
    THINKING_BUDGET_TOKENS,
    VendorChat,
    arguments_of,
    call_of,
    called_names,
    count_or_none,
    rows_of,
)
from hbench.models.decoding import Delta, without_none
from hbench.records import (
    ErrorKind,
    Media,
    Message,
    ReasoningBlock,
    Reply,
    Request,
    TokenLogprobs,
    as_messages,
)

_PROTOCOL = "gemini"
_MOST_STOPS = 5
_LEVELS = ("none", "minimal", "low", "medium", "high", "xhigh")
_BUDGET_TOKENS = {"none": 0, **THINKING_BUDGET_TOKENS}
_BEFORE_LEVELS = re.compile(r"gemini-[12]\b")
_FILTERED = re.compile(r"SAFETY|RECITATION|LANGUAGE|BLOCKLIST|PROHIBITED|SPII|MODEL_ARMOR|ESCALATION|PUP_")
# A bad call is the model's own doing, and so is scored. Any other ending is a failure.
_ENDINGS = {
    "STOP": "stop",
    "MAX_TOKENS": "length",
    "CONTINUATION": "length",
    **{
        bad: bad.lower() for bad in ("MALFORMED_FUNCTION_CALL", "UNEXPECTED_TOOL_CALL", "TOO_MANY_TOOL_CALLS")
    },
}
_WRONG_KEY = re.compile(r"API_KEY_INVALID|API key (not valid|expired)")
_SPENT_QUOTA = re.compile(r'"quotaId": "\w*PerDay|credits are depleted|spending cap')
_RETRY_DELAY = re.compile(r'"retryDelay": "(\d+(?:\.\d+)?)s"')


@dataclass(kw_only=True)
class Gemini(VendorChat):
    url: str = "https://generativelanguage.googleapis.com"
    api_key_env: str | None = "GEMINI_API_KEY"

    fingerprint_id = "Gemini"
    key_variables = ("GEMINI_API_KEY", "GOOGLE_API_KEY")
    hosts = ("generativelanguage.googleapis.com",)
    health_path = "/v1beta/models"
    optional_fields = ("generationConfig.temperature", "generationConfig.seed")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._most_out_len: int | None = None
        self._allow_efforts(_LEVELS, "Gemini's API")
        if self.extra_body.get("generationConfig", {}).get("candidateCount") not in (None, 1):
            raise InputError("candidateCount would spoil the token counts. For several draws, set repeats.")

    def auth_headers(self, key: str) -> dict[str, str]:
        return {"x-goog-api-key": key}

    def describe(self) -> None:
        if self.name is None:
            listed = rows_of(self.fetch(self._models_path), "models", "name")
            self.name = self._only_model([name.removeprefix("models/") for name in listed])
        self._allow_efforts(_BUDGET_TOKENS if self._takes_budget else _LEVELS, self.label)
        if isinstance(info := self.fetch(self._model_path), dict):
            # inputTokenLimit is no window: the reply has a limit of its own.
            self._most_out_len = count_or_none(info.get("outputTokenLimit"))

    def check_media(self, media: Media) -> None:
        """Every kind is carried."""

    def request_path(self) -> str:
        return self._model_path + (":streamGenerateContent?alt=sse" if self.stream else ":generateContent")

    def request_body(self, request: Request) -> dict[str, Any]:
        self._note_no_ignore_eos(request)
        messages = self._wire_messages(request)
        system = [{"text": message.content} for message in messages if message.role == "system"]
        own_ids = {call.id for message in as_messages(request.prompt) for call in message.tool_calls}
        functions = [
            without_none(
                {"name": name, "description": schema.get("description")}
                | {"parametersJsonSchema": schema.get("parameters") or None}
            )
            for name, schema in self.wire_tools(request).items()
        ]
        config = {
            "maxOutputTokens": min(request.max_out_len, self._most_out_len or request.max_out_len),
            "temperature": self.temperature,
            "topP": self.top_p,
            "topK": self.top_k,
            "seed": request.seed if self.temperature != 0 else None,
            "stopSequences": list(self.wire_stops(request))[:_MOST_STOPS] or None,
            "thinkingConfig": self._thinking(),
            "responseLogprobs": self.top_logprobs is not None or None,
            "logprobs": self.top_logprobs or None,
            "responseMimeType": None if request.json_schema is None else "application/json",
            "responseJsonSchema": request.json_schema,
        }
        return {
            "contents": _contents(messages, own_ids),
            "systemInstruction": {"parts": system} if system else None,
            "tools": [{"functionDeclarations": functions}] if functions else None,
            "toolConfig": {"functionCallingConfig": {"mode": "ANY"}} if self.must_call(request) else None,
            "generationConfig": without_none(config),
        }

    def parse_response(self, body: Any, headers: Mapping[str, str]) -> Reply:
        if not (body.get("candidates") or body.get("promptFeedback")):
            raise ValueError("no candidate")
        return self.parse_stream_response(body).as_reply()

    def parse_stream_response(self, event: Any) -> Delta:
        delta = Delta(model=event.get("modelVersion"))
        candidate = (event.get("candidates") or [{}])[0]
        for part in (candidate.get("content") or {}).get("parts") or ():
            if call := part.get("functionCall"):
                delta.tool_calls += ((None, call_of(call["name"], call.get("args"), call.get("id"))),)
            elif part.get("thought"):
                delta.reasoning += part.get("text") or ""
                delta.reasoning_hidden = True  # it is a summary
            else:
                delta.text += part.get("text") or ""
            if signature := part.get("thoughtSignature"):
                delta.reasoning_blocks += ((hash(signature), ReasoningBlock(protocol=_PROTOCOL, data=part)),)
        if (event.get("promptFeedback") or {}).get("blockReason"):
            delta.finish_reason = "content_filter"
        elif reason := candidate.get("finishReason"):
            delta.finish_reason = (
                "content_filter" if _FILTERED.search(reason) else _ENDINGS.get(reason, "error")
            )
        if logprobs := candidate.get("logprobsResult"):
            delta.top_logprobs = _token_logprobs(logprobs)
        if usage := event.get("usageMetadata"):
            # A count of zero is left out.
            prompt, tools, answer, total = (
                usage.get(f"{part}TokenCount") or 0
                for part in ("prompt", "toolUsePrompt", "candidates", "total")
            )
            thoughts = usage.get("thoughtsTokenCount") or max(0, total - prompt - tools - answer)
            delta.input_tokens = prompt or None
            delta.cached_tokens = usage.get("cachedContentTokenCount")
            delta.output_tokens, delta.reasoning_tokens = answer + thoughts or None, thoughts or None
            delta.reasoning_hidden |= thoughts > 0
        return delta

    def classify_error(self, status: int, body: Any) -> ErrorKind | None:
        text = json.dumps(body)
        if _WRONG_KEY.search(text):
            return "auth"
        return "quota" if _SPENT_QUOTA.search(text) else None

    def retry_after_s(self, headers: Mapping[str, str], body: Any) -> float:
        found = _RETRY_DELAY.search(json.dumps(body))
        return float(found[1]) if found else super().retry_after_s(headers, body)

    @cached_property
    def _models_path(self) -> str:
        # A URL that holds its own version, as Vertex AI's does, takes the place of /v1.
        return "/v1/models" if self.endpoint().versioned else "/v1beta/models"

    @property
    def _model_path(self) -> str:
        return f"{self._models_path}/{quote(str(self.name).removeprefix('models/'))}"

    @property
    def _takes_budget(self) -> bool:
        return bool(_BEFORE_LEVELS.search(str(self.name)))

    def _thinking(self) -> dict[str, Any] | None:
        if (effort := self.reasoning_effort) is None:
            return None
        if effort == "none":
            return {"thinkingBudget": 0}
        if self._takes_budget:
            return {"includeThoughts": True, "thinkingBudget": _BUDGET_TOKENS[effort]}
        return {"includeThoughts": True, "thinkingLevel": effort.upper()}


def _token_logprobs(result: dict[str, Any]) -> tuple[TokenLogprobs, ...]:
    def spelt(entry: dict[str, Any]) -> tuple[str, float]:
        return entry.get("token", ""), float(entry.get("logProbability", 0))

    chosen = result.get("chosenCandidates") or []
    tops = result.get("topCandidates") or [{}] * len(chosen)
    return tuple(
        TokenLogprobs(*spelt(own), list(map(spelt, top.get("candidates") or ())))
        for own, top in zip(chosen, tops, strict=True)
    )


def _contents(messages: list[Message], own_ids: set[str | None]) -> list[dict[str, Any]]:
    """User and model in turn. The results of one reply's calls must share a turn, and none may be empty."""
    said = [
        ("model" if message.role == "assistant" else "user", parts)
        for message, called in zip(messages, called_names(messages), strict=True)
        if message.role != "system" and (parts := _parts(message, called, own_ids))
    ]
    return [
        {"role": role, "parts": [part for _, parts in group for part in parts]}
        for role, group in groupby(said, lambda each: each[0])
    ]


def _parts(message: Message, called: str, own_ids: set[str | None]) -> list[dict[str, Any]]:
    def identified(id: str | None) -> dict[str, Any]:
        return {"id": id} if id in own_ids else {}  # a server that gives none may refuse one

    if message.role == "tool":
        response = {"error" if message.is_error else "output": message.content}
        return [
            {"functionResponse": {"name": called, "response": response} | identified(message.tool_call_id)}
        ]
    # A signature goes back on the part that it came on.
    signed = [block.data for block in message.reasoning_blocks if block.protocol == _PROTOCOL]
    parts = [part for part in signed if part.get("thought")] + list(map(_file, message.media))
    on_text = [part for part in signed if not (part.get("thought") or "functionCall" in part)]
    if message.content or on_text:
        parts.append((on_text[-1] if on_text else {}) | {"text": message.content})
    on_calls = [part for part in signed if "functionCall" in part]
    for call in message.tool_calls:
        made = {"name": call.name, "args": arguments_of(call)} | identified(call.id)
        same = next((part for part in on_calls if {"args": {}} | part["functionCall"] == made), None)
        parts.append(on_calls.pop(on_calls.index(same)) if same else {"functionCall": made})
    return parts


def _file(media: Media) -> dict[str, Any]:
    if inline := inline_data(media):
        return {"inlineData": {"mimeType": inline[0], "data": inline[1]}}
    mime = mimetypes.guess_type(media.source.partition("?")[0])[0] or USUAL_TYPES[media.type]
    return {"fileData": {"mimeType": mime, "fileUri": media.source}}
