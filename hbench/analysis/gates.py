"""Whether a run, or a comparison, passes its limits."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from hbench.analysis.scores import wilson
from hbench.errors import GateError, InputError

Row = Mapping[str, Any]
# "not ruled out" passes unless the gate is strict.
Outcome = Literal["failed", "unchecked", "not ruled out", "passed"]

EVERYTHING = ["scores", "timings", "divergence"]  # that a gate can need, as `what` in a comparison names it
OUTCOME_WORDS = {"failed": "failed", "unchecked": "could not be checked", "not ruled out": "did not pass"}
_FEWEST_TO_SHOW_A_LOSS = 6  # five samples can all fall by chance
_MOST_FAILED_REQUESTS = 0.01
_MOST_UNANSWERED = 0.5
_MOST_WITHOUT_LOGPROBS = 0.1


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The gates' settings. Those that begin with `max` need two runs."""

    max_drop: float | None = None
    max_slowdown: float | None = None
    max_kl: float | None = None
    min_score: float | None = None
    min_goodput: float | None = None
    strict: bool = False

    @property
    def given(self) -> dict[str, float]:
        return {name: limit for name, limit in vars(self).items() if limit is not None and name != "strict"}

    def check(self) -> None:
        if self.strict and not self.given:
            raise InputError("strict makes the gates stricter, and none is set. Set one, such as max_drop.")


@dataclass(frozen=True)
class _Check:
    """One dataset or step, held to one limit."""

    where: str
    outcome: Outcome
    reason: str = ""  # for a pass, what to bear in mind


def apply_gates(limits: Limits, comparison: Row, summary: Row | None = None) -> list[dict[str, Any]]:
    """The `gates` rows. Without a `summary`, only the gates between two runs can be set."""
    gates = []
    for name, limit in limits.given.items():
        check, subject, nothing = _GATES[name]
        source = comparison if name.startswith("max") else summary or {}
        gaps = [
            _Check(_where(row), "unchecked", lead + row["text"].removesuffix("."))
            for key in ("refused", "unchecked")
            for row in source.get(key, [])
            if subject in row["what"]
            for lead in [f"{_where(row)} was not compared. " if key == "refused" else ""]
        ]
        # Figures of a run that stopped halfway show neither a pass nor a loss.
        spoiled = {gap.where for gap in gaps}
        checks = [*gaps, *(each for each in check(source, limit) if each.where not in spoiled)]
        gates.append(_gate(name, limit, checks or [_Check("", "unchecked", nothing)], strict=limits.strict))
    return gates


def enforce(gates: Sequence[Row]) -> None:
    """A gate that could not be checked stops a pipeline too, or it would pass on nothing."""
    stopped = [
        f"The gate {gate['gate']} {gate['limit']:g} {OUTCOME_WORDS[gate['outcome']]}: {reasons}."
        for gate in gates
        if not gate["passed"]
        for reasons in ["; ".join(gate["reasons"])]
    ]
    if stopped:
        raise GateError(" ".join(stopped))


def _gate(name: str, limit: float, checks: Sequence[_Check], *, strict: bool) -> dict[str, Any]:
    """`passed` is None when something could not be held to the limit, which must not look like a pass."""
    passes = {"failed": False, "unchecked": None, "not ruled out": not strict, "passed": True}
    worst = next(outcome for outcome in passes if any(each.outcome == outcome for each in checks))
    passed = passes[worst]
    reasons = (each.reason for each in checks if each.reason and (passed or each.outcome == worst))
    return {
        "gate": name,
        "limit": limit,
        "strict": strict,
        "passed": passed,
        "outcome": "passed" if passed else worst,
        "reasons": list(dict.fromkeys(reasons)),
        "checks": [
            {"where": each.where, "passed": passes[each.outcome], "reason": each.reason} for each in checks
        ],
    }


