"""Lays out the summary of a run as key figures, tables and sentences."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from math import isclose
from statistics import fmean
from typing import Any

from hbench.analysis.pairing import RunEntry
from hbench.records import Figure, Score
from hbench.reports.blocks import (
    COUNTS,
    MISSING,
    MOST_KEY_FIGURES,
    Block,
    Column,
    KeyFigure,
    Line,
    Row,
    Table,
    Tone,
    count_column,
    counted,
    interval,
    measure,
    number,
    placed,
    prefix,
    step_text,
    table,
    text_column,
)
from hbench.reports.comparison_layout import under_load_lines, under_load_table
from hbench.store.folder import further_entries

LATENCY_NAMES = {
    "ttft_ms": "TTFT",
    "ttfa_ms": "first answer token",
    "tpot_ms": "TPOT",
    "itl_ms": "ITL",
    "e2e_ms": "end to end",
    "queued_ms": "queued in hbench",
}
_MOST_PARTS_IN_A_TERMINAL = 15
_PLACE = ("job", "model", "dataset", "step")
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


def further_headlines(results: Sequence[Row]) -> list[Row]:
    """The first row of each evaluator after the first, for each model, dataset and step."""
    first: dict[Any, Row] = {}
    for row in results:
        if row.get("evaluator"):
            first.setdefault((place_of(row), row["evaluator"]), row)
    return list(first.values())


def place_of(row: Row) -> tuple[Any, ...]:
    return tuple(row.get(key) for key in _PLACE)


def in_load_order(summary: Row) -> dict[str, Any]:
    """The summary with each series' steps from the lightest, whatever order a search took them in."""

    def ordered(rows: Sequence[Row]) -> list[Row]:
        series = {place: n for n, place in enumerate(dict.fromkeys(place_of(row)[:-1] for row in rows))}
        if not any(row.get("step") for row in rows):
            return [*rows]
        return sorted(rows, key=lambda row: (series[place_of(row)[:-1]], _level(row.get("step") or "")))

    return {**summary, "results": ordered(summary["results"]), "perf": ordered(summary["perf"])}


def _level(step: str) -> float:
    try:
        return float(step.partition("=")[2])
    except ValueError:  # a plug-in's steps keep their order
        return 0.0


def warning_lines(summary: Row) -> list[Block]:
    """Why the result is suspect. These come before all else."""
    places = [*summary["results"], *summary["perf"], *summary["warnings"]]
    return _merged(summary["warnings"], places, "Suspect result", "bad")


def verdict_lines(summary: Row) -> list[Block]:
    """The sentences that say whether the figures can be trusted, and what a load run found."""
    perf, lines = summary["perf"], list[Block]()
    faults = [{**row, "text": fault} for row in perf for fault in row["faults"]]
    lines += _merged(faults, perf, "Invalid timings", "bad", ".")
    places = [*summary["results"], *perf, *summary["failures"]]
    for row in summary["failures"]:
        text = f"{prefix(row, places)}{row['count']:,} failed. The commonest cause: {row['commonest']}"
        lines.append(Line(text, "warn" if row["expected"] else "bad"))
    for row in summary.get("capacity", []):
        tone: Tone = "bad" if row["capacity"] is None else "warn" if row.get("caution") else "plain"
        lines.append(
            Line(f"{prefix(row, summary['capacity'])}{row['text']} {row.get('caution') or ''}".strip(), tone)
        )
    lines += under_load_lines(summary["under_load"]) if "under_load" in summary else []
    if any(row["load_run"] for row in perf) and not (faults or summary["warnings"]):
        text = "Valid load run: hbench kept up with the load it was asked for."
        if any(row["warnings"] for row in perf):
            lines.append(Line(f"{text} Some figures come with a warning."))
        else:
            sound = not summary["failures"] and all(
                line.tone == "plain" for line in lines if isinstance(line, Line)
            )
            lines.append(Line(text, "good" if sound else "plain"))
    return lines


