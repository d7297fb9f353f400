"""A worker, seen from the process that started it."""

import os
import pickle
import signal
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import suppress

from hbench._processes import python_command
from hbench.runners.messages import Message, read_frames, write_frame
from hbench.runners.worker import GRACE_S, serve


class WorkerProcess:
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
        write_frame(self._input, frame)

    def frames(self) -> Iterator[bytes]:
        """What it says, and at last that it is lost."""
        with self._output:
            yield from read_frames(self._output)
        status = self._process.wait()
        how = (
            f"was killed by {signal.Signals(-status).name}" if status < 0 else f"exited with status {status}"
        )
        yield pickle.dumps(Message("lost", how))

    def dismiss(self) -> None:
        with suppress(OSError):
            self._input.close()

    def wait(self) -> None:
        try:
            self._process.wait(GRACE_S)
        except subprocess.TimeoutExpired:
            pass
        finally:
            self._process.kill()
