"""Builds the class that a `_target_` names, checking each value against its annotation.

`hydra.utils.instantiate` would do the building, but it reads `${...}` in prompts again, checks no
types, and cannot say which key was at fault.
"""

import inspect
import re
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import cache, partial
from importlib import import_module
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

import msgspec

from hbench._crashes import describe
from hbench._settings import as_list
from hbench._text import suggest
from hbench.errors import HbenchError, InputError

_TYPE_WORDS = {
    "int": "a whole number",
    "float": "a number",
    "str": "text",
    "bool": "true or false",
    "array": "a list",
    "object": "a mapping",
}


def build(node: Any, key: str, seed: int) -> Any:
    """`key` is where `node` stands in the config. A class that takes a `seed` gets the run's."""
    if isinstance(node, list):
        return [build(item, f"{key}.{index}", seed) for index, item in enumerate(node)]
    if not isinstance(node, dict):
        return node
    values = {name: build(value, f"{key}.{name}", seed) for name, value in node.items()}
    if "_target_" not in values:
        return values
    target = _locate(values.pop("_target_"), key)
    if "seed" in inspect.signature(target).parameters:
        values.setdefault("seed", seed)
    if values.pop("_partial_", False):
        return partial(target, **values)
    return call(target, values, key)


def call(target: Callable[..., Any], values: dict[str, Any], key: str) -> Any:
    prefix = f"{key}." if key else ""
    signature = inspect.signature(target)
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values())
    for name in values:
        if name not in signature.parameters and not takes_any:
            raise InputError(
                f"{prefix}{name} is no setting of {target.__name__}. {suggest(name, signature.parameters)}"
            )
    if inspect.isabstract(target):
        missing = ", ".join(sorted(getattr(target, "__abstractmethods__", ())))
        raise InputError(
            f"{target.__name__}, named by {prefix}_target_, lacks {missing}. Add that to the class."
        )
    try:
        signature.bind(**values)
    except TypeError as error:
        raise InputError(f"{target.__name__} is {error}. Add it as +{prefix}NAME=VALUE.") from None
    hints = _hints(target)
    return target(
        **{name: _checked(value, hints.get(name, Any), prefix + name) for name, value in values.items()}
    )


def parameters(path: str, key: str) -> dict[str, Any]:
    """The annotation of each setting that the class at `path` takes; `**` if it takes any."""
    target = _locate(path, key)
    return {
        "**" if parameter.kind is parameter.VAR_KEYWORD else name: _hints(target).get(name, Any)
        for name, parameter in inspect.signature(target).parameters.items()
    }


def kinds_of(hint: Any) -> tuple[Any, ...]:
    """The types that an annotation allows."""
    if get_origin(hint) is Annotated:
        return kinds_of(get_args(hint)[0])
    if get_origin(hint) in (Union, UnionType):
        return tuple(kind for member in get_args(hint) for kind in kinds_of(member))
    return (hint,)


def _locate(path: Any, key: str) -> Any:
    problem = f"Cannot import {key}._target_={path}"
    names = str(path).split(".")
    if len(names) < 2 or not all(name.isidentifier() for name in names):
        raise InputError(f"{problem}. Write it as module.Class.")
    found: Any = None
    for count, name in enumerate(names, 1):
        module = ".".join(names[:count])
        try:
            found = getattr(found, name) if found and hasattr(found, name) else import_module(module)
        except HbenchError:
            raise
        except Exception as error:
            if not (isinstance(error, ModuleNotFoundError) and error.name == module):
                raise InputError(f"{problem}: {describe(error)}") from error
            if found is None:
                remedy = "Check the name, and put the module in the working folder or the --config-dir."
                raise InputError(f"{problem}: there is no module {name}. {remedy}") from None
            remedy = suggest(name, (each for each in dir(found) if each[0].isupper()))
            raise InputError(f"{problem}: {'.'.join(names[: count - 1])} has no {name}. {remedy}") from None
    if not callable(found):
        raise InputError(f"{key}._target_={path} is no class. Write it as module.Class.")
    return found


@cache
def _hints(target: Callable[..., Any]) -> dict[str, Any]:
    try:
        hints = get_type_hints(target, include_extras=True)
        if inspect.isclass(target) and not is_dataclass(target):
            hints |= get_type_hints(target.__init__, include_extras=True)
    except (NameError, TypeError):  # a plug-in's annotation that exists only for its type checker
        return {}
    return hints


def _checked(value: Any, hint: Any, key: str) -> Any:
    kinds = kinds_of(hint)
    if not _is_plain(value):
        return value
    # A command line cannot tell the name 7 from the number, nor one name from a list of one.
    if str in kinds and type(value) in (int, float) and not {int, float} & set(kinds):
        value = str(value)
    lists = [kind for kind in kinds if get_origin(kind) is list]
    if lists and value is not None and len(kinds) - (type(None) in kinds) == 1:
        value = as_list(value)
        if list[str] in lists:
            value = [str(item) if type(item) in (int, float) else item for item in value]
    choices = [choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
    closed = all(get_origin(kind) is Literal or kind is type(None) for kind in kinds)
    if closed and value is not None and value not in choices:
        raise InputError(f"{key}={value} is not known. {suggest(str(value), map(str, choices))}")
    try:
        return msgspec.convert(value, hint, strict=False)
    except msgspec.ValidationError as error:
        shown = value if isinstance(value, str | float) else msgspec.json.encode(value).decode()
        raise InputError(f"{key}={shown} is not allowed. {_in_words(error)}.") from None
    except TypeError:  # a type that msgspec does not model, which the class must check for itself
        return value


def _in_words(error: msgspec.ValidationError) -> str:
    text = re.sub(r"`([a-z| ]+)`", lambda found: found[1].replace(" | ", " or "), str(error))
    text = text.replace("got float", "got a decimal")
    return re.sub(r"\b(int|float|str|bool|array|object)\b", lambda found: _TYPE_WORDS[found[1]], text)


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict | list):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return value is None or isinstance(value, str | int | float)
