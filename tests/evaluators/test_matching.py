import pytest

from hbench.errors import InputError
from hbench.evaluators import Auto, Choice, Contains, ExactMatch, Number, Regex
from tests.evaluators.support import outcome, pair


@pytest.mark.parametrize(
    ("reply", "gold"),
    [
        *[
            (reply, "Paris")
            for reply in ("paris", " Paris.\n", "**Paris**", '"Paris"', "(Paris)", "Ｐａｒｉｓ")
        ],
        *[(reply, "Paris") for reply in ("Answer: Paris", r"\boxed{\text{Paris}}", "<answer>Paris</answer>")],
        ("The answer is Paris. It is on the Seine.", "Paris"),
        ("The answer is Paris, because it is on the Seine.", "Paris"),
        ("The answer is Rome. No, the answer is Paris.", "Paris"),
        ("The capital is **Paris**.", "Paris"),
        ("The capital is:\nParis", "Paris"),
        ("Paris\n\nIt is on the Seine.", "Paris"),
        ("Paris\nQuestion: And of Italy?\nAnswer: Rome", "Paris"),
        ("<think>Rome?</think>Paris", "Paris"),
        ("```text\nParis\n```", "Paris"),
        ("Answer:\n- Paris", "Paris"),
        *[(f"Answer:\n{sign}", sign) for sign in ("->", "→", "✅", "> ] )")],
        ('{"answer": "Paris", "sure": true}', "Paris"),
        ("The answer is St. Louis.", "St Louis"),
        ("the Eiffel Tower", "Eiffel tower"),
        ("U.S.A.", "USA"),
        ("well known", "well-known"),
        ("O’Neill", "O'Neill"),
        ("cafe\u0301", "Café"),
        ("STRASSE", "Straße"),
        ("答案是：北京。", "北京"),
        ("《红楼梦》", "红楼梦"),
        ("北京 大学", "北京大学"),
        ("So the answer is ] ) >.", "])>"),
        ("A", "a"),
        ("?", "?"),
        ("1,000 km", "1000 km"),
        ("NYC", ["New York", "NYC"]),
        ("line one\nline two", "line one\nline two"),
        ("the answer is blowing in the wind", "The Answer Is Blowing in the Wind"),
        ("So the answer is " + "word " * 200 + "end.", "word " * 200 + "end"),
    ],
)
def test_exact_match_looks_past_form(reply, gold):
    assert outcome(ExactMatch(), reply, gold) == "correct"


@pytest.mark.parametrize(
    ("reply", "gold"),
    [
        *[
            ("C", "C++"),
            ("C#", "C++"),
            ("5", "-5"),
            ("15", "1.5"),
            ("12", "1/2"),
            ("102", "10²"),
            ("5", ".5"),
        ],
        *[
            ("] ]", ") ]"),
            ("(2,5)", "[2,5)"),
            ("vitamin", "vitamin A"),
            ("!", "?"),
            ("the", "a"),
            ("23", "2*3"),
        ],
        *[("not Paris", "Paris"), ("Paris or Rome", "Paris"), ("Paris, Texas", "Paris"), ("b a", "a b")],
        ("The answer is Paris or Rome.", "Paris"),
        ("The answer is Paris. No, the answer is Rome.", "Paris"),
    ],
)
def test_exact_match_keeps_what_matters(reply, gold):
    assert outcome(ExactMatch(), reply, gold) == "wrong"


def test_strict_match_takes_the_reply_as_it_is():
    replies = (" Paris\n", "paris", "Paris.", "")
    outcomes = [outcome(ExactMatch(strict=True), reply, "Paris") for reply in replies]
    assert outcomes == ["correct", "wrong", "wrong", "unparsed"]


