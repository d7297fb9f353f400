"""What kind of failure a server reported, and whether to try again."""

import random
import re
import time
from email.utils import parsedate_to_datetime
from typing import Any

import msgspec

from hbench._secrets import scrub
from hbench.records import ErrorKind, Reply

RETRIED: frozenset[ErrorKind] = frozenset({"connection", "rate_limit", "server", "timeout"})
_LONGEST_WAIT_S = 120.0
_LONGEST_MESSAGE = 1000
# No server has a status for an overflowing window, so it is known by each one's wording.
_OVERFLOW = re.compile(
    r"maximum context length|maximum model length|max_model_len|context_length_exceeded|max-model-len"
    r"|exceeds the (available )?context|maximum input ids length|must have less than"
    r"|max_new_tokens`? must be <=",
    re.IGNORECASE,
)


def reported_error(body: Any) -> Any:
    """The error inside a reply or event, which may come under status 200."""
    if not isinstance(body, dict):
        return None
    return body.get("error") or (body if body.get("object") == "error" else None)


def failure(status: int, body: Any) -> Reply:
    """The reply for an error `body`: parsed JSON, or text."""
    error = reported_error(body) or (body.get("detail", body) if isinstance(body, dict) else body)
    code = error.get("code") if isinstance(error, dict) else None
    message = error.get("message", error) if isinstance(error, dict) else error
    text = message if isinstance(message, str) else msgspec.json.encode(message).decode()
    kind = _kind(code if status == 200 and isinstance(code, int) else status, f"{text} {code}")
    prefix = "The server reported" if status == 200 else f"HTTP {status}"
    return Reply(error=f"{prefix}: {scrub(text).strip()[:_LONGEST_MESSAGE]}", error_kind=kind)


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
    wait_s = min(0.25 * 2.0**attempt, 30.0) * random.uniform(0.5, 1.0)
    return min(max(wait_s, _asked_wait_s(retry_after or "0")), _LONGEST_WAIT_S)


def _asked_wait_s(retry_after: str) -> float:
    try:
        return float(retry_after)
    except ValueError:
        try:
            return parsedate_to_datetime(retry_after).timestamp() - time.time()
        except ValueError:
            return 0.0
