"""The records that pass between the stages of a run.

They are stored as JSON with defaults left out, so a new field with a default keeps old folders readable.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Self

from msgspec import Struct, json, structs

Outcome = Literal["correct", "wrong", "scored", "unparsed", "truncated", "failed"]
ErrorKind = Literal[
    "auth",
    "connection",
    "context",
    "filtered",
    "protocol",
    "quota",
    "rate_limit",
    "request",
    "server",
    "timeout",
]


class _Record(Struct, omit_defaults=True):
    def replace(self, **changes: Any) -> Self:
        return structs.replace(self, **changes)


class Media(_Record):
    type: Literal["image", "video", "audio"]
    source: str  # an absolute path, or a URL that the server fetches
    digest: str | None = None  # of a file's bytes, so that a changed picture counts as changed data


class ToolCall(_Record):
    name: str
    arguments: str  # JSON as the model wrote it, which may be malformed
    id: str | None = None  # the server's, if it gave one

    def result(self, content: str, *, is_error: bool = False) -> "Message":
        """The message that gives the model this call's result."""
        return Message("tool", content, tool_call_id=self.id, is_error=is_error)


class ReasoningBlock(_Record, kw_only=True):
    """Reasoning as one wire protocol gave it, so that its codec can send it back unchanged."""

    protocol: str
    text: str = ""
    data: dict[str, Any] = {}  # such as a signature or encrypted content


class Message(_Record):
    role: str  # system, user, assistant or tool
    content: str
    media: tuple[Media, ...] = ()
    # An assistant's.
    tool_calls: tuple[ToolCall, ...] = ()
    reasoning: str = ""
    reasoning_blocks: tuple[ReasoningBlock, ...] = ()
    # A tool result's. Without an id, it answers the earliest call that has no result yet.
    tool_call_id: str | None = None
    is_error: bool = False


Prompt = str | list[Message]


def as_messages(prompt: Prompt) -> list[Message]:
    return [Message("user", prompt)] if isinstance(prompt, str) else list(prompt)


def media_of(prompt: Prompt) -> list[Media]:
    return [] if isinstance(prompt, str) else [media for message in prompt for media in message.media]


def with_call_ids(messages: list[Message]) -> list[Message]:
    """The conversation with an id on each tool call and result. Local models and some servers give none."""
    if not any(message.tool_calls for message in messages):
        return messages
    linked: list[Message] = []
    unanswered: list[str | None] = []
    for place, message in enumerate(messages):
        if message.tool_calls:
            # Nine letters and digits, which the strictest chat templates ask for.
            calls = [c.replace(id=c.id or f"c{place:04}n{n:03}") for n, c in enumerate(message.tool_calls)]
            message, unanswered = message.replace(tool_calls=tuple(calls)), [call.id for call in calls]
        elif message.role == "tool" and unanswered:
            message = message.replace(tool_call_id=message.tool_call_id or unanswered[0])
            unanswered = [id for id in unanswered if id != message.tool_call_id]
        linked.append(message)
    return linked


class Turn(_Record, kw_only=True):
    """One question of a conversation."""

    question: str
    reference: str | None = None
    max_out_len: int | None = None


class Sample(_Record, kw_only=True):
    """One row of a dataset."""

    id: str
    fields: dict[str, Any]  # what a prompt template's placeholders are filled from
    gold: Any = None  # None: inferred and timed, but not scored. With options, the right one's letter
    options: tuple[str, ...] = ()  # the texts of options A, B, C, ...
    select_all: bool = False  # a reply must choose every option that `gold` lists, and no other
    messages: tuple[Message, ...] = ()  # the conversation that ends in the question, as its file has it
    subset: str | None = None
    max_out_len: int | None = None
    media: tuple[Media, ...] = ()
    tools: tuple[dict[str, Any], ...] = ()  # function schemas: name, description, parameters
    turns: tuple[Turn, ...] = ()  # a whole conversation, its first question included
    input_len: int | None = None  # the prompt's intended length in tokens
    ignore_eos: bool = False  # hold the reply at max_out_len
    at_s: float | None = None  # a trace's arrival time


