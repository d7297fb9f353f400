"""Lays out a comparison as tables, and words its verdict."""

from collections.abc import Callable, Sequence
from itertools import groupby

from hbench._text import clipped, plain_text
from hbench.analysis.gates import OUTCOME_WORDS
from hbench.reports.blocks import (
    MOST_KEY_FIGURES,
    Block,
    Column,
    Diff,
    KeyFigure,
    Line,
    Row,
    Tone,
    count_column,
    counted,
    interval,
    measure,
    number,
    p_text,
    placed,
    prefix,
    table,
    text_column,
)

_TONES: dict[str, Tone] = {"worse": "bad", "slower": "bad", "better": "good", "faster": "good"}
FIGURE_NAMES = {
    "ttft_ms": "TTFT",
    "tpot_ms": "TPOT",
    "e2e_ms": "end-to-end latency",
    "output_tokens_per_s": "output tokens/s",
    "requests_per_s": "requests/s",
}
# Only a loss that was shown is called a failure.
_GATE_WORDS = OUTCOME_WORDS | {"failed": "FAILED", "not ruled out": "did not pass, as it is strict"}
_SIZES: dict[str, tuple[str, Tone]] = {
    "none": ("predicts the same as {}, to rounding", "good"),
    "slight": ("diverges slightly from {}, as 8-bit or 16-bit weights do", "good"),
    "moderate": ("diverges moderately from {}, as 6-bit weights do", "warn"),
    "large": ("diverges far from {}, as weights of 5 bits or fewer do", "bad"),
}
_PROMPT_PARTS = {"system": "system prompt", "json_schema": "JSON schema"}
_MOVED_SHOWN = 5
_IDS_SHOWN = 8
_REASONS_SHOWN = 4
_MOST_PARTS_IN_A_TERMINAL = 8
_CHANGE_COLUMNS: list[Column] = [
    ("change", lambda row: number(row["delta"], sign="+")),
    ("95% CI", lambda row: interval(row["ci95"], sign="+")),
    ("p", lambda row: p_text(row["p_value"])),
    ("adjusted p", lambda row: "" if row["p_adjusted"] == row["p_value"] else p_text(row["p_adjusted"])),
    *map(count_column, ("n", "fixed", "broken")),
]


def run_lines(comparison: Row) -> list[Block]:
    return [Line(f"{run['name']}: {run['holds']} ({run['source']})", "quiet") for run in comparison["runs"]]


def comparison_verdict(comparison: Row) -> list[Block]:
    rows = _rows(comparison)
    lines: list[Block] = []
    for row in comparison["accuracy"]:
        if row["headline"]:
            tone = _TONES.get(_deciding(row)["verdict"], "plain")
            lines.append(Line(_where(row, rows) + _accuracy_sentence(row), tone))
        elif row["verdict"] in _TONES and (part := _part_name(row)):
            text = f"On {part}, {row['run']} is {row['verdict']}: {_change(row)}."
            lines.append(Line(_where(row, rows) + text, _TONES[row["verdict"]]))
    for _, group in groupby(comparison["perf"], lambda row: (row["run"], prefix(row, rows))):
        lines.append(_speed_line(list(group), rows))
    for row in comparison.get("divergence", []):
        lines.append(Line(_where(row, rows) + _divergence_sentence(row), _SIZES[row["size"]][1]))
    for note in comparison["refused"]:
        where = ", ".join(note[key] for key in ("run", "job", "dataset", "step") if key in note)
        lines.append(Line(f"{where}: {' and '.join(note['what'])} not compared. {note['text']}", "warn"))
    lines += [Line(_where(note, rows) + note["text"], "warn") for note in comparison["notes"]]
    return [*lines, *gate_lines(comparison.get("gates", []))]


