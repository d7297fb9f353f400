"""Turns matched entries into the rows of a comparison, as `hbench compare --json` prints them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from hbench._settings import flattened
from hbench.analysis.cost import CACHED
from hbench.analysis.divergence import IncomparableError, divergence_row
from hbench.analysis.gates import EVERYTHING
from hbench.analysis.groups import group_weights
from hbench.analysis.paired import (
    ScorePair,
    accuracy_rows,
    decide,
    decide_headlines,
    perplexity_row,
    vote_rows,
    weighted_pairs_row,
)
from hbench.analysis.pairing import ROUNDS, Match, RunEntry
from hbench.analysis.rounds import between_rounds
from hbench.analysis.scores import EARLY_STOP, Row, draws, sample_metric
from hbench.analysis.speed import decide_speeds, latency_rows, throughput_rows
from hbench.analysis.timings import TimingColumns, measured, request_columns
from hbench.store.folder import FORMAT, JUDGES, NOT_OF_THE_RUN, WORDING, config_of, further_entries

_BOOKKEEPING = {*NOT_OF_THE_RUN, "max_failed", "sandbox", "early_stop", "dataset_load"}
_BOOKKEEPING |= {"data_root", "leave_out", "skip_missing", "left_out"}
_DIGESTS = {"data", "answers", "prompts", "load.salt"}
_LIKE_LENGTHS = 0.05
_LIKE_WORKLOADS = 0.10
_LIKE_LOADS = 0.25
_LIKE_TOKEN_COUNTS = 0.02
_NEARLY_ALL = 0.99


@dataclass
class _Findings:
    headlines: list[Row] = field(default_factory=list)
    parts: list[Row] = field(default_factory=list)
    perf: list[Row] = field(default_factory=list)
    divergence: list[Row] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    refusals: list[tuple[list[str], str]] = field(default_factory=list)  # what was not compared, and why
    gaps: list[tuple[list[str], str]] = field(default_factory=list)  # what no gate may pass, and why


def compare_matches(matches: Sequence[Match]) -> dict[str, Any]:
    comparison: dict[str, Any] = {"format": FORMAT} | {
        name: [] for name in ("accuracy", "perf", "divergence", "settings", "notes", "refused", "unchecked")
    }
    comparison["prompts"] = []
    headlines, parts = [], []
    alongside: dict[tuple[str | None, ...], list[Match]] = defaultdict(list)
    for match in matches:
        found, place = _examine(match), match.place
        for key, reasons in (("refused", found.refusals), ("unchecked", found.gaps)):
            comparison[key] += [place | {"what": what, "text": text} for what, text in reasons]
        if not (found.headlines or found.perf or found.divergence):
            continue
        headlines += [place | row | {"headline": True} for row in found.headlines]
        parts += [place | row | {"headline": False} for row in found.parts]
        comparison["perf"] += [place | row for row in found.perf]
        comparison["divergence"] += [place | row for row in found.divergence]
        comparison["notes"] += [place | {"text": text} for text in found.notes]
        names = {"run": match.b.name, "against": match.a.name}
        comparison["settings"] += [
            row for change in _differing(match) if (row := names | change) not in comparison["settings"]
        ]
        if match.a.entry.details.get(WORDING) != match.b.entry.details.get(WORDING):
            from hbench.comparison.wording import wording_changes

            names["dataset"] = match.b.entry.dataset
            rows = [names | change for change in wording_changes(match)]
            comparison["prompts"] += [row for row in rows if row not in comparison["prompts"]]
        if found.headlines and not _stopped_early(match):
            alongside[tuple((place | {"dataset": ""}).values())].append(match)
    for together in alongside.values():
        first = together[0]
        groups = first.b.folder.manifest.config.get("groups") or first.a.folder.manifest.config.get("groups")
        # A pattern would stand for other datasets here than in the summary.
        if groups and len(together) == _scored_alongside(first.b):
            parts += [first.place | row | {"headline": False} for row in _group_rows(groups, together)]
    decide_headlines(headlines)
    decide(parts)
    decide_speeds(comparison["perf"])
    return comparison | {"accuracy": headlines + parts}


def perplexity_of(match: Match) -> Row:
    """What a headline row adds for a perplexity: its test, unless texts failed or were cut differently."""
    if match.b.entry.metric != "perplexity":
        return {}
    a, b = (
        {p.id: (-p.logprobs[0], p.details["tokens"][0]) for p in side.predictions() if p.logprobs}
        for side in (match.a, match.b)
    )
    texts = [(*a[one.id], *b[other.id]) for one, other in match.pairs if one.id in a and other.id in b]
    # Engines differ in whether they score the first token.
    beyond_first = sum(max(0, abs(text[1] - text[3]) - 1) for text in texts)
    if len(texts) < _NEARLY_ALL * len(match.pairs) or beyond_first > _LIKE_TOKEN_COUNTS * sum(
        t[1] for t in texts
    ):
        return {}
    return {"perplexity": perplexity_row(texts)}


def _examine(match: Match) -> _Findings:
    found, a, b = _Findings(), match.a, match.b
    if a.scores and b.scores:
        if not match.pairs:
            data = f"{a.entry.dataset} and {b.entry.dataset}"
            why = f"They ran on different data: {data} share no question and answer."
            return _Findings(refusals=[(EVERYTHING, why)])
        _compare_scores(match, found)
    elif a.scores or b.scores:
        unscored = b if a.scores else a
        remedy = " Score it with mode=eval." if unscored.entry.finished else ""
        found.refusals.append((["scores"], f"{unscored.name} has no scores.{remedy}"))
    _compare_timings(match, found)
    _compare_distributions(match, found)
    for side in (a, b):
        if not side.entry.finished:
            found.notes.append(f"{side.name} is unfinished. Resume it, and compare again.")
            found.gaps.append((EVERYTHING, f"{_named(side)} is unfinished"))
    if not (found.headlines or found.perf or found.divergence or found.refusals):
        why = " ".join(["They have neither scores nor timings in common.", *found.notes])
        found.refusals.append((["timings"], why))
    return found


def _compare_scores(match: Match, found: _Findings) -> None:
    a, b = match.a, match.b
    if a.entry.metric != b.entry.metric:
        metrics = f"{a.name} has {a.entry.metric} and {b.name} has {b.entry.metric}"
        found.refusals.append((["scores"], f"{metrics}. Score one again with mode=eval."))
        return
    stopped, partly = _stopped_early(match), len(match.pairs) < max(len(a.scores), len(b.scores))
    if stopped:
        stop = stopped.entry.details[EARLY_STOP]
        found.notes.append(
            f"{stopped.name} stopped early, after {stop['asked']:,} of {stop['of']:,} questions. "
            "Both scores are of those alone, and neither is the benchmark's."
        )
    elif partly:
        sizes = f"{a.name} has {len(a.scores):,} and {b.name} has {len(b.scores):,}"
        found.notes.append(
            f"The data differ: compared on their {len(match.pairs):,} shared samples ({sizes})."
        )
    whole, found.parts = accuracy_rows(sample_metric(a.entry), match.pairs, sequential=bool(stopped))
    whole |= {"changed": match.changed_percent("reply")} | perplexity_of(match)
    found.headlines = [whole]
    if not (stopped or b.entry.load_run):  # a load run goes round its dataset for as long as it lasts
        whole["not_asked"] = len(a.scores) - len(match.pairs)
        found.parts[:0] = vote_rows(match.pairs) if whole["delta"] is not None else []
    if not stopped and (groups := b.entry.details.get("groups")):
        found.parts += _group_rows(groups, [match], b.entry.dataset)
    _compare_further_scores(match, found)
    for name, judge in a.entry.details.get(JUDGES, {}).items():
        if b.entry.details.get(JUDGES, {}).get(name, judge) != judge:
            found.notes.append(
                f"{a.name} and {b.name} had different judges or rubrics, which itself moves "
                f"{f'the scores of {name}' if name else 'the score'}. Score both alike with mode=eval."
            )
    if prompts := match.changed_percent("prompt"):
        found.notes.append(f"{prompts:.3g}% of the prompts differ between {a.name} and {b.name}.")
    for side, scores in zip((a, b), zip(*match.pairs, strict=True), strict=True):
        if failed := sum(draw.outcome == "failed" for score in scores for draw in draws(score)):
            unit = "draws" if any(score.repeats for score in scores) else "samples"
            found.notes.append(f"{failed:,} {unit} failed in {side.name} and count as zero. Resume that run.")
    if stopped or "perplexity" in whole:
        return
    before = {figure.metric: figure.value for figure in a.entry.figures}
    for figure in b.entry.figures:
        if figure.headline and figure.value is not None and before.get(figure.metric) is not None:
            change = f"from {before[figure.metric]:.4g} to {figure.value:.4g}"
            change += ", on different samples" if partly else ""
            found.notes.append(f"{figure.metric} of the whole set went {change}; that figure is not tested.")
            if b.entry.metric == "completed":  # which says nothing of how well an episode went
                why = "Only whether each episode completed is known. Set dataset.evaluator.score_key."
                found.refusals.append((["scores"], why))


def _compare_further_scores(match: Match, found: _Findings) -> None:
    """Test each further evaluator that both runs have."""
    sides = match.a, match.b
    a, b = (further_entries(side.entry) for side in sides)
    for name in dict.fromkeys([*a, *b]):
        if name not in a or name not in b or a[name].metric != b[name].metric:
            found.notes.append(f"The scores of the evaluator {name} are not compared: the runs differ in it.")
            continue
        own = Match(*(RunEntry(side.name, side.folder, side.entry) for side in sides))
        own.a.scores, own.b.scores = match.a.folder.scores(a[name]), match.b.folder.scores(b[name])
        if own.pairs:
            whole, parts = accuracy_rows(sample_metric(b[name]), own.pairs)
            found.parts += [
                row | {"metric": f"{name}.{row['metric']}", "evaluator": name} for row in (whole, *parts)
            ]


def _stopped_early(match: Match) -> RunEntry | None:
    return next((side for side in (match.b, match.a) if EARLY_STOP in side.entry.details), None)


def _named(side: RunEntry) -> str:
    return " ".join(filter(None, [side.name, side.job, "on", side.entry.dataset, side.entry.step]))


def _scored_alongside(side: RunEntry) -> int:
    """On how many datasets its model was scored, at its load."""
    own = side.entry.model, side.entry.step
    return sum((entry.model, entry.step) == own and bool(entry.metric) for entry in side.folder.entries)


def _group_rows(groups: Mapping[str, Any], matches: Sequence[Match], within: str | None = None) -> list[Row]:
    cells: dict[tuple[str, str | None], list[ScorePair]] = defaultdict(list)
    for match in matches:
        for pair in match.pairs:
            cells[match.b.entry.dataset, pair[1].subset].append(pair)
    sheets = {match.b.entry.dataset: (match.b.entry, [b for _, b in match.pairs]) for match in matches}
    return [
        names | weighted_pairs_row(names["metric"], [(cells[cell], share) for cell, share in shares.items()])
        for names, shares in group_weights(groups, sheets, within)
    ]


def _compare_distributions(match: Match, found: _Findings) -> None:
    try:
        row = divergence_row(match)
    except IncomparableError as error:
        found.refusals.append((["divergence"], str(error)))
        return
    if not row:
        return
    found.divergence = [row]
    if row["left_out"]:
        found.notes.append(
            f"Divergence leaves out {row['left_out']:,} replies that failed or have no log-probabilities."
        )
    if any(side.entry.fingerprint.get("model.temperature") != 0 for side in (match.a, match.b)):
        found.notes.append(
            "Sampled replies soon part, which leaves few tokens to compare. Use model.temperature=0."
        )


def _compare_timings(match: Match, found: _Findings) -> None:
    sides = match.a, match.b
    # What was sent is then a part of the requests, under a lighter load.
    if cached := [side for side in sides if CACHED in side.entry.details]:
        found.gaps.append((["timings"], f"replies came from the cache in {_named(cached[0])}"))
        found.notes += [
            f"Replies of {side.name} came from the cache, so speed is not compared." for side in cached
        ]
        return
    rows = [side.perf for side in sides]
    for side, row in zip(sides, rows, strict=True):
        if row and not row["valid"]:
            found.notes.append(f"The timings of {side.name} are invalid. {' '.join(row['faults'])}")
        if row and row["failed"] and not found.headlines:
            share = f"{row['failed']:,} of {row['requests']:,}"
            found.notes.append(f"{share} requests failed in {side.name}. Its latencies leave them out.")
        if not row or row["failed"] == row["requests"]:
            why = "every request failed" if row else "too few timings were taken"
            found.gaps.append((["timings"], f"{why} in {_named(side)}"))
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
    failed = [round(100 * float(columns.failed.mean()), 4) for columns in (a, b)]
    shared = {"valid": rows[0]["valid"] and rows[1]["valid"], "failed_percent": failed, "rounds": None}
    shared["load_run"] = rows[1]["load_run"]
    found.perf = [row | shared for row in perf]
    if (rounds := sides[0].entry.details.get(ROUNDS)) and rounds == sides[1].entry.details.get(ROUNDS):
        timed = [(side.entry.started_s, side.timings) for side in sides]
        found.perf = between_rounds(found.perf, timed, rounds["count"])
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
    if manifest.server:  # whose port is chance
        settings |= {"model.url": None}
    return {
        key: value
        for key, value in settings.items()
        if value not in ({}, [])
        and key not in _DIGESTS
        and key.partition(".")[0] not in _BOOKKEEPING
        and not key.endswith("._target_")
    } | {key: value for key, value in flattened(config).items() if key == "evaluator._target_"}
