"""Chooses which job of a sweep to ship: the fastest within the limits that keeps the first one's quality."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hbench.analysis.divergence import LARGE_NATS
from hbench.analysis.gates import Limits, apply_gates
from hbench.analysis.latency import within_limit
from hbench.analysis.paired import has_answer
from hbench.analysis.pairing import ROUNDS, Match, RunEntry, counterparts
from hbench.analysis.rounds import goodput_ratio
from hbench.analysis.scores import wilson
from hbench.comparison.rows import compare_matches
from hbench.load.series import limit_text, shortfall
from hbench.store import RunFolder

Row = dict[str, Any]
_UNITS = {"output_tokens_per_s": "output tokens/s", "requests_per_s": "requests/s"}
_UNLIKE_LENGTHS = 1.25  # of replies, beyond which tokens a second would favour the wordier job


@dataclass
class Candidate:
    """One job of the sweep. It qualifies as long as it has no `outcome`."""

    job: str
    folder: RunFolder | None
    summary: Row
    outcome: str | None = None  # failed, unchecked, worse, too slow, slower, tied or recommended
    reason: str = ""
    quality: str = ""  # what its quality was found to be
    caveat: str = ""  # what to bear in mind about its speed
    rested_on: list[str] = field(default_factory=list)
    figures: Row = field(default_factory=dict)
    held: list[Row] = field(default_factory=list)  # the `perf` rows of its steps within the limits, by load
    best: Row | None = None  # the fastest of them
    goodput: Row = field(default_factory=dict)  # that step's, or the rounds' once it is measured again

    def hold(self, rows: list[Row]) -> None:
        # More load within the limits need not mean more work done.
        best = max(rows, key=lambda row: row["goodput"]["output_tokens_per_s"] or row["requests_per_s"])
        self.held, self.best, self.goodput = rows, best, best["goodput"]

    def lose(self, outcome: str, reason: str) -> None:
        if self.outcome is None:
            self.outcome, self.reason = outcome, reason + (self.caveat if outcome == "slower" else "")


def assess(
    jobs: Sequence[Row], folders: Mapping[str, RunFolder], summary: Row, limits: Limits
) -> list[Candidate]:
    """Each of a sweep's `jobs`, held to the first one's quality and to its own limits on latency."""
    candidates = []
    for job in jobs:
        own = {
            name: [row for row in summary[name] if row.get("job") == job["job"]]
            for name in ("results", "perf", "capacity", "gates", "cost", "servers", "warnings")
        }
        candidates.append(candidate := Candidate(job["job"], folders.get(job["job"]), own))
        if job["status"] != "finished":
            candidate.lose("failed", job.get("cause") or f"It is {job['status']}.")
    for candidate in candidates:
        _check_quality(candidate, candidates[0], limits)
        _check_speed(candidate)
    return candidates


def finalists(candidates: Sequence[Candidate]) -> list[Candidate]:
    """The two fastest that qualify, the faster first."""
    qualified = [each for each in candidates if each.outcome is None]
    unit = _unit(qualified)
    return sorted(qualified, key=lambda each: -each.goodput[unit])[:2]


def holds_up(candidate: Candidate, final: RunFolder) -> bool:
    """Whether it held its best load in the final. If not, it is out, or left with its lighter loads."""
    if error := final.manifest.server.get("error"):
        candidate.lose("failed", f"It failed when it was measured again. {error}")
        return False
    best, capacity = candidate.best or {}, candidate.summary["capacity"][0]
    if not (missed := _clearly_missed(final, capacity)):
        return True
    found = f"When it was measured again at {best['step'].replace('=', ' ')}, only {missed}."
    if lighter := candidate.held[: candidate.held.index(best)]:
        candidate.hold(lighter)
        candidate.caveat = f" {found}"
        candidate.figures |= {"capacity": lighter[-1]["load"][capacity["by"]], "lower_bound": False}
    else:
        candidate.lose("too slow", found)
    return False


def _clearly_missed(final: RunFolder, capacity: Row) -> str | None:
    """The limit that too few of a final's requests met for it to be chance, in words."""
    side = next((RunEntry("", final, entry) for entry in final.entries if entry.finished), None)
    if not (side and side.perf and side.perf["valid"]):
        return None
    columns, load = side.timings, side.entry.load
    # A turn's first requests all arrive at once, which those of a steady load do not.
    order, steady = np.argsort(columns.sent_s), np.ones(len(columns), dtype=bool)
    burst = 0 if load.get("rate") or load["concurrency"] == 1 else load["concurrency"]
    for start in np.searchsorted(columns.sent_s[order], side.entry.started_s):
        steady[order[start : start + burst]] = False
    for name, limit_ms in capacity["limits"].items():
        met = (within_limit(columns, name, limit_ms) & ~columns.failed)[steady]
        if len(met) and 100 * wilson(float(met.mean()), len(met))[1] < capacity["percentile"]:
            return f"{met.mean():.0%} of requests had {limit_text(name, limit_ms)}"
    return None


