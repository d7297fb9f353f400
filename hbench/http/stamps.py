"""Reads sockets with the time at which the kernel received each packet.

A stamp taken in Python is late by however long the process was busy or descheduled. The kernel's is not.
Packets that are read together all get the last one's stamp, though. That suits a reply's end and spoils its
first token, so the replies that have just begun are looked at far more often than the rest.
"""

import asyncio
import select
import socket
import struct
import sys
import time
from contextlib import suppress
from functools import cache
from typing import Protocol

from hbench._process import now_ns

_SO_TIMESTAMPNS = 35
_TIMESPEC = struct.Struct("ll")
_READ_BYTES = 1 << 16
_NOTE_BYTES = 32
_CLOCK_STEP_NS = 20_000
_OPENING_READS = 3  # the headers, a role-only chunk and the first token
_READS_BETWEEN_LOOKS = 48


class Receiver(Protocol):
    def receive(self, data: bytes, arrived_ns: int) -> None: ...

    def connection_lost(self, exc: Exception | None) -> None: ...


@cache
def kernel_stamps_work() -> bool:
    """Whether the kernel stamps packets. The option's number, layout and clock vary by platform."""
    if sys.platform != "linux":
        return False
    try:
        sender, receiver = socket.socketpair(type=socket.SOCK_DGRAM)
        with sender, receiver:
            receiver.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
            before_ns = time.time_ns()
            sender.send(b".")
            seconds, nanoseconds = _TIMESPEC.unpack(receiver.recvmsg(1, _NOTE_BYTES)[1][0][2])
    except (OSError, IndexError, struct.error):
        return False
    return bool(before_ns <= seconds * 1_000_000_000 + nanoseconds <= time.time_ns())


class _Source:
    __slots__ = ("last_ns", "opening_reads", "read", "receive", "receiver", "socket", "transport")

    def __init__(self, transport: asyncio.Transport, receiver: Receiver) -> None:
        self.transport, self.receiver, self.last_ns, self.opening_reads = transport, receiver, 0, 0
        self.socket = socket.socket(fileno=transport.get_extra_info("socket").fileno())
        self.read, self.receive = self.socket.recvmsg, receiver.receive


class StampedReader:
    """Takes over the reading of plain TCP transports. They still write, and still see the connection end."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._poller, self._opening = select.epoll(), select.epoll()
        self._by_descriptor: dict[int, _Source] = {}
        self._by_receiver: dict[Receiver, _Source] = {}
        self._offset_ns = _calendar_offset_ns()
        self._reads = self._unstamped = 0
        self._loop.add_reader(self._poller.fileno(), self._read_all)

    @property
    def stamped(self) -> bool:
        """Whether most reads had a stamp. Some sandboxes take the option and give none."""
        return self._unstamped <= self._reads / 2

    def adopt(self, transport: asyncio.Transport, receiver: Receiver) -> None:
        """Take over the reading of a connection. `release` must follow when it is lost."""
        if transport.is_closing():
            return
        source = _Source(transport, receiver)
        self._by_descriptor[source.socket.fileno()] = self._by_receiver[receiver] = source
        source.socket.setblocking(False)
        source.socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        transport.pause_reading()
        self._poller.register(source.socket, select.EPOLLIN)

    def expect_reply(self, receiver: Receiver) -> None:
        if source := self._by_receiver.get(receiver):
            if not source.opening_reads:
                self._opening.register(source.socket, select.EPOLLIN)
            source.opening_reads = _OPENING_READS

    def release(self, receiver: Receiver) -> None:
        if source := self._by_receiver.pop(receiver, None):
            descriptor = source.socket.detach()  # it is the transport's to close
            if self._by_descriptor.get(descriptor) is source:  # else a newer connection has the number
                del self._by_descriptor[descriptor]
                for poller in (self._poller, self._opening):
                    with suppress(OSError):
                        poller.unregister(descriptor)

    def close(self) -> None:
        for receiver in list(self._by_receiver):
            self.release(receiver)
        if not self._poller.closed:
            self._loop.remove_reader(self._poller.fileno())
            self._poller.close()
            self._opening.close()

    def _read_all(self) -> None:
        if abs(time.time_ns() - now_ns() - self._offset_ns) > _CLOCK_STEP_NS:
            self._offset_ns = _calendar_offset_ns()
        ready = self._poller.poll(0)
        for start in range(0, len(ready), _READS_BETWEEN_LOOKS):
            if start:
                self._read(self._opening.poll(0))
            self._read(ready[start : start + _READS_BETWEEN_LOOKS])

    def _read(self, ready: list[tuple[int, int]]) -> None:
        source_of, offset_ns, unpack = self._by_descriptor.get, self._offset_ns, _TIMESPEC.unpack
        self._reads += len(ready)
        for descriptor, _ in ready:
            if (source := source_of(descriptor)) is None:
                continue
            try:
                data, notes, _, _ = source.read(_READ_BYTES, _NOTE_BYTES)
            except BlockingIOError:
                continue
            except OSError as error:
                self.release(source.receiver)
                source.transport.abort()
                source.receiver.connection_lost(error)
                continue
            if not data:
                self.release(source.receiver)
                source.transport.resume_reading()
                continue
            if notes:
                seconds, nanoseconds = unpack(notes[0][2])
                arrived_ns = seconds * 1_000_000_000 + nanoseconds - offset_ns
            else:
                arrived_ns = now_ns()
                self._unstamped += 1
            if arrived_ns > source.last_ns:  # a resent packet is younger than those after it
                source.last_ns = arrived_ns
            if source.opening_reads:
                source.opening_reads -= 1
                if not source.opening_reads:
                    self._opening.unregister(descriptor)
            source.receive(data, source.last_ns)


def _calendar_offset_ns() -> int:
    """The kernel stamps by the calendar. Of a few readings, the quickest was not interrupted."""
    readings = [(now_ns(), time.time_ns(), now_ns()) for _ in range(3)]
    before_ns, calendar_ns, _ = min(readings, key=lambda reading: reading[2] - reading[0])
    return calendar_ns - before_ns
