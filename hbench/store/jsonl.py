"""Files that survive a kill at any moment."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import msgspec

from hbench.errors import InputError, RunError

Record = TypeVar("Record")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(f"Cannot write {path}: {error.strerror}. Free some space or allow writing.") from None


def write_atomically(path: Path, pieces: Iterable[bytes]) -> None:
    """Readers see the old file or the new one, never a part."""
    draft = path.with_name(f".{path.name}.draft")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.writelines(pieces)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def encode_line(record: object) -> bytes:
    return msgspec.json.encode(record) + b"\n"


def read_lines(path: Path, kind: type[Record]) -> Iterator[Record]:
    """The records of a file, less a last line that a kill tore."""
    if not path.exists():
        return
    decode = msgspec.json.Decoder(kind).decode
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            if not line.strip():
                continue
            try:
                yield decode(line)
            except ValueError as error:
                if file.read().strip():
                    problem = f"{path}, line {number} is damaged ({error})."
                    raise InputError(f"{problem} Delete that line, and it will be made again.") from None
                return


class Appender:
    """Adds records to a file that ends in a whole line."""

    def __init__(self, path: Path, save_every: int = 1) -> None:
        self._path, self._save_every = path, save_every
        self._unsaved: list[bytes] = []
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("ab")

    def add(self, record: object) -> None:
        self._unsaved.append(encode_line(record))
        if len(self._unsaved) >= self._save_every:
            self._save()

    def close(self) -> None:
        with writing(self._path), self._file:
            self._save()

    def _save(self) -> None:
        lines, self._unsaved = self._unsaved, []
        with writing(self._path):
            self._file.writelines(lines)
            self._file.flush()
