"""The reports as their readers meet them: on a desk or a phone, light or dark, or in a terminal."""

import io
import re
import sys
from contextlib import chdir
from itertools import combinations

import pytest

from hbench.comparison.recommendation import finalists, recommend
from hbench.comparison.sweeps import Multirun
from hbench.records import Figure, Prediction, Reply, Score
from hbench.reports.blocks import Diff, Line, Table, interval, markdown, number, show
from hbench.reports.html.ship_charts import pareto_front
from hbench.reports.publishing import publish_multirun_reports
from hbench.reports.sweep_layout import short_names
from tests.support.command import Hbench, Result
from tests.support.made_up import add_answers, add_steps, new_entry, write_run, write_sweep

MOSTLY_RIGHT = ["correct"] * 24 + ["wrong"] * 4
# By weights: milliseconds a token, how far its chances are from the first's, and how many answers are wrong.
WEIGHTS = {"f16": (20, 0, 4), "q8": (13, 0.01, 4), "q4": (12, 0.25, 6)}
WINNER = "server.model=models/SmolLM2-135M-Instruct-q8.gguf server.args.parallel=8"


def write_ship(hbench):
    jobs = []
    for weights, (token_ms, blur, wrong) in WEIGHTS.items():
        for slots in (2, 8):
            model = f"models/SmolLM2-135M-Instruct-{weights}.gguf"
            label, name = f"server.model={model} server.args.parallel={slots}", f"{weights}-{slots}"

            def fill(folder, model=model, slots=slots, token_ms=token_ms, blur=blur, wrong=wrong):
                add_answers(folder, ["wrong"] * wrong + ["correct"] * (28 - wrong), model, blur=blur)
                add_steps(folder, [1, 4, 8, 32], slots=slots, token_ms=token_ms, model=model)
                command = f"llama-server --model {model} --parallel {slots} --port 8000"
                folder.manifest.server = {"command": command, "serve": command}

            write_run(hbench, f"ship/{name}", fill)
            jobs.append({"job": label, "folder": name, "status": "finished"})

    def without_a_final(self, summary, folders):
        candidates = self.candidates()
        while runners_up := finalists(candidates)[1:]:
            runners_up[0].lose("slower", "It is slower.")
        return recommend(candidates, {})

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Multirun, "_recommendation", without_a_final)
        return write_sweep(hbench, "ship", jobs, recommendation={}, limits={"max_drop": 1})


def write_reports(hbench):
    def two_models(folder):
        add_answers(folder, MOSTLY_RIGHT, "Qwen3-8B-Instruct")
        add_answers(folder, MOSTLY_RIGHT[::-1], "Llama-3.1-8B-Instruct")

    for name, outcomes in (("v1 #1", MOSTLY_RIGHT), ("v2", ["correct"] * 12 + ["wrong"] * 16)):
        write_run(hbench, f"sweep/{name}", lambda folder, outcomes=outcomes: add_answers(folder, outcomes))
    jobs = [
        {"job": "dataset.prompt=v1.yaml", "folder": "v1 #1", "status": "finished"},
        {"job": "dataset.prompt=v2.yaml", "folder": "v2", "status": "finished"},
        {
            "job": "dataset.prompt=v3.yaml",
            "folder": "v3",
            "status": "failed",
            "cause": "It ran out of memory.",
        },
        {"job": "dataset.prompt=v4.yaml", "folder": "v4", "status": "not run"},
    ]
    steps = {"slots": 4, "token_ms": 10, "invalid": [32]}
    return {
        "one": write_run(hbench, "one", lambda folder: add_answers(folder, MOSTLY_RIGHT)),
        "models": write_run(hbench, "models", two_models),
        "search": write_run(hbench, "search", lambda f: add_steps(f, [1, 2, 4, 8, 32, 16, 12], **steps)),
        "sweep": write_sweep(hbench, "sweep", jobs),
        "ship": write_ship(hbench),
    }


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("reports")):
        return write_reports(Hbench(folder))


def read(page, result, width=1280):
    page.set_viewport_size({"width": width, "height": 900})
    page.goto((result.run_dir / "report.html").as_uri())
    page.wait_for_function("() => [...document.querySelectorAll('.chart')].every((c) => c.firstChild)")
    return page


def words(locator):
    return [" ".join(text.split()) for text in locator.all_inner_texts()]


