"""What the datasets' YAML files state about themselves, read without composing a run."""

from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from hbench._settings import as_list

_DEEPEST = 8


def stated(path: Path, others: Path, depth: int = _DEEPEST) -> dict[str, Any]:
    """A file's settings, over those of the files that it builds on, which are beside it or in `others`."""
    own = _read(path)
    settings: dict[str, Any] = {}
    for base in as_list(own.get("defaults", [])) if depth else ():
        if isinstance(base, str) and base != "_self_":
            built_in = others / f"{base}.yaml"
            file = built_in if built_in.is_file() else path.parent / f"{base}.yaml"
            settings = _merged(settings, stated(file, others, depth - 1))
    return _merged(settings, own)


def full_size(settings: dict[str, Any]) -> int | None:
    """The questions of the whole set, in its usual edition."""
    sizes = settings.get("full_size")
    if isinstance(sizes, dict):
        parts = settings.get("subsets") or settings.get("all_subsets")
        parts = as_list(list(parts) if isinstance(parts, dict) else parts) if parts else None
        config = (settings.get("hub") or {}).get("config")
        parts = parts or ([config] if config in sizes else list(sizes))
        each = [as_list(sizes.get(part, sizes.get("*")))[0] for part in parts]
    else:
        each = as_list(sizes)[:1]
    return sum(each) if each and all(isinstance(size, int) for size in each) else None


@cache
def _read(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, yaml.YAMLError):  # a run says what is wrong with it
        settings = yaml.load(path.read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        return settings if isinstance(settings, dict) else {}
    return {}


def _merged(base: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    both = [key for key in own if isinstance(own[key], dict) and isinstance(base.get(key), dict)]
    return base | own | {key: _merged(base[key], own[key]) for key in both}
