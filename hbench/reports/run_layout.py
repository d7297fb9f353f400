"""Lays out the summary of a run, or of a multirun, as tables and sentences."""

from collections.abc import Sequence
from typing import Any

from hbench.reports.blocks import (
    COUNTS,
    MISSING,
    Block,
    Column,
    Line,
    Row,
    Table,
    Tone,
    count_column,
    interval,
    measure,
    number,
    placed,
    prefix,
    table,
    text_column,
)
from hbench.reports.comparison_layout import under_load_lines, under_load_table

LATENCY_NAMES = {
    "ttft_ms": "TTFT",
    "ttfa_ms": "first answer token",
    "tpot_ms": "TPOT",
    "itl_ms": "ITL",
    "e2e_ms": "end to end",
    "queued_ms": "queued in hbench",
}
_MOST_PARTS_IN_A_TERMINAL = 15
SCORE_COLUMNS: list[Column] = [
    ("score", lambda row: number(row.get("value"))),
    ("95% CI", lambda row: interval(row.get("ci95"))),
]


def headlines(results: Sequence[Row]) -> list[Row]:
    """The first row of each model, dataset and step."""
    first: dict[Any, Row] = {}
    for row in results:
        first.setdefault(place_of(row), row)
    return list(first.values())


def place_of(row: Row) -> tuple[Any, ...]:
    return tuple(row.get(key) for key in ("job", "model", "dataset", "step"))


def warning_lines(summary: Row) -> list[Block]:
    """Why the result is suspect. These come before all else."""
    places = [*summary["results"], *summary["perf"], *summary["warnings"]]
    return _merged(summary["warnings"], places, "Suspect result", "bad")


def verdict_lines(summary: Row) -> list[Block]:
    """The sentences that say whether the figures can be trusted."""
    perf, lines = summary["perf"], list[Block]()
    for row in perf:
        lines += [Line(f"{prefix(row, perf)}Invalid timings. {fault}", "bad") for fault in row["faults"]]
    if any(row["load_run"] for row in perf) and not (lines or summary["warnings"]):
        lines.append(Line("Valid load run: hbench kept up with the load it was asked for.", "good"))
    places = [*summary["results"], *perf, *summary["failures"]]
    for row in summary["failures"]:
        text = f"{prefix(row, places)}{row['count']:,} failed. The commonest cause: {row['commonest']}"
        lines.append(Line(text, "warn" if row["expected"] else "bad"))
    lines += [Line(prefix(row, summary["capacity"]) + row["text"]) for row in summary.get("capacity", [])]
    return lines + (under_load_lines(summary["under_load"]) if "under_load" in summary else [])


def all_clear(summary: Row) -> list[Block]:
    """The verdict of a run about which `warning_lines` and `verdict_lines` have nothing to say."""
    return [
        Line(f"Nothing failed{', and hbench kept up with the replies' if summary['perf'] else ''}.", "good")
    ]


def figure_blocks(summary: Row) -> list[Block]:
    under_load = under_load_table(summary["under_load"]) if "under_load" in summary else []
    return [*_scores(summary["results"]), *_timings(summary["perf"]), *under_load]


def note_lines(summary: Row) -> list[Block]:
    perf = summary["perf"]
    cautions = [
        {**row, "text": text} for row in perf for text in row["warnings"] if text not in row["faults"]
    ]
    fuzzy = [{**row, "text": _fuzzy_text(row)} for row in headlines(summary["results"]) if row.get("fuzzy")]
    places = [*summary["results"], *perf]
    return [
        *_merged(cautions, places, "Warning", "warn"),
        *_merged([*fuzzy, *summary["notes"]], places, "Note", "quiet"),
    ]


def matrix(results: Sequence[Row], unscored: Sequence[Row]) -> list[Block]:
    """The table of datasets by models. One with no score keeps its cell, or the table would look whole."""
    rows = [row for row in headlines(results) if not row.get("step")]
    unscored = [place for place in unscored if not place.get("step")]
    if not rows or len(rows) + len(unscored) < 2:
        return []
    models = list(dict.fromkeys(row["model"] for row in (*rows, *unscored)))
    cells: dict[tuple[str, str], dict[str, str]] = {}
    for row in rows:
        failed = f" ({row['failed']:,} failed)" if row.get("failed") else ""
        text = f"{number(row['value'])} {interval(row['ci95'])}" if row["value"] is not None else MISSING
        cells.setdefault((row["dataset"], row["metric"]), {})[row["model"]] = text + failed
    for gap in unscored:
        metric = next((metric for dataset, metric in cells if dataset == gap["dataset"]), MISSING)
        cells.setdefault((gap["dataset"], metric), {})[gap["model"]] = "no score"
    body = [
        [*place, *(by_model.get(model, MISSING) for model in models)] for place, by_model in cells.items()
    ]
    return [Table("Datasets by models, with 95% intervals", ["dataset", "metric", *models], body, labels=2)]


def _fuzzy_text(row: Row) -> str:
    strict = number(row["value_without_fuzzy"])
    return f"{row['fuzzy']:,} answers were matched by edit distance. Without them the score is {strict}."


def _merged(notes: Sequence[Row], places: Sequence[Row], kind: str, tone: Tone) -> list[Block]:
    """Notes as lines. A text that holds for several steps or jobs is said once."""
    by_text: dict[str, list[str]] = {}
    for note in notes:
        by_text.setdefault(note["text"], []).append(prefix(note, places).removesuffix(": "))
    everywhere = len({place_of(row) for row in places})
    lines: list[Block] = []
    for text, found in by_text.items():
        where = "; ".join(filter(None, dict.fromkeys(found))) if len(found) < everywhere else ""
        lines.append(Line(f"{kind}{where and f' ({where})'}: {text}", tone))
    return lines


