"""The fast path of a load run: encode before it, only send and stamp during it, and parse after it.

Requests and raw replies are spooled to disk. The files outlive a kill, and give the predictions.
"""

import asyncio
import os
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

import msgspec

from hbench._process import EPOCH_OFFSET_NS, elapsed_ms
from hbench._secrets import scrub_packets
from hbench.http.thin import Capture, ThinTransport
from hbench.load.pacer import Pacer, watching
from hbench.load.shape import Schedule
from hbench.models import ApiModel
from hbench.records import ClientHealth, Prediction, Request, Traffic
from hbench.store.jsonl import writing

_LENGTH_BYTES = 4
_encode = msgspec.msgpack.Encoder().encode
_decode_body = msgspec.msgpack.Decoder(tuple[float | None, bytes, int]).decode
_decode_request = msgspec.msgpack.Decoder(Request).decode
_decode_reply = msgspec.msgpack.Decoder(tuple[int, int | None, int, Capture]).decode
_decode_head = msgspec.msgpack.Decoder(tuple[int, int | None, int, msgspec.Raw]).decode
_PREPARED_BYTES = 2 << 30  # past this, requests are encoded during the run
_ENDLESS_PREPARED_S = 0.3  # spent on a run whose length in requests is not known
_READY_BYTES = 64 << 20
_READY_REQUESTS = 1024  # besides one for each in flight
_SENT, _ANSWERED, _FAILED = Traffic(sent=1), Traffic(answered=1), Traffic(answered=1, failed=1)
_Item = tuple[bytes, int]  # an HTTP request, and its place in the spool


class SpooledReply(NamedTuple):
    """A request's record and its reply's, on their way from a worker's spool to the driver's copy."""

    request: bytes
    reply: bytes


class RequestSpool:
    """Yields each request's time, its body, and its place in the file. `prepare` encodes them ahead."""

    def __init__(self, path: Path, schedule: Schedule, encode: Callable[[Request], bytes]) -> None:
        self._path, self._schedule, self._encode_body = _requests_path(path), iter(schedule), encode
        # A body may hold a key, so the bodies' file gives up its name before anything is written.
        self._body_writer, self._body_reader = _create(self._path), self._path.open("rb")
        self._path.unlink()
        self._writer, self._reader = _create(self._path), self._path.open("rb")
        self.size_bytes = self._unread = 0

    def prepare(self) -> bool:
        """Encode one more request. False if there are no more."""
        if (scheduled := next(self._schedule, None)) is None:
            return False
        at_s, request = scheduled
        body = _record((at_s, self._encode_body(request), self._writer.tell()))
        with writing(self._path):
            self.size_bytes += self._writer.write(_record(request)) + self._body_writer.write(body)
            self._writer.flush()
            self._body_writer.flush()
        self._unread += 1
        return True

    def __iter__(self) -> Iterator[tuple[float | None, bytes, int]]:
        while self._unread or self.prepare():
            self._unread -= 1
            yield _decode_body(_read(self._body_reader))

    def record_at(self, place: int) -> bytes:
        self._reader.seek(place)
        return _read(self._reader)

    def close(self) -> None:
        with writing(self._path), self._reader, self._body_reader, self._body_writer:
            self._writer.close()


