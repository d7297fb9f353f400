"""A local model for episodes that run side by side."""

import asyncio
import ctypes
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress

from hbench.models import LocalModel
from hbench.records import Reply, Request, Traffic

_GATHERING_S = 1.0  # the longest that a batch waits for episodes whose environments are still at work
_POLL_S = 0.005


class Batcher:
    """Answers together the calls of `callers` episodes."""

    def __init__(self, model: LocalModel, on_traffic: Callable[[Traffic], None], callers: int) -> None:
        self._model, self._on_traffic, self.callers = model, on_traffic, callers
        self._waiting: list[tuple[Request, asyncio.Future[Reply]]] = []
        self._serving: asyncio.Task[None] | None = None

    async def generate(self, request: Request) -> Reply:
        answer: asyncio.Future[Reply] = asyncio.get_running_loop().create_future()
        self._waiting.append((request, answer))
        if self._serving is None or self._serving.done():
            self._serving = asyncio.create_task(self._serve())
        return await answer

    async def _serve(self) -> None:
        size = self._model.batch_size
        while self._waiting:
            with suppress(TimeoutError):
                async with asyncio.timeout(_GATHERING_S):
                    while len(self._waiting) < min(self.callers, size):
                        await asyncio.sleep(_POLL_S)
            self._waiting = [(request, answer) for request, answer in self._waiting if not answer.done()]
            batch, self._waiting = self._waiting[:size], self._waiting[size:]
            if batch:
                await self._answer([request for request, _ in batch], [answer for _, answer in batch])

    async def _answer(self, requests: list[Request], answers: "list[asyncio.Future[Reply]]") -> None:
        self._on_traffic(Traffic(sent=len(requests)))
        try:
            replies = await _in_thread(lambda: self._model.generate(requests))
            for answer, reply in zip(answers, replies, strict=True):
                self._on_traffic(Traffic.of(reply))
                if not answer.done():
                    answer.set_result(reply)
        except Exception as error:
            for answer in answers:
                if not answer.done():
                    answer.set_exception(error)


async def _in_thread(generate: Callable[[], list[Reply]]) -> list[Reply]:
    """So that the other episodes' environments keep working meanwhile."""
    result: Future[list[Reply]] = Future()
    result.set_running_or_notify_cancel()

    def work() -> None:
        try:
            result.set_result(generate())
        except Exception as error:
            result.set_exception(error)

    thread = threading.Thread(target=work)
    thread.start()
    try:
        return await asyncio.wrap_future(result)
    except asyncio.CancelledError:
        # Ctrl-C reaches only the main thread, and a batch can take minutes. A thread ends quietly on this.
        if thread.ident and thread.is_alive():
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(thread.ident), ctypes.py_object(SystemExit)
            )
        thread.join()
        raise