def recommend(candidates: Sequence[Candidate], remeasured: Mapping[str, RunFolder]) -> Row:
    """What `recommendation` holds in the summary. `remeasured` has the finalists' runs in rounds, by job."""
    best, unit = finalists(candidates), _unit([each for each in candidates if each.outcome is None])
    fastest = best[0].goodput[unit] if best else 0  # like with like: the others are not measured again
    ratio = _run_off(best, remeasured, unit) if best[1:] else None
    chosen = sorted((each for each in best if each.outcome is None), key=lambda each: -each.goodput[unit])
    for each in candidates:
        if each.outcome is None and each not in best:
            each.lose("slower", f"It is slower: {_share(each, unit, fastest)} in the search.")
    for each in chosen:
        each.outcome = "tied" if chosen[1:] else "recommended"
        each.reason = f"{_speed(each, unit)}, {each.reason or _within(each)}. {each.quality}"
        each.reason += each.caveat + _suspicions(each)
        if not ratio and (caution := each.summary["capacity"][0].get("caution")):  # rounds would confirm it
            each.reason += f" {caution}"
    winner = chosen[0] if len(chosen) == 1 else None
    if winner:
        text = f"Ship {winner.job}."
    elif chosen:
        text = f"Ship {chosen[0].job} or {chosen[1].job}. They cannot be told apart. {_why_tied(ratio)}"
    else:
        text = "No job qualifies, so ship none of them."
        if not (first := candidates[0]).quality:
            text = f"Nothing could be decided without the reference, {first.job}. {first.reason}"
    qualified = [each for each in candidates if each.outcome in ("recommended", "tied", "slower")]
    if (spread := _length_spread(qualified)) > _UNLIKE_LENGTHS:
        text += f" Speed is in requests a second, as one job's replies are {spread:.1f} times as long."
    ranked = [*chosen, *(each for each in candidates if each not in chosen)]
    rested_on = {what for each in chosen or candidates for what in each.rested_on}
    rested_on = rested_on or {what for each in candidates for what in each.rested_on}
    return {
        "job": winner and winner.job,
        "tied": [each.job for each in chosen if not winner],
        "text": text,
        "reasons": [*([] if winner else [text]), *(f"{each.job}: {each.reason}" for each in ranked)],
        "command": winner and _command(winner),
        "rested_on": sorted(rested_on),
        "reference": candidates[0].job,
        "unit": unit,
        "rounds": ratio,
        "candidates": [_row(each) for each in ranked],
    }


def _check_quality(candidate: Candidate, reference: Candidate, limits: Limits) -> None:
    scores = [row for row in _headlines(candidate) if row["value"] is not None]
    candidate.figures["score"] = _mean([row["value"] for row in scores if row["metric"] != "perplexity"])
    for gate in candidate.summary["gates"]:
        if not gate["passed"]:
            candidate.lose(
                "worse", f"It misses {gate['gate']}={gate['limit']:g}: {'; '.join(gate['reasons'])}."
            )
    before = _questions(reference)
    if candidate is reference:
        answered = [has_answer(score) for side in before for score in side.scores]
        if 2 * sum(answered) < len(answered):
            few = f"It left {answered.count(False)} of {len(answered)} questions without an answer."
            candidate.lose("unchecked", few + _suspicions(candidate))
        elif before:
            candidate.quality = "It is the reference for quality."
        return None
    if not (reference.quality and (after := _questions(candidate))):
        return candidate.lose("unchecked", f"Its quality could not be checked against {reference.job}.")
    by_entry = {id(side.entry): side for side in (*before, *after)}
    facing = counterparts([side.entry for side in before], [side.entry for side in after])
    comparison = compare_matches([Match(by_entry[id(a)], by_entry[id(b)]) for a, b in facing])
    return _judge(candidate, reference.job, comparison, limits)


