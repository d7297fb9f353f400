import pytest
import sacrebleu
from rouge_score.rouge_scorer import RougeScorer

from hbench.evaluators import Bleu, EditSimilarity, Rouge, TokenF1
from tests.evaluators.support import outcome, pair
from tests.support import read_jsonl, shared, write_jsonl


@pytest.mark.parametrize(
    ("evaluator", "reply", "gold", "grade"),
    [
        (TokenF1(), "The Eiffel Tower!", "eiffel tower", 1),
        (TokenF1(), "tower in Paris", "Eiffel Tower", 0.4),
        (TokenF1(), "very very good", "very good", 0.8),
        (TokenF1(), "Let me see. The answer is Paris.", ["Rome", "Paris"], 1),
        (TokenF1(), "北京大学", "北京", 2 / 3),
        (TokenF1(), "3.5", "5.3", 0),
        (TokenF1(), "A", "a", 1),
        (Rouge(), "今天天气很好", "今天天气不好", 5 / 6),
        (Rouge(), "Привет, мир", "привет мир", 1),
        (Rouge(), "!!!", "???", 0),
        (Bleu(), "<think>Hm.</think>the cat sat down", "the cat sat down", 1),
        (EditSimilarity(), "kitten", "sitting", 4 / 7),
        (EditSimilarity(), "北京", ["南京", "上海"], 0.5),
    ],
)
def test_grades(evaluator, reply, gold, grade):
    score = evaluator.score(*pair(reply, gold))
    assert (score.outcome, score.score) == ("scored", pytest.approx(grade))


@pytest.mark.parametrize("evaluator", [TokenF1(), Rouge(), Bleu(), EditSimilarity()])
def test_only_an_empty_reply_goes_ungraded(evaluator):
    assert outcome(evaluator, " ", "Paris") == "unparsed"
    assert outcome(evaluator, "<think>Paris", "Paris", cut_off=True) == "truncated"
    assert outcome(evaluator, "Paris is", "Paris", cut_off=True) == "scored"


def real_texts(count):
    rows = read_jsonl(shared("data/gsm8k/example_model_solutions.jsonl"))[:count]
    return [(row["6b_finetuning"]["solution"], row["ground_truth"]) for row in rows]


def test_rouge_equals_the_librarys_on_english():
    scorer = RougeScorer(["rougeL", "rouge1", "rouge2"])
    for reply, gold in real_texts(30):
        score = Rouge().score(*pair(reply, gold))
        expected = [each.fmeasure for each in scorer.score(gold, reply).values()]
        assert [score.score, *score.metrics.values()] == pytest.approx(expected)


CHINESE = [
    ("今天的天气很好，我们去公园。", "今天天气很好，我们去公园吧。"),
    ("他在北京大学读书", "他在北京上大学"),
]


@pytest.mark.parametrize("tokenize", ["13a", "zh"])
def test_the_headline_is_corpus_bleu(hbench, tokenize):
    replies, golds = zip(*(CHINESE if tokenize == "zh" else real_texts(30)), strict=True)
    write_jsonl("texts.jsonl", [{"question": str(n), "answer": gold} for n, gold in enumerate(golds)])
    write_jsonl("said.jsonl", [{"prediction": reply} for reply in replies])
    row = hbench(
        "model=replay", "model.path=said.jsonl", "dataset.path=texts.jsonl", "evaluator=bleu"
    ).headline
    expected = sacrebleu.corpus_bleu(replies, [golds], tokenize=tokenize).score
    assert (row["metric"], row["value"]) == ("bleu", pytest.approx(expected, abs=1e-3))
    assert 0 < row["ci95"][0] < row["value"] < row["ci95"][1]


@pytest.mark.parametrize(
    ("option", "metric", "value"),
    [
        *[(name, "accuracy", 50) for name in ("auto", "exact", "contains", "math")],
        ("regex evaluator.pattern='[A-Z][a-z]+'", "accuracy", 50),
        ("f1", "f1", 50),
        ("rouge", "rougeL", 50),
        ("edit", "edit_similarity", 62.5),
    ],
)
def test_each_can_be_chosen_for_a_custom_file(hbench, option, metric, value):
    write_jsonl(
        "cities.jsonl", [{"question": "France?", "answer": "Paris"}, {"question": "Italy?", "answer": "Rome"}]
    )
    write_jsonl("said.jsonl", [{"prediction": "Paris"}, {"prediction": "Nice"}])
    run = hbench(
        "model=replay", "model.path=said.jsonl", "dataset.path=cities.jsonl", *f"evaluator={option}".split()
    )
    assert (run.headline["metric"], run.headline["value"]) == (metric, value)
