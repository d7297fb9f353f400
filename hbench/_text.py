"""Text for people to read: the wording of errors, and stored values made safe to show or save."""

import json
import re
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

from hbench.records import Message, Prompt

_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")


def suggest(word: str, known: Iterable[str]) -> str:
    """The remedy for a mistyped name."""
    names = sorted(known)
    if close := get_close_matches(word, names):
        swapped = [name for name in close if sorted(name) == sorted(word)]  # the likeliest slip
        return f"Did you mean {(swapped or close)[0]}?"
    return f"Choose from: {', '.join(names)}."


def first_line(error: object) -> str:
    """An error's first line. Libraries follow the cause with pages of advice."""
    return str(error).strip().partition("\n")[0].strip()


def unbroken(error: object) -> str:
    """An error's whole text, on one line."""
    return " ".join(str(error).split())


def well_formed(text: str) -> str:
    """Text that can be saved: split surrogate pairs are joined, and lone ones become U+FFFD."""
    return text if text.isascii() else text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def one_line(text: str) -> str:
    """The text with control characters spelled out, so that they cannot steer a terminal or break a table."""
    return _CONTROLS.sub(lambda found: " " if found[0].isspace() else ascii(found[0])[1:-1], text)


def plain_text(value: Any) -> str:
    return "" if value is None else value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def prompt_text(prompt: Prompt) -> str:
    return prompt if isinstance(prompt, str) else "\n\n".join(map(_message_text, prompt))


def _message_text(message: Message) -> str:
    media = (f"[{each.type}: {each.source[:200]}]" for each in message.media)
    calls = (f"[call: {call.name}({call.arguments})]" for call in message.tool_calls)
    return "\n".join([f"[{message.role}]", *media, message.content, *calls])


def clipped(text: str, characters: int) -> str:
    """The text's start and end, which is where a question or an answer is."""
    if len(text) <= characters:
        return text
    head = characters // 4
    return f"{text[:head]}\n[… {len(text) - characters:,} characters left out …]\n{text[head - characters :]}"