@pytest.mark.parametrize(
    ("reply", "gold", "expected"),
    [
        ("It costs $29.00.", "29", "correct"),
        ("7", 7.0, "correct"),
        ("25", "5", "wrong"),
        ("5", "-5", "wrong"),
        ("7", "007", "wrong"),
        ("007", "007", "correct"),
        ("I don't know.", "7", "unparsed"),
        ("2", ["1", "2"], "correct"),
        ("Yes, it is.", "yes", "correct"),
        ("**No** because it is not.", "No", "correct"),
        ("It is plausible. So the answer is no.", "yes", "wrong"),
        ("Yes.", "True", "correct"),
        ("True and False is False. So the expression evaluates to **False**.", "False", "correct"),
        ("The argument is invalid.", "valid", "wrong"),
        ("No one knows.", "no", "unparsed"),
        ("Yes or no", "yes", "unparsed"),
        ("是的，它是。", "yes", "correct"),
        ("不，它不是。", "no", "correct"),
        ("No, wait. Yes, it is.", "no", "wrong"),
        ("None", "None", "correct"),
        ("125", "0,125", "wrong"),
        ("0,125", "0,125", "correct"),
        ("5k", "5", "wrong"),
        ("5k", "5000", "correct"),
        ("Not 5", "5", "unparsed"),
        ("The answer is not 5.", "5", "unparsed"),
        ("It is not 4 but 5.", "5", "correct"),
        ("f(x)", "f'(x)", "wrong"),
        ("f′(x)", "f′(x)", "correct"),
        ("(1, 2)", "[1, 2]", "wrong"),
        ("[1,2]", "[1, 2]", "correct"),
        ("(Paris, France)", "Paris, France", "correct"),
        ("H2O", "H₂O", "correct"),
        ("", "Paris", "unparsed"),
        ("I don't know.", "Paris", "unparsed"),
        ("I don't know.", "I don't know", "correct"),
    ],
)
def test_auto_goes_by_the_gold_answer(reply, gold, expected):
    assert outcome(Auto(), reply, gold) == expected


@pytest.mark.parametrize(
    ("question", "gold"),
    [
        ("Who is oldest?\nOptions:\n(A) Louis\n(B) James", "(B)"),
        ("Who taught A. Smith?\nA. Louis\nB. James\nReply with a letter.", "B"),
        ("Who is oldest? A) Louis B) James", "B"),
        ("谁最大？Ａ、Louis Ｂ、James", "B"),
    ],
)
def test_auto_finds_options_that_are_listed_in_the_question(question, gold):
    replies = ("B. James", "James", "(A)", "(C)")
    outcomes = [outcome(Auto(), reply, gold, question=question) for reply in replies]
    assert outcomes == ["correct", "correct", "wrong", "unparsed"]


def test_a_letter_is_text_where_the_question_lists_no_options():
    assert outcome(Auto(), "C", "C", question="Which language did D. Ritchie design?") == "correct"


def test_a_number_that_repeats_the_question_is_not_the_answer():
    assert outcome(Auto(), "20元能买5个。", "20", question="买5个要多少钱？") == "correct"


@pytest.mark.parametrize("gold", ["Paris", "18", "yes"])
def test_a_reply_that_stops_short_is_truncated(gold):
    assert outcome(Auto(), f"One thought is {gold}", gold, cut_off=True) == "truncated"
    assert outcome(Auto(), f"The answer is {gold}. To see why,", gold, cut_off=True) == "correct"


def test_a_fuzzy_match_is_marked():
    scored = pair("Pariss", "B", options=("Rome", "Paris"))
    assert (Auto().score(*scored).outcome, Auto().score(*scored).fuzzy) == ("correct", True)
    assert Auto(fuzzy=False).score(*scored).outcome == "unparsed"


def test_a_scale_word_counts_unless_the_question_asks_in_it():
    assert outcome(Number(), "$3 million", "3000000") == "correct"
    assert outcome(Number(), "$3 million", "3") == "wrong"
    assert outcome(Number(), "$3 million", "3", question="What is it worth, in millions?") == "correct"


@pytest.mark.parametrize(
    ("reply", "gold", "expected"),
    [
        ("The code is 48213, as noted.", "48213", "correct"),
        ("The code is 148213.", "48213", "wrong"),
        ("It is -5.", "5", "wrong"),
        ("It is 5.5.", "5", "wrong"),
        ("She lives in new york.", ["NYC", "New York"], "correct"),
        ("A Parisian.", "Paris", "wrong"),
        ("首都是北京市。", "北京", "correct"),
        ("<think>Paris</think>Rome", "Paris", "wrong"),
        ("", "Paris", "unparsed"),
    ],
)
def test_contains_wants_whole_words(reply, gold, expected):
    assert outcome(Contains(), reply, gold) == expected


def test_regex_takes_the_last_match_or_the_first():
    reply = "Label: spam? No. Label: Ham"
    assert outcome(Regex(pattern=r"Label: (\w+)"), reply, "ham") == "correct"
    assert outcome(Regex(pattern=r"Label: (\w+)", first=True), reply, "ham") == "wrong"
    assert outcome(Regex(pattern=r"spam|eggs"), reply, "spam") == "correct"
    assert outcome(Regex(pattern=r"\d*"), reply, "ham") == "unparsed"


@pytest.mark.parametrize(
    ("evaluator", "message"),
    [
        (Choice(), "has no options"),
        (Number(), "is no number"),
        (Regex(), "needs a pattern"),
        (Regex(pattern="(a"), "no regular expression"),
    ],
)
def test_refuses_what_it_cannot_score(evaluator, message):
    with pytest.raises(InputError, match=message):
        evaluator.check([pair("", "Paris")[0]])