class Request(_Record, kw_only=True):
    """What is asked of a model, once."""

    id: str
    prompt: Prompt
    max_out_len: int
    dataset: str = ""
    gold: Any = None
    repeat: int = 0  # which of several draws for one sample
    seed: int | None = None
    stop: tuple[str, ...] = ()
    ignore_eos: bool = False
    tools: tuple[dict[str, Any], ...] = ()
    turns: tuple[Turn, ...] = ()
    input_len: int | None = None
    at_s: float | None = None
    usual_limit: bool = False  # max_out_len is the dataset's, which leaves no room for reasoning
    json_schema: dict[str, Any] | None = None  # the shape that the server is asked to hold the reply to
    dropped_examples: int = 0  # in-context examples removed to fit the model's window
    details: dict[str, Any] = {}  # an inferencer's own

    @property
    def key(self) -> tuple[str, int]:
        return self.id, self.repeat

    def followed_by(self, reply: "Reply", question: str | Sequence[Message]) -> Self:
        """The same conversation, with the whole reply, and then a question or its tool calls' results."""
        after = [Message("user", question)] if isinstance(question, str) else question
        return self.replace(prompt=[*as_messages(self.prompt), reply.as_message(), *after])


class Likelihood(_Record, kw_only=True):
    """How probable a model finds one continuation of one context."""

    logprob: float  # summed over the continuation's tokens
    tokens: int
    context_tokens: int = 0
    greedy: bool | None = None  # whether greedy decoding would have written it; None if not known
    context_cut: bool = False  # the context's start was dropped to fit the window


class Timings(_Record, kw_only=True):
    sent_s: float  # Unix time
    e2e_ms: float
    ttft_ms: float | None = None  # to the first generated output, reasoning included
    ttfa_ms: float | None = None  # to the first token of the answer
    gaps_ms: list[float] = []  # between the stream events that carried output
    # The reasoning was not streamed as it was written, so the pace and the gaps are the answer's alone.
    reasoning_hidden: bool = False
    # How many output tokens had been written when the pace began to be timed; None if that is not known.
    tokens_before_pace: float | None = 1
    queued_ms: float | None = None  # from the scheduled time to sending, in a paced run


class ServerTimings(_Record, kw_only=True):
    """A server's own account of one reply, as llama.cpp and Ollama give it."""

    prefill_ms: float
    decode_ms: float
    load_ms: float = 0.0  # getting the model ready
    draft_tokens: int | None = None  # of speculative decoding
    accepted_tokens: int | None = None


class TokenLogprobs(_Record, array_like=True):
    """One generated token, and the likeliest tokens in its place, each with its log-probability."""

    token: str
    logprob: float
    top: list[tuple[str, float]]


def token_text(token: bytes) -> str:
    """A token's spelling, with escapes for any part of a character."""
    return token.decode(errors="backslashreplace")


class _Response(_Record, kw_only=True):
    reasoning: str = ""
    reasoning_blocks: list[ReasoningBlock] = []
    finish_reason: str | None = None  # "length" when the output limit cut it off
    error_kind: ErrorKind | None = None
    input_tokens: int | None = None
    output_tokens: int | None = None  # reasoning included
    reasoning_tokens: int | None = None
    cached_tokens: int | None = None
    token_source: Literal["server", "tokenizer"] | None = None
    tool_calls: list[ToolCall] = []
    logprobs: list[float] | None = None  # one per option
    top_logprobs: list[TokenLogprobs] = []  # one per generated token, with model.top_logprobs
    served_model: str | None = None  # the model that the reply names
    server_timings: ServerTimings | None = None
    ran_on: bool = False  # a stop string ended the text, but the model wrote on to its output limit
    attempts: int = 1
    from_cache: bool = False  # an earlier run's reply, and so without timings
    context_cut: bool = False  # the prompt was shortened to fit the window
    details: dict[str, Any] = {}  # an inferencer's own, saved with the prediction


class Reply(_Response, kw_only=True):
    """What a model gave for one request. With `error` set, `text` is empty."""

    text: str = ""
    error: str | None = None
    timings: Timings | None = None
    turns: "list[Reply]" = []  # every model call behind this reply, when there were several

    def as_message(self) -> Message:
        """The assistant's turn in a conversation, with its tool calls and reasoning."""
        return Message(
            "assistant",
            self.text,
            tool_calls=tuple(self.tool_calls),
            reasoning=self.reasoning,
            reasoning_blocks=tuple(self.reasoning_blocks),
        )


