"""Data too large for a sample to hold, which is read when the sample is scored."""

import hashlib
from pathlib import Path


class Stored:
    """A stretch of a file.

    A sample's digest passes over this object, so that a run resumes and compares after its data has moved.
    The sample therefore holds `digest` in a field of its own.
    """

    def __init__(self, path: Path, start: int, data: bytes) -> None:
        self._path, self._start, self._size_bytes = path.absolute(), start, len(data)
        self.digest = _digest(data)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stored) and self.digest == other.digest

    def read(self) -> bytes:
        with self._path.open("rb") as file:
            file.seek(self._start)
            data = file.read(self._size_bytes)
        if _digest(data) != self.digest:
            raise ValueError(f"{self._path} has changed since the run began")
        return data


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
