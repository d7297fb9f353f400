"""Keeps keys out of everything that is shown or saved."""

import json
from urllib.parse import quote

MASK = "***"
# Masking a placeholder such as "x" or "EMPTY" would mangle ordinary text.
_SHORTEST_SECRET = 6
_known: list[str] = []


def register(secret: str) -> None:
    if len(secret) >= _SHORTEST_SECRET:
        spellings = {secret, json.dumps(secret)[1:-1], quote(secret, safe=""), *_known}
        _known[:] = sorted(spellings, key=len, reverse=True)


def scrub(text: str) -> str:
    for secret in _known:
        text = text.replace(secret, MASK)
    return text
