"""A run as MLflow's name, description, tags, parameters and metrics.

No metric's name holds the model, so a column sorts across runs.
"""

import json
import math
import re
import shlex
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from hbench._secrets import scrub
from hbench._settings import digest, flattened
from hbench.records import Entry, names_in
from hbench.reports.blocks import (
    COUNTS,
    Block,
    Command,
    Line,
    Row,
    interval,
    markdown,
    number,
    table,
    text_column,
)
from hbench.reports.run_layout import headlines
from hbench.store.folder import NOT_OF_THE_RUN

Metrics = dict[tuple[str, int], float]  # by name and step
DESCRIPTION_TAG = "mlflow.note.content"
_MOST_ROWS = 30  # a tag holds 8,000 characters
_LONGEST_COMMAND = 1_000
_LONGEST_NAME = 250
_LONGEST_PARAMETER = 6_000
_LABELS = {"model", "dataset", "step", "metric", "subset", "group"}
_OF_EACH_STEP = {"requests_per_s", "output_tokens_per_s", "goodput/percent", "failed", "valid"}
_OF_EACH_STEP |= {f"{name}_ms/{rank}" for name in ("ttft", "tpot", "e2e") for rank in ("p50", "p99")}


def run_name(name: str | None, part: str | None, unnamed: str) -> str:
    """`part` is the swept values of a job, or the model of a run that has several."""
    return scrub(": ".join(filter(None, [name, part])) or unnamed)[:200]


def last_steps(entries: Sequence[Entry]) -> str:
    """The steps whose figures a load sweep's columns hold: MLflow shows a metric's highest step."""
    stepped = sorted((entry for entry in entries if entry.step), key=lambda entry: entry.load_level)
    return ", ".join(dict.fromkeys({entry.dataset: str(entry.step) for entry in stepped}.values()))


def users_tags(tags: Sequence[str]) -> dict[str, str]:
    """`nightly` as a tag of that name, and `gpu=h100` or `gpu:h100` as one with a value."""
    found = {"hbench.tags": ", ".join(tags)} if tags else {}
    for tag in tags:
        if (parts := re.fullmatch(r"(\w[\w -]{0,200})(?:[=:](.+))?", tag)) is not None:
            found[parts[1]] = parts[2] or "true"
    return found


def description(summary: Row, command: Sequence[str], steps: str = "", model: str | None = None) -> str:
    """Markdown: the command, the scores or else the speeds, and the jobs that did not finish."""
    results, perf = (
        [row for row in rows if model in (None, row.get("model"))][:_MOST_ROWS]
        for rows in (headlines(summary["results"]), summary["perf"])
    )
    places = [text_column(key) for key in ("job", "model", "dataset", "step")]
    blocks: list[Block] = [Command("Run with", shlex.join(command)[:_LONGEST_COMMAND])] if command else []
    if steps:
        blocks.append(
            Line(f"A column that names no step holds the heaviest, {steps}. Its chart has them all.")
        )
    blocks += table(
        "Scores",
        results,
        [*places, text_column("metric")],
        [("value", lambda row: number(row["value"])), ("95% interval", lambda row: interval(row["ci95"]))],
    )
    blocks += table(
        "Speed",
        [row for row in perf if row.get("load_run")],
        places,
        [
            ("requests/s", lambda row: number(row["requests_per_s"])),
            ("output tokens/s", lambda row: number(row["output_tokens_per_s"])),
            ("valid", lambda row: "yes" if row["valid"] else "no"),
        ],
    )
    unfinished = [job for job in summary.get("jobs", []) if job["status"] != "finished"]
    blocks += [Line(f"{job['job']}: {job['status']}.") for job in unfinished[:_MOST_ROWS]]
    if recommendation := summary.get("recommendation"):
        blocks.insert(0, Line(recommendation["text"]))
    return scrub(markdown(blocks))


def parameters(config: Row, entries: Sequence[Entry]) -> dict[str, str]:
    # MLflow lets no parameter change.
    settings = flattened({key: value for key, value in config.items() if key not in NOT_OF_THE_RUN})
    models, datasets = names_in(entries)
    if len(models) > 1:
        settings = {key: value for key, value in settings.items() if not key.startswith("model.")}
    elif entries:  # with what the server said of itself
        settings |= {key: value for key, value in entries[0].fingerprint.items() if key.startswith("model.")}
    if len(datasets) > 1:
        settings = {key: value for key, value in settings.items() if not key.startswith("dataset.")}
    settings |= {"model": ", ".join(models), "dataset": ", ".join(datasets)}
    return {_name(key): _text(value) for key, value in settings.items()}


