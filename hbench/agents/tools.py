"""A tool: a Python function, and the schema under which a model is offered it."""

import inspect
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Self, get_args, get_origin, get_type_hints

import msgspec

from hbench.agents.task import as_json
from hbench.records import ToolCall


class Refusal(Exception):
    """Raised by a tool that will not do what was asked. The model is told why, and the episode goes on."""


class MalformedCall(Exception):
    """A call that cannot be handed to any tool. The model is told why, and the episode goes on."""


@dataclass(frozen=True)
class ToolResult:
    """What a tool may return, to refuse a call in words of its own."""

    text: str
    refused: bool = False


@dataclass(frozen=True)
class Tool:
    """`function` takes a call's arguments by name. It may be `async`."""

    schema: dict[str, Any]  # name, description, parameters
    function: Callable[..., Any]
    types: dict[str, Any] = field(default_factory=dict)  # what arguments are checked for, and converted to

    @classmethod
    def of(cls, function: Callable[..., Any]) -> Self:
        """The tool that the function's name, docstring and annotations describe."""
        hints = get_type_hints(function, include_extras=True)
        parameters = inspect.signature(function).parameters.values()
        named = [each for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
        types = {each.name: hints.get(each.name, Any) for each in named}
        schemas, definitions = msgspec.json.schema_components(types.values())
        properties = {
            name: schema | _description(hint)
            for (name, hint), schema in zip(types.items(), schemas, strict=True)
        }
        required = [each.name for each in named if each.default is each.empty]
        schema = {
            "name": function.__name__,
            "description": inspect.getdoc(function) or "",
            "parameters": {"type": "object", "properties": properties, "required": required}
            | ({"$defs": definitions} if definitions else {}),
        }
        return cls(schema, function, types)

    @property
    def name(self) -> str:
        return str(self.schema["name"])

    def checked(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """The arguments as the function takes them. Raises `MalformedCall` if it cannot."""
        try:
            inspect.signature(self.function).bind(**arguments)
        except TypeError as error:
            raise MalformedCall(f"{self.name}: {error}.") from None
        converted = dict(arguments)
        for name in (name for name in arguments if name in self.types):
            try:
                converted[name] = msgspec.convert(arguments[name], self.types[name], strict=False)
            except msgspec.ValidationError as error:
                raise MalformedCall(f"{self.name}: the argument {name!r} is not valid. {error}.") from None
        return converted


def _description(hint: Any) -> dict[str, str]:
    notes = get_args(hint)[1:] if get_origin(hint) is Annotated else ()
    texts = [note for note in notes if isinstance(note, str)]
    return {"description": " ".join(texts)} if texts else {}


def arguments_of(call: ToolCall) -> dict[str, Any]:
    """The call's arguments. Raises `MalformedCall` if they are no JSON object."""
    try:
        # Servers write no arguments as "" or "null". Unlike json, msgspec refuses NaN.
        arguments = msgspec.json.decode(call.arguments.strip() or "null")
    except (msgspec.DecodeError, ValueError, RecursionError):
        raise MalformedCall("The arguments are not valid JSON.") from None
    if not isinstance(arguments, dict | None):
        raise MalformedCall("The arguments are not a JSON object.")
    return arguments or {}


def is_readable(call: ToolCall) -> bool:
    try:
        arguments_of(call)
    except MalformedCall:
        return False
    return True


def tool_named(name: str, tools: Sequence[Tool]) -> Tool:
    for tool in tools:
        if tool.name == name:
            return tool
    raise MalformedCall(f"Tool '{name}' not found.")


def as_result(value: Any) -> ToolResult:
    """What a tool returned, as the model reads it: text as it is, and anything else as JSON."""
    if isinstance(value, ToolResult):
        return value
    return ToolResult(value if isinstance(value, str) else json.dumps(as_json(value), ensure_ascii=False))
