"""A worker process, and the messages that cross its pipes to and from the driver.

Every runner uses this worker, so a task always has a main thread and a process of its own.
"""

import fcntl
import math
import os
import pickle
import shutil
import signal
import struct
import subprocess
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from queue import SimpleQueue
from typing import IO, Any, NamedTuple

from hbench._process import as_failure, calendar_s, interrupt_on_signals, outliving_its_output, python_command
from hbench._secrets import scrub
from hbench._version import __version__
from hbench.errors import HbenchError, InputError, RunError
from hbench.records import Traffic
from hbench.runners.base import ShardTask

_LENGTH = struct.Struct("!Q")

_GRACE_S = 20.0  # to release what it holds, once it has been told to end
_WATCH_EVERY_S = 0.25
_SCRATCH_PREFIX = "hbench-worker-"


class WorkerMessage(NamedTuple):
    """To a worker: call, ping, start, lease, stop.

    From one: hello, records, done, failed, pong, ready, stopped, lost.
    """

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
        self._leased_until_s, self._stopping = math.inf, False
        self._calls: SimpleQueue[bytes] = SimpleQueue()

    def emit(self, record: Any) -> None:
        """Queue a record for the driver. Work pauses here while results have no way to it."""
        self._unsent.append(record)
        while time.monotonic() > self._leased_until_s and not self._stopping:
            time.sleep(self.flush_every_s)

    def say(self, kind: str, value: Any = None) -> None:
        """Send a message to the driver, after all the records so far."""
        with _uninterrupted(), self._writing:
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
            self._exit_now()

    def _listen(self, commands: IO[bytes]) -> None:
        for frame in _read_frames(commands):
            kind, value = pickle.loads(frame)
            if kind == "ping":
                self.say("pong", calendar_s())
            elif kind == "lease":
                self._leased_until_s = time.monotonic() + value
            elif kind == "stop":
                self._interrupt_work()
            else:
                (self.start_times if kind == "start" else self._calls).put(value)
        # The driver has finished, or died.
        self._interrupt_work()
        time.sleep(_GRACE_S)
        self._exit_now()

    def _interrupt_work(self) -> None:
        if not self._stopping:  # a second interrupt would cut the saving short
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
            self._stopping = True

    def _exit_now(self) -> None:
        shutil.rmtree(self.scratch, ignore_errors=True)
        os._exit(1)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """An interrupt in the middle of a frame would tear it, and lose its records."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _holding(scratch: Path) -> Iterator[None]:
    """Lock the folder while this process lives, and remove those of workers that died with their parents."""
    try:
        with (scratch / "lock.new").open("wb") as lock:
            with suppress(OSError):  # a file system may have no locks
                fcntl.flock(lock, fcntl.LOCK_EX)
                (scratch / "lock.new").rename(scratch / "lock")
            for folder in scratch.parent.glob(f"{_SCRATCH_PREFIX}*"):
                with suppress(OSError):
                    if folder != scratch and folder.lstat().st_uid == os.getuid():
                        with (folder / "lock").open("r+b") as other:
                            fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)
                            shutil.rmtree(folder)
            yield
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def serve() -> None:
    commands, output = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # What a plug-in prints or reads must not touch the driver's pipes.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    interrupt_on_signals()
    worker = Worker(output, Path(sys.argv.pop()))
    with _holding(worker.scratch), outliving_its_output():
        try:
            worker.serve(commands)
        except KeyboardInterrupt:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            worker.say("stopped")
        finally:
            worker.release()


class WorkerProcess:
    """A worker, seen from the process that started it. One that stays frozen for `give_up_s` is killed."""

    def __init__(self, environment: Mapping[str, str], give_up_s: float) -> None:
        self._scratch = tempfile.mkdtemp(prefix=_SCRATCH_PREFIX)
        # A session of its own keeps Ctrl-C from it, so that the driver decides how it ends.
        self._process = subprocess.Popen(
            [*python_command(serve), self._scratch],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **environment},
            start_new_session=True,
        )
        assert self._process.stdin and self._process.stdout
        self._input, self._output = self._process.stdin, self._process.stdout
        self._give_up_s, self._given_up = give_up_s, False
        self._unwritten: SimpleQueue[bytes] = SimpleQueue()
        for duty in (self._write, self._watch):
            threading.Thread(target=duty, daemon=True).start()

    def send(self, frame: bytes) -> None:
        """Never waits, as a write to a frozen worker's full pipe would."""
        self._unwritten.put(frame)

    def frames(self) -> Iterator[bytes]:
        """The worker's messages, ending with a `lost` message when it exits."""
        with self._output:
            yield from _read_frames(self._output)
        status = self._process.wait()
        self.stop()
        shutil.rmtree(self._scratch, ignore_errors=True)
        if self._given_up:
            how = f"was frozen for {self._give_up_s:g} s (runner.give_up_s)"
        elif status < 0:
            how = f"was killed by {signal.Signals(-status).name}"
        else:
            how = f"exited with status {status}"
        yield pickle.dumps(WorkerMessage("lost", how))

    def stop(self) -> None:
        self._unwritten.put(b"")

    def wait(self) -> None:
        try:
            self._process.wait(0 if self._is_frozen() else _GRACE_S)
        except subprocess.TimeoutExpired:
            pass
        finally:
            self._process.kill()
            shutil.rmtree(self._scratch, ignore_errors=True)

    def _write(self) -> None:
        with suppress(OSError), self._input:
            while frame := self._unwritten.get():
                _write_frame(self._input, frame)

    def _watch(self) -> None:
        # Counting looks, and not the clock, leaves out any time for which this process was suspended too.
        frozen_s = 0.0
        while self._process.returncode is None and frozen_s < self._give_up_s:
            time.sleep(_WATCH_EVERY_S)
            frozen_s = frozen_s + _WATCH_EVERY_S if self._is_frozen() else 0.0
        self._given_up = frozen_s >= self._give_up_s
        self._process.kill()

    def _is_frozen(self) -> bool:
        """Asks the system, since a worker in a long native call is as silent as a stopped one."""
        with suppress(ChildProcessError, AttributeError):  # macOS has waitid from Python 3.13
            found = os.waitid(os.P_PID, self._process.pid, os.WSTOPPED | os.WNOHANG | os.WNOWAIT)
            return found is not None
        return False
