"""Sends work down the quickest path that is right for it, and survives running out of memory."""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import torch

from hbench._settings import as_list
from hbench.models.local.checkpoint import Checkpoint
from hbench.models.local.generation import (
    Generation,
    Sampling,
    write_continuously,
    write_plainly,
    write_seq2seq,
)
from hbench.models.local.network import Network, out_of_memory
from hbench.models.local.reading import Reader
from hbench.models.local.scoring import Span, score_plain, score_seq2seq, score_shared
from hbench.models.local.tree import PrefixTree

_log = logging.getLogger(__name__)
NO_MEMORY = "Out of memory with a batch of one. Lower model.max_seq_len, or choose a smaller model.dtype."
# Settings of a model's generation_config.json that change greedy text, and that only `generate` applies.
_NEEDS_GENERATE = (
    *("forced_bos_token_id", "suppress_tokens", "begin_suppress_tokens", "bad_words_ids", "sequence_bias"),
    *("no_repeat_ngram_size", "encoder_no_repeat_ngram_size", "min_length", "min_new_tokens"),
)

_Writer = Callable[[deque[Generation], int], Iterator[Generation]]


class Engine:
    def __init__(
        self,
        checkpoint: Checkpoint,
        device: str,
        dtype: str,
        options: dict[str, Any],
        onednn: bool,
        images: bool,
    ) -> None:
        self.network = Network(checkpoint, device, dtype, options, onednn, images)
        self._tree = PrefixTree(self.network)
        self._defaults = self.network.model.generation_config
        ends = self._defaults.eos_token_id
        ends = [*as_list(ends), checkpoint.tokenizer.eos_token_id]
        self.end_tokens = frozenset(token for token in ends if token is not None)
        # The trial also takes the first pass's start-up costs off the clock.
        if not self._sharing_works():
            self.network.shares_up_to = 0

    def sampling(self, temperature: float | None, top_p: float | None, top_k: int | None) -> Sampling:
        """The sampling settings. Without a temperature, the model's own apply."""
        usual = self._defaults
        if temperature is None and usual.do_sample:
            temperature, top_p, top_k = usual.temperature or 1.0, top_p or usual.top_p, top_k or usual.top_k
        penalty = usual.repetition_penalty
        return Sampling(temperature=temperature or 0.0, top_p=top_p, top_k=top_k, repetition_penalty=penalty)

    @torch.inference_mode()
    def score(self, spans: Sequence[Span], batch_size: int) -> None:
        network = self.network
        shared = [span for span in spans if len(span.inputs) <= network.shares_up_to]
        rest = [span for span in spans if len(span.inputs) > network.shares_up_to]
        while True:
            rows = min(network.rows(batch_size), len(spans))
            try:
                if shared:
                    score_shared(self._tree, shared)
                    shared = []
                return (score_seq2seq if network.checkpoint.seq2seq else score_plain)(network, rest, rows)
            except (RuntimeError, MemoryError) as error:
                if not out_of_memory(error):
                    raise
            if not self._shrink(rows):
                raise MemoryError(NO_MEMORY)

    @torch.inference_mode()
    def write(self, generations: Sequence[Generation], batch_size: int) -> Iterator[Generation]:
        """Every generation, as it finishes."""
        while generations:
            for generation in self._routed(generations, batch_size):
                if not generation.outgrown:
                    yield generation
            generations = [generation for generation in generations if generation.outgrown]

    def _routed(self, generations: Sequence[Generation], batch_size: int) -> Iterator[Generation]:
        network = self.network
        quick: list[Generation] = []
        writer: _Writer = partial(write_continuously, network, self._tree)
        has_images = any(generation.images for generation in generations)
        if has_images or any(getattr(self._defaults, name, None) for name in _NEEDS_GENERATE):
            pass
        elif network.checkpoint.seq2seq:
            quick, writer = list(generations), partial(write_seq2seq, network)
        else:
            quick = [
                generation
                for generation in generations
                if len(generation.prompt) + generation.limit <= network.shares_up_to
            ]
        yield from self._written(quick, writer, batch_size)
        taken = set(quick)
        rest = [generation for generation in generations if generation not in taken]
        yield from self._written(rest, partial(write_plainly, network), batch_size)

    def _written(
        self, generations: list[Generation], writer: _Writer, batch_size: int
    ) -> Iterator[Generation]:
        unfinished = dict.fromkeys(generations)
        while unfinished:
            rows = min(self.network.rows(batch_size), len(unfinished))
            try:
                with closing(writer(deque(unfinished), rows)) as finishing:  # type: ignore[type-var]
                    for generation in finishing:
                        del unfinished[generation]
                        yield generation
                return
            except (RuntimeError, MemoryError) as error:
                if not out_of_memory(error):
                    raise
            # Outside the handler, whose traceback would keep the tensors alive.
            if not self._shrink(rows):
                generation = next(iter(unfinished))
                generation.error = NO_MEMORY
                del unfinished[generation]
                yield generation

    def _shrink(self, rows: int) -> bool:
        self._tree.forget()
        return self.network.shrink(rows)

    @torch.inference_mode()
    def _sharing_works(self) -> bool:
        """Try the quick paths against the plain one, since a config cannot tell all that a model does."""
        network = self.network
        a, b, c, d, e, f = (network.checkpoint.encode("One, two, three and four.") * 6)[:6]
        plain, shared = ([Span([a], [b, c, d]), Span([a, e], [f, b, c]), Span([d], [a, e])] for _ in range(2))
        (score_seq2seq if network.checkpoint.seq2seq else score_plain)(network, plain, len(plain))
        if not network.shares_up_to:
            return False
        greedy = Sampling(temperature=0, top_p=None, top_k=None, repetition_penalty=None)
        settings: dict[str, Any] = {"place": 0, "limit": 2, "seed": 0, "end_tokens": frozenset()}
        generations = deque(
            Generation(reader=Reader(network.checkpoint, span.context), sampling=greedy, **settings)
            for span in shared
        )
        try:
            score_shared(self._tree, shared)
            list(write_continuously(network, self._tree, generations, len(generations)))
        except Exception as error:  # whatever the architecture makes of a cache or mask it does not expect
            _log.debug("The cache of %s cannot be shared: %r", type(network.model).__name__, error)
            return False
        finally:
            self._tree.forget()
        return all(
            abs(one.logprob - other.logprob) <= network.rounding * max(1, abs(one.logprob))
            for one, other in zip(plain, shared, strict=True)
        )