def chart(page, title):
    return page.locator("figure", has=page.get_by_role("heading", name=title, exact=True))


def boxes(locator):
    return locator.evaluate_all("(all) => all.map((each) => each.getBoundingClientRect().toJSON())")


def overlap(a, b):
    return (
        min(a["right"], b["right"]) - max(a["left"], b["left"])
        > 1
        < min(a["bottom"], b["bottom"]) - max(a["top"], b["top"])
    )


# The text that leaves the screen unannounced, or has less contrast than WCAG's 4.5 against what is behind it.
UNREADABLE = """() => {
  const luminance = (colour) => colour.match(/[\\d.]+/g).slice(0, 3).map((c) => c / 255)
    .map((c) => (c <= 0.04045 ? c / 12.92 : ((c + 0.055) / 1.055) ** 2.4))
    .reduce((sum, c, n) => sum + c * [0.2126, 0.7152, 0.0722][n], 0.05);
  const behind = (e, colour = getComputedStyle(e).backgroundColor) =>
    colour.startsWith("rgba") ? behind(e.parentElement) : colour;
  return [...document.querySelectorAll("body *")].filter((e) => {
    if (!e.checkVisibility() || ![...e.childNodes].some((n) => n.data?.trim())) return false;
    const [box, style] = [e.getBoundingClientRect(), getComputedStyle(e)];
    const [ink, paper] = [e instanceof SVGElement ? style.fill : style.color, behind(e)].map(luminance);
    const announced = innerWidth > 700 && e.closest(".scroll")?.previousElementSibling.hidden === false;
    const lost = (box.right > innerWidth || box.left < 0) && !announced;
    return box.width && (lost || Math.max(ink / paper, paper / ink) < 4.5);
  }).map((e) => e.textContent);
}"""


@pytest.mark.parametrize("width", [390, 1280])
def test_all_text_is_on_the_screen_and_legible_in_light_and_dark(runs, page, width):
    for name in ("models", "search", "sweep", "ship"):
        read(page, runs[name], width)
        page.click("#list summary")
        page.evaluate("document.querySelectorAll('#figures details').forEach((each) => (each.open = true))")
        for _ in range(3):
            page.evaluate("() => new Promise(requestAnimationFrame)")
        for scheme, paper in (("light", "rgb(255, 255, 255)"), ("dark", "rgb(15, 20, 28)")):
            page.emulate_media(color_scheme=scheme)
            assert page.evaluate("getComputedStyle(document.body).backgroundColor") == paper
            assert (name, scheme, page.evaluate(UNREADABLE)) == (name, scheme, [])
        assert page.evaluate("document.documentElement.scrollWidth") == width
    assert (page.errors, page.outside) == ([], [])


def test_a_run_opens_with_what_when_the_result_and_what_to_conclude(runs, page):
    read(page, runs["one"])

    assert words(page.locator("h1, #about, #verdict, #key-figures div")) == [
        "m on quiz",
        "5 Mar 2026, 14:07 UTC · finished",
        "Accuracy is 85.7%: 24 of 28 correct. With this many samples, the true figure may lie anywhere "
        "from 68.5% to 94.3%.",
        "Accuracy 85.7% 95% CI 68.5 to 94.3 28 samples",
    ]
    assert boxes(page.locator("#key-figures"))[0]["bottom"] < boxes(page.locator("table"))[0]["top"]
    assert (runs["one"].run_dir / "report.html").stat().st_size < 100_000


@pytest.mark.parametrize(
    ("outcomes", "said"),
    [
        (["unparsed"] * 200, '<p class="bad">Suspect result: No answer was found in 200 of 200'),
        (["unparsed"] * 2, '<p class="warn">Of 2 replies, 2 had no answer that could be read'),
        (["correct"] * 30 + ["truncated"], '<p class="warn">Of 31 replies, 1 ran out of tokens'),
    ],
)
def test_replies_without_an_answer_are_in_the_verdict_and_nothing_is_green(hbench, outcomes, said):
    html = (write_run(hbench, "run", lambda f: add_answers(f, outcomes)).run_dir / "report.html").read_text()

    assert said in html and 'class="good"' not in html and "Nothing failed" not in html


