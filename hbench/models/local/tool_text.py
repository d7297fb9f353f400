"""Tool calls that a model writes as text, in the forms that common chat templates teach."""

import json
import re
from typing import Any

from hbench._settings import as_list
from hbench.records import ToolCall

_TAGGED = re.compile(r"<tool_call>(.*?)(?:</tool_call>|\Z)", re.DOTALL)


def split_tool_calls(text: str) -> tuple[str, list[ToolCall]]:
    """The text without its calls, and the calls. Text that is no well-formed call is left as it is."""
    if tagged := _TAGGED.findall(text):
        found, rest = [_calls(each) for each in tagged], _TAGGED.sub("", text).strip()
    else:
        found, rest = [_calls(text)], ""
    return (rest, [call for calls in found for call in calls]) if all(found) else (text, [])


def _calls(text: str) -> list[ToolCall]:
    try:
        parsed = json.loads(text.strip().removeprefix("[TOOL_CALLS]").removeprefix("<|python_tag|>"))
    except (ValueError, RecursionError):
        return []
    calls = [_call(each) for each in as_list(parsed)]
    return [] if None in calls else [call for call in calls if call]


def _call(parsed: Any) -> ToolCall | None:
    if not isinstance(parsed, dict) or not isinstance(parsed.get("name"), str):
        return None
    arguments = parsed.get("arguments", parsed.get("parameters"))
    if arguments is None:
        return None
    return ToolCall(parsed["name"], arguments if isinstance(arguments, str) else json.dumps(arguments))
