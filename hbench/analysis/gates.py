"""Whether a comparison passes its limits."""

from collections.abc import Mapping, Sequence
from typing import Any

from hbench.errors import GateError

Row = Mapping[str, Any]


def apply_gates(comparison: Row, max_drop: float | None, max_slowdown: float | None) -> list[dict[str, Any]]:
    return [
        *([] if max_drop is None else [_accuracy_gate(comparison, max_drop)]),
        *([] if max_slowdown is None else [_speed_gate(comparison, max_slowdown)]),
    ]


def enforce(gates: Sequence[Row]) -> None:
    """A gate that could not be checked fails too, or a pipeline would pass on nothing."""
    if failed := [gate for gate in gates if not gate["passed"]]:
        reasons = (f"The gate {g['gate']} {g['limit']:g} failed: {'; '.join(g['reasons'])}." for g in failed)
        raise GateError(" ".join(reasons))


def _accuracy_gate(comparison: Row, max_drop: float) -> dict[str, Any]:
    """Each whole set's headline is held to the limit, in points."""
    headlines = [row for row in comparison["accuracy"] if row["headline"]]
    breaches = []
    for row in headlines:
        # Requests that failed in A would hide a loss, so the answered samples are held to it too.
        for tested in filter(None, (row, row.get("answered"))):
            if tested["delta"] is not None and -tested["delta"] > max_drop and tested["ci95"][1] < 0:
                breaches.append(f"{_where(row)} {row['metric']} dropped {-tested['delta']:.2f} points")
                break
    unmeasured = [f"{_where(row)} has no score to compare" for row in headlines if row["delta"] is None]
    # An agent that gets every task wrong can still complete every episode.
    unmeasured += [
        f"{_where(row)} says only which episodes completed, so score both runs with evaluator.score_key"
        for row in headlines
        if row["metric"] == "completed"
    ]
    unmeasured += _refused(comparison, "scores") if headlines else ["no scores were compared"]
    hidden = max((-row["ci95"][0] for row in headlines if row["ci95"]), default=0.0)
    doubts = [f"a loss of up to {hidden:.2f} points is not ruled out"] if hidden > max_drop else []
    return _gate("max_drop", max_drop, breaches, unmeasured, doubts)


def _speed_gate(comparison: Row, max_slowdown: float) -> dict[str, Any]:
    """Mean latencies and throughput are held to the limit, in percent."""
    held = [row for row in comparison["perf"] if row["statistic"] in ("mean", None) and row["ci95"]]
    breaches = [
        f"{_where(row)} {row['metric']} is {row['slowdown']:.1f}% worse"
        for row in held
        if row["verdict"] == "slower" and row["slowdown"] > max_slowdown
    ]
    unmeasured = _refused(comparison, "timings") if held else ["too few timings were compared"]
    doubts = [] if all(row["valid"] for row in held) else ["some of the timings are invalid"]
    worst = (row["ci95"][1] - 1 if row["statistic"] else 1 - row["ci95"][0] for row in held)
    if (hidden := 100 * max(worst, default=0.0)) > max_slowdown:
        doubts.append(f"a slowdown of up to {hidden:.1f}% is not ruled out")
    return _gate("max_slowdown", max_slowdown, breaches, unmeasured, doubts)


def _refused(comparison: Row, what: str) -> list[str]:
    return [f"{_where(row)} was not compared" for row in comparison["refused"] if what in row["what"]]


def _gate(
    name: str, limit: float, breaches: list[str], unmeasured: list[str], doubts: list[str]
) -> dict[str, Any]:
    """`passed` is None when something could not be held to the limit, which must not look like a pass."""
    passed = False if breaches else None if unmeasured else True
    return {"gate": name, "limit": limit, "passed": passed, "reasons": breaches or unmeasured or doubts}


def _where(row: Row) -> str:
    parts = [row.get("run") and f"{row['run']}:", row.get("job"), row["dataset"], row.get("step")]
    return " ".join(filter(None, parts))
