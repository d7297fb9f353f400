"""What the model is shown of a long history."""

import re
from collections.abc import Iterator, Sequence

from hbench.agents.records import ChatHistoryItem
from hbench.records import Message

# AgentBench's measure of size, which needs no tokenizer: up to seven letters, or one other character.
_SEGMENT = re.compile(r"[^\W\d_]{1,7}|[^ \n]")


def segments(messages: Sequence[Message]) -> int:
    return sum(len(_SEGMENT.findall(message.content)) for message in messages)


def shortenings(history: Sequence[ChatHistoryItem], opening: int) -> Iterator[tuple[list[Message], int]]:
    """The whole history, then ever shorter ones, each with the number of messages that it leaves out.

    The `opening` items, which the task gave before the model's first turn, always stay, as does the
    latest exchange. The first exchange goes last, since some tasks ask their question only then.
    """
    exchanges: list[list[ChatHistoryItem]] = []
    for item in history[opening:]:
        if not exchanges or (item.role == "agent" and exchanges[-1][-1].role == "user"):
            exchanges.append([])
        exchanges[-1].append(item)
    yield _messages(history), 0
    cuts = [(1, end) for end in range(2, len(exchanges))] + [(0, len(exchanges) - 1)] * (len(exchanges) > 1)
    for start, end in cuts:
        before, gone, after = (
            [item for exchange in part for item in exchange]
            for part in (exchanges[:start], exchanges[start:end], exchanges[end:])
        )
        notice = ChatHistoryItem("user", f"[NOTICE] {len(gone)} messages are omitted.")
        yield _messages([*history[:opening], *before, notice, *after]), len(gone)


def _messages(history: Sequence[ChatHistoryItem]) -> list[Message]:
    """Neighbours of one role are joined, because many chat templates insist on taking turns."""
    messages: list[Message] = []
    for item in history:
        role, content = "user" if item.role == "user" else "assistant", item.content
        if messages and messages[-1].role == role:
            content = f"{messages.pop().content}\n\n{content}"
        messages.append(Message(role, content))
    return messages