def score_units(entries: Sequence[RunEntry]) -> dict[str, str]:
    """The unit of each metric that is no percentage."""
    units: dict[str, str] = {}
    for side in entries:
        units |= _units(side.entry.figures, side.scores)
        for name, entry in further_entries(side.entry).items():
            own = _units(entry.figures, side.folder.scores(entry) if entry.figures else [])
            units |= {f"{name}.{metric}": unit for metric, unit in own.items()}
    return units


def _units(figures: Sequence[Figure], scores: Sequence[Score]) -> dict[str, str]:
    """A whole set's figure has its own scale, unless it is just the samples' mean in percent."""
    units = {}
    for figure in figures:
        if figure.metric == "rating" and figure.value and any(score.score for score in scores):
            share = fmean(score.score for score in scores if score.outcome != "failed")
            units["rating"] = f"of {round(figure.value / share)}"
        elif not (
            scores
            and figure.value
            and isclose(figure.value, 100 * fmean(s.score for s in scores), abs_tol=0.01)
        ):
            units[figure.metric] = "of 100" if figure.metric == "bleu" else ""
    return units


def score_text(row: Row, units: Mapping[str, str], value: float | None = None) -> str:
    """The row's score, or another `value` of its metric, with the unit."""
    unit = units.get(row["metric"], "%")
    figure = number(row["value"] if value is None else value, 1 if unit == "%" else 2)
    return f"{figure}{unit if unit == '%' else unit and f' {unit}'}"


def conclusion_lines(summary: Row, units: Mapping[str, str]) -> list[Block]:
    """The result in words, and how far it can be taken. A suspect one has its warning instead."""
    suspect = {place_of(row) for row in summary["warnings"]}
    rows = [row for row in headlines(summary["results"]) if not row.get("step")]
    measured = [row for row in rows if row["value"] is not None and place_of(row) not in suspect]
    lines: list[Block] = []
    if len(rows) <= MOST_KEY_FIGURES:
        lines += [Line(prefix(row, rows) + _score_sentence(row, units)) for row in measured]
    elif measured:
        lines.append(Line(_range_sentence(measured, rows, units)))
    for row in measured:
        lost = {"had no answer that could be read": "unparsed", "ran out of tokens": "truncated"}
        if said := [f"{row[key]:,} {what}" for what, key in lost.items() if row.get(key)]:
            text = f"Of {counted(row['n'], 'reply', 'replies')}, {' and '.join(said)}, and scored nothing."
            lines.append(Line(prefix(row, rows) + text, "warn"))
    timed = [row for row in summary["perf"] if row["load_run"] or not summary["results"]]
    if (best := _fastest(timed)) and not summary.get("capacity") and len(_curves(timed)) == 1:
        lines.append(Line(_speed_sentence(best, highest=len(timed) > 1)))
    if len(_curves(timed)) == 1:
        # The step that missed the limits first, or else the heaviest, is the one that needs explaining.
        missed = (s["step"] for found in summary.get("capacity", []) for s in found["steps"] if not s["met"])
        step = next(missed, timed[-1]["step"])
        if why := next((_server_of(row).get("explanation") for row in timed if row["step"] == step), None):
            lines.append(
                Line(f"At {step_text(step)}, the server was {why[0].lower()}{why[1:]}" if step else why)
            )
    if not (summary["results"] or timed):
        lines.append(Line("Nothing was scored or timed."))
    return lines


def key_figures(summary: Row, units: Mapping[str, str]) -> list[KeyFigure]:
    """The scores, then the speed: at capacity if it is known, or else at the fastest valid load."""
    rows = [*headlines(summary["results"]), *further_headlines(summary["results"])]
    rows = [row for row in rows if not row.get("step")]
    if len(rows) > MOST_KEY_FIGURES:
        rows = [row for row in rows if row.get("group")] or rows
    suspect = {place_of(row) for row in summary["warnings"]}
    scores = [
        score_figure(
            titled(prefix(row, rows) + row["metric"]),
            row,
            units,
            suspect=place_of(row) in suspect,
        )
        for row in rows
    ]
    speeds = [*_speed_figures(summary)]
    kept_for_load = len(speeds[:2]) if any(row["load_run"] for row in summary["perf"]) else 0
    return [*scores[: MOST_KEY_FIGURES - kept_for_load], *speeds][:MOST_KEY_FIGURES]


