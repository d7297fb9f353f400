"""Turns scores into the `results` rows of a summary: percentages, 95% intervals and counts."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from math import comb
from statistics import fmean
from typing import Any, get_args

from hbench.records import Entry, Figure, Outcome, Score

Z95 = 1.959963984540054

Row = dict[str, Any]
Cluster = tuple[float, float]  # one question's (points, out of)
UNMEASURED: Row = {"value": None, "ci95": None}

MAJORITY = "majority"  # in the `metrics` of a sample's line
EARLY_STOP = "early_stop"  # in the `details` of an entry that was asked only some of its questions
_USUAL_K = (1, 2, 4, 5, 8, 10, 16, 32, 64, 100, 128, 256)


def wilson(share: float, n: float) -> tuple[float, float]:
    centre = (share + Z95**2 / (2 * n)) / (1 + Z95**2 / n)
    half = Z95 * math.sqrt(share * (1 - share) / n + Z95**2 / (4 * n**2)) / (1 + Z95**2 / n)
    return max(0.0, centre - half), min(1.0, centre + half)


def ratio_interval(clusters: Sequence[tuple[float, float]]) -> tuple[float, float]:
    """The 95% interval of sum(points) / sum(out of), where each cluster is one question's pair.

    This is Wilson's interval at the effective sample size, so right-or-wrong scores get exactly
    Wilson's, and repeats of one question do not pass for independent evidence.
    """
    total = sum(out_of for _, out_of in clusters)
    share = sum(points for points, _ in clusters) / total
    variance = sum((points - share * out_of) ** 2 for points, out_of in clusters) / total**2
    effective_n = share * (1 - share) / variance if variance > 1e-15 else len(clusters)
    # A few questions can agree by chance, and counts of right answers are never surer than independent ones.
    counted = all(float(points).is_integer() for points, _ in clusters)
    return wilson(share, min(effective_n, total) if counted else effective_n)


def draws(score: Score) -> list[Score]:
    """The score of each of a sample's repeats."""
    return score.repeats or [score]


def points_of(metric: str, score: Score) -> list[Cluster]:
    """A further metric's points in each repeat. One without it, such as a failed one, scores 0 of 1."""
    values = [draw.metrics.get(metric, 0.0) for draw in draws(score)]
    return [value if isinstance(value, tuple) else (value, 1.0) for value in values]


def sample_metric(entry: Entry) -> str:
    """What a sample's score is. Under perplexity it is the text's probability per token, which rises."""
    return "token_probability" if entry.metric == "perplexity" else entry.metric or "accuracy"


def _percent_fields(clusters: Sequence[Cluster]) -> Row:
    """A row's `value` and `ci95`, in percent."""
    total = sum(out_of for _, out_of in clusters)
    if not total:
        return dict(UNMEASURED)
    share = sum(points for points, _ in clusters) / total
    return _as_percent(share, ratio_interval([cluster for cluster in clusters if cluster[1]]))


def score_row(metric: str, scores: Sequence[Score]) -> Row:
    """A summary row in which every sample counts alike, with the counts of its outcomes."""
    every = [draw for score in scores for draw in draws(score)]
    counts = Counter[str](draw.outcome for draw in every)
    measured = counts["failed"] < len(every)  # nothing measured is not a score of zero
    clusters = [(sum(draw.score for draw in draws(score)), len(draws(score))) for score in scores]
    row = {"metric": metric, **(_percent_fields(clusters) if measured else UNMEASURED), "n": len(every)}
    row |= {
        outcome: counts[outcome] for outcome in get_args(Outcome) if outcome != "scored" or counts[outcome]
    }
    if len(every) != len(scores):
        row["questions"] = len(scores)
    if fuzzy := sum(draw.fuzzy for draw in every):
        strict = sum(draw.score for draw in every if not draw.fuzzy) / len(every)
        row |= {"fuzzy": fuzzy, "value_without_fuzzy": round(100 * strict, 4)}
    return row


