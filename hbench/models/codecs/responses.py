"""OpenAI's Responses API, which Azure, llama.cpp, vLLM, SGLang and Ollama speak too."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hbench.models.codecs.media import url_of
from hbench.models.codecs.openai import OpenAIStyle, token_logprobs
from hbench.models.codecs.vendor import NO_PARAMETERS, VendorChat, joined, require_image, template_switches
from hbench.models.decoding import Delta, ReportedError, without_none
from hbench.records import ErrorKind, Media, Message, ReasoningBlock, Reply, Request, ToolCall

_PROTOCOL = "openai_responses"
_REASONING_FIELDS = ("type", "id", "summary", "content", "encrypted_content")
_LEAST_HOSTED_OUT_LEN = 16
# By code, since a response that fails has status 200.
_ERROR_KINDS: dict[str, ErrorKind] = {
    "insufficient_quota": "quota",
    "rate_limit_exceeded": "rate_limit",
    "context_length_exceeded": "context",
}


@dataclass(kw_only=True)
class OpenAIResponses(VendorChat, OpenAIStyle):
    url: str = "https://api.openai.com"
    api_key_env: str | None = "OPENAI_API_KEY"

    fingerprint_id = "OpenAIResponses"
    key_variables = ("OPENAI_API_KEY",)
    hosts = ("api.openai.com", "azure.com")
    optional_fields = ("temperature", "ignore_eos", "reasoning.summary", "include", "tool_choice")

    def check_media(self, media: Media) -> None:
        require_image(media, "the Responses API")

    def request_path(self) -> str:
        return "/v1/responses"

    def request_body(self, request: Request) -> dict[str, Any]:
        if self._hosted:
            self._note_no_ignore_eos(request)
        reasons = self.reasoning_effort not in (None, "none")
        reasoning = {"effort": self.reasoning_effort} | ({"summary": "auto"} if reasons else {})
        # Calls need their reasoning back. A model that has none may refuse the wish.
        include = ["reasoning.encrypted_content"] if reasons or request.tools else []
        include += ["message.output_text.logprobs"] if self.top_logprobs is not None else []
        tools = [
            without_none({"type": "function", "name": name, "description": schema.get("description")})
            # A strict schema could have no optional argument.
            | {"parameters": schema.get("parameters") or NO_PARAMETERS, "strict": False}
            for name, schema in self.wire_tools(request).items()
        ]
        return {
            "model": self.name,
            "input": [item for message in self._wire_messages(request) for item in _items(message)],
            "max_output_tokens": self._out_len(request),
            "stream": self.stream,
            "store": False,
            "temperature": self.temperature,
            "top_p": self.top_p,
            "top_k": self.top_k,
            "ignore_eos": (request.ignore_eos and not self._hosted) or None,
            "tools": tools or None,
            "tool_choice": "required" if self.must_call(request) else None,
            "reasoning": reasoning if self.reasoning_effort else None,
            "chat_template_kwargs": template_switches(self.reasoning_effort)
            if self._engine == "llamacpp"
            else None,
            "include": include or None,
            "top_logprobs": self.top_logprobs,
            "text": None
            if request.json_schema is None
            else {"format": {"type": "json_schema"} | self._named_schema(request.json_schema)},
            # llama.cpp ignores `text`, and hands chat's fields on.
            "response_format": self._response_format(request) if self._engine == "llamacpp" else None,
        }

    def parse_response(self, body: Any, headers: Mapping[str, str]) -> Reply:
        self._earlier = {}
        return joined(
            [*(self._item(index, item) for index, item in enumerate(body["output"])), _ending(body)]
        )

    def parse_stream_response(self, event: Any) -> Delta:
        # llama.cpp gives no index. It streams one item at a time.
        index = event.get("output_index")
        match event["type"].removeprefix("response."):
            case "output_text.delta" | "refusal.delta":
                self._earlier["message", index] = True
                return Delta(
                    text=event["delta"], top_logprobs=token_logprobs({"content": event.get("logprobs")})
                )
            case "reasoning_text.delta" | "reasoning_summary_text.delta" as kind:
                self._earlier["reasoning", index] = True
                return Delta(reasoning=event["delta"], reasoning_hidden="summary" in kind)
            case "function_call_arguments.delta" if event["delta"]:
                self._earlier["function_call", index] = True
                return Delta(tool_calls=((index, ToolCall("", event["delta"])),))
            case "output_item.added" if (item := event["item"])["type"] == "function_call":
                self._earlier["named", index] = True
                return Delta(tool_calls=((index, ToolCall(item["name"], "", item.get("call_id"))),))
            case "output_item.done":
                return self._item(index, event["item"])
            case "completed" | "incomplete" | "failed":
                return _ending(event["response"])
            case "error":
                raise ReportedError({"error": event})
        return Delta()

    def classify_error(self, status: int, body: Any) -> ErrorKind | None:
        error = body.get("error", body) if isinstance(body, dict) else None
        code = str(error.get("code")) if isinstance(error, dict) else ""
        if status == 200 and (code.startswith(("invalid_", "image_")) or "policy" in code):
            return "request"
        return _ERROR_KINDS.get(code) or super().classify_error(status, body)

    def tidy(self, reply: Reply, request: Request) -> Reply:
        # llama.cpp and Ollama call a reply completed when the limit has cut it off.
        limit = self.extra_body.get("max_output_tokens") or self._out_len(self._fitted(request))
        if (reply.output_tokens or 0) >= limit:
            reply.finish_reason = "length"
        return super().tidy(reply, request)

    def _out_len(self, request: Request) -> int:
        return max(request.max_out_len, _LEAST_HOSTED_OUT_LEN if self._hosted else 0)

    def _item(self, index: int | None, item: dict[str, Any]) -> Delta:
        """What a finished output item holds beyond the pieces of it that were streamed."""
        kind, parts, delta = item["type"], item.get("content") or (), Delta()
        streamed, kept = self._earlier.get((kind, index)), None
        if kind == "reasoning":
            kept = without_none({name: item.get(name) for name in _REASONING_FIELDS})
            if not streamed:
                delta.reasoning = "\n\n".join(part["text"] for part in parts or item.get("summary") or ())
                delta.reasoning_hidden = True
        elif kind == "message":
            kept = (
                {"phase": item["phase"]} if item.get("phase") and item.get("status") != "incomplete" else None
            )
            if not streamed:
                delta.text = "".join(part.get("text") or part.get("refusal") or "" for part in parts)
                tokens = [token for part in parts for token in part.get("logprobs") or ()]
                delta.top_logprobs = token_logprobs({"content": tokens})
        elif kind == "function_call" and not streamed:
            name = "" if self._earlier.get(("named", index)) else item["name"]
            delta.tool_calls = ((index, ToolCall(name, item.get("arguments") or "", item.get("call_id"))),)
        if kept:
            self._earlier["blocks"] = place = self._earlier.get("blocks", 0) + 1
            delta.reasoning_blocks = ((place, ReasoningBlock(protocol=_PROTOCOL, data=kept)),)
        return delta


def _ending(response: dict[str, Any]) -> Delta:
    if response.get("error"):
        raise ReportedError(response)
    reason = {"completed": "stop", "failed": "error"}.get(
        status := response.get("status") or "completed", status
    )
    if status == "incomplete":
        filtered = (response.get("incomplete_details") or {}).get("reason") == "content_filter"
        reason = "content_filter" if filtered else "length"
    usage = response.get("usage") or {}
    return Delta(
        finish_reason=reason,
        model=response.get("model"),
        input_tokens=usage.get("input_tokens"),
        cached_tokens=(usage.get("input_tokens_details") or {}).get("cached_tokens"),
        output_tokens=usage.get("output_tokens"),
        reasoning_tokens=(usage.get("output_tokens_details") or {}).get("reasoning_tokens"),
    )


def _items(message: Message) -> list[dict[str, Any]]:
    if message.role == "tool":
        return [{"type": "function_call_output", "call_id": message.tool_call_id, "output": message.content}]
    said: dict[str, Any] = {"type": "message", "role": message.role, "content": message.content}
    if message.media:
        images = [
            {"type": "input_image", "image_url": url_of(each), "detail": "auto"} for each in message.media
        ]
        said["content"] = images + (
            [{"type": "input_text", "text": message.content}] if message.content else []
        )
    thoughts: list[dict[str, Any]] = []
    for data in (block.data for block in message.reasoning_blocks if block.protocol == _PROTOCOL):
        if "phase" in data:
            said |= data
        # Nothing is stored, so an id alone would not be found. Nor may reasoning end a turn.
        elif (data.get("encrypted_content") or data.get("content")) and (
            message.content or message.tool_calls
        ):
            thoughts.append({"summary": []} | data)
    calls = [
        {"type": "function_call", "call_id": call.id, "name": call.name, "arguments": call.arguments}
        for call in message.tool_calls
    ]
    return [*thoughts, *([said] if said["content"] or not calls else []), *calls]
