"""Reads a reply's tokens as text, in which the marks of reasoning and of tool calls still stand."""

import re
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from hbench.models.local.checkpoint import Checkpoint
from hbench.models.local.tool_text import CALL_MARKS, MALFORMED, calls_in, split_tool_calls, types_for
from hbench.models.reasoning import REASONING_MARKS, split_reasoning
from hbench.records import Reply

_ANCHOR_TOKENS = 4
_LONGEST_OPENING = 48
# gpt-oss has no closing mark for reasoning that leads to a call.
_BEFORE_CALL = re.compile(r"<\|end\|>(?=<\|start\|>assistant(?:<\|channel\|>\w+)? to=functions\.)")


def opening_of(prompt: str) -> str:
    """The mark with which a prompt's end opens the reasoning, if it does."""
    tails = (prompt[-size:] for size in range(1, _LONGEST_OPENING))
    return next((tail for tail in tails if split_reasoning(tail) == ("", "", True)), "")


@lru_cache(maxsize=4)
def _marks(checkpoint: Checkpoint) -> tuple[frozenset[int], frozenset[int]]:
    """The special tokens that are marks, and all the others."""
    marks, special = (*REASONING_MARKS, *CALL_MARKS), checkpoint.special_tokens
    kept = frozenset(token for text, token in special.items() if any(text in mark for mark in marks))
    return kept, frozenset({*special.values(), *checkpoint.tokenizer.all_special_ids} - kept)


@dataclass(frozen=True)
class Reader:
    """Reads the replies to one prompt."""

    checkpoint: Checkpoint
    prompt: list[int]
    opening: str = ""  # the start of the reply, if the prompt has written it
    continues_prompt: bool = False  # its first word may need a space, which only the prompt's end reveals
    tools: Sequence[dict[str, Any]] = ()

    def text(self, tokens: list[int]) -> str:
        """The reply, in a form that `split_reasoning` knows."""
        anchor = self.prompt[-_ANCHOR_TOKENS:] if self.continues_prompt else []
        before, whole = self._decode(anchor), self._decode(anchor + tokens)
        text = self.opening + (whole[len(before) :] if whole.startswith(before) else self._decode(tokens))
        if self.tools:
            text = _BEFORE_CALL.sub("</think>", text, count=1)
        if self._own_template is None or split_reasoning(text)[1] != text:
            return text
        message = self._parsed(tokens)
        if not (reasoning := message.get("reasoning_content") or message.get("thinking")):
            return text
        answered = "content" in message or "tool_calls" in message
        return f"<think>{reasoning}" + (f"</think>{message.get('content', '')}" if answered else "")

    def reasons(self, tokens: list[int]) -> bool:
        reasoning, _, unfinished = split_reasoning(self.text(tokens))
        return bool(reasoning) or unfinished

    def answer_start(self, tokens: list[int]) -> int:
        """How many tokens come before the answer's first."""
        reasoning, answer, _ = split_reasoning(text := self.text(tokens))
        if answer == text:
            return 0

        def has_begun(last: int) -> bool:
            so_far, begun, _ = split_reasoning(part := self.text(tokens[: last + 1]))
            return len(so_far) >= len(reasoning) and begun not in ("", part)

        return bisect_left(range(len(tokens)), True, key=has_begun)

    def finish(self, reply: Reply, tokens: list[int]) -> None:
        """Take the calls out of a reply whose reasoning is set apart, and then the special tokens."""
        if self.tools:
            if reply.finish_reason != "length" and (calls := calls_in(message := self._parsed(tokens))):
                reply.text, reply.tool_calls = message.get("content", ""), calls
            else:
                reply.text, reply.tool_calls = split_tool_calls(reply.text, self.tools)
        written = set(tokens)
        for mark in (text for text, token in self.checkpoint.special_tokens.items() if token in written):
            reply.text, reply.reasoning = reply.text.replace(mark, ""), reply.reasoning.replace(mark, "")

    def _decode(self, tokens: list[int]) -> str:
        marks, skipped = _marks(self.checkpoint)
        if marks.isdisjoint(tokens):
            return self.checkpoint.decode(tokens)
        return self.checkpoint.decode([token for token in tokens if token not in skipped], special=True)

    @property
    def _own_template(self) -> dict[str, Any] | None:
        return (
            None if self.continues_prompt else getattr(self.checkpoint.tokenizer, "response_template", None)
        )

    def _parsed(self, tokens: list[int]) -> dict[str, Any]:
        """The message that the model's own response template makes of a reply, if it can."""
        if not tokens or (template := self._own_template) is None:
            return {}
        parse, types = self.checkpoint.tokenizer.parse_response, types_for(template, self.tools)
        try:
            return dict(parse(tokens, prefix=self.prompt, tools=types))
        except MALFORMED:
            return {}
