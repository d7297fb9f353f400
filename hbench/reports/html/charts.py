"""The data of the report's charts, which charts.js draws. Each is reduced to a few hundred points."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hbench.analysis.pairing import RunEntry
from hbench.analysis.timings import Floats, TimingColumns, measured
from hbench.reports.blocks import Row, prefix, step_text
from hbench.reports.comparison_layout import FIGURE_NAMES
from hbench.reports.run_layout import LATENCY_NAMES, headlines, score_units

Chart = dict[str, Any]
_MOST_SERIES = 10
_MOST_ROWS = 80
_MOST_BANDS = 20
_MOST_READINGS = 400
_LOAD_SETTING = re.compile(r"\+*load\.(concurrency|rate)=\S+ ?")
_PERCENTILES = np.concatenate([np.arange(0, 99, 1.0), np.arange(99, 100.01, 0.1)]).clip(0, 100)


def charts(summary: Row, entries: Sequence[RunEntry], names: Mapping[str, str]) -> list[Chart]:
    """`names` are the short names of a sweep's jobs."""

    def renamed(rows: Sequence[Row]) -> list[Row]:
        """With short names, and without a model that its job or run stands for."""
        models = {(row.get("run"), row.get("job"), row["model"]) for row in rows}
        implied = len(models) == len({model[:2] for model in models})
        return [
            {**row, **{key: names[row[key]] for key in ("job", "run") if row.get(key) in names}}
            | ({"model": None} if implied else {})
            for row in rows
        ]

    compared = {kind: renamed(summary.get("baseline", {}).get(kind, [])) for kind in ("accuracy", "perf")}
    found = [
        *_changes(compared),
        *_load_curves(summary, names),
        *_scores(renamed(summary.get("results", [])), score_units(entries)),
    ]
    if "recommendation" in summary:  # each job's own report has its steps in detail
        return found
    entries = sorted(entries, key=lambda side: side.entry.load_level) if _one_series(entries) else entries
    timed = [
        (label_of(run_entry, entries, names), run_entry.timings)
        for run_entry in entries[:_MOST_SERIES]
        if len(run_entry.timings)
    ]
    some = f" (the first {_MOST_SERIES} of {len(entries)})" if len(entries) > _MOST_SERIES else ""
    for chart in (*_distributions(timed), *_timelines(timed)):
        found.append(chart | {"title": chart["title"] + some})
    return [*found, *_server_timelines(entries, names)]


def _one_series(entries: Sequence[RunEntry]) -> bool:
    return len({(side.name, side.job, side.entry.model, side.entry.dataset) for side in entries}) == 1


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


def _scores(results: Sequence[Row], units: Mapping[str, str]) -> Iterator[Chart]:
    whole = [row for row in headlines(results) if row["value"] is not None]
    steps = [row for row in whole if row.get("step")]
    for title, rows in (
        ("Score at each load", steps),
        ("Scores", [row for row in whole if row not in steps]),
    ):
        if len(rows) > 1:
            mixed = len({row["metric"] for row in rows}) > 1
            named = [(prefix(r, rows) + r["metric"] if mixed else prefix(r, rows)[:-2], r) for r in rows]
            axis = "score" if mixed else _with_unit(rows[0]["metric"], units)
            yield _intervals(title, named, "value", f"{axis}, 95% interval", None)
    parts = [row for row in results if row.get("subset") and row["value"] is not None]
    if parts and len(whole) == 1:
        metric = parts[0]["metric"]  # the main one, which the headline need not be
        named = [(r["subset"], r) for r in sorted(parts, key=lambda r: r["value"]) if r["metric"] == metric]
        overall = (r for r in results if r["metric"] == metric and not (r.get("subset") or r.get("group")))
        line = next((row["value"] for row in overall), None)
        yield _intervals(
            "Subsets, lowest first", named, "value", f"{_with_unit(metric, units)}, 95% interval", line
        )


def _with_unit(metric: str, units: Mapping[str, str]) -> str:
    return metric if metric in units else f"{metric} in %"


def _changes(comparison: Row) -> Iterator[Chart]:
    rows = [row for row in comparison.get("accuracy", []) if row["delta"] is not None]
    rows.sort(key=lambda row: (bool(row.get("subset")), row["delta"] if row.get("subset") else 0))
    if named := [(prefix(row, rows) + (row.get("subset") or row["metric"]), row) for row in rows]:
        yield _intervals("Change in accuracy", named, "delta", "points, 95% interval", 0)
    rows = [row for row in comparison.get("perf", []) if row["ci95"] and row["statistic"] in ("mean", None)]
    if named := [(prefix(r, rows) + FIGURE_NAMES[r["metric"]], r) for r in rows]:
        yield _intervals("Change in mean latency and throughput", named, "ratio", "ratio, 95% interval", 1)


