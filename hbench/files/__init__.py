"""The one place where users' files are decoded. Private to hbench."""

from hbench.files.reading import read_json, read_rows, read_table, read_text
from hbench.files.rows import Layout, Row, Table, as_text

__all__ = ["Layout", "Row", "Table", "as_text", "read_json", "read_rows", "read_table", "read_text"]
