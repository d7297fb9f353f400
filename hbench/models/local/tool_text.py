"""Tool calls that a model writes as text, in the forms that common chat templates teach.

Each form is the `tool_calls` field of a transformers response template, whose parser reads it.
"""

import json
from collections.abc import Sequence
from typing import Any

from hbench._settings import as_list
from hbench.records import ToolCall

# What the forms are written with. Those that are special tokens must outlive decoding.
CALL_MARKS = (
    *("<tool_call>", "</tool_call>", "<seed:tool_call>", "</seed:tool_call>", "<TOOLCALL>", "</TOOLCALL>"),
    *("<arg_key>", "</arg_key>", "<arg_value>", "</arg_value>"),
    *("[TOOL_CALLS]", "[CALL_ID]", "[ARGS]", "<|tool_call>", "<tool_call|>", '<|"|>'),
    *("<|tool_call_start|>", "<|tool_call_end|>", "<|start|>", "<|channel|>", "<|message|>", "<|end|>"),
)
# What the parser raises on a malformed call.
MALFORMED = (ValueError, KeyError, RecursionError)

_NAME = r"(?P<name>[^\s<>\[\]{}\"]+)"
_NAMED = {"transform": {"function": {"name": "{name}", "arguments": "{content}"}}}
_JSON_VALUES = {"content": "json"}


def _between(opening: str, closing: str, **field: Any) -> dict[str, Any]:
    # Half of a list of tags would parse, so a call that was cut off must not open.
    return {"open_pattern": f"{opening}(?=.*?{closing})", "close_pattern": closing, **field}


def _tags(pattern: str) -> dict[str, Any]:
    return {"content": "xml-inline", "content_args": {"tag_pattern": pattern}, **_NAMED}


_FORMS: list[dict[str, Any]] = [
    # Hermes, Qwen 3: <tool_call>{"name": "add", "arguments": {"a": 1}}</tool_call>
    {"open": ["<tool_call>", "<TOOLCALL>"], "close": ["</tool_call>", "</TOOLCALL>"], **_JSON_VALUES},
    # Qwen 3.5, Nemotron, Seed: <tool_call><function=add><parameter=a>1</parameter></function></tool_call>
    _between(
        rf"(?:<(?:seed:)?tool_call>\s*)?<function={_NAME}>(?!\s*\{{)",
        r"</function>(?:\s*</(?:seed:)?tool_call>)?",
        **_tags(r"<parameter=(?P<key>[^>]+)>\n?(?P<value>.*?)\n?</parameter>"),
    ),
    # GLM: <tool_call>add<arg_key>a</arg_key><arg_value>1</arg_value></tool_call>
    _between(
        rf"<tool_call>\s*{_NAME}\s*(?=<arg_key>|</tool_call>)",
        "</tool_call>",
        **_tags(r"<arg_key>(?P<key>.*?)</arg_key>\s*<arg_value>(?P<value>.*?)</arg_value>"),
    ),
    # Mistral: [TOOL_CALLS]add[ARGS]{"a": 1}
    {
        "open_pattern": rf"\[TOOL_CALLS\]\s*{_NAME}(?:\[CALL_ID\]\w+)?\[ARGS\]",
        "close_pattern": r"(?=\[TOOL_CALLS\])",
        **_JSON_VALUES,
        **_NAMED,
    },
    # Mistral before 2025: [TOOL_CALLS][{"name": "add", "arguments": {"a": 1}}]
    {"open": "[TOOL_CALLS]", **_JSON_VALUES},
    # Gemma 4: <|tool_call>call:greet{name:<|"|>Ann<|"|>}<tool_call|>
    {
        "open_pattern": rf"<\|tool_call>call:{_NAME}",
        "close": "<tool_call|>",
        "content_args": {"unquoted_keys": True, "string_delims": [['<|"|>', '<|"|>']]},
        **_JSON_VALUES,
        **_NAMED,
    },
    # LFM2: <|tool_call_start|>[add(a=1)]<|tool_call_end|>
    {"open": "<|tool_call_start|>", "close": "<|tool_call_end|>", "content": "python-call-list"},
    # gpt-oss: <|channel|>commentary to=functions.add json<|message|>{"a": 1}, or with the name first
    {
        "open_pattern": r"(?:<\|start\|>assistant)?(?:<\|channel\|>\w+)?"
        rf" ?to=functions\.{_NAME}[^{{]*<\|message\|>",
        "close_pattern": r"<\|end\|>|(?=<\|start\|>)",
        **_JSON_VALUES,
        **_NAMED,
    },
    # Llama 3: nothing but {"name": "add", "parameters": {"a": 1}}
    {"open_pattern": r"\A\s*(?:<\|python_tag\|>)?(?=[\[{])", **_JSON_VALUES},
]


def split_tool_calls(text: str, tools: Sequence[dict[str, Any]] = ()) -> tuple[str, list[ToolCall]]:
    """The text without its calls, and the calls. Text that is no well-formed call is left as it is."""
    from transformers.utils.chat_parsing import parse_response

    rest = {"repeats": True, "join": "", "content_args": {"strip": False}}
    for form in _FORMS:
        fields = {"content": rest, "tool_calls": form | {"repeats": True}}
        template = {"start_anchor_pattern": r"\Z", "fields": fields}
        try:
            message = parse_response(text, template, prefix="", tools=types_for(template, tools))
        except MALFORMED:
            continue
        if calls := calls_in(message):
            return message.get("content", "").strip(), calls
    return text, []


def types_for(template: dict[str, Any], tools: Sequence[dict[str, Any]]) -> list[Any]:
    """The schemas to cast arguments by. Where a form can tell "7" from 7, a wrong type is the model's own."""
    typed = template["fields"].get("tool_calls", {}).get("content") in ("json", "python-call-list")
    return [] if typed else list(tools)


def calls_in(message: dict[str, Any]) -> list[ToolCall]:
    """The calls of a parsed message; none if any is malformed."""
    calls = [_call(each) for group in as_list(message.get("tool_calls", [])) for each in as_list(group)]
    return [] if None in calls else [call for call in calls if call]


def _call(parsed: Any) -> ToolCall | None:
    if isinstance(parsed, dict) and "name" not in parsed:
        parsed = parsed.get("function")
    if not isinstance(parsed, dict) or not isinstance(parsed.get("name"), str):
        return None
    arguments = parsed.get("arguments", parsed.get("parameters"))
    if arguments is None:
        return None
    return ToolCall(parsed["name"], arguments if isinstance(arguments, str) else json.dumps(arguments))
