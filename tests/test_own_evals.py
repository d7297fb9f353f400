"""System prompts, several evaluators, scoring again, and choosing among prompts."""

import json
import re
from pathlib import Path

import pytest
from aiohttp import web

from hbench.comparison.runs import compare
from tests.support import read_jsonl, write_jsonl
from tests.support.docs import page_commands, write_page_files
from tests.support.server import prompt_of


@pytest.fixture
def replayed(hbench):
    """Scores two replies: the first exactly right, the second only by `contains`."""
    write_jsonl(
        "q.jsonl", [{"question": "Peru?", "answer": "Lima"}, {"question": "Mali?", "answer": "Bamako"}]
    )
    write_jsonl("r.jsonl", [{"prediction": "Lima"}, {"prediction": "It is Bamako"}])
    return lambda *more, **options: hbench(
        "model=replay", "model.path=r.jsonl", "dataset.path=q.jsonl", *more, **options
    )


def values(result):
    return {row["metric"]: row["value"] for row in result.summary["results"]}


@pytest.mark.parametrize(
    "dataset",
    [["dataset.limit=1"], ["dataset=synthetic", "mode=perf", "load.requests=1"]],
    ids=["custom", "load"],
)
def test_a_system_prompt_comes_first(hbench, serve, dataset):
    server, text = serve(), "Be terse, and keep ${cost} as in notes.txt"

    hbench(*server.arguments, *dataset, f"dataset.system={text}")

    assert server.bodies[-1]["messages"][0] == {"role": "system", "content": text}


def test_a_conversation_keeps_its_own_system_prompt(hbench, serve):
    turns = [("system", "Own."), ("user", "a"), ("assistant", "b"), ("user", "c")]
    write_jsonl("chat.jsonl", [{"messages": [{"role": role, "content": text} for role, text in turns]}])
    Path("s.txt").write_text("Shared.\n")
    server = serve()
    arguments = *server.arguments, "dataset=sharegpt", "dataset.path=chat.jsonl", "run_dir=run"

    hbench(*arguments, "dataset.system=s.txt")

    assert [body["messages"][0]["content"] for body in server.bodies] == ["Shared.\n\nOwn."] * 2
    assert "prompts" in hbench(*arguments, "dataset.system=Other.", status=2).stderr


def test_several_evaluators_each_get_rows(replayed, serve):
    judge = serve(lambda body: "Rating: [[4]]")

    result = replayed(
        "evaluator=[exact,contains,judge]",
        "model@judge=sglang",
        f"judge.url={judge.url}",
        "evaluator.scale=5",
    )

    assert values(result) == {
        "accuracy": 50,
        "contains.accuracy": 100,
        "judge.rating": 4,
        "judge.rating_percent": 80,
    }


def test_the_report_gives_a_further_judges_reasons(replayed, serve):
    judge = serve(lambda body: "Too curt. Rating: [[4]]")

    run = replayed("evaluator=[exact,judge]", f"judge.url={judge.url}", "evaluator.scale=5")

    assert (run.run_dir / "report.html").read_text().count(r'["judge","scored 0.8 of 1\nToo curt.') == 2


def test_a_fields_row_counts_the_answers_that_have_it(hbench):
    golds = [{"a": 1, "b": 2}, {"a": 1}, {"a": 1}]
    write_jsonl("q.jsonl", [{"question": f"Q{n}", "answer": gold} for n, gold in enumerate(golds)])
    write_jsonl("r.jsonl", [{"prediction": '{"a": 1}'}] * 3)

    rows = hbench("model=replay", "model.path=r.jsonl", "dataset.path=q.jsonl").summary["results"]

    assert [(row["value"], row["n"]) for row in rows if "field." in row["metric"]] == [(100, 3), (0, 1)]
    compared = json.loads(hbench("compare", "run-1", "run-1", "--json").stdout)["accuracy"]
    assert [(row["b"], row["n"]) for row in compared if "field." in row["metric"]] == [(100, 3), (0, 1)]
    assert "fields 1 of 1, field.a 1 of 1\n" in hbench("show", "last", "--id", "1").stdout


def test_an_experiment_lists_its_evaluators_and_their_judge(replayed, serve):
    Path("own/experiment").mkdir(parents=True)
    judge = serve(lambda body: "Verdict: correct")
    listed = "{judge: null, exact: null, words: {_target_: hbench.evaluators.Contains}}"
    Path("own/experiment/e.yaml").write_text(
        f"# @package _global_\nevaluators: {listed}\njudge: {{url: '{judge.url}'}}\n"
    )
    arguments = "--config-dir", "own", "experiment=e"

    assert values(replayed(*arguments)) == {"accuracy": 100, "exact.accuracy": 50, "words.accuracy": 100}
    assert values(replayed(*arguments, "evaluator=exact", "~judge")) == {"accuracy": 50}


