"""evaluator=json, and the schemas that it and the server are given."""

import json
from pathlib import Path

import pytest

from hbench.datasets import Custom
from hbench.errors import InputError
from hbench.evaluators import Auto
from hbench.evaluators.json_match import JsonMatch
from hbench.experiment import Job
from hbench.models import HuggingFace
from tests.evaluators.support import outcome, pair
from tests.support import write_jsonl
from tests.support.docs import page_commands, write_page_files
from tests.support.server import prompt_of

GOLD = {"name": "fay", "order": 41}
RIGHT, OTHER = json.dumps(GOLD), '{"name": "bo", "order": 7}'
SCHEMA = {"type": "object", "properties": {"order": {"type": "integer"}}, "required": ["order"]}


@pytest.mark.parametrize("gold", [GOLD, RIGHT])
@pytest.mark.parametrize("evaluator", [JsonMatch(), Auto()], ids=["json", "auto"])
def test_replies_are_read_as_json(evaluator, gold):
    expected = {
        '{"order": 41.0, "name": "fay"}': "correct",
        f"Here it is:\n```json\n{RIGHT}\n```\nI left out {OTHER}.": "correct",
        f"```\n{RIGHT}\n```": "correct",
        f"<think>Perhaps {OTHER}</think>{RIGHT}": "correct",
        f"The {{name}} is fay [1], so {RIGHT}.": "correct",
        f"{OTHER} Wait, no: {RIGHT}": "correct",
        f"{RIGHT}\nQuestion: And Bo?\nAnswer: {OTHER}": "correct",
        f"{RIGHT}<|im_end|>": "correct",
        '{"name": "fay", "order": "41"}': "wrong",
        '{"name": "Fay", "order": 41}': "wrong",
        '{"name": "fay"}': "wrong",
        '{"name": "fay", "order": 41, "x": null}': "wrong",
        f"[{RIGHT}]": "wrong",
        "null": "wrong",
        '{"name": "fay" "order": 41}': "unparsed",
        '{"name": "fay", "order": 41,}': "unparsed",
        "{'name': 'fay', 'order': 41}": "unparsed",
        '{"name": "bo", "name": "fay", "order": 41}': "unparsed",
        '{"name": "fay", "order": NaN}': "unparsed",
        f'{{"result": {RIGHT} "more": 1}}': "unparsed",
        f"{{result: {RIGHT}}}": "unparsed",
        f"{OTHER} or {RIGHT}": "unparsed",
        f"<think>{RIGHT}": "unparsed",
        RIGHT + "}": "unparsed",
        RIGHT + ', "more": 1}': "unparsed",
        "```" + "\n" * 100_000 + "x": "unparsed",
        "[" * 100_000: "unparsed",
        '{"a": ' * 20_000: "unparsed",
        "": "unparsed",
    }
    assert {reply: outcome(evaluator, reply, gold) for reply in expected} == expected


@pytest.mark.parametrize(
    ("reply", "expected"),
    [(RIGHT[:-3], "truncated"), (f"{RIGHT} Wait, maybe", "truncated"), (f"{RIGHT} is the", "correct")],
)
def test_a_reply_that_was_cut_off(reply, expected):
    assert outcome(JsonMatch(), reply, GOLD, cut_off=True) == expected


@pytest.mark.parametrize(
    ("settings", "gold", "reply", "expected"),
    [
        ({}, {"a": True}, '{"a": 1}', "wrong"),
        ({}, {"a": None}, "{}", "wrong"),
        ({}, {"a": "} {"}, 'So: {"a": "} {"}', "correct"),
        ({}, {"a": [1, 2]}, '{"a": [2, 1]}', "wrong"),
        ({"ignore_order": True}, {"a": [1, 2]}, '{"a": [2, 1]}', "correct"),
        ({"ignore_order": True}, {"a": [1, 1, 2]}, '{"a": [2, 2, 1]}', "wrong"),
        ({"ignore_case": True}, GOLD, '{"name": "FAY", "order": 41}', "correct"),
        ({"ignore_extra_keys": True}, {"order": 41}, RIGHT, "correct"),
        ({"strict": True}, GOLD, f"```json\n{RIGHT}\n```", "unparsed"),
        ({}, [GOLD, {"a": 1}], RIGHT, "wrong"),
        ({}, [GOLD], f"They are [{RIGHT}].", "correct"),
        ({}, [OTHER, RIGHT], RIGHT, "correct"),
        ({"schema": SCHEMA}, [{"order": 1}, GOLD], RIGHT, "correct"),
        ({}, ["1", "2"], "[1, 2]", "correct"),
        ({"schema": SCHEMA, "ignore_extra_keys": True}, {"name": "fay"}, '{"name": "fay"}', "wrong"),
    ],
)
def test_what_is_equal(settings, gold, reply, expected):
    assert outcome(JsonMatch(**settings), reply, gold) == expected


