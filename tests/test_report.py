"""report.html in a real browser, and the other renderings of a summary."""

import csv
import json

import pytest

from hbench.records import Entry, Prediction, Score
from hbench.reports.html import page as html_page
from hbench.store import RunFolder
from tests.support import write_jsonl
from tests.support.runs import replay_sums, right_answer, write_sums

HOSTILE = '</script><img src=x onerror="window.ran=1"><!--<script> [bold]|`x` \x1b[31m {{ 7*7 }} %{x}'


def open_report(page, folder):
    page.goto((folder / "report.html").as_uri())
    return page


def listed(page):
    return [row.locator("span").all_inner_texts() for row in page.locator("#list summary").all()]


def stored_run(path, predictions, outcome_of):
    """A finished run, written without a model."""
    with RunFolder.claim(path) as folder:
        entry = Entry(model="m", dataset="d", file="", fingerprint={}, finished=True, metric="accuracy")
        folder.write_predictions(folder.add_entry(entry), predictions)
        outcomes = [outcome_of(place) for place in range(len(predictions))]
        folder.write_scores(
            entry,
            (
                Score(id=p.id, outcome=outcome, score=float(outcome == "correct"), answer="A", gold="A")
                for p, outcome in zip(predictions, outcomes, strict=True)
            ),
        )
        folder.save()


def test_samples_are_filtered_by_outcome_and_text(hbench, page):
    open_report(page, replay_sums(hbench, "a", 60, [7, 41]).run_dir)

    assert "96.67" in page.inner_text("#figures")
    assert page.inner_text("#count") == "1 to 25 of 60"
    page.select_option("#outcome", "wrong")
    assert [row[1] for row in listed(page)] == ["7", "41"]
    page.fill("#search", "IS 41 +")
    page.click("#list summary")
    page.wait_for_selector(".pane")
    prompt, reply, answer, gold = page.locator(".pane pre").all_inner_texts()
    assert ("What is 41 + 41?" in prompt, reply, answer, gold) == (True, "-1", "-1", "82")
    assert page.is_hidden("#partial")
    assert (page.errors, page.outside) == ([], [])


def test_a_sweep_has_its_verdict_first_and_its_charts_drawn(hbench, serve, page):
    server = serve(right_answer, ttft_s=0.01, gap_s=0.01)
    result = hbench(*server.arguments, write_sums(24), "load=sweep", "load.concurrency=[2,8]")

    open_report(page, result.run_dir).wait_for_selector(
        "#charts figure:last-child polyline", state="attached"
    )

    charts = {chart["title"]: chart["series"] for chart in page.evaluate("data.charts") if "series" in chart}
    assert page.locator(".chart > svg polyline").count() == sum(map(len, charts.values()))
    wanted = ["Latency distribution: TTFT", "Timeline: throughput"]
    assert set(wanted) <= charts.keys()
    perf = result.summary["perf"]
    assert charts["Throughput against latency: TTFT"][0]["x"] == [row["output_tokens_per_s"] for row in perf]
    assert [round(max(trace["y"])) for trace in charts["Timeline: requests in flight"]] == [2, 8]
    valid = all(row["valid"] for row in perf)
    assert ("Valid load run" if valid else "Invalid timings") in page.inner_text("#verdict")
    assert page.locator("#verdict").bounding_box()["y"] < page.locator("#figures").bounding_box()["y"]
    assert (page.errors, page.outside) == ([], [])


def test_flipped_samples_stand_side_by_side(hbench, page):
    replay_sums(hbench, "a", 30, [3])
    replay_sums(hbench, "b", 30, [5, 9])
    hbench("compare", "a", "b", "--out", "both")

    open_report(page, hbench.folder / "both").select_option("#outcome", "broken")

    assert [(row[1], row[3]) for row in listed(page)] == [("5", "10 → -1"), ("9", "18 → -1")]
    page.click("#list summary")
    page.wait_for_selector(".pane")
    left, right = (pane.bounding_box() for pane in page.locator(".pane").all())
    assert left["y"] == right["y"]
    assert left["x"] + left["width"] <= right["x"]
    assert page.locator(".pane h3").all_inner_texts() == ["A: correct", "B: wrong"]