def _scores(results: Sequence[Row]) -> list[Block]:
    figures = [*SCORE_COLUMNS, *map(count_column, COUNTS)]
    blocks: list[Block] = []
    whole = [row for row in results if not (row.get("subset") or row.get("group"))]
    title, labels = placed("Scores", whole)
    blocks += table(title, whole, [*labels, text_column("metric")], figures)
    for kind, name in (("group", "Groups"), ("subset", "Subsets")):
        rows = [row for row in results if row.get(kind)]
        title, labels = placed(name, rows)
        labels += [text_column(kind), text_column("metric")]
        blocks += table(title, rows, labels, figures, len(rows) > _MOST_PARTS_IN_A_TERMINAL)
    return blocks


def _timings(perf: Sequence[Row]) -> list[Block]:
    if len(perf) == 1:
        return _one_timing(perf[0], detail=False)
    title, labels = placed("Speed, with latencies in ms", perf)
    details = [block for row in perf for block in _one_timing(row, detail=True) if isinstance(block, Table)]
    return [
        *table(title, perf, labels, [*map(count_column, ("requests", "failed")), *SPEED_COLUMNS]),
        *details,
    ]


def _latency_column(name: str, statistic: str) -> Column:
    header = f"{'E2E' if name == 'e2e_ms' else LATENCY_NAMES[name]} {statistic}"
    return header, lambda row: measure(row.get(name, {}).get(statistic))


SPEED_COLUMNS: list[Column] = [
    ("req/s", lambda row: measure(row.get("requests_per_s"))),
    ("tokens/s", lambda row: measure(row.get("output_tokens_per_s"))),
    *(_latency_column(name, rank) for name in ("ttft_ms", "tpot_ms", "e2e_ms") for rank in ("p50", "p99")),
    ("goodput %", lambda row: number((row.get("goodput") or {}).get("percent"), 1)),
    ("timings", lambda row: "" if "valid" not in row else "valid" if row["valid"] else "INVALID"),
]


def _one_timing(row: Row, *, detail: bool) -> list[Block]:
    title, _ = placed("Latency in ms", [row])
    blocks = [*_latencies(title, row, detail), Line(_throughput(row))]
    if goodput := row["goodput"]:
        limits = ", ".join(f"{LATENCY_NAMES[name]} {ms:g} ms" for name, ms in goodput["limits"].items())
        within = (
            f"{number(goodput['percent'], 1)}% of requests, {measure(goodput['requests_per_s'])} a second"
        )
        blocks.append(Line(f"Goodput within {limits}: {within}."))
    if steady := row["steady"]:
        blocks += _latencies(f"{title}, steady stage", steady, True)
        blocks.append(Line(f"Steady stage alone: {_throughput(steady)}", "quiet"))
    return blocks


def _latencies(title: str, row: Row, detail: bool) -> list[Block]:
    # Without reasoning, the first token is the answer's.
    names = [name for name in LATENCY_NAMES if name != "ttfa_ms" or row[name] != row["ttft_ms"]]
    rows = [{"name": LATENCY_NAMES[name], **row[name]} for name in names if row[name]["mean"] is not None]

    def column(statistic: str) -> Column:
        return statistic, lambda row: measure(row[statistic])

    def bounds(row: Row) -> str:
        ends = row["ci95"]["mean"]
        return f"[{measure(ends[0])}, {measure(ends[1])}]" if ends else MISSING

    figures = [column("mean"), ("95% CI", bounds), *map(column, ("p50", "p90", "p99", "max"))]
    return table(title, rows, [text_column("name", " ")], figures, detail)


def _throughput(row: Row) -> str:
    parts = [f"{measure(row['requests_per_s'])} requests/s"]
    if row["output_tokens_per_s"] is not None:
        source = f" (counted by the {row['token_source']})" if row.get("token_source") else ""
        parts.append(f"{measure(row['output_tokens_per_s'])} output tokens/s{source}")
    parts.append(f"{measure(row['achieved_concurrency'])} in flight on average")
    if row.get("cached_tokens"):
        parts.append(f"{row['cached_tokens']:,} prompt tokens cached")
    done = f"{row['requests']:,} requests in {measure(row['duration_s'])} s, {row['failed']:,} failed"
    return f"{done}: {', '.join(parts)}."


def across_jobs(summary: Row) -> list[Block]:
    rows = []
    for job in summary["jobs"]:
        merged: dict[object, Row] = {}
        for row in (*summary["perf"], *headlines(summary["results"])):
            if row["job"] == job["job"]:
                merged[place_of(row)] = {**merged.get(place_of(row), {}), **row}
        rows += [{**row, **job} for row in merged.values()] or [job]
    title, labels = placed("Across the jobs, with latencies in ms", [row for row in rows if "model" in row])
    # A job's label already shows what was swept.
    one_row_each = len(rows) == len(summary["jobs"])
    labels = [
        (name, read)
        for name, read in labels
        if name != "job" and not (one_row_each and all(read(row) in row["job"] for row in rows))
    ]
    speeds = [column for column in SPEED_COLUMNS if column[0] not in ("TPOT p99", "E2E p99")]
    figures = [*SCORE_COLUMNS, *map(count_column, ("n", "failed")), *speeds]
    if any(row["status"] != "finished" for row in rows):
        labels.append(text_column("status"))
    return table(title, rows, [text_column("job"), *labels, text_column("metric")], figures)
