"""A gate never passes what it did not check, and seldom fails equal setups."""

import math
from itertools import count
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from aiohttp import web

from hbench.analysis.gates import Limits, apply_gates
from hbench.analysis.paired import decide_headlines, paired_row, perplexity_row
from hbench.analysis.speed import decide_speeds, latency_rows, throughput_rows
from hbench.records import Score
from tests.support import read_jsonl, write_jsonl
from tests.support.runs import (
    as_json,
    edit_run,
    number_asked,
    replay_sums,
    right_answer,
    trust_timings,
    two_files,
    write_sums,
)
from tests.support.timings import columns_of

LOAD = "dataset=synthetic", "mode=perf", "load.concurrency=4", "load.requests=24", "dataset.output_len=4"
RIGHT_OR_WRONG = [
    Score(id="", outcome=outcome, score=float(value), answer="", gold="")
    for value, outcome in enumerate(("wrong", "correct"))
]


def gate_of(hbench, *arguments, status=3):
    [gate] = as_json(hbench, *arguments, status=status)["gates"]
    return gate["passed"], " ".join(gate["reasons"])


def save_perplexity(name, perplexity, tokens=50):
    Path("texts_model.py").write_text(
        "from dataclasses import dataclass\n"
        "from hbench.models import LocalModel\n"
        "from hbench.records import Likelihood\n"
        "@dataclass(kw_only=True)\n"
        "class Known(LocalModel):\n"
        "    loss: float = 0\n"
        "    tokens: int = 0\n"
        "    def generate(self, requests): ...\n"
        "    def loglikelihood(self, pairs):\n"
        "        losses = [self.loss + (-1) ** len(str(pair)) * self.loss / 50 for pair in pairs]\n"
        "        return [Likelihood(logprob=-loss * self.tokens, tokens=self.tokens) for loss in losses]\n"
    )
    Path("conf/model").mkdir(parents=True, exist_ok=True)
    Path("conf/model/known.yaml").write_text("_target_: texts_model.Known\nloss: 0\ntokens: 0\n")
    write_jsonl("texts.jsonl", [{"question": "a" * n} for n in range(1, 13)])
    model = "--config-dir", "conf", "model=known", f"model.loss={math.log(perplexity)}"
    return *model, f"model.tokens={tokens}", "dataset.path=texts.jsonl", "inferencer=ppl", f"run_dir={name}"


def test_perplexity_is_gated_on_its_rise_in_percent(hbench):
    for name, perplexity, tokens in (("a", 29, 50), ("b", 176_570, 50), ("c", 30, 50), ("d", 29, 70)):
        hbench(*save_perplexity(name, perplexity, tokens))

    said = hbench("compare", "a", "b", "--max-drop", 5, status=3).stdout

    assert "B is worse than A: perplexity 29.00 → 176,570.00" in said and "FAILED" in said
    rise = as_json(hbench, "a", "c", "--max-drop", 5, "--strict")["accuracy"][0]["perplexity"]["rise"]
    assert rise == pytest.approx(100 / 29, abs=1e-3)
    assert gate_of(hbench, "a", "c", "--max-drop", 3)[0] is False
    assert gate_of(hbench, "b", "a", "--max-drop", 0, status=0)[0]
    assert "same tokenizer" in gate_of(hbench, "a", "d", "--max-drop", 5)[1]


def test_the_interval_of_a_perplexitys_rise_covers_the_truth():
    draw, covered = np.random.default_rng(0), []
    for _ in range(1000):
        tokens = draw.integers(20, 400, 30)
        a = draw.normal(3, 0.5, 30)
        b = a + draw.normal(math.log(1.05), 0.05, 30)
        low, high = perplexity_row(np.column_stack([a * tokens, tokens, b * tokens, tokens]))["ci95"]
        covered.append(low <= 5 <= high)

    assert 0.93 <= np.mean(covered) <= 0.97


def test_instant_failures_do_not_pass_the_speed_gate(hbench, serve):
    asked = count()
    for name, answer in (
        ("a", lambda body: "a b c d"),
        ("b", lambda body: web.Response(status=503) if next(asked) % 2 else "a b c d"),
    ):
        hbench(*serve(answer, ttft_s=0.01, gap_s=0.002).arguments, *LOAD, "max_failed=99", f"run_dir={name}")
    trust_timings("a", "b")

    passed, reason = gate_of(hbench, "a", "b", "--max-slowdown", 10)

    assert passed is None and "50% of a run's requests failed" in reason
    assert gate_of(hbench, "a", "a", "--max-slowdown", 10, status=0)[0]
    assert "Drift between the runs is not covered" in hbench("compare", "a", "a").stdout


