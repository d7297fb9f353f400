"""A Hugging Face model in this process."""

import json
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from hbench._extras import require
from hbench._pretrained import collector_paused
from hbench._settings import digest, overrides
from hbench._text import first_line
from hbench.datasets import Dataset
from hbench.errors import InputError
from hbench.models.base import LocalModel, OnStart, Pair, pairs_of
from hbench.models.local.call_trial import unreadable_call
from hbench.models.local.checkpoint import Checkpoint, Source, folder_stamp
from hbench.models.local.effort import effort_arguments
from hbench.models.local.reading import Reader, opening_of
from hbench.records import Likelihood, Message, Prompt, Reply, Request, ToolCall, as_messages, media_of

if TYPE_CHECKING:
    from hbench.models.local.engine import Engine
    from hbench.models.local.generation import Generation

_LEAST_REPLY_TOKENS = 16
_SHARED_START_CHARACTERS = 200

# A model is pickled anew for each task, so what it has loaded lives with the process.
_checkpoint = lru_cache(maxsize=4)(collector_paused()(Checkpoint))
_engines: "dict[str, Engine]" = {}
_engine_lock = threading.RLock()


@dataclass(kw_only=True)
class HuggingFace(LocalModel):
    name: str = "google/flan-t5-small"
    revision: str | None = None
    device: str = "auto"
    dtype: Literal["auto", "float32", "bfloat16", "float16"] = "auto"
    chat_template: Literal["auto"] | bool = "auto"
    chat_template_args: dict[str, Any] = field(default_factory=dict)
    trust_remote_code: bool = False
    load_args: dict[str, Any] = field(default_factory=dict)
    processor_args: dict[str, Any] = field(default_factory=dict)
    onednn: bool = True

    fingerprint_id = "HuggingFace"
    _OPERATIONAL = frozenset({"batch_size", "device", "trust_remote_code"})

    def check(self) -> None:
        """Check the model without loading its weights, since with workers this process never runs it."""
        super().check()
        checkpoint = self._checkpoint
        if self.chat_template is True and not checkpoint.tokenizer.chat_template:
            raise InputError(
                f"{self.name} has no chat template. Use model.meta_template, or leave it on auto."
            )
        _ = self._template_arguments  # an effort may be refused
        self._found = {
            "contents": checkpoint.contents,
            "precision": self._placement()[1],
            "bos": checkpoint.tokenizer.convert_ids_to_tokens(checkpoint.lead),
        }

    def identity(self) -> dict[str, Any]:
        # Scoring again must work after the model has gone.
        identity: dict[str, Any] = super().identity() | getattr(self, "_found", {})
        if not self.processor_args:  # as in the runs stored before there was this setting
            identity.pop("processor_args", None)
        return identity

    def plan(self, requests: list[Request], dataset: Dataset) -> list[Request]:
        if media := [each for request in requests for each in media_of(request.prompt)]:
            from hbench.models.local import vision

            if self.chat_template is False or self.meta_template:
                raise InputError(
                    f"{dataset.label} has media, which only the model's own chat template can place. "
                    "Leave model.chat_template and model.meta_template unset."
                )
            if any(each.type == "image" for each in media):
                self._processor()
            vision.check_media(media)
        pairs = (pair for request in requests for pair in pairs_of(request))
        if self._checkpoint.seq2seq and any(not context or answer is None for context, answer in pairs):
            raise InputError(
                f"{self.name} is a sequence-to-sequence model, which gives a probability to an answer but "
                "none to a whole prompt or plain text. Set model.name to a causal model."
            )
        if with_tools := next((request for request in requests if request.tools), None):
            if self.preview(with_tools) == self.preview(with_tools.replace(tools=())):
                raise InputError(
                    f"{dataset.label} offers tools, but {self.name} has no chat template that shows them. "
                    "Choose a model that has."
                )
            if call := unreadable_call(self._checkpoint, self._templated):
                raise InputError(
                    f"{self.name} writes tool calls in a form that hf_local cannot read: {call[:200]!r}. "
                    "Serve it and use model=vllm_api, or give its tokenizer a response_template."
                )
        elif requests:
            self._longest_text(requests[0])  # a chat template may refuse a role
        return requests

    def fits(self, request: Request) -> bool:
        checkpoint = self._checkpoint
        if (window := self.max_seq_len or checkpoint.window) is None:
            return True
        room = window if checkpoint.seq2seq else self._prompt_room(request, window)
        marks = len(checkpoint.lead + checkpoint.trail)
        return self._lengths.within(self._longest_text(request), room - marks, self._count_tokens)

    def within_window(self, request: Request) -> Request:
        return request  # the limit gives way when the prompt is encoded

    def preview(self, request: Request) -> str:
        if not self._chats(request.prompt, scoring=False):
            return self.as_text(request.prompt)
        return self._templated(self.as_messages(request.prompt), request.tools, add_generation_prompt=True)

    def as_scored(self, context: Prompt, continuation: str | None) -> tuple[str, str | None]:
        if not self._chats(context, scoring=True):
            return super().as_scored(context, continuation)
        messages = self._meta.as_messages(context, keep_cue=True)
        if continuation is None:
            return self._templated(messages, ()), None
        cue = messages.pop().content if messages[-1].role == "assistant" else ""
        # The template opens the reply, where no model was trained to begin with a space.
        text = self._templated(messages, (), add_generation_prompt=True)
        return text + cue, continuation if cue else continuation.lstrip()

    def batches(self, requests: Sequence[Request]) -> Iterator[Sequence[Request]]:
        self._engine(requests)  # before any clock starts
        return super().batches([requests[place] for place in self._order(requests)])

    def generate(self, requests: Sequence[Request]) -> list[Reply]:
        replies = dict(self._replies(requests, lambda count: None))
        return [replies[place] for place in range(len(requests))]

    def generate_each(
        self, requests: Sequence[Request], on_start: OnStart
    ) -> Iterator[tuple[Request, Reply]]:
        if overrides(self, HuggingFace, "generate"):
            return super().generate_each(requests, on_start)
        return ((requests[place], reply) for place, reply in self._replies(requests, on_start))

    def _replies(self, requests: Sequence[Request], on_start: OnStart) -> Iterator[tuple[int, Reply]]:
        order = self._order(requests)
        pictured = [at for at in order if media_of(requests[at].prompt)]
        order = [at for at in order if not media_of(requests[at].prompt)]
        # Enough to keep the batch full, without holding a whole set's tokens before the first reply.
        at_once = 64 * self.batch_size
        with _engine_lock:
            engine = self._engine(requests)
            for start in range(0, len(order), at_once):
                generations = [
                    self._generation(engine, requests[at], at) for at in order[start : start + at_once]
                ]
                on_start(min(self.batch_size, len(generations)))
                for finished, generation in enumerate(engine.write(generations, self.batch_size)):
                    tidy = partial(self.tidy, request=requests[generation.place])
                    yield generation.place, generation.reply(tidy)
                    if finished + self.batch_size < len(generations):
                        on_start(1)
            for at in pictured:  # one at a time, since the pixels of each take tens of megabytes
                on_start(1)
                yield at, self._reply_to_images(engine, requests[at])

    def _reply_to_images(self, engine: "Engine", request: Request) -> Reply:
        from hbench.models.local import vision

        text, window = self.preview(request), self.max_seq_len or self._checkpoint.window
        try:
            tokens, images = vision.encode(self._processor(), text, media_of(request.prompt))
        except (OSError, ValueError) as error:  # such as half a file
            return Reply(error=f"Cannot prepare the images: {first_line(error)}", error_kind="request")
        if window and _crowds_out_the_reply(len(tokens), request, window):  # an image cannot lose its start
            error_text = f"The prompt and its images take {len(tokens):,} tokens of a window of {window:,}."
            return Reply(error=error_text, error_kind="context")
        generation = self._generation(engine, request, 0, tokens)
        generation.images = images
        (finished,) = engine.write([generation], 1)
        return finished.reply(partial(self.tidy, request=request))

    def loglikelihood(self, pairs: Sequence[Pair]) -> list[Likelihood]:
        from hbench.models.local.scoring import spans_of

        checkpoint, encode = self._checkpoint, lru_cache(None)(self._checkpoint.encode)
        laid_out = []
        for prompt, answer in pairs:
            context, continuation = self.as_scored(prompt, answer)
            tokens = checkpoint.marked(encode(context), templated=self._chats(prompt, scoring=True))
            scored = None if continuation is None else checkpoint.continuation(context, tokens, continuation)
            laid_out.append(spans_of(checkpoint, tokens, scored, self.max_seq_len or checkpoint.window))
        with _engine_lock:
            self._engine().score([span for spans, _ in laid_out for span in spans], self.batch_size)
        return [
            Likelihood(
                logprob=sum(span.logprob for span in spans),
                tokens=sum(len(span.scored) for span in spans),
                context_tokens=len(spans[0].context),
                greedy=all(span.greedy for span in spans),
                context_cut=cut,
            )
            for spans, cut in laid_out
        ]

    @cached_property
    def _source(self) -> Source:
        require("model=hf_local", "torch", "transformers")
        folder = Path(self.name).expanduser()
        if not folder.is_dir() and (folder.exists() or self.name.startswith(("/", ".", "~"))):
            raise InputError(f"{self.name} is no folder. Set model.name to a model's folder or its hub id.")
        name = str(folder.resolve()) if folder.is_dir() else self.name
        return Source(name, self.tokenizer, self.revision, self.trust_remote_code, folder_stamp(name))

    @property
    def _checkpoint(self) -> Checkpoint:
        return _checkpoint(self._source)

    def _processor(self) -> Any:
        from hbench.models.local.vision import processor_of

        return processor_of(self._checkpoint, json.dumps(self.processor_args, sort_keys=True))

    def _count_tokens(self, text: str) -> int:
        return self._checkpoint.count(text)

    def _placement(self) -> tuple[str, str]:
        from hbench.models.local.network import choose_device, choose_dtype

        device = choose_device(self.device)
        return device, choose_dtype(self.dtype, device, self._checkpoint)

    def _engine(self, requests: Sequence[Request] = ()) -> "Engine":
        with collector_paused():
            from hbench.models.local.engine import Engine
            from hbench.models.local.network import free_memory

        images = any(media_of(request.prompt) for request in requests)
        kind = self._checkpoint.auto_class(images=images)
        key = digest([self._source, kind, self.device, self.dtype, self.load_args, self.onednn])
        with _engine_lock:
            if key not in _engines:
                if _engines:
                    _engines.clear()
                    free_memory()
                _engines[key] = Engine(
                    self._checkpoint, *self._placement(), self.load_args, self.onednn, images
                )
            return _engines[key]

    def _chats(self, prompt: Prompt, *, scoring: bool) -> bool:
        if media_of(prompt):
            return True
        if self.chat_template == "auto":
            # Likelihood benchmarks are defined on plain text, and a server's completions score that too.
            wanted = not self.meta_template and not (scoring and isinstance(prompt, str))
        else:
            wanted = self.chat_template and not (scoring and prompt == "")
        return wanted and bool(self._checkpoint.tokenizer.chat_template)

    @cached_property
    def _template_arguments(self) -> dict[str, Any]:
        if self.reasoning_effort is None:
            return self.chat_template_args
        if not self._chats("", scoring=False):
            raise InputError(
                f"model.reasoning_effort needs a chat template, and {self.name} is run without one. "
                "Leave it unset."
            )
        switches = effort_arguments(self.reasoning_effort, self.name, self._checkpoint.tokenizer)
        for key, value in switches.items():
            if self.chat_template_args.get(key, value) != value:
                raise InputError(
                    f"model.chat_template_args.{key} contradicts model.reasoning_effort. Set only one."
                )
        return self.chat_template_args | switches

    def _templated(self, messages: list[Message], tools: Sequence[dict[str, Any]], **options: Any) -> str:
        arguments = options | self._template_arguments
        owner, turns = self._checkpoint.tokenizer, list(map(_template_message, messages))
        if media_of(messages):
            owner = self._processor()
            for turn, message in zip(turns, messages, strict=True):
                images = [{"type": "image"} for _ in message.media]
                turn["content"] = [*images, {"type": "text", "text": message.content}]
        try:
            text = owner.apply_chat_template(
                turns,
                tools=[{"type": "function", "function": schema} for schema in tools] or None,
                tokenize=False,
                **arguments,
            )
        except Exception as error:  # a template raises what it likes
            raise InputError(
                f"The chat template of {self.name} refuses the prompt ({error}). "
                "Change dataset.prompt, or set model.chat_template=false."
            ) from None
        return str(text)

    def _order(self, requests: Sequence[Request]) -> list[int]:
        """The order to answer in: prompts that start alike together, longest first, to pad little."""
        texts = ["\n".join(message.content for message in as_messages(each.prompt)) for each in requests]
        starts = [text[:_SHARED_START_CHARACTERS] for text in texts]
        sharers = Counter(text[:_SHARED_START_CHARACTERS] for text in set(texts))
        keys = [
            (start * (sharers[start] > 1), -len(text), text)
            for start, text in zip(starts, texts, strict=True)
        ]
        return sorted(range(len(requests)), key=keys.__getitem__)

    def _generation(
        self, engine: "Engine", request: Request, place: int, tokens: list[int] | None = None
    ) -> "Generation":
        from hbench.models.local.generation import Generation

        checkpoint, text = self._checkpoint, self.preview(request)
        chats = self._chats(request.prompt, scoring=False)
        whole = tokens or checkpoint.marked(checkpoint.encode(text), templated=chats) or checkpoint.opening()
        prompt, window = whole, self.max_seq_len or checkpoint.window
        limits = [
            request.max_out_len,
            request.max_out_len if request.ignore_eos else self.reasoning_limit(request),
        ]
        if window and checkpoint.seq2seq:
            prompt, limits = checkpoint.last(whole, window), [min(limit, window) for limit in limits]
        elif window:
            # The reply gives way before the prompt does.
            if _crowds_out_the_reply(len(whole), request, window):
                prompt = checkpoint.last(whole, self._prompt_room(request, window))
            limits = [min(limit, window - len(prompt)) for limit in limits]
        stops = [stop for stop in self.stop_strings(request) if stop]
        # Special tokens are left out of the text, so as stop strings they are watched for by id.
        special = {checkpoint.special_tokens[stop] for stop in stops if stop in checkpoint.special_tokens}
        reader = Reader(
            checkpoint, prompt, opening_of(text), not (chats or checkpoint.seq2seq), request.tools
        )
        return Generation(
            place=place,
            reader=reader,
            limit=limits[bool(reader.opening)],
            reasoning_limit=limits[1],
            sampling=engine.sampling(self.temperature, self.top_p, self.top_k),
            seed=request.seed or 0,
            end_tokens=frozenset(() if request.ignore_eos else engine.end_tokens) | special,
            stops=stops,
            stop_at=lambda answer: self.stop_at(answer, request),
            context_cut=len(prompt) < len(whole),
            top_logprobs=self.top_logprobs,
        )


def _crowds_out_the_reply(prompt_tokens: int, request: Request, window: int) -> bool:
    return prompt_tokens + min(request.max_out_len, _LEAST_REPLY_TOKENS, window // 4) > window


def _template_message(message: Message) -> dict[str, Any]:
    """A message in the form that chat templates read."""
    calls = [
        {"id": call.id, "type": "function", "function": _template_call(call)} for call in message.tool_calls
    ]
    more = {"tool_calls": calls, "tool_call_id": message.tool_call_id, "reasoning_content": message.reasoning}
    return {"role": message.role, "content": message.content} | {
        key: each for key, each in more.items() if each
    }


def _template_call(call: ToolCall) -> dict[str, Any]:
    with suppress(ValueError):  # a template takes an object, and would quote JSON text a second time
        return {"name": call.name, "arguments": json.loads(call.arguments)}
    return {"name": call.name, "arguments": call.arguments}