def comparison_figures(comparison: Row) -> list[KeyFigure]:
    """The change in each headline, in speed and in the tokens' probabilities, if they are few."""
    rows, figures = _rows(comparison), list[KeyFigure]()

    def add(row: Row, name: str, value: str, unit: str, notes: list[str], tone: Tone) -> None:
        figures.append(KeyFigure(_where(row, rows) + name, value, unit, notes, tone))

    for row in comparison["accuracy"]:
        if row["headline"] and row["delta"] is not None:
            tested = _deciding(row)
            name, change, unit = (
                ("perplexity", tested["rise"], "%")
                if "rise" in tested
                else (row["metric"], tested["delta"], "points")
            )
            notes = [f"{number(tested['a'], 1)} → {number(tested['b'], 1)}", _verdict_cell(row)]
            add(row, f"Change in {name}", number(change, 1, "+"), unit, notes, _tone_of(tested))
    for row in comparison.get("divergence", []):
        notes = [f"same likeliest token at {row['same_top']:.1f}%", row["size"]]
        add(row, "Divergence", _nats(row["kl"]), "nats a token", notes, _SIZES[row["size"]][1])
    for row in comparison["perf"]:
        shown = (row["metric"], row["statistic"]) in (("output_tokens_per_s", None), ("e2e_ms", "mean"))
        if shown and row["ci95"]:
            ms = " ms" if row["statistic"] else ""
            verdict = row["verdict"] if row["valid"] else "from invalid timings"
            notes = [f"{measure(row['a'])} → {measure(row['b'])}{ms}", verdict]
            tone = _tone_of(row) if row["valid"] else "warn"
            add(row, f"Change in {_figure_name(row)}", f"×{row['ratio']:.2f}", "", notes, tone)
    one_pair = len({(row["run"], row["against"]) for row in rows}) == 1
    return figures[:MOST_KEY_FIGURES] if one_pair else []


def tally_lines(comparison: Row) -> list[Block]:
    """One sentence for many comparisons of scores, before each one's own."""
    rows = [row for row in comparison["accuracy"] if row["headline"] and row["delta"] is not None]
    if len(rows) < 3 and len({row["run"] for row in rows}) < 2:
        return []
    verdicts = [_deciding(row)["verdict"] for row in rows]
    worse, better = verdicts.count("worse"), verdicts.count("better")
    bases = {row["against"] for row in rows}
    text = (
        f"Of {counted(len(rows), 'score')} compared{f' with {bases.pop()}' if len(bases) == 1 else ''}: "
        f"{worse:,} worse, {better:,} better, and {len(rows) - worse - better:,} with no difference shown."
    )
    return [Line(text, "bad" if worse else "good" if better else "plain")]


def _tone_of(row: Row) -> Tone:
    return _TONES.get(row["verdict"], "plain")


def gate_lines(gates: Sequence[Row]) -> list[Block]:
    lines: list[Block] = []
    for gate in gates:
        passed, reasons = gate["passed"], gate["reasons"]
        text = "; ".join(reasons[:_REASONS_SHOWN]) + ("; and more" if reasons[_REASONS_SHOWN:] else "")
        words = "passed, but" if passed else f"{_GATE_WORDS[gate['outcome']]}:"
        tone: Tone = "bad" if not passed else "warn" if reasons else "good"
        outcome = f"{words} {text}" if reasons else "passed"
        lines.append(Line(f"Gate {gate['gate']} {gate['limit']:g} {outcome}.", tone))
    return lines


