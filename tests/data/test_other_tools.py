"""Rows of messages, and the files of OpenAI evals, Inspect and promptfoo."""

import json
from pathlib import Path

import pytest
import yaml

from hbench.datasets import Custom
from hbench.errors import InputError
from hbench.experiment import Job
from hbench.models import Replay
from hbench.prompts import FixedRetriever
from hbench.records import Prediction, as_messages
from tests.support import shared, write_jsonl
from tests.support.docs import page_commands, write_page_files
from tests.support.server import prompt_of

SYSTEM, USER = {"role": "system", "content": "Be brief."}, {"role": "user", "content": "Peru?"}
ASKED = [("system", "Be brief."), ("user", "Peru?")]


@pytest.fixture
def job(tmp_path, monkeypatch):
    """A job on a file of these rows, or of this text."""
    monkeypatch.chdir(tmp_path)

    def job(content, name="rows.jsonl", **settings):
        if name.endswith(".jsonl"):
            write_jsonl(name, content)
        else:
            Path(name).write_text(content if isinstance(content, str) else yaml.safe_dump(content))
        return Job(model=Replay(), dataset=Custom(path=name, **settings))

    return job


def sent(job, place=0):
    request = job.bound_retriever.request(job.dataset.samples[place])
    return [(message.role, message.content) for message in as_messages(request.prompt)]


def scored(job, reply, place=0, **more):
    job.check_scoring()
    prediction = Prediction(id="0", prompt="", prediction=reply, error=None, timings=None, **more)
    return job.evaluator.score(job.scored_samples[place], prediction)


@pytest.mark.parametrize(
    ("row", "settings", "asked", "gold"),
    [
        ({"messages": [SYSTEM, USER], "answer": "Lima"}, {}, ASKED, "Lima"),
        ({"messages": [SYSTEM, USER, {"role": "assistant", "content": "Lima"}]}, {}, ASKED, "Lima"),
        ({"input": [SYSTEM, USER], "ideal": ["Lima", "LIM"]}, {}, ASKED, ["Lima", "LIM"]),
        ({"input": [SYSTEM], "ideal": "Yes"}, {}, ASKED[:1], "Yes"),
        ({"input": "Peru?", "target": 7}, {}, ASKED[1:], "7"),
        ({"Input": "Peru?", "Target": "Lima"}, {"system": "Be brief."}, ASKED, "Lima"),
        (
            {"chat": [SYSTEM, USER], "y": "Lima"},
            {"columns": {"question": "chat", "answer": "y"}},
            ASKED,
            "Lima",
        ),
        ({"input": [USER | {"content": [{"type": "text", "text": "Peru?"}]}]}, {}, ASKED[1:], None),
        (
            {"input": [SYSTEM | {"name": "example_user"}, SYSTEM | {"name": "example_assistant"}, USER]},
            {},
            [("user", "Be brief."), ("assistant", "Be brief."), ASKED[1]],
            None,
        ),
        (
            {"input": [SYSTEM, USER], "target": "Lima", "metadata": {"tone": "Kindly", "answer": "x"}},
            {"prompt": "{tone}: {question}", "system": "Hi."},
            [("system", "Hi.\n\nBe brief."), ("user", "Kindly: Peru?")],
            "Lima",
        ),
        ({"input": "Peru?", "target": "Lima"}, {"prompt": "Q: {input}"}, [("user", "Q: Peru?")], "Lima"),
    ],
)
def test_a_rows_prompt_is_sent_as_it_is(job, row, settings, asked, gold):
    made = job([row], **settings)

    assert (sent(made), made.dataset.samples[0].gold) == (asked, gold)


def test_inspects_choices_in_a_table(job):
    made = job('id,input,choices,target\nq1,Peru?,"Quito, Lima",B\n', "rows.csv")

    assert "Peru?\nA. Quito\nB. Lima\n" in sent(made)[0][1]
    assert (scored(made, "Lima").id, scored(made, "Lima").outcome) == ("q1", "correct")


