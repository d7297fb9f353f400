"""Ollama's own chat API, the only one of its routes that can set the window and forbid cutting a prompt."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hbench.datasets import Dataset
from hbench.errors import InputError
from hbench.http.exchange import Exchange
from hbench.models.codecs.media import inline_data, is_inline
from hbench.models.codecs.openai import token_logprobs
from hbench.models.codecs.vendor import (
    VendorChat,
    arguments_of,
    call_of,
    called_names,
    count_or_none,
    require_image,
    rows_of,
)
from hbench.models.decoding import Delta, server_timings, without_none
from hbench.records import ErrorKind, Media, Message, ReasoningBlock, Reply, Request

_PROTOCOL = "ollama"
# Ollama sets memory aside for the whole window, and today's models allow more than most machines can hold.
_USUAL_WINDOW_TOKENS = 32768
_EFFORTS = ("none", "low", "medium", "high", "max")
_THOUGHT = ((0, ReasoningBlock(protocol=_PROTOCOL)),)
_OWN_WINDOW = re.compile(r"^num_ctx\s+(\d+)", re.MULTILINE)
_OVERFLOW = re.compile(r"(exceeds|longer than) the (available )?context")


@dataclass(kw_only=True)
class Ollama(VendorChat):
    url: str = "http://localhost:11434"
    api_key_env: str | None = "OLLAMA_API_KEY"

    fingerprint_id = "Ollama"
    key_variables = ("OLLAMA_API_KEY",)
    hosts = ("ollama.com",)
    health_path = "/api/tags"

    def __post_init__(self) -> None:
        self.url = re.sub(r"(?<!/)/api/?$", "", self.url)  # the base URL as Ollama's documents give it
        super().__post_init__()
        self._abilities: list[str] | None = None
        self._allow_efforts(_EFFORTS, "Ollama's API")

    def describe(self) -> None:
        if (listing := self.fetch("/api/tags")) is None and self.name is None:
            raise InputError(f"{self.endpoint().url} has no /api/tags. Check model.url, or set model.name.")
        installed = rows_of(listing, "models", "name")
        self.name = self.name or self._only_model(list(installed))
        tag = installed.get(self.name) or installed.get(f"{self.name}:latest")
        shown = self.fetch("/api/show", {"model": self.name})
        if listing is not None and tag is None and shown is None:
            have = f", or set model.name to one of: {', '.join(list(installed)[:20])}" if installed else ""
            raise InputError(f"Ollama has no model {self.name}. Run `ollama pull {self.name}`{have}.")
        self._tell(engine="ollama", version=self._optional("/api/version").get("version"))
        self._served = (tag or {}).get("digest")
        shown = shown if isinstance(shown, dict) else {}
        self._abilities = shown.get("capabilities")
        if self._lacks("thinking"):
            self._allow_efforts(["none"], f"{self.label}, which does not think,")
        info = shown.get("model_info") or {}
        trained = count_or_none(info.get(f"{info.get('general.architecture')}.context_length"))
        own = _OWN_WINDOW.search(shown.get("parameters") or "")
        wanted = self._asked_window or max(int(own[1]) if own else 0, _USUAL_WINDOW_TOKENS)
        self.stated_window = min(wanted, trained or wanted)

    def check_media(self, media: Media) -> None:
        require_image(media, "Ollama's API")
        if self._lacks("vision"):
            raise InputError(f"The dataset has images, which {self.label} cannot see. Use a vision model.")
        if not (is_inline(media) or inline_data(media)):
            raise InputError(f"Ollama fetches no image, such as {media.source}. Give the dataset files.")

    def plan(self, requests: list[Request], dataset: Dataset) -> list[Request]:
        if self._lacks("tools") and any(request.tools for request in requests):
            raise InputError(f"The dataset sends tools, which {self.label} does not take. Use another model.")
        return super().plan(requests, dataset)

    def request_path(self) -> str:
        return "/api/chat"

    def request_body(self, request: Request) -> dict[str, Any]:
        self._note_no_ignore_eos(request)
        messages = self._wire_messages(request)
        tools = [
            {"type": "function", "function": schema | {"name": name}}
            for name, schema in self.wire_tools(request).items()
        ]
        options = {
            "num_ctx": self._window,
            "num_predict": request.max_out_len,
            "temperature": self.temperature,
            "top_p": self.top_p,
            "top_k": self.top_k,
            "seed": request.seed if self.temperature != 0 else None,
            "stop": self.wire_stops(request) or None,
        }
        return {
            "model": self.name,
            "messages": list(map(_message, messages, called_names(messages))),
            "stream": self.stream,
            "options": without_none(options),
            "truncate": False,
            "shift": False,
            "tools": tools or None,
            "format": request.json_schema,
            "think": False if self.reasoning_effort == "none" else self.reasoning_effort,
            "logprobs": self.top_logprobs is not None or None,
            "top_logprobs": self.top_logprobs,
        }

    def parse_response(self, body: Any, headers: Mapping[str, str]) -> Reply:
        if not body["done"]:
            return Reply(error="Ollama ended the reply before it was done.", error_kind="server")
        return self.parse_stream_response(body).as_reply()

    def parse_stream_response(self, event: Any) -> Delta:
        message = event.get("message") or {}
        delta = Delta(
            text=message.get("content") or "",
            reasoning=message.get("thinking") or "",
            reasoning_blocks=_THOUGHT if message.get("thinking") else (),
            top_logprobs=token_logprobs({"content": event.get("logprobs")}),
        )
        for call in message.get("tool_calls") or ():
            function = call["function"]
            delta.tool_calls += (
                (None, call_of(function["name"], function.get("arguments"), call.get("id"))),
            )
        if event["done"]:
            delta.finish_reason, delta.model = event.get("done_reason") or "stop", event.get("model")
            delta.input_tokens, delta.output_tokens = event.get("prompt_eval_count"), event.get("eval_count")
            if event.keys() & {"prompt_eval_duration", "eval_duration"}:  # a time of 0 is left out
                times_ns = (event.get(f"{part}_duration", 0) for part in ("prompt_eval", "eval", "load"))
                delta.server_timings = server_timings(*times_ns, unit_ms=1e-6)
        return delta

    def classify_error(self, status: int, body: Any) -> ErrorKind | None:
        if _OVERFLOW.search(str(body)):
            return "context"
        return "rate_limit" if status == 503 else None  # its queue is full

    def decode(self, exchange: Exchange, request: Request) -> Reply:
        reply = super().decode(exchange, request)
        if reply.error and reply.error_kind == "context":
            remedy = (
                f"The window is {self._window} tokens. Raise model.max_seq_len, if the model allows more."
            )
            reply.error = f"{reply.error.rstrip('.')}. {remedy}"
        return reply

    @property
    def _asked_window(self) -> int | None:
        return count_or_none((self.extra_body.get("options") or {}).get("num_ctx")) or self.max_seq_len

    @property
    def _window(self) -> int:
        return self.stated_window or self._asked_window or _USUAL_WINDOW_TOKENS

    def _lacks(self, ability: str) -> bool:
        return self._abilities is not None and ability not in self._abilities


def _message(message: Message, called: str) -> dict[str, Any]:
    calls = [
        {"id": call.id, "function": {"name": call.name, "arguments": arguments_of(call)}}
        for call in message.tool_calls
    ]
    thought = any(block.protocol == _PROTOCOL for block in message.reasoning_blocks)
    return without_none(
        {
            "role": message.role,
            "content": message.content,
            "images": [inline[1] for inline in map(inline_data, message.media) if inline] or None,
            "thinking": message.reasoning if thought else None,
            "tool_calls": calls or None,
            "tool_name": called or None,
            "tool_call_id": message.tool_call_id,
        }
    )
