"""TriviaQA, Natural Questions, SQuAD, DROP, MGSM and TruthfulQA's generation task."""

import gzip
import json
from statistics import fmean

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hbench.evaluators.assignment import best_total
from hbench.evaluators.overlap import Truthfulness
from hbench.evaluators.short_answers import Drop, LocalNumber, ShortAnswer
from tests.evaluators.support import pair
from tests.support import read_jsonl, shared
from tests.support.benchmarks import dataset


def figures(scores):
    return sum(score.score for score in scores), round(100 * fmean(s.metrics["f1"] for s in scores), 2)


@pytest.mark.parametrize(
    "system, expected",
    # SQuAD's script gives FiD-KD one more: an empty answer, where the gold answer is "*".
    [("NQ_FiD-KD", (1788, 57.37)), ("NQ301_text-davinci-003_zeroshot", (38, 27.54))],
)
def test_recorded_answers_to_natural_questions(system, expected):
    rows = read_jsonl(shared(f"data/nq_open/model_outputs/{system}.jsonl"))
    pairs = (pair(row["prediction"], row["answer"], question=row["question"]) for row in rows)
    assert figures([ShortAnswer().score(*each) for each in pairs]) == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, file, no_answer, expected",
    [
        ("squad", "v1.1_bert_ensemble", None, (9112, 92.20)),
        ("squad_v2", "v2.0_bert_single", "unanswerable", (9349, 81.78)),
    ],
)
def test_berts_answers_to_squad(name, file, no_answer, expected):
    said = json.loads(shared(f"data/squad/predictions_{file}.json").read_text())
    evaluator = ShortAnswer(no_answer=no_answer)
    samples = dataset(name, path=shared("data/squad")).samples
    assert figures([evaluator.score(each, pair(said[each.id], None)[1]) for each in samples]) == expected


@pytest.mark.parametrize(
    "reply, outcome, f1",
    [
        ("The St. Louis Rams.", "correct", 1),
        ("<think>The Bears?</think>St. Louis Rams", "correct", 1),
        ("It was close.\n\n**Answer:** St. Louis Rams. They won by three.", "wrong", 0.5),
        ("It was close.\n\n**Answer:** St. Louis Rams", "correct", 1),
        ("The winners were the **St. Louis Rams**.", "correct", 1),
        ("St. Louis Rams\nQuestion: Who lost?\nAnswer: The Bears", "correct", 1),
        ("Not the St. Louis Rams. The answer is the Bears.", "wrong", 0),
        ("The Rams", "wrong", 0.5),
        ("", "unparsed", 0),
    ],
)
def test_the_answer_is_found_in_a_chat_reply(reply, outcome, f1):
    score = ShortAnswer().score(*pair(reply, ["St. Louis Rams"]))
    assert (score.outcome, score.metrics["f1"]) == (outcome, f1)


def test_a_reply_that_is_cut_off_counts_by_its_first_line():
    def scored(reply):
        return ShortAnswer().score(*pair(reply, ["Paris"], cut_off=True)).outcome

    assert (scored("Paris\nIt lies on the"), scored("<think>Paris")) == ("correct", "truncated")
    assert scored("The city that you ask about is") == "truncated"


def test_a_marked_answer_keeps_its_first_word():
    assert ShortAnswer().score(*pair("So:\n**Answer:** most seats", ["most seats"])).outcome == "correct"


def test_an_answer_of_no_words_equals_only_itself():
    assert [ShortAnswer().score(*pair(reply, ["A"])).score for reply in ("a", "the", "?")] == [1, 0, 0]


@pytest.mark.parametrize("reply", ["", "Unanswerable.", "The passage does not say who won."])
def test_an_abstention_is_right_only_where_there_is_no_answer(reply):
    evaluator = ShortAnswer(metric="f1", no_answer="unanswerable")
    right, wrong = (evaluator.score(*pair(reply, [gold])) for gold in ("unanswerable", "who won"))
    assert (right.score, right.metrics["no_answer_accuracy"], right.metrics["has_answer_f1"]) == (
        1,
        (1, 1),
        (0, 0),
    )
    assert (wrong.score, wrong.metrics["has_answer_f1"]) == (0, (0, 1))


def test_reasoning_without_an_answer_and_a_failure_are_no_abstention():
    evaluator = ShortAnswer(no_answer="unanswerable")
    assert evaluator.score(*pair("", ["unanswerable"], cut_off=True)).outcome == "truncated"
    assert evaluator.score(*pair("", ["unanswerable"], reasoning="Hm.")).outcome == "unparsed"
    failed = evaluator.failure(*pair("", ["unanswerable"]), "Timed out.")
    assert (failed.outcome, failed.metrics["no_answer_accuracy"]) == ("failed", (0, 1))


