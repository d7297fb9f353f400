"""Prompt templates: read from YAML or a file, then filled from samples.

Filling is one pass, so text that a sample inserts is never read as template.
"""

import json
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from string import ascii_uppercase
from typing import Any

from hbench._settings import as_list
from hbench._text import suggest
from hbench.datasets.base import from_file as from_file
from hbench.datasets.base import question_place
from hbench.errors import InputError
from hbench.records import Message, Prompt, Sample, as_messages

_ROLES = {"SYSTEM": "system", "HUMAN": "user", "BOT": "assistant"}
BARE = "bare"  # the role of text that stands outside any turn
_ANSWERS = ("answer", "answer_text")
_EXAMPLES = "{examples}"
# The model is shown \boxed{answer} as a pattern to follow, so that is no placeholder.
_PLACEHOLDER = re.compile(r"(?<!\\boxed)\{([^{}\n]+)\}")

_SECTIONS = ("begin", "round", "end")
_USES = ("gen", "ppl", "example", "separator")
ANSWER = re.compile(r"(?<!\\boxed)\{answer(?:_text)?\}")
# An answer that nothing but punctuation follows: the model writes from here.
_FINAL_ANSWER = re.compile(rf"[ \t]*{ANSWER.pattern}(?:{ANSWER.pattern}|\{{scored\}}|\W)*\Z")
_SCORED = "{scored}"

_KEY = "dataset.prompt"
_EXAMPLES_KEPT = 1024
_LIKE_A_COLUMN = re.compile(r"(?<![\w^}])\{([^\W\d]\w+)\}")  # and not LaTeX's \text{word}
_ESCAPED_BREAK = re.compile(r"\\n(?![a-z])")
_OPEN_QUESTION = "Question: {question}\nAnswer: {answer}"
_BY_LETTER = (
    "Question: {question}\n{options}\nAnswer with the letter of the correct option.\nAnswer: {answer}"
)
_SELECT_ALL = (
    "Question: {question}\n{options}\nOne or more options are correct. Answer with all their letters, "
    "separated by commas.\nAnswer: {answer}"
)
_BY_LIKELIHOOD = "Question: {question}\n{options}\nAnswer: {answer}"


@dataclass(frozen=True)
class Item:
    role: str
    text: str


@dataclass(frozen=True)
class _Form:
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
        return [name for item in items for name in _PLACEHOLDER.findall(item.text)]


_Forms = dict[str | None, _Form]  # by label; under None if one form serves all labels


def _parse_prompt(prompt: Any, key: str) -> tuple[dict[str, _Forms], str]:
    """The forms for each use that the prompt states, and the text that follows each example."""
    prompt = from_file(prompt, key)
    if not (isinstance(prompt, Mapping) and prompt.keys() & _USES):
        return ({} if prompt is None else {"gen": _forms(prompt, key)}), "\n\n"
    check_keys(prompt, _USES, key)
    uses = {use: prompt[use] for use in _USES if prompt.get(use) is not None}
    separator = text_at(uses.pop("separator", "\n\n"), f"{key}.separator")
    return {use: _forms(written, f"{key}.{use}") for use, written in uses.items()}, separator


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
    return _ROLES.get(name.upper()) or (name.lower() if name.lower() in _ROLES.values() else None)


def _forms(written: Any, key: str) -> _Forms:
    written = from_file(written, key)
    if not (isinstance(written, Mapping) and "labels" in written):
        return {None: _form(written, key)}
    check_keys(written, ["labels"], key)
    labels = written["labels"]
    if not isinstance(labels, Mapping) or len(labels) < 2:
        raise InputError(f"{key}.labels needs two labels or more. Map each label to its template.")
    return {str(label): _form(each, f"{key}.labels.{label}") for label, each in labels.items()}


