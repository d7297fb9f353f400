"""Builds the class that a `_target_` names, checking each value against its annotation.

`hydra.utils.instantiate` would do the building, but it reads `${...}` in prompts again, checks no
types, and cannot say which key was at fault.
"""

import inspect
from collections.abc import Callable
from functools import partial
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import msgspec

from hbench._settings import suggest
from hbench.errors import InputError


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


def _locate(path: str, key: str) -> Any:
    from hydra._internal.utils import _locate as locate  # get_object would also log the error

    try:
        return locate(path)
    except (ImportError, ValueError) as error:
        cause = error.__cause__ or error
        raise InputError(
            f"Cannot import {key}._target_={path} ({cause}). "
            "Check the name, and put the module in the working folder or the --config-dir."
        ) from None


def _hints(target: Callable[..., Any]) -> dict[str, Any]:
    try:
        return get_type_hints(target, include_extras=True)
    except NameError:  # a plug-in's annotation that exists only for its type checker
        return {}


def _checked(value: Any, hint: Any, key: str) -> Any:
    kinds = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
    if not _is_plain(value):
        return value
    # A command line cannot tell the name 7 from the number, nor one name from a list of one.
    if str in kinds and type(value) in (int, float):
        value = str(value)
    lists = [kind for kind in kinds if get_origin(kind) is list]
    if lists and value is not None and len(kinds) - (type(None) in kinds) == 1:
        value = value if isinstance(value, list) else [value]
        if list[str] in lists:
            value = [str(item) if type(item) in (int, float) else item for item in value]
    if get_origin(hint) is Literal and value not in get_args(hint):
        raise InputError(f"{key}={value} is not known. {suggest(str(value), get_args(hint))}")
    try:
        return msgspec.convert(value, hint, strict=False)
    except msgspec.ValidationError as error:
        raise InputError(f"{key}={'null' if value is None else value} is not allowed: {error}.") from None
    except TypeError:  # a type that msgspec does not model, which the class must check for itself
        return value


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict | list):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return value is None or isinstance(value, str | int | float)
