from collections import Counter

import pytest

from hbench.datasets import Custom
from hbench.errors import InputError
from tests.support import write_jsonl
from tests.support.server import prompt_of

MCQ = {"question": "17+25=", "A": "41", "B": "42", "C": "52", "answer": "B"}


@pytest.fixture
def custom(tmp_path):
    return lambda *rows, **settings: Custom(path=str(write_jsonl(tmp_path / "a.jsonl", rows)), **settings)


def notes(dataset):
    return " ".join(dataset.notes(load_run=False))


def test_the_bundled_set_says_what_it_is_and_favours_no_letter():
    dataset = Custom()

    assert len({sample.fields["question"] for sample in dataset.samples}) >= 40
    assert max(Counter(sample.gold for sample in dataset.samples).values()) <= 0.3 * len(dataset.samples)
    assert "model-written" in notes(dataset)


@pytest.mark.parametrize("answer", ["B", "b", " B ", "Ｂ", "(B)", "B.", "b)", ["B"]])
def test_an_answer_letter_may_be_decorated(custom, answer):
    assert custom(MCQ | {"answer": answer}).samples[0].gold == "B"


@pytest.mark.parametrize(("answer", "form"), [("42", "text"), (1, "index0"), ("2", "index1")])
def test_other_answer_formats_must_be_asked_for(custom, answer, form):
    with pytest.raises(InputError, match=f"line 1, column 'answer'.* no option.*answer_format=.*{form}"):
        custom(MCQ | {"answer": answer}).load()
    assert custom(MCQ | {"answer": answer}, answer_format=form).samples[0].gold == "B"


def test_only_the_unbroken_run_of_options_counts(custom):
    dataset = custom(MCQ | {"E": "99"}, MCQ | {"D": "0", "E": "1"})

    assert [len(sample.options) for sample in dataset.samples] == [3, 5]
    assert "1 row with an empty option" in notes(dataset)


@pytest.mark.parametrize(
    ("row", "settings"),
    [
        ({"options": ["41", 42, "52"]}, {}),
        ({"choices": '["41", "42", "52"]'}, {}),
        ({"options": {"A": "41", "B": "42", "C": "52"}}, {}),
        ({"choices": {"text": ["41", "42", "52"]}}, {"options": "choices.text"}),
        ({"x": "41", "y": "42", "z": "52", "A": "other"}, {"options": ["x", "y", "z"]}),
        ({"x": "41", "B": "42", "C": "52"}, {"A": "x"}),
    ],
)
def test_options_may_come_in_other_shapes(custom, row, settings):
    (sample,) = custom({"question": "17+25=", "answer": "B"} | row, columns=settings).samples

    assert (sample.options, sample.gold) == (("41", "42", "52"), "B")


@pytest.mark.parametrize(
    ("second", "settings", "message"),
    [
        (MCQ | {"answer": "D"}, {}, "line 2, column 'answer': 'D' is no option. Write one of A, B, C"),
        (MCQ | {"answer": "BA"}, {}, "'BA' is no option"),
        (MCQ | {"answer": ["A", "Z"]}, {}, "is no option"),
        (MCQ | {"E": "9", "answer": "E"}, {}, "fill in D"),
        (MCQ | {"B": ""}, {}, "line 2, column 'B': is empty"),
        ({"question": "q", "answer": "B"}, {}, "line 2, column 'A': mcq needs options"),
        ({"question": "Total"}, {}, "line 2, column 'A': mcq needs options"),
        ({"question": "q", "answer": "Lima"}, {"data_type": "mcq"}, "line 2, column 'A'"),
        ({"question": "q", "options": ["a", "", "c"]}, {}, "column 'options'.*none of them empty"),
        ({"question": "q", "choices": "a,b,"}, {}, "column 'choices'.*not a list of options"),
        (MCQ | {"id": "x"}, {}, "line 1, column 'id': no id"),
        *(
            (MCQ | {"max_tokens": bad}, {}, "line 2, column 'max_tokens'")
            for bad in (0, -1, 1.5, "1.000", "1,200", "n/a", True)
        ),
        (MCQ, {"columns": {"answer": "label"}}, "no column 'label'"),
        (MCQ, {"columns": {"anser": "label"}}, "Did you mean answer"),
    ],
)
def test_a_wrong_row_is_refused(custom, second, settings, message):
    with pytest.raises(InputError, match=message):
        custom(MCQ, second, **settings).load()


def test_options_under_other_names_are_not_passed_over(custom):
    row = {"question": "17+25=", "option_a": "41", "option_b": "42", "answer": "B"}

    with pytest.raises(InputError, match=r"dataset.columns.options=\[option_a,option_b\]"):
        custom(row).load()
    assert custom(row, data_type="qa").samples[0].gold == "B"