def test_examples_are_turns_before_the_question(job):
    made = job([{"input": [SYSTEM, USER], "ideal": "Lima"}, {"input": "Chad?", "ideal": "N'Djamena"}])
    made.retriever = FixedRetriever(k=1)

    assert sent(made) == [ASKED[0], ("user", "Chad?"), ("assistant", "N'Djamena"), ASKED[1]]


def test_tools_and_their_results_are_sent_and_kept(hbench, serve):
    call = {"id": "c1", "type": "function", "function": {"name": "find", "arguments": "{}"}}
    called = {"role": "assistant", "content": None, "tool_calls": [call]}
    messages = [USER, called, {"role": "tool", "tool_call_id": "c1", "content": "Lima"}]
    server, runs = serve(lambda body: "Lima"), []
    for words in ("Finds a city.", "Finds a capital."):
        tools = [{"type": "function", "function": {"name": "find", "description": words, "parameters": {}}}]
        write_jsonl("rows.jsonl", [{"messages": messages, "tools": tools, "answer": "Lima"}])
        runs.append(hbench(*server.arguments, "dataset.path=rows.jsonl").run_dir)

    body = server.bodies[-1]
    assert (body["tools"], body["messages"][1]["tool_calls"], body["messages"][2]) == (
        tools,
        [call],
        messages[2],
    )
    (change,) = json.loads(hbench("compare", *runs, "--json").stdout)["prompts"]
    assert change["part"] == "tools"
    assert [line for line in change["diff"] if line[0] in "+-"] == [
        '-  "description": "Finds a city.",',
        '+  "description": "Finds a capital.",',
    ]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"messages": "Peru?"}, "line 2, column 'messages'.*not a list of messages"),
        ({"messages": [{"role": "narrator", "content": "x"}]}, "message 1 has the role 'narrator'"),
        ({"messages": [USER, {"role": "user"}]}, "message 2 has no content"),
        ({"messages": [USER | {"content": [{"type": "image_url"}]}]}, "part of type 'image_url'"),
        ({"messages": [USER], "tools": [{"type": "web_search"}]}, "not a list of functions"),
        ({"other": 1}, "line 2, column 'messages'"),
    ],
)
def test_a_bad_conversation_is_refused(job, row, message):
    with pytest.raises(InputError, match=message):
        sent(job([{"messages": [USER]}, row]))


def test_an_input_that_is_part_of_a_prompt_is_left_to_the_template(job):
    rows = [{"instruction": "Name its capital.", "input": "Peru", "output": "Lima"}]
    with pytest.raises(InputError, match="no column 'question'"):
        sent(job(rows))

    made = job(rows, prompt="{instruction} {input}")

    assert made.bound_retriever.request(made.dataset.samples[0]).prompt == "Name its capital. Peru"


def test_letters_may_point_into_a_system_message(job):
    made = job([{"input": [SYSTEM, USER], "ideal": letter, "metadata": {"level": 1}} for letter in "AB"])

    assert scored(made, "A").outcome == "correct"


def test_a_column_of_prompts_is_sent_as_it_is(job):
    assert sent(job("Prompt\nPeru?\n", "rows.csv")) == [("user", "Peru?")]
    with pytest.raises(InputError, match="no column 'question'"):
        sent(job("prompt,completion\nPeru?,Lima\n", "other.csv"))


def test_a_column_called_expected_is_not_promptfoos(job):
    with pytest.raises(InputError, match="no column 'question'"):
        sent(job("query,expected\nPeru?,Lima\n", "rows.csv"))


@pytest.mark.parametrize(
    "header",
    [
        "question,Expected 1,Expected 2,Threshold",
        "Query,expected,expected_2,threshold",
        "q,Expected 1,EXPECTED2,threshold",
    ],
)
def test_assertions_are_known_under_headers_in_plain_words(job, header):
    made = job(f"{header}\nPeru?,icontains: lima,not-contains: Cusco,0.5\nChad?,N'Djamena,,\n", "rows.csv")

    assert sent(made) == [("user", "Peru?")]
    outcomes = [scored(made, reply).outcome for reply in ("Lima, not Cusco", "Cusco")]
    assert outcomes == ["correct", "wrong"]
    assert "as __threshold" in str(made.dataset.notes(load_run=False))


