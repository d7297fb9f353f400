"""Reads a KEY=VALUE override, and applies it to composed settings.

Hydra could do this, but only for ASCII text with no brackets or commas, and it cannot know that
a setting holds text, or which key was meant.
"""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any, get_origin

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from hbench._text import suggest
from hbench.config.command import Command, key_of, text_of
from hbench.config.instantiate import kinds_of, parameters
from hbench.datasets.base import FILE_NAME
from hbench.errors import InputError

_OPENING, _CLOSING = "[{(", "]})"

NO_JUDGE = "A judge comes with evaluator=judge or dataset=mt_bench."
_TOP_LEVEL_TEXTS = ("run_dir", "name", "baseline", "data_root")
# What other tools call our settings.
_SYNONYMS = {
    "model.max_tokens": "model.max_out_len",
    "model.max_new_tokens": "model.max_out_len",
    "model.base_url": "model.url",
    "output_dir": "run_dir",
    "resume": "run_dir",
    "work_dir": "run_dir",
}


def split_outside_brackets(text: str, separator: str = ",") -> list[str]:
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


def read_text_value(text: str) -> str | None:
    """The value of a setting that holds text, where 1.10 and [a] are no number or list."""
    value = _scalar(text)
    return value if value is None or isinstance(value, str) else text


def read_value(text: str) -> Any:
    """The text after `=` as a value: as Hydra reads it where Hydra can, and otherwise as it was typed."""
    if not _is_bracketed(text):
        return _scalar(text)
    with suppress(ValueError):
        return json.loads(text)
    items = [item.strip() for item in split_outside_brackets(text[1:-1]) if item.strip()]
    if text[0] == "[":
        return [read_value(item) for item in items]
    pairs = [split_outside_brackets(item, ":") for item in items]
    if any(len(pair) < 2 for pair in pairs):  # a placeholder, such as {question}
        return text
    return {str(_scalar(key.strip())): read_value(":".join(rest).strip()) for key, *rest in pairs}


def is_path(text: str, test: Callable[[Path], bool] = Path.exists) -> bool:
    with suppress(OSError, RuntimeError):  # too long for a name, or the home of no user
        return test(Path(text).expanduser())
    return False


def names_files(text: str) -> bool:
    """Whether `text` lists several prompt files, perhaps beside null, and is no prompt with commas in it."""
    pieces = [piece.strip() for piece in split_outside_brackets(text)]
    named = [piece for piece in pieces if piece != "null"]
    are_files = all(FILE_NAME.fullmatch(piece) and (" " not in piece or is_path(piece)) for piece in named)
    return len(pieces) > 1 and are_files and not is_path(text)


def quoted(text: str) -> str:
    """`text` in a form that reads back as itself, even in a sweep."""
    return text if "," not in text and read_text_value(text) == text else in_quotes(text)


def in_quotes(text: str) -> str:
    """The text in double quotes, which a shell's single ones can hold."""
    return '"' + re.sub(r'(\\*)("|\Z)', lambda found: 2 * found[1] + (found[2] and '\\"'), text) + '"'


def _is_bracketed(text: str) -> bool:
    """Whether the first character opens a bracket that only the last one closes."""
    if len(text) < 2 or text[0] + text[-1] not in ("[]", "{}"):
        return False
    return len(split_outside_brackets(text.replace("]", "]\0").replace("}", "}\0"), "\0")) == 2


def _scalar(text: str) -> Any:
    try:
        override = OverridesParser.create().parse_override(f"key={text}")
    except HydraException:
        return text
    value = text if override.is_sweep_override() else override.value()
    if isinstance(value, list | dict) or value == text.strip():  # Hydra would drop the space of " Q:"
        return text
    return value


class UnknownKey(InputError):
    pass


def apply_override(settings: dict[str, Any], override: str, command: Command) -> None:
    for key in _keys_meant(settings, key_of(override)):
        _apply(settings, key, override, command)


def _keys_meant(settings: dict[str, Any], key: str) -> list[str]:
    """With several evaluators, `evaluator.KEY` is for each that has it, `evaluator.NAME.KEY` for one."""
    group, _, rest = key.partition(".")
    if group != "evaluator" or not rest or not (several := settings.get("evaluators")):
        return [key]
    name = rest.partition(".")[0]
    if name in several and name != rest:
        return [f"evaluators.{rest}"]
    takes = {own: parameters(node["_target_"], f"evaluator.{own}") for own, node in several.items()}
    if keys := [f"evaluators.{own}.{rest}" for own in several if name in takes[own]]:
        return keys
    remedy = suggest(name, {each for names in takes.values() for each in names})
    raise UnknownKey(f"{key} is no setting of {' or '.join(several)}. {remedy}")


def _apply(settings: dict[str, Any], key: str, override: str, command: Command) -> None:
    text = text_of(override)
    node, name, hint = _find(settings, key, adding=override.startswith("+"))
    if override.startswith("~"):
        if _has(node, name):
            del node[name]
    elif not text:  # as an unset shell variable leaves it
        raise InputError(f"{key}= has no value. Give one, or null; for empty text write \"{key}=''\".")
    else:
        _put(node, name, _typed_value(key, text, hint, node[name] if _has(node, name) else None, command))


def assign_value(settings: dict[str, Any], key: str, value: Any) -> None:
    """Set `key` to a value that has been read already."""
    for each in _keys_meant(settings, key):
        node, name, _ = _find(settings, each, adding=False)
        _put(node, name, value)


def _put(node: Any, name: Any, value: Any) -> None:
    old: Any = node[name] if _has(node, name) else None
    mappings = isinstance(old, dict) and isinstance(value, dict)
    if mappings and value.get("_target_", old.get("_target_")) == old.get("_target_"):
        for inner, each in value.items():
            _put(old, inner, each)
    else:
        node[name] = value


