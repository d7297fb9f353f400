"""Workers on a Dask cluster.

Dask runs one long task on each of its workers, which starts an hbench worker and relays its frames
through queues at the scheduler. Were the samples Dask's tasks, Dask would run a dead worker's again
from their start, and a load run would share its event loop with Dask's.

The task also beats: it tells the driver that it is there, and renews its worker's lease each time that
the scheduler has taken the word. So the driver gives up a machine that is frozen or cut off, and by then
that machine's worker has paused.
"""

import pickle
import secrets
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from distributed import Client, Future, Queue, get_worker, secede
from distributed.core import Status

from hbench.errors import RunError
from hbench.runners.workers.pool import WorkerPool
from hbench.runners.workers.worker import WorkerMessage, WorkerProcess

_END = _BEAT = b""
_BEATS_TO_GIVE_UP = 30
_BEATS_IN_A_LEASE = 5
_LONGEST_TICK_S = 1.0
_WATCH_EVERY_S = 0.25
_SHUTDOWN_S = 25.0


class DaskPool(WorkerPool):
    shortest_flush_s = 0.1  # each batch costs three calls to the scheduler

    def __init__(
        self,
        client: Client,
        size: int,
        wait_s: float,
        give_up_s: float,
        environments: Sequence[dict[str, str]],
        on_close: Callable[[], None],
    ) -> None:
        super().__init__(size, wait_s)
        self._client, self._environments, self._on_close = client, environments, on_close
        self._outbox = Queue(f"hbench-{secrets.token_hex(8)}", client)
        self._relays: dict[str, tuple[int, Future[None]]] = {}  # by address, with its place in the pool
        self._names: dict[str, str] = {}  # the latest worker at each address
        self._queues: dict[str, Queue] = {}
        self._seen: set[str] = set()
        self._give_up_s, self._ticked_s = give_up_s, time.monotonic()
        self._silent_s: dict[str, float] = {}  # by address
        self._times_given_up: Counter[str] = Counter()
        self._broken: Exception | None = None
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def deliver(self, worker: str, frame: bytes) -> None:
        try:
            if worker not in self._queues:
                self._queues[worker] = Queue(worker, self._client)
            self._queues[worker].put(frame)
        except Exception as error:
            raise _scheduler_lost(error) from None

    def address_of(self, worker: str) -> str | None:
        return next((address for address, name in list(self._names.items()) if name == worker), None)

    def poll(self) -> None:
        if self._broken:
            raise _scheduler_lost(self._broken)
        try:
            self._assign_workers(set(self._client.nthreads()))
        except RunError:
            raise
        except Exception as error:
            raise _scheduler_lost(error) from None

    def close(self) -> None:
        try:
            with suppress(Exception):  # the scheduler may be what failed
                if not self._broken:
                    self._stop_workers()
        finally:
            self._on_close()

    def _assign_workers(self, addresses: set[str]) -> None:
        # A long gap means that this process was suspended or busy, or the scheduler was: no worker's fault.
        tick_s, self._ticked_s = min(time.monotonic() - self._ticked_s, _LONGEST_TICK_S), time.monotonic()
        for address, (_, relay) in list(self._relays.items()):
            self._silent_s[address] += tick_s
            silent = self._silent_s[address] > max(self._give_up_s, 2 * _LONGEST_TICK_S)
            if address in addresses and not relay.done() and not silent:
                continue
            if address in addresses and relay.status == "error" and address not in self._names:
                raise RunError(
                    f"The Dask worker at {address} cannot run hbench ({relay.exception()!r}). "
                    "Install the same hbench there."
                )
            del self._relays[address]
            relay.cancel()
            self._times_given_up[address] += silent
            how = "left the cluster"
            if silent:
                how = f"at {address} was frozen or out of reach for {self._give_up_s:g} s (runner.give_up_s)"
            if name := self._names.get(address):  # by the same queue, to come after all that it sent
                self._outbox.put([address, name, _lost(how)])
        places = sorted(set(range(self.size)) - {place for place, _ in self._relays.values()})
        free = sorted(addresses - self._relays.keys(), key=lambda each: (self._times_given_up[each], each))
        for address, place in zip(free, places, strict=False):
            environment = self._environments[place] if self._environments else {}
            self._silent_s[address] = 0.0
            relay = self._client.submit(
                _relay, self._outbox.name, environment, self._give_up_s, workers=[address], pure=False
            )
            self._relays[address] = place, relay

    def _read(self) -> None:
        try:
            while True:
                for address, name, frame in (self._outbox.get(), *self._outbox.get(batch=True)):
                    if not name:
                        return
                    if name not in self._seen:
                        self._seen.add(name)
                        if earlier := self._names.get(address):
                            self.inbox.put((earlier, _lost("was restarted")))
                        self._names[address] = name
                    self._silent_s[address] = 0.0
                    if frame:
                        self.inbox.put((name, bytes(frame)))
        except Exception as error:
            self._broken = error

    def _stop_workers(self) -> None:
        present = self._client.nthreads()
        working = {address for address, name in self._names.items() if name in self._queues} & set(present)
        # No end is to be awaited from a machine that was given up, unless a worker has joined from it since.
        working = {
            each for each in working if not self._times_given_up[each] or self._names[each] in self.ready
        }
        for address in working:
            self._queues[self._names[address]].put(_END)
        for address, (_, relay) in self._relays.items():
            with suppress(Exception):
                if address in working:
                    relay.result(_SHUTDOWN_S)
            relay.cancel()
        self._outbox.put(["", "", _END])
        self._reader.join(_SHUTDOWN_S)
        for queue in (self._outbox, *self._queues.values()):
            queue.close()


