"""A load run's requests and raw replies on disk, so that it neither parses on the clock nor holds them.

The files outlive a kill, and are enough to make the predictions from.
"""

from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

import msgspec

from hbench.http.thin import Capture
from hbench.load.shape import Schedule
from hbench.records import Request
from hbench.store.jsonl import writing

_LENGTH_BYTES = 4
_encode = msgspec.msgpack.Encoder().encode
_decode_body = msgspec.msgpack.Decoder(tuple[float | None, bytes]).decode
_decode_request = msgspec.msgpack.Decoder(Request).decode
_decode_reply = msgspec.msgpack.Decoder(tuple[int, int | None, int, Capture]).decode


class RequestSpool:
    """Yields each request's time, its body, and its place in the file. `prepare` encodes them ahead."""

    def __init__(self, path: Path, schedule: Schedule, encode: Callable[[Request], bytes]) -> None:
        self._path, self._schedule, self._encode_body = _requests_path(path), iter(schedule), encode
        with writing(self._path):
            self._writer = self._path.open("wb")
        self._reader = self._path.open("rb")
        self.size_bytes = self._read_bytes = 0

    def prepare(self) -> bool:
        """Encode one more request. False if there are no more."""
        if (scheduled := next(self._schedule, None)) is None:
            return False
        at_s, request = scheduled
        records = _record(request) + _record((at_s, self._encode_body(request)))
        with writing(self._path):
            self.size_bytes += self._writer.write(records)
            self._writer.flush()
        return True

    def __iter__(self) -> Iterator[tuple[float | None, bytes, int]]:
        while (place := self._read_bytes) < self.size_bytes or self.prepare():
            request, body = _read(self._reader), _read(self._reader)
            self._read_bytes += 2 * _LENGTH_BYTES + len(request) + len(body)
            yield *_decode_body(body), place

    def close(self) -> None:
        self._reader.close()
        with writing(self._path):
            self._writer.close()


class ReplySpool:
    """Takes replies at no cost, and writes them a few at a time, because they tend to end in bursts."""

    def __init__(self, path: Path, epoch_offset_ns: int) -> None:
        self._path, self._epoch_offset_ns = path, epoch_offset_ns
        self._backlog: deque[tuple[int, int | None, int, Capture]] = deque()
        with writing(path):
            self._file = path.open("wb")

    def add(self, place: int, due_ns: int | None, capture: Capture) -> None:
        self._backlog.append((place, due_ns, self._epoch_offset_ns, capture))

    def write_some(self) -> None:
        if waiting := len(self._backlog):
            self._write(min(waiting, 4 + waiting // 64))

    def close(self) -> None:
        with writing(self._path), self._file:
            self._write(len(self._backlog))

    def _write(self, count: int) -> None:
        with writing(self._path):
            for _ in range(count):
                self._file.write(_record(self._backlog.popleft()))
            self._file.flush()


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
