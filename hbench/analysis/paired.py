"""Paired tests on two runs' scores of the same questions: the `accuracy` rows of a comparison."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from statistics import NormalDist, fmean

import numpy as np
from numpy.typing import NDArray

from hbench.analysis.distributions import bisect, normal_tail, sign_test, t_quantile, t_tail
from hbench.analysis.scores import MAJORITY, Z95, Row, draws, points_of, vote
from hbench.analysis.sequential import interval_and_p
from hbench.records import Score

_RESAMPLES = 9_999
_DRAWS_AT_ONCE = 2_000_000
_FEW_DIFFERENCES = 10
_Z_FOR_80_PERCENT_POWER = 0.8416

ScorePair = tuple[Score, Score]
UNDECIDED = "no difference shown"
_COMPLETED = "status: completed"
_ALPHA = 0.05
_LARGEST_EXPONENT = 700


@dataclass(frozen=True)
class Difference:
    """B minus A, as shares."""

    delta: float
    low: float
    high: float
    p_value: float
    test: str
    n: int
    variance: float  # of one question's difference

    def questions_to_show(self, loss: float) -> int:
        """About how many questions would show a true loss of this size four times in five."""
        # Right-or-wrong scores cannot lose that much without flipping that often.
        variance = max(self.variance, loss * (1 - loss)) if self.test == "mcnemar" else self.variance or loss
        return math.ceil((Z95 + _Z_FOR_80_PERCENT_POWER) ** 2 * variance / loss**2)


def difference(
    a: Sequence[float], b: Sequence[float], *, binary: bool, sequential: bool = False
) -> Difference:
    """Each value is one question's score. `binary` says that it is a single draw, right or wrong.

    `sequential` says that the scores so far decided when to stop asking, which misleads the other tests.
    """
    changes = np.asarray(b, dtype=float) - np.asarray(a, dtype=float)
    n = len(changes)
    if sequential:
        test, (low, high, p_value) = "sequential", interval_and_p(changes)
    elif binary:
        fixed, broken = int((changes > 0).sum()), int((changes < 0).sum())
        test, (low, high), p_value = "mcnemar", _tango_interval(fixed, broken, n), sign_test(fixed, broken)
    else:
        test, (low, high, p_value) = "bootstrap", _bootstrap(changes)
    return Difference(float(changes.mean()), low, high, float(p_value), test, n, float(changes.var()))


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's adjusted p-values, which hold the chance of any false alarm among them to the stated level."""
    adjusted, highest = [1.0] * len(p_values), 0.0
    for rank, index in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        highest = max(highest, min(1.0, (len(p_values) - rank) * p_values[index]))
        adjusted[index] = highest
    return adjusted


@lru_cache(maxsize=4096)  # small subsets often have the same counts
def _tango_interval(fixed: int, broken: int, n: int) -> tuple[float, float]:
    """Tango's score interval, which keeps its coverage with few flips and has a width with none."""

    def outside(delta: float) -> float:
        linear = (2 * n - fixed + broken) * delta - fixed - broken
        root = math.sqrt(max(0.0, linear**2 + 8 * n * broken * delta * (1 - delta)))
        variance = n * ((root - linear) / (2 * n) + delta * (1 - delta))
        return abs(fixed - broken - n * delta) - Z95 * math.sqrt(max(0.0, variance))

    observed = (fixed - broken) / n

    def bound(end: float) -> float:
        return end if observed == end else bisect(lambda delta: outside(delta) < 0, observed, end)

    return bound(-1.0), bound(1.0)


def _bootstrap(changes: NDArray[np.float64]) -> tuple[float, float, float]:
    n, delta = len(changes), float(changes.mean())
    if n < 2:
        return -1.0, 1.0, 1.0
    means = _resampled_means(changes)
    # Plain percentiles are too narrow on small sets, by the same factor as z is for t.
    widening = math.sqrt(n / (n - 1))
    tail = normal_tail(widening * t_quantile(0.025, n - 1))
    low, high = (float(bound) for bound in np.quantile(means, [tail, 1 - tail]))
    beyond_zero = (1 + min((means <= 1e-12).sum(), (means >= -1e-12).sum())) / (1 + _RESAMPLES)
    p_value = min(1.0, 2 * t_tail(-NormalDist().inv_cdf(min(beyond_zero, 0.5)) / widening, n - 1))
    differing, error = int(np.count_nonzero(changes)), float(changes.std(ddof=1)) / math.sqrt(n)
    if beyond_zero * _RESAMPLES < 1:  # no resample reached zero, and that floor would not survive Holm
        p_value = min(p_value, 2 * t_tail(abs(delta) / max(error, 1e-12), n - 1))
    if differing < _FEW_DIFFERENCES or error < 1e-12:
        # Resampling cannot show a kind of change that these questions happened to miss.
        unseen = Z95**2 / (n + Z95**2)
        low, high = max(-1.0, min(low, delta - unseen)), min(1.0, max(high, delta + unseen))
    return low, high, max(p_value, min(1.0, 2.0 ** (1 - differing)))  # all one way, by chance


