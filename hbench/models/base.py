"""What every model has: settings, a context window, and one way to be asked."""

import asyncio
import re
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import asynccontextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Literal, Protocol

from hbench._settings import NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, settings_of
from hbench.datasets import Dataset
from hbench.errors import InputError
from hbench.files.tokenizer import count_tokens
from hbench.models.batching import Batcher
from hbench.models.reasoning import split_reasoning
from hbench.models.stops import stop_index
from hbench.prompts.meta import MetaTemplate
from hbench.records import Emit, Likelihood, Message, Note, Prompt, Reply, Request, as_messages

_BREAK = re.compile(r"\n\n(?<=\S\n\n)")
# The most tokens that joining two paragraphs can save, and add.
_SAVED_PER_JOIN, _ADDED_PER_JOIN = 2, 1
_PARAGRAPHS_KEPT = 50_000

# A context and the continuation to score. With None for that, the context itself is scored.
Pair = tuple[Prompt, str | None]
OnStart = Callable[[int], None]  # told how many requests have just been begun

NOT_A_NUMBER = "The model's output is not a number. Try model.dtype=bfloat16 or float32."
CUT_OFF_REASONS = ("length", "max_tokens", "max_output_tokens", "model_length")  # each API has its word

# Settings that runs of format 1 may lack, with the values under which such a run is the same run.
LATER_SETTINGS = {"reasoning_effort": None, "top_logprobs": None, "max_reasoning_len": 32_768, "onednn": True}

# Where a model lists its replies for the sample that is being answered.
CALLS: ContextVar[list[Reply] | None] = ContextVar("calls", default=None)


class Cache(Protocol):
    """The reply cache, as a model and a task see it."""

    async def ask(self, model: "Model", request: Request, send: "Send") -> Reply: ...

    def notes(self, under_test: Sequence[object]) -> list[Note]: ...


Send = Callable[[Request], Awaitable[Reply]]
# Set while a task of a run with `cache` is carried out, and so never in a load run.
CACHE: ContextVar[Cache | None] = ContextVar("cache", default=None)


class _LengthEstimator:
    """Says whether a text is within a number of tokens, mostly without tokenizing all of it.

    Few-shot prompts repeat their paragraphs, so each is counted once. A close call is counted whole.
    """

    def __init__(self) -> None:
        self._counts: dict[str, int] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"_counts": {}}

    def within(self, text: str, room: int, count: Callable[[str], int]) -> bool:
        if len(text.encode(errors="replace")) < room:  # no token is less than a byte
            return True
        if len(self._counts) > _PARAGRAPHS_KEPT:
            self._counts.clear()
        first, *rest = _BREAK.split(text)
        paragraphs = [first, *(f"\n\n{each}" for each in rest)]
        self._counts |= {each: count(each) for each in paragraphs if each not in self._counts}
        estimate = sum(self._counts[each] for each in paragraphs)
        joins = len(paragraphs) - 1
        close = estimate - _SAVED_PER_JOIN * joins <= room < estimate + _ADDED_PER_JOIN * joins
        return (count(text) if close else estimate) <= room


def pairs_of(request: Request) -> list[Pair]:
    """The (context, continuation) pairs that a likelihood request asks about; none for any other."""
    continuations = request.details.get("continuations", ())
    contexts = request.details.get("contexts") or [request.prompt] * len(continuations)
    return list(zip(contexts, continuations, strict=True))


