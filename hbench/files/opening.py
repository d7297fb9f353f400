"""A file's bytes, unpacked and within the limits."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from difflib import get_close_matches
from pathlib import Path

from hbench.errors import InputError
from hbench.files import limits

_CHUNK_BYTES = 1 << 20
ZIP, PARQUET, _GZIP = b"PK\x03\x04", b"PAR1", b"\x1f\x8b"
_STARTS_AS_ARRAY = re.compile(rb'\s*\[\s*\{\s*"')


def read_bytes(path: Path) -> bytes:
    try:
        if path.stat().st_size > limits.FILE_BYTES:
            raise _too_large(path)
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP) else file
            return b"".join(_limited(iter(lambda: stream.read(_CHUNK_BYTES), b""), path))
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}). Fetch or write it again.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. {_remedy(path)}") from None


def _limited(chunks: Iterator[bytes], path: Path) -> Iterator[bytes]:
    """Stops as soon as a limit is passed, so that the rest is never in memory."""
    size_bytes = line_bytes = lines = 0
    has_lines = True
    for chunk in chunks:
        if not size_bytes:
            array = _STARTS_AS_ARRAY.match(chunk.removeprefix(codecs.BOM_UTF8))
            has_lines = not (array or chunk.startswith((ZIP, PARQUET)))
        if (size_bytes := size_bytes + len(chunk)) > limits.FILE_BYTES:
            raise _too_large(path)
        ends = [at for at in (chunk.find(b"\n"), chunk.find(b"\r")) if at >= 0]
        if has_lines and line_bytes + min(ends, default=len(chunk)) > limits.LINE_BYTES:
            limit = limits.in_words(limits.LINE_BYTES)
            raise InputError(f"{path}, line {lines + 1}: over the limit of {limit} a line. Shorten it.")
        last_end = max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
        line_bytes = len(chunk) - last_end - 1 + (0 if ends else line_bytes)
        lines += chunk.count(b"\n")
        yield chunk


def _too_large(path: Path) -> InputError:
    return InputError(f"{path} is over the limit of {limits.in_words(limits.FILE_BYTES)} a file. Split it.")


def _remedy(path: Path) -> str:
    try:
        if path.is_dir():
            return "Name a file in it."
        names = [] if path.exists() else [each.name for each in path.parent.iterdir()]
    except OSError:
        names = []
    close = get_close_matches(path.name, names, n=1, cutoff=0.75)
    return f"Did you mean {path.with_name(close[0])}?" if close else "Check the path."