def _judge(candidate: Candidate, reference: str, comparison: Row, limits: Limits) -> None:
    accuracy = [row for row in comparison["accuracy"] if row["headline"] and row["delta"] is not None]
    divergence, max_drop = comparison["divergence"], limits.max_drop or 0.0
    kl = candidate.figures["kl"] = max((row["kl"] for row in divergence), default=None)
    candidate.figures["change"] = _mean([row["delta"] for row in accuracy if "perplexity" not in row])
    telling = any("perplexity" in row or row["a"] > max_drop for row in accuracy)  # a loss could show
    candidate.rested_on = ["accuracy"] * telling + ["divergence"] * bool(divergence)
    found = [_accuracy_text(row, several=len(accuracy) > 1) for row in accuracy]
    found += [f"divergence {kl:.2g} nats a token"] if divergence else []
    measured = f"{', '.join(found)}, against {reference}"

    gates = apply_gates(replace(limits, max_drop=max_drop if accuracy else None), comparison)
    unsettled = [row for row in accuracy if row.get("perplexity", {}).get("rise", -row["delta"]) > max_drop]
    if failed := next((gate for gate in gates if gate["outcome"] == "failed"), None):
        limit = f"{failed['gate']}={failed['limit']:g}"
        candidate.lose("worse", f"It answers worse than {limit} allows: {measured}.")
    elif limits.max_kl is None and kl is not None and kl > LARGE_NATS:
        limit = f"Over {LARGE_NATS:g} nats is too far, unless max_kl= allows it"
        candidate.lose("worse", f"Its quality is not kept: {measured}. {limit}.")
    elif doubts := [reason for gate in gates if not gate["passed"] for reason in gate["reasons"]]:
        candidate.lose("unchecked", f"Its quality is not established: {'; '.join(doubts)}.")
    elif not divergence and not telling:
        why = (
            f"{reference} scores too low for a loss to show" if accuracy else "the questions have no answers"
        )
        candidate.lose("unchecked", f"Its quality could not be checked: {why}, and there is no divergence.")
    elif unsettled and not divergence:
        remedy = "That is over max_drop, though it may be chance. More questions would settle it"
        candidate.lose("unchecked", f"It may answer worse: {measured}. {remedy}.")
    candidate.quality = f"It keeps quality: {measured}."
    if not divergence and (hidden := max((-row["ci95"][0] for row in accuracy), default=0)) > max_drop:
        candidate.quality += f" A loss of up to {hidden:.1f} points is not ruled out; more questions would."


def _accuracy_text(row: Row, *, several: bool) -> str:
    figures = row.get("perplexity", row)
    metric = "perplexity" if "perplexity" in row else row["metric"]
    where = f"{row['dataset']} " if several else ""
    return f"{where}{metric} {figures['a']:.1f} → {figures['b']:.1f} on {row['n']:,} questions"


def _check_speed(candidate: Candidate) -> None:
    capacity = next(iter(candidate.summary["capacity"]), None)
    if not capacity:
        return candidate.lose("unchecked", "Its capacity was not measured.")
    steps = {row["step"]: row for row in candidate.summary["perf"] if row["step"]}
    ending = next((steps[step["step"]] for step in capacity["steps"] if not step["met"]), None)
    invalid = ending is not None and not ending["valid"]
    if capacity["capacity"] is None:
        if ending and invalid:
            return candidate.lose(
                "unchecked", f"Its speed could not be measured. {' '.join(ending['faults'])}"
            )
        return candidate.lose("too slow", capacity["text"])
    if invalid:
        candidate.caveat = " Its timings at the next load were invalid, so it may do more."
    elif not ending:
        candidate.caveat = " It met the limits at every load tried, so it may do more."
    held = (step["step"] for step in capacity["steps"] if step["level"] <= capacity["capacity"])
    candidate.hold([steps[step] for step in held])
    candidate.figures |= {"capacity": capacity["capacity"], "lower_bound": capacity["lower_bound"]}
    return None


def _run_off(pair: Sequence[Candidate], remeasured: Mapping[str, RunFolder], unit: str) -> Row | None:
    """Let the rounds decide between the two. Returns the faster one's ratio to the other, if they tell."""
    sides = []
    for each in pair:
        folder = remeasured.get(each.job)
        if folder and folder.entries and folder.entries[0].finished:
            sides.append(RunEntry(each.job, folder, folder.entries[0]))
    rows = [
        side.perf
        for side in sides
        if side.perf and side.perf["valid"] and side.perf["goodput"][unit] is not None
    ]
    if len(rows) < 2 or sides[0].entry.details[ROUNDS] != sides[1].entry.details[ROUNDS]:
        return None
    rounds = sides[0].entry.details[ROUNDS]["count"]
    for each, row in zip(pair, rows, strict=True):
        each.goodput = row["goodput"]
        if missed := shortfall(row, each.summary["capacity"][0]["percentile"], steady=False):
            each.reason = f"which is at its limit: {missed} when it was measured again"
    order = sorted((0, 1), key=lambda place: pair[place].goodput[unit])
    slower, faster = (pair[place] for place in order)
    timed = [(sides[place].entry.started_s, sides[place].timings) for place in order]
    figures = slower.goodput[unit], faster.goodput[unit]
    ratio = goodput_ratio(unit, *figures, timed, rounds, faster.goodput["limits"])
    if ratio["verdict"] == "faster" or (figures[1] and not figures[0]):
        low, high = ratio["ci95"] or (None, None)
        interval = f" (95% CI {1 / high:.0%} to {1 / low:.0%})" if low and high else ""
        slower.lose(
            "slower",
            f"It is slower: {_share(slower, unit, figures[1])} in {rounds} interleaved rounds{interval}.",
        )
    kept = {name: ratio[name] for name in ("ratio", "ci95")}
    return {"count": rounds, "faster": faster.job, "slower": slower.job} | kept


