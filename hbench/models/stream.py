"""Time-stamped server-sent events to one timed reply."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import accumulate, pairwise

from msgspec import Struct

from hbench._clock import elapsed_ms
from hbench.models.bodies import PastLimit
from hbench.models.reasoning import answer_start
from hbench.models.transports.base import Exchange
from hbench.records import Reply, Timings, ToolCall

MAX_LINE_BYTES = 16 << 20


class Delta(Struct, kw_only=True):
    """What one event of a stream adds to the reply."""

    text: str = ""
    reasoning: str = ""
    # Parts of the call at each index. Without an index, a name begins a new call.
    tool_calls: tuple[tuple[int | None, ToolCall], ...] = ()
    whole_text: str | None = None  # replaces all text so far
    finish_reason: str | None = None  # "length" when the output limit cut the reply off
    unfinished: bool = False  # the event says that more will follow
    input_tokens: int | None = None
    output_tokens: int | None = None  # so far
    new_tokens: int | None = None  # in this event alone
    cached_tokens: int | None = None

    def as_reply(self) -> Reply:
        """The reply of which this is the only event."""
        return assemble([(0, self)], 0, Timings(sent_s=0, e2e_ms=0)).replace(timings=None)


class StrayText(ValueError):
    """A stream held something that is not a server-sent event."""


class ErrorEvent(Exception):
    """Carries the data of an event whose name is `error`."""


def is_json_lines(exchange: Exchange) -> bool:
    """Whether each line is an event, with no `data:` before it."""
    return any(kind in exchange.headers.get("content-type", "") for kind in ("ndjson", "jsonl"))


def events(exchange: Exchange) -> Iterator[tuple[int, bytes]]:
    """Each event's data, with the arrival time of the piece that completed it."""
    unfinished: list[bytes] = []
    data: list[bytes] = []
    data_ns, json_lines, is_error = 0, is_json_lines(exchange), False
    # The closing line ends let a last event count without its blank line.
    ending = (exchange.arrivals_ns[-1] if exchange.arrivals_ns else 0, b"\n\n")
    for arrived_ns, piece in [*zip(exchange.arrivals_ns, exchange.pieces, strict=True), ending]:
        if b"\n" not in piece:
            unfinished.append(piece)
            continue
        if unfinished:
            piece = b"".join([*unfinished, piece])
        *lines, rest = piece.split(b"\n")
        unfinished = [rest] if rest else []
        if len(piece) > MAX_LINE_BYTES and max(map(len, lines)) > MAX_LINE_BYTES:
            raise PastLimit(f"A line of the stream passed the limit of {MAX_LINE_BYTES >> 20} MiB.")
        for line in lines:
            if line.startswith((b"data:", b"\xef\xbb\xbfdata:")):
                data.append(line.partition(b":")[2].strip())
                data_ns = arrived_ns
            elif not line.strip():
                if is_error:
                    raise ErrorEvent(b"\n".join(data))
                if any(data):
                    yield data_ns, b"\n".join(data)
                data = []
            elif json_lines:
                yield arrived_ns, line
            elif line.startswith(b"event:"):
                is_error = line.partition(b":")[2].strip() == b"error"
            elif not line.startswith((b":", b"id:", b"retry:")):
                raise StrayText(line.decode(errors="replace"))


def assemble(deltas: Iterable[tuple[int, Delta]], sent_ns: int, timings: Timings) -> Reply:
    reply = Reply(timings=timings)
    texts: list[str] = []
    thoughts: list[str] = []
    texts_ns: list[int] = []
    outputs_ns: list[int] = []
    call_parts: list[tuple[int | None, ToolCall]] = []
    first_call_ns = whole_text = None
    for arrived_ns, delta in deltas:
        text = delta.text
        if delta.whole_text is not None:
            whole_text = delta.whole_text
            so_far = "".join(texts)
            if texts and not whole_text.startswith(so_far) and whole_text.startswith(texts[-1]):
                so_far = texts[-1]  # each event repeated all the text before it
            text = text or whole_text[len(so_far) :]
        # A role-only chunk can arrive before prefill ends, so it must not stop the clock.
        if text or delta.reasoning or delta.tool_calls:
            outputs_ns.append(arrived_ns)
        if text:
            texts.append(text)
            texts_ns.append(arrived_ns)
        if delta.reasoning:
            thoughts.append(delta.reasoning)
        if delta.tool_calls:
            call_parts += delta.tool_calls
            first_call_ns = first_call_ns or arrived_ns
        if delta.finish_reason:
            reply.finish_reason = delta.finish_reason
        if delta.output_tokens is not None:
            reply.output_tokens = delta.output_tokens
        elif delta.new_tokens is not None:
            reply.output_tokens = (reply.output_tokens or 0) + delta.new_tokens
        if delta.input_tokens is not None:
            reply.input_tokens = delta.input_tokens
        if delta.cached_tokens is not None:
            reply.cached_tokens = delta.cached_tokens

    reply.text, reply.reasoning = "".join(texts) if whole_text is None else whole_text, "".join(thoughts)
    reply.tool_calls = _tool_calls(call_parts)
    if outputs_ns:
        timings.ttft_ms = elapsed_ms(sent_ns, outputs_ns[0])
        timings.gaps_ms = [elapsed_ms(before, after) for before, after in pairwise(outputs_ns)]
    if answer_ns := _first_answer_ns(texts, texts_ns) or first_call_ns:
        timings.ttfa_ms = elapsed_ms(sent_ns, answer_ns)
    return reply


def _tool_calls(parts: list[tuple[int | None, ToolCall]]) -> list[ToolCall]:
    calls: dict[int, list[ToolCall]] = {}
    latest = -1
    for index, part in parts:
        latest = latest + bool(part.name) if index is None else index
        calls.setdefault(latest, []).append(part)
    # Some servers repeat the whole name in every part.
    return [
        ToolCall("".join(dict.fromkeys(part.name for part in call)), "".join(part.arguments for part in call))
        for _, call in sorted(calls.items())
    ]


def _first_answer_ns(texts: list[str], texts_ns: list[int]) -> int | None:
    start = answer_start("".join(texts))
    if start is None:
        return None
    index = bisect_right(list(accumulate(map(len, texts))), start) if start else 0
    return texts_ns[index] if index < len(texts_ns) else None
