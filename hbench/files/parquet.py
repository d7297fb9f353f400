"""Reads Parquet files, with pyarrow or, in the light install, the much smaller arro3."""

import datetime
import io
import math
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from hbench._text import first_line
from hbench.errors import InputError
from hbench.files import limits
from hbench.files.rows import Row, WrittenFloat

_BATCH_ROWS = 256


def parquet_rows(data: bytes, path: Path, *, careful: bool) -> list[Row]:
    """Read the rows. `careful` gives numbers their digits as in JSON, and takes NaN for a missing cell."""
    rows: list[Row] = []
    names: list[str] = []
    size_bytes = 0
    try:
        for batch in _batches(data, path):
            names = batch.schema.names
            if len(set(names)) < len(names):
                raise InputError(f"{path} has two columns named {max(names, key=names.count)!r}. Rename one.")
            # A repeated value is stored once, so the stated sizes are only a lower bound.
            _check_size(size_bytes := size_bytes + batch.nbytes, path)
            columns = [_values(column) if careful else column.to_pylist() for column in batch.columns]
            for cells in zip(*columns, strict=True):
                rows.append(Row(dict(zip(names, cells, strict=True)), path, len(rows) + 1, "row"))
    except (MemoryError, InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # arro3 raises a bare Exception, or Rust's panic, which is none
        cause = first_line(error)
        raise InputError(f"{path} is not a readable Parquet file ({cause}). Write it again.") from None
    for name in names if careful else ():
        _midnights_to_dates(rows, name)
    return rows


def _batches(data: bytes, path: Path) -> Iterator[Any]:
    if not find_spec("pyarrow"):
        from arro3.io import read_parquet

        if not data.endswith(b"PAR1"):  # arro3 would print a panic
            raise ValueError("its end is missing")
        yield from read_parquet(io.BytesIO(data))
        return
    from pyarrow import BufferReader, parquet

    file = parquet.ParquetFile(BufferReader(data))
    groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
    _check_size(sum(group.total_byte_size for group in groups), path)
    yield from file.iter_batches(batch_size=_BATCH_ROWS, use_threads=False)


def _check_size(size_bytes: int, path: Path) -> None:
    if size_bytes > limits.FILE_BYTES:
        limit = limits.in_words(limits.FILE_BYTES)
        raise InputError(f"{path} unpacks to more than the limit of {limit}. Split it.")


def _midnights_to_dates(rows: list[Row], name: str) -> None:
    """Make dates of a column of midnights, since pandas stores dates as timestamps."""
    cells = [row.values for row in rows if row.values[name] is not None]
    if all(
        isinstance(each[name], datetime.datetime) and each[name].time() == datetime.time() for each in cells
    ):
        for each in cells:
            each[name] = each[name].date()


def _values(column: Any) -> list[Any]:
    kind = column.type
    while (item_kind := getattr(kind, "value_type", None)) is not None:
        kind = item_kind
    single = _bit_width(kind) == 32
    return [_as_written(value, single=single) for value in column.to_pylist()]


def _bit_width(kind: Any) -> int | None:
    try:
        return int(kind.bit_width)
    except (TypeError, ValueError):  # each library's way to say that it varies
        return None


def _as_written(value: Any, *, single: bool) -> Any:
    if isinstance(value, list):
        return [_as_written(item, single=single) for item in value]
    if isinstance(value, float):
        value = float(str(np.float32(value))) if single else value  # widened, 0.1 is 0.10000000149011612
        return None if math.isnan(value) else WrittenFloat(repr(value))
    # Older writers store text as bytes.
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else value