def _why_tied(ratio: Row | None) -> str:
    if not (ratio and ratio["ci95"]):
        return "Both keep quality, but the rounds that would compare their speed gave no valid timings."
    return (
        f"Both keep quality, and in {ratio['count']} interleaved rounds their speeds differ by "
        f"{_times(ratio)}. More rounds may part them."
    )


def _times(ratio: Row) -> str:
    return f"×{ratio['ratio']:.2f}, 95% CI {ratio['ci95'][0]:.2f} to {ratio['ci95'][1]:.2f}"


def _share(candidate: Candidate, unit: str, fastest: float) -> str:
    return f"{candidate.goodput[unit] / (fastest or 1):.0%} of the fastest job's {_UNITS[unit]}"


def _speed(candidate: Candidate, unit: str) -> str:
    figure, step = candidate.goodput[unit], (candidate.best or {})["step"].replace("=", " ")
    return f"{figure:,.{0 if figure >= 100 else 1 if figure >= 10 else 2}f} {_UNITS[unit]} at {step}"


def _within(candidate: Candidate) -> str:
    capacity = candidate.summary["capacity"][0]
    limits = " and ".join(limit_text(*limit) for limit in capacity["limits"].items())
    return f"with p{capacity['percentile']:g} {limits}"


def _unit(qualified: Sequence[Candidate]) -> str:
    counted = all(each.goodput["output_tokens_per_s"] is not None for each in qualified)
    alike = counted and _length_spread(qualified) <= _UNLIKE_LENGTHS
    return "output_tokens_per_s" if alike else "requests_per_s"


def _length_spread(candidates: Sequence[Candidate]) -> float:
    """The longest mean reply of any job over the shortest."""
    lengths: list[float] = [
        sum(row["output_tokens"] for row in each.held) / answered
        for each in candidates
        for answered in [sum(row["requests"] - row["failed"] for row in each.held)]
        if all(row["output_tokens"] for row in each.held)
    ]
    return max(lengths) / min(lengths) if lengths else 1.0


def _suspicions(candidate: Candidate) -> str:
    texts = dict.fromkeys(row["text"] for row in candidate.summary["warnings"])
    return "".join(f" Suspect result: {text}" for text in texts)


def _questions(candidate: Candidate) -> list[RunEntry]:
    """Its entries that are no load runs, unless any of them lacks a reply."""
    if candidate.folder is None:
        return []
    sides = [RunEntry("", candidate.folder, e) for e in candidate.folder.entries if not e.load_run]
    whole = all(side.entry.finished for side in sides)
    broken = candidate.outcome == "failed" and any(p.error for side in sides for p in side.predictions())
    return sides if whole and not broken else []


def _headlines(candidate: Candidate) -> list[Row]:
    first: dict[str, Row] = {}
    for row in candidate.summary["results"]:
        if row.get("dataset") and not (row.get("step") or row.get("group")):
            first.setdefault(row["dataset"], row)
    return list(first.values())


def _mean(values: Sequence[float]) -> float | None:
    return round(sum(values) / len(values), 4) if values else None


def _command(candidate: Candidate) -> str | None:
    return next((row.get("serve") for row in candidate.summary["servers"]), None)


def _row(candidate: Candidate) -> Row:
    best, costs = candidate.best or {}, candidate.summary["cost"]
    row: Row = {"job": candidate.job, "outcome": candidate.outcome, "reason": candidate.reason}
    row |= dict.fromkeys(("score", "change", "kl", "capacity", "lower_bound")) | candidate.figures
    row |= {"step": best.get("step")} | {name: candidate.goodput.get(name) for name in _UNITS}
    row |= {name: best[name]["p50"] if best else None for name in ("ttft_ms", "tpot_ms", "e2e_ms")}
    at_best = (cost for cost in costs if best and cost.get("step") == best["step"])
    cost: Row = next(at_best, {})
    row["cost_per_million_tokens"] = cost.get("per_million_tokens")
    if cost.get("by") == "hour" and row["output_tokens_per_s"]:  # at the speed that is shown beside it
        a_token = cost["total"] / best["duration_s"] / row["output_tokens_per_s"]
        row["cost_per_million_tokens"] = float(f"{1e6 * a_token:.4g}")
    asked = [cost for cost in costs if not cost.get("step") and cost["per_right_answer"]]
    right = sum(cost["total"] / cost["per_right_answer"] for cost in asked)
    row["cost_per_right_answer"] = (
        float(f"{sum(cost['total'] for cost in asked) / right:.4g}") if asked else None
    )
    return row | {"command": _command(candidate)}
