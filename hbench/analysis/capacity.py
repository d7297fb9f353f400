"""The highest load that met the limits, from the steps of a search or a sweep."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from hbench.load.series import Row, fewest_requests, limit_text, shortfall
from hbench.records import Entry


def capacity_rows(entries: Sequence[Entry], perf: Sequence[Row]) -> list[Row]:
    """One for each job that was measured in steps against limits. `perf` is the summary's list."""
    rows = {row["file"]: row for row in perf}
    jobs: dict[int, list[Entry]] = defaultdict(list)
    for entry in entries:
        if entry.finished and "series" in entry.details and rows.get(entry.file, {}).get("goodput"):
            jobs[entry.job].append(entry)
    return [
        _capacity(steps[-1].details["series"], [rows[step.file] for step in steps]) for steps in jobs.values()
    ]


def _capacity(series: dict[str, Any], rows: list[Row]) -> Row:
    by, percentile, limits = series["by"], series["percentile"], rows[0]["goodput"]["limits"]
    rows = sorted(rows, key=lambda row: row["load"][by])
    reasons = [shortfall(row, percentile, series["steady"]) for row in rows]
    # A level that passes above one that failed was lucky, and is no capacity.
    held = next((index for index, reason in enumerate(reasons) if reason), len(rows))
    best, failing = rows[held - 1] if held else None, rows[held] if held < len(rows) else None

    def level(row: Row) -> str:
        return (
            f"concurrency {row['load'][by]}"
            if by == "concurrency"
            else f"{row['load'][by]:g} requests a second"
        )

    goal = f"p{percentile:g} " + " and ".join(limit_text(*limit) for limit in limits.items())
    settled = bool(best and failing and failing["valid"] and series["complete"])
    text = f"No load tried kept {goal}."
    if best:
        text = f"Capacity: {'' if settled else 'at least '}{level(best)}, with {goal}."
    judged = ((series["steady"] and best["steady"]) or best)["requests"] if best else None
    caution = _caution(judged, percentile)
    if failing:
        text += f" At {level(failing)}, {reasons[held]}." + "".join(
            f" {fault}" for fault in failing["faults"]
        )
    elif series["complete"]:
        text += " Every load tried met the limits, so try higher ones."
    return {
        "model": rows[0]["model"],
        "dataset": rows[0]["dataset"],
        "by": by,
        "limits": limits,
        "percentile": percentile,
        "capacity": best and best["load"][by],
        "lower_bound": bool(best) and not settled,
        "requests": judged,
        "too_few_requests": bool(caution),
        "caution": caution,
        "first_failing": failing and failing["load"][by],
        **{name: best and best[name] for name in ("step", "requests_per_s", "output_tokens_per_s")},
        "steps": [
            {"step": row["step"], "level": row["load"][by], "met": not reason, "reason": reason}
            for row, reason in zip(rows, reasons, strict=True)
        ],
        "text": text if series["complete"] else f"{text} The run stopped before its last step.",
    }


def _caution(requests: int | None, percentile: float) -> str | None:
    if requests is None or requests >= (needed := fewest_requests(percentile)):
        return None
    return (
        f"The capacity is unconfirmed: it rests on {requests} request{'s' * (requests != 1)}, and "
        f"p{percentile:g} needs {needed}. Raise load.requests or load.duration_s, or lower load.percentile."
    )
