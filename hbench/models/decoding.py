"""Decodes a server's time-stamped bytes into a timed reply, or into a failure of a known kind."""

import json
import re
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import msgspec
from msgspec import Struct

from hbench._process import elapsed_ms, epoch_s
from hbench._secrets import scrub, scrub_unmistakable
from hbench._text import well_formed
from hbench.http.exchange import Exchange
from hbench.models.base import CUT_OFF_REASONS
from hbench.models.reasoning import answer_start, find_pace
from hbench.records import ErrorKind, ReasoningBlock, Reply, ServerTimings, Timings, TokenLogprobs, ToolCall

_MAX_DEPTH = 100
_STRING = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_decode = msgspec.json.Decoder().decode

_MAX_LINE_BYTES = 16 << 20

ParseWhole = Callable[[Any, Mapping[str, str]], Reply]

_CUT_SHORT = "The stream ended before the reply was complete."
_FAILED_REASONS = ("abort", "aborted", "error", "cancelled", "insufficient_system_resource", "network_error")
_FILTERED_REASONS = ("content_filter", "sensitive", "guardrail_intervened")

_LONGEST_MESSAGE = 1000
# No server has a status for an overflowing window, so it is known by each one's wording.
_OVERFLOW = re.compile(
    r"maximum context length|maximum model length|max_model_len|context_length_exceeded|max-model-len"
    r"|exceeds the (available )?context|maximum input ids length|must have less than"
    r"|max_new_tokens`? must be <=|longer than the model's context|prompt is too long"
    r"|longer than the context length|exceeds the maximum number of tokens|exceed context limit",
    re.IGNORECASE,
)

_OUT_OF_CREDIT = re.compile(
    r"insufficient[_ ](quota|balance|credits)|credit balance is too low|budget_exceeded|key limit exceeded",
    re.I,
)
_FILTERED = re.compile(r" content_filter |flagged .{0,40}moderation|requires moderation", re.IGNORECASE)
# What an error under status 200 would have been, by TGI's and MindIE's `error_type`.
_STATUS_OF_TYPE = {"validation": 422, "input validation error": 422, "overloaded": 429}
_LONGEST_PAGE = 20_000
_PAGE = re.compile(r"\s*<(!doctype html|html)", re.IGNORECASE)
_MARKUP = re.compile(r"<(head|style|script)\b.*?(</\1>|\Z)|<[^<>]*>", re.IGNORECASE | re.DOTALL)
_CONTROL = re.compile(r"[\s\x00-\x1f\x7f-\x9f]+")


class _PastLimit(ValueError):
    """A reply passed one of the stated limits."""


def _parse_json(data: bytes) -> Any:
    if len(data) > 2 * _MAX_DEPTH and data.count(b"[") + data.count(b"{") > _MAX_DEPTH:
        _check_depth(data)
    try:
        return _decode(data)
    except (ValueError, RecursionError):
        _check_depth(data)
        # Byte-level tokenisers give broken UTF-8 and lone surrogates, and Python servers write NaN.
        return json.loads(data.decode("utf-8-sig", errors="replace"), strict=False)


def parse_json_or_text(data: bytes) -> Any:
    try:
        return _parse_json(data)
    except ValueError:
        return data.decode(errors="replace")


def merged_body(body: Mapping[str, Any], extra: Mapping[str, Any]) -> dict[str, Any]:
    """`extra` over `body`, level by level. None means "do not send"."""
    result = dict(body)
    for name, value in extra.items():
        nested = isinstance(value, dict) and isinstance(body.get(name), dict)
        result[name] = merged_body(body[name], value) if nested else value
    return without_none(result)


