"""Spider, whose questions are about SQLite databases that lie beside them."""

import sqlite3
from contextlib import closing
from functools import cached_property
from glob import escape
from pathlib import Path
from typing import Any

from hbench.datasets.benchmark.loader import Benchmark
from hbench.datasets.benchmark.stored import Stored
from hbench.errors import InputError, MissingDataError
from hbench.files import Row
from hbench.records import Sample

_TABLES = "SELECT sql FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite!_%' ESCAPE '!'"


class Spider(Benchmark):
    def sample(self, row: Row, id: str, subset: str | None) -> Sample:
        name, gold = str(row.require("db_id")), str(row.require("query"))
        if name not in self._databases:
            self._databases[name] = self._database(name)
        path, fields = self._databases[name]
        sample = Sample(id=id, fields={"question": row.require("question"), **fields}, gold=gold)
        try:
            with closing(_opened(path)) as connection:
                connection.execute(f"EXPLAIN {gold}")  # compiles it, and runs nothing
        except sqlite3.Error as error:
            self._note(f"Question {id} is not scored, since SQLite refuses its gold query ({error}).")
            return sample.replace(gold=None)
        return sample

    @cached_property
    def _databases(self) -> dict[str, tuple[Path, dict[str, Any]]]:
        return {}

    def _database(self, name: str) -> tuple[Path, dict[str, Any]]:
        """The database's file, and the fields that its questions share."""
        place = f"{escape(name)}/{escape(name)}.sqlite"
        if (path := self.file(f"database/{place}", f"test_database/{place}")) is None:
            raise MissingDataError(
                f"{self.local_path} has no database/{name}/{name}.sqlite. Add the authors' databases."
            )
        try:
            with closing(_opened(path)) as connection:
                schema = "\n\n".join(f"{table.strip()};" for (table,) in connection.execute(_TABLES))
            # The authors' test suite keeps more databases of the same schema beside each.
            stored = [Stored(each, 0, each.read_bytes()) for each in sorted(path.parent.glob("*.sqlite"))]
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"Cannot read {path} ({error}). Download it again.") from None
        if not schema:
            raise InputError(f"{path} has no tables. Download it again.")
        return path, {"schema": schema, "databases": stored, "digests": [each.digest for each in stored]}


def _opened(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.absolute().as_uri()}?immutable=1", uri=True)