@pytest.mark.parametrize(
    ("metric", "value", "shown"), [("perplexity", 12.5, "12.50."), ("rating", 7.5, "7.50 of 10.")]
)
def test_a_figure_that_is_no_percentage_is_not_given_as_one(hbench, metric, value, shown):
    def fill(folder):
        add_answers(folder, ["correct"] * 3 + ["wrong"]).figures = [
            Figure(metric=metric, value=value, headline=True)
        ]

    assert (
        f"{metric.title()} is {shown}" in (write_run(hbench, "run", fill).run_dir / "summary.md").read_text()
    )


def test_a_phone_shows_each_figure_with_its_name_and_each_question_whole(runs, page):
    read(page, runs["one"], 390)

    cell = page.locator("td[data-name=correct]")
    assert cell.inner_text() == "24"
    assert cell.evaluate("(cell) => getComputedStyle(cell, '::before').content") == '"correct"'
    question = page.locator(".question").first
    assert question.inner_text() == "Which of these rivers is the longest in the region numbered 0?"
    assert question.evaluate("(e) => e.scrollWidth <= e.clientWidth && e.scrollHeight <= e.clientHeight")


def test_a_swipe_on_a_chart_scrolls_the_page(runs, browser):
    with browser.new_context(has_touch=True, is_mobile=True) as context:
        page = read(context.new_page(), runs["search"], 390)
        drawn = page.locator(".chart > svg").first
        drawn.scroll_into_view_if_needed()
        [box], before, picture = boxes(drawn), page.evaluate("scrollY"), drawn.inner_html()
        touch = context.new_cdp_session(page)
        for step, kind in enumerate(["touchStart", *["touchMove"] * 5]):
            at = {"x": 200, "y": box["bottom"] - 40 - 30 * step}
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [at]})

        page.wait_for_function("(before) => scrollY > before + 50", arg=before)
        assert drawn.inner_html() == picture


def test_a_table_wider_than_the_window_says_so(runs, page):
    read(page, runs["search"], 720)

    page.get_by_text("Scroll sideways").first.wait_for()
    assert page.locator(".scroll").first.get_attribute("tabindex") == "0"


def test_the_keyboard_reaches_each_section(runs, page):
    for presses, section in enumerate(["figures", "charts", "samples"], 1):
        read(page, runs["search"])
        for _ in range(presses):
            page.keyboard.press("Tab")
        page.keyboard.press("Enter")

        assert page.evaluate("document.activeElement.id") == section
        assert 0 <= round(boxes(page.locator(f"#{section}"))[0]["top"]) < 900


def test_samples_name_their_model_and_stay_filtered_after_back(runs, page):
    read(page, runs["models"]).select_option("#outcome", "wrong")
    page.fill("#search", "numbered 2")
    found = ["Qwen3-8B-Instruct"] * 4 + ["Llama-3.1-8B-Instruct"]
    assert "model" in words(page.locator("#columns span")) and words(page.locator("#list .source")) == found

    read(page, runs["one"]).go_back()

    assert (page.input_value("#outcome"), page.input_value("#search")) == ("wrong", "numbered 2")
    assert words(page.locator("#list .source")) == found


def test_a_load_chart_has_its_loads_its_limit_and_its_bad_steps_marked(runs, page):
    drawn = chart(read(page, runs["search"]), "Throughput against latency: TTFT")

    tags = drawn.locator(".tag")
    assert sorted(tags.all_text_contents()) == sorted(["limit 500 ms", "1", "2", "4", "8", "12", "16", "32"])
    assert not any(overlap(a, b) for a, b in combinations(boxes(tags), 2))
    assert words(drawn.locator(".legend span")) == ["p90", "p50", "invalid timings", "missed the limits"]
    limit = boxes(drawn.locator("line.limit"))[0]["top"]
    for name, above in (("concurrency 12:", False), ("concurrency 16, missed the limits:", True)):
        assert (boxes(drawn.locator("g", has_text=f"p90, {name}"))[0]["bottom"] < limit) == above


def test_a_search_lists_its_steps_by_load_and_says_what_limited_each(runs, page):
    read(page, runs["search"])

    levels = [f"concurrency={level}" for level in (1, 2, 4, 8, 12, 16, 32)]
    assert words(page.locator("table").first.locator("td[data-name=step]")) == levels
    assert re.findall(r"^(concurrency=\d+): Limited by", runs["search"].stdout, re.MULTILINE) == levels
    assert "At concurrency 16, the server was limited by queueing" in page.inner_text("#verdict")
    assert "on average 12 queued while 4 ran" in page.inner_text("#figures")
    assert words(page.locator("td[data-name='cached %']")) == ["25.0"] * 7


