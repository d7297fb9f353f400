"""OpenCompass's standard table: its sets, their oracles, and its sections."""

import csv
import json
from collections import Counter
from statistics import fmean

import pytest

from bench import hub_rows
from hbench.errors import InputError
from hbench.evaluators.exams import AgiEval, Gaokao
from hbench.evaluators.theorems import TheoremQA
from hbench.evaluators.translation import BleuByDirection
from hbench.prompts.template import PromptTemplate
from tests.evaluators.support import pair
from tests.support import shared, write_jsonl
from tests.support.benchmarks import dataset, usual_evaluator

NO_DATA = ["record", "math", "race_high", "lcsts"]


def samples_of(name, **settings):
    return dataset(name, data_root=shared("data"), **settings).samples


def right_option(sample):
    return sample.options[ord(sample.gold) - ord("A")]


@pytest.mark.slow
def test_the_table_runs_on_a_chat_server_and_says_what_it_lacks(hbench, serve):
    few = "datasets.mmlu.subsets=[anatomy,virology]", "datasets.bbh.subsets=snarks", "dataset.limit=1"
    few += "datasets.agieval.subsets=[sat-math,jec-qa-kd]", "datasets.flores.subsets=eng_Latn-zho_Hans"
    result = hbench("experiment=opencompass_medium", *serve().arguments, f"data_root={shared('data')}", *few)

    assert all(f"\n  {name}: " in result.stderr for name in NO_DATA)
    first = {}
    for row in result.summary["results"]:
        first.setdefault(row["dataset"], row)
    sizes = {"Exam": 5, "Language": 9, "Knowledge": 4, "Reasoning": 18, "Understanding": 11}
    assert {name: len(first[name]["datasets"]) for name in sizes} == sizes and len(first) == 47 + 5
    assert [name for section in sizes for name in first[section].get("lacks", [])] == NO_DATA
    assert "This average lacks record, math" in result.stdout
    by_task = {
        row["dataset"]: row for row in result.summary["results"] if row["metric"] == "accuracy_weighted"
    }
    assert by_task.keys() == {"ceval", "agieval", "mmlu", "bbh"}
    for section in sizes:
        members = [(first | by_task)[name]["value"] for name in first[section]["datasets"]]
        assert first[section]["value"] == pytest.approx(fmean(members), abs=1e-3)
    assert (first["flores"]["metric"], first["xsum"]["metric"]) == ("bleu", "rouge1")


def test_a_set_by_likelihood_names_the_setting_for_a_chat_server(hbench, serve):
    server = serve()
    base = "experiment=opencompass_medium_base", "groups=null"
    run = *server.arguments, *base, "dataset=cb", f"data_root={shared('data')}"
    assert "inferencer=gen" in hbench(*run, status=2).stderr and not server.bodies
    assert hbench(*run, "inferencer=gen").headline["correct"] == 23


# How often each option is right, counted in the files.
@pytest.mark.parametrize(
    "name, counts",
    [
        ("afqmc", {"不同": 200, "相同": 100}),
        ("ax_b", {"True": 145, "False": 155}),
        ("bustm", {"不同": 82, "相同": 78}),
        ("cb", {"True": 23, "False": 28, "Neither": 5}),
        ("cluewsc", {"是": 80, "否": 79}),
        ("cmnli", {"一定正确": 119, "一定错误": 88, "无法确定": 88}),
        ("csl", {"是": 79, "否": 81}),
        ("eprstmt", {"好评": 74, "差评": 86}),
        ("ocnli", {"一定正确": 89, "一定错误": 90, "无法确定": 119}),
        ("ocnli_fc", {"一定正确": 49, "一定错误": 60, "无法确定": 51}),
        ("rte", {"True": 146, "False": 131}),
        ("summedits", {"yes": 17, "no": 23}),
        ("tnews", {"农业": 79, "旅游": 76, "游戏": 74, "科技": 71}),
        ("wic", {"yes": 146, "no": 154}),
        ("wsc", {"yes": 38, "no": 66}),
    ],
)
def test_each_label_stands_for_the_option_that_means_it(name, counts):
    assert Counter(map(right_option, samples_of(name))) == counts


