"""Subsets and datasets rolled up."""

import random

import pytest

from hbench.analysis.groups import own_group_rows, run_group_rows
from hbench.analysis.scores import result_rows, weighted_share, wilson
from hbench.records import Entry, Figure, Score
from tests.support import shared, write_jsonl
from tests.support.benchmarks import dataset


def rows_of(entry, scores):
    return result_rows(entry, scores, own_group_rows(entry, scores))


def sheet(name, parts, model="m", groups=None, **entry):
    """`parts` is {subset: (right, out of)}."""
    scores = [
        Score(
            id=f"{subset}/{i}",
            outcome="correct" if i < right else "wrong",
            score=float(i < right),
            answer="",
            gold="",
            subset=subset,
        )
        for subset, (right, count) in parts.items()
        for i in range(count)
    ]
    details = {"groups": groups} if groups else {}
    return Entry(model=model, dataset=name, file="", fingerprint={}, details=details, **entry), scores


def figures(rows):
    keyed = {(row.get("group") or row.get("subset"), row["metric"]): row["value"] for row in rows}
    assert len(keyed) == len(rows)
    return keyed


EXAM = {"optics": (9, 10), "waves": (15, 30), "law": (0, 60)}
SUITE = [sheet("exam", EXAM, groups={"physics": ["optics", "waves"]}), sheet("sums", {None: (8, 10)})]


def test_subsets_roll_up_by_sample_and_by_subset():
    rows = rows_of(*SUITE[0])
    assert list(figures(rows).items()) == [
        ((None, "accuracy"), 24),
        ((None, "accuracy_by_subset"), pytest.approx(140 / 3)),
        (("physics", "accuracy"), 60),
        (("physics", "accuracy_by_subset"), 70),
        (("optics", "accuracy"), 90),
        (("waves", "accuracy"), 50),
        (("law", "accuracy"), 0),
    ]
    assert [row.get("average") for row in rows[:4]] == ["by sample", "by subset"] * 2
    assert [row["n"] for row in rows] == [100, 100, 40, 40, 10, 30, 60]
    assert all(row["ci95"][0] <= row["value"] < row["ci95"][1] for row in rows)


def test_subsets_of_one_size_give_the_same_figure_both_ways():
    by_sample, by_subset = rows_of(*sheet("exam", {"a": (3, 20), "b": (17, 20), "c": (20, 20)}))[:2]
    assert (by_subset["value"], by_subset["ci95"]) == (by_sample["value"], by_sample["ci95"])


def test_a_bare_figure_claims_no_sample_count():
    rows = rows_of(*sheet("db", {None: (1, 4)}, figures=[Figure(metric="ranking", value=50.0)]))
    assert [(row["metric"], row["n"]) for row in rows] == [("accuracy", 4), ("ranking", None)]


def test_a_datasets_own_group_is_left_out_when_it_lacks_a_subset():
    rows = rows_of(*sheet("exam", EXAM, groups={"science": ["optics", "waves", "cells"]}))
    assert not any("group" in row for row in rows)


@pytest.mark.parametrize(
    "members, metric, value",
    [
        (["exam", "sums"], "mean", 52),
        ("*", "mean", 52),
        ({"exam": 3, "sums": 1}, "weighted_mean", 38),
        ({"exam": 3, "*": 1}, "weighted_mean", 38),
        (["exam/physics", "sums"], "mean", 70),
        (["exam/*s", "sums"], "mean", 220 / 3),
        (["bright", "sums"], "mean", 85),
        ({"exam/optics": 1, "exam/law": 2}, "accuracy_weighted", 30),
        (["exam/optics", "exam/physics", "exam/optics"], "accuracy", 60),
    ],
)
def test_a_group_of_the_run(members, metric, value):
    rows, notes = run_group_rows({"mine": members, "bright": ["exam/optics"]}, SUITE)
    assert (rows[0]["group"], rows[0]["metric"], rows[0]["value"]) == (
        "mine",
        metric,
        pytest.approx(value, abs=1e-4),
    )
    assert rows[0]["dataset"] == ("mine" if "mean" in metric else "exam") and not notes


def test_each_model_has_its_own_figure_and_a_missing_member_voids_it():
    rows, notes = run_group_rows({"both": ["*"]}, [*SUITE, sheet("exam", EXAM, model="other")])
    assert [(row["model"], row["value"]) for row in rows] == [("m", 52), ("other", None)]
    assert "no scores on sums" in notes[0]["text"]


def test_a_subset_of_plain_texts_does_not_pass_its_probability_off_as_a_perplexity():
    figures = [Figure(metric="perplexity", value=31.0, headline=True)]
    entry, scores = sheet("text", {"news": (1, 5), "code": (2, 5)}, figures=figures)
    entry.metric = "perplexity"
    rows = rows_of(entry, scores) + run_group_rows({"mine": ["text/news"]}, [(entry, scores)])[0]
    assert [row["metric"] for row in rows] == ["perplexity", *["token_probability"] * 3]


def test_what_cannot_be_averaged_is_not():
    text = sheet("text", {None: (0, 5)}, figures=[Figure(metric="perplexity", value=31.0, headline=True)])
    entry, scores = sheet("down", {None: (0, 5)})
    down = entry, [score.replace(outcome="failed") for score in scores]
    for other, cause in [(text, "perplexity is no mean"), (down, "every sample of down failed")]:
        rows, notes = run_group_rows({"all": "*"}, [*SUITE, other])
        assert rows[0]["value"] is None and cause in notes[0]["text"]
    assert run_group_rows({"a": ["b"], "b": ["a"]}, SUITE)[0][0]["value"] is None