@pytest.mark.parametrize(
    ("cell", "passes", "fails"),
    [
        ("Lima", " Lima\n", "lima"),
        ("pi", "pi", "tau"),
        ("equals: Lima", "<think>Quito</think>Lima", "Lima."),
        ("contains:im", "Lima", "LIMA"),
        ("icontains: IM", "Lima", "Quito"),
        ("not-icontains:sorry", "Lima", "Sorry"),
        ('contains-any: "a, b",c', "a, b", "a"),
        ("icontains-all:a,B", "b A", "a"),
        ("starts-with:Li", "Lima", "It is Lima"),
        (r"regex:^(?<n>\d+)$", "12", "１２"),
        ("levenshtein(1):Lima", "Lime", "Limes"),
        ("is-json", "[1]", "So [1]"),
        ("is-json:{required: [a]}", '{"a": 1}', '{"b": 1}'),
        ("contains-json", 'So {"a": 1}.', "So {a: 1}."),
        ("contains:{{question}}", "Peru?", "Chad?"),
    ],
)
def test_an_assertion_in_a_cell(job, cell, passes, fails):
    made = job('question,__expected\nPeru?,"{}"\n'.format(cell.replace('"', '""')), "tests.csv")

    assert sent(made) == [("user", "Peru?")]
    assert [scored(made, reply).outcome for reply in (passes, fails, "")] == ["correct", "wrong", "unparsed"]


@pytest.mark.parametrize("more", [[], ["dataset.columns.answer=__expected", "evaluator=contains"]])
def test_a_prefix_is_not_taken_for_the_answer(hbench, more):
    folder = shared("failing/17-assertion-prefix-in-gold")

    result = hbench(
        "model=replay", f"model.path={folder}/preds.jsonl", f"dataset.path={folder}/tests.csv", *more
    )

    assert (result.headline["correct"], "in place of Contains" in result.stdout) == (2, bool(more))


def test_assertions_that_cannot_be_scored_are_refused_or_counted(job):
    text = "q,__expected1,__expected2\na,contains:x,similar(0.8):y\nb,fn:output.length,new-kind:1\n"
    with pytest.raises(InputError, match=r"1 similar, 1 javascript, 1 new-kind.*skip_assertions=\[similar,"):
        job(text, "tests.csv").check_scoring()

    made = job(text, "tests.csv", skip_assertions=["similar", "javascript", "new-kind"])

    assert (scored(made, "x").outcome, len(made.scored_samples)) == ("correct", 1)
    assert "left out 1 similar, 1 javascript, 1 new-kind" in str(made.notes())


@pytest.mark.parametrize(
    ("test", "message"),
    [
        ({"assert": [{"type": "llm-rubric", "value": "Kind"}]}, "Set evaluator=judge"),
        ({"assert": [{"type": "equals", "value": "a", "transform": "output.x"}]}, "1 transform"),
        ({"assert": [{"type": "assert-set", "assert": []}]}, "1 assert-set"),
        ({"assert": [{"type": "regex", "value": "("}]}, "Sample 0, assertion regex"),
        ({"assert": [{"type": "contains"}]}, "has no value"),
        ({"assert": [{"value": "a"}]}, "test 1.*has no type"),
        ({"assert": [{"type": "contains", "value": "{{ a | nope }}"}]}, "cannot fill in"),
        ({"assert": [{"type": "contains", "value": "file://check.py"}]}, "is code"),
        ({"providerOutput": "a"}, "providerOutput is not supported"),
        ({"vars": {"a": 1, "b": 2}}, "variables a, b and no prompt"),
    ],
)
def test_a_test_that_cannot_be_run_is_refused(job, test, message):
    with pytest.raises(InputError, match=message):
        job([{"vars": {"q": "Peru?"}} | test], "tests.yaml").check_scoring()