def test_the_first_rows_keep_their_ids_and_answers():
    for name, id, answer in [
        ("c3", "47-275/0", "工作"),
        ("commonsense_qa", "1afa02df02c908a558b4036e80242fac", "bank"),
        ("multirc", "0/0/0", "no"),
        ("openbookqa_fact", "8-343", "quit eating lunch out"),
        ("strategyqa", "b8677742616fef051f00", "yes"),
    ]:
        first = samples_of(name)[0]
        assert (first.id, right_option(first)) == (id, answer)
    chid = samples_of("chid", splits={"test": "test_public"})[0]
    assert right_option(chid) == "改朝换代"


@pytest.mark.slow
@pytest.mark.parametrize(
    "layout, names",
    [
        ("super_glue", "ax_b ax_g cb copa multirc record rte wic wsc"),
        ("clue", "afqmc cmnli ocnli cmrc drcd"),
        ("commonsense_qa", "commonsense_qa"),
        ("openbookqa", "openbookqa openbookqa_fact"),
        ("siqa", "siqa"),
        ("xstory_cloze", "story_cloze"),
        ("xsum", "xsum"),
    ],
)
def test_the_hub_gives_the_samples_of_opencompass_s_folder(hub, layout, names):
    data = shared("data/opencompass/data")
    hub.add(dataset(names.split()[0]).hub.id, getattr(hub_rows, layout)(data))
    for name in names.split():
        split = {"splits": {"test": "train"}} if name == "record" else {}
        assert dataset(name).samples == dataset(name, data_root=data, **split).samples


def test_record_keeps_the_right_entity_among_more_than_there_are_letters(tmp_path):
    names = [f"N{number:02}" for number in range(40)]
    row = {"passage": " ".join(names), "query": "@placeholder won.", "entities": names, "answers": ["N39"]}
    (sample,) = dataset(
        "record", path=write_jsonl(tmp_path / "v.jsonl", [row | {"idx": {"query": 7}}])
    ).samples
    assert (sample.id, len(sample.options), right_option(sample)) == ("7", 26, "N39")


def test_files_that_are_read_line_for_line_must_be_equally_long(tmp_path):
    (tmp_path / "test.src.txt").write_text("a\nb\n")
    (tmp_path / "test.tgt.txt").write_text("a\n")
    with pytest.raises(InputError, match=r"has 2 lines and test\.tgt\.txt has 1"):
        dataset("lcsts", path=tmp_path).load()


def replayed(hbench, lines, *arguments):
    result = hbench("model=replay", f"model.path={write_jsonl('recorded.jsonl', lines)}", *arguments)
    return result, {(row.get("subset"), row["metric"]): row for row in result.summary["results"]}


def test_cmmlu_gives_bluelm_s_published_counts(hbench):
    lines = [
        {"id": f"{path.stem.removeprefix('results_')}/{row[0]}", "prediction": row[-1]}
        for path in shared("data/cmmlu_outputs").glob("*.csv")
        for row in csv.reader(path.read_text("utf-8").splitlines(keepends=True))
    ]
    result, rows = replayed(hbench, lines, "dataset=cmmlu", f"data_root={shared('data')}", "retriever=zero")

    assert (result.headline["correct"], result.headline["n"]) == (700, 1078)
    assert [row["correct"] for (subset, _), row in rows.items() if subset] == [122, 121, 136, 130, 94, 97]


# The authors' points, hbench's, and the paper's worth.
GAOKAO = {
    "Chinese_Lang_and_Usage_MCQs": (111, 105, 240),
    "English_Cloze_Test": (208, 208, 260),
    "English_MCQs": (98, 98, 105),
    "Geography_MCQs": (304, 304, 380),
    "Math_I_MCQs": (575, 565, 1070),
    "Physics_MCQs": (213, 213, 384),
}


