"""How a model wants a dialogue laid out."""

from typing import Any

from hbench.records import Message, Prompt, as_messages


class MetaTemplate:
    def __init__(self, template: dict[str, Any] | None) -> None:
        self._template = template

    def as_text(self, prompt: Prompt) -> str:
        return prompt if isinstance(prompt, str) else "\n".join(m.content for m in prompt if m.content)

    def as_messages(self, prompt: Prompt) -> list[Message]:
        return as_messages(prompt)
