"""JSON to and from a server, which may send anything."""

import json
import re
from collections.abc import Mapping
from itertools import accumulate
from typing import Any

import msgspec

MAX_DEPTH = 100
_STRING = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_decode = msgspec.json.Decoder().decode


class PastLimit(ValueError):
    """A reply passed one of the stated limits."""


def parse_json(data: bytes) -> Any:
    if len(data) > 2 * MAX_DEPTH and data.count(b"[") + data.count(b"{") > MAX_DEPTH:
        _check_depth(data)
    try:
        return _decode(data)
    except (ValueError, RecursionError):
        _check_depth(data)
        # Byte-level tokenisers give broken UTF-8 and lone surrogates, and Python servers write NaN.
        return json.loads(data.decode("utf-8-sig", errors="replace"), strict=False)


def parse_json_or_text(data: bytes) -> Any:
    try:
        return parse_json(data)
    except ValueError:
        return data.decode(errors="replace")


def merged(body: Mapping[str, Any], extra: Mapping[str, Any]) -> dict[str, Any]:
    """`extra` over `body`, level by level. None means "do not send"."""
    result = dict(body)
    for name, value in extra.items():
        nested = isinstance(value, dict) and isinstance(body.get(name), dict)
        result[name] = merged(body[name], value) if nested else value
    return without_none(result)


def without_none(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def _check_depth(data: bytes) -> None:
    brackets = _STRING.sub(b"", data).translate(None, _NOT_BRACKETS)
    if any(depth > MAX_DEPTH for depth in accumulate(1 if mark in b"[{" else -1 for mark in brackets)):
        raise PastLimit(f"The reply is nested past the limit of {MAX_DEPTH} levels.")
