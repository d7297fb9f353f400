"""AgentBench's dbbench: the model writes one statement a turn until it answers, and the answer is judged."""

import ast
import asyncio
import hashlib
import json
import re
import sqlite3
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from statistics import fmean
from typing import Any

from hbench._settings import PositiveFloat, PositiveInt, digest
from hbench.agents import (
    AgentOutputStatus,
    SampleStatus,
    Session,
    Task,
    TaskOutput,
    TaskSampleExecutionResult,
)
from hbench.agents.database.engine import WRITES, Database, Item, SQLite, item_of
from hbench.agents.database.mysql import MySQL, Server
from hbench.agents.dataset import BuiltInTask
from hbench.datasets import Dataset
from hbench.errors import InputError
from hbench.files import read_rows
from hbench.records import Sample

INSTRUCTIONS = """\
You work with a {engine} database to answer a question or to make a change. Every column is TEXT.
In each reply, explain your thinking briefly, then end in one of two ways.

To run one SQL statement and see its result:
Action: Operation
```sql
SELECT * FROM `table name` WHERE condition;
```

To finish, with the exact answer as a list (after a change, any list will do):
Action: Answer
Final Answer: ["ANSWER1", "ANSWER2"]

A reply in any other form fails the task."""

_ACTION = re.compile(r"Action\**:[ \t*]*(Operation|Answer)\b")
_STATEMENT = re.compile(r"```(?:sql|mysql|sqlite)\b(.*?)```", re.DOTALL | re.IGNORECASE)
_ANSWER = re.compile(r"Final Answer(?:\*\*:|:\*\*|:)[ \t]*(?:(\[\s*\n.*?\n\s*\])|([^\n]*))", re.DOTALL)
_BUNDLED = Path(__file__).with_name("bundled.jsonl")
_PLACES = ("standard.jsonl", "dbbench/standard.jsonl", "data/dbbench/standard.jsonl")


class DatabaseTask(Task):
    def __init__(
        self,
        items: Mapping[int, Item],
        database: Callable[[], Database],
        instructions: str,
        max_rounds: int,
        concurrency: int,
    ) -> None:
        super().__init__("dbbench", concurrency)
        self._items, self._database = items, database
        self._instructions, self._max_rounds = instructions, max_rounds

    def get_indices(self) -> list[int]:
        return list(self._items)

    async def start_sample(self, index: int, session: Session) -> TaskSampleExecutionResult:
        item, database = self._items[index], self._database()
        # One thread, so that closing comes after whatever is still running.
        with ThreadPoolExecutor(1) as thread:
            call = partial(asyncio.get_running_loop().run_in_executor, thread)
            try:
                await call(database.open, item.table)
                status, answer = await self._converse(item, session, partial(call, database.execute))
                # As in AgentBench, a change counts however the episode ended.
                if isinstance(item.gold, str):
                    rows = await call(database.rows, item.table)
                    answer = None if rows is None else table_hash(rows)
                    correct = answer == item.gold
                else:
                    correct = answer is not None and same_values(values_of(answer), item.gold)
            except asyncio.CancelledError:
                database.interrupt()
                raise
            finally:
                await asyncio.shield(call(database.close))
        return TaskSampleExecutionResult(status, {"correct": correct, "answer": answer, "type": item.kind})

    def calculate_overall(self, results: list[TaskOutput]) -> dict[str, Any]:
        marks: dict[str, list[bool]] = defaultdict(list)
        for output in results:
            item = self._items[int(output.index or 0)]
            for name in dict.fromkeys([item.category, item.kind]):
                marks[name].append(bool(output.result and output.result["correct"]))
        categories = [fmean(marks[name]) for name in ("SELECT", *WRITES) if name in marks]
        figures = {f"{name}_accuracy": fmean(each) for name, each in marks.items()}
        return {"overall_cat_accuracy": fmean(categories), **figures}

    async def _converse(
        self, item: Item, session: Session, execute: Callable[[str], "asyncio.Future[str]"]
    ) -> tuple[SampleStatus, str | None]:
        session.inject([{"role": "user", "content": self._instructions}, {"role": "agent", "content": "Ok."}])
        said, rounds = item.question, 0
        while True:
            output = await session.action({"role": "user", "content": said})
            if output.status == AgentOutputStatus.AGENT_CONTEXT_LIMIT:
                return SampleStatus.AGENT_CONTEXT_LIMIT, None
            if output.content is None:
                return SampleStatus.UNKNOWN, None
            action = _ACTION.search(output.content)
            if not action or action[1] == "Answer":
                if answer := _ANSWER.search(output.content):
                    return SampleStatus.COMPLETED, (answer[1] or answer[2]).strip()
                return SampleStatus.AGENT_VALIDATION_FAILED, None
            if rounds == self._max_rounds:
                return SampleStatus.TASK_LIMIT_REACHED, None
            if not (statement := _STATEMENT.search(output.content)):
                return SampleStatus.AGENT_VALIDATION_FAILED, None
            said, rounds = await execute(statement[1].strip()), rounds + 1


