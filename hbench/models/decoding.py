"""An exchange to a reply that is either whole and safe to save, or a failure with no text."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from hbench._clock import elapsed_ms, epoch_s
from hbench._secrets import scrub, scrub_unmistakable
from hbench._text import well_formed
from hbench.models.base import CUT_OFF_REASONS
from hbench.models.bodies import PastLimit, parse_json, parse_json_or_text
from hbench.models.failures import failure, redirection, reported_error
from hbench.models.stream import Delta, ErrorEvent, StrayText, assemble, events, is_json_lines
from hbench.models.transports.base import Exchange
from hbench.records import Reply, Timings, ToolCall

ParseWhole = Callable[[Any, Mapping[str, str]], Reply]
ParseEvent = Callable[[Any], Delta]

_CUT_SHORT = "The stream ended before the reply was complete."
_FAILED_REASONS = ("abort", "aborted", "error", "cancelled")


class _Reported(Exception):
    """Carries the error body that a server sent under status 200."""


def decode(exchange: Exchange, whole: ParseWhole, event: ParseEvent, *, marks_end: bool = True) -> Reply:
    ended_ns = exchange.arrivals_ns[-1] if exchange.pieces and not exchange.error else exchange.ended_ns
    timings = Timings(sent_s=epoch_s(exchange.sent_ns), e2e_ms=elapsed_ms(exchange.sent_ns, ended_ns))
    try:
        if exchange.error or exchange.status != 200:
            reply = refusal(exchange)
        # Judged by the bytes, because a server may ignore the wish for a stream.
        elif _first_byte(exchange) in (b"{", b"[") and not is_json_lines(exchange):
            reply = _checked(whole(_parsed(b"".join(exchange.pieces)), exchange.headers))
        else:
            reply = _checked(_streamed(exchange, event, timings, marks_end))
    except _Reported as reported:
        reply = failure(200, reported.args[0])
    except ErrorEvent as error:
        reply = failure(200, parse_json_or_text(error.args[0]))
    except StrayText as stray:
        reply = failure(200, str(stray))
    except PastLimit as limit:
        reply = Reply(error=str(limit), error_kind="protocol")
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        start = b"".join(exchange.pieces[:4096])[:4096].decode(errors="replace")
        problem = f"Unreadable reply ({type(error).__name__}: {scrub(str(error))[:100]})"
        text = f"{problem}, starting {scrub(start)[:200]!r}. Check that model= fits the server's protocol."
        reply = Reply(error=well_formed(text), error_kind="protocol")
    reply.timings = timings if reply.error is None else Timings(sent_s=timings.sent_s, e2e_ms=timings.e2e_ms)
    return reply


def refusal(exchange: Exchange) -> Reply:
    """The failure of an exchange that broke, or whose status is not 200."""
    if exchange.error:
        return Reply(error=well_formed(scrub(exchange.error)), error_kind=exchange.error_kind)
    if 300 <= exchange.status < 400:
        return redirection(exchange.status, exchange.headers.get("location", ""))
    return failure(exchange.status, parse_json_or_text(b"".join(exchange.pieces)))


def _first_byte(exchange: Exchange) -> bytes:
    starts = (piece.lstrip(b" \t\r\n\xef\xbb\xbf")[:1] for piece in exchange.pieces)
    return next(filter(None, starts), b"")


def _parsed(data: bytes) -> Any:
    body = parse_json(data)
    if reported_error(body):
        raise _Reported(body)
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
    except (PastLimit, StrayText):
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
    if reply.finish_reason is not None:
        cut_off = reply.finish_reason in CUT_OFF_REASONS
        reply.finish_reason = "length" if cut_off else _text(reply.finish_reason)
    reply.text, reply.reasoning = _text(reply.text), _text(reply.reasoning)
    reply.tool_calls = [ToolCall(_text(call.name), _text(call.arguments)) for call in reply.tool_calls]
    # Some servers fill their usage with zeros rather than leave it out.
    reply.input_tokens = _count(reply.input_tokens, least=1)
    reply.output_tokens = _count(reply.output_tokens, least=1 if reply.text or reply.reasoning else 0)
    reply.cached_tokens = _count(reply.cached_tokens, least=0)
    return reply


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{type(value).__name__} in place of text")
    return scrub_unmistakable(well_formed(value))


def _count(value: Any, least: int) -> int | None:
    return int(value) if type(value) in (int, float) and least <= value < 2**31 else None
