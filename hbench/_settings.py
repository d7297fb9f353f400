"""Checked setting types, and the parts of a component that identify its results."""

import hashlib
from collections.abc import Collection, Iterable, Mapping
from pathlib import PurePath
from typing import Annotated, Any

import msgspec

PositiveInt = Annotated[int, msgspec.Meta(gt=0)]
NonNegativeInt = Annotated[int, msgspec.Meta(ge=0)]
PositiveFloat = Annotated[float, msgspec.Meta(gt=0)]
NonNegativeFloat = Annotated[float, msgspec.Meta(ge=0)]


def _describe(value: object) -> str:
    return str(value) if isinstance(value, PurePath) else type(value).__qualname__


def plain(value: object) -> Any:
    """The value as it reads back from JSON."""
    return msgspec.json.decode(msgspec.json.encode(value, enc_hook=_describe, order="deterministic"))


def settings_of(component: object, skip: Collection[str] = ()) -> dict[str, Any]:
    """A component's class and public attributes."""
    public = {key: value for key, value in vars(component).items() if key[0] != "_" and key not in skip}
    return {"class": type(component).__qualname__, **plain(public)}


def as_list(value: Any) -> list[Any]:
    """For where one item may stand for a list of it."""
    return value if isinstance(value, list) else [value]


def flattened(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """With dotted keys, as on a command line."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        nested = isinstance(value, Mapping) and value
        flat |= flattened(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def digest(values: Iterable[object]) -> str:
    encoder = msgspec.json.Encoder(enc_hook=_describe, order="deterministic")
    running = hashlib.sha256()
    for value in values:
        running.update(encoder.encode(value) + b"\n")
    return running.hexdigest()[:16]


def derive_seed(*parts: object) -> int:
    """A seed that depends only on its parts, so that order and partitioning cannot change a draw."""
    return int(digest(parts), 16) % 2**31
