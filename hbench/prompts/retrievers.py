"""Choosing in-context examples, and fitting them to the model's window."""

import copy
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from math import inf
from typing import Any, Self

from hbench._settings import NonNegativeInt, derive_seed
from hbench.datasets import Dataset
from hbench.errors import InputError
from hbench.prompts.template import PromptTemplate, with_system
from hbench.records import Prompt, Request, Sample, as_messages

_FALLBACK_OUT_LEN = 512


class _Binding:
    """A dataset, its template and a model's limits, with what is worked out once for all samples."""

    def __init__(self, dataset: Dataset, max_out_len: int | None, fits: Callable[[Request], bool]) -> None:
        self.dataset, self.max_out_len, self.fits = dataset, max_out_len, fits
        self.template = PromptTemplate(dataset.prompt_template, self._known_columns)
        self.fewest_examples: float = inf  # that were found for any sample so far
        self._pools: dict[str | None, list[Sample]] = {}
        # By identity, because the ids of examples and of samples may coincide. The pools keep them alive.
        self._questions: dict[int, str] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pools": {}, "_questions": {}}  # identities do not survive pickling

    def pool(self, subset: str | None) -> list[Sample]:
        if subset not in self._pools:
            pool = self.dataset.examples(subset)
            if pool is None:
                solved = (each for each in self.dataset.unlimited_samples if each.gold is not None)
                pool = [each for each in solved if each.subset == subset]
            self._pools[subset] = pool
            self._questions |= {id(each): self.template.question(each) for each in pool}
        return self._pools[subset]

    def question(self, sample: Sample) -> str:
        return self._questions.get(id(sample)) or self.template.question(sample)

    @cached_property
    def _columns(self) -> set[str]:
        return {name for sample in self.dataset.unlimited_samples for name in sample.fields}

    def _known_columns(self) -> set[str]:
        return self._columns


@dataclass(kw_only=True)
class Retriever(ABC):
    """Chooses a sample's in-context examples. A subclass writes `retrieve`.

    An inferencer receives it bound to a dataset, and asks it for `samples` and each one's `request`.
    """

    seed: int = 0

    @abstractmethod
    def retrieve(self, sample: Sample, pool: Sequence[Sample]) -> list[Sample]:
        """The examples to show before `sample`, out of `pool`. The last are the first to be dropped."""

    def bind(self, dataset: Dataset, max_out_len: int | None, fits: Callable[[Request], bool]) -> Self:
        """A copy that serves `dataset`, for a model with this output limit and window."""
        bound = copy.copy(self)
        bound._binding, bound._samples = _Binding(dataset, max_out_len, fits), None
        if dataset.prompt is not None:
            bound.template.check(dataset.samples[0])
        return bound

    def over(self, samples: list[Sample]) -> Self:
        """A copy that serves only these samples."""
        part = copy.copy(self)
        part._samples = samples
        return part

    def __post_init__(self) -> None:
        self._binding: _Binding
        self._samples: list[Sample] | None

    @property
    def dataset(self) -> Dataset:
        return self._binding.dataset

    @property
    def template(self) -> PromptTemplate:
        return self._binding.template

    @property
    def samples(self) -> list[Sample]:
        return self.dataset.samples if self._samples is None else self._samples

    def examples(self, sample: Sample) -> list[Sample]:
        """The sample's in-context examples, less any that asks its own question."""
        return self._others(sample, self.retrieve(sample, self._binding.pool(sample.subset)))

    def request(self, sample: Sample) -> Request:
        """The request to generate an answer, with as many examples as fit."""
        return self.fitted(sample, lambda shown: self.asking(sample, self.template.render(sample, shown)))

    def asking(self, sample: Sample, prompt: Prompt) -> Request:
        """The sample's request, with this prompt."""
        dataset = self.dataset
        usual = dataset.usual_out_len(sample) or _FALLBACK_OUT_LEN
        limit = sample.max_out_len or self._binding.max_out_len or usual
        if dataset.system and sample.turns and as_messages(prompt)[0].role != "system":
            prompt = with_system(prompt, sample.fields.get("system"))  # a conversation keeps its own
        return Request(
            id=sample.id,
            dataset=dataset.label,
            prompt=with_system(prompt, dataset.system_prompt),
            json_schema=dataset.reply_schema,
            max_out_len=limit,
            usual_limit=not (sample.max_out_len or self._binding.max_out_len or sample.ignore_eos),
            gold=sample.gold,
            stop=tuple(dataset.stop),
            ignore_eos=sample.ignore_eos,
            tools=sample.tools,
            turns=sample.turns,
            input_len=sample.input_len,
            at_s=sample.at_s,
        )

    def fitted(self, sample: Sample, build: Callable[[Sequence[Sample]], Request]) -> Request:
        """The request that `build` makes with as many examples as fit the context window."""
        examples = self.examples(sample)
        kept = len(examples)
        self._binding.fewest_examples = min(self._binding.fewest_examples, kept)
        request = build(examples)
        while kept and not self._binding.fits(request):
            kept -= 1
            request = build(examples[:kept])
        request.dropped_examples = len(examples) - kept
        return request

    def notes(self) -> list[str]:
        """What the reader of the results should know about the requests built so far."""
        return []

    def _others(self, sample: Sample, ranked: Iterable[Sample], k: int | None = None) -> list[Sample]:
        question = self._binding.question
        own = question(sample)
        return list(islice((each for each in ranked if question(each) != own), k))


