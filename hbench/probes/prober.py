"""Sends a probe exactly as its codec writes it, so that a refusal is seen and not worked around."""

import asyncio
import time
from copy import copy
from dataclasses import dataclass
from typing import Any, Literal

from hbench._text import first_line
from hbench.errors import InputError, RunError
from hbench.models import ApiModel
from hbench.records import Reply, Request

Status = Literal["works", "refused", "ignored", "unreliable", "unknown"]

# Even a very small model ends its reply to the first, and writes on for a while after the second.
QUESTION = "What is the capital of France? Be brief."
STORY = "Tell me a story of fifty words."
_FIRST_LIMIT = 400  # enough to reach the end of most thinking about QUESTION
_REASONING_ROOM = 2048
_PASSING_STATUSES = (408, 429, 502, 503, 504, 529)
_PAUSE_S = 1.0


@dataclass(frozen=True)
class Finding:
    status: Status
    detail: str
    settings: tuple[str, ...] = ()  # for a run against this server


class Unanswered(Exception):
    """A probe got no reply to judge, which is a finding in itself."""

    def __init__(self, status: Status, detail: str) -> None:
        self.finding = Finding(status, detail)


def reasons(reply: Reply) -> bool:
    return bool(reply.reasoning.strip() or reply.reasoning_tokens)


def cut_off(reply: Reply) -> bool:
    return reply.finish_reason == "length"


class Prober:
    """A served model that has answered once. Raises `InputError` if it cannot."""

    def __init__(self, model: ApiModel) -> None:
        self.model = model
        model.tokenizer = None  # only the server's own counts are of interest
        model.retries = min(model.retries, 1)
        model.check()
        self.first = self._first_reply()
        self._room = _REASONING_ROOM if reasons(self.first) else 0

    def request(self, prompt: str, answer_tokens: int, **fields: Any) -> Request:
        """A request with room for the model's reasoning, if it reasons."""
        return Request(id="check", prompt=prompt, max_out_len=answer_tokens + self._room, **fields)

    def variant(self, **settings: Any) -> ApiModel:
        """The model with other settings, and all that it has learnt of the server."""
        model = copy(self.model)
        for name, value in settings.items():
            if name in model.unsupported_settings:
                raise Unanswered("refused", "The protocol has no field for it.")
            setattr(model, name, value)
        return model

    def ask(self, request: Request, model: ApiModel | None = None) -> Reply:
        return self.ask_at_once(1, request, model)[0]

    def ask_if_carried(self, request: Request, model: ApiModel | None = None) -> Reply:
        """As `ask`, unless the codec would send the same without `ignore_eos` and the model's changes."""
        short = request.replace(max_out_len=16)  # which no window lowers
        if (model or self.model).encode(short) == self.model.encode(short.replace(ignore_eos=False)):
            raise Unanswered("refused", "The protocol has no field for it.")
        return self.ask(request, model)

    def ask_at_once(self, count: int, request: Request, model: ApiModel | None = None) -> list[Reply]:
        """Replies to `count` equal requests. Raises `Unanswered` if one fails."""
        model, reader = model or self.model, copy(model or self.model)
        reader.stop = []  # or hbench would apply them itself

        async def send() -> tuple[int, Reply]:
            transport = model.load_transport()
            try:
                exchange = await transport.send(model.request_path(), model.encode(request))
            finally:
                await transport.close()
            return exchange.status, reader.decode(exchange, request)

        async def send_all() -> list[tuple[int, Reply]]:
            return await asyncio.gather(*(send() for _ in range(count)))

        results = asyncio.run(send_all())
        if any(s in _PASSING_STATUSES or r.error_kind in ("server", "connection") for s, r in results):
            time.sleep(_PAUSE_S)
            results = asyncio.run(send_all())
        for status, reply in results:
            if reply.error is not None:
                passing = status in _PASSING_STATUSES
                refused = reply.error_kind in ("request", "context", "server") and not passing
                raise Unanswered("refused" if refused else "unknown", f"{reply.error[:300].rstrip('.')}.")
        return [reply for _, reply in results]

    def _first_reply(self) -> Reply:
        """Asked as a run would ask it, so that the codec learns which of its usual fields are refused."""
        request, errors = Request(id="check", prompt=QUESTION, max_out_len=_FIRST_LIMIT), []
        for stream in (self.model.stream, not self.model.stream):
            self.model.stream = stream
            try:
                reply = asyncio.run(self.model.generate(request))
            except RunError as error:
                raise InputError(first_line(error)) from None
            if reply.error is None:
                return reply
            errors.append(reply.error)
            if reply.error_kind in ("timeout", "connection"):
                break
        raise InputError(
            f"{self.model.endpoint().url} did not answer a plain request ({errors[0].rstrip('.')}). "
            "If it speaks another protocol, name that with --protocol."
        )