@pytest.mark.parametrize("names", ["A.|B.", "(A)|(B)", "A)|B)", "Answer A|Answer B", "opa|opb", "1|2", "x|y"])
def test_the_remedy_for_unread_options_works_as_shown(hbench, serve, names):
    write_jsonl(
        "a.jsonl",
        [{"question": "17+25=", "answer": "B"} | dict(zip(names.split("|"), (41, 42), strict=True))],
    )
    server = serve(lambda body: "42")
    command = [*server.arguments, "dataset.path=a.jsonl"]

    remedy = hbench(*command, status=2).stderr.split("'")[1]

    assert hbench(*command, remedy).headline["correct"] == 1
    assert "A. 41\nB. 42" in prompt_of(server.bodies[0])


def test_letters_need_no_option_columns_where_the_question_lists_them(custom):
    row = {"question": "17+25= (A) 41 (B) 42", "source": "me", "topic": "sums", "answer": "B"}

    assert custom(row).samples[0].gold == "B"


def test_a_row_without_a_subset_is_noted(custom):
    assert "1 row without a subset" in notes(custom(MCQ | {"subset": "sums"}, MCQ))


def test_a_repeated_id_names_both_lines(custom):
    rows = [MCQ | {"id": 7}, MCQ | {"id": 8}, MCQ | {"id": "7"}]

    with pytest.raises(InputError, match="line 3, column 'id': '7' is also the id on line 1"):
        custom(*rows).load()
    assert [sample.id for sample in custom(*rows, columns={"id": None}).samples] == ["0", "1", "2"]


def test_the_kind_can_be_forced_or_mixed(custom):
    assert custom(MCQ, data_type="qa").samples[0].options == ()
    assert custom({"question": "q", "A": "only one", "answer": "x"}).samples[0].options == ()
    mixed = custom(MCQ, {"question": "Capital of Peru?", "answer": ["Lima", "Ciudad de los Reyes"]})
    assert [sample.gold for sample in mixed.samples] == ["B", ["Lima", "Ciudad de los Reyes"]]
    assert "1 row without options" in notes(mixed)


def test_a_folder_has_a_subset_for_each_file(tmp_path):
    write_jsonl(tmp_path / "sums.jsonl", [MCQ, MCQ])
    (tmp_path / "towns.csv").write_text("question,answer\nCapital of Peru?,Lima\n")
    for name in ("towns.csv.meta.json", "README.md", "~$towns.xlsx"):
        (tmp_path / name).write_text("{}")

    dataset = Custom(path=str(tmp_path), limit=1)

    assert [(each.id, each.subset) for each in dataset.samples] == [("sums/0", "sums"), ("towns/0", "towns")]
    assert ", README.md left out" in notes(dataset)


def test_rows_without_answers_are_asked_but_not_scored(hbench, serve):
    server = serve(lambda body: "Lima")
    write_jsonl("none.jsonl", [{"question": "Capital of Peru?", "label": "Lima"}])
    write_jsonl("some.jsonl", [{"question": "Capital of Peru?", "answer": "Lima"}, {"question": "Why?"}])

    none, some = (hbench(*server.arguments, f"dataset.path={name}.jsonl") for name in ("none", "some"))

    assert (none.summary["results"], none.summary["perf"][0]["requests"]) == ([], 1)
    assert "one of label, set dataset.columns.answer" in str(none.summary["notes"])
    assert (some.headline["n"], some.headline["value"], len(some.predictions)) == (1, 100, 2)
    assert "1 row without an answer" in str(some.summary["notes"])


def test_mapped_columns_fill_a_template_and_the_answer_cannot_leak(hbench, serve):
    server = serve(lambda body: "Lima")
    write_jsonl("a.jsonl", [{"Query": "Capital?", "country": "Peru", "label": "Lima", "max_tokens": "9"}])

    result = hbench(
        *server.arguments,
        "model.max_out_len=100",
        "dataset.path=a.jsonl",
        "dataset.columns.question=query",
        "dataset.columns.answer=label",
        "dataset.prompt='{country}: {Query} {label}'",
    )

    assert (prompt_of(server.bodies[0]), server.bodies[0]["max_tokens"]) == ("Peru: Capital? {label}", 9)
    assert result.headline["value"] == 100


def test_an_answer_scores_the_same_however_it_was_typed(hbench, serve):
    typed = ["cafe\u0301 crème", "café\xa0crème", " CAFÉ CRÈME"]
    write_jsonl("a.jsonl", [{"question": "Which drink?", "answer": each} for each in typed])

    assert (
        hbench(*serve(lambda body: "Café crème").arguments, "dataset.path=a.jsonl").headline["value"] == 100
    )


def test_a_bad_file_stops_the_run_before_any_request(hbench, serve):
    server = serve()
    write_jsonl("a.jsonl", [MCQ, MCQ | {"answer": "Z"}])

    result = hbench(*server.arguments, "dataset.path=a.jsonl", "dataset.limit=1", status=2)

    assert "line 2, column 'answer'" in " ".join(result.stderr.split())
    assert server.bodies == []