def _drops(comparison: Row, limit: float) -> Iterator[_Check]:
    """Each whole set's headline, in points; a perplexity's rise, in percent."""
    headlines = [row for row in comparison.get("accuracy", []) if row["headline"]]
    for row in headlines:
        where = _where(row)
        at = f" on {where}" if headlines[1:] else ""
        if row["delta"] is None:
            yield _Check(where, "unchecked", f"{where} has no score to compare")
        elif row["metric"] == "completed":  # an agent that gets every task wrong can still complete them all
            why = "says only which episodes completed, so score both runs with evaluator.score_key"
            yield _Check(where, "unchecked", f"{where} {why}")
        elif row["metric"] == "token_probability":
            yield _rise(row.get("perplexity"), limit, where, at)
        else:
            yield _drop(row, limit, where, at)


def _drop(row: Row, limit: float, where: str, at: str) -> _Check:
    # Requests that failed in A would hide a loss, so the answered draws are held to the limit too.
    tests = [row, *filter(None, [row.get("answered")])]
    for tested in tests:
        if tested["verdict"] == "worse" and -tested["delta"] > limit:
            return _Check(where, "failed", f"{where} {row['metric']} dropped {-tested['delta']:.2f} points")
    answered = (row["answered"] or {"n": 0})["n"] if "answered" in row else row["n"]
    if answered < (1 - _MOST_UNANSWERED) * row["n"]:
        return _Check(
            where, "unchecked", f"both runs answered only {answered} of {row['n']} samples of {where}"
        )
    if (unanswered := row.get("unanswered", 0)) > _MOST_UNANSWERED * row["n"]:
        why = f"neither run gave an answer to {unanswered} of {row['n']} samples of {where}"
        return _Check(where, "unchecked", f"{why}, as their replies were cut off or unparsed")
    if answered < _FEWEST_TO_SHOW_A_LOSS and -tests[-1]["delta"] > limit:
        return _Check(where, "unchecked", f"{where} fell, and {answered} samples are too few to show a loss")
    if (hidden := max(-tested["ci95"][0] for tested in tests)) > limit:
        doubt = f"a loss of up to {hidden:.2f} points is not ruled out{at}"
        if row["test"] == "sequential":
            return _Check(where, "unchecked", f"the run stopped early, and {doubt}")
        return _Check(where, "not ruled out", doubt)
    if row.get("not_asked"):
        return _Check(
            where, "not ruled out", f"{row['not_asked']:,} of the baseline's samples were left out{at}"
        )
    return _Check(where, "passed")


def _rise(row: Row | None, limit: float, where: str, at: str) -> _Check:
    if not (row and row["ci95"]):
        why = "needs two or more texts, which both runs scored with the same tokenizer"
        return _Check(where, "unchecked", f"the perplexity of {where} {why}")
    if row["rise"] > limit and row["verdict"] == "worse":
        return _Check(where, "failed", f"{where} perplexity rose {row['rise']:,.1f}%")
    if row["rise"] > limit and row["n"] < _FEWEST_TO_SHOW_A_LOSS:
        return _Check(
            where, "unchecked", f"{where} perplexity rose, and {row['n']} texts are too few to tell"
        )
    if row["ci95"][1] > limit:
        doubt = f"a rise in perplexity of up to {row['ci95'][1]:,.1f}% is not ruled out{at}"
        return _Check(where, "not ruled out", doubt)
    return _Check(where, "passed")


def _slowdowns(comparison: Row, limit: float) -> Iterator[_Check]:
    """Mean latencies and throughput, in percent."""
    places: dict[str, list[Row]] = {}
    for row in comparison.get("perf", []):
        places.setdefault(_where(row), []).append(row)
    for where, rows in places.items():
        held = [row for row in rows if row["statistic"] in ("mean", None) and row["ci95"]]
        slower = [row for row in held if row["verdict"] == "slower" and row["slowdown"] > limit]
        worst = (row["ci95"][1] - 1 if row["statistic"] else 1 - row["ci95"][0] for row in held)
        failed = max(max(row["failed_percent"]) for row in rows)
        if not all(row["valid"] for row in rows):
            yield _Check(where, "unchecked", f"the timings of {where} are invalid")
        elif failed > 100 * _MOST_FAILED_REQUESTS:  # the rest had the server to themselves
            yield _Check(where, "unchecked", f"{failed:.3g}% of a run's requests failed on {where}")
        elif not held:
            yield _Check(where, "unchecked", f"too few timings were compared on {where}")
        elif slower:
            figures = ", ".join(f"{row['metric']} is {row['slowdown']:.1f}% worse" for row in slower)
            yield _Check(where, "failed", f"{where} {figures}")
        elif (hidden := 100 * max(worst)) > limit:
            at = f" on {where}" if len(places) > 1 else ""
            yield _Check(where, "not ruled out", f"a slowdown of up to {hidden:.1f}% is not ruled out{at}")
        else:
            yield _Check(where, "passed", f"{failed:.2g}% of a run's requests failed" if failed else "")