def test_invalid_timings_are_neither_a_pass_nor_a_loss(hbench, serve):
    for name, ttft_s in (("a", 0.005), ("b", 0.05)):
        hbench(*serve(ttft_s=ttft_s).arguments, *LOAD, f"run_dir={name}")
    edit_run("b", lambda manifest: manifest["entries"][0].pop("client"))

    for runs in ("ab", "ba"):
        result = hbench("compare", *runs, "--max-slowdown", 10, status=3)
        assert "could not be checked: the timings" in result.stdout and "FAILED" not in result.stdout


@pytest.mark.parametrize("gate", ["--max-drop", "--max-slowdown"])
def test_an_unfinished_run_or_a_missing_dataset_or_step_does_not_pass(hbench, serve, gate):
    two_files()
    server = serve(right_answer, ttft_s=0.002).arguments
    hbench(*server, "datasets=[many.jsonl,other.jsonl]", "run_dir=both")
    hbench(*server, "dataset.path=many.jsonl", "run_dir=one")
    for name, steps in (("long", "[2,4]"), ("short", "[2]")):
        hbench(
            *server, "dataset.path=other.jsonl", "load=sweep", f"load.concurrency={steps}", f"run_dir={name}"
        )

    assert "B lacks other, which A has" in gate_of(hbench, "both", "one", gate, 1000)[1]
    assert "B lacks other concurrency=4" in gate_of(hbench, "long", "short", gate, 1000)[1]
    assert not as_json(hbench, "one", "both")["unchecked"]
    edit_run("both", lambda manifest: manifest["entries"][0].pop("finished"))
    passed, reason = gate_of(hbench, "one", "both", gate, 1000)
    assert passed is None and "B on many is unfinished" in reason


def test_a_run_that_was_killed_before_any_reply_exits_3(hbench):
    for name in "ab":
        replay_sums(hbench, name, 10)
    edit_run("b", lambda manifest: manifest["entries"][0].pop("finished"))
    for path in Path("b").glob("*/*/*.jsonl"):
        path.unlink()

    assert "unfinished" in hbench("compare", "a", "b", "--max-drop", 1, status=3).stderr
    hbench("compare", "a", "b", status=2)


def test_a_run_that_lacks_a_dataset_of_its_baseline_exits_3(hbench, serve):
    two_files()
    server = serve(right_answer).arguments
    hbench(*server, "datasets=[many.jsonl,other.jsonl]", "run_dir=both")

    assert (
        "lacks other"
        in hbench(*server, "dataset.path=many.jsonl", "baseline=both", "max_drop=1", status=3).stderr
    )


def pairs_of_draws(draw, questions, right_a, right_b, failing):
    failure = Score(id="", outcome="failed", score=0.0, answer="", gold="")

    def sample(right, failing):
        each = [
            failure if draw.random() < failing else RIGHT_OR_WRONG[int(draw.random() < right)]
            for _ in range(32)
        ]
        outcome = "failed" if failure in each else "scored"
        return failure.replace(outcome=outcome, score=np.mean([one.score for one in each]), repeats=each)

    return [(sample(right_a, failing), sample(right_b, 0)) for _ in range(questions)]


def gated(rows, **limits):
    rows = [row | {"headline": True, "dataset": str(place)} for place, row in enumerate(rows)]
    decide_headlines(rows)
    return apply_gates(Limits(**limits), {"accuracy": rows})[0]["passed"]


def test_failed_draws_are_left_out_and_their_questions_are_kept():
    row = paired_row("accuracy", pairs_of_draws(np.random.default_rng(0), 400, 0.7, 0.63, 0.1))

    assert abs(row["delta"]) < 2 and row["answered"]["n"] == 400
    assert row["answered"]["delta"] == pytest.approx(-7, abs=2.5)
    assert gated([row], max_drop=2) is False


def test_a_loss_that_failures_hid_is_not_called_no_difference(hbench, serve):
    flaky = serve(lambda body: web.Response(status=400) if number_asked(body) < 20 else right_answer(body))
    hbench(*flaky.arguments, write_sums(100), "run_dir=a", status=1)
    replay_sums(hbench, "b", 100, range(80, 100))

    said = hbench("compare", "a", "b", "--max-drop", 5, status=3).stdout

    assert "FAILED" in said and "no difference shown" not in said


def flips(draw, n, fixed, broken):
    changes = draw.choice([1, -1, 0], n, p=[fixed, broken, 1 - fixed - broken]).tolist()
    return paired_row("accuracy", [(RIGHT_OR_WRONG[c < 0], RIGHT_OR_WRONG[c > 0]) for c in changes])


