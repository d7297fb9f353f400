"""What must not change between the start of a run and its resumption."""

from collections.abc import Mapping
from typing import Any

import msgspec

_DIGESTS = {
    "data": "the dataset's rows changed",
    "answers": "the dataset's answers changed (mode=eval scores against the new ones)",
    "prompts": "the prompts or their generation settings changed",
    "workload": "the workload (.meta.json, lengths or tokenizer) changed",
    "model.contents": "the model's files changed",
}
_SUBJECTS = {"model.class": "the kind of model", "model.served": "the model behind the server"}
_LONGEST_VALUE = 120


def changes(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """In words. A key that only one side has is a setting of another release or class, and is no change."""
    changed = [key for key in before if key in now and before[key] != now[key]]
    if "load run" in changed:
        return ["it is a load run (mode=perf)" if before["load run"] else "it is not a load run (mode=perf)"]
    # What follows from another change is not worth naming beside it.
    if "dataset.limit" in changed or "data" in changed:
        changed = [key for key in changed if key != "answers"]
    if "dataset.limit" in changed:
        changed = [key for key in changed if key != "data"]
    behind_prompts = {"data", "answers", "dataset.limit", "seed", "repeats", "model.max_out_len"}
    if any(key in behind_prompts or key.startswith("task.") for key in changed):
        changed = [key for key in changed if key != "prompts"]
    return [
        _DIGESTS.get(key)
        or f"{_SUBJECTS.get(key, key)} was {_shown(before[key])} and is now {_shown(now[key])}"
        for key in changed
    ]


def _shown(value: Any) -> str:
    text = msgspec.json.encode(value).decode()
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}..."
