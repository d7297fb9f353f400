"""The data of a recommendation's charts: throughput against latency, and quality against speed."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from hbench.analysis.divergence import LARGE_NATS
from hbench.reports.blocks import Row
from hbench.reports.html.charts import Chart, limit_rules, load_level, load_point, tail_rank
from hbench.reports.run_layout import LATENCY_NAMES, headlines

_UNITS = {"output_tokens_per_s": "output tokens/s", "requests_per_s": "requests/s"}
_KINDS = {
    "recommended": ("recommended", "good"),
    "tied": ("tied", "good"),
    "slower": ("slower", "plain"),
    "worse": ("answers worse", "bad"),
    "unchecked": ("quality unchecked", "warn"),
    "too slow": ("too slow", "quiet"),
    "failed": ("failed", "quiet"),
}


def ship_charts(summary: Row, names: Mapping[str, str], units: Mapping[str, str]) -> list[Chart]:
    """The first two stand with the recommendation."""
    if not summary["recommendation"]["candidates"]:
        return []
    found = [*_latency(summary, names), *_quality(summary, names, units)]
    return [chart | {"kind": "lines", "leads": place < 2} for place, chart in enumerate(found)]


def pareto_front(points: Sequence[tuple[float, float]], *, low_y_wins: bool) -> list[tuple[float, float]]:
    """The points, from the left, that no other matches in both x and y and beats in one."""
    sign, front = -1 if low_y_wins else 1, list[tuple[float, float]]()
    for x, y in sorted(points, key=lambda point: (point[0], sign * point[1]), reverse=True):
        if not front or sign * y > sign * front[-1][1]:
            front.append((x, y))
    return front[::-1]


def _job_series(job: Row, names: Mapping[str, str]) -> dict[str, Any]:
    legend, tone = _KINDS[job["outcome"]]
    return {"name": names[job["job"]], "legend": legend, "tone": tone}


def _left_out(jobs: Sequence[Row], series: Sequence[Row], names: Mapping[str, str]) -> str:
    drawn = {each["name"] for each in series}
    absent = [names[job["job"]] for job in jobs if names[job["job"]] not in drawn]
    return f" Not drawn, for lack of a figure: {'; '.join(absent)}." if absent else ""


def _latency(summary: Row, names: Mapping[str, str]) -> Iterator[Chart]:
    verdict, rank = summary["recommendation"], tail_rank(summary)
    unit, steps = verdict["unit"], [row for row in summary["perf"] if row["load_run"] and row["goodput"]]
    limited = [name for name in LATENCY_NAMES if any(name in row["goodput"]["limits"] for row in steps)]
    latency = next((name for name in limited if any(row[name][rank] is not None for row in steps)), None)
    if latency is None:
        return
    series, sound = [], list[tuple[float, float]]()
    for job in verdict["candidates"]:
        rows = [row for row in steps if row["job"] == job["job"] and row[unit] and row[latency][rank]]
        if rows := sorted(rows, key=load_level):
            named = job["step"] or rows[0]["step"]
            points = [
                load_point(row, summary)
                | {"label": names[job["job"]] * main, "main": main, "small": not main}
                for row in rows
                for main in [row["step"] == named]
            ]
            x, y = [row[unit] for row in rows], [row[latency][rank] for row in rows]
            series.append(_job_series(job, names) | {"x": x, "y": y, "points": points, "faint": True})
            if job["outcome"] in ("recommended", "tied", "slower"):
                sound += [(a, b) for a, b, point in zip(x, y, points, strict=True) if not point["mark"]]
    yield {
        "title": "Throughput against latency",
        "caption": "A line is a job's search, a large dot its best load. The front is of jobs that keep "
        f"quality.{_left_out(verdict['candidates'], series, names)}",
        "series": series,
        "x": _UNITS[unit],
        "y": f"{rank} {LATENCY_NAMES[latency]} in ms",
        "rules": limit_rules(steps, latency),
        "front": pareto_front(sound, low_y_wins=True),
        "may_be_log": True,
    }


def _quality(summary: Row, names: Mapping[str, str], units: Mapping[str, str]) -> Iterator[Chart]:
    """By divergence if there is any, which tells apart what a few questions cannot, and by score."""
    verdict, limits = summary["recommendation"], summary.get("limits") or {}
    jobs, unit = verdict["candidates"], verdict["unit"]
    reference = next(job for job in jobs if job["job"] == verdict["reference"])

    def chart(title: str, axis: str, values: Sequence[float | None], *, low_y_wins: bool) -> Iterator[Chart]:
        series = [
            _job_series(job, names)
            | {"x": [job[unit]], "y": [value], "points": [{"label": names[job["job"]], "main": True}]}
            for job, value in zip(jobs, values, strict=True)
            if value is not None and job[unit]
        ]
        working = [(each["x"][0], each["y"][0]) for each in series if each["legend"] != "failed"]
        if series:
            yield {
                "title": title,
                "caption": f"Up and to the right is better.{_left_out(jobs, series, names)}",
                "series": series,
                "x": f"{_UNITS[unit]} within the limits",
                "y": axis,
                "front": pareto_front(working, low_y_wins=low_y_wins),
                "y_falls": low_y_wins,
                "y_from_zero": low_y_wins,
            }

    title = "Quality against speed"
    if any(job["kl"] is not None for job in jobs):
        most = LARGE_NATS if limits.get("max_kl") is None else limits["max_kl"]
        values = [0.0 if job is reference else job["kl"] for job in jobs]
        for found in chart(title, "divergence in nats a token", values, low_y_wins=True):
            yield found | {"rules": [{"y": most, "label": f"limit {most:g}"}]}
        title = "Score against speed"
    metrics = {row["metric"] for row in headlines(summary["results"]) if not row.get("step")} - {"perplexity"}
    axis = next(iter(metrics)) if len(metrics) == 1 else "mean score"
    percent = not metrics & units.keys()
    for found in chart(title, axis + " in %" * percent, [job["score"] for job in jobs], low_y_wins=False):
        # Where divergence vouches for a job, a score under max_drop that may be chance does not count.
        drop = limits.get("max_drop") if percent and "divergence" not in verdict["rested_on"] else None
        if reference["score"] is not None:
            label = "reference" if drop is None else f"max_drop={drop:g}"
            found["rules"] = [{"y": max(0, reference["score"] - (drop or 0)), "label": label}]
        yield found