@pytest.mark.slow
def test_equal_setups_seldom_fail_over_six_datasets():
    draw = np.random.default_rng(1)
    rows = [flips(draw, 200, 0.1, 0.1) for _ in range(2400)]
    runs = [rows[start : start + 6] for start in range(0, len(rows), 6)]

    assert np.mean([not gated(run, max_drop=0) for run in runs]) <= 0.06
    assert np.mean([any(row["ci95"][1] < 0 for row in run) for run in runs]) > 0.1  # each on its own


@pytest.mark.slow
def test_equal_setups_seldom_fail_the_speed_gate_over_seven_steps():
    draw = np.random.default_rng(2)

    def measured():
        ttft_ms, tpot_ms = draw.lognormal(3, 0.3, 60), draw.lognormal(1, 0.2, 60)
        ended_s = np.cumsum(ttft_ms + 9 * tpot_ms) / 1e3
        rates = {"requests_per_s": 60 / ended_s[-1], "output_tokens_per_s": 600 / ended_s[-1]}
        return columns_of(np.append(0, ended_s[:-1]), ttft_ms, tpot_ms), rates | {"duration_s": ended_s[-1]}

    alarms, unadjusted = [], []
    for _ in range(100):
        rows = []
        for step in range(7):
            (a, perf_a), (b, perf_b) = measured(), measured()
            shared = {"dataset": "d", "step": str(step), "valid": True, "failed_percent": [0, 0]}
            rows += [row | shared for row in latency_rows(a, b) + throughput_rows(a, b, perf_a, perf_b)]
        unadjusted.append(not apply_gates(Limits(max_slowdown=0), {"perf": rows})[0]["passed"])
        decide_speeds(rows)
        alarms.append(not apply_gates(Limits(max_slowdown=0), {"perf": rows})[0]["passed"])

    assert np.mean(alarms) <= 0.06 < 0.15 < np.mean(unadjusted)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "fixed", "limit"), [(100, 0, 5), (400, 0.05, 2), (60, 0.1, 10)])
def test_strict_seldom_passes_a_loss_at_its_limit(n, fixed, limit):
    draw = np.random.default_rng(3)
    rows = [flips(draw, n, fixed, fixed + limit / 100) for _ in range(600)]

    assert np.mean([gated([row], max_drop=limit, strict=True) for row in rows]) <= 0.06
    assert np.mean([gated([row], max_drop=limit) for row in rows]) > 0.4


def test_strict_passes_only_what_is_ruled_out(hbench):
    replay_sums(hbench, "a", 12, range(9))
    replay_sums(hbench, "b", 12, range(11))

    hbench("compare", "a", "b", "--max-drop", 5)
    said = hbench("compare", "a", "b", "--max-drop", 5, "--strict", status=3).stdout

    assert "25.00 → 8.33" in said and "is not ruled out" in said and "FAILED" not in said
    hbench("compare", "a", "b", "--max-drop", 60, "--strict")
    replay_sums(hbench, "c", 12, range(11), "baseline=a", "max_drop=5", "strict=true", status=3)
    assert "none is set" in hbench("compare", "a", "b", "--strict", status=2).stderr


def test_a_set_too_small_to_show_a_loss_does_not_pass_one(hbench):
    replay_sums(hbench, "a", 4)
    replay_sums(hbench, "b", 4, range(4))

    assert gate_of(hbench, "a", "b", "--max-drop", 5)[0] is None


@pytest.mark.parametrize(
    ("n", "fixed", "broken"), [(4, 2, 1), (4, 1, 0), (48, 0, 3), (200, 9, 2), (500, 0, 0)]
)
def test_advice_is_about_a_loss_that_can_still_hide_and_is_within_reach(n, fixed, broken):
    changes = [1] * fixed + [-1] * broken + [0] * (n - fixed - broken)
    row = paired_row("accuracy", [(RIGHT_OR_WRONG[c < 0], RIGHT_OR_WRONG[c > 0]) for c in changes])

    if row["hidden_loss"] < 0.5:
        assert row["to_settle"] is None
    else:
        assert row["to_settle"]["loss"] < row["hidden_loss"] and n < row["to_settle"]["samples"] <= max(
            100, 10 * n
        )


def test_groups_and_majority_votes_are_paired(hbench, serve):
    two_files()
    settings = "datasets=[many.jsonl,other.jsonl]", "groups={all:[many,other],most:{many:1,other:3}}"
    worse = serve(lambda body: "It is -1" if number_asked(body) >= 65 else right_answer(body))
    summaries = [
        hbench(*server.arguments, *settings, "repeats=3", "model.temperature=1", f"run_dir={name}").summary
        for name, server in (("a", serve(right_answer)), ("b", worse))
    ]

    rows = {(row["dataset"], row["metric"]): row for row in as_json(hbench, "a", "b")["accuracy"]}

    for side, summary in zip("ab", summaries, strict=True):
        values = {(row["dataset"], row["metric"]): row["value"] for row in summary["results"]}
        for key in (("all", "mean"), ("most", "weighted_mean"), ("other", "maj@3")):
            assert (rows[key][side], rows[key]["verdict"]) == (pytest.approx(values[key]), "worse")
    assert rows["many", "maj@3"]["verdict"] == "no difference shown"