class ReplySpool:
    """Takes replies at no cost, and writes them a few at a time, because they tend to end in bursts."""

    def __init__(self, path: Path, on_written: Callable[[int, bytes], None]) -> None:
        self._path, self._on_written, self._file = path, on_written, _create(path)
        self._backlog: deque[tuple[int, int | None, Capture]] = deque()

    def add(self, place: int, due_ns: int | None, capture: Capture) -> None:
        self._backlog.append((place, due_ns, capture))

    def write_some(self) -> None:
        if waiting := len(self._backlog):
            self._write(min(waiting, 4 + waiting // 64))

    def close(self) -> None:
        with writing(self._path), self._file:
            self._write(len(self._backlog))

    def _write(self, count: int) -> None:
        with writing(self._path):
            for _ in range(count):
                place, due_ns, capture = self._backlog.popleft()
                capture.packets = scrub_packets(capture.packets, is_answer=capture.status == 200)
                self._file.write(record := _record((place, due_ns, EPOCH_OFFSET_NS, capture)))
                self._on_written(place, record)
            self._file.flush()


class SpoolCopy:
    """The driver's copy of a worker's spool. `ahead_s` is how far that worker's clock is ahead."""

    def __init__(self, path: Path, ahead_s: float) -> None:
        self.path, self._ahead_ns = path, round(ahead_s * 1e9)
        self._requests, self._replies = _create(_requests_path(path)), _create(path)

    def add(self, spooled: SpooledReply) -> None:
        _, due_ns, epoch_offset_ns, capture = _decode_head(memoryview(spooled.reply)[_LENGTH_BYTES:])
        reply = _record((self._requests.tell(), due_ns, epoch_offset_ns - self._ahead_ns, capture))
        with writing(self.path):
            self._requests.write(_record(msgspec.Raw(spooled.request)))
            self._requests.flush()
            self._replies.write(reply)
            self._replies.flush()

    def close(self) -> None:
        with writing(self.path), self._requests:
            self._replies.close()


def read_spool(path: Path) -> Iterator[tuple[Request, int | None, int, Capture]]:
    """Each request that ended, when it was due, what turns its clock into Unix time, and its raw reply."""
    with path.open("rb") as replies, _requests_path(path).open("rb") as requests:
        while record := _read(replies):
            place, due_ns, epoch_offset_ns, capture = _decode_reply(record)
            requests.seek(place)
            yield _decode_request(_read(requests)), due_ns, epoch_offset_ns, capture


def remove_spool(path: Path) -> None:
    path.unlink(missing_ok=True)
    _requests_path(path).unlink(missing_ok=True)


def _create(path: Path) -> BinaryIO:
    """A file that only its owner can read, since a server may repeat a key in a form that is not masked."""
    with writing(path):
        path.unlink(missing_ok=True)
        return os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb")


def _requests_path(path: Path) -> Path:
    return path.with_name(f"{path.name}.requests")


def _record(value: object) -> bytes:
    data = _encode(value)
    return len(data).to_bytes(_LENGTH_BYTES) + data


def _read(file: BinaryIO) -> bytes:
    """The next record. Empty at the end of the file, or where a kill tore it."""
    length = int.from_bytes(file.read(_LENGTH_BYTES))
    record = file.read(length)
    return record if len(record) == length else b""


class EncodingChanged(Exception):
    """The server refused an optional field, so the prepared requests are of no use."""


class _Supply:
    """Framed requests, kept ready in memory so that a burst of sends waits for nothing."""

    def __init__(self, spool: RequestSpool, frame: Callable[[bytes], bytes], wanted: int) -> None:
        self._source, self._frame, self._wanted = iter(spool), frame, wanted
        self._ready: deque[tuple[float | None, _Item]] = deque()
        self._ready_bytes = 0

    def __iter__(self) -> Iterator[tuple[float | None, _Item]]:
        while self._ready or self._fetch():
            item = self._ready.popleft()
            self._ready_bytes -= len(item[1][0])
            yield item

    def fill(self, for_s: float = float("inf")) -> None:
        until_s = time.perf_counter() + for_s
        while len(self._ready) < self._wanted and self._ready_bytes < _READY_BYTES:
            if time.perf_counter() > until_s or not self._fetch():
                return

    def _fetch(self) -> bool:
        if (spooled := next(self._source, None)) is None:
            return False
        at_s, body, place = spooled
        message = self._frame(body)
        self._ready.append((at_s, (message, place)))
        self._ready_bytes += len(message)
        return True


async def send_on_clock(
    model: ApiModel,
    transport: ThinTransport,
    schedule: Schedule,
    *,
    endless: bool,
    cap: int | None,
    duration_s: float | None,
    connections: int,
    spool_path: Path,
    on_traffic: Callable[[Traffic], None],
    on_health: Callable[[ClientHealth], None],
    on_ended: Callable[[Capture], None],
    on_spooled: Callable[[SpooledReply], None] | None,
    before_start: Callable[[], None],
) -> None:
    """Send the schedule, leaving the replies in the spool. Only `duration_s` stops an `endless` one."""
    total = Traffic()

    def count(traffic: Traffic) -> None:
        total.add(traffic)
        on_traffic(traffic)

    def launch(item: _Item, due_ns: int | None) -> None:
        transport.start(item[0], partial(finish, item[1], due_ns))
        count(_SENT)

    def finish(place: int, due_ns: int | None, capture: Capture) -> None:
        replies.add(place, due_ns, capture)
        answered = capture.status == 200 and not capture.error
        try:
            count(_ANSWERED if answered else _FAILED)
            on_ended(capture)
            if not answered:
                _react(model, transport, capture)
        except Exception as error:
            pacer.abort(error)
        pacer.finished()

    def pass_on(place: int, reply: bytes) -> None:
        if on_spooled:
            on_spooled(SpooledReply(requests.record_at(place), reply))

    def chores() -> None:
        try:
            replies.write_some()
            supply.fill(for_s=0.0003)
        except Exception as error:
            pacer.abort(error)

    with closing(RequestSpool(spool_path, schedule, model.encode)) as requests:
        until_s = time.perf_counter() + (_ENDLESS_PREPARED_S if endless else float("inf"))
        while time.perf_counter() < until_s and requests.size_bytes < _PREPARED_BYTES and requests.prepare():
            await asyncio.sleep(0)  # Ctrl-C takes effect only at an await
        spare = 0 if endless else _READY_REQUESTS
        supply = _Supply(requests, partial(transport.frame, model.request_path()), 2 * connections + spare)
        supply.fill()
        pacer = Pacer(supply, launch, cap=cap, duration_s=duration_s)
        await transport.preconnect(connections)
        before_start()
        with closing(ReplySpool(spool_path, pass_on)) as replies, watching(on_health, chores):
            try:
                await pacer.run()
            except EncodingChanged:  # the run starts again, and so does its count
                on_traffic(Traffic(sent=-total.sent, answered=-total.answered, failed=-total.failed))
                raise


def _react(model: ApiModel, transport: ThinTransport, capture: Capture) -> None:
    """Raise if this failure means that the rest of the run would fail too."""
    if capture.error:
        transport.raise_if_gone()
    elif 400 <= capture.status < 500 and (capture.status != 429 or b"quota" in capture.packets[-1]):
        refusal = model.decode(capture.unframe(), Request(id="", prompt="", max_out_len=1))
        if model.adapt_to(refusal):
            raise EncodingChanged


def parse_spool(model: ApiModel, spool_path: Path) -> Iterator[Prediction]:
    for request, due_ns, epoch_offset_ns, capture in read_spool(spool_path):
        reply = model.decode(capture.unframe(), request)
        if reply.timings:
            reply.timings.sent_s = (capture.sent_ns + epoch_offset_ns) / 1e9  # by the sender's own clock
            reply.timings.queued_ms = None if due_ns is None else elapsed_ms(due_ns, capture.sent_ns)
        yield Prediction.of(request, reply)
