"""Samples to prompts. Filling is one pass, so text that a sample inserts is never read as template."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from string import ascii_uppercase
from typing import Any

from hbench._text import suggest
from hbench.errors import InputError
from hbench.prompts.layout import ANSWER, SCORED, Layout, Layouts, laid_out, parting, scoring_start
from hbench.prompts.syntax import ANSWERS, PLACEHOLDER, Form, Item, parse_prompt
from hbench.records import Message, Prompt, Sample, as_messages

_KEY = "dataset.prompt"
_EXAMPLES_KEPT = 1024
_LIKE_A_COLUMN = re.compile(r"(?<![\w^}])\{([^\W\d]\w+)\}")  # and not LaTeX's \text{word}
_ESCAPED_BREAK = re.compile(r"\\n(?![a-z])")
_OPEN_QUESTION = "Question: {question}\nAnswer: {answer}"
_BY_LETTER = (
    "Question: {question}\n{options}\nAnswer with the letter of the correct option.\nAnswer: {answer}"
)
_BY_LIKELIHOOD = "Question: {question}\n{options}\nAnswer: {answer}"


@dataclass(frozen=True)
class Candidate:
    """One answer, laid out for scoring. The last turn of a dialogue is left open for `continuation`."""

    label: str | None
    context: Prompt
    continuation: str
    characters: int  # of the answer, without the space that leads to it


class PromptTemplate:
    """`columns` gives the fields that any sample has. One that a sample lacks is filled with nothing."""

    def __init__(self, prompt: Any = None, columns: Callable[[], Collection[str]] = frozenset) -> None:
        self._written, self._separator = parse_prompt(prompt, _KEY)
        self._columns = columns
        self._solved: dict[int, tuple[Sample, Layouts, list[Item]]] = {}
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
        """One for each option or label; else one for the gold answer; else one for the whole text."""
        layouts = self._for("ppl", sample)
        if None not in layouts:
            return self._by_label(sample, examples, layouts)
        form, body = layouts[None].form, layouts[None].answered
        if not sample.options and sample.gold is None:
            text = self._plain_text(sample, layouts[None])
            return [Candidate(None, "", text, len(text))]
        place, cut = scoring_start(body)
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
        names = [name for name in self._names if name in sample.fields and name not in ANSWERS]
        values = [_shown(sample.fields[name]) for name in names]
        return "\n".join(dict.fromkeys([*values, *sample.options, *(each.source for each in sample.media)]))

    def check(self, sample: Sample) -> None:
        """Refuse a template that would ask every sample the same thing."""
        for use, forms in self._written.items():
            names = [name for form in forms.values() for name in form.names(whole=True)]
            asked = [name for name in names if name not in (*ANSWERS, "scored")]
            if use == "example" or not sample.fields or sample.media or (names and not asked):
                continue
            if all(self._value(name, sample, None) is None for name in asked):
                known = [name for name in sample.fields if name not in ANSWERS]
                remedy = suggest(asked[0] if asked else "", known)
                problem = f"has {{{asked[0]}}}, which is no column" if asked else "has no {column} to fill in"
                raise InputError(f"{_KEY} {problem}. {remedy}")

    def notes(self, sample: Sample, *, generating: bool) -> list[str]:
        """What looks like a slip, though it may be meant."""
        forms = [form for forms in self._written.values() for form in forms.values()]
        texts = [item.text for form in forms for item in form.items]
        names = dict.fromkeys(name for text in texts for name in _LIKE_A_COLUMN.findall(text))
        known = [*sample.fields, *ANSWERS, *["options"] * bool(sample.options)]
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

    def _for(self, use: str, sample: Sample) -> Layouts:
        if layouts := self._layouts.get(use) or self._layouts.get("gen"):
            return layouts
        if "question" not in sample.fields and "ppl" in self._layouts:
            return self._layouts["ppl"]
        if sample.options:
            return _built_in(_BY_LETTER if use == "gen" else _BY_LIKELIHOOD)
        if use == "ppl" and sample.gold is None:
            return _built_in("{text}" if "text" in sample.fields else "{question}")
        return _built_in(_OPEN_QUESTION)

    def _plain_text(self, sample: Sample, layout: Layout) -> str:
        items = self._assembled(layout.form, sample, None, (), {}, layout.asked)
        return "\n".join(item.text for item in items if item.text)

    def _by_label(self, sample: Sample, examples: Sequence[Sample], layouts: Layouts) -> list[Candidate]:
        """Scoring starts at `{scored}`, or else at the word where the labels' texts part."""
        if sample.options:
            letters = ascii_uppercase[: len(sample.options)]
            if missing := [letter for letter in letters if letter not in layouts]:
                raise InputError(f"Sample {sample.id} has an option {missing[0]}. Add it to {_KEY}.labels.")
            chosen: Layouts = {letter: layouts[letter] for letter in letters}
        else:
            chosen = layouts
        if sample.gold is not None and _first(sample.gold) not in chosen:
            raise _unknown_label(sample, layouts)
        bodies = [layout.form.body for layout in chosen.values()]
        candidates = []
        for label, layout in chosen.items():
            body = layout.form.body
            marked = any(SCORED in item.text for item in body)
            place, cut = scoring_start(body) if marked else parting(body, bodies)
            before = (*body[:place], Item(body[place].role, body[place].text[:cut]))
            items = self._assembled(layout.form, sample, label, examples, layouts, before)
            rest = "\n".join([body[place].text[cut:], *(item.text for item in body[place + 1 :])])
            context = _prompt(layout.form, items, sample, examples, keep_last=True)
            candidates.append(_candidate(label, context, self._filled(rest, sample, label)))
        return candidates

    def _assembled(
        self,
        form: Form,
        sample: Sample,
        answer: str | None,
        examples: Sequence[Sample],
        shown: Layouts,
        body: Sequence[Item],
    ) -> list[Item]:
        head = self._all_filled(form.head, sample, None)
        rest = self._all_filled(form.between, sample, None) + self._all_filled(body, sample, answer)
        solved = [self._remembered(example, shown) for example in examples]
        if not form.inline:
            return [*head, *(item for items in solved for item in items), *rest]
        text = "".join("\n".join(item.text for item in items) + self._separator for items in solved)
        return [*head[:-1], Item(rest[0].role, head[-1].text + text + rest[0].text), *rest[1:]]

    def _remembered(self, example: Sample, layouts: Layouts) -> list[Item]:
        """Most retrievers show the same few examples before every question."""
        known = self._solved.get(id(example))
        if not (known and known[0] is example and known[1] is layouts):
            if len(self._solved) >= _EXAMPLES_KEPT:
                self._solved.clear()
            known = self._solved[id(example)] = example, layouts, self._example(example, layouts)
        return known[2]

    def _example(self, example: Sample, layouts: Layouts) -> list[Item]:
        gold = _first(example.gold)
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
        if name in ANSWERS:
            text = _option(sample, answer) if name == "answer_text" and answer else None
            return (answer or "") if text is None else text
        if name == "options" and sample.options:
            return "\n".join(map("{}. {}".format, ascii_uppercase, sample.options))
        if name == "scored":
            return ""
        if name in sample.fields:
            return _shown(sample.fields[name])
        if (text := _option(sample, name)) is not None:
            return text
        return "" if name == "options" or name in self._columns() else None


