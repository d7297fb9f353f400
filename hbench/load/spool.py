"""Raw exchanges on disk, so that a load run neither parses on the clock nor holds them in memory."""

from collections.abc import Iterator
from pathlib import Path

import msgspec

from hbench.models.transports.thin import Capture
from hbench.records import Request

_LENGTH_BYTES = 4
_decoder = msgspec.msgpack.Decoder(tuple[Request, int | None, Capture])


def pack_request(request: Request) -> msgspec.Raw:
    return msgspec.Raw(msgspec.msgpack.encode(request))


class SpoolWriter:
    def __init__(self, path: Path) -> None:
        self._file = path.open("wb", buffering=1 << 16)
        self._encode_into = msgspec.msgpack.Encoder().encode_into
        self._buffer = bytearray()

    def write(self, request: msgspec.Raw, due_ns: int | None, capture: Capture) -> None:
        buffer = self._buffer
        self._encode_into((request, due_ns, capture), buffer, _LENGTH_BYTES)
        buffer[:_LENGTH_BYTES] = (len(buffer) - _LENGTH_BYTES).to_bytes(_LENGTH_BYTES)
        self._file.write(buffer)

    def close(self) -> None:
        self._file.close()


def read_spool(path: Path) -> Iterator[tuple[Request, int | None, Capture]]:
    with path.open("rb") as file:
        while length := int.from_bytes(file.read(_LENGTH_BYTES)):
            if len(record := file.read(length)) < length:
                return
            yield _decoder.decode(record)
