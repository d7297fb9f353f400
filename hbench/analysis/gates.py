"""Whether a comparison passes its limits."""

from collections.abc import Mapping, Sequence
from typing import Any

from hbench.errors import GateError

Row = Mapping[str, Any]


def apply_gates(
    accuracy: Sequence[Row], perf: Sequence[Row], max_drop: float | None, max_slowdown: float | None
) -> list[dict[str, Any]]:
    return [
        *([] if max_drop is None else [_accuracy_gate(accuracy, max_drop)]),
        *([] if max_slowdown is None else [_speed_gate(perf, max_slowdown)]),
    ]


def enforce(gates: Sequence[Row]) -> None:
    """A gate that could not be checked fails too, or a pipeline would pass on nothing."""
    if failed := [gate for gate in gates if not gate["passed"]]:
        reasons = (f"The gate {g['gate']} {g['limit']:g} failed: {'; '.join(g['reasons'])}." for g in failed)
        raise GateError(" ".join(reasons))


def _accuracy_gate(rows: Sequence[Row], max_drop: float) -> dict[str, Any]:
    """Each whole set's headline is held to the limit, in points."""
    headlines = [row for row in rows if row["headline"]]
    breaches = []
    for row in headlines:
        # Requests that failed in A would hide a loss, so the answered samples are held to it too.
        for tested in filter(None, (row, row.get("answered"))):
            if tested["delta"] is not None and -tested["delta"] > max_drop and tested["ci95"][1] < 0:
                breaches.append(f"{_where(row)} {row['metric']} dropped {-tested['delta']:.2f} points")
                break
    unmeasured = [f"{_where(row)} has no score to compare" for row in headlines if row["delta"] is None]
    return _gate("max_drop", max_drop, breaches, unmeasured if headlines else ["no scores were compared"])


def _speed_gate(rows: Sequence[Row], max_slowdown: float) -> dict[str, Any]:
    """Mean latencies and throughput are held to the limit, in percent."""
    held = [row for row in rows if row["statistic"] in ("mean", None) and row["ci95"]]
    breaches = [
        f"{_where(row)} {row['metric']} is {row['slowdown']:.1f}% worse"
        for row in held
        if row["verdict"] == "slower" and row["slowdown"] > max_slowdown
    ]
    return _gate("max_slowdown", max_slowdown, breaches, [] if held else ["too few timings were compared"])


def _gate(name: str, limit: float, breaches: list[str], unmeasured: list[str]) -> dict[str, Any]:
    """`passed` is None when there was nothing to hold to the limit, which must not look like a pass."""
    passed = False if breaches else None if unmeasured else True
    return {"gate": name, "limit": limit, "passed": passed, "reasons": breaches or unmeasured}


def _where(row: Row) -> str:
    return " ".join(filter(None, [row.get("run") and f"{row['run']}:", row["dataset"], row.get("step")]))
