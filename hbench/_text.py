"""The words of messages, and text that is safe to save."""

from collections.abc import Iterable
from difflib import get_close_matches


def suggest(word: str, known: Iterable[str]) -> str:
    """The remedy for a mistyped name."""
    names = sorted(known)
    if close := get_close_matches(word, names, n=1):
        return f"Did you mean {close[0]}?"
    return f"Choose from: {', '.join(names)}."


def first_line(error: object) -> str:
    """Libraries follow the cause with pages of advice."""
    return str(error).strip().partition("\n")[0].strip()


def unbroken(error: object) -> str:
    """All of it, on one line."""
    return " ".join(str(error).split())


def well_formed(text: str) -> str:
    """Text that can be saved: split surrogate pairs are joined, and lone ones become U+FFFD."""
    return text if text.isascii() else text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
