"""What kind of failure a server reported, and whether to try again."""

import json
import random
import re
import time
from email.utils import parsedate_to_datetime
from typing import Any

from hbench._secrets import scrub
from hbench._text import well_formed
from hbench.records import ErrorKind, Reply

RETRIED: frozenset[ErrorKind] = frozenset({"connection", "rate_limit", "server", "timeout"})
_FIRST_WAIT_S = 0.5
_LONGEST_BACKOFF_S = 30.0
_LONGEST_WAIT_S = 600.0
_LONGEST_MESSAGE = 1000
# No server has a status for an overflowing window, so it is known by each one's wording.
_OVERFLOW = re.compile(
    r"maximum context length|maximum model length|max_model_len|context_length_exceeded|max-model-len"
    r"|exceeds the (available )?context|maximum input ids length|must have less than"
    r"|max_new_tokens`? must be <=|longer than the model's context",
    re.IGNORECASE,
)
# What an error under status 200 would have been, by TGI's and MindIE's `error_type`.
_STATUS_OF_TYPE = {"validation": 422, "input validation error": 422, "overloaded": 429}
_LONGEST_PAGE = 20_000
_PAGE = re.compile(r"\s*<(!doctype html|html)", re.IGNORECASE)
_MARKUP = re.compile(r"<(head|style|script)\b.*?(</\1>|\Z)|<[^<>]*>", re.IGNORECASE | re.DOTALL)
_CONTROL = re.compile(r"[\s\x00-\x1f\x7f-\x9f]+")


def reported_error(body: Any) -> Any:
    """The error inside a reply or event, which may come under status 200."""
    if not isinstance(body, dict):
        return None
    return body.get("error") or (body if body.get("object") == "error" else None)


def failure(status: int, body: Any) -> Reply:
    """The reply for an error `body`: parsed JSON, or text."""
    error = reported_error(body) or (body.get("detail", body) if isinstance(body, dict) else body)
    code = error.get("code") if isinstance(error, dict) else None
    text = _one_line(_message(error)) or "no reason given"
    meant = status
    if status == 200 and isinstance(body, dict):
        by_type = _STATUS_OF_TYPE.get(str(body.get("error_type")).lower(), 200)
        meant = code if isinstance(code, int) and 400 <= code < 600 else by_type
    prefix = "The server reported" if status == 200 else f"HTTP {status}"
    if status in (404, 405):
        text = f"{text.rstrip('.')}. Check model.url and model.name, and that model= fits the server."
    return Reply(error=f"{prefix}: {text}", error_kind=_kind(meant, f"{text} {code}"))


def redirection(status: int, location: str) -> Reply:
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
    if status == 429:
        return "rate_limit"
    if status in (401, 403):
        return "auth"
    if _OVERFLOW.search(text):
        return "context"
    return "server" if status >= 500 or status == 200 else "request"


def backoff_s(attempt: int, retry_after: str | None) -> float:
    """How long to wait after the failed `attempt`, counted from 1."""
    # Jitter keeps requests that failed together from returning together.
    wait_s = min(_FIRST_WAIT_S * 2 ** min(attempt - 1, 16), _LONGEST_BACKOFF_S) * random.uniform(0.5, 1.0)
    return min(max(wait_s, _asked_wait_s(retry_after or "0")), _LONGEST_WAIT_S)


def _asked_wait_s(retry_after: str) -> float:
    try:
        return float(retry_after)
    except ValueError:
        try:
            return parsedate_to_datetime(retry_after).timestamp() - time.time()
        except (ValueError, OverflowError):
            return 0.0