class Prediction(_Response, kw_only=True):
    """A request and its reply, as saved."""

    id: str
    prompt: Prompt
    prediction: str | None
    error: str | None
    timings: Timings | None
    repeat: int = 0
    turns: list[Reply] = []
    asked_input_len: int | None = None
    asked_output_len: int | None = None  # set when the reply was to be held at this length
    dropped_examples: int = 0
    tools_offered: int = 0  # characters of JSON

    @classmethod
    def of(cls, request: Request, reply: Reply) -> Self:
        return cls(
            id=request.id,
            prompt=request.prompt,
            prediction=reply.text if reply.error is None else None,
            error=reply.error,
            timings=reply.timings,
            repeat=request.repeat,
            turns=reply.turns,
            asked_input_len=request.input_len,
            asked_output_len=request.max_out_len if request.ignore_eos else None,
            dropped_examples=request.dropped_examples,
            tools_offered=len(json.encode(request.tools)) if request.tools else 0,
            **{name: getattr(reply, name) for name in _Response.__struct_fields__},
        )

    @property
    def key(self) -> tuple[str, int]:
        return self.id, self.repeat

    @property
    def text(self) -> str:
        return self.prediction or ""

    @property
    def cut_off(self) -> bool:
        return self.finish_reason == "length"


class Score(_Record, kw_only=True):
    id: str
    outcome: Outcome
    score: float  # 0 to 1
    answer: Any
    gold: Any
    subset: str | None = None
    repeat: int = 0
    fuzzy: bool = False  # the answer is the nearest option by edit distance
    note: str | None = None  # why it failed, or how it was judged
    # Further metrics, each of which gets a summary row: a share from 0 to 1, or (count, out of).
    metrics: dict[str, float | tuple[float, float]] = {}
    repeats: "list[Score]" = []  # with several draws, each one's score; `score` is then their mean
    sample_digest: str | None = None  # of the question and gold, so that runs can be paired safely


class Figure(_Record, kw_only=True):
    """A metric of a whole set that is no mean of its samples' scores, such as perplexity."""

    metric: str
    value: float | None
    ci95: tuple[float, float] | None = None
    headline: bool = False


class Note(_Record):
    """A remark that is shown with the results. Workers' notes of one `text` have their counts added up."""

    text: str
    count: int | None = None  # shown before the text

    @classmethod
    def of(cls, note: "str | Note") -> "Note":
        """A plug-in may give plain text, in which a leading number is the count."""
        if isinstance(note, Note):
            return note
        count, _, rest = note.partition(" ")
        return cls(rest, int(count)) if count.isdecimal() else cls(note)

    def __str__(self) -> str:
        return self.text if self.count is None else f"{self.count} {self.text}"


class Traffic(_Record, kw_only=True):
    """Requests sent, answered and failed since the last such record."""

    sent: int = 0
    answered: int = 0
    failed: int = 0

    @classmethod
    def of(cls, reply: Reply) -> Self:
        return cls(answered=1, failed=int(reply.error is not None))

    def add(self, other: Self) -> None:
        self.sent += other.sent
        self.answered += other.answered
        self.failed += other.failed


class ClientHealth(_Record, kw_only=True):
    """How well one hbench process kept up while it was timing requests."""

    duration_s: float
    cpu_share: float
    lag_mean_ms: float
    lag_p99_ms: float
    lag_max_ms: float
    details: dict[str, float] = {}


# Where a running task passes each record that it makes: a prediction, a score, or a report on its progress.
Emit = Callable[[Any], None]


class Entry(_Record, kw_only=True):
    """One model on one dataset, at one load, as listed in `run.json`."""

    model: str
    dataset: str
    file: str  # <model>/<dataset>.jsonl, under predictions/ and scores/
    fingerprint: dict[str, Any]
    job: int = 0  # its place in the experiment's list of jobs
    step: str | None = None  # its label in a load sweep or search
    load_run: bool = False
    load: dict[str, Any] = {}
    endpoint: str | None = None
    finished: bool = False  # inference ran to its end
    started_s: list[float] = []  # when inference began, and when each resume did
    client: list[ClientHealth] = []
    metric: str | None = None
    figures: list[Figure] = []
    notes: list[str] = []
    details: dict[str, Any] = {}

    @property
    def load_level(self) -> float:
        """The rate or concurrency, which orders the steps of a load sweep."""
        by = (self.step or "").partition("=")[0]
        return float(self.load.get(by) or self.load.get("rate") or self.load.get("concurrency") or 0)

    @property
    def place(self) -> dict[str, str]:
        """The model, dataset and step, with which each of the entry's rows in a summary begins."""
        return {"model": self.model, "dataset": self.dataset} | ({"step": self.step} if self.step else {})

    def note(self, *notes: str | Note) -> None:
        self.notes = list(dict.fromkeys([*self.notes, *map(str, notes)]))


def names_in(entries: Sequence[Entry]) -> tuple[list[str], list[str]]:
    """The models and the datasets, each once."""
    return list(dict.fromkeys(e.model for e in entries)), list(dict.fromkeys(e.dataset for e in entries))