def table_hash(rows: Iterable[Sequence[Any]]) -> str:
    """The table's hash as AgentBench has MySQL compute it, whose CONCAT_WS leaves out each NULL."""
    lines = (",".join(str(cell) for cell in row if cell is not None) for row in rows)
    return _md5(",".join(sorted(_md5(line)[:5] for line in lines)))


def _md5(text: str) -> str:
    return hashlib.md5(text.encode(errors="replace"), usedforsecurity=False).hexdigest()


def values_of(answer: str) -> list[Any]:
    """The list that follows `Final Answer:`. It is parsed, and never run."""
    for parse in (json.loads, ast.literal_eval):
        try:
            with warnings.catch_warnings(action="ignore"):
                value = parse(answer)
        except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            continue
        return list(value) if isinstance(value, list | tuple | set) else [value]
    return [answer]


def same_values(given: Sequence[Any], gold: Sequence[str]) -> bool:
    """One value is compared as a number where both are numbers. Several are compared as sets of text."""
    if len(given) == len(gold) == 1 and not isinstance(given[0], bool):
        try:
            return float(given[0]) == float(gold[0]) or given[0] == gold[0]
        except (ValueError, TypeError, OverflowError):
            pass
    return set(map(str, given)) == set(gold)


@dataclass(kw_only=True)
class DatabaseSet(Dataset):
    """The items and the engine, which the text form and the function-calling form share."""

    url: str | None = None
    password_env: str | None = None
    unsafe_run_as_that_user: bool = False
    statement_timeout_s: PositiveFloat = 10.0

    def __post_init__(self) -> None:
        self._server = Server(self.url, self.password_env, self.unsafe_run_as_that_user) if self.url else None
        self._engine = "MySQL" if self.url else f"SQLite {sqlite3.sqlite_version}"

    def prepare(self) -> None:
        if self._server:
            version = self._server.prepare()
            self._engine = f"{'MariaDB' if 'MariaDB' in version else 'MySQL'} {version.partition('-')[0]}"

    def notes(self, *, load_run: bool) -> list[str]:
        caveat = (
            "" if self._server else " Published scores are on MySQL: set dataset.url to compare with them."
        )
        return [*super().notes(load_run=load_run), f"The database engine is {self._engine}.{caveat}"]

    def _database_maker(self) -> Callable[[], Database]:
        if self._server:
            return partial(MySQL, self._server, self.statement_timeout_s)
        return partial(SQLite, self.statement_timeout_s)

    @property
    def _dialect(self) -> str:
        return "MySQL" if self._server else "SQLite"

    @cached_property
    def _items(self) -> dict[int, Item]:
        path = Path(self.path).expanduser() if self.path else _BUNDLED
        if path.is_dir():
            if not (found := [path / place for place in _PLACES if (path / place).is_file()]):
                raise InputError(f"{path} has no {_PLACES[0]}. Set dataset.path to a dbbench file.")
            path = found[0]
        return dict(enumerate(map(item_of, read_rows(path))))


@dataclass(kw_only=True)
class DBBench(DatabaseSet, BuiltInTask):
    name: str | None = "dbbench"
    concurrency: PositiveInt = 16
    max_rounds: PositiveInt = 15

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
        database = self._database_maker()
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

    @property
    def _instructions(self) -> str:
        return self.first_message(INSTRUCTIONS).replace("{engine}", self._dialect)
