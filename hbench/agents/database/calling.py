"""dbbench as AgentBench FC plays it: statements and the answer are tool calls."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

from hbench._settings import PositiveInt, as_list, digest
from hbench.agents.database.engine import Database, Item
from hbench.agents.database.task import DatabaseSet, table_hash, values_of
from hbench.agents.environment import Verdict
from hbench.agents.rounds import BundledSet, Rounds, broken, taking_any_type
from hbench.agents.tool_episode import ToolEpisode
from hbench.agents.tools import ToolResult
from hbench.prompts import Retriever
from hbench.records import Message, Request, Sample

INSTRUCTIONS = """\
You work with a {engine} database to answer a question or to make a change. Every column is TEXT.
Call execute_sql to run one statement and see its result. When you are sure, call commit_final_answer \
with the exact values that were asked for. After a change, commit any answer.
An answer counts only if it is committed with that tool."""

_TOLERANCE = 0.01
_NOTHING = {"", "none", "null", "undefined", "nan", "inf", "-inf", "infinity", "-infinity"}
_Value = TypeVar("_Value")


class Statements(Rounds):
    calls_a_round = None

    def __init__(self, item: Item, new_database: Callable[[], Database]) -> None:
        super().__init__([self.execute_sql, taking_any_type(self.commit_final_answer)])
        self._item, self._new_database = item, new_database
        self._answers: list[Any] = []
        self._busy = False

    async def execute_sql(self, query: Annotated[str, "One SQL statement"]) -> ToolResult:
        """Run a statement, and get its rows or its error."""
        shown = await self._in_thread(lambda: self._database.execute(query))
        return ToolResult(shown, refused=not shown.startswith("["))

    async def commit_final_answer(self, answers: Annotated[list[str], "Each value of the answer"]) -> str:
        """Give the final answer, which ends the task."""
        is_list_as_text = isinstance(answers, str) and answers.lstrip().startswith("[")
        self._answers = values_of(str(answers).strip()) if is_list_as_text else as_list(answers)
        self.over = True
        return "Committed."

    async def start(self, episode: ToolEpisode) -> None:
        # One thread, so that closing comes after whatever is still running.
        self._database, self._thread = self._new_database(), ThreadPoolExecutor(1)
        await self._in_thread(lambda: self._database.open(self._item.table))

    async def judge(self, episode: ToolEpisode) -> Verdict:
        if isinstance(self._item.gold, str):
            rows = await self._in_thread(lambda: self._database.rows(self._item.table))
            return Verdict(rows is not None and table_hash(rows) == self._item.gold)
        return Verdict(near_values(self._answers, self._item.gold), f"It answered {self._answers!r:.200}.")

    async def close(self) -> None:
        if self._busy:
            await asyncio.to_thread(self._database.interrupt)
        closed = self._thread.submit(self._database.close)
        self._thread.shutdown(wait=False)
        await asyncio.shield(asyncio.wrap_future(closed))

    async def _in_thread(self, function: Callable[[], _Value]) -> _Value:
        self._busy = True
        try:
            value = await asyncio.wrap_future(self._thread.submit(function))
        except Exception as error:
            raise broken(f"The database failed: {error}") from error
        self._busy = False
        return value


def near_values(given: Sequence[Any], gold: Sequence[str]) -> bool:
    """AgentBench FC's comparison: numbers pair off within 0.01, and anything else as sets of text."""
    sides = [[_normalised(value) for value in side] for side in (given, gold)]
    try:
        ours, theirs = (sorted(map(float, side)) for side in sides)
    except ValueError:
        return set(sides[0]) == set(sides[1])
    return len(ours) == len(theirs) and all(
        abs(a - b) <= _TOLERANCE for a, b in zip(ours, theirs, strict=True)
    )


def _normalised(value: Any) -> str:
    text = str(value).strip().strip("'\"").strip()
    if text.endswith("%"):
        return text[:-1].strip()
    return "0" if text.lower() in _NOTHING else text.replace(",", "")


@dataclass(kw_only=True)
class DBBenchCalls(DatabaseSet, BundledSet):
    name: str | None = "dbbench_fc"
    max_turns: PositiveInt | None = 15

    def load(self) -> list[Sample]:
        return [
            Sample(
                id=str(index),
                fields={"question": item.question, "table": digest([item.table])},
                gold=item.gold,
                subset=item.category,
            )
            for index, item in self._items.items()
        ]

    def check(self, *, load_run: bool) -> None:
        self.prepare()

    def opening(self, retriever: Retriever, sample: Sample) -> Request:
        instructions = self.told(INSTRUCTIONS).replace("{engine}", self._dialect)
        messages = [Message("system", instructions), Message("user", sample.fields["question"])]
        tools = tuple(tool.schema for tool in self.new_environment(sample).tools)
        return retriever.asking(sample.replace(tools=tools), messages)

    def new_environment(self, sample: Sample) -> Statements:
        return Statements(self._items[int(sample.id)], self._database_maker())

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"engine": self._dialect, "statement_timeout_s": self.statement_timeout_s}
