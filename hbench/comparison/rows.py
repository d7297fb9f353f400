"""Turns matched entries into the rows of a comparison, as `hbench compare --json` prints them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from hbench._settings import flattened
from hbench.analysis.latency import perf_row_of
from hbench.analysis.paired import accuracy_rows, decide
from hbench.analysis.pairing import Match, RunEntry
from hbench.analysis.scores import Row, sample_metric
from hbench.analysis.speed import latency_rows, throughput_rows
from hbench.analysis.timings import TimingColumns, measured, request_columns
from hbench.store.folder import FORMAT, config_of

_BOOKKEEPING = {"mode", "run_dir", "mlflow", "baseline", "max_drop", "max_slowdown", "max_failed", "sandbox"}
_DIGESTS = {"data", "answers", "prompts", "load.salt"}
_LIKE_LENGTHS = 0.05
_LIKE_WORKLOADS = 0.10
_LIKE_LOADS = 0.25


@dataclass
class _Findings:
    headlines: list[Row] = field(default_factory=list)
    parts: list[Row] = field(default_factory=list)
    perf: list[Row] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    refusals: list[tuple[list[str], str]] = field(default_factory=list)  # what was not compared, and why


def compare_matches(matches: Sequence[Match]) -> dict[str, Any]:
    comparison: dict[str, Any] = {"format": FORMAT} | {
        name: [] for name in ("accuracy", "perf", "settings", "notes", "refused")
    }
    headlines, parts = [], []
    for match in matches:
        found, entry = _examine(match), match.b.entry
        place = {"run": match.b.name, "against": match.a.name, "model": entry.model, "dataset": entry.dataset}
        place |= {key: value for key, value in (("job", match.b.job), ("step", entry.step)) if value}
        comparison["refused"] += [place | {"what": what, "text": text} for what, text in found.refusals]
        if not (found.headlines or found.perf):
            continue
        headlines += [place | row | {"headline": True} for row in found.headlines]
        parts += [place | row | {"headline": False} for row in found.parts]
        comparison["perf"] += [place | row for row in found.perf]
        comparison["notes"] += [place | {"text": text} for text in found.notes]
        names = {"run": match.b.name, "against": match.a.name}
        comparison["settings"] += [
            row for change in _differing(match) if (row := names | change) not in comparison["settings"]
        ]
    decide(headlines)
    decide(parts)
    return comparison | {"accuracy": headlines + parts}


def _examine(match: Match) -> _Findings:
    found, a, b = _Findings(), match.a, match.b
    if a.scores and b.scores:
        if not match.pairs:
            data = f"{a.entry.dataset} and {b.entry.dataset}"
            why = f"They ran on different data: {data} share no question and answer."
            return _Findings(refusals=[(["scores", "timings"], why)])
        _compare_scores(match, found)
    elif a.scores or b.scores:
        unscored = b if a.scores else a
        remedy = " Score it with mode=eval." if unscored.entry.finished else ""
        found.refusals.append((["scores"], f"{unscored.name} has no scores.{remedy}"))
    _compare_timings(match, found)
    for side in (a, b):
        if not side.entry.finished:
            found.notes.append(f"{side.name} is unfinished. Resume it, and compare again.")
    if not (found.headlines or found.perf or found.refusals):
        why = " ".join(["They have neither scores nor timings in common.", *found.notes])
        found.refusals.append((["timings"], why))
    return found


def _compare_scores(match: Match, found: _Findings) -> None:
    a, b = match.a, match.b
    if a.entry.metric != b.entry.metric:
        metrics = f"{a.name} has {a.entry.metric} and {b.name} has {b.entry.metric}"
        found.refusals.append((["scores"], f"{metrics}. Score one again with mode=eval."))
        return
    if partly := len(match.pairs) < max(len(a.scores), len(b.scores)):
        sizes = f"{a.name} has {len(a.scores):,} and {b.name} has {len(b.scores):,}"
        found.notes.append(
            f"The data differ: compared on their {len(match.pairs):,} shared samples ({sizes})."
        )
    whole, found.parts = accuracy_rows(sample_metric(a.entry), match.pairs)
    found.headlines = [whole | {"changed": match.changed_percent("reply")}]
    if prompts := match.changed_percent("prompt"):
        found.notes.append(f"{prompts:.3g}% of the prompts differ between {a.name} and {b.name}.")
    for side, failed in zip((a, b), whole["failed"], strict=True):
        if failed:
            found.notes.append(
                f"{failed:,} samples failed in {side.name} and count as zero. Resume that run."
            )
    before = {figure.metric: figure.value for figure in a.entry.figures}
    for figure in b.entry.figures:
        if figure.headline and figure.value is not None and before.get(figure.metric) is not None:
            change = f"from {before[figure.metric]:.4g} to {figure.value:.4g}"
            change += ", on different samples" if partly else ""
            found.notes.append(f"{figure.metric} of the whole set went {change}; that figure is not tested.")
            if b.entry.metric == "completed":  # which says nothing of how well an episode went
                why = "Only whether each episode completed is known. Set dataset.evaluator.score_key."
                found.refusals.append((["scores"], why))


def _compare_timings(match: Match, found: _Findings) -> None:
    sides = match.a, match.b
    rows = [perf_row_of(side.entry, side.timings) for side in sides]
    for side, row in zip(sides, rows, strict=True):
        if row and not row["valid"]:
            found.notes.append(f"The timings of {side.name} are invalid. {' '.join(row['faults'])}")
        if row and row["failed"] and not found.headlines:
            share = f"{row['failed']:,} of {row['requests']:,}"
            found.notes.append(f"{share} requests failed in {side.name}. Its latencies leave them out.")
    if not (rows[0] and rows[1]):
        return
    partly = bool(match.pairs) and not sides[1].entry.load_run
    partly = partly and len(match.pairs) < max(len(side.scores) for side in sides)
    a, b = match.a.timings, match.b.timings
    if partly:
        a, b = (_columns(side, {pair[n].id for pair in match.pairs}) for n, side in enumerate(sides))
    if not (len(a) and len(b)):
        return
    if not match.pairs and (refusal := _other_workload(match, a, b)):
        found.refusals.append((["timings"], refusal))
        return
    perf = latency_rows(a, b) + ([] if partly else throughput_rows(a, b, rows[0], rows[1]))
    found.perf = [row | {"valid": rows[0]["valid"] and rows[1]["valid"]} for row in perf]
    if (ratio := _mean_ratio(a, b, "output_tokens")) and abs(ratio - 1) > _LIKE_LENGTHS:
        found.notes.append(
            f"Replies in {sides[1].name} are {ratio:.2f} times as long, which itself moves end-to-end "
            "latency and throughput."
        )
    in_flight = rows[0]["achieved_concurrency"], rows[1]["achieved_concurrency"]
    if paced := [side.name for side in sides if side.entry.load.get("rate")]:
        found.notes.append(
            f"Throughput in {' and '.join(paced)} follows load.rate, not what the server can do."
        )
    elif max(in_flight) > max(min(in_flight) + 1, min(in_flight) * (1 + _LIKE_LOADS)):
        found.notes.append(
            f"On average {sides[0].name} had {in_flight[0]:.3g} requests in flight and {sides[1].name} had "
            f"{in_flight[1]:.3g}, which itself moves latency and throughput."
        )
    if a.token_source != b.token_source:
        counted = f"{a.token_source} and {b.token_source}"
        found.notes.append(f"Tokens were counted differently ({counted}), which may move token figures.")


def _columns(side: RunEntry, ids: set[str]) -> TimingColumns:
    return request_columns(p for p in side.predictions() if p.id in ids)


def _other_workload(match: Match, a: TimingColumns, b: TimingColumns) -> str | None:
    """Why two runs' unscored prompts are too unlike in kind or size to compare timings; else None."""
    first, second = match.a.entry, match.b.entry
    if first.fingerprint["data"] == second.fingerprint["data"]:
        return None
    if first.dataset != second.dataset:
        return f"They ran on different data: {first.dataset} and {second.dataset}."
    for name, what in (("input_tokens", "prompts"), ("asked_output_tokens", "asked replies")):
        if (ratio := _mean_ratio(a, b, name)) and abs(ratio - 1) > _LIKE_WORKLOADS:
            return f"They ran on different data: the {what} of {match.b.name} are {ratio:.2f} times as long."
    return None


def _mean_ratio(a: TimingColumns, b: TimingColumns, name: str) -> float | None:
    before, after = measured(getattr(a, name)), measured(getattr(b, name))
    return float(after.mean() / before.mean()) if before.any() and len(after) else None


def _differing(match: Match) -> Iterator[Row]:
    a, b = _settings(match.a), _settings(match.b)
    for key in sorted(a.keys() | b.keys()):
        if a.get(key) != b.get(key):
            yield {"key": key, "a": a.get(key), "b": b.get(key)}


def _settings(side: RunEntry) -> Row:
    manifest, entry = side.folder.manifest, side.entry
    config = config_of(side.folder, entry)
    settings = flattened(config) | flattened(entry.fingerprint) | flattened({"load": entry.load})
    settings |= flattened({"version": manifest.versions})
    settings |= {"model.name": settings.get("model.name") or entry.model, "model.url": entry.endpoint}
    return {
        key: value
        for key, value in settings.items()
        if value not in ({}, [])
        and key not in _DIGESTS
        and key.partition(".")[0] not in _BOOKKEEPING
        and not key.endswith("._target_")
    } | {key: value for key, value in flattened(config).items() if key == "evaluator._target_"}
