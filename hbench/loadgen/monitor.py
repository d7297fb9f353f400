"""Reads a server's metrics during a load run, on a thread and connections of its own."""

import asyncio
import math
import random
import threading
import time
from collections.abc import Coroutine
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from hbench._process import epoch_s
from hbench.errors import RunError
from hbench.http.endpoint import Endpoint
from hbench.http.exchange import Exchange, Transport
from hbench.load.readings import ServerReading, parse_metrics
from hbench.models.connection import transport_to
from hbench.store.jsonl import Appender

_TIMEOUT_S = 30.0  # llama.cpp answers only between two batches
_WAIT_S = 5.0  # for the first and the last reading
_START_WAIT_S = 1.0  # any longer, and a server may close the connections that were opened for the run
_PAUSES_S = (0.2, 1.0)
_SERVERS_TIME_SHARE = 0.02  # vLLM writes the page on the event loop that streams its replies
_READINGS_OF_A_LONG_RUN = 500  # the pause grows so that a run's second half gets about as many
_LONGEST_PAUSE_S = 15.0


class MetricsMonitor:
    """Saves a reading at each `begin`, then several a second, and one on leaving the `with` block.

    A server whose first answer shows that it has no metrics is not asked again. No failure stops the run.
    """

    def __init__(self, endpoint: Endpoint, path: str, model_name: str | None, file: Path) -> None:
        # A connection that is kept open holds one of llama.cpp's few HTTP threads.
        headers = endpoint.headers | {"Accept": "text/plain", "Connection": "close"}
        self._endpoint = replace(endpoint, headers=headers, timeout_s=_TIMEOUT_S)
        self._path, self._model_name, self._file = path, model_name, file
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._one_at_a_time = asyncio.Lock()
        self._transport: Transport | None = None
        self._appender: Appender | None = None
        self._polling: Future[None] | None = None
        self._fastest_s = math.inf
        self.absent: str | None = None  # why there are no metrics, if that is known

    def __enter__(self) -> Self:
        self._thread.start()
        try:
            wait([self._start(self._look())], _WAIT_S)
        except BaseException:
            self._stop()
            raise
        return self

    def begin(self) -> None:
        """The warm-up is over and the clock is about to start, so the counters count from here."""
        if not self.absent:
            wait([self._start(self._read())], _START_WAIT_S)
            self._polling = self._polling or self._start(self._poll())

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        try:
            if self._polling:
                self._polling.cancel()
                if error is None and not self.absent:
                    wait([self._start(self._read())], _WAIT_S)
        finally:
            self._stop()

    def _start(self, work: Coroutine[Any, Any, None]) -> Future[None]:
        return asyncio.run_coroutine_threadsafe(work, self._loop)

    def _stop(self) -> None:
        try:
            wait([self._start(self._close())], _WAIT_S)
        finally:
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    async def _close(self) -> None:
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)
        if self._transport:
            await self._transport.close()
        if self._appender:
            self._appender.close()

    async def _look(self) -> None:
        async with self._one_at_a_time:
            exchange, reading = await self._ask()
            if not reading:
                unknown = "it has no metric of vLLM, SGLang or llama.cpp"
                self.absent = exchange.error or (
                    unknown if exchange.status == 200 else f"HTTP {exchange.status}"
                )

    async def _poll(self) -> None:
        began_s, (shortest_s, longest_s) = time.monotonic(), _PAUSES_S
        while not self.absent:
            usual_s = min(max(shortest_s, self._fastest_s / _SERVERS_TIME_SHARE), longest_s)
            grown_s = min((time.monotonic() - began_s) / _READINGS_OF_A_LONG_RUN, _LONGEST_PAUSE_S)
            # An even pause could keep step with a closed loop's waves, and always see the same phase.
            await asyncio.sleep(max(usual_s, grown_s) * random.uniform(0.5, 1.5))
            await self._read()

    async def _read(self) -> None:
        async with self._one_at_a_time:
            if not self.absent and (reading := (await self._ask())[1]):
                with suppress(RunError):  # a full disk, which saving the replies will report
                    self._appender = self._appender or Appender(self._file)
                    self._appender.add(reading)

    async def _ask(self) -> tuple[Exchange, ServerReading | None]:
        self._transport = self._transport or transport_to(self._endpoint)
        exchange = await self._transport.send(self._path, None)
        if exchange.status != 200 or exchange.error:
            return exchange, None
        self._fastest_s = min(self._fastest_s, (exchange.ended_ns - exchange.sent_ns) / 1e9)
        page = b"".join(exchange.pieces).decode(errors="replace")
        # A slow answer tells of the moment when it was given, not of when it was asked for.
        return exchange, parse_metrics(page, round(epoch_s(exchange.ended_ns), 6), self._model_name)