def test_several_evaluators_score_every_draw(hbench, serve):
    write_jsonl("q.jsonl", [{"question": "Peru?", "answer": "Lima"}])
    arguments = (
        *serve(lambda body: "It is Lima").arguments,
        "dataset.path=q.jsonl",
        "evaluator=[exact,contains]",
    )

    for more in (["repeats=2"], ["mode=perf", "load.requests=2"]):
        rows = {row["metric"]: row for row in hbench(*arguments, *more).summary["results"]}
        assert (rows["accuracy"]["wrong"], rows["contains.accuracy"]["correct"]) == (2, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["evaluator=[exact,exact]"], "each evaluator once"),
        (["evaluator=exact,contians"], "Did you mean contains"),
        (["evaluator=[exact,f1]", "evaluator.strct=true"], "Did you mean strict"),
        (["evaluators=[exact,f1]", "evaluator.f1.strict=true"], "is no setting"),
        (["evaluator=[exact,f1]", "model@judge=openai"], "no part of this run"),
        (["evaluator=[exact,number]"], "which is no number"),
    ],
)
def test_a_bad_list_of_evaluators_is_refused(replayed, arguments, message):
    assert message in replayed(*arguments, status=2).stderr


@pytest.mark.parametrize("fault", ["No idea.", 401])
def test_a_failing_judge_costs_the_first_evaluator_nothing(hbench, replayed, serve, fault):
    judge = serve(lambda body: fault if fault != 401 else web.Response(status=401))

    result = replayed("evaluator=[exact,judge]", f"judge.url={judge.url}", status=1)

    assert (result.headline["value"], result.headline["failed"]) == (50, 0)
    assert values(result).get("judge.accuracy") is None
    judge.answer = lambda body: "Verdict: correct"
    assert values(hbench("mode=eval", f"run_dir={result.run_dir}")) == {"accuracy": 50, "judge.accuracy": 100}
    assert not (result.run_dir / "earlier-scores").exists()


def test_a_judge_that_fails_leaves_the_run_as_it_was(hbench, replayed, serve):
    run = replayed()
    before = {path: path.read_bytes() for path in run.run_dir.rglob("*.*") if path.is_file()}
    judge = serve(lambda body: "Verdict: correct" if "Lima" in prompt_of(body) else "No idea.")
    again = "mode=eval", f"run_dir={run.run_dir}", "evaluator=judge", f"judge.url={judge.url}"

    refusal = hbench(*again, status=1).stderr

    assert "the earlier scores stand" in refusal
    assert "no readable verdict" in refusal
    assert {path: path.read_bytes() for path in before} == before
    assert hbench(*again, "max_failed=1").headline["failed"] == 1
    assert len(judge.bodies) == 3


@pytest.mark.parametrize("evaluator", ["judge", "[contains,judge]"])
def test_a_judge_that_refuses_its_key_leaves_the_run_as_it_was(hbench, replayed, serve, evaluator):
    run = replayed()
    before = {path: path.read_bytes() for path in run.run_dir.rglob("*.*") if path.is_file()}
    judge = serve(lambda body: web.Response(status=401))

    refusal = hbench(
        "mode=eval", f"run_dir={run.run_dir}", f"evaluator={evaluator}", f"judge.url={judge.url}", status=1
    ).stderr

    assert "the earlier scores stand" in refusal
    assert "judge.api_key_env" in refusal
    assert {path: path.read_bytes() for path in before} == before


def test_a_corrected_answer_is_no_flip_between_two_prompts(hbench, replayed):
    replayed("dataset.prompt=A: {question}", "run_dir=a")
    replayed("dataset.prompt=B: {question}", "run_dir=b")
    Path("q.jsonl").write_text(Path("q.jsonl").read_text().replace("Lima", "Cusco"))
    hbench("mode=eval", "run_dir=b")

    comparison = compare(["a", "b"])

    assert [comparison["accuracy"][0][key] for key in ("n", "broken")] == [1, 0]
    assert "their 1 shared samples" in str(comparison["notes"])


def test_scores_of_one_rubric_are_not_taken_for_anothers(hbench, replayed, serve):
    judge = serve(lambda body: "Verdict: correct")
    Path("rubric.txt").write_text("Be kind. {reply}")
    for name in "ab":
        replayed(
            "evaluator=[exact,judge]",
            f"judge.url={judge.url}",
            "evaluator.prompt_path=rubric.txt",
            f"run_dir={name}",
        )
    Path("rubric.txt").write_text("Be harsh. {reply}")

    def warned_after_scoring(name):
        hbench("mode=eval", f"run_dir={name}")
        return "different judges or rubrics" in str(compare(["a", "b"])["notes"])

    assert [warned_after_scoring(name) for name in "ba"] == [True, False]