def comparison_tables(comparison: Row) -> list[Block]:
    names, bases = ([row[key] for row in _rows(comparison)] for key in ("run", "against"))
    a, b = (
        found[0] if len(set(found)) == 1 and len(found[0]) < 25 else general
        for found, general in ((bases, "before"), (names, "after"))
    )
    blocks = table(
        "Settings that differ",
        comparison["settings"],
        [
            *placed("", comparison["settings"])[1],
            text_column("key", "setting"),
            _setting(a, "a"),
            _setting(b, "b"),
        ],
        [],
    )
    blocks += _prompt_diffs(comparison.get("prompts", []))
    scores: list[Column] = [(a, lambda row: number(row["a"])), (b, lambda row: number(row["b"]))]
    figures = [*scores, *_CHANGE_COLUMNS, ("verdict", _verdict_cell)]
    whole = [row for row in comparison["accuracy"] if not row.get("subset") and "perplexity" not in row]
    labels = [*placed("", whole)[1], text_column("group"), text_column("metric")]
    blocks += table("Accuracy, in points", whole, labels, figures)
    blocks += [line for row in whole if row["headline"] for line in _flips(row, whole)]
    texts = [{**row, **row["perplexity"]} for row in comparison["accuracy"] if "perplexity" in row]
    rises: list[Column] = [("rise %", lambda row: number(row["rise"], sign="+")), *_CHANGE_COLUMNS[1:5]]
    blocks += table("Perplexity", texts, placed("", texts)[1], [*scores, *rises, text_column("verdict")])
    parts = [row for row in comparison["accuracy"] if row.get("subset")]
    parts.sort(key=lambda row: row["delta"] or 0.0)
    labels = [*placed("", parts)[1], text_column("subset")]
    blocks += table("Subsets, worst first", parts, labels, figures, len(parts) > _MOST_PARTS_IN_A_TERMINAL)
    blocks += _divergence_tables(comparison.get("divergence", []), a, b)
    speeds: list[Column] = [
        (a, lambda row: measure(row["a"])),
        (b, lambda row: measure(row["b"])),
        ("ratio", lambda row: number(row["ratio"], 3)),
        ("95% CI", lambda row: interval(row["ci95"], 3)),
        text_column("verdict"),
    ]
    labels = [*placed("", comparison["perf"])[1], ("figure", _figure_name)]
    return blocks + table("Speed, with latencies in ms", comparison["perf"], labels, speeds)


def _prompt_diffs(rows: Sequence[Row]) -> list[Block]:
    several = len({row["dataset"] for row in rows}) > 1
    return [
        Diff(
            f"The {_PROMPT_PARTS.get(row['part'], row['part'])}{several * (' of ' + row['dataset'])} changed "
            f"from {row['against']} to {row['run']}",
            row["diff"],
        )
        for row in rows
    ]


def under_load_lines(rows: Sequence[Row]) -> list[Block]:
    lines: list[Block] = []
    for _, group in groupby(rows, lambda row: (row["model"], row["dataset"])):
        steps = list(group)
        where = prefix({**steps[0], "step": None}, rows)
        shown = [s for s in steps if _deciding(s)["verdict"] in _TONES or s["hidden_loss"] is None]
        for row in shown:
            text = f"Under load, {_accuracy_sentence({**row, 'run': row['step']})}"
            lines.append(Line(where + text, _TONES.get(_deciding(row)["verdict"], "bad")))
        if not shown:
            hidden = max(step["hidden_loss"] for step in steps)
            text = f"Under load, no difference shown in {steps[0]['metric']} against {steps[0]['against']}."
            lines.append(Line(f"{where}{text} A loss of up to {hidden:z.2f} points could still hide."))
    return lines


def under_load_table(rows: Sequence[Row]) -> list[Block]:
    figures: list[Column] = [
        ("lightest", lambda row: number(row["a"])),
        ("this step", lambda row: number(row["b"])),
        *_CHANGE_COLUMNS,
        ("replies changed", lambda row: "" if row["changed"] is None else f"{row['changed']:.1f}%"),
        ("verdict", _verdict_cell),
    ]
    title, labels = placed("Accuracy under load", rows)
    return table(title, rows, labels, figures)


def _rows(comparison: Row) -> list[Row]:
    return [row for kind in ("accuracy", "perf", "divergence") for row in comparison.get(kind, [])]


def _nats(value: float) -> str:
    return f"{value:z.2g}" if value < 1 else f"{value:.2f}"


