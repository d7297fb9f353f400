"""Has a chat template write a tool call, to see whether it reads back the same."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from itertools import takewhile

from hbench.errors import InputError
from hbench.models.local.checkpoint import Checkpoint
from hbench.models.local.reading import Reader
from hbench.models.reasoning import split_reasoning
from hbench.records import Message, Reply, ToolCall

_NAME = "get_weather"
_ARGUMENTS = {"city": "Oslo", "days": 2}
_TOOL = {
    "name": _NAME,
    "description": "The forecast.",
    "parameters": {
        "type": "object",
        "properties": {
            "city": {"type": "string", "description": "Where."},
            "days": {"type": "integer", "description": "How far ahead."},
        },
        "required": ["city"],
    },
}


def unreadable_call(checkpoint: Checkpoint, render: Callable[..., str]) -> str | None:
    """The call as the template writes it, if that cannot be read; None if it can, or if it writes none."""
    question = Message("user", "Will it rain?")

    def answered(text: str, *calls: ToolCall) -> str:
        with suppress(InputError):
            return render([question, Message("assistant", text, tool_calls=calls)], [_TOOL])
        return ""

    call = ToolCall(_NAME, json.dumps(_ARGUMENTS), "c0001n000")
    # Some templates take the arguments only as JSON text.
    whole = answered("", call) or answered("", call.replace(arguments=json.dumps(call.arguments)))
    whole = whole.removesuffix(answered("Perhaps.").rpartition("Perhaps.")[2])
    prompt = render([question], [_TOOL], add_generation_prompt=True)
    shared = "".join(
        a for a, _ in takewhile(lambda pair: pair[0] == pair[1], zip(prompt, whole, strict=False))
    )
    # The two may part inside a tag, as <think> and <tool_call> do.
    shared = re.sub(r"<[^<>]*\Z", "", shared)
    if "Oslo" not in (written := whole[len(shared) :].strip()):
        return None
    tokens, reader = checkpoint.encode(written), Reader(checkpoint, checkpoint.encode(shared), tools=[_TOOL])
    reply = Reply(text=split_reasoning(reader.text(tokens))[1])
    reader.finish(reply, tokens)
    with suppress(ValueError):
        if [(each.name, json.loads(each.arguments)) for each in reply.tool_calls] == [(_NAME, _ARGUMENTS)]:
            return None
    return written
