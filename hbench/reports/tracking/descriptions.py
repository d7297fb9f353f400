"""The names, descriptions and tags by which the MLflow UI tells runs apart."""

import re
import shlex
from collections.abc import Sequence

from hbench._secrets import scrub
from hbench.records import Entry
from hbench.reports.blocks import Block, Line, Row, interval, markdown, number, table, text_column
from hbench.reports.run_layout import headlines

DESCRIPTION_TAG = "mlflow.note.content"
_MOST_ROWS = 30  # a tag holds 8,000 characters
_LONGEST_COMMAND = 1_000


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
    blocks: list[Block] = [Line(shlex.join(command)[:_LONGEST_COMMAND])] if command else []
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