def _form(written: Any, key: str) -> _Form:
    if isinstance(written, str):
        before, _, after = written.rpartition(_EXAMPLES)
        if _EXAMPLES in before:
            raise InputError(f"{key} has {_EXAMPLES} twice. Keep one.")
        return _Form((Item(BARE, before),), (Item(BARE, after),))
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
    if sum(item.text.count(_EXAMPLES) for item in (*begin, *body, *tail)) > 1:
        raise InputError(f"{key} has {_EXAMPLES} twice. Keep one.")
    if any(_EXAMPLES in item.text for item in tail):
        raise InputError(f"{key}.end has {_EXAMPLES}. Move it before the question.")
    for place, item in enumerate(items := (*begin, *body)):
        if _EXAMPLES in item.text:
            before, _, after = item.text.partition(_EXAMPLES)
            inline = item != Item(BARE, _EXAMPLES)
            head = (*items[:place], Item(item.role, before)) if inline else items[:place]
            rest = (Item(item.role, after), *items[place + 1 :]) if inline else items[place + 1 :]
            repeated = len(rest) - len(body) if place < len(begin) else 0
            return _Form(head, rest[repeated:], tail, rest[:repeated], dialogue=True, inline=inline)
    return _Form(begin, body, tail, dialogue=True, inline=False)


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


@dataclass(frozen=True)
class _Layout:
    """A form, made ready for each of its uses."""

    form: _Form
    asked: tuple[Item, ...]  # the body, for the model to answer
    answered: tuple[Item, ...]  # the body, with a place for the answer


_Layouts = dict[str | None, _Layout]


def laid_out(forms: _Forms) -> _Layouts:
    if None in forms:
        return {None: _layout(forms[None])}
    # Generation may show only what all labels share, or it would put one of them in the model's mouth.
    bodies = [form.body for form in forms.values()]
    layouts: _Layouts = {}
    for label, form in forms.items():
        place, cut = parting(form.body, bodies)
        shared = Item(form.body[place].role, form.body[place].text[:cut].rstrip(" "))
        layouts[label] = _Layout(form, (*form.body[:place], shared), form.body)
    return layouts


def _layout(form: _Form) -> _Layout:
    *earlier, last = form.body
    asked = (*earlier, replace(last, text=_FINAL_ANSWER.sub("", last.text)))
    if any(ANSWER.search(item.text) or _SCORED in item.text for item in form.body):
        return _Layout(form, asked, form.body)
    if last.role in ("assistant", BARE):
        gap = " " if last.text[-1:].strip() else ""
        return _Layout(form, asked, (*earlier, replace(last, text=f"{last.text}{gap}{{answer}}")))
    return _Layout(form, asked, (*form.body, Item("assistant", "{answer}")))


def _scoring_start(body: Sequence[Item]) -> tuple[int, int]:
    """The item, and the place in its text."""
    marked = [(place, at) for place, item in enumerate(body) if (at := item.text.find(_SCORED)) >= 0]
    answers = [
        (place, found.start()) for place, item in enumerate(body) if (found := ANSWER.search(item.text))
    ]
    return (marked or answers)[0]


def parting(body: Sequence[Item], bodies: Sequence[Sequence[Item]]) -> tuple[int, int]:
    """The item, and the start of the word in it, at which `body` first differs from another."""
    for place, item in enumerate(body):
        texts = [other[place].text if place < len(other) else "" for other in bodies]
        low, high = min(texts), max(texts)
        if low != high:
            same = next((at for at, (a, b) in enumerate(zip(low, high, strict=False)) if a != b), len(low))
            word = re.search(r"(\{[^{}\n]*|[A-Za-z0-9]*)\Z", item.text[:same])
            return place, word.start() if word else same
    return _scoring_start(body) if ANSWER.search(body[-1].text) else (len(body) - 1, 0)


@dataclass(frozen=True)
class Candidate:
    """One answer, laid out for scoring. The last turn of a dialogue is left open for `continuation`."""

    label: str | None
    context: Prompt
    continuation: str
    characters: int  # of the answer, without the space that leads to it


