"""Reasoning that a model writes inline, between think tags."""

import re

_OPEN = re.compile(r"\s*(?:<(?:seed:)?think(?:ing)?>|\[THINK\]|<\|channel\|>analysis<\|message\|>)", re.I)
# gpt-oss has channels instead. With its special tokens skipped, "assistantfinal" is all that is left.
_TO_FINAL = r"(?:<\|end\|><\|start\|>assistant)?<\|channel\|>final<\|message\|>|(?-i:assistantfinal)"
_CLOSE = re.compile(rf"</(?:seed:)?think(?:ing)?>|\[/THINK\]|{_TO_FINAL}", re.IGNORECASE)


def answer_start(text: str) -> int | None:
    """Where the answer begins; None if the reasoning never ends."""
    # A chat template may supply the opening tag, so a closing one is enough.
    start = max((found.end() for found in _CLOSE.finditer(text)), default=0)
    if _OPEN.match(text, start):
        return None
    return len(text) - len(text[start:].lstrip()) if start else 0


def split_reasoning(text: str) -> tuple[str, str, bool]:
    """The reasoning, the answer, and whether the reasoning was left unfinished."""
    start = answer_start(text)
    thought = text[:start]
    if opening := _OPEN.match(thought):
        thought = thought[opening.end() :]
    return _CLOSE.sub("", thought).strip(), "" if start is None else text[start:], start is None
