import json
import random

import pytest
from aiohttp import web
from scipy import stats

from hbench.analysis.paired import accuracy_rows
from hbench.analysis.scores import sample_metric
from hbench.records import Entry, Score
from tests.support import read_jsonl, shared, write_jsonl
from tests.support.runs import (
    as_json,
    number_asked,
    replay_sums,
    right_answer,
    trust_timings,
    two_files,
    write_sums,
)


def notes(comparison):
    return " ".join(note["text"] for note in comparison["notes"])


def test_recorded_gsm8k_systems_flip_as_their_labels_imply(hbench):
    recorded = read_jsonl(shared("data/gsm8k/example_model_solutions.jsonl"))
    systems = "6b_verification", "175b_finetuning"
    for system in systems:
        write_jsonl(f"{system}.jsonl", [{"prediction": row[system]["solution"]} for row in recorded])
        data = "dataset=gsm8k", f"dataset.path={shared('data/gsm8k')}"
        ids = [
            s["id"]
            for s in hbench("model=replay", f"model.path={system}.jsonl", *data, f"run_dir={system}").scores
        ]
    labels = {
        id: tuple(row[system]["is_correct"] for system in systems)
        for id, row in zip(ids, recorded, strict=True)
    }

    row = as_json(hbench, *systems)["accuracy"][0]

    assert row["fixed_ids"] == [id for id, label in labels.items() if label == (False, True)]
    assert row["broken_ids"] == [id for id, label in labels.items() if label == (True, False)]
    assert (row["dataset"], row["metric"], row["n"]) == ("gsm8k", "accuracy", 1319)
    assert (row["fixed"], row["broken"], row["verdict"]) == (152, 209, "worse")
    assert [row["a"], row["b"], row["delta"]] == pytest.approx([39.0447, 34.7233, -4.3215], abs=1e-4)
    assert row["p_value"] == pytest.approx(stats.binomtest(152, 361).pvalue, rel=1e-12)


def test_the_verdict_is_in_plain_words(hbench):
    replay_sums(hbench, "a", 200, range(40))
    replay_sums(hbench, "b", 200, range(70))
    replay_sums(hbench, "c", 200, range(10))
    replay_sums(hbench, "d", 200, range(2, 44))

    said = hbench("compare", "a", "b", "c", "d", "--out", "report").stdout

    assert "B is worse than A" in said
    assert "C is better than A" in said
    assert "D against A: no difference shown" in said
    assert "could still hide" in said
    assert "samples would settle" in said
    assert {path.name for path in (hbench.folder / "report").iterdir()} >= {"report.html", "comparison.json"}


@pytest.mark.parametrize(
    ("wrong", "limit", "status"),
    [(30, 5, 3), (30, 15, 0), (2, 0.5, 0), (0, 0, 0)],
    ids=["over the limit", "at the limit", "over it but not shown", "equal"],
)
def test_the_accuracy_gate(hbench, wrong, limit, status):
    replay_sums(hbench, "a", 200)
    replay_sums(hbench, "b", 200, range(wrong))

    assert as_json(hbench, "a", "b", "--max-drop", limit, status=status)["gates"][0]["passed"] == (not status)
    hbench("compare", "b", "a", "--max-drop", limit)


def test_a_gate_with_nothing_to_check_does_not_pass(hbench):
    replay_sums(hbench, "a", 20)

    assert "too few timings" in hbench("compare", "a", "a", "--max-slowdown", 10, status=3).stderr


@pytest.mark.slow
def test_a_slower_server_fails_the_speed_gate(hbench, serve):
    load = "dataset=synthetic", "mode=perf", "load.concurrency=8", "load.requests=48", "dataset.output_len=4"
    for name, ttft_s in (("quick", 0.02), ("slow", 0.4)):
        hbench(*serve(lambda body: "a b c d", ttft_s=ttft_s, gap_s=0.01).arguments, *load, f"run_dir={name}")
    trust_timings("quick", "slow")

    comparison = as_json(hbench, "quick", "slow", "--max-slowdown", 20, status=3)

    rows = {(row["metric"], row["statistic"]): row for row in comparison["perf"]}
    ttft, throughput = rows["ttft_ms", "mean"], rows["output_tokens_per_s", None]
    assert 1 < ttft["ci95"][0] < ttft["ratio"] < ttft["ci95"][1]
    assert ttft["ratio"] == pytest.approx(ttft["b"] / ttft["a"], rel=1e-3)
    assert (ttft["verdict"], throughput["verdict"]) == ("slower", "slower")
    assert [row["key"] for row in comparison["settings"]] == ["model.url"]
    hbench("compare", "slow", "slow", "--max-slowdown", 0)