def test_an_agents_transcript_is_shown(hbench, page):
    def episode(name):
        task = f"Count the files in the folder {name}.\n\nThese rules are the same in every episode."
        history = [{"role": "user", "content": task}, {"role": "agent", "content": "ls | wc -l"}]
        details = {"history": history, "status": "completed"}
        return Prediction(id=name, prompt="", prediction="3", error=None, timings=None, details=details)

    stored_run(hbench.folder / "run", [episode("a"), episode("b")], lambda place: "correct")

    open_report(page, hbench("mode=viz", "run_dir=run").run_dir).click("#list summary")

    page.wait_for_selector(".pane")
    assert page.locator(".pane h4").all_inner_texts()[:3] == ["status", "user", "agent"]
    assert "ls | wc -l" in page.inner_text(".pane")
    assert listed(page)[1][2] == "Count the files in the folder b."


def five_shot(count):
    examples = "\n\n".join(f"Example {n}. " + "word " * 100 for n in range(5))
    return [
        Prediction(
            id=str(n), prompt=f"{examples}\n\nQ{n}: " + "so " * 150, prediction="A", error=None, timings=None
        )
        for n in range(count)
    ]


def test_fourteen_thousand_samples_are_all_there(hbench, page):
    stored_run(hbench.folder / "run", five_shot(14_042), lambda place: "wrong" if place % 3 else "correct")

    open_report(page, hbench("mode=viz", "run_dir=run").run_dir)

    assert page.inner_text("#count") == "1 to 25 of 14,042"
    page.fill("#search", "q14041:")
    assert [row[1] for row in listed(page)] == ["14041"]
    assert (hbench.folder / "run/report.html").stat().st_size < 12e6


@pytest.mark.parametrize(("limit", "value"), [("_MOST_SAMPLES", 40), ("_MOST_CHARACTERS", 30_000)])
def test_a_page_that_holds_only_some_says_so_and_keeps_the_rare_ones(hbench, page, monkeypatch, limit, value):
    monkeypatch.setattr(html_page, limit, value)
    stored_run(hbench.folder / "run", five_shot(300), lambda place: "unparsed" if place == 299 else "correct")

    open_report(page, hbench("mode=viz", "run_dir=run").run_dir).select_option("#outcome", "unparsed")

    assert "of 300 samples" in page.inner_text("#partial")
    assert [row[1] for row in listed(page)] == ["299"]


def test_model_and_dataset_text_stays_text(hbench, serve, page):
    names = '=HYPERLINK("x")', "<b>[red]a|b</b>\x1b[2J"
    write_jsonl("odd.jsonl", [{"id": HOSTILE, "question": HOSTILE, "answer": HOSTILE}])
    config = {"model": {"name": names[0]}, "dataset": {"name": names[1], "path": "odd.jsonl"}}
    (hbench.folder / "own/experiment").mkdir(parents=True)
    (hbench.folder / "own/experiment/odd.yaml").write_text(f"# @package _global_\n{json.dumps(config)}")

    result = hbench(*serve(lambda body: HOSTILE).arguments, "--config-dir", "own", "experiment=odd")

    open_report(page, result.run_dir).click("#list summary")
    page.wait_for_selector(".pane")
    assert page.locator(".pane pre.said").text_content() == HOSTILE
    assert "<b>[red]a|b</b>" in page.inner_text("h1")
    assert page.evaluate("[window.ran, document.querySelectorAll('img, b').length]") == [None, 0]
    assert page.errors == []
    assert "<b>[red]a|b</b>\\x1b[2J" in result.stdout
    assert "\x1b" not in result.stdout + result.stderr
    assert "&lt;b&gt;\\[red\\]a\\|b" in (result.run_dir / "summary.md").read_text()
    with (result.run_dir / "summary.csv").open(newline="") as file:
        assert {row["model"] for row in csv.DictReader(file)} == {f"'{names[0]}"}


def test_every_rendering_has_the_summarys_figures(hbench, serve):
    result = hbench(*serve(lambda body: "I say 4").arguments, write_sums(8))

    with (result.run_dir / "summary.csv").open(newline="") as file:
        rows = {row["metric"]: row for row in csv.DictReader(file)}
    assert [rows["accuracy"][name] for name in ("value", "n", "correct", "wrong")] == ["12.5", "8", "1", "7"]
    assert float(rows["ttft_ms.p50"]["value"]) == result.summary["perf"][0]["ttft_ms"]["p50"]
    assert (
        "| accuracy | 12.50 | [2.24, 47.09] | 8 | 1 | 7 | 0 | 0 | 0 |"
        in (result.run_dir / "summary.md").read_text()
    )
    assert "accuracy 12.50 [2.24, 47.09] 8 1 7 0 0 0" in " ".join(result.stdout.split())
    assert str(result.run_dir.name) in result.stdout.splitlines()[-1]
