"""Scores a query by the rows that it gives."""

import re
import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass

from hbench._settings import PositiveFloat
from hbench.errors import InputError
from hbench.evaluators.code import Sandboxed, Trial, was_still_thinking
from hbench.evaluators.extract.code import Solution, split_fences
from hbench.records import Prediction, Sample
from hbench.sandbox import SandboxError, run_python

_LONGEST_QUERY = 20_000
_START = r"(?:SELECT\b|WITH\s{1,9}(?:RECURSIVE\s{1,9})?\w{1,99}\s{0,9}(?:\([^()]{0,400}\)\s{0,9})?AS\b)"
_IN_BLOCK = re.compile(_START, re.IGNORECASE)
# In prose, "select" may be a plain word. These find a query's start, the surest first.
_NO_SENTENCE = r"(?!(?-i:Select|With) (?:the|an?|all) )"
_IN_PROSE = (
    re.compile(rf"\b(?:answer|final(?: \w+){{1,2}})[:*>`\s]{{1,20}}(?={_NO_SENTENCE}{_START})", re.I),
    re.compile(rf"(?:^|[`:>])[ \t*]{{0,9}}(?={_NO_SENTENCE}{_START})", re.I | re.M),
    re.compile(rf"\b(?={_START})"),
)
_QUOTED = r"""'[^']*'|"[^"]*"|--[^\n]*|/\*.{0,999}?\*/"""
_TOKEN = re.compile(rf"{_QUOTED}|(;)|(\bdistinct\b)|(\border\s+by\b)", re.IGNORECASE | re.DOTALL)
_CLAUSE = (
    r"(?:select|from|where|join|inner|left|group by|order by|having|limit|on|and|or|union|intersect|except)\b"
)
_END_OF_BARE = re.compile(
    rf"\n[ \t]*\n(?!\s{{0,99}}{_CLAUSE})|\n(?!{_CLAUSE})(?-i:Question:|[A-Z][a-z]+ [a-z]+ )|</|\*\*", re.I
)


@dataclass(kw_only=True)
class SqlExecution(Sandboxed):
    """The query must give the gold query's rows, with the columns in any order, on each database."""

    metric: str = "execution_accuracy"
    timeout_s: PositiveFloat = 30.0  # for both queries
    keep_distinct: bool = True  # false takes DISTINCT out of both, as Spider's script does by default

    def check(self, samples: Sequence[Sample]) -> None:
        self._require(samples, "databases", "spider")
        super().check(samples)
        trial = run_python(self.sandbox, ["import sqlite3\nsqlite3.Connection.deserialize"], 30)
        if not trial.passed:
            raise InputError(
                f"SQLite {sqlite3.sqlite_version} does not work in the sandbox ({trial.cause}). "
                "Use a Python with SQLite 3.36 or later."
            )

    def _extract(self, sample: Sample, prediction: Prediction) -> Solution | None:
        return None if was_still_thinking(prediction) else extract_query(prediction.text)

    def _run(self, sample: Sample, solution: Solution) -> Trial:
        query, gold = solution.code, str(sample.gold)
        if not self.keep_distinct:
            query, gold = (
                _TOKEN.sub(lambda found: "" if found[2] else found[0], each) for each in (query, gold)
            )
        ordered = any(found[3] for found in _TOKEN.finditer(gold))
        for stored in sample.fields["databases"]:
            try:
                database = stored.read()
            except (OSError, ValueError) as error:
                raise SandboxError(f"the database cannot be read ({error})") from None
            trial = self._run_checker(
                "queries", self.timeout_s, database=database, query=query, gold=gold, ordered=ordered
            )
            if not trial.passed:
                return trial
        return Trial(True)


def extract_query(reply: str) -> Solution | None:
    """The first statement of the last block that has a query, or else the first query in the open."""
    opening, blocks = split_fences(reply)
    queries = [(code, closed) for _, code, closed in blocks if _IN_BLOCK.search(code)]
    if queries:
        code, closed = max(reversed(queries), key=lambda query: query[1])
        statements = _statements(code[:_LONGEST_QUERY])
        query = next((each for each in statements if _IN_BLOCK.search(each)), statements[0])
        return Solution(query.strip(), continues=False, ended=closed or len(statements) > 1)
    start = next((found.end() for pattern in _IN_PROSE if (found := pattern.search(opening))), None)
    if start is None:
        return None
    rest = opening[start : start + _LONGEST_QUERY]
    query = rest.partition("`")[0] if opening.endswith("`", 0, start) else rest
    query = _END_OF_BARE.split(_statements(query)[0], maxsplit=1)[0].strip()
    ended = bool(blocks) or len(query) < len(rest.strip())
    return Solution(query.removesuffix("."), continues=False, ended=ended)


def _statements(text: str) -> list[str]:
    ends = [found.start() for found in _TOKEN.finditer(text) if found[1]]
    return [text[start + 1 : end] for start, end in zip([-1, *ends], [*ends, len(text)], strict=True)]
