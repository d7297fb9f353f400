"""The three comparisons that most items name, so that those need no script."""

import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

_SIZE = re.compile(r"(\d+(?:\.\d+)?)\s*(?:([KMGTP])(?:i?B)?|B|Bytes?)?", re.IGNORECASE)


def _integer(text: str) -> int | None:
    try:
        return int(text)
    except ValueError:
        return None


def _string(text: str) -> str:
    return re.sub(r"\r\n?", "\n", text).strip()


def _size_bytes(text: str) -> Decimal | None:
    if not (size := _SIZE.fullmatch(text.strip())):
        return None
    return Decimal(size[1]) * (1 << 10 * " KMGTP".index((size[2] or " ").upper()))


# Each reads a text as its kind of value, or gives None. Two texts match if their values are equal.
CHECKERS: dict[str, Callable[[str], Any]] = {
    "integer-match.py": _integer,
    "string-match.py": _string,
    "size-match.py": _size_bytes,
}
