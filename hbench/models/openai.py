"""The OpenAI-style protocol, as vLLM and most other servers speak it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from hbench.errors import InputError
from hbench.models.api import ApiModel
from hbench.models.stream import Delta
from hbench.records import Prompt, Reply, Request, ToolCall


@dataclass(kw_only=True)
class OpenAIStyle(ApiModel):
    limit_field: Literal["max_tokens", "max_completion_tokens"] = "max_tokens"

    optional_fields = ("ignore_eos", "stream_options")

    def describe(self) -> None:
        listing = self.fetch("/v1/models")
        rows = listing.get("data") if isinstance(listing, dict) else None
        served = {row["id"]: row for row in rows or [] if isinstance(row, dict) and "id" in row}
        if self.name is None:
            if not served:
                raise InputError(
                    f"{self.url} lists no model at /v1/models. Check model.url, or set model.name."
                )
            self.name = next(iter(served))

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
        if not body["choices"]:
            raise ValueError("no choices")
        whole = self.parse_stream_response(body)
        return Reply(
            text=whole.text,
            reasoning=whole.reasoning,
            tool_calls=[call for _, call in whole.tool_calls],
            finish_reason=whole.finish_reason,
            input_tokens=whole.input_tokens,
            output_tokens=whole.output_tokens,
            cached_tokens=whole.cached_tokens,
        )

    def parse_stream_response(self, event: Any) -> Delta:
        delta = Delta()
        for choice in event.get("choices") or ():
            if not choice.get("index"):
                message = choice.get("delta") or choice.get("message") or {}
                delta.text = message.get("content") or choice.get("text") or ""
                # Some servers send the same reasoning under both names.
                delta.reasoning = message.get("reasoning") or message.get("reasoning_content") or ""
                delta.finish_reason = choice.get("finish_reason")
                if calls := message.get("tool_calls"):
                    delta.tool_calls = tuple(_tool_call(place, call) for place, call in enumerate(calls))
        if usage := event.get("usage"):
            delta.input_tokens, delta.output_tokens = (
                usage.get("prompt_tokens"),
                usage.get("completion_tokens"),
            )
            delta.cached_tokens = (usage.get("prompt_tokens_details") or {}).get("cached_tokens")
        return delta


def _tool_call(place: int, call: dict[str, Any]) -> tuple[int, ToolCall]:
    function = call.get("function") or {}
    return call.get("index", place), ToolCall(function.get("name") or "", function.get("arguments") or "")


class OpenAIChat(OpenAIStyle):
    def request_path(self) -> str:
        return "/v1/chat/completions"

    def preview(self, request: Request) -> Prompt:
        return self.as_messages(request.prompt)

    def request_body(self, request: Request) -> dict[str, Any]:
        messages = [{"role": m.role, "content": m.content} for m in self.as_messages(request.prompt)]
        tools = [{"type": "function", "function": schema} for schema in request.tools]
        return self.shared_fields(request) | {"messages": messages, "tools": tools or None}
