"""A pool of workers as the driver sees it, and the pool whose workers are local processes."""

import math
import pickle
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count
from pathlib import Path
from queue import Empty, SimpleQueue

import cloudpickle

from hbench._process import interrupt_held_back, is_users, raise_if_interrupted
from hbench._version import __version__
from hbench.errors import InputError, RunError
from hbench.runners.workers.worker import Worker, WorkerMessage, WorkerProcess

_POLL_EVERY_S = 0.5
_WAKE_EVERY_S = 0.05  # to notice an interrupt
_LAST_RECORDS_S = 10.0  # of silence, from workers that have been told to stop
_FLUSH_S_PER_WORKER = 0.01  # which holds all the workers to 100 batches a second
_MOST_FAILED_STARTS = 3


class WorkerPool(ABC):
    """A subclass starts the workers and carries their messages, putting those from them in `inbox`."""

    shortest_flush_s = 0.02

    def __init__(self, size: int, wait_s: float) -> None:
        self.size, self._wait_s = size, wait_s
        self.inbox: SimpleQueue[tuple[str, bytes]] = SimpleQueue()
        self.ready: list[str] = []
        self._gone: set[str] = set()
        self._polled_s, self._failed_starts = 0.0, 0
        self._enough_since_s = time.monotonic()
        self._raise_if_interrupted: Callable[[], None] = raise_if_interrupted

    @abstractmethod
    def deliver(self, worker: str, frame: bytes) -> None: ...

    @abstractmethod
    def poll(self) -> None:
        """Notice workers that have gone, and start those that are missing."""

    @abstractmethod
    def close(self) -> None: ...

    def address_of(self, worker: str) -> str | None:
        """The worker's address for an error message, if it may be on another machine."""
        return None

    def send(self, worker: str, kind: str, value: object = None) -> None:
        self.deliver(worker, pickle.dumps(WorkerMessage(kind, value)))

    def call(self, worker: str, function: Callable[[Worker], None]) -> None:
        """Have the worker call `function`. It answers with `done` or `failed`."""
        self.send(worker, "call", pickled(function))

    def receive(self, needed: int = 1) -> tuple[str, WorkerMessage]:
        """The next message; `joined` for a new worker. Waits only so long with fewer than `needed`."""
        while True:
            self._raise_if_interrupted()
            if time.monotonic() - self._polled_s > _POLL_EVERY_S:
                self._check_enough_workers(needed)
                self.poll()
                self._polled_s = time.monotonic()
            with suppress(Empty):
                worker, frame = self.inbox.get(timeout=_WAKE_EVERY_S)
                if worker not in self._gone and (message := self._admitted(worker, pickle.loads(frame))):
                    return worker, message

    @contextmanager
    def stopping_on_error(
        self, busy: Collection[str], take: Callable[[str, WorkerMessage], None]
    ) -> Iterator[None]:
        """If the block is interrupted or fails, stop the workers then in `busy`, and `take` what they have.

        Ctrl-C takes effect between messages, so that none is half saved. A second one ends the wait.
        """
        try:
            with interrupt_held_back() as self._raise_if_interrupted:
                yield
        except BaseException:
            with suppress(Exception):  # the cause may be a full disk or a lost scheduler, and is told once
                self._stop(set(busy) - self._gone, take)
            raise
        finally:
            self._raise_if_interrupted = raise_if_interrupted

    def _stop(self, workers: set[str], take: Callable[[str, WorkerMessage], None]) -> None:
        for worker in workers:
            self._gone.add(worker)  # it exits, and is replaced if the pool is used again
            self.ready.remove(worker)
            self.send(worker, "stop")
        others, silent_s = [], 0.0
        while workers and silent_s < _LAST_RECORDS_S:
            raise_if_interrupted()
            try:
                worker, frame = self.inbox.get(timeout=_WAKE_EVERY_S)
            except Empty:
                silent_s += _WAKE_EVERY_S
                continue
            if worker not in workers:
                others.append((worker, frame))
                continue
            silent_s, message = 0.0, pickle.loads(frame)
            if message.kind in ("stopped", "lost"):
                workers.remove(worker)
            take(worker, message)
        for other in others:
            self.inbox.put(other)

    def _admitted(self, worker: str, message: WorkerMessage) -> WorkerMessage | None:
        if message.kind == "lost":
            self._gone.add(worker)
            if worker in self.ready:
                self.ready.remove(worker)
                self._enough_since_s = time.monotonic()
                return message
            self._failed_starts += 1
            if self._failed_starts >= _MOST_FAILED_STARTS * self.size:
                raise RunError(f"Workers do not start: the last one {message.value}. Check their install.")
        elif worker in self.ready:
            return None if message.kind == "stopped" else message  # by another's signal; `lost` follows
        elif message.kind == "hello":
            if message.value != __version__:
                raise RunError(f"A worker has hbench {message.value}, not {__version__}. Install the same.")
            flush_every_s = max(self.shortest_flush_s, _FLUSH_S_PER_WORKER * self.size)
            self.call(worker, partial(_set_up, *self._user_code(), flush_every_s))
        elif message.kind == "failed":
            raise message.value.error
        elif message.kind == "done":
            self.ready.append(worker)
            self._failed_starts = 0
            return WorkerMessage("joined")
        return None

    def _user_code(self) -> tuple[list[str], dict[str, bytes]]:
        """Where a worker finds the user's classes: folders, and files by their path under a folder."""
        sources = {}
        for name, module in list(sys.modules.items()):
            file = vars(module).get("__file__") if hasattr(module, "__dict__") else None
            if isinstance(file, str) and file.endswith(".py") and is_users(file) and name[:2] != "__":
                ending = "/__init__.py" if Path(file).name == "__init__.py" else ".py"
                with suppress(OSError):
                    sources[name.replace(".", "/") + ending] = Path(file).read_bytes()
        return [str(Path(folder).resolve()) for folder in sys.path if is_users(f"{folder}/")], sources

    def _check_enough_workers(self, needed: int) -> None:
        if len(self.ready) >= needed:
            self._enough_since_s = time.monotonic()
        elif time.monotonic() - self._enough_since_s > self._wait_s:
            raise RunError(
                f"Waited {self._wait_s:g} s for workers, and {len(self.ready)} came of the {needed} needed. "
                "Start more, or raise runner.wait_s."
            )