def titled(metric: str) -> str:
    return metric.capitalize() if metric.isalpha() and metric.islower() else metric


def score_figure(name: str, row: Row, units: Mapping[str, str], *, suspect: bool) -> KeyFigure:
    unit = units.get(row["metric"], "%")
    if row["value"] is None:
        return KeyFigure(name, "no score", notes=["stopped early" if "asked" in row else "nothing measured"])
    digits = 1 if unit == "%" else 2
    notes = [f"95% CI {' to '.join(number(end, digits) for end in row['ci95'])}"] if row["ci95"] else []
    if row.get("n"):
        failed = f", {row['failed']:,} failed" if row.get("failed") else ""
        notes.append(counted(row.get("questions", row["n"]), "sample") + failed)
    notes += ["suspect: see above"] if suspect else []
    tone: Tone = "bad" if suspect else "warn" if row.get("failed") else "plain"
    return KeyFigure(name, number(row["value"], digits), unit, notes, tone)


def throughput_of(row: Row) -> tuple[float, str]:
    tokens = row["output_tokens_per_s"]
    return (row["requests_per_s"] or 0, "requests/s") if tokens is None else (tokens, "tokens/s")


def _score_sentence(row: Row, units: Mapping[str, str]) -> str:
    text = f"{titled(row['metric'])} is {score_text(row, units)}"
    if (
        row.get("n")
        and "correct" in row
        and isclose(row["value"], 100 * row["correct"] / row["n"], abs_tol=1e-3)
    ):
        text += f": {row['correct']:,} of {row['n']:,} correct"
    if not row["ci95"]:
        return f"{text}."
    low, high = (score_text(row, units, end) for end in row["ci95"])
    return f"{text}. With this many samples, the true figure may lie anywhere from {low} to {high}."


def _range_sentence(measured: Sequence[Row], rows: Sequence[Row], units: Mapping[str, str]) -> str:
    shares = sorted((row for row in measured if row["metric"] not in units), key=lambda row: row["value"])
    if len(shares) < 2:
        return f"{counted(len(rows), 'score')} are in the tables."
    low, high = (f"{score_text(row, units)} ({prefix(row, rows)[:-2]})" for row in (shares[0], shares[-1]))
    return f"{counted(len(shares), 'score')} run from {low} to {high}."


def _curves(perf: Sequence[Row]) -> set[tuple[str, str]]:
    return {(row["model"], row["dataset"]) for row in perf}


def _fastest(perf: Sequence[Row]) -> Row | None:
    valid = [row for row in perf if row["valid"] and row["requests"] > row["failed"]]
    return max(valid, key=lambda row: throughput_of(row)[0], default=None)


def _load_text(row: Row) -> str:
    rate, concurrency = row["load"].get("rate"), row["load"].get("concurrency")
    step = row.get("step") or (f"rate={rate:g}" if rate else concurrency and f"concurrency={concurrency}")
    return f"at {step_text(step)}" if step else ""


def _speed_sentence(row: Row, *, highest: bool) -> str:
    figure, unit = throughput_of(row)
    text = (
        f"Throughput {'peaked at' if highest else 'was'} {measure(figure)} {unit} {_load_text(row)}".strip()
    )
    waits = (("ttft_ms", "began"), ("e2e_ms", "ended"))
    said = [f"{verb} within {measure(row[name]['p50'])} ms" for name, verb in waits if row[name]["p50"]]
    text += f". Half of the replies {', and half '.join(said)}." if said else "."
    if row["goodput"] and row["goodput"]["percent"] is not None:
        text += f" {number(row['goodput']['percent'], 1)}% of requests met the limits."
    return text


