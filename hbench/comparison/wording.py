"""How the template, system prompt, schema and tools of two runs differ, as unified diffs."""

import json
from collections.abc import Iterator
from difflib import unified_diff
from typing import Any

from hbench.analysis.pairing import Match, RunEntry
from hbench.store.folder import WORDING

_PARTS = ("prompt", "system", "json_schema", "tools")
_MOST_LINES = 200


def wording_changes(match: Match) -> Iterator[dict[str, Any]]:
    """A row for each part that differs. A run of an earlier release kept none, and gives no rows."""
    a, b = (side.entry.details.get(WORDING) for side in (match.a, match.b))
    if a is None or b is None:
        return
    for part in _PARTS:
        if a.get(part) == b.get(part):
            continue
        before, after = _tools(match) if part == "tools" else (a.get(part), b.get(part))
        lines = list(unified_diff(_lines(before), _lines(after), lineterm="", n=2))[2:]
        if more := len(lines[_MOST_LINES:]):
            lines[_MOST_LINES:] = [f"@@ and {more:,} more lines @@"]
        if lines:
            yield {"part": part, "diff": lines}


def _lines(text: str | None) -> list[str]:
    return text.split("\n") if text else []


def _tools(match: Match) -> list[str | None]:
    """Each side's tools as text, for the samples that both were asked."""
    sides: tuple[RunEntry, ...] = match.a, match.b
    offers = [side.folder.tools(side.entry) for side in sides]
    if None in offers:
        return [side.entry.details[WORDING].get("tools") for side in sides]  # the files' names must do
    asked = [{pair[n].id for pair in match.pairs} for n in range(2)]
    texts: list[str | None] = []
    for offer, ids in zip(offers, asked, strict=True):
        tools = (tool for id, own in (offer or {}).items() if id in ids or not ids for tool in own)
        texts.append("\n".join(dict.fromkeys(json.dumps(t, indent=2, ensure_ascii=False) for t in tools)))
    return texts
