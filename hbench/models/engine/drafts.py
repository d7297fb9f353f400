"""A reply as it is written: choosing each token, knowing when to stop, and timing both."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from math import isfinite

import torch
from transformers import RepetitionPenaltyLogitsProcessor, TopKLogitsWarper, TopPLogitsWarper

from hbench._clock import elapsed_ms, epoch_s, now_ns
from hbench.models.base import NOT_A_NUMBER
from hbench.models.engine.checkpoint import Checkpoint
from hbench.models.reasoning import split_reasoning
from hbench.records import Reply, Timings

_ANCHOR_TOKENS = 4


@dataclass(frozen=True, kw_only=True)
class Sampling:
    temperature: float
    top_p: float | None
    top_k: int | None
    repetition_penalty: float | None


@dataclass(kw_only=True, eq=False)
class Draft:
    place: int  # among the requests
    checkpoint: Checkpoint
    prompt: list[int]
    limit: int
    sampling: Sampling
    seed: int
    end_tokens: frozenset[int]
    stops: Sequence[str]
    opening: str = ""  # the start of the reply, if the prompt has written it
    continues_prompt: bool = False  # its first word may need a space, which only the prompt's end reveals
    context_cut: bool = False
    cached_tokens: int | None = None
    tokens: list[int] = field(default_factory=list)
    finish_reason: str | None = None
    error: str | None = None

    def begin(self) -> None:
        """Start the clock, and afresh if an earlier attempt ran out of memory."""
        self.tokens, self.finish_reason = [], None
        self._chosen_ns: list[int] = []
        self._generator: torch.Generator | None = None
        self._began_ns = now_ns()

    @property
    def done(self) -> bool:
        return self.finish_reason is not None or self.error is not None

    def reply(self) -> Reply:
        ended_ns = self._chosen_ns[-1] if self._chosen_ns else now_ns()
        timings = Timings(sent_s=epoch_s(self._began_ns), e2e_ms=elapsed_ms(self._began_ns, ended_ns))
        if self.error:
            return Reply(error=self.error, error_kind="server", timings=timings)
        timings.ttft_ms = elapsed_ms(self._began_ns, self._chosen_ns[0])
        timings.gaps_ms = [elapsed_ms(before, after) for before, after in pairwise(self._chosen_ns)]
        return Reply(
            text=self._text(),
            finish_reason=self.finish_reason,
            input_tokens=len(self.prompt),
            output_tokens=len(self.tokens),
            cached_tokens=self.cached_tokens,
            token_source="tokenizer",
            context_cut=self.context_cut,
            timings=timings,
        )

    def _scores(self, logits: torch.Tensor) -> torch.Tensor:
        """Scores whose largest is the next token."""
        sampling, scores = self.sampling, logits[None]
        if sampling.repetition_penalty not in (None, 1):
            seen = self.tokens if self.checkpoint.seq2seq else self.prompt + self.tokens
            penalty = RepetitionPenaltyLogitsProcessor(float(sampling.repetition_penalty or 1))
            scores = penalty(torch.tensor([seen], dtype=torch.long, device=logits.device), scores)
        if not sampling.temperature:
            return scores[0]
        scores = scores / sampling.temperature
        if sampling.top_k and sampling.top_k > 0:
            scores = TopKLogitsWarper(sampling.top_k)(None, scores)
        if sampling.top_p and sampling.top_p < 1:
            scores = TopPLogitsWarper(sampling.top_p)(None, scores)
        # Gumbel noise from the request's own generator: no other row can change the draw.
        self._generator = self._generator or torch.Generator(logits.device).manual_seed(self.seed)
        noise = torch.empty_like(logits).exponential_(generator=self._generator)
        return scores[0] - noise.clamp_(min=torch.finfo(noise.dtype).tiny).log_()

    def _take(self, token: int, at_ns: int) -> None:
        self.tokens.append(token)
        self._chosen_ns.append(at_ns)
        if token in self.end_tokens or self._has_stopped():
            self.finish_reason = "stop"
        elif len(self.tokens) >= self.limit:
            self.finish_reason = "length"

    def _has_stopped(self) -> bool:
        if not self.stops:
            return False
        tail = self.checkpoint.decode(self.tokens[-max(len(stop.encode()) for stop in self.stops) - 2 :])
        if not any(stop in tail for stop in self.stops):
            return False
        answer = split_reasoning(self._text())[1]  # a stop string inside reasoning ends nothing
        return any(stop in answer for stop in self.stops)

    def _text(self) -> str:
        tokens = self.tokens[:-1] if self.tokens[-1] in self.end_tokens else self.tokens
        decode = self.checkpoint.decode
        anchor = self.prompt[-_ANCHOR_TOKENS:] if self.continues_prompt else []
        before, whole = decode(anchor), decode(anchor + tokens)
        return self.opening + (whole[len(before) :] if whole.startswith(before) else decode(tokens))


def advance(drafts: Sequence[Draft], logits: torch.Tensor) -> None:
    """Give each draft its next token, from its row of `logits`."""
    rows = [draft._scores(row) for draft, row in zip(drafts, logits.float(), strict=True)]
    scores, tokens = (each.tolist() for each in torch.stack(rows).max(-1))
    at_ns = now_ns()
    for draft, score, token in zip(drafts, scores, tokens, strict=True):
        if isfinite(score):
            draft._take(token, at_ns)
        else:
            draft.error = NOT_A_NUMBER
