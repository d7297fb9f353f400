"""What the driver and a worker say to each other, and how it crosses a pipe."""

import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any, NamedTuple

from hbench.errors import HbenchError

_LENGTH = struct.Struct("!Q")


class Message(NamedTuple):
    """To a worker: call, ping, start, stop. From one: hello, records, done, failed, pong, ready, lost."""

    kind: str
    value: Any = None


class Failure(NamedTuple):
    error: HbenchError
    foreseen: bool  # hbench raised it knowingly, so trying again is of no use


def read_frames(stream: IO[bytes]) -> Iterator[bytes]:
    while len(header := stream.read(_LENGTH.size)) == _LENGTH.size:
        (length,) = _LENGTH.unpack(header)
        if len(frame := stream.read(length)) < length:
            return
        yield frame


def write_frame(stream: IO[bytes], frame: bytes) -> None:
    with suppress(OSError, ValueError):  # the other end has gone, which its reader will report
        stream.write(_LENGTH.pack(len(frame)) + frame)
        stream.flush()
