"""An endpoint that misbehaves, the same way for the same seed."""

import asyncio
import random
from collections import Counter

from aiohttp import web

from tests.support.protocols import sse
from tests.support.server import Server, prompt_of

FAULTS = ("429", "500", "reset", "stall", "garbage", "endless", "cut short", "error event")
# Each faulty stream begins with an answer, so that a client which kept it would be caught.
_WRONG_START = sse({"choices": [{"index": 0, "delta": {"content": "The answer is -1."}}]})


class FaultyServer(Server):
    """A `share` of the attempts meets a fault. Which ones depends on the prompt and its attempt alone."""

    def __init__(self, answer, *, share, seed=0, faults=FAULTS, attempts=None, **options):
        self.share, self.seed, self.faults = share, seed, faults
        self.attempts = Counter() if attempts is None else attempts
        self.injected = Counter()
        super().__init__(answer, **options)

    async def handle(self, request, body):
        prompt = prompt_of(body)
        self.attempts[prompt] += 1
        chance = random.Random(f"{self.seed}/{prompt}/{self.attempts[prompt]}")
        if chance.random() >= self.share:
            return await super().handle(request, body)
        fault = chance.choice(self.faults)
        self.injected[fault] += 1
        if fault.isdigit():
            return web.json_response({"error": "The answer is -1."}, status=int(fault))
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        await response.prepare(request)
        await response.write(_WRONG_START)
        if fault == "reset":
            request.transport.abort()
        elif fault == "stall":
            await asyncio.Event().wait()
        elif fault == "garbage":
            await response.write(b"data: {" + chance.randbytes(64) + b"\n\n")
        elif fault == "error event":
            await response.write(sse({"error": {"message": "engine died"}}, "[DONE]"))
        while fault in ("endless", "flood"):
            await response.write(_WRONG_START * (1000 if fault == "flood" else 1))
            await asyncio.sleep(0 if fault == "flood" else 0.05)
        return response