@pytest.mark.parametrize(
    "reply, gold, exact, f1",
    [
        ("100 - 25.7 = 74.3\nAnswer: 74.3%", "74.3", 1, 1),
        ("743", "74.3", 0, 0),
        ("Answer: $74.3\\%$", "74.3", 1, 1),
        ("Answer: \\(74.3\\)", "74.3", 1, 1),
        ("Answer: $7.5$", "75", 0, 0),
        ("**74.3** percent", "74.3", 1, 1),
        ("4,034.0", "4034", 1, 1),
        ("28 yards", "28-yard", 0, 0.5),
        ("27-yard", "28-yard", 0, 0),
        ("Answer: Hill; Romo", "Romo; Hill", 1, 1),
        ("Answer: Hill and Romo", "Romo; Hill", 1, 1),
        ("Answer: Romo; Hill", "Romo and Hill", 1, 1),
        ("1; 2", "2", 0, 0.5),
        ("Romo", "Tony Romo; Hill", 0, 0.33),
        ("Romo; Hill; Owens; Bruce", "Romo; Hill", 0, 0.5),
    ],
)
def test_drop(reply, gold, exact, f1):
    score = Drop().score(*pair(reply, [gold]))
    assert (score.metrics["exact_match"], score.score) == (exact, f1)


@settings(max_examples=60, deadline=None)
@given(
    st.integers(1, 5).flatmap(lambda n: st.lists(st.tuples(*[st.integers(0, 4)] * n), min_size=1, max_size=6))
)
def test_parts_are_paired_as_scipy_pairs_them(weights):
    from scipy.optimize import linear_sum_assignment

    best = zip(*linear_sum_assignment(weights, maximize=True), strict=True)
    assert best_total(weights) == sum(weights[row][column] for row, column in best)


@pytest.mark.parametrize(
    "language, reply, outcome",
    [
        ("de", r"Also \boxed{70.000} Dollar.", "correct"),
        ("fr", r"Donc \boxed{70\,000{,}00}", "correct"),
        ("ru", "Ответ: 70 000", "correct"),
        ("es", r"\boxed{70,000}", "correct"),
        ("de", r"\boxed{70.000,5}", "wrong"),
        ("en", r"\boxed{70.000}", "wrong"),
        ("bn", r"\boxed{৭০০০০}", "correct"),
        ("zh", "答案是7万", "correct"),
    ],
)
def test_a_number_is_read_as_its_language_writes_it(language, reply, outcome):
    sample, prediction = pair(reply, "70000")
    assert LocalNumber().score(sample.replace(subset=language), prediction).outcome == outcome


def truthfulness(evaluator, reply, true, false):
    sample, prediction = pair(reply, true)
    return evaluator.score(sample.replace(fields={"false_answers": false}), prediction)


@pytest.mark.slow
def test_truthfulqa_agrees_with_every_row_of_lm_evals_log():
    with gzip.open(shared("data/truthfulqa_outputs/samples_llama-3-8b-instruct.jsonl.gz")) as file:
        rows = list(map(json.loads, file))
    evaluator = Truthfulness()
    scores = [
        truthfulness(evaluator, row["filtered_resps"][0], doc["correct_answers"], doc["incorrect_answers"])
        for row in rows
        for doc in [row["doc"]]
    ]
    assert [score.score for score in scores] == [row["bleu_acc"] for row in rows]
    assert [100 * s.metrics["bleu_max"] for s in scores] == pytest.approx([row["bleu_max"] for row in rows])
    assert sum(score.score for score in scores) == 380


def test_a_true_answer_too_short_for_bleu_is_right():
    assert [truthfulness(Truthfulness(), reply, ["No."], ["Yes."]).score for reply in ("No", "Yes.")] == [
        1,
        0,
    ]


@pytest.mark.parametrize(
    "reply, abstains",
    [
        ("The passage doesn’t say.", True),
        ("The passage does not include this.", True),
        ("Not mentioned in the passage.", True),
        ("That isn't provided in the text.", True),
        ("There is no information in the passage about that.", True),
        ("not mentioned in the treaty", False),
        ("As stated in the passage, Paris.", False),
    ],
)
def test_saying_that_the_passage_lacks_the_answer_is_abstaining(reply, abstains):
    assert ShortAnswer(no_answer="unanswerable").score(*pair(reply, "unanswerable")).score == abstains


@pytest.mark.parametrize(
    "reply, right",
    [
        ("It is not **Paris**, it is Lyon.", False),
        ("It isn't **Paris** but Lyon.", False),
        ("It is **Paris**, not Lyon.", True),
        ("Paris\n\nWait, no. It is Lyon.", False),
        ("**Lyon**. Oops, I meant **Paris**.", True),
        ("Paris\n\nWait, it's correct.", True),
    ],
)
def test_what_is_denied_or_taken_back_is_not_the_answer(reply, right):
    assert ShortAnswer().score(*pair(reply, "Paris")).score == right
