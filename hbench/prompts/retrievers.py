import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

from hbench.datasets import Dataset
from hbench.prompts.template import PromptTemplate
from hbench.records import Request, Sample

_FALLBACK_OUT_LEN = 512


@dataclass(kw_only=True)
class Retriever(ABC):
    """Chooses a sample's in-context examples. A subclass writes `retrieve`.

    An inferencer receives it bound to a dataset, and asks it for `samples` and each one's `request`.
    """

    seed: int = 0

    @abstractmethod
    def retrieve(self, sample: Sample, pool: Sequence[Sample]) -> list[Sample]:
        """The examples to show before `sample`, out of `pool`."""

    def bind(self, dataset: Dataset, max_out_len: int | None, fits: Callable[[Request], bool]) -> Self:
        """A copy that serves `dataset`, for a model with this output limit and window."""
        bound = copy.copy(self)
        bound._dataset, bound._max_out_len, bound._fits = dataset, max_out_len, fits
        bound._template = PromptTemplate(dataset.prompt)
        bound._samples = None
        return bound

    def over(self, samples: list[Sample]) -> Self:
        """A copy that serves only these samples."""
        part = copy.copy(self)
        part._samples = samples
        return part

    def __post_init__(self) -> None:
        self._dataset: Dataset
        self._max_out_len: int | None
        self._fits: Callable[[Request], bool]
        self._template: PromptTemplate
        self._samples: list[Sample] | None

    @property
    def dataset(self) -> Dataset:
        return self._dataset

    @property
    def samples(self) -> list[Sample]:
        return self._dataset.samples if self._samples is None else self._samples

    def request(self, sample: Sample) -> Request:
        dataset = self._dataset
        return Request(
            id=sample.id,
            dataset=dataset.label,
            prompt=self._template.render(sample),
            max_out_len=sample.max_out_len or self._max_out_len or dataset.max_out_len or _FALLBACK_OUT_LEN,
            gold=sample.gold,
            stop=tuple(dataset.stop),
            ignore_eos=sample.ignore_eos,
            tools=sample.tools,
            turns=sample.turns,
            input_len=sample.input_len,
            at_s=sample.at_s,
        )


class ZeroRetriever(Retriever):
    def retrieve(self, sample: Sample, pool: Sequence[Sample]) -> list[Sample]:
        return []