def _resampled_means(changes: NDArray[np.float64]) -> NDArray[np.float64]:
    n, draw = len(changes), np.random.default_rng(0)
    values, counts = np.unique(changes, return_counts=True)
    if 20 * len(values) < n:  # drawing how often each value comes is then far quicker
        return draw.multinomial(n, counts / n, _RESAMPLES) @ values / n
    ordered = np.sort(changes)  # so that the order of the questions cannot move the result
    rows = max(1, _DRAWS_AT_ONCE // n)
    return np.concatenate(
        [
            ordered[draw.integers(n, size=(min(rows, _RESAMPLES - done), n))].mean(axis=1)
            for done in range(0, _RESAMPLES, rows)
        ]
    )


def accuracy_rows(
    metric: str, pairs: Sequence[ScorePair], *, sequential: bool = False
) -> tuple[Row, list[Row]]:
    """The whole set's row; then those of its further metrics and its subsets."""
    whole = paired_row(metric, pairs, sequential=sequential)
    whole["fixed_ids"] = [b.id for a, b in pairs if b.score > a.score]
    whole["broken_ids"] = [b.id for a, b in pairs if b.score < a.score]
    if unanswered := sum(not (has_answer(a) or has_answer(b)) for a, b in pairs):
        whole["unanswered"] = unanswered
    if sequential:  # only the headline has an interval that allows for the stop
        return whole, []
    parts = [paired_row(name, pairs, further=True) for name in _shared_metrics(pairs)]
    by_subset: dict[str, list[ScorePair]] = defaultdict(list)
    for pair in pairs:
        if pair[1].subset:
            by_subset[pair[1].subset].append(pair)
    if len(by_subset) > 1:
        parts += [{"subset": subset, **paired_row(metric, part)} for subset, part in by_subset.items()]
    return whole, parts


def has_answer(score: Score) -> bool:
    return any(draw.outcome not in ("failed", "truncated", "unparsed") for draw in draws(score))


def paired_row(
    metric: str, pairs: Sequence[ScorePair], *, further: bool = False, sequential: bool = False
) -> Row:
    """One metric's row. Failed draws count as zeros, and `answered` is the same test without them."""
    name = metric if further else None
    if name:  # a field's metric, say, applies only to the questions that have the field
        pairs = [p for p in pairs if any(out_of for s in p for _, out_of in points_of(name, s))] or pairs
    row = {"metric": metric, **_tested(pairs, name, sequential)}
    row["failed"] = [sum(pair[side].outcome == "failed" for pair in pairs) for side in (0, 1)]
    if any(row["failed"]):
        answered = without_failed_draws(pairs)
        row["answered"] = _tested(answered, name, sequential) if answered else None
    for side, scores in zip("ab", zip(*pairs, strict=True), strict=True):
        if all(draw.outcome == "failed" for score in scores for draw in draws(score)):
            # Nothing was measured, which is not a score of zero.
            row |= dict.fromkeys([side, "delta", "ci95", "p_value", "hidden_loss", "to_settle"])
    return row


def without_failed_draws(pairs: Sequence[ScorePair]) -> list[ScorePair]:
    """The pairs in which both sides answered at least once, each scored on the draws that it answered."""

    def answered(score: Score) -> Score | None:
        if score.outcome != "failed":
            return score
        kept = [draw for draw in score.repeats if draw.outcome != "failed"]
        return score.replace(repeats=kept, score=fmean(draw.score for draw in kept)) if kept else None

    return [(a, b) for pair in pairs if (a := answered(pair[0])) and (b := answered(pair[1]))]


def vote_rows(pairs: Sequence[ScorePair]) -> list[Row]:
    """The row of the majority votes, if both runs took any."""
    if not all(any(MAJORITY in pair[side].metrics for pair in pairs) for side in (0, 1)):
        return []
    counts = {len(draws(score)) for pair in pairs for score in pair}
    a, b = ([vote(pair[side]) for pair in pairs] for side in (0, 1))
    metric = f"maj@{counts.pop() if len(counts) == 1 else 'n'}"
    return [{"metric": metric, **_row_of(a, b, difference(a, b, binary={*a, *b} <= {0.0, 1.0}))}]


def weighted_pairs_row(metric: str, parts: Sequence[tuple[Sequence[ScorePair], float]]) -> Row:
    """A group's row, in which each part counts by its weight."""
    pairs = [pair for part, _ in parts for pair in part]
    total = sum(weight for _, weight in parts)
    scales = [weight / total * len(pairs) / len(part) for part, weight in parts for _ in part]
    if math.isclose(min(scales), max(scales)):
        return paired_row(metric, pairs)
    a, b = ([pair[side].score * scale for pair, scale in zip(pairs, scales, strict=True)] for side in (0, 1))
    found = difference(a, b, binary=False)
    # A small part with a large weight can hide a change that none of its few questions showed.
    unseen = max(weight / total * Z95**2 / (len(part) + Z95**2) for part, weight in parts)
    low, high = min(found.low, found.delta - unseen), max(found.high, found.delta + unseen)
    return {"metric": metric, **_row_of(a, b, replace(found, low=max(-1.0, low), high=min(1.0, high)))}


def perplexity_row(texts: Sequence[tuple[float, int, float, int]]) -> Row:
    """The rise of B's perplexity over A's, in percent, from each text's loss and tokens in A and in B."""
    loss_a, tokens_a, loss_b, tokens_b = np.array(texts, dtype=float).T
    a, b, n = loss_a.sum() / tokens_a.sum(), loss_b.sum() / tokens_b.sum(), len(texts)

    def grown(log_ratio: float) -> float:
        return math.exp(min(log_ratio, _LARGEST_EXPONENT))

    row: Row = {"a": round(grown(a), 4), "b": round(grown(b), 4), "rise": _points(grown(b - a) - 1), "n": n}
    if n < 2:
        return row | {"ci95": None, "p_value": None}
    # Texts, not tokens, are the independent draws.
    residuals = (loss_b - b * tokens_b) / tokens_b.sum() - (loss_a - a * tokens_a) / tokens_a.sum()
    error = max(math.sqrt(n / (n - 1) * (residuals**2).sum()), 1e-9)
    margin = t_quantile(0.025, n - 1) * error
    ci95 = [_points(grown(b - a + side * margin) - 1) for side in (-1, 1)]
    return row | {"ci95": ci95, "p_value": min(1.0, 2 * t_tail(float(abs(b - a)) / error, n - 1))}


def decide(family: Sequence[Row]) -> None:
    """Give each row its verdict, allowing for the number of tests in the family."""
    tested = [row for row in family if row["p_value"] is not None]
    for row in family:
        row |= {"p_adjusted": None, "verdict": "not measured"}
    for row, p_adjusted in zip(tested, holm([row["p_value"] for row in tested]), strict=True):
        row |= {"p_adjusted": p_adjusted, "verdict": _verdict(row, p_adjusted)}
        if answered := row.get("answered"):
            answered["verdict"] = _verdict(answered, answered["p_value"] * len(tested))
        if row["verdict"] != UNDECIDED and "hidden_loss" in row:
            row |= {"hidden_loss": None, "to_settle": None}


def decide_headlines(rows: Sequence[Row]) -> None:
    """The family that the accuracy gate holds. In it, a perplexity stands for the row that carries it."""
    decide([row for row in rows if "perplexity" in row])
    decide([row.get("perplexity", row) for row in rows])


def _verdict(row: Row, p_value: float) -> str:
    low, high = row["ci95"]
    if p_value >= _ALPHA or low <= 0 <= high:
        return UNDECIDED
    return "worse" if (low > 0 if "rise" in row else high < 0) else "better"


def _tested(pairs: Sequence[ScorePair], further: str | None, sequential: bool) -> Row:
    a, b = (_values([pair[side] for pair in pairs], further) for side in (0, 1))
    single = not any(score.repeats for pair in pairs for score in pair)
    return _row_of(a, b, difference(a, b, binary=single and {*a, *b} <= {0.0, 1.0}, sequential=sequential))


def _row_of(a: Sequence[float], b: Sequence[float], found: Difference) -> Row:
    return {
        "a": _points(fmean(a)),
        "b": _points(fmean(b)),
        "delta": _points(found.delta),
        "ci95": [_points(found.low), _points(found.high)],
        "p_value": found.p_value,
        "test": found.test,
        "n": found.n,
        "fixed": sum(after > before for before, after in zip(a, b, strict=True)),
        "broken": sum(after < before for before, after in zip(a, b, strict=True)),
        "hidden_loss": _points(max(0.0, -found.low)),
        "to_settle": _to_settle(found),
    }


def _to_settle(found: Difference) -> Row | None:
    """The next loss worth looking for, and how many samples would show it; None if it is ruled out.

    A loss far under the interval's width would take a number of samples that these cannot foretell.
    """
    loss = min(max(-found.delta, (found.high - found.low) / 4), 0.5)
    if loss >= -found.low or found.test == "sequential":
        return None
    samples = max(found.questions_to_show(loss), 2 * found.n)
    return {"loss": _points(loss), "samples": int(float(f"{samples:.2g}"))}


def _shared_metrics(pairs: Sequence[ScorePair]) -> list[str]:
    """The further metrics that both runs hold. Of an agent's statuses, only completion is a gain."""
    a, b = (
        {name: None for pair in pairs for draw in draws(pair[side]) for name in draw.metrics}
        for side in (0, 1)
    )
    shared = [name for name in a if name in b and not name.startswith("status: ")]
    return [*shared, _COMPLETED] if _COMPLETED in a or _COMPLETED in b else shared


def _values(scores: Sequence[Score], further: str | None) -> list[float]:
    """Each question's score. Their mean is the summary's figure, also where questions differ in weight."""
    if further is None:
        return [fmean(draw.score for draw in draws(score)) for score in scores]
    parts = [points_of(further, score) for score in scores]
    weight = fmean(fmean(out_of for _, out_of in part) for part in parts) or 1.0
    return [fmean(points for points, _ in part) / weight for part in parts]


def _points(share: float) -> float:
    return round(100 * float(share), 4) + 0.0  # the sum turns -0.0 into 0.0
