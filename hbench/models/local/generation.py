"""Generates replies token by token: sampling, stopping, timing, and three ways to batch."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import pairwise
from math import inf, isfinite
from typing import Any

import torch
from transformers import (
    Cache,
    DynamicCache,
    DynamicLayer,
    EncoderDecoderCache,
    RepetitionPenaltyLogitsProcessor,
    TopKLogitsWarper,
    TopPLogitsWarper,
)
from transformers.modeling_outputs import BaseModelOutput

from hbench._process import elapsed_ms, epoch_s, now_ns, raise_if_interrupted
from hbench.models.base import NOT_A_NUMBER
from hbench.models.local.network import Network
from hbench.models.local.reading import Reader
from hbench.models.local.tree import PrefixTree
from hbench.models.reasoning import split_reasoning
from hbench.records import Reply, Timings, TokenLogprobs

_TOKENS_TO_SEE_REASONING = 16
_TOKENS_BETWEEN_STOP_CHECKS = 8
_GROWTH_TOKENS = 128


@dataclass(frozen=True, kw_only=True)
class Sampling:
    temperature: float
    top_p: float | None
    top_k: int | None
    repetition_penalty: float | None


@dataclass(kw_only=True, eq=False)
class Generation:
    place: int  # among the requests
    reader: Reader
    limit: int
    reasoning_limit: int = 0  # takes the place of `limit` once the reply is seen to reason
    sampling: Sampling
    seed: int
    end_tokens: frozenset[int]
    stops: Sequence[str] = ()
    stop_at: Callable[[str], int | None] = lambda answer: None  # asked once the answer has one of `stops`
    images: dict[str, Any] = field(default_factory=dict)  # the processor's inputs; such a prompt runs alone
    context_cut: bool = False
    top_logprobs: int | None = None  # how many of the likeliest tokens to keep at each position
    cached_tokens: int | None = None
    tokens: list[int] = field(default_factory=list)
    finish_reason: str | None = None
    error: str | None = None
    outgrown: bool = False  # its new limit is more than its batch can hold, so it must begin again

    def __post_init__(self) -> None:
        self.checkpoint, self.prompt = self.reader.checkpoint, self.reader.prompt

    def begin(self, room: float) -> None:
        """Start the clock, and afresh after an earlier attempt. The batch can hold `room` tokens of reply."""
        self.tokens, self.finish_reason, self.cached_tokens = [], None, None
        self._room, self.outgrown, self._stop_pending = room, False, False
        self._chosen_ns: list[int] = []
        self._distributions: list[tuple[float, list[int], list[float]]] = []
        self._generator: torch.Generator | None = None
        self._began_ns = now_ns()

    @property
    def done(self) -> bool:
        return self.finish_reason is not None or self.error is not None or self.outgrown

    def reply(self, tidy: Callable[[Reply], Reply] = lambda reply: reply) -> Reply:
        ended_ns = self._chosen_ns[-1] if self._chosen_ns else now_ns()
        timings = Timings(sent_s=epoch_s(self._began_ns), e2e_ms=elapsed_ms(self._began_ns, ended_ns))
        if self.error:
            return Reply(error=self.error, error_kind="server", timings=timings)
        timings.ttft_ms = elapsed_ms(self._began_ns, self._chosen_ns[0])
        timings.gaps_ms = [elapsed_ms(before, after) for before, after in pairwise(self._chosen_ns)]
        tokens = self.tokens[:-1] if self.tokens[-1] in self.end_tokens else self.tokens
        reply = Reply(
            text=self.reader.text(tokens),
            finish_reason=self.finish_reason,
            input_tokens=len(self.prompt),
            output_tokens=len(self.tokens),
            cached_tokens=self.cached_tokens,
            token_source="tokenizer",
            context_cut=self.context_cut,
            timings=timings,
            top_logprobs=self._spelled_distributions(),
        )
        reply, start = tidy(reply), self.reader.answer_start(tokens)
        self.reader.finish(reply, tokens)
        answered = bool(reply.text or reply.tool_calls)
        if answered and start < len(tokens):
            timings.ttfa_ms = elapsed_ms(self._began_ns, self._chosen_ns[start])
        # Where calls in a form of the model's own are all its answer, their start is not known.
        if reply.reasoning and not (answered and start == len(tokens)):
            reply.reasoning_tokens = start
        return reply

    def _keep_distribution(self, token: int, logits: torch.Tensor) -> None:
        logprobs = logits.float().log_softmax(-1)
        top = logprobs.topk(min(self.top_logprobs or 0, len(logprobs)))
        self._distributions.append((logprobs[token].item(), top.indices.tolist(), top.values.tolist()))

    def _spelled_distributions(self) -> list[TokenLogprobs]:
        spell = self.checkpoint.spelling
        return [
            TokenLogprobs(
                token=spell(token),
                logprob=logprob,
                # JSON has no infinity.
                top=[
                    (spell(other), value)
                    for other, value in zip(others, values, strict=True)
                    if isfinite(value)
                ],
            )
            for token, (logprob, others, values) in zip(self.tokens, self._distributions, strict=False)
        ]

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
            return
        count = len(self.tokens)
        may_grow = self.reasoning_limit > self.limit and count in (_TOKENS_TO_SEE_REASONING, self.limit)
        if may_grow and self.reader.reasons(self.tokens):
            self.limit, self.outgrown = self.reasoning_limit, self.reasoning_limit > self._room
        elif count >= self.limit:
            self.finish_reason = "length"

    def _has_stopped(self) -> bool:
        if not self.stops:
            return False
        # Whether a stop string ends the answer can depend on what follows it, so it is weighed again.
        if not self._stop_pending or len(self.tokens) % _TOKENS_BETWEEN_STOP_CHECKS:
            tail = self.checkpoint.decode(self.tokens[-max(len(stop.encode()) for stop in self.stops) - 2 :])
            if not any(stop in tail for stop in self.stops):
                return False
        answer = split_reasoning(self.reader.text(self.tokens))[
            1
        ]  # a stop string inside reasoning ends nothing
        self._stop_pending = any(stop in answer for stop in self.stops)
        return self._stop_pending and self.stop_at(answer) is not None


def _advance(
    generations: Sequence[Generation], logits: torch.Tensor, raw: torch.Tensor | None = None
) -> None:
    """Give each generation its next token, from its row of `logits`. `raw` is those before any ban."""
    raise_if_interrupted()
    rows = [generation._scores(row) for generation, row in zip(generations, logits.float(), strict=True)]
    scores, tokens = (each.tolist() for each in torch.stack(rows).max(-1))
    at_ns = now_ns()
    for row, (generation, score, token) in enumerate(zip(generations, scores, tokens, strict=True)):
        if not isfinite(score):
            generation.error = NOT_A_NUMBER
            continue
        if generation.top_logprobs is not None:
            generation._keep_distribution(token, (logits if raw is None else raw)[row])
        generation._take(token, at_ns)


def _admit(waiting: deque[Generation], count: int, room: Callable[[Generation], float]) -> list[Generation]:
    generations = [waiting.popleft() for _ in range(min(count, len(waiting)))]
    for generation in generations:
        generation.begin(room(generation))
    return generations


class _SlotLayer(DynamicLayer):
    """One layer's keys and values, a slot for each running row, written in place."""

    keys: torch.Tensor
    values: torch.Tensor

    def __init__(self, slots: "_Slots", keys: torch.Tensor, values: torch.Tensor) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._slots, self.is_initialized = slots, True
        self.keys, self.values = (x.new_zeros(slots.size, x.shape[0], 0, x.shape[2]) for x in (keys, values))

    def reserve(self, length: int) -> None:
        if length > self.keys.shape[2]:
            more = (0, 0, 0, length + _GROWTH_TOKENS - self.keys.shape[2])
            self.keys, self.values = (torch.nn.functional.pad(x, more) for x in (self.keys, self.values))

    def update(self, key_states: Any, value_states: Any, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
        count, width = len(self._slots.lengths), max(self._slots.lengths) + 1
        self.reserve(width)
        rows, positions = (each.to(key_states.device) for each in self._slots.cursor)
        self.keys[rows, :, positions], self.values[rows, :, positions] = (
            key_states[:, :, 0],
            value_states[:, :, 0],
        )
        return self.keys[:count, :, :width], self.values[:count, :, :width]

    def get_seq_length(self) -> int:
        return max(self._slots.lengths)


class _Slots:
    """The running rows fill the first slots, so that a step reads them without copying."""

    def __init__(self, network: Network, size: int) -> None:
        self._network, self.size = network, size
        self._layers: list[Any] = []
        self.generations: list[Generation] = []
        self.lengths: list[int] = []

    def add(self, generation: Generation, cached: Iterator[tuple[torch.Tensor, torch.Tensor]]) -> None:
        slot, length = len(self.generations), len(generation.prompt)
        for place, (keys, values) in enumerate(cached):
            if place == len(self._layers):
                self._layers.append(_SlotLayer(self, keys, values))
            layer = self._layers[place]
            layer.reserve(length)
            layer.keys[slot, :, :length], layer.values[slot, :, :length] = keys, values
        self.generations.append(generation)
        self.lengths.append(length)

    def remove(self, generation: Generation) -> None:
        slot, last = self.generations.index(generation), len(self.generations) - 1
        moved, length = self.generations.pop(), self.lengths.pop()
        if slot != last:
            self.generations[slot], self.lengths[slot] = moved, length
        for layer in self._layers:
            for store in (layer.keys, layer.values):
                store[slot] = store[last]
                if generation.error:  # a mask cannot hide a NaN from the slot's next row
                    store[last] = 0

    def step(self) -> torch.Tensor:
        network = self._network
        positions = network.tensor(self.lengths)
        self.cursor = torch.arange(len(positions), device=network.device), positions
        visible = torch.arange(max(self.lengths) + 1, device=network.device) <= positions[:, None]
        logits = network.logits(
            cache=Cache(layers=self._layers),
            input_ids=network.tensor([generation.tokens[-1:] for generation in self.generations]),
            position_ids=positions[:, None],
            attention_mask=network.additive(visible)[:, None, None],
        )
        self.lengths = [length + 1 for length in self.lengths]
        return logits[:, -1]


def write_continuously(
    network: Network, tree: PrefixTree, waiting: deque[Generation], rows: int
) -> Iterator[Generation]:
    """Continuous batching: a finished row leaves at once, and the next prompt takes its slot."""
    slots = _Slots(network, min(rows, len(waiting)))
    while waiting or slots.generations:
        while new := _admit(
            waiting, slots.size - len(slots.generations), lambda each: network.shares_up_to - len(each.prompt)
        ):
            prompts = [generation.prompt for generation in new]
            for done in tree.walk(prompts, [len(prompt) - 1 for prompt in prompts]):
                ready = [new[index] for _, index, _ in done.wanted]
                _advance(ready, done.logits[[row for row, _, _ in done.wanted]])
                for generation, (_, index, _) in zip(ready, done.wanted, strict=True):
                    generation.cached_tokens = tree.shared_tokens(index)
                    if not generation.done:
                        slots.add(generation, tree.keys_and_values(index))
            yield from (generation for generation in new if generation.done)
        if slots.generations:
            _advance(slots.generations, slots.step())
            for generation in [generation for generation in slots.generations if generation.done]:
                slots.remove(generation)
                yield generation


def write_seq2seq(network: Network, waiting: deque[Generation], rows: int) -> Iterator[Generation]:
    """Generate with an encoder and decoder, a batch at a time, which finished rows leave."""
    while generations := _admit(waiting, rows, lambda each: inf):
        tokens, mask = network.padded([generation.prompt for generation in generations])
        states = network.model.get_encoder()(input_ids=tokens, attention_mask=mask).last_hidden_state
        cache = EncoderDecoderCache(DynamicCache(), DynamicCache())
        last = [[network.model.generation_config.decoder_start_token_id]] * len(generations)
        while generations:
            logits = network.logits(
                cache=cache,
                encoder_outputs=BaseModelOutput(last_hidden_state=states),
                attention_mask=mask,
                decoder_input_ids=network.tensor(last),
            )
            _advance(generations, logits[:, -1])
            if finished := [generation for generation in generations if generation.done]:
                running = network.tensor(
                    [row for row, generation in enumerate(generations) if not generation.done]
                )
                cache.batch_select_indices(running)
                states, mask = states[running], mask[running]
                generations = [generation for generation in generations if not generation.done]
                yield from finished
            last = [generation.tokens[-1:] for generation in generations]


def write_plainly(network: Network, waiting: deque[Generation], rows: int) -> Iterator[Generation]:
    """Generate through the model's own `generate`, which suits every architecture."""
    seq2seq = network.checkpoint.seq2seq
    while waiting:
        count = min(rows, len(waiting)) if not waiting[0].images and network.ignores_padding else 1
        # Every row runs for as long as the longest, so each must have that much of the window left.
        count = _with_room(network, [waiting[row] for row in range(count)])
        generations = _admit(waiting, count, lambda each: each.limit)
        tokens, mask = network.padded([generation.prompt for generation in generations], left=not seq2seq)
        steering = _Steering(generations)
        with ExitStack() as hooks:
            if any(generation.top_logprobs is not None for generation in generations):
                hooks.enter_context(network.model.register_forward_hook(steering.watch))
            network.model.generate(
                input_ids=tokens,
                attention_mask=mask,
                **{name: network.placed(value) for name, value in generations[0].images.items()},
                max_new_tokens=max(generation.limit for generation in generations),
                logits_processor=[steering.choose],
                stopping_criteria=[steering.finished],
                do_sample=False,
                num_beams=1,
                num_return_sequences=1,
                repetition_penalty=1.0,
                eos_token_id=None,
                forced_eos_token_id=None,
                stop_strings=None,
            )
        yield from generations


def _with_room(network: Network, generations: list[Generation]) -> int:
    """How many of the first generations can share a batch."""
    window = None if network.checkpoint.seq2seq else network.checkpoint.window
    longest = limit = 0
    for count, generation in enumerate(generations):
        longest, limit = max(longest, len(generation.prompt)), max(limit, generation.limit)
        if count and window and longest + limit > window:
            return count
    return len(generations)


class _Steering:
    """Hooks for transformers' `generate` that leave sampling and stopping to each `Generation`."""

    def __init__(self, generations: list[Generation]) -> None:
        self._drafts = generations
        self._raw: torch.Tensor | None = None

    def watch(self, module: Any, inputs: Any, output: Any) -> None:
        """Keep the model's own logits, which `generate` changes before `choose` sees them."""
        self._raw = output.logits[:, -1].clone()

    def choose(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        running = [row for row, generation in enumerate(self._drafts) if not generation.done]
        if running:
            raw = None if self._raw is None else self._raw[running]
            _advance([self._drafts[row] for row in running], scores[running], raw)
        forced = torch.full_like(scores, -torch.inf)
        forced[range(len(forced)), [(generation.tokens or [0])[-1] for generation in self._drafts]] = 0
        return forced

    def finished(self, input_ids: torch.Tensor, scores: Any, **kwargs: Any) -> torch.Tensor:
        return torch.tensor([generation.done for generation in self._drafts], device=input_ids.device)