def _speed_figures(summary: Row) -> Iterator[KeyFigure]:
    perf = [row for row in summary["perf"] if row["load_run"]] or summary["perf"]
    if len(_curves(perf)) != 1:
        return
    row = _fastest(perf) or perf[0]
    for found in summary.get("capacity", [])[:1]:
        goal = [
            f"p{found['percentile']:g} {LATENCY_NAMES[n]} ≤ {ms:,g} ms" for n, ms in found["limits"].items()
        ]
        if found["capacity"] is None:
            yield KeyFigure("Capacity", "none", notes=goal, tone="bad")
            continue
        unit = "at once" if found["by"] == "concurrency" else "requests/s"
        level, unsure = f"{'≥ ' * found['lower_bound']}{found['capacity']:g}", bool(found.get("caution"))
        notes = [*goal, "from too few requests" * unsure]
        yield KeyFigure("Capacity", level, unit, notes, "warn" if unsure else "plain")
        row = next(each for each in perf if each["step"] == found["step"])
    if row["requests"] == row["failed"]:
        return
    tone: Tone = "plain" if row["valid"] else "bad"
    load = [_load_text(row), "" if row["valid"] else "invalid timings"]
    figure, unit = throughput_of(row)
    yield KeyFigure("Throughput", measure(figure), unit, load, tone)
    names = {"ttft_ms": "Time to first token", "tpot_ms": "Time per output token", "e2e_ms": "Whole reply"}
    for name, title in names.items():
        if (latency := row[name])["p50"] is not None:
            notes = [f"median; p90 {measure(latency['p90'])} ms", load[1]]
            yield KeyFigure(title, measure(latency["p50"]), "ms", notes, tone)


def figure_blocks(summary: Row) -> list[Block]:
    under_load = under_load_table(summary["under_load"]) if "under_load" in summary else []
    scores, speeds = _scores(summary["results"]), _timings(summary["perf"])
    if all(row.get("step") for row in summary["results"]):  # answers are then only a check on the load
        scores, speeds = speeds, scores
    return [*scores, *_episodes(summary.get("episodes", [])), *speeds, *under_load]


def _episodes(rows: Sequence[Row]) -> list[Block]:
    """A tool agent's calls in all, and then the means of an episode."""

    def total(header: str, key: str) -> Column:
        return header, count_column(key)[1]

    def mean(header: str, key: str) -> Column:
        return header, lambda row: measure(row["mean"][key])

    totals = [count_column("episodes"), count_column("calls"), total("malformed", "malformed_calls")]
    totals += [total("refused", "refused_calls"), total("left in text", "calls_in_text")]
    means = [mean("turns", "turns"), mean("calls", "calls"), mean("input tokens", "input_tokens")]
    means += [mean("output tokens", "output_tokens"), mean("seconds", "duration_s")]
    blocks: list[Block] = []
    for name, figures in (("Tool calls", totals), ("Means of an episode", means)) if rows else ():
        title, labels = placed(name, rows)
        blocks += table(title, rows, labels, figures)
    return blocks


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
    rows = _in_sections([row for row in headlines(results) if not row.get("step")], results)
    unscored = [place for place in unscored if not place.get("step")]
    if not rows or len(rows) + len(unscored) < 2:
        return []
    models = list(dict.fromkeys(row["model"] for row in (*rows, *unscored)))
    cells: dict[tuple[str, str], dict[str, str]] = {}
    for row in rows:
        failed = f" ({row['failed']:,} failed)" if row.get("failed") else ""
        text = f"{number(row['value'])} {interval(row['ci95'])}" if row["value"] is not None else MISSING
        lacks = f" (lacks {len(row['lacks'])})" if row.get("lacks") else ""
        cells.setdefault((row["dataset"], row["metric"]), {})[row["model"]] = text + failed + lacks
    for gap in unscored:
        metric = next((metric for dataset, metric in cells if dataset == gap["dataset"]), MISSING)
        cells.setdefault((gap["dataset"], metric), {})[gap["model"]] = "no score"
    body = [
        [*place, *(by_model.get(model, MISSING) for model in models)] for place, by_model in cells.items()
    ]
    return [Table("Datasets by models, with 95% intervals", ["dataset", "metric", *models], body, labels=2)]