def pickled(value: object) -> bytes:
    try:
        return bytes(cloudpickle.dumps(value))
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"A part of this job cannot be sent to a worker ({error}). "
            "Open files and connections on first use and not in __init__, or use runner.workers=1."
        ) from None


def _set_up(folders: list[str], sources: dict[str, bytes], flush_every_s: float, worker: Worker) -> None:
    worker.flush_every_s = flush_every_s
    copies = worker.scratch / "code"
    for name, source in sources.items():
        (copies / name).parent.mkdir(parents=True, exist_ok=True)
        (copies / name).write_bytes(source)
    # The originals come first where the disk is shared, since they may have data files beside them.
    sys.path += [folder for folder in (*folders, str(copies)) if folder not in sys.path]


class ProcessPool(WorkerPool):
    """Workers on this machine. One that dies is replaced by one with the same devices."""

    def __init__(self, environments: list[dict[str, str]], give_up_s: float) -> None:
        super().__init__(len(environments), wait_s=math.inf)
        self._environments, self._give_up_s = environments, give_up_s
        self._processes: dict[str, WorkerProcess] = {}
        self._readers: dict[int, threading.Thread] = {}
        self._numbers = count(1)

    def deliver(self, worker: str, frame: bytes) -> None:
        self._processes[worker].send(frame)

    def poll(self) -> None:
        for place, environment in enumerate(self._environments):
            if place not in self._readers or not self._readers[place].is_alive():
                name = f"worker {next(self._numbers)}"
                self._processes[name] = WorkerProcess(environment, self._give_up_s)
                self._readers[place] = threading.Thread(target=self._read, args=[name], daemon=True)
                self._readers[place].start()

    def close(self) -> None:
        for process in self._processes.values():
            process.stop()
        for process in self._processes.values():
            process.wait()

    def _read(self, worker: str) -> None:
        for frame in self._processes[worker].frames():
            self.inbox.put((worker, frame))