@pytest.mark.slow
def test_gaokao_gives_gpt_4_s_published_points(hbench):
    folder = shared("data/gaokao_outputs")
    recorded = {
        f"{subset}/{row['index']}": row
        for subset in GAOKAO
        for row in json.loads(next(folder.glob(f"*_{subset}.json")).read_text("utf-8"))["example"]
    }
    lines = [{"id": id, "prediction": row["model_output"]} for id, row in recorded.items()]
    result, rows = replayed(hbench, lines, "dataset=gaokao", f"dataset.path={folder}")

    for subset, (theirs, ours, worth) in GAOKAO.items():
        assert rows[subset, "points_authors_rule"]["value"] == pytest.approx(100 * theirs / worth, abs=1e-3)
        assert rows[subset, "points"]["value"] == pytest.approx(100 * ours / worth, abs=1e-3)
    assert result.headline["metric"] == "points"
    assert result.headline["value"] == pytest.approx(100 * 1493 / 2439, abs=1e-3)
    # Where the readings differ, the reply names several options for one, or says that none is right.
    differing = [
        s for s in result.scores if (s["answer"] or "") != " ".join(recorded[s["id"]]["model_answer"])
    ]
    assert Counter(score["outcome"] for score in differing) == {"unparsed": 15}


def exam_score(evaluator, reply, gold, kind, cut_off=False):
    options = tuple("wxyz") if isinstance(evaluator, AgiEval) and kind != "open" else ()
    sample, prediction = pair(reply, gold, options=options, cut_off=cut_off)
    return evaluator.score(sample.replace(fields={"question": "?", "kind": kind}), prediction).score


@pytest.mark.parametrize(
    "reply, gold, kind, expected",
    [
        ("<think>Maybe A B C.</think>【答案】B D A", "B D A", "parts", 1),
        ("A项不对，B项也不对。\n\n**【答案】** C D A", "C D B", "parts", 2 / 3),
        ("【答案】\n41. B\n42. D\n43. A", "B D A", "parts", 1),
        ("【答案】1-3 BDA", "B D A", "parts", 1),
        ("第1题：B，因为……\n第2题：D，因为……", "B D", "parts", 1),
        ("The answers are B, D and A.", "B D A", "parts", 1),
        ("【答案】B D", "B D A", "parts", 0),
        ("【答案】A B\n等等，再想想。\n【答案】C D", "C D", "parts", 1),
        ("A错误，B正确，D正确。故选：BD。", "BD", "several", 1),
        ("【答案】D、B", "BD", "several", 1),
        ("【答案】B", "BD", "several", 0.5),
        ("【答案】ABD", "BD", "several", 0),
        ("So $\\boxed{\\text{BD}}$", "BD", "several", 1),
        ("【答案】C\n\nD项不符合题意。", "C", "one", 1),
    ],
)
def test_gaokao_reads_todays_replies(reply, gold, kind, expected):
    assert exam_score(Gaokao(), reply, gold, kind) == pytest.approx(expected)


@pytest.mark.parametrize(
    "reply, gold, kind, expected",
    [
        ("答案：A、C\n\nB. 错误，因为……", ["A", "C"], "several", 1),
        ("正确答案是：\nA. w\nC. y", ["A", "C"], "several", 1),
        ("AC", ["A", "C"], "several", 1),
        ("答案：A", ["A", "C"], "several", 0),
        ("答案：AC", "C", "several", 0),
        ("The answer is (B).", "B", "one", 1),
        ("\\boxed{5；10}", "$5$;$10$", "open", 1),
    ],
)
def test_agieval_wants_exactly_the_right_options(reply, gold, kind, expected):
    assert exam_score(AgiEval(), reply, gold, kind) == expected


def test_agieval_by_likelihood_scores_labelled_options_or_else_the_answer():
    agieval = dataset("agieval", data_root=shared("data"), subsets=["gaokao-mathcloze", "sat-math"], limit=1)
    blank, choice = map(PromptTemplate(agieval.prompt).candidates, agieval.samples)
    assert [each.continuation for each in (*blank, *choice[:2])] == [" 2", " (A)2", " (B)4"]


