"""Likelihoods from a server that returns the log-probability of each token of a prompt."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite

from hbench.errors import InputError, RunError
from hbench.models.api import ApiModel
from hbench.models.base import Pair
from hbench.records import Likelihood, Reply

# They differ in the last word alone.
_TRIALS = ("One, two, three, four", "One, two, three, and")
_ROUNDING = 0.3  # between two passes in half precision


@dataclass(frozen=True)
class PromptToken:
    text: str
    logprob: float | None  # None for the first, which nothing precedes
    best: float | None = None  # the log-probability of the likeliest token in its place, if given


class NoLogprobs(ValueError):
    """A reply lacks the prompt's log-probabilities."""


class PromptLogprobs(ApiModel, ABC):
    """A served model that can score text. Its protocol writes `ask_logprobs`."""

    @abstractmethod
    async def ask_logprobs(self, text: str) -> Reply:
        """A reply with the prompt's `PromptToken`s in `details["prompt"]`."""

    def check_likelihood(self) -> None:
        self.check()
        if (fault := self.try_logprobs()) is not None:
            raise InputError(
                f"inferencer=ppl needs the log-probabilities of a prompt, and {self.endpoint().url} {fault}. "
                "Use a server that gives them, such as vLLM, or model=hf_local, or inferencer=gen."
            )

    def try_logprobs(self) -> str | None:
        """What is wrong with the server's log-probabilities, if anything."""
        lasts = []
        for text in _TRIALS:
            try:
                reply = asyncio.run(self.ask_logprobs(text))
            except RunError as error:  # no run has begun yet
                raise InputError(str(error)) from None
            if reply.error is not None:
                ignored = NoLogprobs.__name__ in reply.error
                return "ignores the request for them" if ignored else f"refuses to give them ({reply.error})"
            lasts.append(reply.details["prompt"][-1].best)
        # What was likeliest in a place cannot depend on the token that then stood there.
        if None not in lasts and abs(lasts[0] - lasts[1]) > _ROUNDING:
            return "gives them shifted by a position, so every score would be wrong"
        return None

    async def loglikelihood(self, pairs: Sequence[Pair]) -> list[Likelihood] | Reply:
        found, replies = [], dict[str, Reply]()
        for pair in pairs:
            context, continuation = self.as_scored(*pair)
            whole = await self.ask_logprobs(context + (continuation or ""))
            if whole.error is not None:
                return whole
            tokens: list[PromptToken] = whole.details["prompt"]
            start = _start_by_text(tokens, continuation) if context and continuation is not None else 1
            if start is None:
                if context not in replies:
                    replies[context] = await self.ask_logprobs(context)
                if replies[context].error is not None:
                    return replies[context]
                start = _start_by_context(tokens, replies[context].details["prompt"])
            if not (scored := tokens[start:]):
                return Reply(error="There is no token to score after the first.", error_kind="request")
            known = all(each.best is not None for each in scored)
            found.append(
                Likelihood(
                    logprob=sum(each.logprob or 0 for each in scored),
                    tokens=len(scored),
                    context_tokens=start,
                    greedy=all((each.logprob or 0) >= (each.best or 0) for each in scored) if known else None,
                )
            )
        return found


def checked(tokens: list[PromptToken]) -> Reply:
    """The reply that `ask_logprobs` gives for these tokens."""
    values = [each.logprob for each in tokens[1:]]
    if not tokens or not all(isinstance(value, int | float) and isfinite(value) for value in values):
        raise NoLogprobs("a token of the prompt has no log-probability")
    return Reply(details={"prompt": tokens})


def _start_by_text(tokens: list[PromptToken], continuation: str) -> int | None:
    """The continuation's first token, found by text. Beyond ASCII a token may be part of a character."""
    text, start = "", len(tokens)
    while start > 1 and len(text) < len(continuation):
        start -= 1
        text = tokens[start].text + text
    return start if text == continuation and continuation.isascii() else None


def _start_by_context(tokens: list[PromptToken], context: list[PromptToken]) -> int:
    """The continuation's first token, found from the context's tokens. One that spans the join counts."""
    pairs = enumerate(zip(tokens, context, strict=False))
    same = next((at for at, (one, other) in pairs if one.text != other.text), len(context))
    return max(1, min(same, len(tokens) - 1))