def test_the_timeline_has_what_the_server_reported_during_each_step(runs, page):
    charts = {each["title"]: each for each in read(page, runs["search"]).evaluate("data.charts")}

    def by_step(title, name):
        [series] = (each for each in charts[title]["series"] if each["name"] == name)
        points = [(x, y) for x, y in zip(series["x"], series["y"], strict=True) if y is not None]
        return [{y for x, y in points if band["from"] < x < band["to"]} for band in charts[title]["bands"]]

    assert by_step("Timeline: requests in the server", "running") == [{1}, {2}, *[{4}] * 5]
    assert by_step("Timeline: requests in the server", "queued") == [{0}, {0}, {0}, {4}, {8}, {12}, {28}]
    assert by_step("Timeline: the server's KV cache", "KV cache in use") == [{6.25}, {12.5}, *[{25}] * 5]
    assert chart(page, "Timeline: requests in the server").locator(".chart > svg polyline").count() == 14


def test_a_sweep_is_named_for_what_it_varied_explains_its_gaps_and_links_its_jobs(runs, page):
    read(page, runs["sweep"])

    assert page.inner_text("h1") == "Sweep of dataset.prompt"
    assert words(page.locator("#verdict p"))[:2] == [
        "v3.yaml: failed. It ran out of memory.",
        "v4.yaml: not run. Resume the sweep.",
    ]
    assert words(page.locator("td[data-name=status]")) == ["finished", "finished", "failed", "not run"]
    assert words(page.locator("#key-figures .value")) == ["2 of 4", "85.7%", "42.9%"]
    assert words(page.locator("td a")) == ["dataset.prompt=v1.yaml", "dataset.prompt=v2.yaml"]
    page.click("td a")
    assert "24 of 28 correct" in page.inner_text("#verdict")


def test_a_sweeps_report_follows_a_rescoring(hbench):
    for name in "ab":
        write_run(hbench, f"sweep/{name}", lambda folder: add_answers(folder, MOSTLY_RIGHT))
    write_sweep(hbench, "sweep", [{"job": f"seed={n}", "folder": n, "status": "finished"} for n in "ab"])
    [scores] = hbench.folder.glob("sweep/b/scores/*/*.jsonl")
    scores.write_text(scores.read_text().replace('"wrong","score":0.0', '"correct","score":1.0'))
    hbench("mode=viz", "run_dir=sweep/b")

    assert "85.71 → 100.00" in (hbench("mode=viz", "run_dir=sweep").run_dir / "report.html").read_text()


def test_a_long_verdict_is_folded_with_its_bad_news_in_view(hbench, page):
    jobs = [{"job": f"seed={n}", "folder": str(n), "status": "finished"} for n in range(10)]
    for n in range(10):
        outcomes = MOSTLY_RIGHT if n < 9 else ["correct"] * 8 + ["wrong"] * 20
        write_run(hbench, f"sweep/{n}", lambda folder, outcomes=outcomes: add_answers(folder, outcomes))

    shown = words(read(page, write_sweep(hbench, "sweep", jobs)).locator("#verdict > p"))

    assert shown[0] == "Of 9 scores compared with seed=0: 1 worse, 0 better, and 8 with no difference shown."
    assert len(shown) < 7 and shown[-1].startswith("seed=9 is worse")
    assert page.locator("#verdict p").count() == 10


def test_a_recommendation_gives_the_choice_the_command_and_each_reason_on_one_screen(runs, page):
    read(page, runs["ship"])

    assert runs["ship"].summary["recommendation"]["job"] == WINNER
    assert page.inner_text("#verdict h2") == "Ship q8.gguf, parallel=8"
    assert page.inner_text("#verdict code") == runs["ship"].summary["recommendation"]["command"]
    assert words(page.locator("#lead td.word")) == ["recommended", *["slower"] * 3, *["worse"] * 2]
    notes = words(page.locator("#lead .note"))
    assert len(notes) == 5 and all("nats a token, against f16.gguf, parallel=2" in each for each in notes[3:])
    assert boxes(page.locator("#lead table"))[0]["bottom"] < 900


