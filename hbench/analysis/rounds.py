"""The timings of entries that were measured in turns, two to a round."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbench.analysis.latency import within_limit
from hbench.analysis.scores import Row
from hbench.analysis.speed import STATISTICS, ratio_row
from hbench.analysis.timings import TimingColumns, measured
from hbench.analysis.validity import validity
from hbench.records import Entry

_Turns = NDArray[np.intp]
_Side = tuple[Sequence[float], TimingColumns]  # the times at which its turns began, and its timings


def turn_by_turn(row: dict[str, Any], entry: Entry, columns: TimingColumns) -> dict[str, Any]:
    """The entry's `perf` row, without what took the pauses between its turns for part of the load.

    A fault counts if over a quarter of the turns have one. Rarer ones show in the spread between rounds.
    """
    turn_of, turns = _turns(entry.started_s, columns), len(entry.started_s)
    each = max(1, len(entry.client) // turns)
    found = [
        validity(entry.replace(client=entry.client[turn * each :][:each]), columns.where(turn_of == turn))[0]
        for turn in np.unique(turn_of).tolist()
    ]
    faulty = [faults for faults in found if faults]
    faults = faulty[0] if 4 * len(faulty) > len(found) else []
    cautions = [text for text in row["warnings"] if text not in row["faults"]]
    verdict = {"valid": not faults, "faults": faults, "warnings": [*faults, *cautions]}
    return row | verdict | {"steady": None, "overloaded": None, "rounds": turns // 2}


def between_rounds(rows: Sequence[Row], sides: Sequence[_Side], rounds: int) -> list[Row]:
    """A comparison's rows, with intervals from how each ratio varies from round to round."""
    return [row | _ratio(row, sides, rounds, {}) | {"rounds": rounds} for row in rows]


def goodput_ratio(
    name: str, a: float, b: float, sides: Sequence[_Side], rounds: int, limits: Mapping[str, float]
) -> Row:
    """The ratio of two throughputs, counting only the requests that met `limits`."""
    return _ratio({"metric": name, "statistic": None, "a": a, "b": b}, sides, rounds, limits)


def _ratio(row: Row, sides: Sequence[_Side], rounds: int, limits: Mapping[str, float]) -> Row:
    name, statistic = row["metric"], row["statistic"]
    turns = [(_turns(started_s, columns), columns) for started_s, columns in sides]
    a, b = (np.array([_figure(name, statistic, *side, n, limits) for n in range(rounds)]) for side in turns)
    known = (a > 0) & (b > 0)
    logs = np.log(b[known] / a[known])
    enough = statistic != "p99" or min(len(columns) for _, columns in turns) >= STATISTICS["p99"][1]
    spread = float(logs.std(ddof=1)) / math.sqrt(len(logs)) if len(logs) > 1 and enough else None
    return ratio_row(name, statistic, row["a"], row["b"], spread=spread, segments=len(logs))


def _turns(started_s: Sequence[float], columns: TimingColumns) -> _Turns:
    return np.searchsorted(started_s[1:], columns.sent_s)


def _figure(
    name: str,
    statistic: str | None,
    turn_of: _Turns,
    columns: TimingColumns,
    number: int,
    limits: Mapping[str, float],
) -> float:
    """A latency or a throughput in one round; 0 if it has none."""
    inside = turn_of // 2 == number
    if statistic:
        values = measured(getattr(columns, name)[inside])
        return float(STATISTICS[statistic][0](values)) if len(values) else 0.0
    turns = (turn_of == turn for turn in np.unique(turn_of[inside]))
    busy_s = sum(columns.ended_s[turn].max() - columns.sent_s[turn].min() for turn in turns)
    answered = inside & ~columns.failed
    for latency, limit_ms in limits.items():
        answered &= within_limit(columns, latency, limit_ms)
    work = np.nansum(columns.output_tokens[answered]) if name == "output_tokens_per_s" else answered.sum()
    return float(work / busy_s) if busy_s else 0.0
