"""Holds JSON against the types in the vendors' own SDKs, strictly: an unknown field is a fault."""

import collections.abc
import datetime
import enum
import types
import typing
from functools import cache

import pydantic
import typing_extensions

_WRAPPERS = (typing.Annotated, typing.Required, typing.NotRequired)


def check(value, kind):
    assert not (found := faults(value, kind)), "\n".join(found)


def faults(value, kind, at="$"):
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    wrong = [f"{at}: this {type(value).__name__} is not allowed"]
    if kind in (typing.Any, object):
        return []
    if isinstance(kind, typing_extensions.TypeAliasType):
        return faults(value, kind.__value__, at)
    if origin in _WRAPPERS:
        return faults(value, arguments[0], at)
    if origin in (typing.Union, types.UnionType):
        return min((faults(value, each, at) for each in arguments), key=_distance)
    if origin is typing.Literal:
        return [] if value in arguments else wrong
    if origin in (dict, collections.abc.Mapping):
        is_dict = isinstance(value, dict)
        return (
            [f for k, v in value.items() for f in faults(v, arguments[1], f"{at}.{k}")] if is_dict else wrong
        )
    if origin is not None:
        is_list = isinstance(value, list)
        return (
            [f for i, v in enumerate(value) for f in faults(v, arguments[0], f"{at}[{i}]")]
            if is_list
            else wrong
        )
    if typing_extensions.is_typeddict(kind) or issubclass(kind, pydantic.BaseModel):
        if not isinstance(value, dict):
            return wrong
        known, required = _fields(kind)
        found = [f"{at}.{name}: unknown to {kind.__name__}" for name in value.keys() - known]
        found += [f"{at}.{name}: missing from {kind.__name__}" for name in required - value.keys()]
        return found + [f for k in value.keys() & known for f in faults(value[k], known[k], f"{at}.{k}")]
    if issubclass(kind, enum.Enum):
        return [] if value in [member.value for member in kind] else wrong
    on_wire = {float: (int, float), bytes: (str,), datetime.datetime: (str,)}.get(kind, (kind,))
    return [] if type(value) in on_wire else wrong


def _distance(found):
    """Of a union's members, the one to report on is that whose faults lie deepest and are fewest."""
    return (-min(fault.partition(":")[0].count(".") for fault in found), len(found)) if found else (-99, 0)


@cache
def _fields(kind):
    if typing_extensions.is_typeddict(kind):
        hints = typing.get_type_hints(kind, include_extras=True)
        return hints, {name for name, hint in hints.items() if typing.get_origin(hint) is typing.Required}
    if any("ForwardRef" in str(field.annotation) for field in kind.model_fields.values()):
        kind.model_rebuild()
    fields = {field.alias or name: field for name, field in kind.model_fields.items()}
    return {k: f.annotation for k, f in fields.items()}, {k for k, f in fields.items() if f.is_required()}
