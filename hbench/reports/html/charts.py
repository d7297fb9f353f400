"""The data of the report's charts, which charts.js draws. Each is reduced to a few hundred points."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from hbench.analysis.pairing import RunEntry
from hbench.analysis.timings import Floats, TimingColumns, measured
from hbench.reports.blocks import Row, prefix
from hbench.reports.comparison_layout import FIGURE_NAMES
from hbench.reports.run_layout import LATENCY_NAMES, headlines

Chart = dict[str, Any]
_MOST_SERIES = 10
_MOST_ROWS = 80
_PERCENTILES = np.concatenate([np.arange(0, 99, 1.0), np.arange(99, 100.01, 0.1)]).clip(0, 100)


def charts(summary: Row, entries: Sequence[RunEntry]) -> list[Chart]:
    found = [
        *_changes(summary.get("baseline", {})),
        *_load_curves(summary.get("perf", [])),
        *_scores(summary.get("results", [])),
    ]
    timed = [
        (label_of(run_entry, entries), run_entry.timings)
        for run_entry in entries[:_MOST_SERIES]
        if len(run_entry.timings)
    ]
    some = f" (the first {_MOST_SERIES} of {len(entries)})" if len(entries) > _MOST_SERIES else ""
    for chart in (*_distributions(timed), *_timelines(timed)):
        found.append(chart | {"title": chart["title"] + some})
    return found


def _lines(title: str, series: list[dict[str, Any]], x: str, y: str) -> Chart:
    return {"kind": "lines", "title": title, "series": series, "x": x, "y": y}


def _series(name: str, colour: int, x: Any, y: Any) -> dict[str, Any]:
    return {"name": name, "colour": colour, "x": np.round(x, 3).tolist(), "y": np.round(y, 3).tolist()}


def _intervals(title: str, rows: Sequence[tuple[str, Row]], key: str, x: str, rule: float | None) -> Chart:
    """A dot and a 95% interval for each row, beside an upright `rule`."""
    title += f" (the first {_MOST_ROWS} of {len(rows)})" if len(rows) > _MOST_ROWS else ""
    dots = [
        {"name": name, "value": row[key], "ci95": row["ci95"], "verdict": row.get("verdict")}
        for name, row in rows[:_MOST_ROWS]
    ]
    return {"kind": "intervals", "title": title, "dots": dots, "x": x, "rule": rule}


def _scores(results: Sequence[Row]) -> Iterator[Chart]:
    whole = [row for row in headlines(results) if row["value"] is not None]
    steps = [row for row in whole if row.get("step")]
    for title, rows in (
        ("Score at each load", steps),
        ("Scores", [row for row in whole if row not in steps]),
    ):
        if len(rows) > 1:
            mixed = len({row["metric"] for row in rows}) > 1
            named = [(prefix(r, rows) + r["metric"] if mixed else prefix(r, rows)[:-2], r) for r in rows]
            yield _intervals(title, named, "value", "score, 95% interval", None)
    parts = [row for row in results if row.get("subset") and row["value"] is not None]
    if parts and len(whole) == 1:
        metric = parts[0]["metric"]  # the main one, which the headline need not be
        named = [(r["subset"], r) for r in sorted(parts, key=lambda r: r["value"]) if r["metric"] == metric]
        overall = (r for r in results if r["metric"] == metric and not (r.get("subset") or r.get("group")))
        line = next((row["value"] for row in overall), None)
        yield _intervals("Subsets, lowest first", named, "value", f"{metric}, 95% interval", line)


def _changes(comparison: Row) -> Iterator[Chart]:
    rows = [row for row in comparison.get("accuracy", []) if row["delta"] is not None]
    rows.sort(key=lambda row: (bool(row.get("subset")), row["delta"] if row.get("subset") else 0))
    if named := [(prefix(row, rows) + (row.get("subset") or row["metric"]), row) for row in rows]:
        yield _intervals("Change in accuracy", named, "delta", "points, 95% interval", 0)
    rows = [row for row in comparison.get("perf", []) if row["ci95"] and row["statistic"] in ("mean", None)]
    if named := [(prefix(r, rows) + FIGURE_NAMES[r["metric"]], r) for r in rows]:
        yield _intervals("Change in mean latency and throughput", named, "ratio", "ratio, 95% interval", 1)


def _load_curves(perf: Sequence[Row]) -> Iterator[Chart]:
    def level(row: Row) -> tuple[float, float]:
        return row["load"].get("rate") or 0, row["load"].get("concurrency") or 0

    def curve_of(row: Row) -> tuple[str, str]:
        return row["model"], row["dataset"]

    curves = [sorted(rows, key=level) for _, rows in groupby(sorted(perf, key=curve_of), curve_of)]
    if not (curves := [rows for rows in curves if len({level(row) for row in rows}) > 1]):
        return
    tokens = all(row["output_tokens_per_s"] for rows in curves for row in rows)
    throughput, unit = (
        ("output_tokens_per_s", "output tokens/s") if tokens else ("requests_per_s", "requests/s")
    )
    for name in ("ttft_ms", "tpot_ms", "e2e_ms"):
        series = [
            {
                "name": prefix({**rows[0], "step": None, "job": None}, perf) + rank,
                "colour": place,
                "dashed": rank == "p99",
                "x": [row[throughput] for row in rows],
                "y": [row[name][rank] for row in rows],
                "points": [
                    {"name": row.get("step") or row.get("job"), "valid": row["valid"]} for row in rows
                ],
            }
            for place, rows in enumerate(curves)
            for rank in ("p50", "p99")
            if any(row[name][rank] is not None for row in rows)
        ]
        if series:
            yield _lines(f"Throughput against latency: {LATENCY_NAMES[name]}", series, unit, "ms")


def _distributions(timed: Sequence[tuple[str, TimingColumns]]) -> Iterator[Chart]:
    for name in ("ttft_ms", "tpot_ms", "itl_ms", "e2e_ms"):
        series = [
            _series(label, place, _PERCENTILES, np.percentile(values, _PERCENTILES))
            for place, (label, columns) in enumerate(timed)
            if len(values := measured(getattr(columns, name)))
        ]
        if series:
            yield _lines(f"Latency distribution: {LATENCY_NAMES[name]}", series, "percentile", "ms")


def _timelines(timed: Sequence[tuple[str, TimingColumns]]) -> Iterator[Chart]:
    tokens = all(len(measured(columns.output_tokens)) == (~columns.failed).sum() for _, columns in timed)
    in_flight, done, errors = [], [], []
    for place, (label, columns) in enumerate(timed):
        sent_s, ended_s = _without_pauses(columns)
        # Requests go in waves, which a bin shorter than one would draw as a comb.
        span_s = max(ended_s.max(), 1e-6)
        bins = int(np.clip(span_s / max(np.median(ended_s - sent_s), 1e-6), 12, 100))
        edges_s = np.linspace(0, span_s, bins + 1)
        middles_s, good = (edges_s[1:] + edges_s[:-1]) / 2, ~columns.failed
        in_flight.append(_series(label, place, middles_s, _rate(sent_s, ended_s, ended_s - sent_s, edges_s)))
        first_s = sent_s + np.nan_to_num(columns.ttft_ms) / 1e3 if tokens else sent_s
        work = columns.output_tokens if tokens else np.ones(len(columns))
        done.append(
            _series(label, place, middles_s, _rate(first_s[good], ended_s[good], work[good], edges_s))
        )
        errors.append(_series(label, place, middles_s, np.histogram(ended_s[columns.failed], edges_s)[0]))
    if timed:
        yield _lines("Timeline: requests in flight", in_flight, "seconds", "requests")
        yield _lines("Timeline: throughput", done, "seconds", "output tokens/s" if tokens else "requests/s")
        none = not any(columns.failed.any() for _, columns in timed)
        yield _lines(f"Timeline: errors{' (none)' if none else ''}", errors, "seconds", "failed")


def _without_pauses(columns: TimingColumns) -> tuple[Floats, Floats]:
    """Times from the start, less any minute or more with nothing in flight, as before a resume."""
    order = np.argsort(columns.sent_s)
    idle_s = columns.sent_s[order][1:] - np.maximum.accumulate(columns.ended_s[order])[:-1]
    shift_s = np.empty(len(columns))
    shift_s[order] = columns.sent_s.min() + np.concatenate([[0], np.cumsum(np.where(idle_s > 60, idle_s, 0))])
    return columns.sent_s - shift_s, columns.ended_s - shift_s


def _rate(start_s: Floats, end_s: Floats, amounts: Floats, edges_s: Floats) -> Floats:
    """Per second between the edges, with each amount spread evenly over its span."""
    span_s = np.maximum(end_s - start_s, 1e-9)
    so_far = [(amounts * np.clip((edge_s - start_s) / span_s, 0, 1)).sum() for edge_s in edges_s]
    return np.diff(so_far) / np.diff(edges_s)


def label_of(run_entry: RunEntry, entries: Sequence[RunEntry]) -> str:
    """A name for the entry, with as much as tells it from the others."""
    parts = [run_entry.name] if len({other.name for other in entries}) > 1 else []
    parts += [run_entry.job] if run_entry.job else []
    peers = [other for other in entries if (other.name, other.job) == (run_entry.name, run_entry.job)]
    for name in ("model", "dataset", "step"):
        if len({getattr(other.entry, name) for other in peers}) > 1:
            parts.append(getattr(run_entry.entry, name) or "")
    return ", ".join(parts) or run_entry.entry.dataset
