from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from hbench._settings import NonNegativeFloat, PositiveFloat, PositiveInt, settings_of
from hbench.datasets import Dataset
from hbench.errors import InputError
from hbench.models.reasoning import split_reasoning
from hbench.models.tokens import count_tokens
from hbench.prompts.meta import MetaTemplate
from hbench.records import Likelihood, Message, Prompt, Reply, Request


@dataclass(kw_only=True)
class Model:
    """Settings that every model has. Building one is cheap and it can be pickled: loading comes later."""

    name: str | None = None
    max_out_len: PositiveInt | None = None
    max_seq_len: PositiveInt | None = None  # the window, where the model does not state it
    temperature: NonNegativeFloat | None = 0.0
    top_p: PositiveFloat | None = None
    top_k: int | None = None
    stop: list[str] = field(default_factory=list)
    tokenizer: str | None = None
    meta_template: dict[str, Any] | None = None

    # Settings that cannot change an answer, and so may differ when a run is resumed.
    _OPERATIONAL: ClassVar[frozenset[str]] = frozenset()

    @property
    def label(self) -> str:
        name = self.name or type(self).__name__
        return Path(name).name if Path(name).is_absolute() else name

    def check(self) -> None:
        """Raise `InputError` now if the model cannot be used, and fill in what it says about itself."""

    def identity(self) -> dict[str, Any]:
        """All that decides this model's answers. Needs no server and loads no weights."""
        return settings_of(self, self._OPERATIONAL)

    def notes(self) -> list[str]:
        """What the reader of the results should know about this model."""
        return []

    def plan(self, requests: list[Request], dataset: Dataset) -> list[Request]:
        """A last look at a job's requests, before any is sent."""
        return requests

    def fits(self, request: Request) -> bool:
        """Whether the prompt and its reply fit the window; True if that cannot be known."""
        if self.max_seq_len is None or self.tokenizer is None:
            return True
        length = count_tokens(self.tokenizer, self.as_text(request.prompt))
        return length + request.max_out_len <= self.max_seq_len

    def as_text(self, prompt: Prompt) -> str:
        """The prompt for a model that continues text."""
        return MetaTemplate(self.meta_template).as_text(prompt)

    def as_messages(self, prompt: Prompt) -> list[Message]:
        """The prompt for a model that chats."""
        return MetaTemplate(self.meta_template).as_messages(prompt)

    def preview(self, request: Request) -> Prompt:
        """The prompt exactly as this model would receive it."""
        return self.as_text(request.prompt)

    def stop_strings(self, request: Request) -> list[str]:
        return list(dict.fromkeys([*self.stop, *request.stop]))

    def tidy(self, reply: Reply, request: Request) -> Reply:
        """Set reasoning apart, and end the answer at a stop string, which not every engine does."""
        reasoning, text, unfinished = split_reasoning(reply.text)
        reply.text, reply.reasoning = text, reply.reasoning or reasoning
        if unfinished:
            reply.finish_reason = "length"
        stops = [at for stop in self.stop_strings(request) if stop and (at := text.find(stop)) >= 0]
        if stops:
            reply.text, reply.finish_reason = text[: min(stops)], "stop"
        return reply


@dataclass(kw_only=True)
class LocalModel(Model, ABC):
    """A model that answers in this process, a batch at a time."""

    batch_size: PositiveInt = 16

    _OPERATIONAL = frozenset({"batch_size"})

    @abstractmethod
    def generate(self, requests: Sequence[Request]) -> list[Reply]:
        """A reply for each request, in order."""

    def batches(self, requests: Sequence[Request]) -> Iterator[Sequence[Request]]:
        """The requests, in the groups in which they are best answered together."""
        for start in range(0, len(requests), self.batch_size):
            yield requests[start : start + self.batch_size]

    def loglikelihood(self, pairs: Sequence[tuple[Prompt, str]]) -> list[Likelihood]:
        """How probable each (context, continuation) is, in order."""
        raise InputError(f"{self.label} gives no log-probabilities. Use inferencer=gen.")
