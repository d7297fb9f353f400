import re
from collections.abc import Sequence
from string import ascii_uppercase
from typing import Any

from hbench.records import Message, Prompt, Sample

_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_OPEN_QUESTION = "Question: {question}\nAnswer:"
_MULTIPLE_CHOICE = "Question: {question}\n{options}\nAnswer with the letter of the correct option.\nAnswer:"


class PromptTemplate:
    """Fills `{name}` from a sample's fields in one pass, so that inserted text is never read again."""

    def __init__(self, template: Any = None) -> None:
        self._template = template

    def render(self, sample: Sample, examples: Sequence[Sample] = ()) -> Prompt:
        template = self._template or (_MULTIPLE_CHOICE if sample.options else _OPEN_QUESTION)
        options = "\n".join(f"{a}. {text}" for a, text in zip(ascii_uppercase, sample.options, strict=False))
        values = {**sample.fields, "options": options, "answer": ""}
        text = _PLACEHOLDER.sub(lambda found: str(values.get(found[1], found[0])), template)
        return [Message("user", text, sample.media)] if sample.media else text
