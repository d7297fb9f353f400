"""The one place where users' files are decoded. Private to hbench."""

from hbench.files.reading import SUFFIXES, read_json, read_rows, read_table, read_text, split_suffix
from hbench.files.rows import ColumnLayout, Doubtful, Row, as_text, listed, parse_number, parse_whole, shown

__all__ = [
    "SUFFIXES",
    "ColumnLayout",
    "Doubtful",
    "Row",
    "as_text",
    "listed",
    "parse_number",
    "parse_whole",
    "read_json",
    "read_rows",
    "read_table",
    "read_text",
    "shown",
    "split_suffix",
]