def test_strategyqa_reads_the_verdict_after_the_steps():
    sample = samples_of("strategyqa")[0]
    for reply, outcome in (
        ("There is no doubt. The answer is yes.", "correct"),
        ("The answer is no.", "wrong"),
    ):
        assert usual_evaluator("strategyqa").score(sample, pair(reply, None)[1]).outcome == outcome


def test_letters_at_the_end_of_a_cut_reply_are_no_answer():
    assert exam_score(Gaokao(), "B正确，D也正确。【答案】B", "BD", "several", cut_off=True) == 0


@pytest.mark.parametrize(
    "reply, gold, kind, expected",
    [
        ("\\boxed{1.03}", "1.0", "float", "correct"),
        ("\\boxed{1.05}", "1.0", "float", "wrong"),
        ("The answer is 4 \\times 10^{-5}.", "4e-05", "float", "correct"),
        ("\\boxed{-\\frac{\\pi}{3}}", "-1.047", "float", "correct"),
        ("\\boxed{2\\sqrt{2}\\pi}", "8.886", "float", "correct"),
        ("\\boxed{1 - e^{-1}}", "0.632", "float", "correct"),
        ("\\boxed{2\\pi}", "2", "integer", "wrong"),
        ("\\boxed{11,760}", "11760", "integer", "correct"),
        ("\\boxed{11761}", "11760", "integer", "wrong"),
        ("On [0, 1] we get \\boxed{[\\frac{1}{3}, 0.25]}", "[0.333, 0.25]", "list of float", "correct"),
        ("So \\boxed{\\left(5, 0\\right)}", "[0, 5]", "list of integer", "correct"),
        ("\\boxed{[0, 5, 1]}", "[0, 5]", "list of integer", "wrong"),
        ("It is not true in general. \\boxed{\\text{False}}", "False", "bool", "correct"),
        ("Therefore the answer is True.", "False", "bool", "wrong"),
        ("(a) fails, so \\boxed{(c)}", "(c)", "option", "correct"),
        ("The answer is (b).", "(c)", "option", "wrong"),
        ("\\boxed{\\pi^{9^{9^{9}}}}", "1.0", "float", "unparsed"),
        ("I cannot tell.", "1.0", "float", "unparsed"),
    ],
)
def test_theoremqa_follows_the_type_of_the_answer(reply, gold, kind, expected):
    sample, prediction = pair(reply, gold)
    sample = sample.replace(fields={"question": "?", "answer_type": kind})
    assert TheoremQA().score(sample, prediction).outcome == expected


@pytest.mark.slow
def test_flores_is_the_mean_of_sacrebleu_s_score_for_each_direction(tmp_path):
    from sacrebleu import corpus_bleu

    tokenizers = {"eng_Latn-deu_Latn": "13a", "eng_Latn-jpn_Jpan": "char", "eng_Latn-zho_Hans": "zh"}
    samples = samples_of("flores", subsets=list(tokenizers), limit=10)
    pairs = [
        (each, pair(each.gold[: -5 - len(each.gold) // 4].strip(), None, id=each.id)[1]) for each in samples
    ]
    evaluator = BleuByDirection()
    headline, *directions = evaluator.overall(pairs, list(evaluator.score_all(pairs)), tmp_path)

    expected = []
    for subset, tokenize in tokenizers.items():
        said, wanted = zip(*((p.text, s.gold) for s, p in pairs if s.subset == subset), strict=True)
        expected.append(corpus_bleu(said, [wanted], tokenize=tokenize).score)
    assert [figure.value for figure in directions] == pytest.approx(expected, abs=1e-3)
    assert list(json.loads((tmp_path / "bleu.json").read_text()).values()) == [f.value for f in directions]
    assert headline.ci95[0] < headline.value == pytest.approx(fmean(expected), abs=1e-3)