def test_a_datasets_own_groups_are_paired(hbench):
    for name, wrong in (("a", ()), ("b", range(10))):
        replay_sums(hbench, name, 40, wrong)
        [path] = Path(name).glob("scores/*/*")
        write_jsonl(path, [row | {"subset": "xyzz"[n // 10]} for n, row in enumerate(read_jsonl(path))])
        edit_run(name, lambda run: run["entries"][0].update(details={"groups": {"g": ["x", "z"]}}))

    rows = [row for row in as_json(hbench, "a", "b")["accuracy"] if row.get("group")]

    assert [(row["metric"], row["b"]) for row in rows] == [("accuracy", 66.6667), ("accuracy_by_subset", 50)]


def test_min_score_needs_no_baseline(hbench):
    assert "is 80.00" in replay_sums(hbench, "a", 50, range(10), "min_score=81", status=3).stderr
    assert replay_sums(hbench, "a", 50, range(10), "min_score=80").summary["gates"][0]["passed"]
    hbench("mode=viz", "run_dir=a", "strict=true", status=3)
    hbench("mode=viz", "run_dir=a", "strict=true", "min_score=60")
    edit_run("a", lambda manifest: manifest["entries"][0].pop("finished"))
    assert "unfinished" in hbench("mode=viz", "run_dir=a", "min_score=1", status=3).stderr


def test_min_goodput_needs_no_baseline(hbench, serve):
    server = serve(ttft_s=0.02).arguments
    hbench(*server, *LOAD, "load.limits.e2e_ms=1", "min_goodput=90", "run_dir=a", status=3)
    trust_timings("a")

    assert "goodput is 0.00" in hbench("mode=viz", "run_dir=a", status=3).stderr
    hbench("mode=viz", "run_dir=a", "load.limits.e2e_ms=60000")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("min_goodput=90", "load.limits"),
        ("min_score=50 dataset=synthetic", "needs scores"),
        ("min_score=101", "not allowed"),
        ("max_kl=0.1", "baseline=RUN"),
        ("strict=true", "none is set"),
        ("min_score=1 junit=.", "no file"),
        ("min_score=1 junit=sums.jsonl", "would be replaced"),
        ("min_score=1 junit=sums.jsonl/gates.xml", "Cannot write"),
    ],
)
def test_a_gate_that_could_check_nothing_is_refused_before_any_request(hbench, serve, settings, message):
    server = serve()
    write_sums(1)

    assert message in hbench(*server.arguments, *settings.split(), status=2).stderr
    assert not server.bodies


def junit_cases(path):
    cases = ElementTree.parse(path).iter("testcase")
    return {case.get("name"): [part.tag for part in case if part.tag != "system-out"] for case in cases}


def test_junit_has_a_case_for_each_gate_and_dataset(hbench):
    name = "dataset.name='<a&\x07>'"
    replay_sums(hbench, "a", 100, (), name)
    replay_sums(hbench, "b", 100, range(30), name)
    junit = "--junit", "ci/gates.xml"

    hbench("compare", "a", "b", "--max-drop", 1, "--max-slowdown", 5, *junit, status=3)

    cases = junit_cases("ci/gates.xml")
    assert list(cases.values())[:2] == [["failure"], ["error"]] and "<a&" in next(iter(cases))
    hbench("compare", "a", "a", "--max-drop", 1, *junit)
    assert list(junit_cases("ci/gates.xml").values()) == [[]]
    hbench("compare", "a", "gone", "--max-drop", 1, *junit, status=2)
    assert junit_cases("ci/gates.xml") == {"run": ["error"]}


def test_a_run_and_a_sweep_write_junit(hbench, serve):
    settings = write_sums(10), "min_score=50", "junit=gates.xml"
    flaky = serve(lambda body: right_answer(body) if number_asked(body) else web.Response(status=400))
    hbench(*flaky.arguments, *settings, status=1)
    assert list(junit_cases("gates.xml").values()) == [[], ["error"]]

    hbench("-m", "model=vllm_api", f"model.url={serve(right_answer).url},{serve().url}", *settings, status=3)
    assert list(junit_cases("gates.xml").values()) == [[], ["failure"]]


def test_a_slip_in_a_setting_leaves_no_earlier_pass_in_junit(hbench):
    Path("gates.xml").write_text('<testsuites tests="1" errors="0"><testsuite/></testsuites>')

    hbench("max_dorp=2", "junit=gates.xml", status=2)

    assert 'errors="1"' in Path("gates.xml").read_text()
