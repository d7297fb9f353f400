"""Runs many token sequences as one prefix tree, so that what they share is computed once.

The tree's nodes go through the model in depth-first order as a single row, with no padding. A mask lets
each see only its ancestors, and each has its depth as its position. Between passes the cache keeps only
the nodes that still have descendants to come.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any

import torch
from transformers import DynamicCache

from hbench.models.local.network import Network


@dataclass(frozen=True)
class Pass:
    """The logits that one forward pass gave."""

    logits: torch.Tensor
    wanted: list[tuple[int, int, int]]  # (row of `logits`, sequence, position in it)


class _Nodes:
    def __init__(self, sequences: Sequence[list[int]], wanted_from: Sequence[int], known: list[int]) -> None:
        order = sorted(range(len(sequences)), key=sequences.__getitem__)
        # A node whose logits are wanted must be computed again, even if its keys and values are known.
        self.known = min(_common(known, sequences[order[0]]), *wanted_from)
        self.tokens = known[: self.known]
        self.depths = list(range(self.known))
        self.paths: dict[int, list[int]] = {}
        self.shared: dict[int, int] = {}
        self.wanted: dict[int, list[tuple[int, int]]] = {}
        ends: dict[int, int] = {}
        path, previous = list(range(self.known)), known[: self.known]
        for index in order:
            sequence = sequences[index]
            self.shared[index] = shared = _common(previous, sequence)
            ends |= dict.fromkeys(path[shared:], len(self.tokens))
            path = [*path[:shared], *range(len(self.tokens), len(self.tokens) + len(sequence) - shared)]
            self.tokens += sequence[shared:]
            self.depths += range(shared, len(sequence))
            for position in range(wanted_from[index], len(sequence)):
                self.wanted.setdefault(path[position], []).append((index, position))
            self.paths[index], previous = path, sequence
        self.last = previous
        # Where each node's subtree ends. The last path stays open, for the next call to build on.
        self.ends = [ends.get(node, len(self.tokens) + 1) for node in range(len(self.tokens))]


class PrefixTree:
    def __init__(self, network: Network) -> None:
        self._network = network
        self.forget()

    def forget(self) -> None:
        self._cache = DynamicCache()
        self._known: list[int] = []

    def walk(self, sequences: Sequence[list[int]], wanted_from: Sequence[int]) -> Iterator[Pass]:
        """The logits at each sequence's positions from its `wanted_from` on."""
        network = self._network
        self._nodes = nodes = _Nodes(sequences, wanted_from, self._known)
        self._known = []  # until the walk is complete
        tokens, depths, ends = map(network.tensor, (nodes.tokens, nodes.depths, nodes.ends))
        self._live = torch.arange(nodes.known, device=network.device)
        self._keep(self._live)
        count = len(nodes.tokens) - nodes.known
        step = ceil(count / ceil(count / network.tokens_per_pass))
        for start in range(nodes.known, len(nodes.tokens), step):
            stop = min(start + step, len(nodes.tokens))
            new = torch.arange(start, stop, device=network.device)
            self._live = live = torch.cat([self._live, new])
            visible = (live <= new[:, None]) & (new[:, None] < ends[live])
            kept = [node for node in range(start, stop) if node in nodes.wanted]
            logits = network.logits(
                keep=network.tensor(kept) - start,
                cache=self._cache,
                input_ids=tokens[None, start:stop],
                position_ids=depths[None, start:stop],
                attention_mask=network.additive(visible)[None, None],
            )
            if kept:
                yield Pass(logits[0], [(row, *use) for row, n in enumerate(kept) for use in nodes.wanted[n]])
            open_places = (ends[live] > stop).nonzero()[:, 0]
            if len(open_places) < len(live):
                self._keep(open_places)
                self._live = live[open_places]
        self._known = nodes.last

    def shared_tokens(self, sequence: int) -> int:
        """How many of its tokens had been computed for another sequence."""
        return self._nodes.shared[sequence]

    def keys_and_values(self, sequence: int) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        """Each layer's cache for a sequence whose last token was in the latest pass."""
        places = torch.searchsorted(self._live, self._network.tensor(self._nodes.paths[sequence]))
        for layer in self._layers():
            here = places.to(layer.keys.device)
            yield layer.keys[0].index_select(1, here), layer.values[0].index_select(1, here)

    def _keep(self, places: torch.Tensor) -> None:
        for layer in self._layers():
            here = places.to(layer.keys.device)
            layer.keys, layer.values = layer.keys.index_select(2, here), layer.values.index_select(2, here)

    def _layers(self) -> list[Any]:
        return list(self._cache.layers)


def _common(one: list[int], other: list[int]) -> int:
    differing = (at for at, (a, b) in enumerate(zip(one, other, strict=False)) if a != b)
    return next(differing, min(len(one), len(other)))