def weighted_row(metric: str, parts: Sequence[tuple[Sequence[Score], float]]) -> Row:
    """Each part counts by its weight. The counts of outcomes are left out, as they do not give `value`."""
    plain = score_row(metric, [score for scores, _ in parts for score in scores])
    row: Row = {
        name: plain[name] for name in ("metric", "value", "ci95", "n", "questions", "failed") if name in plain
    }
    if row["value"] is not None:
        row |= _as_percent(*weighted_share([([s.score for s in scores], weight) for scores, weight in parts]))
    return row


def by_subset_row(metric: str, parts: Sequence[Sequence[Score]]) -> Row:
    """Every subset counts alike, whatever its size."""
    row = weighted_row(f"{metric}_by_subset", [(part, 1.0) for part in parts])
    return row | {"average": "by subset", "subsets": len(parts)}


def weighted_share(parts: Sequence[tuple[Sequence[float], float]]) -> tuple[float, tuple[float, float]]:
    """The weighted mean of the parts' means, and the wider of two intervals on each side.

    Wilson's at the effective sample size (Kish) is too narrow when one small part happens to be all right
    or all wrong. The parts' own intervals added in quadrature (Zou's MOVER) are when all the parts are small.
    """
    total = sum(weight for _, weight in parts)
    pairs = [(value, weight / total / len(values)) for values, weight in parts for value in values]
    share = min(1.0, sum(value * weight for value, weight in pairs))
    effective = 1 / sum(weight**2 for _, weight in pairs)
    even = math.isclose(effective, len(pairs))
    # Graded scores and means of repeats vary less than right-or-wrong ones, and so say more.
    if (spread := sum(weight * (value - share) ** 2 for value, weight in pairs)) > 1e-12:
        effective *= share * (1 - share) / spread
    low, high = wilson(share, effective)
    if even:
        return share, (low, high)
    below, above = [], []
    for values, weight in parts:
        own_low, own_high = ratio_interval([(value, 1.0) for value in values])
        below.append(weight / total * (fmean(values) - own_low))
        above.append(weight / total * (own_high - fmean(values)))
    return share, (min(low, share - math.hypot(*below)), max(high, share + math.hypot(*above)))


def _as_percent(share: float, interval: tuple[float, float]) -> Row:
    return {"value": round(100 * share, 4), "ci95": [round(100 * bound, 4) for bound in interval]}


def result_rows(entry: Entry, scores: Sequence[Score], group_rows: Sequence[Row]) -> list[Row]:
    """The headline first, then further metrics of the whole set, then each group, then each subset."""
    metric = sample_metric(entry)
    by_subset: dict[str | None, list[Score]] = defaultdict(list)
    for score in scores:
        by_subset[score.subset].append(score)
    whole = score_row(metric, scores)
    if stop := entry.details.get(EARLY_STOP):  # the score of some questions is not the benchmark's
        counts = {name: count for name, count in whole.items() if "fuzzy" not in name}
        return [entry.place | counts | UNMEASURED | {"asked": stop["asked"], "of": stop["of"]}]

    rows = [
        whole | {"metric": f.metric, "value": f.value, "ci95": f.ci95} for f in entry.figures if f.headline
    ]
    replaced = any(row["metric"] in (metric, entry.metric) for row in rows)
    if not replaced:
        rows += [whole]
    if not replaced and len(by_subset) > 1:
        whole["average"] = "by sample"
        rows += [by_subset_row(metric, list(by_subset.values()))]
    further = [_metric_row(name, scores, whole) for name in _metric_names(scores)]
    further += [_figure_row(figure, whole) for figure in entry.figures]
    if not entry.load_run:  # which goes round its dataset, and those are no draws that were asked for
        further += [row | _counts(whole) for row in _repeat_rows(scores)]
    for row in further:
        if all(row["metric"] != other["metric"] for other in rows):
            rows.append(row)

    rows += group_rows
    for subset, part in by_subset.items() if len(by_subset) > 1 else ():
        if subset:
            rows += [{"subset": subset, **row} for row in _subset_rows(metric, part)]
    return [entry.place | row for row in rows]