def tail_rank(summary: Row) -> str:
    """The percentile that the limits hold, if the rows have it."""
    held = {f"p{row['percentile']:g}" for row in summary.get("capacity", [])}
    return "p90" if held and held <= {"p50", "p90"} else "p99"


def load_level(row: Row) -> tuple[float, float]:
    return row["load"].get("rate") or 0, row["load"].get("concurrency") or 0


def load_point(row: Row, summary: Row) -> dict[str, Any]:
    """A step's name and label, and its mark if it is invalid or fails."""
    rate, concurrency = load_level(row)
    step = row["step"] or (f"rate={rate:g}" if rate else f"concurrency={concurrency}")
    verdicts = [
        each["met"]
        for found in summary.get("capacity", [])
        if all(found.get(key) == row.get(key) for key in ("job", "model", "dataset"))
        for each in found["steps"]
        if each["step"] == row["step"]
    ]
    percent = (row["goodput"] or {}).get("percent")
    met = verdicts[0] if verdicts else percent is None or percent >= 99
    mark = "missed the limits" if not met else "had failed requests" if row["failed"] else None
    label = step.partition("=")[2] + ("/s" if step.startswith("rate") else "")
    return {"name": step_text(step), "label": label, "mark": mark if row["valid"] else "invalid timings"}


def limit_rules(rows: Sequence[Row], latency: str) -> list[dict[str, Any]]:
    limits = {(row["goodput"] or {}).get("limits", {}).get(latency) for row in rows} - {None}
    return [{"y": ms, "label": f"limit {ms:,g} ms"} for ms in sorted(limits)]


def _curves(perf: Sequence[Row], names: Mapping[str, str]) -> dict[str, list[Row]]:
    """The rows that differ only in their load, lightest first, under a name that tells them from others."""
    found: dict[tuple[str, ...], list[Row]] = {}
    for row in sorted(perf, key=load_level):
        job = row.get("job") or ""
        # Jobs without steps form one curve if the sweep varied their load.
        alike = names.get(job, job) if row["step"] else _LOAD_SETTING.sub("", job).strip()
        found.setdefault((alike, row["model"], row["dataset"]), []).append(row)
    found = {key: rows for key, rows in found.items() if len(set(map(load_level, rows))) > 1}
    by_job = len({key[0] for key in found}) == len(found) > 1
    varying = [0] if by_job else [place for place in range(3) if len({key[place] for key in found}) > 1]
    return {", ".join(key[place] for place in varying): rows for key, rows in found.items()}


def _load_curves(summary: Row, names: Mapping[str, str]) -> Iterator[Chart]:
    if not (curves := _curves(summary.get("perf", []), names)):
        return
    every = [row for rows in curves.values() for row in rows]
    tokens = all(row["output_tokens_per_s"] is not None for row in every if row["failed"] < row["requests"])
    throughput, unit = (
        ("output_tokens_per_s", "output tokens/s") if tokens else ("requests_per_s", "requests/s")
    )
    tail, lone = tail_rank(summary), len(curves) == 1
    by_rate = len({load_level(row)[0] for row in every}) > 1
    caption = f"Each point is labelled with its {'rate of requests' if by_rate else 'concurrency'}."
    caption += f" The first {_MOST_SERIES} of {len(curves)} are drawn." * (len(curves) > _MOST_SERIES)
    timed = [name for name in ("ttft_ms", "tpot_ms", "e2e_ms") if any(row[name][tail] for row in every)]
    leading = sorted(timed, key=lambda name: not limit_rules(every, name))[:2]
    for name in timed:
        series = [
            {
                "name": rank if lone else curve,
                "colour": place,
                "dashed": rank != tail,
                "x": [row[throughput] for row in rows],
                "y": [row[name][rank] for row in rows],
                "points": [
                    load_point(row, summary) | ({} if rank == tail else {"label": ""}) for row in rows
                ],
            }
            for place, (curve, rows) in enumerate([*curves.items()][:_MOST_SERIES])
            for rank in ((tail, "p50") if lone else (tail,))
            if any(row[name][rank] is not None for row in rows)
        ]
        if series:
            title, axis = (
                f"Throughput against latency: {LATENCY_NAMES[name]}",
                "ms" if lone else f"{tail} in ms",
            )
            marked = {"rules": limit_rules(every, name), "caption": caption, "may_be_log": True}
            marked["leads"] = "recommendation" not in summary and name in leading
            yield _lines(title, series, unit, axis) | marked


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
        if any(columns.failed.any() for _, columns in timed):
            yield _lines("Timeline: errors", errors, "seconds", "failed")


