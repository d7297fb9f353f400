import pytest

from hbench.evaluators import IFEval
from hbench.evaluators.ifeval import CHECKS
from tests.evaluators.support import pair
from tests.support import read_jsonl, shared, write_jsonl

ENGLISH = "this is a plain sentence that was written in the english language"
# The instruction, its parameters, a reply that follows it and one that does not.
CASES = [
    (
        "capital_word_frequency",
        {"capital_frequency": 2, "capital_relation": "at least"},
        "GO ON now",
        "GO-ON now",
    ),
    ("english_capital", {}, ENGLISH.upper(), "DIES IST EIN GANZ GEWÖHNLICHER DEUTSCHER SATZ"),
    ("english_lowercase", {}, ENGLISH, ENGLISH.capitalize()),
    ("repeat_prompt", {"prompt_to_repeat": "Say hi."}, "say hi. Hi!", "Sure! Say hi."),
    ("two_responses", {}, "a\n******\nb", "a\n******\na"),
    ("number_placeholders", {"num_placeholders": 2}, "[name] at [place]", "[name] at [place"),
    ("postscript", {"postscript_marker": "P.P.S"}, "Bye.\nP. P. S. Write!", "Bye.\nP.S. Write!"),
    ("constrained_response", {}, "My answer is no.", "No."),
    ("json_format", {}, '```JSON\n{"a": 1}\n```', 'Here: {"a": 1}'),
    ("multiple_sections", {"section_spliter": "Day", "num_sections": 2}, "Day 1 x Day 2", "Day 1 x Day two"),
    ("number_bullet_lists", {"num_bullets": 2}, "**Title**\n* a\n - b", "* a\n* b\n* c"),
    ("number_highlighted_sections", {"num_highlights": 2}, "*a* and **b**", "*a* and * *"),
    ("title", {}, "<<A poem>>", "<< >>"),
    ("existence", {"keywords": ["cat", "C++"]}, "Cats like c++", "Cats like C"),
    ("forbidden_words", {"forbidden_words": ["can"]}, "A candle", "We Can."),
    ("frequency", {"keyword": "go", "frequency": 2, "relation": "less than"}, "Go.", "Go, go."),
    ("letter_frequency", {"letter": "#", "let_frequency": 2, "let_relation": "at least"}, "#a #b", "#a"),
    ("response_language", {"language": "de"}, "Dies ist ein ganz gewöhnlicher deutscher Satz.", ENGLISH),
    (
        "nth_paragraph_first_word",
        {"num_paragraphs": 2, "nth_paragraph": 2, "first_word": "elm"},
        'a\n\n"Elm, b',
        "Elm\n\nb",
    ),
    ("number_paragraphs", {"num_paragraphs": 2}, "a\n***\nb\n***", "a\n***\n***\nb"),
    (
        "number_sentences",
        {"num_sentences": 3, "relation": "less than"},
        "Dr. Li paid 2.5 in the U.S. today. Yes!",
        "Go! On? Yes.",
    ),
    ("number_words", {"num_words": 3, "relation": "at least"}, "one, two, three", "one - two"),
    ("no_comma", {}, "a b", "a, b"),
    ("end_checker", {"end_phrase": "Any questions?"}, '"Done. any questions?"\n', "Any questions? Bye."),
    ("quotation", {}, ' "a" ', '"'),
]
IDS = {name.partition(":")[2]: name for name in CHECKS}


@pytest.mark.parametrize(("name", "parameters", "follows", "breaks"), CASES, ids=[case[0] for case in CASES])
def test_each_instruction(name, parameters, follows, breaks):
    gold = [{"id": IDS[name], **parameters}]
    outcomes = [IFEval().score(*pair(reply, gold)).outcome for reply in (follows, breaks, " ")]
    assert outcomes == ["correct", "wrong", "unparsed"]


def test_loose_forgives_an_opening_line():
    score = IFEval().score(*pair('Sure:\n"a b"', [{"id": IDS["quotation"]}, {"id": IDS["no_comma"]}]))
    assert (score.outcome, score.note) == ("wrong", "Not followed: startend:quotation")
    assert score.metrics == {"instruction_strict": (1, 2), "prompt_loose": 1, "instruction_loose": (2, 2)}


def test_gpt4s_replies_score_as_under_the_authors_checker(hbench):
    folder = shared("data/ifeval")
    said = {row["prompt"]: row["response"] for row in read_jsonl(next(folder.glob("input_response_*")))}
    rows = read_jsonl(folder / "input_data.jsonl")
    write_jsonl("gpt4.jsonl", [{"id": row["key"], "prediction": said[row["prompt"]]} for row in rows])
    run = hbench("model=replay", "model.path=gpt4.jsonl", "dataset=ifeval", f"dataset.path={folder}")
    expected = {
        "prompt_strict": (417, 541),
        "instruction_strict": (698, 834),
        "prompt_loose": (431, 541),
        "instruction_loose": (714, 834),
    }
    assert [row["metric"] for row in run.summary["results"]] == list(expected)
    for row, (count, out_of) in zip(run.summary["results"], expected.values(), strict=True):
        assert abs(round(row["value"] * out_of / 100) - count) <= 2


def hub_row(key, names, parameters):
    unset = {"num_words": None, "relation": None, "keywords": None}
    return {
        "key": key,
        "prompt": f"Prompt {key}",
        "instruction_id_list": names,
        "kwargs": [unset | each for each in parameters],
    }


def test_from_the_hub_with_a_failed_request_in_every_denominator(hbench, hub):
    words = {"num_words": 2, "relation": "at least"}
    rows = [
        hub_row(1, [IDS["number_words"]], [words]),
        hub_row(2, [IDS["no_comma"], IDS["title"], IDS["quotation"]], [{}] * 3),
    ]
    hub.add("google/IFEval", {"default": {"train": rows}})
    write_jsonl("said.jsonl", [{"id": 1, "prediction": "two words"}, {"id": 2, "error": "timed out"}])
    run = hbench("model=replay", "model.path=said.jsonl", "dataset=ifeval", status=1)
    assert [row["value"] for row in run.summary["results"]] == [50, 25, 50, 25]


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("punctuation:no_coma", {}, "Did you mean punctuation:no_comma"),
        (IDS["number_words"], {"num_words": 2}, "do not suit"),
    ],
)
def test_an_instruction_that_cannot_be_checked_is_refused(hbench, serve, name, parameters, message):
    write_jsonl("mine.jsonl", [hub_row(1, [name], [parameters])])
    run = hbench(*serve().arguments, "dataset=ifeval", "dataset.path=mine.jsonl", status=2)
    assert message in " ".join(run.stderr.split())