class PromptTemplate:
    """Renders samples as prompts. `columns` gives all the fields; one that a sample lacks is empty."""

    def __init__(self, prompt: Any = None, columns: Callable[[], Collection[str]] = frozenset) -> None:
        self._written, self._separator = _parse_prompt(prompt, _KEY)
        self._columns = columns
        self._solved: dict[int, tuple[Sample, _Layouts, list[Item]]] = {}
        forms = [form for forms in self._written.values() for form in forms.values()]
        self._names = dict.fromkeys(name for form in forms for name in form.names()) or {"question": None}
        self._layouts = {use: laid_out(forms) for use, forms in self._written.items()}

    def render(self, sample: Sample, examples: Sequence[Sample] = ()) -> Prompt:
        """The prompt for generation. It never holds the sample's own answer."""
        layouts = self._for("gen", sample)
        layout = next(iter(layouts.values()))
        form = layout.form
        shown = self._layouts.get("example") or layouts
        items = self._assembled(form, sample, None, examples, shown, (*layout.asked, *form.tail))
        return _prompt(form, items, sample, examples)

    def candidates(self, sample: Sample, examples: Sequence[Sample] = ()) -> list[Candidate]:
        """The texts to score: one for each option or label, else the gold answer, else the whole text."""
        if sample.select_all:
            raise InputError(
                f"Sample {sample.id} may have several right options, and inferencer=ppl chooses one. "
                "Use inferencer=gen."
            )
        layouts = self._for("ppl", sample)
        if None not in layouts:
            return self._by_label(sample, examples, layouts)
        form, body = layouts[None].form, layouts[None].answered
        if not sample.options and sample.gold is None:
            text = self._plain_text(sample, layouts[None])
            return [Candidate(None, "", text, len(text))]
        place, cut = _scoring_start(body)
        before = (*body[:place], Item(body[place].role, body[place].text[:cut]))
        varies = any(ANSWER.search(item.text) for item in before)
        candidates: list[Candidate] = []
        context: Prompt = ""
        for label in ascii_uppercase[: len(sample.options)] or [_first(sample.gold)]:
            if varies or not candidates:
                items = self._assembled(form, sample, label, examples, layouts, before)
                context = _prompt(form, items, sample, examples, keep_last=True)
            answer = self._filled(body[place].text[cut:], sample, label)
            candidates.append(_candidate(label if sample.options else None, context, answer))
        return candidates

    def question(self, sample: Sample) -> str:
        """What the template shows of a sample, without the template's own words or the answer."""
        names = [name for name in self._names if name in sample.fields and name not in _ANSWERS]
        values = [_shown(sample.fields[name]) for name in names]
        values += [message.content for message in sample.messages]
        return "\n".join(dict.fromkeys([*values, *sample.options, *(each.source for each in sample.media)]))

    def text(self, sample: Sample, *, generating: bool) -> str:
        """The template as people read it; without one, the built-in one for a sample such as this."""
        uses = self._layouts or {"": self._for("gen" if generating else "ppl", sample)}
        lines = []
        for use, layouts in uses.items():
            for label, layout in layouts.items():
                form = layout.form
                lines += [f"[{use}{'' if label is None else f' {label}'}]"] * (len(uses) + len(layouts) > 2)
                if form.dialogue:
                    lines += [f"[{item.role}]\n{item.text}" for item in form.items]
                else:
                    lines.append(_EXAMPLES.join(item.text for item in form.items if item.text))
        return "\n".join(lines)

    def check(self, sample: Sample) -> None:
        """Refuse a template that would ask every sample the same thing."""
        for use, forms in self._written.items():
            names = [name for form in forms.values() for name in form.names(whole=True)]
            asked = [name for name in names if name not in (*_ANSWERS, "scored")]
            if use == "example" or not sample.fields or sample.media or (names and not asked):
                continue
            if all(self._value(name, sample, None) is None for name in asked):
                known = [name for name in sample.fields if name not in _ANSWERS]
                remedy = suggest(asked[0] if asked else "", known)
                problem = f"has {{{asked[0]}}}, which is no column" if asked else "has no {column} to fill in"
                raise InputError(f"{_KEY} {problem}. {remedy}")

    def notes(self, sample: Sample, *, generating: bool) -> list[str]:
        """Notes on what looks like a slip in the template, though it may be meant."""
        forms = [form for forms in self._written.values() for form in forms.values()]
        texts = [item.text for form in forms for item in form.items]
        names = dict.fromkeys(name for text in texts for name in _LIKE_A_COLUMN.findall(text))
        known = [*sample.fields, *_ANSWERS, *["options"] * bool(sample.options)]
        notes = [
            f"{_KEY} has {{{name}}}, which is no column and was left as it is. {suggest(name, known)}"
            for name in names
            if self._value(name, sample, None) is None
        ]
        if any(_ESCAPED_BREAK.search(text) and "\n" not in text for text in texts):
            notes.append(rf"{_KEY} has \n as two characters. For line breaks, keep the prompt in a file.")
        if generating and sample.options and "gen" in self._layouts:
            shown = "\n".join(message.content for message in as_messages(self.render(sample)))
            if not any(option in shown for option in sample.options):
                notes.append(f"{_KEY} does not show the model the options. Put {{options}} in it.")
        return notes

    def _for(self, use: str, sample: Sample) -> _Layouts:
        if layouts := self._layouts.get(use) or self._layouts.get("gen"):
            return layouts
        if "question" not in sample.fields and "ppl" in self._layouts:
            return self._layouts["ppl"]
        if sample.select_all:
            return _built_in(_SELECT_ALL)
        if sample.options:
            return _built_in(_BY_LETTER if use == "gen" else _BY_LIKELIHOOD)
        if use == "ppl" and sample.gold is None:
            return _built_in("{text}" if "text" in sample.fields else "{question}")
        return _as_a_turn() if sample.messages else _built_in(_OPEN_QUESTION)

    def _plain_text(self, sample: Sample, layout: _Layout) -> str:
        items = self._assembled(layout.form, sample, None, (), {}, layout.asked)
        return "\n".join(item.text for item in items if item.text)

    def _by_label(self, sample: Sample, examples: Sequence[Sample], layouts: _Layouts) -> list[Candidate]:
        """A candidate for each label, scored from `{scored}` or from the word where their texts part."""
        if sample.options:
            letters = ascii_uppercase[: len(sample.options)]
            if missing := [letter for letter in letters if letter not in layouts]:
                raise InputError(f"Sample {sample.id} has an option {missing[0]}. Add it to {_KEY}.labels.")
            chosen: _Layouts = {letter: layouts[letter] for letter in letters}
        else:
            chosen = layouts
        if sample.gold is not None and _first(sample.gold) not in chosen:
            raise _unknown_label(sample, layouts)
        bodies = [layout.form.body for layout in chosen.values()]
        candidates = []
        for label, layout in chosen.items():
            body = layout.form.body
            marked = any(_SCORED in item.text for item in body)
            place, cut = _scoring_start(body) if marked else parting(body, bodies)
            before = (*body[:place], Item(body[place].role, body[place].text[:cut]))
            items = self._assembled(layout.form, sample, label, examples, layouts, before)
            rest = "\n".join([body[place].text[cut:], *(item.text for item in body[place + 1 :])])
            context = _prompt(layout.form, items, sample, examples, keep_last=True)
            candidates.append(_candidate(label, context, self._filled(rest, sample, label)))
        return candidates

    def _assembled(
        self,
        form: _Form,
        sample: Sample,
        answer: str | None,
        examples: Sequence[Sample],
        shown: _Layouts,
        body: Sequence[Item],
    ) -> list[Item]:
        head = self._all_filled(form.head, sample, None)
        rest = self._all_filled(form.between, sample, None) + self._all_filled(body, sample, answer)
        solved = [self._remembered(example, shown) for example in examples]
        if not form.inline:
            return [*head, *(item for items in solved for item in items), *rest]
        text = "".join("\n".join(item.text for item in items) + self._separator for items in solved)
        return [*head[:-1], Item(rest[0].role, head[-1].text + text + rest[0].text), *rest[1:]]

    def _remembered(self, example: Sample, layouts: _Layouts) -> list[Item]:
        """The rendered examples, cached since most retrievers show the same few before every question."""
        known = self._solved.get(id(example))
        if not (known and known[0] is example and known[1] is layouts):
            if len(self._solved) >= _EXAMPLES_KEPT:
                self._solved.clear()
            known = self._solved[id(example)] = example, layouts, self._example(example, layouts)
        return known[2]

    def _example(self, example: Sample, layouts: _Layouts) -> list[Item]:
        gold = ", ".join(example.gold) if example.select_all else _first(example.gold)
        if None in layouts:
            layout = layouts[None]
            as_written = layouts is self._layouts.get("example")
            return self._all_filled(layout.form.body if as_written else layout.answered, example, gold)
        if gold not in layouts:
            raise _unknown_label(example, layouts)
        return self._all_filled(layouts[gold].form.body, example, gold)

    def _all_filled(self, items: Iterable[Item], sample: Sample, answer: str | None) -> list[Item]:
        return [Item(item.role, self._filled(item.text, sample, answer)) for item in items]

    def _filled(self, text: str, sample: Sample, answer: str | None) -> str:
        parts = list(_parts(text))
        for place in range(1, len(parts), 2):
            value = self._value(parts[place], sample, answer)
            parts[place] = f"{{{parts[place]}}}" if value is None else value
        return "".join(parts)

    def _value(self, name: str, sample: Sample, answer: str | None) -> str | None:
        if name in _ANSWERS:
            text = _option(sample, answer) if name == "answer_text" and answer else None
            return (answer or "") if text is None else text
        if name == "options" and sample.options:
            return "\n".join(map("{}. {}".format, ascii_uppercase, sample.options))
        if name == "scored":
            return ""
        if name == "question" and sample.messages and not self._written:
            return sample.messages[question_place(sample.messages)].content
        if name in sample.fields:
            return _shown(sample.fields[name])
        if (text := _option(sample, name)) is not None:
            return text
        return "" if name == "options" or name in self._columns() else None