@dataclass(kw_only=True)
class Model:
    """Settings that every model has. Building one is cheap and it can be pickled: loading comes later."""

    name: str | None = None
    max_out_len: PositiveInt | None = None
    max_seq_len: PositiveInt | None = None  # the context window, where the model does not state it
    temperature: NonNegativeFloat | None = 0.0
    top_p: PositiveFloat | None = None
    top_k: int | None = None
    stop: list[str] = field(default_factory=list)
    reasoning_effort: Literal["none", "minimal", "low", "medium", "high", "xhigh", "max"] | None = None
    max_reasoning_len: NonNegativeInt = 32_768  # beyond a dataset's usual limit, for a reply that reasons
    top_logprobs: PositiveInt | None = None
    tokenizer: str | None = None
    meta_template: dict[str, Any] | str | None = None
    batch_size: PositiveInt = 16  # requests in flight, or in one batch of a local model

    # Settings that cannot change an answer, and so may differ when a run is resumed.
    _OPERATIONAL: ClassVar[frozenset[str]] = frozenset()

    # Settings that this kind of model has no way to honour.
    unsupported_settings: ClassVar[tuple[str, ...]] = ()

    @property
    def label(self) -> str:
        name = self.name or type(self).__name__
        return Path(name).name if Path(name).is_absolute() else name

    async def ask(self, request: Request) -> Reply:
        """The reply to one request, from a local or a served model. A failure comes back in `Reply.error`."""
        raise InputError(f"{type(self).__name__} cannot be asked. Subclass ApiModel or LocalModel.")

    @asynccontextmanager
    async def connect(self, *, on_traffic: Emit = lambda traffic: None) -> AsyncIterator[Any]:
        """Keep the model ready for the `ask` calls inside."""
        yield None

    def check(self) -> None:
        """Raise `InputError` now if the model cannot be used, and fill in what it says about itself."""

    def identity(self) -> dict[str, Any]:
        """All that decides this model's answers. Needs no server and loads no weights."""
        return settings_of(self, self._OPERATIONAL)

    def notes(self) -> Sequence[str | Note]:
        """What the reader of the results should know about this model."""
        return []

    def plan(self, requests: list[Request], dataset: Dataset) -> list[Request]:
        """Check and adjust a job's requests, before any is sent."""
        for name in self.unsupported_settings:
            if getattr(self, name) is not None:
                raise InputError(
                    f"{type(self).__name__} has no way to honour model.{name}. "
                    "Leave it out, or use a chat protocol, such as model=vllm_api."
                )
        return list(map(self.within_window, requests))

    def check_likelihood(self) -> None:
        """Raise `InputError` now if the log-probabilities that `loglikelihood` would give cannot be had."""

    def fits(self, request: Request) -> bool:
        """Whether the prompt leaves its reply room in the window; True if that cannot be known."""
        if self.max_seq_len is None or self.tokenizer is None:
            return True
        room = self._prompt_room(request, self.max_seq_len) - framing_tokens(request)
        return self._lengths.within(self._longest_text(request), room, self._count_tokens)

    def within_window(self, request: Request) -> Request:
        """The request, with an output limit that the context window can hold. Servers refuse any other."""
        window = self.max_seq_len
        if window is None or self.tokenizer is None or request.ignore_eos or not request.max_out_len:
            return request
        text, room = self._longest_text(request), window - framing_tokens(request)
        if self._lengths.within(text, room - request.max_out_len, self._count_tokens):
            return request
        return request.replace(max_out_len=max(1, room - self._count_tokens(text)))

    def as_text(self, prompt: Prompt) -> str:
        """The prompt for a model that continues text."""
        return self._meta.as_text(prompt)

    def as_messages(self, prompt: Prompt) -> list[Message]:
        """The prompt for a model that chats."""
        return self._meta.as_messages(prompt)

    def as_scored(self, context: Prompt, continuation: str | None) -> tuple[str, str | None]:
        """The two texts whose likelihood is taken."""
        return self._meta.as_scored(context, continuation)

    def preview(self, request: Request) -> Prompt:
        """The prompt exactly as this model would receive it."""
        return self.as_text(request.prompt)

    def stop_strings(self, request: Request) -> list[str]:
        return list(dict.fromkeys([*self.stop, *request.stop]))

    def reasoning_limit(self, request: Request) -> int:
        """The output limit for a reply that turns out to reason. A limit that the user set is kept."""
        return request.max_out_len + (self.max_reasoning_len if request.usual_limit else 0)

    def stop_at(self, text: str, request: Request, *, ended: bool | None = None) -> int | None:
        """The index at which a stop string ends the answer `text`. `ended` is None until it is whole."""
        stops = self.stop_strings(request)
        return stop_index(text, stops, request, ended=ended) if stops else None

    def tidy(self, reply: Reply, request: Request) -> Reply:
        """Set reasoning apart, and end the answer at a stop string, which not every engine does."""
        reasoning, text, unfinished = split_reasoning(reply.text)
        reply.text, reply.reasoning = text, reply.reasoning or reasoning
        if unfinished and not reply.tool_calls:
            reply.finish_reason = "length"
        if (at := self.stop_at(text, request, ended=reply.finish_reason != "length")) is not None:
            reply.text, reply.finish_reason, reply.ran_on = text[:at], "stop", reply.finish_reason == "length"
        return reply

    @cached_property
    def _meta(self) -> MetaTemplate:
        return MetaTemplate(self.meta_template)

    @cached_property
    def _lengths(self) -> _LengthEstimator:
        return _LengthEstimator()

    def _count_tokens(self, text: str) -> int:
        return count_tokens(str(self.tokenizer), text)

    def _longest_text(self, request: Request) -> str:
        if pairs := pairs_of(request):
            return max(("".join(filter(None, self.as_scored(*pair))) for pair in pairs), key=len)
        shown = self.preview(request)
        return shown if isinstance(shown, str) else "\n\n".join(message.content for message in shown)

    def _prompt_room(self, request: Request, window: int) -> int:
        """The tokens left for the prompt. A generous output limit may claim only a quarter of the window."""
        return window - min(request.max_out_len, window // 4)


def framing_tokens(request: Request) -> int:
    """An allowance for what a server adds: a BOS, and a chat template that cannot be seen from here."""
    return 2 if pairs_of(request) else 32 + 8 * len(as_messages(request.prompt))


@dataclass(kw_only=True)
class LocalModel(Model, ABC):
    """A model that answers in this process, a batch at a time."""

    _OPERATIONAL = frozenset({"batch_size"})

    _batcher = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_batcher": None}

    @abstractmethod
    def generate(self, requests: Sequence[Request]) -> list[Reply]:
        """A reply for each request, in order."""

    async def ask(self, request: Request) -> Reply:
        """Requests that are asked at the same time share a batch."""
        cache = CACHE.get()
        return await (cache.ask(self, request, self._ask_anew) if cache else self._ask_anew(request))

    async def _ask_anew(self, request: Request) -> Reply:
        loop = asyncio.get_running_loop()
        if self._batcher is None or self._batcher.loop is not loop:
            self._batcher = Batcher(self.generate, self.batch_size, lambda traffic: None)
        reply: Reply = await self._batcher.ask(request)
        if (calls := CALLS.get()) is not None:
            calls.append(reply)
        return reply

    @asynccontextmanager
    async def connect(self, *, on_traffic: Emit = lambda traffic: None) -> AsyncIterator[Batcher]:
        """Report the traffic of the `ask` calls inside, and stop any batch left running at the end."""
        outer, batcher = self._batcher, Batcher(self.generate, self.batch_size, on_traffic)
        self._batcher = batcher
        try:
            yield batcher
        finally:
            self._batcher = outer
            await batcher.aclose()

    def generate_each(
        self, requests: Sequence[Request], on_start: OnStart
    ) -> Iterator[tuple[Request, Reply]]:
        """Each reply as soon as it is complete, in any order."""
        for batch in self.batches(requests):
            on_start(len(batch))
            yield from zip(batch, self.generate(batch), strict=True)

    def batches(self, requests: Sequence[Request]) -> Iterator[Sequence[Request]]:
        """The requests, in the groups in which they are best answered together."""
        for start in range(0, len(requests), self.batch_size):
            yield requests[start : start + self.batch_size]

    def loglikelihood(self, pairs: Sequence[Pair]) -> list[Likelihood]:
        """How probable each (context, continuation) is, in order."""
        raise InputError(f"{self.label} gives no log-probabilities. Use inferencer=gen.")
