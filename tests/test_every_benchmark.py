"""What must hold for every benchmark's YAML file, on the first rows of each subset."""

import json
from statistics import fmean

import pytest

from hbench.config.catalogue import full_size
from hbench.prompts.template import PromptTemplate
from hbench.records import Prediction, as_messages
from tests.support import shared
from tests.support.benchmarks import BENCHMARKS, STATED, dataset, usual_evaluator

ROWS = 8
SLOW_TO_SCORE = ("CodeTests", "Math", "AgiEval", "BleuByDirection")  # which get two rows

# Their gold answer is no reply, or a judge scores them. The tests of each replay recorded outputs.
SCORED_ELSEWHERE = {
    *("alpaca_eval", "arena_hard", "arena_hard_v2", "mt_bench", "simpleqa"),
    *("bfcl", "bfcl_all", "ifbench", "ifeval", "livecodebench", "wikitext"),
}
# The shared folder has no copy of these.
MADE_UP = {
    "aime26": {"aime2026.jsonl": '{"id": 1, "problem": "What is 1 + 70?", "answer": 71}'},
    "gpqa": {
        "gpqa_diamond.csv": "Question,Correct Answer,"
        "Incorrect Answer 1,Incorrect Answer 2,Incorrect Answer 3\n"
        + "".join(f"{n} + 1?,{n + 1},{n + 2},{n + 3},{n + 4}\n" for n in range(8))
    },
    "lcsts": {
        "test.src.txt": "今天下了一整天的大雨。\n新的图书馆昨天开门了。\n",
        "test.tgt.txt": "今日大雨\n图书馆开门\n",
    },
    "math": {"test.jsonl": json.dumps({"problem": "1 + 1?", "solution": "$\\boxed{2}$", "type": "Algebra"})},
}
NO_COPY = {"mmmu", "mmmu_pro_vision"}  # their own tests make up rows with images
SETTINGS = {"record": {"splits": {"test": "train"}}}


def first_gold(sample):
    return str(sample.gold[0] if isinstance(sample.gold, list) else sample.gold)


def boxed(sample):
    return f"So it is $\\boxed{{{first_gold(sample).replace('$', '')}}}$."


def exam_reply(sample):
    return f"答案：{''.join(sample.gold)}" if sample.options else boxed(sample)


# By default a right reply is the gold answer, or the first of those that are accepted.
RIGHT_REPLIES = {
    "agieval": exam_reply,
    "gaokao": lambda sample: f"【答案】{sample.gold}",
    "humaneval": lambda sample: sample.fields["stub"] + sample.gold,
    "math": boxed,
    "math500": boxed,
    "theoremqa": boxed,
}


def loaded(name, tmp_path):
    for file, text in MADE_UP.get(name, {}).items():
        (tmp_path / file).write_text(text, "utf-8")
    source = {"path": tmp_path} if name in MADE_UP else {"data_root": shared("data")}
    return dataset(name, **source, **SETTINGS.get(name, {}), limit=ROWS)


def mean_score(evaluator, samples, reply, folder):
    pairs = [
        (each, Prediction(id=each.id, prompt="", prediction=reply(each), error=None, timings=None))
        for each in samples
    ]
    scores = list(evaluator.score_all(pairs))
    assert len(scores) == len(samples) and all(score.outcome != "failed" for score in scores)
    headlines = [figure.value for figure in evaluator.overall(pairs, scores, folder) if figure.headline]
    return headlines[0] if headlines else 100 * fmean(score.score for score in scores)


def share_of_a(name, samples):
    """What the reply "A" earns."""
    if name == "gaokao":  # half for one of several right options, and nothing for one of several parts
        worth = [sample.fields["points"] * len(sample.gold.split()) for sample in samples]
        earned = [(s.gold == "A") + 0.5 * (s.gold[0] == "A" and s.gold[1:].isalpha()) for s in samples]
        return 100 * sum(points * share for points, share in zip(worth, earned, strict=True)) / sum(worth)
    if name == "agieval":  # every right option must be named
        return 100 * fmean(sample.gold == "A" for sample in samples)
    return 100 * fmean("A" in sample.gold for sample in samples)


@pytest.mark.parametrize("name", BENCHMARKS)
def test_it_states_what_the_listing_and_the_manual_show(name):
    settings = STATED[name]
    assert settings["about"].keys() == {"source", "licence", "style", "metric", "checked"}
    assert full_size(settings) and settings["name"] == name


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in BENCHMARKS if name not in NO_COPY])
def test_its_prompts_are_whole_gold_answers_score_100_and_a_constant_its_share(name, tmp_path):
    benchmark = loaded(name, tmp_path)
    samples, template = benchmark.samples, PromptTemplate(benchmark.prompt)
    first = samples[0]
    assert template.notes(first, generating=True) == []
    if first.options and not first.media:
        asked = "".join(message.content for message in as_messages(template.render(first)))
        assert all(option in asked for option in first.options)
        assert len({(str(each.context), each.continuation) for each in template.candidates(first)}) == len(
            set(first.options)
        )
    if name in SCORED_ELSEWHERE:
        return

    evaluator = usual_evaluator(name)
    if type(evaluator).__name__ in SLOW_TO_SCORE:
        samples = [each for place, each in enumerate(samples) if place % ROWS < 2]
    evaluator.check(samples)
    right = mean_score(evaluator, samples, RIGHT_REPLIES.get(name, first_gold), tmp_path)
    assert right == pytest.approx(100)
    if any(sample.options for sample in samples):
        constant = mean_score(evaluator, samples, lambda _: "A", tmp_path)
        assert constant == pytest.approx(share_of_a(name, samples), abs=1e-3)
    else:
        assert mean_score(evaluator, samples, lambda _: "qqqq", tmp_path) == 0