def _divergence_sentence(row: Row) -> str:
    ends = f" (95% CI {_nats(row['ci95'][0])} to {_nats(row['ci95'][1])})" if row["ci95"] else ""
    return (
        f"{row['run']} {_SIZES[row['size']][0].format(row['against'])}: KL {_nats(row['kl'])} nats a token"
        f"{ends}, with the same likeliest token at {row['same_top']:.1f}% of {row['tokens']:,} positions."
    )


def _divergence_tables(rows: Sequence[Row], a: str, b: str) -> list[Block]:
    def chance(side: str) -> Callable[[Row], str]:
        return lambda row: "unlisted" if row[side] is None else f"{row[side]:.1%}"

    def ending(text: str, most: int) -> str:
        return repr(text if len(text) <= most else f"…{text[-most:]}")

    kl: Column = ("KL", lambda row: _nats(row["kl"]))
    figures: list[Column] = [
        kl,
        ("95% CI", lambda row: f"[{', '.join(map(_nats, row['ci95']))}]" if row["ci95"] else ""),
        ("same top %", lambda row: number(row["same_top"])),
        ("95% CI", lambda row: interval(row["same_top_ci95"])),
        *map(count_column, ("tokens", "prompts")),
    ]
    moved = [{**row, **place} for row in rows for place in row["moved_most"][:_MOVED_SHOWN]]
    labels: list[Column] = [
        *placed("", moved)[1],
        text_column("id"),
        ("prompt", lambda row: " ".join(row["prompt"].split())[:48]),
        ("reply so far", lambda row: ending(row["after"], 24)),
        ("token", lambda row: repr(row["token"])),
    ]
    return [
        *table("Divergence, in nats a token", rows, placed("", rows)[1], figures),
        *table("Tokens that moved most", moved, labels, [(a, chance("a")), (b, chance("b")), kl]),
    ]


def _where(row: Row, rows: Sequence[Row]) -> str:
    """A sentence names its run itself, and a run's name stands for its model."""
    several_models = any(other["run"] == row.get("run") and other["model"] != row["model"] for other in rows)
    return prefix({**row, "run": None, "model": row["model"] if several_models else None}, rows)


def _deciding(row: Row) -> Row:
    """The test that a row's verdict rests on. A loss that the baseline's failures hid comes first."""
    answered = row.get("answered") or {}
    hidden = answered.get("verdict") == "worse" and row["verdict"] != "worse"
    return row.get("perplexity") or (answered if hidden else row)


def _verdict_cell(row: Row) -> str:
    deciding = _deciding(row)
    return "worse where both answered" if deciding is row.get("answered") else str(deciding["verdict"])


def _part_name(row: Row) -> str | None:
    if row.get("group"):
        return f"{row['group']} ({row['metric']})"
    return row.get("subset") or (row["metric"] if row["metric"].startswith("maj@") else None)


def _accuracy_sentence(row: Row) -> str:
    run, base, metric = row["run"], row["against"], row["metric"]
    if row["delta"] is None:
        return f"{metric} could not be compared: every sample failed in {run if row['b'] is None else base}."
    tested, answered = _deciding(row), row.get("answered")
    name = "perplexity" if "rise" in tested else metric
    scores = f"{name} {tested['a']:,.2f} → {tested['b']:,.2f}"
    if not tested["ci95"]:
        return f"{run} against {base}: {scores}, on one text, which gives no interval."
    scores += f", {_change(tested)}"
    if row["test"] == "sequential":
        scores += f", on the {row['n']:,} questions asked"
    if tested is answered:
        return f"{run} is worse than {base} where both answered: {scores}. The failures in {base} hide that."
    if tested["verdict"] in _TONES:
        text = f"{run} is {tested['verdict']} than {base}: {scores}."
    else:
        text = f"{run} against {base}: no difference shown in {scores}."
        if not tested["ci95"][0] <= 0 <= tested["ci95"][1]:
            text += " The interval excludes zero, but the p-value is not under 0.05."
        if tested.get("hidden_loss"):
            text += f" A loss of up to {row['hidden_loss']:z.2f} points could still hide."
        if advice := tested.get("to_settle"):
            samples, loss = advice["samples"], f"{advice['loss']:.2g}"
            text += f" About {samples:,} samples would settle a loss of {loss} point{'s' * (loss != '1')}."
    if answered and tested is row:
        verdict = f"{answered['verdict']}, " if answered["verdict"] in _TONES else ""
        text += f" On the {answered['n']:,} samples that both answered: {verdict}{_change(answered)}."
    return text


