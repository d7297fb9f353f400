"""Conversations and tools as OpenAI's chat format writes them, in a user's rows."""

import json
from typing import Any

from hbench._settings import as_list
from hbench.files import Row, as_text, shown
from hbench.records import Message, ToolCall

_ROLES = {"developer": "system", "human": "user", "gpt": "assistant", "model": "assistant"}
_KNOWN_ROLES = ("system", "user", "assistant", "tool")
# OpenAI evals write worked examples as system messages with these names.
_EXAMPLE_ROLES = {"example_user": "user", "example_assistant": "assistant"}
_TEXT_PARTS = ("text", "input_text", "output_text")


def read_messages(written: Any, row: Row, column: str | None) -> list[Message]:
    if not isinstance(written, list) or not written:
        remedy = 'Write [{"role": "user", "content": "..."}].'
        raise row.error(f"{shown(written)} is not a list of messages. {remedy}", column)
    messages = []
    for number, item in enumerate(written, 1):
        try:
            messages.append(_message(item))
        except ValueError as problem:
            raise row.error(f"message {number} {problem}", column) from None
    return messages


def read_tools(row: Row) -> tuple[dict[str, Any], ...]:
    """The functions in the row's `tools`."""
    written = row.as_json("tools") or []
    tools = [each.get("function", each) if isinstance(each, dict) else None for each in as_list(written)]
    if not all(isinstance(tool, dict) and tool.get("name") for tool in tools):
        raise row.error(f"{shown(written)} is not a list of functions. Give each a name.", "tools")
    return tuple({k: v for k, v in tool.items() if k != "type"} for tool in json.loads(as_text(tools)))


def _message(item: Any) -> Message:
    cells = {str(key).strip().lower(): value for key, value in item.items()} if isinstance(item, dict) else {}
    role = as_text(cells.get("role") or cells.get("from")).strip().lower()
    role = (
        _EXAMPLE_ROLES.get(as_text(cells.get("name")), role) if role == "system" else _ROLES.get(role, role)
    )
    if role not in _KNOWN_ROLES:
        has = f"the role {shown(role)}" if role else "no role"
        raise ValueError(f"has {has}. Give it one of {', '.join(_KNOWN_ROLES)}.")
    calls = tuple(map(_call, as_list(cells.get("tool_calls") or [])))
    content = cells.get("content", cells.get("value"))
    if content is None and not calls:
        raise ValueError("has no content. Add it.")
    text = "\n".join(map(_text, as_list(content)))
    return Message(role, text, tool_calls=calls, tool_call_id=as_text(cells.get("tool_call_id")) or None)


def _text(part: Any) -> str:
    if not isinstance(part, dict):
        return as_text(part)
    if part.get("type", "text") not in _TEXT_PARTS or "text" not in part:
        kind = shown(part.get("type"))
        raise ValueError(
            f"has a part of type {kind}, and only text is read. For media, use dataset=mm_custom."
        )
    return as_text(part["text"])


def _call(written: Any) -> ToolCall:
    function = written.get("function") if isinstance(written, dict) else None
    if isinstance(function, str):  # as Inspect has it
        function = {"name": function, "arguments": written.get("arguments")}
    if not (isinstance(function, dict) and function.get("name")):
        raise ValueError(
            'has a tool call without a name. Write {"function": {"name": ..., "arguments": ...}}.'
        )
    arguments = as_text(function.get("arguments") or {})
    return ToolCall(as_text(function["name"]), arguments, as_text(written.get("id")) or None)
