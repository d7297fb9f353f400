"""Lays out a recommendation, the servers that were started, and costs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from hbench.reports.blocks import (
    MISSING,
    Block,
    Column,
    Command,
    KeyFigure,
    Line,
    Row,
    Table,
    measure,
    number,
    placed,
    prefix,
    step_text,
    table,
    text_column,
)

_UNITS = {"output_tokens_per_s": "tokens/s", "requests_per_s": "requests/s"}
_CHOSEN = ("recommended", "tied")
_RESTED_ON = {
    ("accuracy", "divergence"): "Quality rested on accuracy and on divergence.",
    ("accuracy",): "Quality rested on accuracy alone, since there were no log-probabilities to compare.",
    ("divergence",): "Quality rested on divergence alone, since accuracy could not show a loss.",
}


def chosen_rows(verdict: Row) -> list[Row]:
    return [row for row in verdict["candidates"] if row["outcome"] in _CHOSEN]


def decision_line(verdict: Row) -> Line:
    if not chosen_rows(verdict):
        return Line(verdict["text"], "bad")
    # Two may also tie because nothing was measured that could part them.
    return Line(
        verdict["text"], "good" if verdict["job"] or (verdict["rounds"] or {}).get("ci95") else "warn"
    )


def choice_blocks(verdict: Row) -> list[Block]:
    """Why the winner won, or each of two that tied, and how to serve it."""
    chosen, blocks = chosen_rows(verdict), list[Block]()
    for row in chosen:
        name = f"{row['job']}: " if chosen[1:] else ""
        blocks.append(Line(name + row["reason"]))
        blocks += [Command("Serve it with", row["command"])] if row["command"] else []
    return blocks


def ranking_blocks(verdict: Row, names: Mapping[str, str], links: Mapping[str, str]) -> list[Block]:
    """Every job's figures, the chosen and then the fastest first, and why the others lost."""
    if not verdict["candidates"]:
        return []
    unit, outcomes = verdict["unit"], [*_CHOSEN, "slower", "unchecked", "worse", "too slow", "failed"]
    rows = sorted(verdict["candidates"], key=lambda row: (outcomes.index(row["outcome"]), -(row[unit] or 0)))
    by_rate = any((row["step"] or "").startswith("rate=") for row in rows)
    figures: list[Column] = [
        (_UNITS[unit], lambda row: measure(row[unit])),
        ("at rate" if by_rate else "at once", lambda row: (row["step"] or MISSING).rpartition("=")[2]),
        *_FIGURES,
    ]
    labels: list[Column] = [("job", lambda row: names[row["job"]]), text_column("outcome", "verdict")]
    [ranking] = table(
        "Each job at its best load within the limits, with median latencies", rows, labels, figures
    )
    assert isinstance(ranking, Table)
    reference = "It is the reference for quality. "
    notes = [
        "" if row["outcome"] in _CHOSEN else reference * (row["job"] == verdict["reference"]) + row["reason"]
        for row in rows
    ]
    ranking = replace(ranking, notes=notes, links=[links.get(row["job"]) for row in rows])
    method = [_RESTED_ON.get(tuple(verdict.get("rested_on", ())), "")]
    if final := verdict["rounds"]:
        pair = f"{names[final['faster']]} and {names[final['slower']]}"
        method.append(f"The speeds of {pair} are from the final, and their latencies from the search.")
    return [ranking, *([Line(" ".join(method).strip(), "quiet")] if any(method) else [])]


def ship_figures(verdict: Row, names: Mapping[str, str], score_name: str, score_unit: str) -> list[KeyFigure]:
    """The winner's speed, latency, quality and cost, beside the reference's."""
    if not verdict["job"]:
        return []
    rows = {row["job"]: row for row in verdict["candidates"]}
    best, base, unit = rows[verdict["job"]], rows[verdict["reference"]], verdict["unit"]
    name = names[base["job"]]

    def beside(key: str, unit: str, digits: int | None = None) -> str:
        figure = measure(base[key]) if digits is None else number(base[key], digits)
        return "" if best is base or base[key] is None else f"{figure}{unit} for {name}"

    gain = f"×{best[unit] / base[unit]:.2f} that of {name}" if best is not base and base[unit] else ""
    notes = [f"at {step_text(best['step'])}", gain]
    figures = [KeyFigure("Throughput within the limits", measure(best[unit]), _UNITS[unit], notes)]
    key, title = ("e2e_ms", "Whole reply") if best["ttft_ms"] is None else ("ttft_ms", "Time to first token")
    pace = f", then {measure(best['tpot_ms'])} ms a token" if best["tpot_ms"] is not None else ""
    figures.append(KeyFigure(title, measure(best[key]), "ms", [f"median{pace}", beside(key, " ms")]))
    if best["score"] is not None:
        notes = [beside("score", score_unit if score_unit == "%" else "", 1) or "the reference for quality"]
        figures.append(KeyFigure(score_name, number(best["score"], 1), score_unit, notes))
    if best["cost_per_million_tokens"] is not None:
        _, cost = _money("cost_per_million_tokens", "")
        notes = [f"{cost(base)} for {name}"] if best is not base and base["cost_per_million_tokens"] else []
        figures.append(KeyFigure("Cost of a million tokens", cost(best), "", notes))
    elif best["kl"] is not None:
        figures.append(KeyFigure("Divergence", f"{best['kl']:z.2g}", "nats a token", [f"from {name}"]))
    return figures


def server_lines(servers: Sequence[Row]) -> list[Block]:
    lines: list[Block] = []
    for row in servers:
        facts = [f"version {row['version']}"] if row.get("version") else []
        facts += [f"started in {measure(row['startup_s'])} s"] if "startup_s" in row else []
        facts += [f"peak memory {row['peak_memory_mb']:,.0f} MB"] if row.get("peak_memory_mb") else []
        said = f" ({', '.join(facts)})" if facts else ""
        lines.append(Line(f"{prefix(row, servers)}Server{said}: {row['command']}", "quiet", wraps=False))
    return lines


def server_failure_lines(server: Row) -> list[Block]:
    if "error" not in server:
        return []
    return [
        Line(server["error"], "bad"),
        *(Line(f"  {line}", "quiet", wraps=False) for line in server["log_end"]),
    ]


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


_FIGURES: list[Column] = [
    ("TTFT ms", lambda row: measure(row["ttft_ms"])),
    ("TPOT ms", lambda row: measure(row["tpot_ms"])),
    ("score", lambda row: number(row["score"], 1)),
    ("KL", lambda row: number(row["kl"], 4)),
    _money("cost_per_million_tokens", "cost of 1M tokens"),
    _money("cost_per_right_answer", "cost of a right answer"),
]
