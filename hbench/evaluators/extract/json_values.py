"""Extracts the JSON value that a reply gives. Invalid JSON is never repaired."""

import json
import re
from collections.abc import Iterator
from math import isfinite
from typing import Any

from hbench.evaluators.extract.text import END_TOKEN, is_in_doubt
from hbench.models.reasoning import split_reasoning

_DEEPEST = 100
# `{"a"`, `{}`, `{name:`, `[1`, `[{`; not `{x}`, `[see below]`, `[1](url)`
_OPENS = re.compile(r"""\{\s*(?:["'}]|\w+\s*:|//|/\*|\Z)|\[\s*(?:["'\[\]{\d-]|(?:true|false|null)\b|\Z)""")
_TOKEN = re.compile(r'"(?:[^"\\\n]|\\.)*+"?|[\[\]{}]|```')
_FENCE = re.compile(r"```\w*+[^\S\n]*+\n([^`]*+)```")
# What shows that a value is only a part of a broken one: `}`, `, "order": 41`
_GOES_ON = re.compile(r'\s*+(?:[}\]]|,\s*+"[^"\n]*+"\s*+:)')
_NEW_QUESTION = re.compile(r"\n[ \t]{0,4}(?:Question|Q|User|Human|问题)(?: ?\d{1,3})? ?[:：]")
_OR = re.compile(r"(?:[\s`,]|json)*(?:or|或者?)(?: maybe| perhaps)?(?:[\s`:]|json)*", re.IGNORECASE)


def parse_json(text: str) -> Any:
    """The value, read strictly. Raises `ValueError` for NaN, a repeated key or nesting without end."""
    try:
        value = json.loads(text, object_pairs_hook=_once_each, parse_constant=_finite, parse_float=_finite)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    level = [value]
    for _ in range(_DEEPEST):
        containers = (each for each in level if isinstance(each, dict | list))
        level = [item for each in containers for item in (each.values() if isinstance(each, dict) else each)]
        if not level:
            return value
    raise ValueError("it is nested too deeply")


def bracketed(text: str) -> Iterator[tuple[int, int]]:
    """Where each outermost object or array stands, valid or not. One that is never closed runs to the end."""
    at = 0
    while opening := _OPENS.search(text, at):
        depth, at = 0, len(text)
        for token in _TOKEN.finditer(text, opening.start()):
            depth += (token[0] in ("[", "{")) - (token[0] in ("]", "}"))
            if depth == 0 or token[0] == "```":
                at = token.start() if depth else token.end()
                break
        yield opening.start(), at


def extract_json(reply: str, *, cut_off: bool = False, strict: bool = False, opens: str = "{[") -> Any:
    """The whole reply's value, or else the last that starts with one of `opens`.

    Raises `ValueError`, with the reason, if there is none or it is invalid.
    """
    text = split_reasoning(reply)[1].strip().removeprefix("\ufeff")
    if (end := END_TOKEN.search(text)) and end.end() == len(text):
        text, cut_off = text[: end.start()].rstrip(), False
    try:
        return parse_json(fenced[1] if not strict and (fenced := _FENCE.fullmatch(text)) else text)
    except ValueError:
        if strict:
            raise
    spans = list(bracketed(text))
    if spans and (run_on := _NEW_QUESTION.search(text, spans[0][1])):
        text, cut_off = text[: run_on.start()], False
        spans = [span for span in spans if span[1] <= len(text)]
    # A fence sets the answer apart from the prose, which may quote parts of it.
    fences = [span for span in spans if text[max(0, span[0] - 20) : span[0]].rstrip().endswith("```json")]
    spans = fences or [span for span in spans if text[span[0]] in opens]
    if not spans:
        raise ValueError("there is none in the reply")
    start, stop = spans[-1]
    value = parse_json(text[start:stop])
    if _GOES_ON.match(text, stop):
        raise ValueError("its brackets do not match")
    if len(spans) > 1 and _OR.fullmatch(text, spans[-2][1], start):
        raise ValueError("the reply offers alternatives")
    if cut_off and is_in_doubt(text[stop - 1 :], 0):
        raise ValueError("the reply was cut off while it doubted its answer")
    return value


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("a key is there twice")
    return found


def _finite(text: str) -> float:
    if not isfinite(number := float(text)):
        raise ValueError(f"{text[:20]} is no JSON number")
    return number
