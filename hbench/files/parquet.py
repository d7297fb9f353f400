"""Parquet files."""

import datetime
import math
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from hbench._text import first_line
from hbench.errors import InputError
from hbench.files import limits
from hbench.files.rows import Row, WrittenFloat


def parquet_rows(data: bytes, path: Path, *, careful: bool) -> list[Row]:
    """`careful` gives numbers the digits that they would have in JSON, and takes NaN for a missing cell."""
    too_large = f"{path} unpacks to more than the limit of {limits.in_words(limits.FILE_BYTES)}. Split it."
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        if sum(group.total_byte_size for group in groups) > limits.FILE_BYTES:
            raise InputError(too_large)
        names = file.schema_arrow.names
        if len(set(names)) < len(names):
            raise InputError(f"{path} has two columns named {max(names, key=names.count)!r}. Rename one.")
        rows: list[Row] = []
        size_bytes = 0
        for batch in file.iter_batches(batch_size=256, use_threads=False):
            # A repeated value is stored once, so the stated sizes are only a lower bound.
            if (size_bytes := size_bytes + batch.nbytes) > limits.FILE_BYTES:
                raise InputError(too_large)
            columns = [_values(column) if careful else column.to_pylist() for column in batch.columns]
            for cells in zip(*columns, strict=True):
                rows.append(Row(dict(zip(names, cells, strict=True)), path, len(rows) + 1, "row"))
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        cause = first_line(error)
        raise InputError(f"{path} is not a readable Parquet file ({cause}). Write it again.") from None
    for column in file.schema_arrow:
        if careful and pa.types.is_timestamp(column.type):
            _midnights_to_dates(rows, column.name)
    return rows


def _midnights_to_dates(rows: list[Row], name: str) -> None:
    """pandas stores a column of dates as timestamps."""
    cells = [row.values for row in rows if row.values[name] is not None]
    if all(each[name].time() == datetime.time() for each in cells):
        for each in cells:
            each[name] = each[name].date()


def _values(column: Any) -> list[Any]:
    values: list[Any] = column.to_pylist()
    if pa.types.is_float32(column.type):  # widened, 0.1 would become 0.10000000149011612
        values = [text and float(text) for text in column.cast(pa.string()).to_pylist()]
    if pa.types.is_list(column.type) or pa.types.is_large_list(column.type):
        items = iter(_values(column.flatten()))
        return [value and list(islice(items, len(value))) for value in values]
    if pa.types.is_floating(column.type):
        return [None if value is None or math.isnan(value) else WrittenFloat(repr(value)) for value in values]
    if pa.types.is_binary(column.type):  # how older writers store text
        return [value and value.decode(errors="backslashreplace") for value in values]
    return values
