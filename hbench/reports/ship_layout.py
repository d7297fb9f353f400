"""Lays out a recommendation, the servers that were started, and costs."""

from collections.abc import Sequence

from hbench.reports.blocks import (
    MISSING,
    Block,
    Column,
    Line,
    Row,
    Tone,
    measure,
    number,
    placed,
    prefix,
    table,
    text_column,
)

_CHOSEN = ("recommended", "tied")
_RESTED_ON = {
    ("accuracy", "divergence"): "Quality rested on accuracy and on divergence.",
    ("accuracy",): "Quality rested on accuracy alone, since there were no log-probabilities to compare.",
    ("divergence",): "Quality rested on divergence alone, since the questions have no answers.",
}


def recommendation_blocks(verdict: Row) -> list[Block]:
    """What to ship and how to serve it, then every job's figures and why the others lost."""
    rows = verdict["candidates"]
    chosen = [row for row in rows if row["outcome"] in _CHOSEN]
    tone: Tone = "good" if chosen else "bad"
    blocks: list[Block] = [Line(verdict["text"], tone)]
    for row in chosen:
        name = f"{row['job']}: " if chosen[1:] else ""
        blocks.append(Line(name + row["reason"]))
        blocks += [Line(f"Serve it with: {row['command']}")] if row["command"] else []
    blocks += table("The jobs, each at its best load within the limits", rows, _LABELS, _FIGURES)
    blocks += [Line(f"{row['job']}: {row['reason']}", "quiet") for row in rows if row not in chosen]
    rested_on = _RESTED_ON.get(tuple(verdict.get("rested_on", ())))
    return blocks + ([Line(rested_on, "quiet")] if rested_on else [])


def server_lines(servers: Sequence[Row]) -> list[Block]:
    lines: list[Block] = []
    for row in servers:
        facts = [f"version {row['version']}"] if row.get("version") else []
        facts += [f"started in {measure(row['startup_s'])} s"] if "startup_s" in row else []
        facts += [f"peak memory {row['peak_memory_mb']:,.0f} MB"] if row.get("peak_memory_mb") else []
        said = f" ({', '.join(facts)})" if facts else ""
        lines.append(Line(f"{prefix(row, servers)}Server{said}: {row['command']}", "quiet"))
    return lines


def server_failure_lines(server: Row) -> list[Block]:
    if "error" not in server:
        return []
    return [Line(server["error"], "bad"), *(Line(f"  {line}", "quiet") for line in server["log_end"])]


def cost_table(costs: Sequence[Row]) -> list[Block]:
    title, labels = placed("Cost, in the currency of the prices", costs)
    figures = [
        _money("total", "in all"),
        _money("per_million_tokens", "a million output tokens"),
        _money("per_right_answer", "a right answer"),
    ]
    return table(title, costs, labels, figures)


def _money(key: str, header: str) -> Column:
    def shown(row: Row) -> str:
        cost = row.get(key)
        if not cost or cost >= 1:
            return number(cost)
        return number(cost, 2 - int(f"{cost:e}".partition("e")[2]))  # three significant figures

    return header, shown


_LABELS = [text_column("job"), text_column("outcome", "verdict")]
_FIGURES: list[Column] = [
    ("score", lambda row: number(row["score"], 1)),
    ("KL", lambda row: MISSING if row["kl"] is None else number(row["kl"], 4)),
    ("load", lambda row: (row["step"] or MISSING).replace("=", " ")),
    ("tokens/s", lambda row: measure(row["output_tokens_per_s"])),
    ("req/s", lambda row: measure(row["requests_per_s"])),
    ("TTFT p50 ms", lambda row: measure(row["ttft_ms"])),
    ("TPOT p50 ms", lambda row: measure(row["tpot_ms"])),
    _money("cost_per_million_tokens", "a million tokens"),
    _money("cost_per_right_answer", "a right answer"),
]
