"""LongBench, LongBench v2 and the RULER-style tasks."""

import io
import json
import re
import zipfile
from collections import Counter
from statistics import fmean

import pytest

from hbench.datasets.ruler import Ruler
from hbench.errors import InputError
from hbench.evaluators.long_context import LongBench, Recall
from hbench.files.tokenizer import count_tokens
from tests.evaluators.support import pair
from tests.support import read_jsonl, shared
from tests.support.benchmarks import dataset
from tests.support.server import prompt_of

TOKENIZER = "distilbert/distilgpt2"


def graded(task, reply, answers, classes=None):
    sample, prediction = pair(reply, answers)
    return LongBench().score(sample.replace(subset=task, fields={"classes": classes}), prediction).score


@pytest.mark.slow
def test_longbench_gives_the_recorded_runs_scores():
    folder = shared("data/longbench/pred/llama2-7b-chat-4k")
    ours = {
        path.stem: fmean(
            graded(path.stem, r["pred"], r["answers"], r["all_classes"]) for r in read_jsonl(path)
        )
        for path in folder.glob("*.jsonl")
    }
    assert len(ours) == 17
    recorded = json.loads((folder / "result.json").read_text())
    assert {task: round(100 * score, 2) for task, score in ours.items()}.items() <= recorded.items()


@pytest.mark.slow
def test_chinese_summaries_are_compared_by_their_words():
    assert graded("vcsum", "会议讨论了预算", ["会议讨论了预算"]) == pytest.approx(1)
    assert graded("dureader", "会议讨论了天气", ["会议讨论了预算"]) == pytest.approx(0.75)


def test_longbench_sends_the_authors_prompts_with_each_tasks_limit(hbench, serve):
    folder = shared("data/longbench")
    prompts, limits = (
        json.loads((folder / f"config/dataset2{x}.json").read_text()) for x in ("prompt", "maxlen")
    )
    rows = {
        task: read_jsonl(folder / f"data/{task}.jsonl")[0] for task in ("multi_news", "passage_retrieval_zh")
    }
    known = {prompts[task].format(**row): (row["answers"][0], limits[task]) for task, row in rows.items()}
    server = serve(lambda body: f"<think>Hm.</think>{known[prompt_of(body)][0]}")
    settings = f"dataset.path={folder}", f"dataset.subsets=[{','.join(rows)}]", "dataset.limit=1"
    result = hbench(*server.arguments, "dataset=longbench", *settings)
    assert result.headline["value"] == 100
    benchmark = dataset("longbench", path=folder)
    assert {task: benchmark.usual_out_len(pair("", "")[0].replace(subset=task)) for task in limits} == limits
    assert {sample.subset for sample in benchmark.samples} == {*rows, "multifieldqa_zh"}


def test_longbench_from_the_hubs_archive_has_prompts_of_its_own(hub):
    row = {"_id": "a", "context": "A {input} B", "input": "Who?", "answers": ["Lee"], "all_classes": None}
    benchmark = dataset("longbench")
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for task in benchmark.all_subsets:
            archive.writestr(f"data/{task}.jsonl", json.dumps(row | {"_id": task}))
    hub.add(benchmark.hub.id, files={"data.zip": buffer.getvalue()})
    LongBench().check(benchmark.samples)
    assert len(benchmark.samples) == 21
    assert {sample.fields["context"] for sample in benchmark.samples} == {"A {input} B"}
    unasked = {s.subset for s in benchmark.samples if "Who?" not in s.fields["before"] + s.fields["after"]}
    assert unasked == {"gov_report", "multi_news", "vcsum", "passage_count"}
    assert "not the paper's" in benchmark.notes(load_run=False)[0]


def test_a_text_that_is_too_long_loses_its_middle():
    path = shared("data/longbench_v2")
    cut = dataset("longbench_v2", path=path, limit=1, max_context_len=400, tokenizer=TOKENIZER)
    for short, whole in zip(cut.samples, dataset("longbench_v2", path=path, limit=1).samples, strict=True):
        text, original = short.fields["context"], whole.fields["context"]
        assert count_tokens(TOKENIZER, text) == pytest.approx(400, abs=3)
        assert (text[:100], text[-100:]) == (original[:100], original[-100:])
    assert "lost their middle" in cut.notes(load_run=False)[-1]
    with pytest.raises(InputError, match=r"model\.tokenizer"):
        _ = dataset("longbench_v2", path=path, max_context_len=400).samples


def test_longbench_v2_by_difficulty(hbench, serve):
    path = shared("data/longbench_v2")
    rows = json.loads((path / "data.json").read_text())
    results = hbench(*serve().arguments, "dataset=longbench_v2", f"dataset.path={path}").summary["results"]
    found = {row["group"]: row["value"] for row in results if "group" in row and row["metric"] == "accuracy"}
    for level in ("easy", "hard"):
        always_a = fmean(row["answer"] == "A" for row in rows if row["difficulty"] == level)
        assert found[level] == pytest.approx(100 * always_a, abs=1e-3)


def solved(prompt):
    """The answer to a generated task, from its prompt alone."""
    text, question = re.search(r"\n\n(.*)\n\nQuestion: (.*)", prompt).groups()
    if "secret" in question:
        keys = re.findall(r"\w+", question.partition(" for ")[2])
        return [number for key, number in re.findall(r"for (\w+) is (\d+)", text) if key in keys]
    if "variables" in question:
        values = {}
        for name, source in re.findall(r"Set (\w+) = (\w+)", text):
            values[name] = source if source.isdigit() else values[source]
        return [name for name, value in values.items() if value in question]
    wanted = int(re.search(r"\d+", question)[0])
    *top, (_, runner_up) = Counter(re.findall(r"\w+", text)).most_common(wanted + 1)
    return [word for word, count in top if count > runner_up]


@pytest.mark.parametrize("tokenizer", [TOKENIZER, None])
def test_generated_tasks_have_their_length_and_one_answer(tokenizer):
    samples = Ruler(lengths=[500, 4000], limit=2, tokenizer=tokenizer).samples
    assert len(samples) == 24
    for sample in samples:
        length, text = int(sample.subset.rpartition("_")[2]), sample.fields["question"]
        assert sorted(solved(text)) == sorted(sample.gold)
        assert count_tokens(TOKENIZER, text) == pytest.approx(length, rel=0.04 if tokenizer else 0.15)


def test_a_model_that_forgets_shows_by_length_and_by_task(hbench, serve):
    server = serve(lambda body: ", ".join(solved(text)) if len(text := prompt_of(body)) < 4000 else "42")
    rows = hbench(*server.arguments, "dataset=ruler", "dataset.lengths=[500,4000]", "dataset.limit=1").summary
    found = {row["group"]: row["value"] for row in rows["results"] if "group" in row}
    assert (found.pop("length_500"), found.pop("length_4000"), set(found.values())) == (100, 0, {50})


@pytest.mark.parametrize(
    "reply, recall",
    [
        ("1,234,567 and **KABO**", 1),
        ("1234567,7654321", 0.5),
        ("12345678, kabot", 0),
        ("<think>kabo</think>?", 0),
    ],
)
def test_recall(reply, recall):
    assert Recall().score(*pair(reply, ["1234567", "kabo"])).score == recall