@cache
def _parts(text: str) -> tuple[str, ...]:
    """Text and placeholder names, in turn."""
    return tuple(PLACEHOLDER.split(text))


@cache
def _built_in(text: str) -> Layouts:
    return laid_out(parse_prompt(text, _KEY)[0]["gen"])


def _prompt(
    form: Form, items: list[Item], sample: Sample, examples: Sequence[Sample], *, keep_last: bool = False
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
    """Tokenizers join a space to the word after it, so the space that ends a context is scored."""
    text = context if isinstance(context, str) else context[-1].content
    kept = text.rstrip()
    context = kept if isinstance(context, str) else [*context[:-1], context[-1].replace(content=kept)]
    return Candidate(label, context, text[len(kept) :] + answer, len(answer))


def _option(sample: Sample, letter: str) -> str | None:
    place = ascii_uppercase.find(letter) if len(letter) == 1 else -1
    return sample.options[place] if 0 <= place < len(sample.options) else None


def _first(gold: Any) -> str:
    """The answer to show, where several are right."""
    return _shown(gold[0] if isinstance(gold, list | tuple) and gold else gold)


def _shown(value: Any) -> str:
    return value if isinstance(value, str) else "" if value is None else str(value)


def _unknown_label(sample: Sample, labels: Iterable[str | None]) -> InputError:
    return InputError(
        f"Sample {sample.id} has the answer {sample.gold!r}, but {_KEY} has only the labels "
        f"{', '.join(map(str, labels))}. Add it there; YAML needs quotes around yes, no, true and false."
    )