def _counts(main: Row) -> Row:
    """The counts that a further metric's row takes from the main row of the same samples."""
    return {"n": main["n"], "failed": main["failed"]} | (UNMEASURED if main["value"] is None else {})


def _figure_row(figure: Figure, whole: Row) -> Row:
    row = {"metric": figure.metric, "value": figure.value, "ci95": figure.ci95} | _counts(whole)
    # A bare figure, such as an agent task's own, may cover only some of the samples.
    return row if figure.ci95 else row | {"n": None, "failed": None}


def _subset_rows(metric: str, scores: Sequence[Score]) -> list[Row]:
    main = score_row(metric, scores)
    return [main, *(_metric_row(name, scores, main) for name in _metric_names(scores) if name != metric)]


def _metric_names(scores: Sequence[Score]) -> list[str]:
    return list(dict.fromkeys(name for score in scores for draw in draws(score) for name in draw.metrics))


def _metric_row(name: str, scores: Sequence[Score], main: Row) -> Row:
    """A further metric's row. Its counts leave out the draws that it does not apply to."""
    parts = [points_of(name, score) for score in scores]
    clusters = [(sum(points for points, _ in part), sum(out_of for _, out_of in part)) for part in parts]
    outcomes = [
        draw.outcome
        for score, part in zip(scores, parts, strict=True)
        for draw, (_, out_of) in zip(draws(score), part, strict=True)
        if out_of
    ]
    counts = {"n": len(outcomes), "failed": outcomes.count("failed")}
    return {"metric": name, **_percent_fields(clusters), **_counts(main | counts)}


def pass_at(k: int, correct: int, drawn: int) -> float:
    """The chance that k of the draws hold a right one (Chen et al. 2021), which is unbiased."""
    return 1 - comb(drawn - correct, k) / comb(drawn, k)


def majority(each: Sequence[Score], same_answer: Callable[[Any, Any], bool]) -> float:
    """The score of the answer that most draws gave, the first seen winning a tie. No answer is no vote."""
    camps: list[list[Score]] = []
    for draw in each:
        if draw.outcome in ("correct", "wrong"):
            if camp := next((camp for camp in camps if _agree(camp, draw, same_answer)), None):
                camp.append(draw)
            else:
                camps.append([draw])
    return max(camps, key=len)[0].score if camps else 0.0


def _agree(camp: Sequence[Score], draw: Score, same_answer: Callable[[Any, Any], bool]) -> bool:
    if camp[0].outcome != draw.outcome:
        return False
    return (
        draw.outcome == "correct"  # both equal the gold answer
        or any(member.answer == draw.answer for member in camp)
        or same_answer(camp[0].answer, draw.answer)
    )


def _repeat_rows(scores: Sequence[Score]) -> list[Row]:
    """The avg@n, pass@k and maj@n rows. Where the questions' numbers of repeats differ, n stays a letter."""
    counts = [len(draws(score)) for score in scores]
    fewest, most = min(counts), max(counts)
    if most == 1:
        return []
    n = str(most) if fewest == most else "n"
    figures = {f"avg@{n}": [score.score for score in scores]}
    if not any(draw.outcome == "scored" for score in scores for draw in draws(score)):
        correct = [sum(draw.outcome == "correct" for draw in draws(score)) for score in scores]
        for k in sorted({k for k in (*_USUAL_K, fewest) if k <= fewest}):
            figures[f"pass@{k}"] = [pass_at(k, *pair) for pair in zip(correct, counts, strict=True)]
    if any(MAJORITY in score.metrics for score in scores):
        figures[f"maj@{n}"] = [vote(score) for score in scores]
    return [
        {"metric": metric, **_percent_fields([(value, 1.0) for value in values]), "questions": len(scores)}
        for metric, values in figures.items()
    ]


def vote(score: Score) -> float:
    """The score of a sample's majority answer."""
    found = score.metrics.get(MAJORITY, score.score)  # a lone draw is its own majority
    return found[0] if isinstance(found, tuple) else found
