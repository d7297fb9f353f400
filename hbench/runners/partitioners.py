"""Partitioners cut a job's items into pieces. A piece is what one worker takes at a time."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any

from hbench._settings import PositiveInt

_LONGEST_STRIPE = 64


@dataclass(kw_only=True)
class Partitioner(ABC):
    @abstractmethod
    def split(self, items: Sequence[Any], workers: int) -> list[Sequence[Any]]:
        """One model's items of one dataset, each in exactly one piece."""


@dataclass(kw_only=True)
class NaivePartitioner(Partitioner):
    def split(self, items: Sequence[Any], workers: int) -> list[Sequence[Any]]:
        return [items]


@dataclass(kw_only=True)
class SizePartitioner(Partitioner):
    size: PositiveInt = 256

    def split(self, items: Sequence[Any], workers: int) -> list[Sequence[Any]]:
        count = ceil(len(items) / self.size)
        return [items[len(items) * n // count : len(items) * (n + 1) // count] for n in range(count)]


@dataclass(kw_only=True)
class WorkersPartitioner(Partitioner):
    """Deals out short runs of rows.

    Neighbours often share a prompt prefix, which a cache can use; and a dataset's costly rows often
    lie together, which would leave one worker with them all.
    """

    tasks_per_worker: PositiveInt = 1

    def split(self, items: Sequence[Any], workers: int) -> list[Sequence[Any]]:
        count = min(len(items), workers * self.tasks_per_worker)
        stripe = max(1, min(_LONGEST_STRIPE, len(items) // max(1, count * _LONGEST_STRIPE)))
        pieces: list[list[Any]] = [[] for _ in range(count)]
        for number, start in enumerate(range(0, len(items), stripe)):
            pieces[number % count] += items[start : start + stripe]
        return list(pieces)
