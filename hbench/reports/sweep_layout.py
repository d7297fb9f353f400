"""Lays out the summary of a sweep: what it varied, how its jobs ended, and their figures side by side."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from urllib.parse import quote

from hbench.reports.blocks import (
    Block,
    Column,
    Command,
    Diff,
    KeyFigure,
    Line,
    Page,
    Row,
    Table,
    count_column,
    counted,
    listed,
    measure,
    number,
    placed,
    step_text,
    table,
    text_column,
)
from hbench.reports.run_layout import (
    LIMITED_BY,
    SCORE_COLUMNS,
    SPEED_COLUMNS,
    further_headlines,
    headlines,
    place_of,
    score_figure,
    throughput_of,
    titled,
    warning_lines,
)
from hbench.reports.ship_layout import choice_blocks, chosen_rows, decision_line, ranking_blocks, ship_figures

_SETTING = re.compile(r"(?:^|[ ,])[+~]*([\w./@-]+)=")
_NEEDS_ITS_NAME = re.compile(r"[-+\d.e]*|true|false|null|on|off|auto|none|[\[{].*", re.IGNORECASE)
_LONGEST_VALUE = 16


def settings_of(label: str) -> dict[str, str]:
    """The settings in a job's label."""
    _, *parts = _SETTING.split(label)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def short_names(labels: Sequence[str]) -> dict[str, str]:
    """Names that tell the jobs apart in little room, such as `q8.gguf, parallel=8`."""
    jobs = [settings_of(label) for label in labels]
    keys = list(dict.fromkeys(key for job in jobs for key in job))
    ends = [key.rpartition(".")[2] for key in keys]
    values = {key: _without_shared_start({job[key] for job in jobs if key in job}) for key in keys}
    texts: dict[tuple[str, str], str] = {}
    for key, end in zip(keys, ends, strict=True):
        others = {value for other in keys if other != key for value in values[other].values()}
        named = any(_NEEDS_ITS_NAME.fullmatch(each) or each in others for each in values[key].values())
        name = f"{end if ends.count(end) == 1 else key}=" if named else ""
        texts |= {(key, whole): name + short for whole, short in values[key].items()}
    names = [", ".join(texts[setting] for setting in job.items()) for job in jobs]
    distinct = all(names) and len(set(names)) == len(names)
    return dict(zip(labels, names if distinct else labels, strict=True))


def _without_shared_start(values: set[str]) -> dict[str, str]:
    first, last = min(values), max(values)
    shared = first[
        : sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], zip(first, last, strict=False)))
    ]
    cut = shared.rfind("/") + 1
    if max(map(len, values)) - cut > _LONGEST_VALUE:
        cut = max(cut, shared.rfind("-") + 1)
    return {value: value[cut:] or value for value in values}


def shortened(blocks: Sequence[Block], names: Mapping[str, str]) -> list[Block]:
    """The blocks, with each job's short name for its label, except in the table that links them."""
    labels = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    label = re.compile(rf"(?<![\w.=/])({labels})(?![\w/-]|\.\w)")

    def brief(text: str) -> str:
        return label.sub(lambda found: names[found[0]], text)

    def of(block: Block) -> Block:
        if isinstance(block, Table):
            rows = (
                block.rows if block.links else [[names.get(cell, cell) for cell in row] for row in block.rows]
            )
            headers = [names.get(header, header) for header in block.headers]
            return replace(block, headers=headers, rows=rows, notes=[*map(brief, block.notes)])
        if isinstance(block, Diff):
            return replace(block, title=brief(block.title))
        return replace(block, text=brief(block.text)) if isinstance(block, Line) and block.wraps else block

    return [*map(of, blocks)]


def swept_text(summary: Row) -> str:
    keys = list(dict.fromkeys(key for job in summary["jobs"] for key in settings_of(job["job"])))
    return " × ".join(keys) if len(keys) <= 3 else counted(len(keys), "setting")


def sweep_facts(summary: Row) -> list[str]:
    rows = [*summary["results"], *summary["perf"]]
    models, datasets = (list(dict.fromkeys(row[key] for row in rows)) for key in ("model", "dataset"))
    on = f"{listed(models, 'model', 1)} on {listed(datasets, 'dataset')}" if rows else ""
    return [counted(len(summary["jobs"]), "job"), on]


def job_links(path: Path, jobs: Sequence[Row]) -> dict[str, str]:
    """Where each job's own report is. That of a job which did not run would be an earlier command's."""
    return {
        job["job"]: f"./{quote(job['folder'], safe='=')}/report.html"
        for job in jobs
        if job["status"] != "not run" and (path / job["folder"] / "report.html").exists()
    }


def unfinished_lines(summary: Row) -> list[Block]:
    """Which jobs did not finish, and why. Those with one cause share a sentence."""
    by_ending: dict[tuple[str, str], list[str]] = {}
    for job in summary["jobs"]:
        if job["status"] != "finished":
            by_ending.setdefault((job["status"], job.get("cause", "")), []).append(job["job"])
    lines: list[Block] = []
    for (status, cause), labels in by_ending.items():
        names = "; ".join(labels[:3]) + (f" and {len(labels) - 3:,} more" if labels[3:] else "")
        ending = "unfinished" if status == "running" else status
        cause = cause or ("" if status == "failed" else "Resume the sweep.")
        lines.append(Line(f"{names}: {ending}. {cause}".strip(), "bad" if status == "failed" else "warn"))
    return lines


