"""Files that survive a kill, or a full disk, at any moment."""

import errno
import json
import os
from codecs import BOM_UTF8
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

import msgspec

from hbench._secrets import scrub, scrub_unmistakable
from hbench._text import well_formed
from hbench.errors import InputError, RunError

Record = TypeVar("Record")
_BLOCK_BYTES = 1 << 16
_BUFFER_BYTES = 1 << 18  # the usual one holds only two few-shot prompts


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some space" if full else "Make the folder writable"
        raise RunError(
            f"Cannot write {path}: {error.strerror}. {remedy}. What was saved is intact."
        ) from None


def write_atomically(path: Path, pieces: Iterable[bytes]) -> None:
    """Replace a file so that readers see the old one or the new one, never a part."""
    draft = path.with_name(f".{path.name}.draft")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb", _BUFFER_BYTES) as file:
                file.writelines(pieces)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            with suppress(OSError):
                draft.unlink()


def write_text(path: Path, text: str) -> None:
    write_atomically(path, [scrub(text).encode(errors="replace")])


def write_json(path: Path, document: object) -> None:
    write_text(path, json.dumps(document, indent=2, ensure_ascii=False) + "\n")


def encode_line(record: object) -> bytes:
    try:
        line = msgspec.json.encode(record)
    except UnicodeEncodeError:  # a lone surrogate, from a plug-in or a file name
        line = well_formed(json.dumps(msgspec.to_builtins(record), ensure_ascii=False)).encode()
    return scrub_unmistakable(line) + b"\n"


def read_lines(path: Path, kind: type[Record], rarer: type[Record] | None = None) -> Iterator[Record]:
    """The records of a file, less a last line that a kill tore. A line that is no `kind` may be a `rarer`."""
    decode = msgspec.json.Decoder(kind).decode
    try:
        file = path.open("rb", _BUFFER_BYTES)
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None
    with file:
        if file.read(len(BOM_UTF8)) != BOM_UTF8:  # an editor may have added one
            file.seek(0)
        for number, line in enumerate(file, 1):
            if line.isspace():
                continue
            try:
                try:
                    record = decode(line)
                except msgspec.ValidationError:
                    record = msgspec.json.decode(line, type=rarer or kind)
            except (ValueError, RecursionError) as error:
                if any(later.strip() for later in file):
                    problem = f"{path}, line {number} is damaged ({error})."
                    raise InputError(f"{problem} Delete that line, and it will be made again.") from None
                return
            yield record


class Appender:
    """Adds records to a file. Each reaches the system at once, so a kill loses none that was saved."""

    def __init__(self, path: Path, save_every: int = 1) -> None:
        self._path, self._save_every = path, save_every
        self._unsaved: list[bytes] = []
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("a+b", buffering=0)
            _end_in_whole_line(self._file)

    def add(self, record: object) -> None:
        self._unsaved.append(encode_line(record))
        if len(self._unsaved) >= self._save_every:
            self._save()

    def close(self) -> None:
        with writing(self._path), self._file:
            self._save()
            os.fsync(self._file.fileno())

    def _save(self) -> None:
        rest, self._unsaved = memoryview(b"".join(self._unsaved)), []
        with writing(self._path):
            try:
                while rest:
                    rest = rest[self._file.write(rest) :]
            except OSError:
                # Space may come back, and a line after a torn one would leave damage in mid-file.
                _end_in_whole_line(self._file)
                raise


def _end_in_whole_line(file: BinaryIO) -> None:
    size = start = file.seek(0, os.SEEK_END)
    tail = b""
    while start and b"\n" not in tail:
        length = min(start, max(_BLOCK_BYTES, len(tail)))
        start = file.seek(start - length)
        tail = file.read(length) + tail
    if last := tail.rpartition(b"\n")[2]:
        try:
            msgspec.json.decode(last)
            file.write(b"\n")
        except (ValueError, RecursionError, OSError):
            file.truncate(size - len(last))