def test_an_invalid_load_run_is_called_out(hbench, serve):
    server = serve(lambda body: web.json_response({"choices": [{"message": {"content": "all at once"}}]}))
    hbench(*server.arguments, "dataset=synthetic", "mode=perf", "load.requests=20", "run_dir=a")

    assert "From invalid timings" in hbench("compare", "a", "a").stdout


def test_other_workloads_are_refused(hbench, serve):
    for length in (16, 64):
        load = "dataset=synthetic", "mode=perf", "load.requests=8", f"dataset.input_len={length}"
        hbench(*serve().arguments, *load, f"run_dir=n{length}")

    assert "different data" in hbench("compare", "n16", "n64", status=2).stderr


def test_shared_samples_are_found_in_a_reordered_and_shortened_file(hbench):
    replay_sums(hbench, "a", 50, [7])
    kept = list(range(40, 0, -1))
    write_jsonl(
        "other.jsonl", [{"question": f"What is {n} + {n}?", "answer": 2 * n, "by": "x"} for n in kept]
    )
    write_jsonl("b.jsonl", [{"prediction": str(2 * n)} for n in kept])
    hbench("model=replay", "model.path=b.jsonl", "dataset.path=other.jsonl", "run_dir=b")

    comparison = as_json(hbench, "a", "b")

    assert [comparison["accuracy"][0][name] for name in ("n", "fixed", "broken")] == [40, 1, 0]
    assert "40 shared samples" in notes(comparison)


def test_other_questions_under_the_same_ids_are_refused(hbench):
    replay_sums(hbench, "a", 10)
    write_jsonl("sums.jsonl", [{"question": f"What is {n} * 2?", "answer": 2 * n} for n in range(10)])
    hbench("model=replay", "model.path=a.jsonl", "dataset.path=sums.jsonl", "run_dir=b")

    assert "different data" in hbench("compare", "a", "b", status=2).stderr


def test_failures_in_the_baseline_cannot_hide_a_loss(hbench, serve):
    flaky = serve(lambda body: web.Response(status=400) if number_asked(body) < 20 else right_answer(body))
    worse = serve(lambda body: "It is -1" if number_asked(body) >= 80 else right_answer(body))
    hbench(*flaky.arguments, write_sums(100), "run_dir=a", status=1)
    hbench(*worse.arguments, write_sums(100), "run_dir=b")

    comparison = as_json(hbench, "a", "b", "--max-drop", 5, status=3)

    row = comparison["accuracy"][0]
    assert (row["delta"], row["failed"]) == (0, [20, 0])
    assert (row["answered"]["delta"], row["answered"]["verdict"]) == (-25, "worse")
    assert "20 samples failed in A" in notes(comparison)


def test_a_run_that_wholly_failed_has_no_score(hbench, serve):
    replay_sums(hbench, "a", 5)
    hbench(*serve(lambda body: web.Response(status=400)).arguments, write_sums(5), "run_dir=b", status=1)

    row = as_json(hbench, "a", "b", "--max-drop", 1, status=3)["accuracy"][0]

    assert (row["a"], row["b"], row["delta"], row["verdict"]) == (100, None, None, "not measured")
    assert "every sample failed in B" in hbench("compare", "a", "b").stdout


def test_subsets_are_tested_as_a_family(hbench, serve):
    subjects = "anatomy", "astronomy", "virology"
    data = "dataset=mmlu", f"dataset.path={shared('data/mmlu')}", f"dataset.subsets=[{','.join(subjects)}]"
    golds = hbench(*serve().arguments, *data, "dataset.limit=30").scores
    for name, lost in (("a", None), ("b", "virology")):
        rows = [{"prediction": "none" if s["subset"] == lost else s["gold"]} for s in golds]
        write_jsonl(f"{name}.jsonl", rows)
        hbench("model=replay", f"model.path={name}.jsonl", *data, "dataset.limit=30", f"run_dir={name}")

    rows = {row["subset"]: row for row in as_json(hbench, "a", "b")["accuracy"][1:]}

    assert [rows[name]["verdict"] for name in subjects] == ["no difference shown"] * 2 + ["worse"]
    assert rows["virology"]["p_adjusted"] == pytest.approx(3 * rows["virology"]["p_value"])