@pytest.mark.parametrize(
    "parts",
    [
        [(1, 0.3 + 0.01 * n) for n in range(57)],
        [(3, 0.7), (300, 0.95)],
        [(5, 0.6), (100, 0.99), (100, 0.99)],
        [(30, 0.1), (200, 0.9), (100, 0.6)],
        [(10, 0.97), (40, 0.97)],
    ],
)
def test_the_interval_of_a_mean_of_parts_covers_the_truth(parts):
    draw, truth = random.Random(0), sum(chance for _, chance in parts) / len(parts)
    covered = 0
    for _ in range(500):
        values = [([float(draw.random() < chance) for _ in range(size)], 1) for size, chance in parts]
        low, high = weighted_share(values)[1]
        covered += low <= truth <= high
    assert covered >= 0.93 * 500


def test_a_perfect_score_keeps_the_doubt_of_its_smallest_part():
    share, interval = weighted_share([([1.0] * 2, 1), ([1.0] * 1000, 1)])
    assert share == pytest.approx(1) and interval == pytest.approx((0.5 + wilson(1, 2)[0] / 2, 1), abs=1e-3)


@pytest.fixture
def mmlu(tmp_path):
    """Two questions a subject, both right in the humanities and one right elsewhere."""
    benchmark = dataset("mmlu", path=shared("data/mmlu"), limit=2)
    right = [s.subset in benchmark.groups["humanities"] or s.id.endswith("/0") for s in benchmark.samples]
    lines = [{"prediction": s.gold if ok else "?"} for s, ok in zip(benchmark.samples, right, strict=True)]
    replay = "model=replay", f"model.path={write_jsonl(tmp_path / 'replies.jsonl', lines)}"
    return [*replay, "dataset=mmlu", f"dataset.path={shared('data/mmlu')}", "dataset.limit=2"]


def test_groups_are_rebuilt_from_the_folder_and_can_be_added_later(hbench, mmlu, tmp_path):
    own = "+dataset.groups.law=[international_law,professional_law,anatomy]"
    first = hbench(*mmlu, own, "+groups.tilted={mmlu/humanities:3,mmlu/stem:1}", "run_dir=kept").summary[
        "results"
    ]
    found = figures(first)
    assert (found["humanities", "accuracy"], found["stem", "accuracy_by_subset"]) == (100, 50)
    assert (found["law", "accuracy"], found["tilted", "accuracy_weighted"]) == (83.3333, 87.5)
    (tmp_path / "replies.jsonl").unlink()
    assert hbench("mode=viz", "run_dir=kept").summary["results"] == first
    later = hbench("mode=viz", "run_dir=kept", "+groups.history=[mmlu/*history]")
    assert figures(later.summary["results"])["history", "accuracy"] == 100
    assert "history" in later.stdout
    assert hbench("mode=viz", "run_dir=kept").summary["results"] == later.summary["results"]


@pytest.mark.parametrize(
    "setting, message",
    [
        ("+groups.x=[mmlu/anatomie]", "Did you mean anatomy?"),
        ("+groups.x=[mlu]", "Did you mean mmlu?"),
        ("+groups.stem=[mmlu/anatomy]", "has a group of that name already"),
        ("+groups.x=[]", "groups.x has no members"),
        ("+groups.x={mmlu:-1}", "Use a number above 0"),
        ("+dataset.groups.x=[anatomie]", "dataset.groups.x"),
    ],
)
def test_a_bad_group_is_refused_before_the_run(hbench, mmlu, setting, message):
    result = hbench(*mmlu, setting, status=2)
    assert message in result.stderr and not result.predictions


def test_groups_name_datasets_as_the_results_do(hbench, serve, tmp_path):
    for name, answer in (("easy", "A"), ("hard", "B")):
        write_jsonl(tmp_path / f"{name}.jsonl", [{"question": "?", "A": "x", "B": "y", "answer": answer}])
    datasets = "datasets=[{path:easy.jsonl,label:mine},{path:hard.jsonl}]"
    result = hbench(*serve().arguments, datasets, "+groups.both={mine:3,hard:1}")
    assert [(row["dataset"], row["value"]) for row in result.summary["results"]] == [
        ("mine", 100),
        ("hard", 0),
        ("both", 75),
    ]


def test_the_overview_heads_each_section_with_the_mean_of_what_it_shows(hbench, serve):
    def rows(*answers):
        return [{"question": f"Q{n}?", "answer": a, "subset": s} for n, (s, a) in enumerate(answers)]

    write_jsonl("a.jsonl", rows(("x", "1"), ("y", "2"), ("y", "2"), ("y", "2")))
    for name in "bcde":
        write_jsonl(f"{name}.jsonl", rows(("x", "1")))
    files = f"datasets={','.join(f'{name}.jsonl' for name in 'abcde')}"
    groups = "groups={first:[tasks,c],second:[b,d,e],tasks:{a/*:1}}"
    result = hbench(*serve(lambda body: "1").arguments, files, groups, "leave_out=e")

    lines = result.stdout.partition("Datasets by models")[2].splitlines()[3:9]
    assert [(words[0], words[2]) for words in map(str.split, lines)] == [
        *(("first", "75.00"), ("a", "50.00"), ("c", "100.00")),
        *(("second", "100.00"), ("b", "100.00"), ("d", "100.00")),
    ]
    assert lines[3].endswith("(lacks 1)")
