from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import cycle
from typing import Any

from hbench._settings import PositiveInt
from hbench._text import suggest
from hbench.errors import InputError
from hbench.records import Sample


@dataclass(kw_only=True)
class Dataset(ABC):
    """A source of samples. A subclass writes `load`."""

    name: str | None = None
    path: str | None = None
    limit: PositiveInt | None = None
    subsets: list[str] | None = None
    version: int = 1
    prompt: Any = None  # a prompt template; by default the question, with its options if it has any
    max_out_len: PositiveInt | None = None  # used when neither the row nor the model sets one
    stop: list[str] = field(default_factory=list)
    seed: int = 0

    @abstractmethod
    def load(self) -> Iterable[Sample]:
        """Every sample, in order. Subsets that `subsets` does not name may be left out."""

    def examples(self, subset: str | None) -> list[Sample] | None:
        """The rows that in-context examples come from; None to draw on the other samples."""
        return None

    def check(self, *, load_run: bool) -> None:  # noqa: B027 (optional to override)
        """Raise `InputError` now if this data cannot serve this kind of run."""

    def workload(self, salt: str, count: int | None) -> Iterator[Sample]:
        """Samples for a load run, without end. `count` of them will be sent, if that is known.

        `salt` differs for each warm-up, step and run; a generated set draws new prompts from it.
        """
        return cycle(self.samples)

    def workload_size(self) -> int:
        """How many requests a load run sends when it is given neither a count nor a duration."""
        return len(self.samples)

    def workload_identity(self) -> Any:
        """All that shapes a load run and does not show in `samples`, so that a resume can see it change."""
        return None

    def notes(self, *, load_run: bool) -> list[str]:
        """What the reader of the results should know about this data."""
        return []

    def release(self) -> None:  # noqa: B027 (optional to override)
        """Give back what `load` took hold of. Called once the run has ended, however it ended."""

    @property
    def label(self) -> str:
        return self.name or type(self).__name__.lower()

    @cached_property
    def unlimited_samples(self) -> list[Sample]:
        """The chosen subsets, before `limit`."""
        samples = [s if isinstance(s.id, str) else s.replace(id=str(s.id)) for s in self.load()]
        if self.subsets:
            present = {sample.subset for sample in samples if sample.subset}
            for subset in self.subsets:
                if subset not in present:
                    remedy = suggest(subset, present) if present else "Leave dataset.subsets out."
                    raise InputError(f"{self.label} has no subset {subset!r}. {remedy}")
            samples = [sample for sample in samples if sample.subset in self.subsets]
        if not samples:
            raise InputError(f"{self.path or self.label} has no rows. Give a dataset with at least one.")
        repeated, times = Counter(sample.id for sample in samples).most_common(1)[0]
        if times > 1:
            raise InputError(f"{self.label} has {times} samples with id {repeated!r}. Make the ids unique.")
        return samples

    @cached_property
    def samples(self) -> list[Sample]:
        """The samples of this run: the first `limit` of each chosen subset."""
        seen: Counter[str | None] = Counter()
        kept = []
        for sample in self.unlimited_samples:
            seen[sample.subset] += 1
            if self.limit is None or seen[sample.subset] <= self.limit:
                kept.append(sample)
        return kept
