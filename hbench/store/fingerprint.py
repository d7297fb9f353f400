"""What must not change between the start of a run and its resumption."""

from collections.abc import Mapping
from typing import Any

_DIGESTS = {
    "data": "the dataset's rows changed",
    "answers": "the dataset's answers changed",
    "prompts": "the prompts or their generation settings changed",
    "model.contents": "the model's files changed",
}


def changes(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """In words. A key that only one side has is a setting of another release or class, and is no change."""
    changed = [key for key in before if key in now and before[key] != now[key]]
    if {"data", "answers"} & set(changed):  # the prompts follow from the data
        changed = [key for key in changed if key != "prompts"]
    return [_DIGESTS.get(key) or f"{key} was {before[key]!r} and is now {now[key]!r}" for key in changed]