def _server_timelines(entries: Sequence[RunEntry], names: Mapping[str, str]) -> Iterator[Chart]:
    """What the server reported while it was under load, with the steps or jobs laid end to end."""
    if not (loaded := [side for side in entries if side.entry.load_run and len(side.timings)]):
        return
    from hbench.load.readings import readings_of

    read = [(side, found) for side in loaded if (found := readings_of(side.folder, side.entry))]
    lines: dict[str, list[tuple[float, float | None]]] = {"running": [], "queued": [], "kv_cache": []}
    bands, start_s = list[dict[str, Any]](), 0.0
    for side, readings in read[:_MOST_BANDS]:
        at_s, span_s = _on_the_timeline(np.array([each.at_s for each in readings]), side.timings)
        edges_s = np.linspace(0, span_s, _MOST_READINGS // len(read[:_MOST_BANDS]) + 1)
        for name, points in lines.items():
            values = np.array([getattr(each, name) for each in readings], dtype=float)
            known = ~np.isnan(values) & ~np.isnan(at_s)
            bins = np.digitize(at_s[known], edges_s[1:-1])
            points += [
                (start_s + at_s[known][bins == n].mean(), values[known][bins == n].mean())
                for n in np.unique(bins)
            ]
            points.append((start_s + span_s, None))  # which parts this step's line from the next
        name = label_of(side, entries, names)
        bands.append(
            {"from": start_s, "to": start_s + span_s, "name": name, "label": name.rpartition("=")[2]}
        )
        start_s += span_s

    def series(name: str, shown: str, colour: int, times: float = 1) -> list[dict[str, Any]]:
        x, y = np.array(lines[name], dtype=float).reshape(-1, 2).T
        return (
            []
            if np.isnan(y).all()
            else [_series(shown, colour, x, times * y) | {"gaps": True, "dashed": name == "queued"}]
        )

    caption = f"Laid end to end: {'; '.join(band['name'] for band in bands)}." if bands[1:] else ""
    caption += f" These are the first {_MOST_BANDS} of {len(read)}." * (len(read) > _MOST_BANDS)
    shared = {
        "bands": bands if bands[1:] else None,
        "caption": caption,
        "named": True,
        "wide": len(bands) > 2,
    }
    if requests := [*series("running", "running", 0), *series("queued", "queued", 1)]:
        yield _lines("Timeline: requests in the server", requests, "seconds", "requests") | shared
    if cache := series("kv_cache", "KV cache in use", 3, 100):
        full = {"rules": [{"y": 100, "label": "full"}]}
        yield _lines("Timeline: the server's KV cache", cache, "seconds", "% in use") | shared | full


def _on_the_timeline(at_s: Floats, columns: TimingColumns) -> tuple[Floats, float]:
    """Unix times as the timelines show them, NaN outside the load, and how long the load lasted."""
    sent_s, ended_s = _without_pauses(columns)
    order = np.argsort(columns.sent_s)
    last_sent = (np.searchsorted(columns.sent_s[order], at_s, "right") - 1).clip(0)
    shifted_s = at_s - (columns.sent_s - sent_s)[order][last_sent]
    until_s = np.append(sent_s[order][1:], 0).clip(np.maximum.accumulate(ended_s[order]))[last_sent]
    return np.where((shifted_s >= 0) & (shifted_s <= until_s), shifted_s, np.nan), max(ended_s.max(), 1e-6)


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


def label_of(run_entry: RunEntry, entries: Sequence[RunEntry], names: Mapping[str, str]) -> str:
    """A name for the entry, with as much as tells it from the others."""
    parts = [names.get(run_entry.name, run_entry.name)] if len({other.name for other in entries}) > 1 else []
    parts += [run_entry.job] if run_entry.job else []
    peers = [other for other in entries if (other.name, other.job) == (run_entry.name, run_entry.job)]
    for name in ("model", "dataset", "step"):
        if len({getattr(other.entry, name) for other in peers}) > 1:
            parts.append(getattr(run_entry.entry, name) or "")
    return ", ".join(parts) or run_entry.entry.dataset