def sweep_figures(summary: Row, units: Mapping[str, str], names: Mapping[str, str]) -> list[KeyFigure]:
    """How many jobs finished, and the extremes among those that did the same work."""
    statuses = [job["status"] for job in summary["jobs"]]
    finished = {job["job"] for job in summary["jobs"] if job["status"] == "finished"}
    others = [f"{statuses.count(each):,} {each}" for each in dict.fromkeys(statuses) if each != "finished"]
    count = f"{len(finished):,}", f"of {len(statuses):,}"
    figures = [KeyFigure("Jobs finished", *count, others, "bad" if others else "plain")]
    suspect = {place_of(row) for row in summary["warnings"]}
    scores = [
        row
        for row in headlines(summary["results"])
        if row["job"] in finished and row["value"] is not None and not row.get("step")
    ]
    if len({(row["dataset"], row["metric"]) for row in scores}) == 1:
        scores.sort(key=lambda row: -row["value"])
        extremes = {"Highest": scores[0], "Lowest": scores[-1]}
        for word, row in extremes.items() if scores[0]["value"] > scores[-1]["value"] else [("", scores[0])]:
            name = f"{word} {row['metric']}" if word else titled(row["metric"])
            figure = score_figure(name, row, units, suspect=place_of(row) in suspect)
            equals = sum(other["value"] == row["value"] for other in scores) - 1
            who = names[row["job"]] + (f" and {equals:,} more" if equals else "")
            figures.append(replace(figure, notes=[who, *figure.notes]))
    perf = [row for row in summary["perf"] if row["load_run"]] or summary["perf"]
    perf = [row for row in perf if row["job"] in finished and row["valid"]]
    if len({(row["dataset"], throughput_of(row)[1]) for row in perf}) == 1:
        row = max(perf, key=throughput_of)
        figure_per_s, unit = throughput_of(row)
        notes = [names[row["job"]], f"at {step_text(row['step'])}" if row["step"] else ""]
        figures.append(KeyFigure("Highest throughput", measure(figure_per_s), unit, notes))
    return figures


def across_jobs(summary: Row, links: Mapping[str, str] | None = None) -> list[Block]:
    rows = []
    for job in summary["jobs"]:
        merged: dict[object, Row] = {}
        for row in (*summary["perf"], *headlines(summary["results"])):
            if row["job"] == job["job"]:
                merged[place_of(row)] = {**merged.get(place_of(row), {}), **row}
        rows += [{**row, **job} for row in merged.values()] or [job]
    title = "Across the jobs, with latencies in ms" if summary["perf"] else "Across the jobs"
    title, labels = placed(title, [row for row in rows if "model" in row])
    # A job's label already shows what was swept.
    one_row_each = len(rows) == len(summary["jobs"])
    labels = [
        (name, read)
        for name, read in labels
        if name != "job" and not (one_row_each and all(read(row) in row["job"] for row in rows))
    ]
    speeds = [column for column in SPEED_COLUMNS if column[0] not in ("TPOT p99", "E2E p99")]
    further = {(place_of(row), row["metric"]): row["value"] for row in further_headlines(summary["results"])}

    def column(metric: str) -> Column:
        return metric, lambda row: number(further.get((place_of(row), metric)))

    others = map(column, dict.fromkeys(metric for _, metric in further))
    figures = [*SCORE_COLUMNS, *others, *map(count_column, ("n", "failed")), *speeds, LIMITED_BY]
    if any(row["status"] != "finished" for row in rows):
        labels.append(text_column("status"))
    blocks = table(title, rows, [text_column("job"), *labels, text_column("metric")], figures)
    return [
        replace(b, links=[(links or {}).get(row["job"]) for row in rows])
        for b in blocks
        if isinstance(b, Table)
    ]


def recommendation_reports(
    page: Page, summary: Row, links: Mapping[str, str], units: Mapping[str, str], details: Sequence[Block]
) -> tuple[Page, list[Block], list[Block]]:
    """The page, the terminal's blocks and Markdown's. A terminal shows its end, so the choice is last."""
    verdict, names = summary["recommendation"], page.short_names

    decision, warnings = decision_line(verdict), warning_lines(summary)
    choice = shortened(choice_blocks(verdict), names)
    ranking = shortened(ranking_blocks(verdict, names, links), names) or unfinished_lines(summary)
    # What is suspect about a job that lost casts no doubt on the choice.
    deciding = {verdict.get("reference"), *(row["job"] for row in chosen_rows(verdict))}
    doubts = any(row["job"] in deciding for row in summary["warnings"]) or len(deciding) == 1
    metrics = {row["metric"] for row in headlines(summary["results"]) if not row.get("step")} - {"perplexity"}
    score_name = next(iter(metrics)) if len(metrics) == 1 else "Mean score"
    score_unit = units.get(score_name, "") if metrics & units.keys() else "%"
    [brief] = shortened([decision], names)
    assert isinstance(brief, Line)
    headline, _, rest = brief.text.partition(". ")
    settings = Command("Settings", verdict["job"]) if verdict["job"] and not verdict["command"] else None
    page = replace(
        page,
        title=summary.get("name") or "Which should I ship?",
        about=[swept_text(summary), *page.about[1:]],
        decision=Line(headline.removesuffix("."), decision.tone),
        verdict=[
            *([Line(rest)] if rest else []),
            *choice,
            *([settings] if settings else []),
            *shortened(warnings if doubts else [], names),
        ],
        figures=ship_figures(verdict, names, titled(score_name), score_unit),
        lead=ranking,
        blocks=shortened([*([] if doubts else warnings), *details], names),
    )
    return (
        page,
        [*warnings, *ranking, Line(""), decision, *choice],
        [*warnings, decision, *choice, *ranking, *details],
    )