@cache
def _parts(text: str) -> tuple[str, ...]:
    """Text and placeholder names, in turn."""
    return tuple(_PLACEHOLDER.split(text))


@cache
def _built_in(text: str) -> _Layouts:
    return laid_out(_parse_prompt(text, _KEY)[0]["gen"])


@cache
def _as_a_turn() -> _Layouts:
    return laid_out(_forms({"round": {"role": "user", "prompt": "{question}"}}, _KEY))


def with_system(prompt: Prompt, system: str | None) -> Prompt:
    """The prompt after a system prompt. One that it has already follows in the same message."""
    if not system:
        return prompt
    first, *rest = as_messages(prompt)
    if first.role == "system":
        return [first.replace(content=f"{system}\n\n{first.content}"), *rest]
    return [Message("system", system), first, *rest]


def _prompt(
    form: _Form, items: list[Item], sample: Sample, examples: Sequence[Sample], *, keep_last: bool = False
) -> Prompt:
    """The filled template. In a sample's own conversation, it takes the question's place."""
    prompt = _joined(form, items, sample, examples, keep_last)
    if not sample.messages:
        return prompt
    place, asking = question_place(sample.messages), as_messages(prompt)
    system = asking.pop(0).content if asking[0].role == "system" and asking[1:] else None
    if len(asking) == 1:
        asking = [asking[0].replace(role=sample.messages[place].role)]
    return with_system([*sample.messages[:place], *asking, *sample.messages[place + 1 :]], system)


