from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

from hbench.records import Outcome

Row = Mapping[str, Any]
Tone = Literal["plain", "good", "bad", "warn", "quiet"]
Column = tuple[str, Callable[[Row], str]]
MISSING = "-"
COUNTS = ("n", *get_args(Outcome))


@dataclass(frozen=True)
class Line:
    text: str
    tone: Tone = "plain"


@dataclass(frozen=True)
class Table:
    title: str
    headers: list[str]
    rows: list[list[str]]
    labels: int = 1  # how many columns, from the left, are names and not figures
    detail: bool = False  # too long for a terminal


Block = Line | Table


def table(
    title: str, rows: Sequence[Row], labels: Sequence[Column], figures: Sequence[Column], detail: bool = False
) -> list[Block]:
    """Without the columns that have nothing to show; none at all without rows."""
    labels, figures = (
        [column for column in columns if any(column[1](row) not in ("", MISSING) for row in rows)]
        for columns in (labels, figures)
    )
    columns = [*labels, *figures]
    cells = [[read(row) for _, read in columns] for row in rows]
    return [Table(title, [name for name, _ in columns], cells, len(labels), detail)] if rows else []


def placed(title: str, rows: Sequence[Row]) -> tuple[str, list[Column]]:
    """What all rows share goes into the title, and what varies into columns."""
    keys = [key for key in ("run", "job", "model", "dataset", "step") if any(row.get(key) for row in rows)]
    varying = [key for key in keys if len({row.get(key) for row in rows}) > 1]
    shared = {key: rows[0][key] for key in keys if key not in varying}
    where = " on ".join(shared[key] for key in ("model", "dataset") if key in shared)
    where = " at ".join(filter(None, [where, shared.get("step")]))
    return f"{title}: {where}" if where else title, [text_column(key) for key in varying]


def text_column(key: str, header: str | None = None) -> Column:
    return header or key, lambda row: str(row.get(key) or "")


def count_column(key: str) -> Column:
    return key, lambda row: MISSING if row.get(key) is None else f"{row[key]:,}"


def number(value: float | None, digits: int = 2, sign: str = "") -> str:
    return MISSING if value is None else f"{value:{sign},.{digits}f}"


def measure(value: float | None) -> str:
    """To about three significant figures, or whole."""
    return number(value, 0 if value and value >= 1000 else 1 if value and value >= 10 else 2)


def interval(ends: Sequence[float] | None, digits: int = 2, sign: str = "") -> str:
    return f"[{number(ends[0], digits, sign)}, {number(ends[1], digits, sign)}]" if ends else MISSING


def p_text(p_value: float | None) -> str:
    return MISSING if p_value is None else "<0.0001" if p_value < 1e-4 else f"{p_value:.2g}"


def prefix(row: Row, rows: Sequence[Row]) -> str:
    """Which of `rows` a sentence is about, where that needs saying."""
    keys = [key for key in ("run", "job", "model", "dataset", "step") if len({r.get(key) for r in rows}) > 1]
    where = ", ".join(str(row[key]) for key in keys if row.get(key))
    return f"{where}: " if where else ""
