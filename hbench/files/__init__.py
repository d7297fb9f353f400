"""The one place where users' files are decoded. Private to hbench."""

from hbench.files.rows import Row, read_json, read_rows, read_text

__all__ = ["Row", "read_json", "read_rows", "read_text"]