def _lost(how: str) -> bytes:
    return pickle.dumps(WorkerMessage("lost", how))


def _scheduler_lost(error: Exception) -> RunError:
    return RunError(f"Lost the Dask scheduler ({type(error).__name__}). Start it again, then resume.")


def _relay(outbox_name: str, environment: dict[str, str], give_up_s: float) -> None:
    host: Any = get_worker()
    key, name = host.get_current_task(), f"hbench-{secrets.token_hex(8)}"
    inbox, outbox = Queue(name), Queue(outbox_name)
    secede()  # it only waits, so Dask may have the thread
    process, ended = WorkerProcess(environment, give_up_s), threading.Event()

    def beat() -> None:
        every_s = max(give_up_s / _BEATS_TO_GIVE_UP, _WATCH_EVERY_S)
        lease = pickle.dumps(WorkerMessage("lease", _BEATS_IN_A_LEASE * every_s))
        process.send(lease)
        with suppress(Exception):
            while not ended.wait(every_s):
                outbox.put([host.address, name, _BEAT])
                process.send(lease)
        process.stop()

    def carry_in() -> None:
        with suppress(Exception):
            while frame := inbox.get():
                process.send(bytes(frame))
        process.stop()

    def carry_out() -> None:
        frames = process.frames()
        with suppress(Exception):
            for frame in frames:
                outbox.put([host.address, name, frame])
        process.stop()
        for _ in frames:  # a full pipe would keep it from ending
            pass

    def wanted() -> bool:
        """The scheduler cancels the task when the driver dies."""
        task = host.state.tasks.get(key)
        closing = host.status in (Status.closing, Status.closed, Status.failed)
        return task is not None and task.state != "cancelled" and not closing

    inward, outward = (threading.Thread(target=carry, daemon=True) for carry in (carry_in, carry_out))
    inward.start()
    outward.start()
    threading.Thread(target=beat, daemon=True).start()
    while outward.is_alive() and wanted():
        outward.join(_WATCH_EVERY_S)
    ended.set()
    process.stop()
    process.wait()
    if host.status == Status.running:
        with suppress(Exception):
            inbox.put(_END)
            inward.join(_SHUTDOWN_S)
            inbox.close()
            outbox.close()