@pytest.mark.parametrize("width", [390, 1280])
def test_a_recommendations_charts_label_every_job_clear_of_the_others(runs, page, width):
    read(page, runs["ship"], width)

    names = {f"{weights}.gguf, parallel={slots}" for weights in WEIGHTS for slots in (2, 8)}
    for title in ("Throughput against latency", "Quality against speed", "Score against speed"):
        drawn = chart(page, title).locator(".chart > svg")
        tags, [frame] = boxes(drawn.locator(".tag")), boxes(drawn)
        assert set(drawn.locator(".tag").all_text_contents()) > names
        assert not any(overlap(a, b) for a, b in combinations(tags, 2))
        assert not any(overlap(tag, dot) for tag in tags for dot in boxes(drawn.locator(".mark:not(.small)")))
        assert all(frame["left"] <= tag["left"] and tag["right"] <= frame["right"] for tag in tags)
        assert drawn.locator(".front").count() == 1
    speeds = {
        row["job"]: row["output_tokens_per_s"] for row in runs["ship"].summary["recommendation"]["candidates"]
    }
    on_front = [speeds[WINNER.replace("q8", weights)] for weights in WEIGHTS]
    assert [x for x, _ in page.evaluate("data.charts[1].front")] == on_front


@pytest.mark.parametrize(
    ("keeps", "heading", "commands"),
    [(2, "Ship f16.gguf, .* or f16.gguf, parallel=.", 2), (0, "No job qualifies, so ship none of them", 0)],
)
def test_a_tie_or_no_winner_is_said_as_plainly(runs, page, tmp_path, keeps, heading, commands):
    candidates = Multirun.open(runs["ship"].run_dir).candidates()
    for each in candidates[keeps:]:
        each.lose("failed", "It ran out of memory.")
    verdict = recommend(candidates, {})

    publish_multirun_reports(tmp_path, runs["ship"].summary | {"recommendation": verdict}, [], [])

    read(page, Result(0, "", "", tmp_path))
    assert re.fullmatch(heading, page.inner_text("#verdict h2"))
    assert (page.locator("#verdict code").count(), page.locator("#key-figures").count()) == (commands, 0)
    assert "It ran out of memory." in page.inner_text("#lead") and page.errors == []


def test_the_pareto_front_leaves_out_what_is_matched_or_beaten():
    points = [(1, 5), (2, 5), (2, 7), (3, 9), (3, 8), (3, 8), (0.5, 1)]

    assert pareto_front(points, low_y_wins=True) == [(0.5, 1), (2, 5), (3, 8)]
    assert pareto_front(points, low_y_wins=False) == [(3, 9)]


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        (
            ["server.model=q8.gguf,server.args.parallel=8", "server.model=q4.gguf,server.args.parallel=2"],
            ["q8.gguf, parallel=8", "q4.gguf, parallel=2"],
        ),
        (["model.path=/m/Qwen/a", "model.path=/m/Meta/a"], ["Qwen/a", "Meta/a"]),
        (["a.top=1 b.top=true", "a.top=2 b.top=true"], ["a.top=1, b.top=true", "a.top=2, b.top=true"]),
        (["model=x judge=y", "model=y judge=x"], ["model=x, judge=y", "model=y, judge=x"]),
        (["seed=1", "seed=1 (job 1)"], ["seed=1", "seed=1 (job 1)"]),
        (["job"], ["job"]),
    ],
)
def test_short_names_tell_the_jobs_apart(labels, names):
    assert list(short_names(labels).values()) == names


class Terminal(io.StringIO):
    def isatty(self):
        return True


def on_a_terminal(monkeypatch, columns, blocks):
    with monkeypatch.context() as patch:
        patch.setenv("COLUMNS", str(columns))
        patch.setattr(sys, "stdout", Terminal())
        show(blocks)
        return re.sub(r"\x1b\[[\d;]*m", "", sys.stdout.getvalue()).splitlines()


@pytest.mark.slow
@pytest.mark.parametrize("columns", [80, 120])
def test_a_recommendation_fits_a_terminal_and_ends_with_the_command(runs, monkeypatch, columns):
    shown = []
    monkeypatch.setattr("hbench.reports.publishing.show", shown.append)
    monkeypatch.setattr("hbench.reports.publishing._write_report", lambda *_: None)

    publish_multirun_reports(runs["ship"].run_dir, runs["ship"].summary, [], [])
    *lines, command = on_a_terminal(monkeypatch, columns, shown[0])

    assert command.strip() == runs["ship"].summary["recommendation"]["command"]
    assert max(map(len, lines)) <= columns
    assert f"Ship {WINNER}." in " ".join(" ".join(lines).split())


