"""Gathers concurrent requests to a local model into batches, and answers them in a thread."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress

from hbench._process import InterruptibleThread
from hbench.records import Emit, Reply, Request, Traffic

_GATHERING_S = 1.0  # the longest that a batch waits for callers that are busy elsewhere
_POLL_S = 0.005
_STOPPING_S = 3.0  # a plug-in's model may never look for an interrupt


class Batcher:
    def __init__(
        self, generate: Callable[[Sequence[Request]], list[Reply]], size: int, on_traffic: Emit
    ) -> None:
        self._generate, self._size, self._on_traffic = generate, size, on_traffic
        self.loop = asyncio.get_running_loop()
        self.callers = 1  # how many requests are worth waiting for
        self._waiting: list[tuple[Request, asyncio.Future[Reply]]] = []
        self._serving: asyncio.Task[None] | None = None

    async def ask(self, request: Request) -> Reply:
        answer: asyncio.Future[Reply] = self.loop.create_future()
        self._waiting.append((request, answer))
        if self._serving is None or self._serving.done():
            self._serving = asyncio.create_task(self._serve())
        return await answer

    async def aclose(self) -> None:
        if self._serving:
            self._serving.cancel()
            await asyncio.gather(self._serving, return_exceptions=True)

    async def _serve(self) -> None:
        while self._waiting:
            with suppress(TimeoutError):
                async with asyncio.timeout(_GATHERING_S):
                    while len(self._waiting) < min(self.callers, self._size):
                        await asyncio.sleep(_POLL_S)
            waiting = [(request, answer) for request, answer in self._waiting if not answer.done()]
            batch, self._waiting = waiting[: self._size], waiting[self._size :]
            if batch:
                await self._answer([request for request, _ in batch], [answer for _, answer in batch])

    async def _answer(self, requests: list[Request], answers: "list[asyncio.Future[Reply]]") -> None:
        self._on_traffic(Traffic(sent=len(requests)))
        thread = InterruptibleThread(lambda: self._generate(requests))
        try:
            for answer, reply in zip(answers, await asyncio.wrap_future(thread.result), strict=True):
                self._on_traffic(Traffic.of(reply))
                if not answer.done():
                    answer.set_result(reply)
        except asyncio.CancelledError:  # a batch can take minutes
            thread.interrupt()
            thread.join(_STOPPING_S)
            raise
        except Exception as error:
            for answer in answers:
                if not answer.done():
                    answer.set_exception(error)