def _has(node: Any, name: Any) -> bool:
    return name in node if isinstance(node, dict) else name < len(node)


def _find(settings: dict[str, Any], key: str, *, adding: bool) -> tuple[Any, Any, Any]:
    """The mapping or list that holds `key`, its name there, and its annotation."""
    path = key.split(".")
    dataset = settings.get("dataset") or {}
    if path[0] == "evaluator" and path[1:] and not settings.get("evaluator") and dataset.get("evaluator"):
        path.insert(0, "dataset")  # with no other chosen, the dataset's usual one is meant
    node: Any = settings
    for depth, name in enumerate(path):
        above = ".".join(path[:depth])
        hint: Any = Any
        place: Any = name
        if isinstance(node, list) and name.isdigit() and int(name) < len(node):
            place = int(name)
        elif not isinstance(node, dict):
            raise UnknownKey(f"{key} is no setting: {above} has no {name} inside it. Set {above} itself.")
        elif "_target_" in node and not name.startswith("_"):
            takes = parameters(node["_target_"], above)
            if not (name in node or name in takes or "**" in takes or adding):
                raise UnknownKey(_unknown(settings, ".".join(path[: depth + 1]), [*node, *takes]))
            hint = takes.get(name, Any)
        elif depth == 0:
            if name not in node and not adding:
                raise UnknownKey(_unknown(settings, key, list(node)))
            hint = str if name in _TOP_LEVEL_TEXTS else list[str] if name == "tags" else Any
        if depth == len(path) - 1:
            break
        if not _has(node, place) or node[place] is None:
            node[place] = {}
        node = node[place]
    return node, place, hint


def _unknown(settings: dict[str, Any], key: str, siblings: list[str]) -> str:
    """The error for an unknown key. `siblings` are the names that could stand in its place."""
    if key.startswith("judge.") and "judge" not in settings:
        return f"{key} is no setting of this run. {NO_JUDGE}"
    above, _, name = key.rpartition(".")
    names = sorted({each for each in siblings if each.isidentifier() and not each.startswith("_")})
    everywhere = list(_keys(settings))
    elsewhere = [each for each in everywhere if each.rpartition(".")[2] == name]
    if key in _SYNONYMS:
        meant = [_SYNONYMS[key]]
    elif above and above.split(".")[0] not in settings:
        meant = get_close_matches(key, everywhere, n=1)
    else:
        close = get_close_matches(name, names, n=2, cutoff=0.8) or (
            not elsewhere and get_close_matches(name, names, 1)
        )
        meant = [f"{above}.{each}".lstrip(".") for each in close or []] or elsewhere
        meant = meant or ([] if above else get_close_matches(key, everywhere, n=1))
    remedy = f"Did you mean {' or '.join(meant[:3])}?" if meant else f"Choose from: {', '.join(names)}."
    return f"{key} is no setting. {remedy}"


def _keys(node: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for name, value in node.items():
        if not str(name).startswith("_"):
            yield f"{prefix}{name}"
            if isinstance(value, dict):
                yield from _keys(value, f"{prefix}{name}.")


def _typed_value(key: str, text: str, hint: Any, old: Any, command: Command) -> Any:
    kinds, name = kinds_of(hint), key.rpartition(".")[2]
    pieces = [piece.strip() for piece in split_outside_brackets(text)]
    several = len(pieces) > 1 and all(pieces)
    listed = isinstance(old, list) or any(get_origin(kind) in (list, tuple) for kind in kinds)
    if name in ("prompt", "system") and names_files(text):
        raise InputError(_commas(key, text, command, may_be_text=False))
    if name == "prompt":
        prompt = read_value(text)
        return prompt if isinstance(prompt, dict) or _is_dialogue(prompt) else read_text_value(text)
    if name == "pattern" and text[0] not in "'\"" and text != "null":  # Hydra would read \[ as [
        return text
    if listed:
        read = read_text_value if list[str] in kinds and not text.startswith("[") else read_value
        value = [read(piece) for piece in pieces] if several else read(text)
    elif str in kinds and not {int, float, bool} & set(kinds):
        if several and all("://" in piece or is_path(piece) for piece in pieces):
            raise InputError(_commas(key, text, command, may_be_text=True))
        structured = any(get_origin(kind) is dict for kind in kinds) or isinstance(old, dict)
        return read_value(text) if structured else read_text_value(text)
    elif several and not (hint is Any and ", " in text):
        raise InputError(_commas(key, text, command, may_be_text=hint is Any and "." in key))
    else:
        value = read_value(text)
    return _with_line_breaks(value) if name == "stop" else value


def _is_dialogue(value: Any) -> bool:
    return isinstance(value, list) and any(isinstance(item, dict) for item in value)


def _with_line_breaks(value: Any) -> Any:
    """Turn a typed backslash and n into a line break, since such a stop string would never match."""
    if isinstance(value, list):
        return [_with_line_breaks(item) for item in value]
    return value.replace("\\n", "\n") if isinstance(value, str) else value


def _commas(key: str, text: str, command: Command, *, may_be_text: bool) -> str:
    lines = [f"{key} takes one value, not {text}. To run once for each: {replace(command, multirun=True)}"]
    if key in ("load.concurrency", "load.rate"):
        lines += [f"As the steps of one load run: {command.without('load').plus('load=sweep')}"]
    if may_be_text:
        lines += [f"If the commas are part of it: {command.swapping(key, f'{key}={quoted(text)}')}"]
    return "\n".join(lines)
