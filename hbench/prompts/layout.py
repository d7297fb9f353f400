"""Where in a template the question ends and the answer begins."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from hbench.prompts.syntax import BARE, Form, Forms, Item

ANSWER = re.compile(r"(?<!\\boxed)\{answer(?:_text)?\}")
# An answer that nothing but punctuation follows: the model writes from here.
_FINAL_ANSWER = re.compile(rf"[ \t]*{ANSWER.pattern}(?:{ANSWER.pattern}|\{{scored\}}|\W)*\Z")
SCORED = "{scored}"


@dataclass(frozen=True)
class Layout:
    """A form, made ready for each of its uses."""

    form: Form
    asked: tuple[Item, ...]  # the body, for the model to answer
    answered: tuple[Item, ...]  # the body, with a place for the answer


Layouts = dict[str | None, Layout]


def laid_out(forms: Forms) -> Layouts:
    if None in forms:
        return {None: _layout(forms[None])}
    # Generation may show only what all labels share, or it would put one of them in the model's mouth.
    bodies = [form.body for form in forms.values()]
    layouts: Layouts = {}
    for label, form in forms.items():
        place, cut = parting(form.body, bodies)
        shared = Item(form.body[place].role, form.body[place].text[:cut].rstrip(" "))
        layouts[label] = Layout(form, (*form.body[:place], shared), form.body)
    return layouts


def _layout(form: Form) -> Layout:
    *earlier, last = form.body
    asked = (*earlier, replace(last, text=_FINAL_ANSWER.sub("", last.text)))
    if any(ANSWER.search(item.text) or SCORED in item.text for item in form.body):
        return Layout(form, asked, form.body)
    if last.role in ("assistant", BARE):
        gap = " " if last.text[-1:].strip() else ""
        return Layout(form, asked, (*earlier, replace(last, text=f"{last.text}{gap}{{answer}}")))
    return Layout(form, asked, (*form.body, Item("assistant", "{answer}")))


def scoring_start(body: Sequence[Item]) -> tuple[int, int]:
    """The item, and the place in its text."""
    marked = [(place, at) for place, item in enumerate(body) if (at := item.text.find(SCORED)) >= 0]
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
    return scoring_start(body) if ANSWER.search(body[-1].text) else (len(body) - 1, 0)
