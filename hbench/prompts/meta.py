"""How a model wants a dialogue laid out. A prompt that is one string passes through untouched."""

from dataclasses import dataclass
from typing import Any

from hbench._settings import as_list
from hbench.errors import InputError
from hbench.prompts.template import BARE, check_keys, from_file, role_named, text_at
from hbench.records import Message, Prompt, as_messages, with_call_ids

_KEY = "model.meta_template"


@dataclass(frozen=True)
class _Role:
    name: str
    begin: str
    end: str
    prompt: str  # what it says in a round that leaves it out
    generate: bool
    api_role: str


class MetaTemplate:
    def __init__(self, template: Any) -> None:
        template = from_file(template, _KEY) or {}
        check_keys(template, ("begin", "round", "end", "reserved_roles"), _KEY)
        self._begin, self._end = (text_at(template.get(k, ""), f"{_KEY}.{k}") for k in ("begin", "end"))
        self._round, reserved = (_roles(template, key) for key in ("round", "reserved_roles"))
        self._roles = {role.name: role for role in (*reserved, *self._round)}
        self._writer = next((role for role in self._round if role.generate), self._roles.get("assistant"))
        if template and not {"user", "assistant"} <= {role.name for role in self._round}:
            raise InputError(f"{_KEY}.round lacks HUMAN or BOT. Give it a line for each.")

    def as_text(self, prompt: Prompt) -> str:
        """The prompt as text to generate from. It ends where the model's turn begins."""
        if isinstance(prompt, str):
            return prompt
        if any(message.tool_calls or message.role == "tool" for message in prompt):
            raise InputError(
                "The conversation has tool calls, which plain text cannot hold. "
                "Use a chat protocol, such as model=vllm_api, or a model with a chat template."
            )
        if self._writer is None:
            return _joined(prompt)
        return self._laid_out([*_without_cue(prompt), Message(self._writer.name, "")], close=False)

    def as_scored(self, context: Prompt, continuation: str | None) -> tuple[str, str | None]:
        """A likelihood's two texts. `continuation` carries on the last turn; None closes the dialogue."""
        if isinstance(context, str):
            return context, continuation
        if self._writer is not None:
            text = self._laid_out(context, close=continuation is None)
        elif continuation is None or context[-1].content:
            text = _joined(context)
        else:
            text = _joined(context) + "\n"
        if continuation is None or context[-1].content:
            return text, continuation
        # The turn's own opening leads to the answer, so the template's space would be a second one.
        kept = text.rstrip(" ")
        return kept, text[len(kept) :] + continuation.lstrip(" ")

    def as_messages(self, prompt: Prompt, *, keep_cue: bool = False) -> list[Message]:
        """The prompt as chat messages. The model writes the last turn, so a cue for it is dropped."""
        messages: list[Message] = []
        renamed = False
        for message in as_messages(prompt) if keep_cue else _without_cue(as_messages(prompt)):
            role = self._api_role(message.role)
            follows_renamed, renamed = renamed, role != message.role
            if (renamed or follows_renamed) and messages and messages[-1].role == role:
                last = messages.pop()
                message = message.replace(
                    role=role, content=f"{last.content}\n{message.content}", media=last.media + message.media
                )
            messages.append(message.replace(role=role) if renamed else message)
        return with_call_ids(messages)

    def _api_role(self, role: str) -> str:
        if role == BARE or (role == "system" and self._round and role not in self._roles):
            role = "user"
        return self._roles[role].api_role if role in self._roles else role

    def _laid_out(self, messages: list[Message], *, close: bool) -> str:
        places = {role.name: place for place, role in enumerate(self._round)}
        turns: list[tuple[str, str, str]] = []
        due = 0  # the place in the round of the role that speaks next
        for message in messages:
            if message.role == BARE:
                turns.append(("", message.content, ""))
                continue
            if (place := places.get(message.role)) is not None:
                skipped = self._round[due:place] if place >= due else self._round[due:] + self._round[:place]
                turns += [(role.begin, role.prompt, role.end) for role in skipped]
                due = place + 1
            role = self._roles.get(message.role) or self._roles["user"]
            turns.append((role.begin, message.content, role.end))
        pieces = [self._begin, *(piece for turn in turns for piece in turn)]
        return "".join([*pieces, self._end] if close else pieces[:-1])


def _joined(messages: list[Message]) -> str:
    return "\n".join(message.content for message in messages if message.content)


def _without_cue(messages: list[Message]) -> list[Message]:
    """The messages less the model's last turn, which only a dialogue's closing text may follow."""
    place = len(messages) - 1
    while place > 0 and messages[place].role == BARE:
        place -= 1
    cued = place > 0 and messages[place].role == "assistant"
    return [*messages[:place], *messages[place + 1 :]] if cued else messages


def _roles(template: dict[str, Any], section: str) -> list[_Role]:
    roles = []
    for place, written in enumerate(as_list(template.get(section) or [])):
        key = f"{_KEY}.{section}.{place}"
        check_keys(written, ("role", "begin", "end", "prompt", "generate", "api_role"), key)
        name = text_at(written.get("role"), f"{key}.role")
        begin, end, prompt = (text_at(written.get(k, ""), f"{key}.{k}") for k in ("begin", "end", "prompt"))
        name = role_named(name) or name
        api_role = role_named(written.get("api_role", name))
        if api_role is None and "api_role" in written:
            raise InputError(f"{key}.api_role is {written['api_role']!r}. Use SYSTEM, HUMAN or BOT.")
        roles.append(_Role(name, begin, end, prompt, bool(written.get("generate")), api_role or "user"))
    return roles
