"""A prompt as written in YAML or a file, checked and taken apart."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hbench._settings import as_list
from hbench._text import suggest, unbroken
from hbench.errors import InputError

ROLES = {"SYSTEM": "system", "HUMAN": "user", "BOT": "assistant"}
BARE = "bare"  # the role of text that stands outside any turn
ANSWERS = ("answer", "answer_text")
EXAMPLES = "{examples}"
# The model is shown \boxed{answer} as a pattern to follow, so that is no placeholder.
PLACEHOLDER = re.compile(r"(?<!\\boxed)\{([^{}\n]+)\}")

_SECTIONS = ("begin", "round", "end")
_USES = ("gen", "ppl", "example", "separator")
_FILE_NAME = re.compile(r"[^{}\n]+\.(txt|md|ya?ml|json)")


@dataclass(frozen=True)
class Item:
    role: str
    text: str


@dataclass(frozen=True)
class Form:
    """One layout of a prompt: `head`, the examples, `body` (which each example repeats), and `tail`."""

    head: tuple[Item, ...]
    body: tuple[Item, ...]
    tail: tuple[Item, ...] = ()
    between: tuple[Item, ...] = ()  # after the examples, and not repeated
    dialogue: bool = False
    # The examples are text that joins the last item of `head` to the first that follows, not turns.
    inline: bool = True

    @property
    def items(self) -> tuple[Item, ...]:
        return (*self.head, *self.between, *self.body, *self.tail)

    def names(self, *, whole: bool = False) -> list[str]:
        items = self.items if whole else self.body
        return [name for item in items for name in PLACEHOLDER.findall(item.text)]


Forms = dict[str | None, Form]  # by label; under None if one form serves all labels


def parse_prompt(prompt: Any, key: str) -> tuple[dict[str, Forms], str]:
    """The forms for each use that the prompt states, and the text that follows each example."""
    prompt = from_file(prompt, key)
    if not (isinstance(prompt, Mapping) and prompt.keys() & _USES):
        return ({} if prompt is None else {"gen": _forms(prompt, key)}), "\n\n"
    check_keys(prompt, _USES, key)
    uses = {use: prompt[use] for use in _USES if prompt.get(use) is not None}
    separator = text_at(uses.pop("separator", "\n\n"), f"{key}.separator")
    return {use: _forms(written, f"{key}.{use}") for use, written in uses.items()}, separator


def from_file(value: Any, key: str) -> Any:
    """What the file holds, if `value` is the name of one."""
    if not (isinstance(value, str) and _FILE_NAME.fullmatch(value)):
        return value
    import yaml

    path = Path(value).expanduser()
    try:
        text = path.read_text("utf-8-sig")
        # An editor ends a file with a line break, which is no part of the prompt.
        return text.removesuffix("\n") if path.suffix in (".txt", ".md") else yaml.safe_load(text)
    except (OSError, UnicodeError, yaml.YAMLError) as error:
        cause = unbroken(getattr(error, "strerror", None) or error)
        raise InputError(f"Cannot read {key}={value} ({cause}). Give a UTF-8 text or YAML file.") from None


def check_keys(value: Any, known: Collection[str], key: str) -> None:
    if not isinstance(value, Mapping):
        raise InputError(f"{key} is {value!r}. Write a mapping with some of: {', '.join(known)}.")
    for name in value:
        if name not in known:
            raise InputError(f"{key} has the unknown key {name!r}. {suggest(str(name), known)}")


def text_at(value: Any, key: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{key} is {value!r}, which is not text. Put it in quotes.")
    return value


def role_named(name: Any) -> str | None:
    """The chat role for SYSTEM, HUMAN or BOT, which may also go by its chat name."""
    name = str(name)
    return ROLES.get(name.upper()) or (name.lower() if name.lower() in ROLES.values() else None)


def _forms(written: Any, key: str) -> Forms:
    written = from_file(written, key)
    if not (isinstance(written, Mapping) and "labels" in written):
        return {None: _form(written, key)}
    check_keys(written, ["labels"], key)
    labels = written["labels"]
    if not isinstance(labels, Mapping) or len(labels) < 2:
        raise InputError(f"{key}.labels needs two labels or more. Map each label to its template.")
    return {str(label): _form(each, f"{key}.labels.{label}") for label, each in labels.items()}


def _form(written: Any, key: str) -> Form:
    if isinstance(written, str):
        before, _, after = written.rpartition(EXAMPLES)
        if EXAMPLES in before:
            raise InputError(f"{key} has {EXAMPLES} twice. Keep one.")
        return Form((Item(BARE, before),), (Item(BARE, after),))
    if isinstance(written, Mapping) and list(written.values()) in ([None], [""]):
        # YAML and the command line both read an unquoted {question} as a mapping.
        raise InputError(f"{key} was read as a mapping, because it starts with a brace. Put it in quotes.")
    check_keys(written, (*_SECTIONS, "labels", *_USES), key)
    check_keys(written, _SECTIONS, key)
    begin, body, tail = (_items(written.get(section), f"{key}.{section}") for section in _SECTIONS)
    if not body:
        raise InputError(
            f"{key} has no round. List its turns, as in {{role: HUMAN, prompt: '{{question}}'}}."
        )
    if sum(item.text.count(EXAMPLES) for item in (*begin, *body, *tail)) > 1:
        raise InputError(f"{key} has {EXAMPLES} twice. Keep one.")
    if any(EXAMPLES in item.text for item in tail):
        raise InputError(f"{key}.end has {EXAMPLES}. Move it before the question.")
    for place, item in enumerate(items := (*begin, *body)):
        if EXAMPLES in item.text:
            before, _, after = item.text.partition(EXAMPLES)
            inline = item != Item(BARE, EXAMPLES)
            head = (*items[:place], Item(item.role, before)) if inline else items[:place]
            rest = (Item(item.role, after), *items[place + 1 :]) if inline else items[place + 1 :]
            repeated = len(rest) - len(body) if place < len(begin) else 0
            return Form(head, rest[repeated:], tail, rest[:repeated], dialogue=True, inline=inline)
    return Form(begin, body, tail, dialogue=True, inline=False)


def _items(written: Any, key: str) -> tuple[Item, ...]:
    listed = [] if written is None else as_list(written)
    return tuple(_item(each, f"{key}.{place}") for place, each in enumerate(listed))


def _item(written: Any, key: str) -> Item:
    if isinstance(written, str):
        return Item(BARE, written)
    check_keys(written, ("role", "prompt", "fallback_role"), key)
    role = role_named(written.get("role")) or role_named(written.get("fallback_role"))
    if role is None:
        raise InputError(f"{key} has the role {written.get('role')!r}. Use SYSTEM, HUMAN or BOT.")
    return Item(role, text_at(written.get("prompt", ""), f"{key}.prompt"))