def test_a_run_is_compared_with_its_baseline_at_its_end(hbench):
    replay_sums(hbench, "a", 100)

    result = replay_sums(hbench, "b", 100, range(20), "baseline=a", "max_drop=2", status=3)

    assert "this run is worse than baseline" in result.stdout
    assert result.summary["baseline"]["accuracy"][0]["broken"] == 20
    assert json.loads((result.run_dir / "run.json").read_text())["status"] == "finished"


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("baseline=nowhere", "no run folder"),
        ("max_drop=1", "baseline=RUN"),
        ("baseline=a", "shares no dataset"),
    ],
)
def test_a_useless_baseline_is_refused_before_any_request(hbench, serve, setting, message):
    replay_sums(hbench, "a", 5)
    server = serve()

    assert message in hbench(*server.arguments, setting, status=2).stderr
    assert not server.bodies


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["a"], "second run"),
        (["a", "missing"], "no run folder"),
        (["a", "0" * 32], "no MLflow store"),
        (["a", "a", "--max-drop", "nan"], "no limit"),
    ],
)
def test_bad_arguments(hbench, arguments, message):
    replay_sums(hbench, "a", 5)

    assert message in hbench("compare", *arguments, status=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize("sound", [True, False], ids=["sound", "corrupts a tenth above 16 streams"])
def test_a_server_that_answers_worse_when_busy_is_caught(hbench, serve, sound):
    draw = random.Random(0)

    def answer(body):
        careless = draw.random() < 0.03  # every real model has some noise of its own
        corrupt = not sound and server.in_flight > 16 and draw.random() < 0.1
        return "I make the answer -1" if careless or corrupt else right_answer(body)

    server = serve(answer, ttft_s=0.02, gap_s=0.002)
    sweep = "load=sweep", "load.concurrency=[8,16,64]", "max_drop=2"

    result = hbench(*server.arguments, write_sums(500), *sweep, status=0 if sound else 3)

    light, heavy = result.summary["under_load"]
    assert (light["step"], light["against"], light["n"]) == ("concurrency=16", "concurrency=8", 500)
    assert light["verdict"] == "no difference shown"
    assert heavy["verdict"] == ("no difference shown" if sound else "worse")
    assert (heavy["changed"] > 10) != sound
    assert ("concurrency=64 is worse than concurrency=8" in result.stdout) != sound
    assert len(result.summary["perf"]) == len(result.summary["results"]) == 3


def test_two_sweeps_are_compared_job_by_job(hbench, serve):
    two_files()
    worse = serve(lambda body: "It is -1" if number_asked(body) >= 60 else right_answer(body))
    for name, server in (("a", serve(right_answer)), ("b", worse)):
        sweep = "dataset.path=many.jsonl,other.jsonl", "seed=1,2"
        hbench("-m", *server.arguments, *sweep, f"run_dir={name}")

    rows = as_json(hbench, "a", "b", "--max-drop", 1, status=3)["accuracy"]

    assert [(row["run"], row["against"], row["broken"]) for row in rows] == [
        ("B", "A", broken) for broken in (0, 0, 20, 20)
    ]
    assert len({row["job"] for row in rows}) == 4
    assert [row["run"] + row["against"] for row in as_json(hbench, "a")["accuracy"]] == ["BA", "DC"]
    replay_sums(hbench, "c", 5)
    assert "Choose one job" in hbench("compare", "a", "c", status=2).stderr


def test_the_models_of_one_run_differ_only_in_their_own_settings(hbench, serve):
    two_files()
    url = serve(right_answer).url
    models = ",".join(f"{{model:vllm_api,label:m{size},url:'{url}',batch_size:{size}}}" for size in (2, 8))
    hbench(f"models=[{models}]", "datasets=[many.jsonl,other.jsonl]", "run_dir=a")

    settings = as_json(hbench, "a")["settings"]

    assert [(row["key"], row["a"], row["b"]) for row in settings] == [
        ("model.batch_size", 2, 8),
        ("model_label", "m2", "m8"),
    ]


def test_a_gate_does_not_pass_over_a_dataset_that_was_refused(hbench, serve):
    two_files()
    both = *serve(right_answer).arguments, "datasets=[many.jsonl,other.jsonl]"
    hbench(*both, "run_dir=a")
    write_sums(5, "other.jsonl")
    hbench(*both, "run_dir=b")

    assert "other was not compared" in hbench("compare", "a", "b", "--max-drop", 1, status=3).stderr


def test_a_gate_that_passes_says_what_it_could_not_rule_out(hbench):
    replay_sums(hbench, "a", 20)
    replay_sums(hbench, "b", 20, [1, 2])

    assert "passed, but a loss of up to 30.10" in hbench("compare", "a", "b", "--max-drop", 1).stdout
    assert "max_drop 40 passed." in hbench("compare", "a", "b", "--max-drop", 40).stdout


@pytest.mark.slow
def test_a_half_empty_last_wave_is_no_slowdown(hbench, serve):
    server = serve(lambda body: "a b c d", ttft_s=0.3, gap_s=0.01)
    load = "dataset=synthetic", "mode=perf", "load.concurrency=8", "dataset.output_len=4"
    for count in (16, 18):
        hbench(*server.arguments, *load, f"load.requests={count}", f"run_dir=n{count}")

    row = as_json(hbench, "n16", "n18")["perf"][-1]

    assert (row["metric"], row["verdict"]) == ("requests_per_s", "no difference shown")


def test_further_metrics_keep_their_weights_and_their_direction():
    def score(kept, status):
        metrics = {"instructions": kept, f"status: {status}": 1.0}
        return Score(id="0", outcome="wrong", score=0.0, answer=None, gold=None, metrics=metrics)

    pairs = [(score((3, 3), "task limit reached"), score((0, 3), "completed"))] * 10
    pairs += [(score((0, 1), "task limit reached"), score((1, 1), "task limit reached"))] * 10

    _, parts = accuracy_rows("accuracy", pairs)

    assert [(row["metric"], row["a"], row["b"]) for row in parts] == [
        ("instructions", 75, 25),
        ("status: completed", 0, 50),
    ]


def test_a_texts_score_is_not_called_its_perplexity():
    entry = Entry(model="m", dataset="d", file="m/d.jsonl", fingerprint={}, metric="perplexity")

    assert sample_metric(entry) == "token_probability"


def test_replies_that_came_in_one_piece_have_no_pace_to_compare(hbench, serve):
    def at_once(body):
        events = [{"choices": [{"delta": {"content": "a b c"}, "finish_reason": "stop"}]}]
        events += [{"choices": [], "usage": {"prompt_tokens": 9, "completion_tokens": 3}}]
        text = "".join(f"data: {json.dumps(event)}\n\n" for event in events) + "data: [DONE]\n\n"
        return web.Response(text=text, content_type="text/event-stream")

    hbench(*serve(at_once).arguments, write_sums(20), "load.rate=200", "run_dir=a")

    comparison = as_json(hbench, "a", "a")

    assert {row["metric"] for row in comparison["perf"] if row["statistic"]} == {"ttft_ms", "e2e_ms"}
    assert "follows load.rate" in notes(comparison)


def test_completing_an_episode_does_not_pass_for_doing_it_well(hbench):
    replay_sums(hbench, "a", 5)
    manifest = json.loads((path := hbench.folder / "a/run.json").read_text())
    figures = [{"metric": "reward", "value": 0.5, "headline": True}]
    manifest["entries"][0] |= {"metric": "completed", "figures": figures}
    path.write_text(json.dumps(manifest))

    assert "score_key" in hbench("compare", "a", "a", "--max-drop", 1, status=3).stdout


def test_a_trace_has_no_steady_stage(hbench, serve):
    write_jsonl("t.jsonl", [{"timestamp": 20 * n, "input_length": 4, "output_length": 1} for n in range(20)])
    trace = "dataset=mooncake", "dataset.path=t.jsonl", "mode=perf"

    assert hbench(*serve().arguments, *trace).summary["perf"][0]["steady"] is None
