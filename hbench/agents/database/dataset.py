import sqlite3
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from hbench._settings import PositiveFloat, PositiveInt, digest
from hbench.agents import Task
from hbench.agents.database.engine import Database, SQLite
from hbench.agents.database.items import Item, item_of
from hbench.agents.database.mysql import MySQL, Server
from hbench.agents.database.task import INSTRUCTIONS, DatabaseTask
from hbench.agents.dataset import BuiltInTask
from hbench.errors import InputError
from hbench.files import read_rows
from hbench.records import Sample

_BUNDLED = Path(__file__).with_name("bundled.jsonl")
_PLACES = ("standard.jsonl", "dbbench/standard.jsonl", "data/dbbench/standard.jsonl")


@dataclass(kw_only=True)
class DBBench(BuiltInTask):
    name: str | None = "dbbench"
    url: str | None = None
    password_env: str | None = None
    unsafe_run_as_that_user: bool = False
    concurrency: PositiveInt = 16
    max_rounds: PositiveInt = 15
    statement_timeout_s: PositiveFloat = 10.0

    def __post_init__(self) -> None:
        self._server = Server(self.url, self.password_env, self.unsafe_run_as_that_user) if self.url else None
        self._engine = "MySQL" if self.url else f"SQLite {sqlite3.sqlite_version}"

    def load(self) -> list[Sample]:
        return [
            self.episode(
                index,
                {"question": item.question, "table": digest([item.table]), "expected": item.gold},
                gold=item.gold,
                subset=item.category,
            )
            for index, item in self._items.items()
        ]

    def builder(self) -> Callable[[], Task]:
        database: Callable[[], Database] = partial(SQLite, self.statement_timeout_s)
        if self._server:
            database = partial(MySQL, self._server, self.statement_timeout_s)
        return partial(
            DatabaseTask, self._items, database, self._instructions, self.max_rounds, self.concurrency
        )

    def settings(self) -> dict[str, Any]:
        return {
            "engine": self._dialect,
            "instructions": self._instructions,
            "max_rounds": self.max_rounds,
            "statement_timeout_s": self.statement_timeout_s,
        }

    def prepare(self) -> None:
        if self._server:
            version = self._server.prepare()
            self._engine = f"{'MariaDB' if 'MariaDB' in version else 'MySQL'} {version.partition('-')[0]}"

    def notes(self, *, load_run: bool) -> list[str]:
        caveat = (
            "" if self._server else " Published scores are on MySQL: set dataset.url to compare with them."
        )
        return [*super().notes(load_run=load_run), f"The database engine is {self._engine}.{caveat}"]

    @property
    def _dialect(self) -> str:
        return "MySQL" if self._server else "SQLite"

    @property
    def _instructions(self) -> str:
        return self.first_message(INSTRUCTIONS).replace("{engine}", self._dialect)

    @cached_property
    def _items(self) -> dict[int, Item]:
        path = Path(self.path).expanduser() if self.path else _BUNDLED
        if path.is_dir():
            if not (found := [path / place for place in _PLACES if (path / place).is_file()]):
                raise InputError(f"{path} has no {_PLACES[0]}. Set dataset.path to a dbbench file.")
            path = found[0]
        return dict(enumerate(map(item_of, read_rows(path))))