def test_a_whole_config(job):
    Path("chat.json").write_text(
        '[{"role": "system", "content": "{{tone}}"}, {"role": "user", "content": "{{land}}"}]'
    )
    Path("more.csv").write_text("land,__expected\nChad,N'Djamena\n")
    Path("tone.txt").write_text('Be "brief".\n')
    config = """
        providers: [openai:gpt-4o]
        prompts: ["{{ land | upper }}?", file://chat.json]
        defaultTest: {vars: {tone: file://tone.txt}, assert: [{$ref: "#/assertionTemplates/polite"}]}
        assertionTemplates: {polite: {type: not-contains, value: no}}
        tests:
          - vars: {land: [Peru, Perú]}
            threshold: 0.75
            assert: [{type: contains, value: Lima, weight: 3}]
          - file://more.csv
    """
    made = job(config, "promptfooconfig.yaml")

    assert [each.subset for each in made.dataset.samples] == ["prompt 1"] * 3 + ["prompt 2"] * 3
    assert (sent(made, 1), sent(made, 5)) == (
        [("user", "PERÚ?")],
        [("system", 'Be "brief".'), ("user", "Chad")],
    )
    assert [scored(made, reply).outcome for reply in ("Lima, no?", "Quito")] == ["correct", "wrong"]
    assert scored(made, "Lima, no?").note == "Missed: not-contains no"
    assert scored(made, "Qui", finish_reason="length").outcome == "truncated"
    assert sent(job(config, "promptfooconfig.yaml", prompt="In {{ land }}?")) == [("user", "In Peru?")]


@pytest.mark.parametrize("name", ["tests.jsonl", "tests.json", "config.json"])
def test_tests_in_json(job, name):
    tests = [{"vars": {"q": "Peru?"}, "assert": [{"type": "equals", "value": {"a": 1, "b": 2}}]}]
    config = {"prompts": ["{{q}}"], "tests": tests}
    made = job({"tests.jsonl": tests, "tests.json": json.dumps(tests)}.get(name, json.dumps(config)), name)

    assert (sent(made), scored(made, '{"b": 2, "a": 1}').outcome) == (ASKED[1:], "correct")


def test_a_judge_decides_the_rubrics(hbench, serve):
    Path("t.csv").write_text("q,__expected1,__expected2\na,grade:Is kind,A\nb,llm-rubric:Is long,A\nc,,A\n")
    judge = serve(
        lambda body: f"Verdict: {'correct' if 'rubric: Is kind' in prompt_of(body) else 'incorrect'}"
    )

    result = hbench(*serve().arguments, "dataset.path=t.csv", "evaluator=judge", f"judge.url={judge.url}")

    assert [score["outcome"] for score in result.scores] == ["correct", "wrong", "correct"]
    assert [row["value"] for row in result.summary["results"]] == [pytest.approx(66.67, abs=0.01), 80]
    assert "Judged by served" in result.stdout


def test_a_config_is_compared_with_itself_after_its_prompt_was_edited(hbench, serve):
    server, runs = serve(), []
    for prompt in ("Capital of {{q}}?", "Name the capital of {{q}}."):
        tests = [{"vars": {"q": "Peru"}, "assert": [{"type": "equals", "value": "A"}]}]
        Path("c.yaml").write_text(yaml.safe_dump({"prompts": [prompt], "tests": tests}))
        runs.append(hbench(*server.arguments, "dataset.path=c.yaml").run_dir)

    comparison = json.loads(hbench("compare", *runs, "--json").stdout)

    assert comparison["accuracy"][0]["n"] == 1
    assert comparison["prompts"][0]["diff"][1:] == ["-Capital of {{q}}?", "+Name the capital of {{q}}."]


def test_the_page_runs(hbench, serve):
    write_page_files("other-tools.md")
    url = f"model.url={serve(lambda body: 'Lima').url}"

    assert [hbench(*each, url).headline["value"] for each in page_commands("other-tools.md")] == [100, 100]
