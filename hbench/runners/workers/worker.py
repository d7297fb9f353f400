"""A worker process, and the messages that cross its pipes to and from the driver.

Every runner uses this worker, so a task always has a main thread and a process of its own.
"""

import os
import pickle
import signal
import struct
import subprocess
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import IO, Any, NamedTuple

from hbench._process import as_failure, calendar_s, interrupt_on_signals, python_command
from hbench._secrets import scrub
from hbench._version import __version__
from hbench.errors import HbenchError, InputError, RunError
from hbench.records import Traffic
from hbench.runners.base import ShardTask

_LENGTH = struct.Struct("!Q")

_GRACE_S = 20.0  # to release what it holds, once it has been told to end


class WorkerMessage(NamedTuple):
    """To a worker: call, ping, start, stop. From one: hello, records, done, failed, pong, ready, lost."""

    kind: str
    value: Any = None


class WorkerFailure(NamedTuple):
    error: HbenchError
    permanent: bool  # hbench raised it knowingly, so a retry is of no use


def _read_frames(stream: IO[bytes]) -> Iterator[bytes]:
    while len(header := stream.read(_LENGTH.size)) == _LENGTH.size:
        (length,) = _LENGTH.unpack(header)
        if len(frame := stream.read(length)) < length:
            return
        yield frame


def _write_frame(stream: IO[bytes], frame: bytes) -> None:
    with suppress(OSError, ValueError):  # the other end has gone, which its reader will report
        stream.write(_LENGTH.pack(len(frame)) + frame)
        stream.flush()


class Worker:
    """A worker's own state. The driver sends functions to call, which take it as their argument."""

    def __init__(self, output: IO[bytes], scratch: Path) -> None:
        self.scratch = scratch
        self.tasks: dict[int, ShardTask] = {}
        self.flush_every_s = 0.02
        self.start_times: SimpleQueue[float] = SimpleQueue()
        self._output, self._writing = output, threading.Lock()
        self._unsent: deque[Any] = deque()
        self.emit = self._unsent.append
        self._calls: SimpleQueue[bytes] = SimpleQueue()

    def say(self, kind: str, value: Any = None) -> None:
        """Send a message to the driver, after all the records so far."""
        with self._writing:
            if records := self._batch():
                _write_frame(self._output, pickle.dumps(WorkerMessage("records", records)))
            if kind != "records":
                _write_frame(self._output, pickle.dumps(WorkerMessage(kind, value)))

    def release(self) -> None:
        while self.tasks:
            self.tasks.popitem()[1].release()

    def serve(self, commands: IO[bytes]) -> None:
        for duty in (lambda: self._listen(commands), self._flush):
            threading.Thread(target=duty, daemon=True).start()
        self.say("hello", __version__)
        while True:
            call = self._calls.get()
            try:
                pickle.loads(call)(self)
                self.say("done")
            except Exception as error:
                kind = InputError if isinstance(error, InputError) else RunError
                self.say(
                    "failed",
                    WorkerFailure(kind(scrub(str(as_failure(error)))), isinstance(error, HbenchError)),
                )

    def _batch(self) -> list[Any]:
        records, total = [], Traffic()
        for _ in range(len(self._unsent)):
            record = self._unsent.popleft()
            if isinstance(record, Traffic):
                total.add(record)
            else:
                records.append(record)
        return [total, *records] if total.sent or total.answered else records

    def _flush(self) -> None:
        try:
            while True:
                time.sleep(self.flush_every_s)
                self.say("records")
        except Exception as error:
            print(f"A result cannot be sent to the driver: {error}", file=sys.stderr, flush=True)
            os._exit(1)

    def _listen(self, commands: IO[bytes]) -> None:
        for frame in _read_frames(commands):
            kind, value = pickle.loads(frame)
            if kind == "ping":
                self.say("pong", calendar_s())
            elif kind == "stop":
                _interrupt_work()
            else:
                (self.start_times if kind == "start" else self._calls).put(value)
        # The driver has finished, or died.
        _interrupt_work()
        time.sleep(_GRACE_S)
        os._exit(1)


def _interrupt_work() -> None:
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)


def serve() -> None:
    commands, output = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # What a plug-in prints or reads must not touch the driver's pipes.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    interrupt_on_signals()
    with tempfile.TemporaryDirectory(prefix="hbench-worker-") as scratch:
        worker = Worker(output, Path(scratch))
        try:
            worker.serve(commands)
        except KeyboardInterrupt:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            worker.say("records")
        finally:
            worker.release()


class WorkerProcess:
    """A worker, seen from the process that started it."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        # A session of its own keeps Ctrl-C from it, so that the driver decides how it ends.
        self._process = subprocess.Popen(
            python_command(serve),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **environment},
            start_new_session=True,
        )
        assert self._process.stdin and self._process.stdout
        self._input, self._output = self._process.stdin, self._process.stdout

    def send(self, frame: bytes) -> None:
        _write_frame(self._input, frame)

    def frames(self) -> Iterator[bytes]:
        """The worker's messages, ending with a `lost` message when it exits."""
        with self._output:
            yield from _read_frames(self._output)
        status = self._process.wait()
        how = (
            f"was killed by {signal.Signals(-status).name}" if status < 0 else f"exited with status {status}"
        )
        yield pickle.dumps(WorkerMessage("lost", how))

    def stop(self) -> None:
        with suppress(OSError):
            self._input.close()

    def wait(self) -> None:
        try:
            self._process.wait(_GRACE_S)
        except subprocess.TimeoutExpired:
            pass
        finally:
            self._process.kill()