class ZeroRetriever(Retriever):
    fingerprint_id = "ZeroRetriever"

    def retrieve(self, sample: Sample, pool: Sequence[Sample]) -> list[Sample]:
        return []

    def examples(self, sample: Sample) -> list[Sample]:
        return []  # and the dataset's examples, which may be absent, are never read


@dataclass(kw_only=True)
class RankingRetriever(Retriever):
    """Shows the first `k` rows of a ranking."""

    k: NonNegativeInt = 5

    @abstractmethod
    def ranked(self, sample: Sample, pool: Sequence[Sample]) -> Iterable[Sample]:
        """The pool, best first. Only its start is read."""

    def retrieve(self, sample: Sample, pool: Sequence[Sample]) -> list[Sample]:
        return self._others(sample, self.ranked(sample, pool), self.k)

    def examples(self, sample: Sample) -> list[Sample]:
        if not self.k:
            return []
        pool = self._binding.pool(sample.subset)
        return self.retrieve(sample, pool) if pool else []

    def notes(self) -> list[str]:
        if (fewest := self._binding.fewest_examples) < self.k:
            return [f"retriever.k is {self.k}, but some samples had only {fewest} examples."]
        return []


@dataclass(kw_only=True)
class FixedRetriever(RankingRetriever):
    """The first `k` rows for every sample, or the rows at the places in `ids`."""

    ids: list[NonNegativeInt] | None = None

    fingerprint_id = "FixedRetriever"

    def ranked(self, sample: Sample, pool: Sequence[Sample]) -> Iterable[Sample]:
        return pool

    def examples(self, sample: Sample) -> list[Sample]:
        if self.ids is None:
            return super().examples(sample)
        pool = self._binding.pool(sample.subset)
        if (last := max(self.ids, default=-1)) >= len(pool):
            raise InputError(f"retriever.ids has {last}, but there are {len(pool)} examples. Count from 0.")
        return self._others(sample, (pool[place] for place in self.ids))

    def notes(self) -> list[str]:
        return super().notes() if self.ids is None else []


class RandomRetriever(RankingRetriever):
    """Draws examples at random for each sample. Neither `limit` nor the samples' order changes a draw."""

    fingerprint_id = "RandomRetriever"

    def ranked(self, sample: Sample, pool: Sequence[Sample]) -> Iterable[Sample]:
        draw = random.Random(derive_seed(self.seed, "examples", sample.id))
        drawn: set[int] = set()
        while len(drawn) < len(pool):
            if (place := draw.randrange(len(pool))) not in drawn:
                drawn.add(place)
                yield pool[place]