def _in_sections(rows: Sequence[Row], results: Sequence[Row]) -> Sequence[Row]:
    """Where groups divide the datasets, each group's mean and then the figures that it is the mean of."""
    sections = {row["dataset"]: row for row in rows if "datasets" in row}
    members = [name for row in sections.values() for name in row["datasets"]]
    if len(sections) < 2 or len(set(members)) < len(members):
        return rows
    place = {
        name: at for at, (section, row) in enumerate(sections.items()) for name in (section, *row["datasets"])
    }
    evenly = {name for row in sections.values() for name in row.get("by_subset", ())}
    by_subset = {
        place_of(row): row
        for row in results
        if row["dataset"] in evenly and row.get("average") == "by subset" and "group" not in row
    }
    return sorted(
        (by_subset.get(place_of(row), row) for row in rows),
        key=lambda row: (place.get(row["dataset"], len(sections)), row["dataset"] not in sections),
    )


def _fuzzy_text(row: Row) -> str:
    strict = number(row["value_without_fuzzy"])
    return f"{row['fuzzy']:,} answers were matched by edit distance. Without them the score is {strict}."


def _merged(
    notes: Sequence[Row], places: Sequence[Row], kind: str, tone: Tone, stop: str = ":"
) -> list[Block]:
    """Notes as lines. A text that holds for several steps or jobs is said once."""
    by_text: dict[str, list[Row]] = {}
    for note in notes:
        by_text.setdefault(note["text"], []).append(note)
    lines: list[Block] = []
    for text, found in by_text.items():
        where = _briefly(found, places)
        lines.append(Line(f"{kind}{where and f' ({where})'}{stop} {text}", tone))
    return lines


def _briefly(found: Sequence[Row], places: Sequence[Row]) -> str:
    """Names for exactly these among the places, such as a dataset's in place of all its steps'."""
    own, every = ({place_of(row): row for row in rows} for rows in (found, places))
    if len(own) >= len(every):
        return ""
    for keys in (("dataset",), ("job",), ("job", "dataset"), _PLACE[:-1], _PLACE):
        names = dict.fromkeys(tuple(row.get(key) for key in keys) for row in found)
        if own.keys() >= {place for place, row in every.items() if tuple(map(row.get, keys)) in names}:
            break
    named = (prefix(dict(zip(keys, name, strict=True)), places).removesuffix(": ") for name in names)
    return "; ".join(filter(None, named))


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
        return [*_one_timing(perf[0]), *server_blocks(perf)]
    title, labels = placed("Speed, with latencies in ms", perf)
    steady = [{**row, **row["steady"]} for row in perf if row["steady"]]
    return [
        *table(title, perf, labels, [*map(count_column, ("requests", "failed")), *SPEED_COLUMNS]),
        *_latencies("Every latency in ms", perf, detail=True),
        *_latencies("Every latency in ms, in the steady stage", steady, detail=True),
        *server_blocks(perf),
    ]


def _server_of(row: Row) -> Row:
    return row.get("server") or {}


def _server_column(header: str, name: str, statistic: str | None = None, digits: int = 1) -> Column:
    def read(row: Row) -> str:
        figure = _server_of(row).get(name)
        return number(figure[statistic] if figure and statistic else figure, digits)

    return header, read


LIMITED_BY: Column = (
    "limited by",
    lambda row: (_server_of(row).get("limited_by") or "").replace("kv_", "KV "),
)
_SERVER_COLUMNS: list[Column] = [
    _server_column("queued", "queued", "mean"),
    _server_column("most queued", "queued", "max", 0),
    _server_column("running", "running", "mean"),
    _server_column("peak KV cache %", "kv_cache_percent", "max"),
    _server_column("prefix hits %", "prefix_hit_percent"),
    _server_column("preemptions", "preemptions", digits=0),
    _server_column("drafts accepted %", "draft_accepted_percent"),
    LIMITED_BY,
]