def _change(row: Row) -> str:
    p_value = p_text(row.get("p_adjusted") or row["p_value"])
    name = "adjusted p" if row.get("p_adjusted") not in (None, row["p_value"]) else "p"
    p_value = f"{name} {'< ' + p_value[1:] if p_value[0] == '<' else '= ' + p_value}"
    size = f"{row['rise']:+z,.2f}%" if "rise" in row else f"{row['delta']:+z.2f} points"
    return f"{size} (95% CI {row['ci95'][0]:+z,.2f} to {row['ci95'][1]:+z,.2f}, {p_value})"


def _speed_line(group: Sequence[Row], rows: Sequence[Row]) -> Line:
    first = group[0]
    held = [row for row in group if row["statistic"] in ("mean", None) and row["ci95"]]
    tokens = [row["verdict"] for row in held if row["metric"] == "output_tokens_per_s"]
    held = [row for row in held if row["metric"] != "requests_per_s" or row["verdict"] not in tokens]
    shown = [row for row in held if row["verdict"] in _TONES]
    verdicts = {row["verdict"] for row in shown}
    ratios = ", ".join(
        f"{_figure_name(row)} ×{row['ratio']:.2f} {interval(row['ci95'])}" for row in shown or held
    )
    if not held:
        text = f"{first['run']} against {first['against']}: too few requests to compare speed."
    elif not shown:
        text = f"{first['run']} against {first['against']}: no difference shown in speed: {ratios}."
    else:
        word = "partly faster and partly slower" if len(verdicts) > 1 else next(iter(verdicts))
        text = f"{first['run']} is {word} than {first['against']}: {ratios}."
    if held and not shown and any(not row["ci95"][0] <= 1 <= row["ci95"][1] for row in held):
        text += " An interval excludes 1, but chance allows that among this many figures."
    if held and first["rounds"]:
        text += f" The intervals are from {first['rounds']} interleaved rounds."
    elif held:
        text += " Drift between the runs is not covered: rounds=8 covers it."
    if not first["valid"]:
        return Line(f"{_where(first, rows)}From invalid timings, {text}", "warn")
    return Line(_where(first, rows) + text, _TONES[verdicts.pop()] if len(verdicts) == 1 else "plain")


def _figure_name(row: Row) -> str:
    return " ".join(filter(None, [row["statistic"], FIGURE_NAMES[row["metric"]]]))


def _setting(header: str, side: str) -> Column:
    return header, lambda row: clipped(plain_text(row[side]), 120) or "(none)"


def _flips(row: Row, rows: Sequence[Row]) -> list[Block]:
    lines: list[Block] = []
    for kind in ("broken", "fixed"):
        if ids := row[f"{kind}_ids"]:
            more = f" and {len(ids) - _IDS_SHOWN:,} more" if len(ids) > _IDS_SHOWN else ""
            lines.append(
                Line(f"{prefix(row, rows)}{kind.title()}: {', '.join(ids[:_IDS_SHOWN])}{more}", "quiet")
            )
    if row["changed"] is not None:
        lines.append(Line(f"{prefix(row, rows)}{row['changed']:.1f}% of replies changed.", "quiet"))
    return lines