def test_a_narrow_terminal_splits_a_table_and_cuts_no_figure(monkeypatch):
    figures = [f"{n},234.56" for n in range(12)]
    wide = Table("Wide", ["job", *(f"figure {n}" for n in range(12))], [["a-long-name " * 6, *figures]])

    lines = on_a_terminal(monkeypatch, 80, [wide, Line("word " * 40)])

    assert max(map(len, lines)) <= 80
    assert [word for word in " ".join(lines).split() if word in figures] == figures


def test_a_tool_agents_transcript_has_its_reasoning_calls_and_results(hbench, page):
    calls = [
        {"name": "find_order", "arguments": '{"id": 7}', "id": "a"},
        {"name": "refund", "arguments": "{", "id": "b"},
    ]
    history = [
        {"role": "user", "content": "Refund my order, please.", "by": "customer"},
        {"role": "assistant", "content": "", "reasoning": "Look it up first.", "tool_calls": calls},
        {"role": "tool", "content": "Not JSON.", "tool_call_id": "b", "fault": "malformed"},
        {"role": "tool", "content": "<b>shipped</b>", "tool_call_id": "a"},
        {"role": "assistant", "content": "It has shipped."},
    ]
    details = {
        "history": history,
        "status": "completed",
        "episode": {"turns": 2, "calls": 2, "malformed_calls": 1},
    }
    turns = [Reply(), Reply(text="It has shipped.", reasoning="So no refund.")]

    def fill(folder):
        entry = new_entry(folder, "m", "shop", metric="success")
        episode = Prediction(
            id="0", prompt="", prediction="", error=None, timings=None, details=details, turns=turns
        )
        folder.write_predictions(entry, [episode])
        folder.write_scores(entry, [Score(id="0", outcome="wrong", score=0, answer=None, gold=None)])

    read(page, write_run(hbench, "run", fill)).click("#list summary")

    page.wait_for_selector(".pane")
    assert list(zip(words(page.locator(".pane h4")), words(page.locator(".pane h4 + *")), strict=True))[
        1:10
    ] == [
        ("episode", "2 turns, 2 tool calls, 1 malformed call"),
        ("user (by the customer)", "Refund my order, please."),
        ("reasoning", "Look it up first."),
        ("tool call: find_order", '{"id": 7}'),
        ("tool call: refund", "{"),
        ("tool error: refund (malformed call)", "Not JSON."),
        ("tool result: find_order", "<b>shipped</b>"),
        ("reasoning", "So no refund."),
        ("assistant", "It has shipped."),
    ]
    assert page.inner_text(".question") == "Refund my order, please."


def test_a_named_run_has_its_name_as_the_title_and_a_doubtful_capacity_no_green(hbench):
    def fill(folder):
        add_steps(folder, [1, 32], slots=1, token_ms=10)
        folder.manifest.name = "nightly"
        for entry in folder.entries:
            entry.details["series"] = entry.details["series"] | {"percentile": 99.9}

    html = (write_run(hbench, "run", fill).run_dir / "report.html").read_text()

    assert "<h1>nightly</h1>" in html and "m on traffic · 5 Mar 2026" in html
    assert '<p class="warn">Capacity: concurrency 1' in html and 'class="good"' not in html


def test_a_changed_prompt_stays_inside_its_markdown_fence():
    assert markdown([Diff("Changed", ["-```", "+  <b>"])]) == "### Changed\n\n````diff\n-```\n+  <b>\n````\n"


def test_no_zero_has_a_minus_sign():
    assert (number(-0.001), number(-0.0, sign="+"), interval([-0.004, 0.004])) == (
        "0.00",
        "+0.00",
        "[0.00, 0.00]",
    )


def test_replies_without_a_token_count_are_not_named_as_a_source(hbench):
    def fill(folder):
        add_steps(folder, [1], slots=1, token_ms=10)
        [entry] = folder.entries
        counted = [each.replace(token_source="server") for each in folder.predictions(entry)]
        folder.write_predictions(entry, [counted[0].replace(token_source=None), *counted[1:]])

    assert "(counted by the server)" in write_run(hbench, "run", fill).stdout