def test_a_field_counts_among_the_answers_that_have_it(hbench):
    golds = [GOLD | {"to": {"city": "Oslo"}}, GOLD, GOLD, GOLD]
    replies = [json.dumps(golds[0]), '{"name": "fay", "order": "x"}', "No.", None]
    write_jsonl("q.jsonl", [{"question": str(n), "answer": gold} for n, gold in enumerate(golds)])
    write_jsonl("r.jsonl", [{"prediction": each} if each else {"error": "HTTP 500"} for each in replies])

    result = hbench(
        *("model=replay", "model.path=r.jsonl", "dataset.path=q.jsonl", "evaluator=json", "max_failed=1"),
        f"evaluator.schema={json.dumps(SCHEMA)}",
    )

    assert {row["metric"]: row["value"] for row in result.summary["results"]} == {
        "accuracy": 25,
        "valid_json": 50,
        "valid_schema": 25,
        "fields": pytest.approx(100 * 4 / 9, abs=0.01),
        "field.name": 50,
        "field.order": 25,
        "field.to.city": 100,
    }
    assert 'order is "x", not 41' in result.scores[1]["note"]


def test_without_answers_the_form_is_scored(hbench, serve):
    write_jsonl("q.jsonl", [{"question": "fay"}, {"question": "bo"}])
    Path("s.json").write_text(json.dumps({"name": "order", "strict": True, "schema": SCHEMA}))
    server = serve(lambda body: RIGHT if "fay" in prompt_of(body) else "{}")

    result = hbench(*server.arguments, "dataset.path=q.jsonl", "dataset.json_schema=s.json")

    assert (result.headline["metric"], result.headline["value"]) == ("valid_schema", 50)
    assert server.bodies[-1]["response_format"]["json_schema"]["schema"] == SCHEMA
    assert "gets no accuracy" not in result.stdout


@pytest.mark.parametrize(
    ("schema", "gold", "message"),
    [
        ({"type": "objet"}, GOLD, r"no valid JSON Schema \(\$.type"),
        (GOLD, GOLD, "constrains nothing"),
        ({"properties": {"a": {"$ref": "other.json"}}}, GOLD, "refers to other.json"),
        ({"$ref": "#/$defs/gone"}, GOLD, "refers to #/"),
        ("gone.json", GOLD, "Cannot read gone.json"),
        (SCHEMA, {"order": "41"}, r"breaks the schema \(order: "),
        (None, '{"name": "fay" "order": 41}', "is not JSON"),
    ],
)
def test_a_bad_schema_or_answer_is_refused(schema, gold, message):
    with pytest.raises(InputError, match=message):
        JsonMatch(schema=schema).check([pair("", gold)[0]])


def test_a_slip_in_one_answer_is_refused_unasked(tmp_path):
    rows = [{"question": "a", "answer": RIGHT}, {"question": "b", "answer": "{“name”: 1}"}]
    job = Job(model=HuggingFace(), dataset=Custom(path=str(write_jsonl(tmp_path / "q.jsonl", rows))))

    with pytest.raises(InputError, match=r"Sample 1 .* is not JSON"):
        job.check_scoring()


def test_an_array_in_a_cell_is_not_said_to_be_text(tmp_path):
    (path := tmp_path / "q.csv").write_text('question,answer\nq,"[""a"", ""b""]"\n')
    jobs = [
        Job(model=HuggingFace(), dataset=Custom(path=str(path)), evaluator=e) for e in (Auto(), JsonMatch())
    ]

    assert ["compared as one text" in str(job.notes()) for job in jobs] == [True, False]


def test_a_local_model_is_said_not_to_follow_a_schema():
    job = Job(model=HuggingFace(), dataset=Custom(json_schema=SCHEMA))

    assert any("neither shown dataset.json_schema nor held to it" in note for note in job.notes())


def test_the_page_runs(hbench, serve):
    write_page_files("json.md")
    server = serve(lambda body: '{"order": 41, "name": "Fay"}')
    asked = []
    for command in page_commands("json.md"):
        rows = hbench(*command, f"model.url={server.url}").summary["results"]
        assert [row["value"] for row in rows[:3]] == [50, 100, 100]
        asked.append("response_format" in server.bodies[-1])

    assert asked == [False, True]
