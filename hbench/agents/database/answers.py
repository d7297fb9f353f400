"""How dbbench's answers are judged."""

import ast
import hashlib
import json
import warnings
from collections.abc import Iterable, Sequence
from typing import Any


def table_hash(rows: Iterable[Sequence[Any]]) -> str:
    """What AgentBench has MySQL compute, whose CONCAT_WS leaves out each NULL."""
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