def _divergences(comparison: Row, limit: float) -> Iterator[_Check]:
    rows = comparison.get("divergence", [])
    # The steps of one run are compared with each other on their scores alone.
    headlines = [row for row in comparison.get("accuracy", []) if row["headline"] and "run" in row]
    timed = comparison.get("perf", [])
    # Beside questions, a load is there for its timings.
    asked = [row for row in timed if not row.get("load_run")] or ([] if rows else timed)
    for where in dict.fromkeys(map(_where, [*headlines, *asked])):
        if where not in map(_where, rows):
            yield _Check(where, "unchecked", f"{where} has no log-probabilities: set model.top_logprobs=20")
    for row in rows:
        where, replies = _where(row), row["replies"] + row["left_out"]
        if row["kl"] > limit:
            yield _Check(where, "failed", f"{where} diverges by {row['kl']:.2g} nats a token")
        elif row["left_out"] > _MOST_WITHOUT_LOGPROBS * replies:
            why = f"{row['left_out']} of {replies} replies of {where} failed or have no log-probabilities"
            yield _Check(where, "unchecked", why)
        elif not row["ci95"] or row["ci95"][1] > limit:
            size = f"of up to {row['ci95'][1]:.2g}" if row["ci95"] else "over the limit"
            yield _Check(where, "not ruled out", f"a divergence {size} is not ruled out on {where}")
        else:
            yield _Check(where, "passed")


def _scores(summary: Row, limit: float) -> Iterator[_Check]:
    headlines: dict[str, Row] = {}
    for row in summary["results"]:
        if not row.get("group"):
            headlines.setdefault(_where(row), row)
    for where, row in headlines.items():
        if row["value"] is None:
            yield _Check(where, "unchecked", f"{where} has no score")
        elif row["metric"] in ("perplexity", "completed"):
            yield _Check(where, "unchecked", f"{where} has {row['metric']}, which is no score to hold")
        else:
            yield _floor(where, row["metric"], row["value"], row["ci95"] and row["ci95"][0], limit)


def _goodputs(summary: Row, limit: float) -> Iterator[_Check]:
    for row in [row for row in summary["perf"] if row["load_run"]] or summary["perf"]:
        where, percent = _where(row), (row["goodput"] or {}).get("percent")
        if percent is None:
            yield _Check(where, "unchecked", f"{where} has no goodput, as its load.limits were not measured")
        elif not row["valid"]:
            yield _Check(where, "unchecked", f"the timings of {where} are invalid")
        else:
            yield _floor(where, "goodput", percent, 100 * wilson(percent / 100, row["requests"])[0], limit)


def _floor(where: str, metric: str, value: float, lowest: float | None, limit: float) -> _Check:
    if value < limit:
        return _Check(where, "failed", f"{where} {metric} is {value:.2f}")
    if lowest is None or lowest < limit:
        size = "under the limit" if lowest is None else f"as low as {lowest:.2f}"
        return _Check(where, "not ruled out", f"a true {metric} {size} is not ruled out on {where}")
    return _Check(where, "passed")


def _where(row: Row) -> str:
    run = row.get("run")
    model = None if row.get("model") == run else row.get("model")
    parts = [run and f"{run}:", row.get("job"), model, row.get("dataset"), row.get("step")]
    return " ".join(filter(None, parts)).removesuffix(":")


# Each gate's checks, what it needs to have been measured, and its reason when there is none of that.
_GATES = {
    "max_drop": (_drops, "scores", "no scores were compared"),
    "max_slowdown": (_slowdowns, "timings", "too few timings were compared"),
    "max_kl": (_divergences, "divergence", "no divergence was measured: set model.top_logprobs=20 in both"),
    "min_score": (_scores, "scores", "nothing was scored"),
    "min_goodput": (_goodputs, "timings", "nothing was timed"),
}