def without_none(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def _check_depth(data: bytes) -> None:
    brackets = _STRING.sub(b"", data).translate(None, _NOT_BRACKETS)
    if any(depth > _MAX_DEPTH for depth in accumulate(1 if mark in b"[{" else -1 for mark in brackets)):
        raise _PastLimit(f"The reply is nested past the limit of {_MAX_DEPTH} levels.")


class Delta(Struct, kw_only=True):
    """What one event of a stream adds to the reply."""

    text: str = ""
    reasoning: str = ""
    # Parts of the call at each index. Without an index, a name begins a new call.
    tool_calls: tuple[tuple[int | None, ToolCall], ...] = ()
    # Parts of the block at each index: their texts are joined, and their data merged.
    reasoning_blocks: tuple[tuple[int, ReasoningBlock], ...] = ()
    whole_text: str | None = None  # replaces all text so far
    finish_reason: str | None = None  # "length" when the output limit cut the reply off
    unfinished: bool = False  # the event says that more will follow
    input_tokens: int | None = None
    output_tokens: int | None = None  # so far
    new_tokens: int | None = None  # in this event alone
    cached_tokens: int | None = None
    reasoning_tokens: int | None = None  # so far, and included in output_tokens
    reasoning_hidden: bool = False  # the reply's reasoning is omitted, encrypted or only summarised
    top_logprobs: Sequence[TokenLogprobs] = ()
    model: str | None = None  # the one that the server says is replying
    server_timings: ServerTimings | None = None

    def as_reply(self) -> Reply:
        """The reply of which this is the only event."""
        return assemble([(0, self)], 0, Timings(sent_s=0, e2e_ms=0)).replace(timings=None)


def server_timings(
    prefill: Any, decode: Any, load: Any = 0, *, unit_ms: float = 1, draft: Any = None, accepted: Any = None
) -> ServerTimings | None:
    """A server's account of a reply, from the numbers as it sent them. None if they are no times."""
    if not all(type(time) in (int, float) and 0 <= time < 2**63 for time in (prefill, decode, load)):
        return None
    return ServerTimings(
        prefill_ms=round(prefill * unit_ms, 3),
        decode_ms=round(decode * unit_ms, 3),
        load_ms=round(load * unit_ms, 3),
        draft_tokens=_count(draft, least=0),
        accepted_tokens=_count(accepted, least=0),
    )


class _StrayText(ValueError):
    """A stream held something that is not a server-sent event."""


class _ErrorEvent(Exception):
    """Carries the data of an event whose name is `error`."""


def _is_json_lines(exchange: Exchange) -> bool:
    """Whether each line is an event, with no `data:` before it."""
    return any(kind in exchange.headers.get("content-type", "") for kind in ("ndjson", "jsonl"))


def events(exchange: Exchange) -> Iterator[tuple[int, bytes]]:
    """Each event's data, with the arrival time of the piece that completed it."""
    unfinished: list[bytes] = []
    data: list[bytes] = []
    data_ns, json_lines, is_error = 0, _is_json_lines(exchange), False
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
        if len(piece) > _MAX_LINE_BYTES and max(map(len, lines)) > _MAX_LINE_BYTES:
            raise _PastLimit(f"A line of the stream passed the limit of {_MAX_LINE_BYTES >> 20} MiB.")
        for line in lines:
            if line.startswith((b"data:", b"\xef\xbb\xbfdata:")):
                data.append(line.partition(b":")[2].strip())
                data_ns = arrived_ns
            elif not line.strip():
                if is_error:
                    raise _ErrorEvent(b"\n".join(data))
                if any(data):
                    yield data_ns, b"\n".join(data)
                data = []
            elif json_lines:
                yield arrived_ns, line
            elif line.startswith(b"event:"):
                is_error = line.partition(b":")[2].strip() == b"error"
            elif not line.startswith((b":", b"id:", b"retry:")):
                raise _StrayText(line.decode(errors="replace"))


def assemble(deltas: Iterable[tuple[int, Delta]], sent_ns: int, timings: Timings) -> Reply:
    """Join a stream's time-stamped deltas into one reply, and fill in `timings`."""
    reply = Reply(timings=timings)
    texts: list[str] = []
    thoughts: list[str] = []
    # For each event with output: when it came and its bytes. And which of those events held each text.
    outputs_ns: list[int] = []
    sizes: list[int] = []
    text_events: list[int] = []
    call_parts: list[tuple[int | None, ToolCall]] = []
    block_parts: list[tuple[int, ReasoningBlock]] = []
    first_call_event = whole_text = None
    hidden = False
    for arrived_ns, delta in deltas:
        text = written = delta.text
        if delta.whole_text is not None:
            whole_text = delta.whole_text
            so_far = "".join(texts)
            if texts and not whole_text.startswith(so_far) and whole_text.startswith(texts[-1]):
                so_far = texts[-1]  # each event repeated all the text before it
            text = written = text or whole_text[len(so_far) :]
        if text:
            texts.append(text)
            text_events.append(len(outputs_ns))
        if delta.reasoning:
            thoughts.append(delta.reasoning)
            written += delta.reasoning
        if delta.tool_calls:
            call_parts += delta.tool_calls
            first_call_event = len(outputs_ns) if first_call_event is None else first_call_event
            written += "".join(part.name + part.arguments for _, part in delta.tool_calls)
        # A role-only chunk can arrive before prefill ends, so it must not stop the clock.
        if written or delta.tool_calls:
            outputs_ns.append(arrived_ns)
            sizes.append(len(written.encode(errors="replace")))
        if delta.reasoning_blocks:
            block_parts += delta.reasoning_blocks
        if delta.top_logprobs:
            reply.top_logprobs += delta.top_logprobs
        hidden = hidden or delta.reasoning_hidden
        reply.served_model = delta.model or reply.served_model
        reply.server_timings = delta.server_timings or reply.server_timings
        reply.finish_reason = delta.finish_reason or reply.finish_reason
        if delta.output_tokens is not None:
            reply.output_tokens = delta.output_tokens
        elif delta.new_tokens is not None:
            reply.output_tokens = (reply.output_tokens or 0) + delta.new_tokens
        if delta.input_tokens is not None:
            reply.input_tokens = delta.input_tokens
        if delta.cached_tokens is not None:
            reply.cached_tokens = delta.cached_tokens
        if delta.reasoning_tokens is not None:
            reply.reasoning_tokens = delta.reasoning_tokens
    reply.text, reply.reasoning = "".join(texts) if whole_text is None else whole_text, "".join(thoughts)
    if call_parts or block_parts:
        reply.tool_calls, reply.reasoning_blocks = _tool_calls(call_parts), _reasoning_blocks(block_parts)
    if outputs_ns:
        timings.ttft_ms = elapsed_ms(sent_ns, outputs_ns[0])
        timings.gaps_ms = [elapsed_ms(before, after) for before, after in pairwise(outputs_ns)]
        starts = [
            event
            for event in (_first_answer_event(texts, text_events), first_call_event)
            if event is not None
        ]
        if (answer_event := min(starts, default=None)) is not None:
            timings.ttfa_ms = elapsed_ms(sent_ns, outputs_ns[answer_event])
        reply.output_tokens = _count(reply.output_tokens, least=0)
        reply.reasoning_tokens = _count(reply.reasoning_tokens, least=0)
        find_pace(reply, timings, sizes, answer_event, hidden=hidden)
    return reply


def _tool_calls(parts: list[tuple[int | None, ToolCall]]) -> list[ToolCall]:
    """Join the parts of calls. Servers number them wrongly, so a name or an id is what begins a call."""
    calls: list[list[ToolCall]] = []
    at_index: dict[int | None, list[ToolCall]] = {}
    for index, part in parts:
        call = at_index.get(index) if index is not None else None
        if (
            call is None
            and calls
            and (part.id == calls[-1][0].id if part.id and index is None else not (part.name or part.id))
        ):
            call = calls[-1]
        elif call is None or (part.name and part.id and call[0].id not in (None, "", part.id)):
            calls.append(call := [])
        at_index[index] = call
        call.append(part)
    # Some servers repeat the whole name in every part.
    return [
        ToolCall(
            "".join(dict.fromkeys(part.name for part in call)),
            "".join(part.arguments for part in call),
            next((part.id for part in call if part.id), None),
        )
        for call in calls
    ]


def _reasoning_blocks(parts: list[tuple[int, ReasoningBlock]]) -> list[ReasoningBlock]:
    blocks: dict[int, list[ReasoningBlock]] = {}
    for index, part in parts:
        blocks.setdefault(index, []).append(part)
    return [
        block[0].replace(
            text="".join(part.text for part in block),
            data={name: value for part in block for name, value in part.data.items()},
        )
        for block in blocks.values()
    ]


def _first_answer_event(texts: list[str], text_events: list[int]) -> int | None:
    start = answer_start("".join(texts))
    if start is None:
        return None
    index = bisect_right(list(accumulate(map(len, texts))), start) if start else 0
    return text_events[index] if index < len(text_events) else None


ParseEvent = Callable[[Any], Delta]

Classify = Callable[[int, Any], ErrorKind | None]


class ReportedError(Exception):
    """Carries the error body that a server sent under status 200."""


def decode_exchange(
    exchange: Exchange, whole: ParseWhole, event: ParseEvent, classify: Classify, *, marks_end: bool = True
) -> Reply:
    """A reply that is whole and safe to save, or else a failure with no text."""
    ended_ns = exchange.arrivals_ns[-1] if exchange.pieces and not exchange.error else exchange.ended_ns
    timings = Timings(sent_s=epoch_s(exchange.sent_ns), e2e_ms=elapsed_ms(exchange.sent_ns, ended_ns))
    try:
        if exchange.error or exchange.status != 200:
            reply = refusal(exchange, classify)
        # Judged by the bytes, because a server may ignore the wish for a stream.
        elif _first_byte(exchange) in (b"{", b"[") and not _is_json_lines(exchange):
            reply = _checked(whole(_parsed(b"".join(exchange.pieces)), exchange.headers))
        else:
            reply = _checked(_streamed(exchange, event, timings, marks_end))
    except ReportedError as reported:
        reply = failure(200, reported.args[0], classify)
    except _ErrorEvent as error:
        reply = failure(200, parse_json_or_text(error.args[0]), classify)
    except _StrayText as stray:
        reply = failure(200, str(stray), classify)
    except _PastLimit as limit:
        reply = Reply(error=str(limit), error_kind="protocol")
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        start = b"".join(exchange.pieces[:4096])[:4096].decode(errors="replace")
        problem = f"Unreadable reply ({type(error).__name__}: {scrub(str(error))[:100]})"
        text = f"{problem}, starting {scrub(start)[:200]!r}. Check that model= fits the server's protocol."
        reply = Reply(error=well_formed(text), error_kind="protocol")
    reply.timings = timings if reply.error is None else Timings(sent_s=timings.sent_s, e2e_ms=timings.e2e_ms)
    return reply


def refusal(exchange: Exchange, classify: Classify = lambda status, body: None) -> Reply:
    """The failure of an exchange that broke, or whose status is not 200."""
    if exchange.error:
        return Reply(error=well_formed(scrub(exchange.error)), error_kind=exchange.error_kind)
    if 300 <= exchange.status < 400:
        return _redirection(exchange.status, exchange.headers.get("location", ""))
    return failure(exchange.status, parse_json_or_text(b"".join(exchange.pieces)), classify)


def _first_byte(exchange: Exchange) -> bytes:
    starts = (piece.lstrip(b" \t\r\n\xef\xbb\xbf")[:1] for piece in exchange.pieces)
    return next(filter(None, starts), b"")


def _parsed(data: bytes) -> Any:
    body = _parse_json(data)
    if _reported_error(body):
        raise ReportedError(body)
    return body


def _streamed(exchange: Exchange, parse: ParseEvent, timings: Timings, marks_end: bool) -> Reply:
    said_done, must_finish, count = False, marks_end, 0

    def deltas() -> Iterator[tuple[int, Delta]]:
        nonlocal said_done, must_finish, count
        for arrived_ns, data in events(exchange):
            if data == b"[DONE]":
                said_done = True
                continue
            delta = parse(_parsed(data))
            must_finish |= delta.unfinished
            count += 1
            yield arrived_ns, delta

    try:
        reply = assemble(deltas(), exchange.sent_ns, timings)
    except (_PastLimit, _StrayText):
        raise
    except ValueError:
        if b"".join(exchange.pieces[-4:]).endswith(b"\n"):
            raise
        return Reply(error=_CUT_SHORT, error_kind="connection")
    if not count or (must_finish and not (said_done or reply.finish_reason)):
        return Reply(error=_CUT_SHORT, error_kind="connection")
    if marks_end and not reply.finish_reason and timings.ttft_ms is None:
        raise ValueError("neither output nor a finish reason")
    return reply


def _checked(reply: Reply) -> Reply:
    if reply.error is not None:
        return Reply(error=well_formed(scrub(reply.error)), error_kind=reply.error_kind or "server")
    if reply.finish_reason in _FAILED_REASONS:
        return Reply(error=f"The server ended the reply with {reply.finish_reason!r}.", error_kind="server")
    if reply.finish_reason in _FILTERED_REASONS:
        return Reply(error="The provider's content filter ended the reply.", error_kind="filtered")
    if any(not call.name for call in reply.tool_calls):
        raise ValueError("a tool call with no name")
    reply.served_model = _text(reply.served_model)[:200] if isinstance(reply.served_model, str) else None
    if reply.finish_reason is not None:
        cut_off = reply.finish_reason in CUT_OFF_REASONS
        reply.finish_reason = "length" if cut_off else _text(reply.finish_reason)
    reply.text, reply.reasoning = _text(reply.text), _text(reply.reasoning)
    reply.tool_calls = [
        ToolCall(_text(call.name), _text(call.arguments), call.id and _text(str(call.id)))
        for call in reply.tool_calls
    ]
    # Some servers fill their usage with zeros rather than leave it out.
    reply.input_tokens = _count(reply.input_tokens, least=1)
    reply.output_tokens = _count(reply.output_tokens, least=1 if reply.text or reply.reasoning else 0)
    reply.cached_tokens = _count(reply.cached_tokens, least=0)
    reply.reasoning_tokens = _count(reply.reasoning_tokens, least=0)
    return reply


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{type(value).__name__} in place of text")
    return scrub_unmistakable(well_formed(value))


def _count(value: Any, least: int) -> int | None:
    return int(value) if type(value) in (int, float) and least <= value < 2**31 else None


def _reported_error(body: Any) -> Any:
    """The error inside a reply or event, which may come under status 200."""
    if not isinstance(body, dict):
        return None
    return body.get("error") or (body if body.get("object") == "error" else None)


def failure(status: int, body: Any, classify: Classify) -> Reply:
    """The reply for an error `body`: parsed JSON, or text."""
    error = _reported_error(body) or (body.get("detail", body) if isinstance(body, dict) else body)
    code = error.get("code") if isinstance(error, dict) else None
    text = _one_line(_message(error)) or "no reason given"
    meant = status
    if status == 200 and isinstance(body, dict):
        by_type = _STATUS_OF_TYPE.get(str(body.get("error_type")).lower(), 200)
        meant = code if isinstance(code, int) and 400 <= code < 600 else by_type
    prefix = "The server reported" if status == 200 else f"HTTP {status}"
    if status in (404, 405):
        text = f"{text.rstrip('.')}. Check model.url and model.name, and that model= fits the server."
    kind = classify(status, body) or _kind(
        meant, f"{text} {code} {isinstance(error, dict) and error.get('type')}"
    )
    param = error.get("param") if isinstance(error, dict) else None
    details = {"param": _one_line(param)} if param and isinstance(param, str) else {}
    return Reply(error=f"{prefix}: {text}", error_kind=kind, details=details)


def _redirection(status: int, location: str) -> Reply:
    target = _one_line(re.sub(r"(?<=//)[^/]*@", "", location.partition("?")[0][:_LONGEST_MESSAGE]))
    problem = (
        f"HTTP {status}: redirected to {target}, which is not followed because it could take a key there."
    )
    return Reply(error=f"{problem} If that is your server, set model.url to it.", error_kind="request")


def _message(error: Any) -> str:
    if isinstance(error, list):
        return "; ".join(map(_message, error[:10]))
    if isinstance(error, dict) and isinstance(error.get("loc"), list):  # pydantic's, which echoes the request
        return f"{'.'.join(map(str, error['loc']))}: {error.get('msg')}"
    if isinstance(error, str) and _PAGE.match(error):  # a gateway's or a web server's
        return _MARKUP.sub(" ", scrub(error)[:_LONGEST_PAGE])
    message = error.get("message", error) if isinstance(error, dict) else error
    return message if isinstance(message, str) else json.dumps(message, ensure_ascii=False)


def _one_line(text: str) -> str:
    # Masked before it is cut, or half a key could be left.
    return well_formed(_CONTROL.sub(" ", scrub(text)[: 4 * _LONGEST_MESSAGE]).strip()[:_LONGEST_MESSAGE])


def _kind(status: int, text: str) -> ErrorKind:
    if status == 402 or _OUT_OF_CREDIT.search(text):
        return "quota"
    if status == 429:
        return "rate_limit"
    if _FILTERED.search(text):
        return "filtered"
    if status in (401, 403):
        return "auth"
    if _OVERFLOW.search(text):
        return "context"
    # 408 and 409 are the server's own time-outs. 501 is a feature that it lacks.
    return "server" if (status >= 500 and status != 501) or status in (200, 408, 409) else "request"