def test_scores_that_are_replaced_are_kept(hbench, replayed, serve):
    judge = serve(lambda body: "Verdict: correct")
    run = replayed("evaluator=[exact,judge]", f"judge.url={judge.url}")
    first, again = run.scores, ("mode=eval", f"run_dir={run.run_dir}")

    hbench(*again)
    assert not (run.run_dir / "earlier-scores").exists()
    result = hbench(*again, "evaluator=contains")

    assert values(result) == {"accuracy": 100}
    (note,) = [each["text"] for each in result.summary["notes"] if re.search("earlier|Judged", each["text"])]
    kept = re.fullmatch("An earlier scoring by ExactMatch, accuracy 50.00, is kept in (.*).", note)
    assert read_jsonl(run.run_dir / kept[1]) == first
    holders = {path.relative_to(run.run_dir).parts[0] for path in run.run_dir.rglob("judge.jsonl")}
    assert holders == {"earlier-scores", "verdicts"}


@pytest.mark.slow
def test_code_that_is_scored_by_its_tests_is_not_said_to_have_no_answers(hbench):
    write_jsonl("q.jsonl", [{"question": "Write one().", "test": "assert one() == 1"}])
    write_jsonl("r.jsonl", [{"prediction": "def one():\n    return 1"}])
    arguments = "model=replay", "model.path=r.jsonl", "dataset.path=q.jsonl"

    unscored = hbench(*arguments)
    assert "has no answers" in unscored.stdout
    for more in ([], ["mode=eval", f"run_dir={unscored.run_dir}"]):
        result = hbench(*arguments, "evaluator=code", *more)
        assert (result.headline["value"], "has no answers" in result.stdout) == (100, False)


def test_a_comparison_shows_how_an_edited_prompt_changed(hbench, serve):
    Path("q.csv").write_text("Land,answer,hint\nPeru,Lima,\n")
    arguments = *serve().arguments, "dataset.path=q.csv", "dataset.columns.question=Land"
    runs = [hbench(*arguments).run_dir]
    for line in ("Be brief.", "Be kind."):
        Path("p.txt").write_text(f"{line}\n{{question}}\n")
        runs.append(hbench(*arguments, "dataset.prompt=p.txt").run_dir)
    Path("p.txt").unlink()

    edited, from_built_in = (
        json.loads(hbench("compare", run, runs[2], "--json").stdout) for run in runs[1::-1]
    )

    assert edited["prompts"][0]["diff"][1:] == ["-Be brief.", "+Be kind.", " {question}"]
    assert (from_built_in["accuracy"][0]["n"], from_built_in["prompts"][0]["diff"][1]) == (
        1,
        "-Question: {question}",
    )


def test_only_the_names_of_files_are_swept(hbench):
    for name in ("a.txt", "b.txt"):
        Path(name).write_text(f"{name} {{question}}")
    arguments = "model=vllm_api", "dataset.limit=1", "dry_run=true"

    def prompts(*more):
        return hbench("-m", *arguments, *more).stdout.count("=== sample")

    assert prompts("dataset.prompt=a.txt,b.txt,null", "dataset.system=a.txt,b.txt") == 6
    assert prompts("dataset.prompt=Well, {question}", "dataset.system=Be kind, be brief") == 1
    assert "hbench -m" in hbench(*arguments, "dataset.prompt=a.txt,b.txt", status=2).stderr


@pytest.mark.slow
def test_the_page_finds_the_best_of_three_prompts(hbench, serve):
    write_page_files("own-evals.md")

    def route(body):
        """Knows the teams only when told, and null only from the prompt that explains it."""
        told, ticket = json.dumps(body["messages"]), prompt_of(body).splitlines()[-1]
        team = "returns" if "cracked" in ticket else "shipping" if "parcel" in ticket else "billing"
        order = int(found[0]) if (found := re.search(r"\d+", ticket)) else None if "or null" in told else 0
        reply = {"message": "Sorry." if "Sorry" in told else "Noted.", "order": order}
        return json.dumps(reply | {"team": team if "returns" in told else "billing"})

    model, judge = serve(route), serve(lambda body: f"Rating: [[{5 if 'Sorry' in prompt_of(body) else 2}]]")
    dry, sweep, compared, rescored = (
        hbench(
            *(word.replace("http://localhost:8001", judge.url) for word in command),
            *([f"model.url={model.url}"] if "experiment=tickets" in command else []),
        )
        for command in page_commands("own-evals.md")
    )

    def column(metric):
        return [row["value"] for row in sweep.summary["results"] if row["metric"] == metric]

    assert "--- system\nYou work at the help desk" in dry.stdout
    assert (column("accuracy"), column("field.team")) == ([25, 100, 75], [50, 100, 100])
    assert column("judge.rating") == [2, 2, 5]
    assert all("response_format" in body for body in model.bodies)
    assert "judge.rating_percent" in compared.stdout
    assert "+My order 9 came in the wrong size." in compared.stdout
    assert rescored.summary["results"] == sweep.summary["results"]
    assert (len(model.bodies), len(judge.bodies)) == (12, 12)
    assert "repeat the sweep's command" in hbench("mode=eval", "run_dir=outputs/tickets", status=2).stderr
    assert (sweep.run_dir / "report.html").exists()
