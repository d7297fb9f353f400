"""The text after `=` to a value: as Hydra reads it where Hydra can, and otherwise as it was typed."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

_OPENING, _CLOSING = "[{(", "]})"


def split(text: str, separator: str = ",") -> list[str]:
    """Cut at each separator that stands outside brackets and quotes."""
    pieces, depth, quote, escaped = [""], 0, "", False
    for character in text:
        if escaped or character == "\\":
            escaped = not escaped
        elif quote:
            quote = "" if character == quote else quote
        elif character in "'\"" and pieces[-1].rstrip()[-1:] in "[{(,:":  # not the apostrophe of a word
            quote = character
        elif character in _OPENING + _CLOSING:
            depth += 1 if character in _OPENING else -1
        elif character == separator and depth == 0:
            pieces.append("")
            continue
        pieces[-1] += character
    return pieces


def read_text(text: str) -> str | None:
    """For a setting that holds text, where 1.10 and [a] are no number or list."""
    value = _scalar(text)
    return value if value is None or isinstance(value, str) else text


def read(text: str) -> Any:
    if not _is_bracketed(text):
        return _scalar(text)
    with suppress(ValueError):
        return json.loads(text)
    items = [item.strip() for item in split(text[1:-1]) if item.strip()]
    if text[0] == "[":
        return [read(item) for item in items]
    pairs = [split(item, ":") for item in items]
    if any(len(pair) < 2 for pair in pairs):  # a placeholder, such as {question}
        return text
    return {str(_scalar(key.strip())): read(":".join(rest).strip()) for key, *rest in pairs}


def is_path(text: str, test: Callable[[Path], bool] = Path.exists) -> bool:
    with suppress(OSError, RuntimeError):  # too long for a name, or the home of no user
        return test(Path(text).expanduser())
    return False


def quoted(text: str) -> str:
    """`text` in a form that reads back as itself, even in a sweep."""
    return text if "," not in text and read_text(text) == text else in_quotes(text)


def in_quotes(text: str) -> str:
    """Double ones, which a shell's single ones can hold."""
    return '"' + re.sub(r'(\\*)("|\Z)', lambda found: 2 * found[1] + (found[2] and '\\"'), text) + '"'


def _is_bracketed(text: str) -> bool:
    """Whether the first character opens a bracket that only the last one closes."""
    if len(text) < 2 or text[0] + text[-1] not in ("[]", "{}"):
        return False
    return len(split(text.replace("]", "]\0").replace("}", "}\0"), "\0")) == 2


def _scalar(text: str) -> Any:
    try:
        override = OverridesParser.create().parse_override(f"key={text}")
    except HydraException:
        return text
    value = text if override.is_sweep_override() else override.value()
    if isinstance(value, list | dict) or value == text.strip():  # Hydra would drop the space of " Q:"
        return text
    return value
