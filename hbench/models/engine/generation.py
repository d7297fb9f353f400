"""Three ways to write replies. Each takes drafts from `waiting` and yields them as they finish."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import torch
from transformers import Cache, DynamicCache, DynamicLayer, EncoderDecoderCache
from transformers.modeling_outputs import BaseModelOutput

from hbench.models.engine.drafts import Draft, advance
from hbench.models.engine.network import Network
from hbench.models.engine.tree import PrefixTree

_GROWTH_TOKENS = 128


def _admit(waiting: deque[Draft], count: int) -> list[Draft]:
    drafts = [waiting.popleft() for _ in range(min(count, len(waiting)))]
    for draft in drafts:
        draft.begin()
    return drafts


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
        self.drafts: list[Draft] = []
        self.lengths: list[int] = []

    def add(self, draft: Draft, cached: Iterator[tuple[torch.Tensor, torch.Tensor]]) -> None:
        slot, length = len(self.drafts), len(draft.prompt)
        for place, (keys, values) in enumerate(cached):
            if place == len(self._layers):
                self._layers.append(_SlotLayer(self, keys, values))
            layer = self._layers[place]
            layer.reserve(length)
            layer.keys[slot, :, :length], layer.values[slot, :, :length] = keys, values
        self.drafts.append(draft)
        self.lengths.append(length)

    def remove(self, draft: Draft) -> None:
        slot, last = self.drafts.index(draft), len(self.drafts) - 1
        moved, length = self.drafts.pop(), self.lengths.pop()
        if slot != last:
            self.drafts[slot], self.lengths[slot] = moved, length
        for layer in self._layers:
            for store in (layer.keys, layer.values):
                store[slot] = store[last]
                if draft.error:  # a mask cannot hide a NaN from the slot's next row
                    store[last] = 0

    def step(self) -> torch.Tensor:
        network = self._network
        positions = network.tensor(self.lengths)
        self.cursor = torch.arange(len(positions), device=network.device), positions
        visible = torch.arange(max(self.lengths) + 1, device=network.device) <= positions[:, None]
        logits = network.logits(
            cache=Cache(layers=self._layers),
            input_ids=network.tensor([draft.tokens[-1:] for draft in self.drafts]),
            position_ids=positions[:, None],
            attention_mask=network.additive(visible)[:, None, None],
        )
        self.lengths = [length + 1 for length in self.lengths]
        return logits[:, -1]


def write_continuously(
    network: Network, tree: PrefixTree, waiting: deque[Draft], rows: int
) -> Iterator[Draft]:
    """A finished row leaves at once and the next prompt takes its slot."""
    slots = _Slots(network, min(rows, len(waiting)))
    while waiting or slots.drafts:
        while new := _admit(waiting, slots.size - len(slots.drafts)):
            prompts = [draft.prompt for draft in new]
            for done in tree.walk(prompts, [len(prompt) - 1 for prompt in prompts]):
                ready = [new[index] for _, index, _ in done.wanted]
                advance(ready, done.logits[[row for row, _, _ in done.wanted]])
                for draft, (_, index, _) in zip(ready, done.wanted, strict=True):
                    draft.cached_tokens = tree.shared_tokens(index)
                    if not draft.done:
                        slots.add(draft, tree.keys_and_values(index))
            yield from (draft for draft in new if draft.done)
        if slots.drafts:
            advance(slots.drafts, slots.step())
            for draft in [draft for draft in slots.drafts if draft.done]:
                slots.remove(draft)
                yield draft


def write_seq2seq(network: Network, waiting: deque[Draft], rows: int) -> Iterator[Draft]:
    """A batch at a time, which finished rows leave."""
    while drafts := _admit(waiting, rows):
        tokens, mask = network.padded([draft.prompt for draft in drafts])
        states = network.model.get_encoder()(input_ids=tokens, attention_mask=mask).last_hidden_state
        cache = EncoderDecoderCache(DynamicCache(), DynamicCache())
        last = [[network.model.generation_config.decoder_start_token_id]] * len(drafts)
        while drafts:
            logits = network.logits(
                cache=cache,
                encoder_outputs=BaseModelOutput(last_hidden_state=states),
                attention_mask=mask,
                decoder_input_ids=network.tensor(last),
            )
            advance(drafts, logits[:, -1])
            if finished := [draft for draft in drafts if draft.done]:
                running = network.tensor([row for row, draft in enumerate(drafts) if not draft.done])
                cache.batch_select_indices(running)
                states, mask = states[running], mask[running]
                drafts = [draft for draft in drafts if not draft.done]
                yield from finished
            last = [draft.tokens[-1:] for draft in drafts]


def write_plainly(network: Network, waiting: deque[Draft], rows: int) -> Iterator[Draft]:
    """Through the model's own `generate`, which suits every architecture."""
    seq2seq = network.checkpoint.seq2seq
    while waiting:
        count = min(rows, len(waiting)) if network.ignores_padding else 1
        # Every row runs for as long as the longest, so each must have that much of the window left.
        drafts = _admit(waiting, _with_room(network, [waiting[row] for row in range(count)]))
        tokens, mask = network.padded([draft.prompt for draft in drafts], left=not seq2seq)
        steering = _Steering(drafts)
        network.model.generate(
            input_ids=tokens,
            attention_mask=mask,
            max_new_tokens=max(draft.limit for draft in drafts),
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
        yield from drafts


def _with_room(network: Network, drafts: list[Draft]) -> int:
    """How many of the first drafts can share a batch."""
    window = None if network.checkpoint.seq2seq else network.checkpoint.window
    longest = limit = 0
    for count, draft in enumerate(drafts):
        longest, limit = max(longest, len(draft.prompt)), max(limit, draft.limit)
        if count and window and longest + limit > window:
            return count
    return len(drafts)


class _Steering:
    """Leaves the choice of tokens and the decision to stop with the drafts."""

    def __init__(self, drafts: list[Draft]) -> None:
        self._drafts = drafts

    def choose(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        running = [row for row, draft in enumerate(self._drafts) if not draft.done]
        if running:
            advance([self._drafts[row] for row in running], scores[running])
        forced = torch.full_like(scores, -torch.inf)
        forced[range(len(forced)), [(draft.tokens or [0])[-1] for draft in self._drafts]] = 0
        return forced

    def finished(self, input_ids: torch.Tensor, scores: Any, **kwargs: Any) -> torch.Tensor:
        return torch.tensor([draft.done for draft in self._drafts], device=input_ids.device)
