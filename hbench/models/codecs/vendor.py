"""What the vendors' APIs share: a usual key variable, and settings that each can only partly carry."""

import json
import os
import re
from abc import ABC
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from typing import Any, ClassVar

from hbench.errors import InputError, RunError
from hbench.http.endpoint import split_url
from hbench.http.exchange import Exchange
from hbench.models.api import ApiModel
from hbench.models.decoding import Delta, assemble
from hbench.records import Media, Message, Reply, Request, Timings, ToolCall

# For models that take a number of tokens in place of an effort. Google maps the three efforts so.
THINKING_BUDGET_TOKENS = {"low": 1024, "medium": 8192, "high": 24576}
NO_PARAMETERS = {"type": "object", "properties": {}}

_ABOUT_REASONING = re.compile(r"think|reasoning|effort", re.IGNORECASE)
_ABOUT_LOGPROBS = re.compile(r"log_?prob", re.IGNORECASE)


class UsualKey(ApiModel, ABC):
    """A server whose key has a usual variable. That must be set only for the vendor's own hosts."""

    key_variables: ClassVar[tuple[str, ...]]  # the first is `api_key_env`'s default
    hosts: ClassVar[tuple[str, ...]] = ()  # with their subdomains

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.api_key_env == self.key_variables[0]:
            found = (name for name in self.key_variables if os.environ.get(name, "").strip())
            self.api_key_env = next(found, self.api_key_env if self._hosted else None)

    def check(self) -> None:
        if self._hosted and self.name is None:
            raise InputError(f"{self.endpoint().url} has many models. Set model.name to one.")
        super().check()

    @cached_property
    def _hosted(self) -> bool:
        host_name = self.url and split_url("url", self.url).hostname
        return f".{host_name}".endswith(tuple(f".{host}" for host in self.hosts))

    @property
    def _may_have_metrics(self) -> bool:
        return not self._hosted and super()._may_have_metrics

    def _key_refused(self, reply: Reply) -> str:
        if self.api_key_env:
            return super()._key_refused(reply)
        return f"The server wants a key ({reply.error}). Export it in {self.key_variables[0]}."


class VendorChat(UsualKey, ABC):
    """A vendor's own chat protocol, whose whole reply reads as the events of its stream do."""

    carries_tools = carries_json_schema = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._earlier: dict[Any, Any] = {}  # what a reply's later events need of its earlier ones

    def preview(self, request: Request) -> list[Message]:
        return self.as_messages(request.prompt)

    def adapt_to(self, reply: Reply) -> bool:
        if super().adapt_to(reply):
            return True
        error = reply.error or ""
        if self._has_answered or reply.error_kind != "request":
            return False
        # Every request would fail alike.
        if error.startswith("HTTP 404"):
            raise RunError(f"The server has no model {self.name} in this API. {error}")
        # One that was sent before a field was dropped may have been refused for that.
        blamed = reply.details.get("param") or error
        if not any(name.rpartition(".")[2] in blamed for name in self._refused):
            for setting, about in (("reasoning_effort", _ABOUT_REASONING), ("top_logprobs", _ABOUT_LOGPROBS)):
                if (value := getattr(self, setting)) is not None and about.search(error):
                    raise RunError(
                        f"{self.label} refuses model.{setting}={value} ({error}). Change or unset it."
                    )
        return False

    def decode(self, exchange: Exchange, request: Request) -> Reply:
        self._earlier = {}
        reply = super().decode(exchange, request)
        for call in reply.tool_calls:
            if not call.arguments and reply.finish_reason != "length":
                call.arguments = "{}"
        if reply.tool_calls and reply.finish_reason == "stop":
            reply.finish_reason = "tool_calls"
        return reply

    def _wire_messages(self, request: Request) -> list[Message]:
        """The conversation, with each call under the name by which its tool is offered."""
        names = {schema["name"]: name for name, schema in self.wire_tools(request).items()}
        return [
            message.replace(
                tool_calls=tuple(
                    call.replace(name=names.get(call.name, call.name)) for call in message.tool_calls
                )
            )
            for message in self.as_messages(request.prompt)
        ]

    def _allow_efforts(self, efforts: Collection[str], whose: str) -> None:
        if self.reasoning_effort not in (None, *efforts):
            remedy = f"Use {', '.join(efforts)} or null." if efforts else "Unset it."
            raise InputError(f"{whose} has no model.reasoning_effort={self.reasoning_effort}. {remedy}")

    def _note_no_ignore_eos(self, request: Request) -> None:
        if request.ignore_eos and "ignore_eos" not in self.extra_body:
            self._note("This protocol has no ignore_eos, so replies may end before the length asked for.")

    def _only_model(self, names: Sequence[str]) -> str:
        if len(names) != 1:
            listed = (
                f"has {', '.join(names[:20])}{', ...' * (len(names) > 20)}" if names else "lists no model"
            )
            raise InputError(f"{self.endpoint().url} {listed}. Set model.name.")
        return names[0]


def require_image(media: Media, protocol: str) -> None:
    if media.type != "image":
        raise InputError(
            f"The dataset has {media.type} files, and {protocol} carries only images. "
            "Use model=vllm_api or model=gemini."
        )


def template_switches(effort: str | None) -> dict[str, Any] | None:
    """An effort as `chat_template_kwargs`, for engines that leave it to the chat template."""
    if effort is None:
        return None
    switches = dict.fromkeys(("enable_thinking", "thinking"), effort != "none")
    return {**switches, **({} if effort == "none" else {"reasoning_effort": effort})}


def joined(deltas: Iterable[Delta]) -> Reply:
    """The reply that came whole, from its parts."""
    reply = assemble(((0, delta) for delta in deltas), 0, Timings(sent_s=0, e2e_ms=0))
    return reply.replace(timings=None)


def call_of(name: str | None, arguments: Any, id: str | None) -> ToolCall:
    """A call whose arguments came as an object."""
    return ToolCall(name or "", json.dumps(arguments, ensure_ascii=False) if arguments else "", id)


def arguments_of(call: ToolCall) -> dict[str, Any]:
    """A call's arguments as an object. Malformed ones cannot travel, and the call's result tells of them."""
    try:
        arguments = json.loads(call.arguments)
    except (ValueError, RecursionError):
        return {}
    return arguments if isinstance(arguments, dict) else {}


def called_names(messages: Sequence[Message]) -> list[str]:
    """For each message, the name of the tool whose result it is, or else ''."""
    latest: dict[str | None, str] = {}
    names = []
    for message in messages:
        latest |= {call.id: call.name for call in message.tool_calls}
        names.append(latest.get(message.tool_call_id, ""))
    return names


def rows_of(document: Any, field: str, key: str) -> dict[str, dict[str, Any]]:
    """The rows that a document lists in `field`, by their `key`."""
    rows = document.get(field) if isinstance(document, dict) else None
    rows = [row for row in rows if isinstance(row, dict)] if isinstance(rows, list) else []
    return {row[key]: row for row in rows if isinstance(row.get(key), str)}


def count_or_none(value: Any) -> int | None:
    return value if type(value) is int and value > 0 else None
