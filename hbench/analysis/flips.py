"""Two runs' scores, sample by sample, to the `accuracy` rows of a comparison."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean

from hbench.analysis.paired import Difference, difference, holm
from hbench.analysis.shares import Row, draws, points_of
from hbench.records import Score

Pair = tuple[Score, Score]
UNDECIDED = "no difference shown"
_COMPLETED = "status: completed"
_ALPHA = 0.05
_LOSS_WORTH_FINDING = 0.01


def accuracy_rows(metric: str, pairs: Sequence[Pair]) -> tuple[Row, list[Row]]:
    """The whole set's row; then those of its further metrics and its subsets."""
    whole = paired_row(metric, pairs)
    whole["fixed_ids"] = [b.id for a, b in pairs if b.score > a.score]
    whole["broken_ids"] = [b.id for a, b in pairs if b.score < a.score]
    parts = [paired_row(name, pairs, further=True) for name in _shared_metrics(pairs)]
    by_subset: dict[str, list[Pair]] = defaultdict(list)
    for pair in pairs:
        if pair[1].subset:
            by_subset[pair[1].subset].append(pair)
    if len(by_subset) > 1:
        parts += [{"subset": subset, **paired_row(metric, part)} for subset, part in by_subset.items()]
    return whole, parts


def paired_row(metric: str, pairs: Sequence[Pair], *, further: bool = False) -> Row:
    """Failed samples count as zeros, as in a summary. `answered` is the same test without them."""
    name = metric if further else None
    row = {"metric": metric, **_tested(pairs, name)}
    row["failed"] = [sum(pair[side].outcome == "failed" for pair in pairs) for side in (0, 1)]
    if any(row["failed"]):
        answered = [(a, b) for a, b in pairs if "failed" not in (a.outcome, b.outcome)]
        row["answered"] = _tested(answered, name) if answered else None
    for side, failed in zip("ab", row["failed"], strict=True):
        if failed == len(pairs):  # nothing was measured, which is not a score of zero
            row |= dict.fromkeys([side, "delta", "ci95", "p_value", "hidden_loss", "to_settle"])
    return row


def decide(family: Sequence[Row]) -> None:
    """Give each row its verdict, allowing for the number of tests in the family."""
    tested = [row for row in family if row["p_value"] is not None]
    for row in family:
        row |= {"p_adjusted": None, "verdict": "not measured"}
    for row, p_adjusted in zip(tested, holm([row["p_value"] for row in tested]), strict=True):
        row |= {"p_adjusted": p_adjusted, "verdict": _verdict(row["ci95"], p_adjusted)}
        if answered := row.get("answered"):
            answered["verdict"] = _verdict(answered["ci95"], answered["p_value"] * len(tested))
        if row["verdict"] != UNDECIDED:
            row |= {"hidden_loss": None, "to_settle": None}


def _verdict(ci95: Sequence[float], p_value: float) -> str:
    if p_value >= _ALPHA or ci95[0] <= 0 <= ci95[1]:
        return UNDECIDED
    return "worse" if ci95[1] < 0 else "better"


def _tested(pairs: Sequence[Pair], further: str | None) -> Row:
    a, b = (_values([pair[side] for pair in pairs], further) for side in (0, 1))
    single = not any(score.repeats for pair in pairs for score in pair)
    found = difference(a, b, binary=single and {*a, *b} <= {0.0, 1.0})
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


def _to_settle(found: Difference) -> Row:
    """For the loss that was seen, or one point if that is more; or for half of what can still hide."""
    loss = max(-found.delta, _LOSS_WORTH_FINDING)
    if 0 < -found.low <= loss:
        loss = -found.low / 2
    loss = min(loss, 0.5)
    samples = max(found.questions_to_show(loss), 2 * found.n)
    return {"loss": _points(loss), "samples": int(float(f"{samples:.2g}"))}


def _shared_metrics(pairs: Sequence[Pair]) -> list[str]:
    """The further metrics that both runs hold. Of an agent's statuses, only completion is a gain."""
    a, b = (
        {name: None for pair in pairs for draw in draws(pair[side]) for name in draw.metrics}
        for side in (0, 1)
    )
    shared = [name for name in a if name in b and not name.startswith("status: ")]
    return [*shared, _COMPLETED] if _COMPLETED in a or _COMPLETED in b else shared


def _values(scores: Sequence[Score], further: str | None) -> list[float]:
    """One for each question. Their mean is the summary's figure, also where questions differ in weight."""
    if further is None:
        return [fmean(draw.score for draw in draws(score)) for score in scores]
    parts = [points_of(further, score) for score in scores]
    weight = fmean(fmean(out_of for _, out_of in part) for part in parts) or 1.0
    return [fmean(points for points, _ in part) / weight for part in parts]


def _points(share: float) -> float:
    return round(100 * share, 4) + 0.0  # the sum turns -0.0 into 0.0