def server_blocks(perf: Sequence[Row]) -> list[Block]:
    """What the server said of itself at each load, and what limited it."""
    rows = [row for row in perf if any(read(row) not in ("", MISSING) for _, read in _SERVER_COLUMNS)]
    title, labels = placed("Inside the server", rows)
    where = ", ".join(name for name, _ in labels)
    label: Column = (where or "load", lambda row: prefix(row, rows)[:-2] or _load_text(row)[3:] or "all")
    notes = [_server_of(row).get("explanation") or "" for row in rows]
    tables = table(title, rows, [label], _SERVER_COLUMNS)
    told = [{**row, "text": text} for row in perf if (text := _server_text(_server_of(row)))]
    return [
        *(replace(each, notes=notes) for each in tables if isinstance(each, Table)),
        *_merged(told, told, "The server says", "quiet"),
    ]


def _server_text(server: Row) -> str:
    facts = [
        server.get("version") and f"{server['engine'] or 'version'} {server['version']}",
        server.get("window") and f"a window of {server['window']:,} tokens",
        server.get("slots") and counted(server["slots"], "slot"),
    ]
    return f"{', '.join(filter(None, facts))}." if any(facts) else ""


def _latency_column(name: str, statistic: str) -> Column:
    header = f"{'E2E' if name == 'e2e_ms' else LATENCY_NAMES[name]} {statistic}"
    return header, lambda row: measure(row.get(name, {}).get(statistic))


SPEED_COLUMNS: list[Column] = [
    ("req/s", lambda row: measure(row.get("requests_per_s"))),
    ("tokens/s", lambda row: measure(row.get("output_tokens_per_s"))),
    *(_latency_column(name, rank) for name in ("ttft_ms", "tpot_ms", "e2e_ms") for rank in ("p50", "p99")),
    ("cached %", lambda row: number(row.get("cached_percent"), 1)),
    ("goodput %", lambda row: number((row.get("goodput") or {}).get("percent"), 1)),
    ("timings", lambda row: "" if "valid" not in row else "valid" if row["valid"] else "INVALID"),
]


def _one_timing(row: Row) -> list[Block]:
    blocks = [*_latencies("Latency in ms", [row], detail=False), Line(_throughput(row))]
    if goodput := row["goodput"]:
        limits = ", ".join(f"{LATENCY_NAMES[name]} {ms:g} ms" for name, ms in goodput["limits"].items())
        within = (
            f"{number(goodput['percent'], 1)}% of requests, {measure(goodput['requests_per_s'])} a second"
        )
        blocks.append(Line(f"Goodput within {limits}: {within}."))
    if steady := row["steady"]:
        blocks += _latencies("Latency in ms, in the steady stage", [{**row, **steady}], detail=True)
        blocks.append(Line(f"Steady stage alone: {_throughput(steady)}", "quiet"))
    return blocks


def _latencies(title: str, perf: Sequence[Row], *, detail: bool) -> list[Block]:
    title, labels = placed(title, perf)
    rows = [
        {**{key: row.get(key) for key in _PLACE}, "name": shown, **row[name]}
        for row in perf
        for name, shown in LATENCY_NAMES.items()
        # Without reasoning, the first token is the answer's.
        if row[name]["mean"] is not None and (name != "ttfa_ms" or row[name] != row["ttft_ms"])
    ]

    def column(statistic: str) -> Column:
        return statistic, lambda row: measure(row[statistic])

    def bounds(row: Row) -> str:
        ends = row["ci95"]["mean"]
        return f"[{measure(ends[0])}, {measure(ends[1])}]" if ends else MISSING

    figures = [column("mean"), ("95% CI", bounds), *map(column, ("p50", "p90", "p99", "max"))]
    return table(title, rows, [*labels, text_column("name", " ")], figures, detail)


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