def _joined(
    form: _Form, items: list[Item], sample: Sample, examples: Sequence[Sample], keep_last: bool
) -> Prompt:
    media = tuple(each for shown in (*examples, sample) for each in shown.media)
    if not form.dialogue:
        return [Message("user", items[0].text, media)] if media else items[0].text
    messages: list[Message] = []
    for item in items:
        if messages and messages[-1].role == item.role:
            messages[-1].content += f"\n{item.text}"
        else:
            messages.append(Message(item.role, item.text))
    if not keep_last and len(messages) > 1 and messages[-1] == Message("assistant", ""):
        messages.pop()
    if media:
        next((each for each in reversed(messages) if each.role == "user"), messages[-1]).media = media
    return messages


def _candidate(label: str | None, context: Prompt, answer: str) -> Candidate:
    """A candidate whose context ends in no space, since tokenizers join a space to the next word."""
    text = context if isinstance(context, str) else context[-1].content
    kept = text.rstrip()
    context = kept if isinstance(context, str) else [*context[:-1], context[-1].replace(content=kept)]
    return Candidate(label, context, text[len(kept) :] + answer, len(answer))


def _option(sample: Sample, letter: str) -> str | None:
    place = ascii_uppercase.find(letter) if len(letter) == 1 else -1
    return sample.options[place] if 0 <= place < len(sample.options) else None


def _first(gold: Any) -> str:
    """The answer to show, where several are right."""
    if any(isinstance(each, dict | list) for each in as_list(gold)):
        return json.dumps(gold, ensure_ascii=False)
    return _shown(gold[0] if isinstance(gold, list | tuple) and gold else gold)


def _shown(value: Any) -> str:
    return value if isinstance(value, str) else "" if value is None else str(value)


def _unknown_label(sample: Sample, labels: Iterable[str | None]) -> InputError:
    return InputError(
        f"Sample {sample.id} has the answer {sample.gold!r}, but {_KEY} has only the labels "
        f"{', '.join(map(str, labels))}. Add it there; YAML needs quotes around yes, no, true and false."
    )