def metrics(summary: Row, entries: Sequence[Entry]) -> Metrics:
    """One model's metrics, by name and step."""
    model, steps = entries[0].model, _steps(entries)
    found: Metrics = {}

    def add(rows: Sequence[Row], namer: Any) -> None:
        for row in rows:
            if row["model"] == model:
                step = steps.get((row.get("dataset"), row.get("step")), 0)
                for parts, value in namer(row):
                    found.setdefault((_name(row.get("dataset") or "all", *parts), step), value)
                    if row.get("step") and _is_of_each_step(parts, row):
                        own = row["step"].replace("=", "_")
                        found.setdefault((_name(row.get("dataset") or "all", own, *parts), 0), value)

    add(summary["results"], _result)
    add(summary["perf"], _perf)
    add(summary.get("capacity", []), lambda row: _numbers(row, "capacity"))
    add(summary.get("cost", []), lambda row: _numbers(row, "cost"))
    add(summary.get("cache", []), lambda row: _numbers(row, "cache"))
    found |= {(_name(*parts), 0): value for parts, value in _numbers(summary.get("server"), "server")}
    add(summary.get("under_load", []), lambda row: _change(row, "under_load"))
    add(summary.get("baseline", {}).get("accuracy", []), lambda row: _change(row, "baseline"))
    return found


def spread(summary: Row) -> Metrics:
    """A parent's figures: the highest and lowest of its children's, under names that no single run has."""
    values = defaultdict(list)
    for row in headlines(summary["results"]):
        values[row.get("dataset") or "all", row["metric"]].append(row["value"])
    for row in (row for row in summary["perf"] if row.get("load_run") and row["valid"]):
        for name in ("requests_per_s", "output_tokens_per_s"):
            values[row["dataset"], name].append(row[name])
    found: Metrics = {}
    for parts, given in values.items():
        if known := [value for value in given if value is not None]:
            found |= {(_name(*parts, "highest"), 0): max(known), (_name(*parts, "lowest"), 0): min(known)}
    if jobs := summary.get("jobs"):
        found["jobs/all", 0] = len(jobs)
        found["jobs/finished", 0] = sum(job["status"] == "finished" for job in jobs)
    return found


def _is_of_each_step(parts: tuple[str, ...], row: Row) -> bool:
    """Whether a figure also gets a column for each load step. All of them would make thousands."""
    return "/".join(parts) in _OF_EACH_STEP or parts == (row.get("metric"),)


def _result(row: Row) -> Iterator[tuple[tuple[str, ...], float]]:
    place = _place(row)
    yield from _numbers(row["value"], *place, row["metric"])
    if "subset" not in row:  # 57 subjects' counts and bounds would bury the rest
        yield from _bounds(row["ci95"], *place, row["metric"])
    if not place:
        yield from _numbers({name: row.get(name) for name in COUNTS}, "samples")


def _perf(row: Row) -> Iterator[tuple[tuple[str, ...], float]]:
    return _numbers({name: value for name, value in row.items() if name != "client"})


def _change(row: Row, against: str) -> Iterator[tuple[tuple[str, ...], float]]:
    if not _place(row):
        figures = {name: row.get(name) for name in ("delta", "p_value", "fixed", "broken", "changed")}
        yield from _numbers(figures, against, row["metric"])
        yield from _bounds(row["ci95"], against, row["metric"], "delta")


def _place(row: Row) -> tuple[str, ...]:
    return tuple(part for kind in ("group", "subset") if row.get(kind) for part in (kind, row[kind]))


def _bounds(ci95: Sequence[float] | None, *parts: str) -> Iterator[tuple[tuple[str, ...], float]]:
    return _numbers(dict(zip(("ci95_low", "ci95_high"), ci95 or (), strict=False)), *parts)


def _numbers(value: Any, *parts: str) -> Iterator[tuple[tuple[str, ...], float]]:
    if isinstance(value, Mapping):
        for name, inner in value.items():
            if name not in _LABELS:
                yield from _numbers(inner, *parts, name)
    elif isinstance(value, int | float) and math.isfinite(value):
        yield parts, float(value)


def _steps(entries: Sequence[Entry]) -> dict[tuple[str | None, str | None], int]:
    """Each load step's number: its concurrency or rate, so that charts plot against load, or its rank."""
    steps: dict[tuple[str | None, str | None], int] = {}
    for dataset in {entry.dataset for entry in entries}:
        own = sorted((e for e in entries if e.dataset == dataset and e.step), key=lambda e: e.load_level)
        levels = [entry.load_level for entry in own]
        whole = len(set(levels)) == len(levels) and all(float(level).is_integer() for level in levels)
        steps |= {(dataset, e.step): int(e.load_level) if whole else rank for rank, e in enumerate(own)}
    return steps


def _name(*parts: str) -> str:
    """A name in MLflow's alphabet. One that had to lose something gains a digest, so none collide."""
    wanted = "/".join(parts).replace("@", "_at_")
    cleaned = (re.sub(r"[^\w.\- ]+", "_", part).lstrip(".") or "_" for part in wanted.split("/"))
    safe = "/".join(cleaned)[: _LONGEST_NAME - 7].rstrip("/")
    return safe if safe == wanted else f"{safe}-{digest([wanted])[:6]}"


def _text(value: Any) -> str:
    text = scrub(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))
    ending = "… (whole in run.json)"
    return text if len(text) <= _LONGEST_PARAMETER else text[: _LONGEST_PARAMETER - len(ending)] + ending
