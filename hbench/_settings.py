"""Checked types of settings, and the digests of settings and data that make up a run's fingerprint."""

import hashlib
from collections.abc import Collection, Iterable, Mapping
from pathlib import PurePath
from typing import Annotated, Any

import msgspec

PositiveInt = Annotated[int, msgspec.Meta(gt=0)]
NonNegativeInt = Annotated[int, msgspec.Meta(ge=0)]
PositiveFloat = Annotated[float, msgspec.Meta(gt=0)]
NonNegativeFloat = Annotated[float, msgspec.Meta(ge=0)]


def fingerprint_id(component: object) -> str:
    """What stored runs call this component's class.

    A class that sets `fingerprint_id` can be renamed. Subclasses do not inherit it, as they behave otherwise.
    """
    kind = type(component)
    return str(vars(kind).get("fingerprint_id", kind.__qualname__))


def overrides(component: object, base: type, *methods: str) -> bool:
    """Whether `component` replaces any of these methods of `base`, which a fast path must then not skip."""
    found = {name: getattr(component, name) for name in methods}
    return any(
        getattr(method, "__func__", method) is not getattr(base, name) for name, method in found.items()
    )


def _describe(value: object) -> str:
    return str(value) if isinstance(value, PurePath) else fingerprint_id(value)


def plain(value: object) -> Any:
    """The value as it reads back from JSON."""
    return msgspec.json.decode(msgspec.json.encode(value, enc_hook=_describe, order="deterministic"))


def settings_of(component: object, skip: Collection[str] = ()) -> dict[str, Any]:
    """A component's class and public attributes."""
    public = {key: value for key, value in vars(component).items() if key[0] != "_" and key not in skip}
    return {"class": fingerprint_id(component), **plain(public)}


def as_list(value: Any) -> list[Any]:
    """The value as a list, for settings where one item may stand for a list of one."""
    return value if isinstance(value, list) else [value]


def flattened(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings with dotted keys, as on a command line."""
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
