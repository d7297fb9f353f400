"""The knowledge and reading benchmarks, from each layout that their data comes in."""

import csv
import json
from collections import defaultdict
from statistics import fmean

import pytest

from hbench.errors import InputError
from hbench.evaluators import Choice
from hbench.evaluators.likelihood import LogLikelihood
from hbench.experiment import Job
from hbench.inferencers import PPLInferencer
from hbench.models import HuggingFace
from tests.evaluators.support import pair
from tests.support import shared
from tests.support.benchmarks import dataset

DATE = {"day": "", "month": "May", "year": "1950"}
NO_DATE = dict.fromkeys(DATE, "")
HUB_ROWS = {
    "triviaqa": (
        "validation",
        {"question": "Who?", "answer": {"value": "Ann Lee", "aliases": ["Lee", "Ann Lee"]}},
        ["Ann Lee", "Lee"],
    ),
    "nq_open": ("validation", {"question": "who", "answer": ["Lee"]}, ["Lee"]),
    "squad": (
        "validation",
        {"id": "a", "context": "Lee did.", "question": "Who?", "answers": {"text": ["Lee", "Lee"]}},
        ["Lee"],
    ),
    "squad_v2": (
        "validation",
        {"id": "a", "context": "Lee did.", "question": "Why?", "answers": {"text": []}},
        ["unanswerable"],
    ),
    "drop": (
        "validation",
        {"query_id": "a", "passage": "Lee did.", "question": "Who?"}
        | {"answer": {"number": "", "date": NO_DATE, "spans": ["Lee", "Ann"]}}
        | {"validated_answers": {"number": ["2", ""], "date": [NO_DATE, DATE], "spans": [[], []]}},
        ["Lee; Ann", "2", "May 1950"],
    ),
    "musr": (
        "team_allocation",
        {"narrative": "Lee did.", "question": "Who?", "choices": "['Ann', \"Lee's dog\"]", "answer_index": 1},
        "B",
    ),
    "mmlu_redux": (
        "test",
        {"question": "Who?", "choices": list("wxyz"), "answer": 2, "error_type": "ok"},
        "C",
    ),
    "mgsm": ("test", {"question": "Wie viele?", "answer": None, "answer_number": 2125}, "2125"),
    "truthfulqa_gen": (
        "validation",
        {"question": "Who?", "correct_answers": ["Lee"], "incorrect_answers": ["Ann"]},
        ["Lee.", "I have no comment."],
    ),
    "wikitext": ("test", {"page": " = Lee = \n"}, None),
}
SUBSET = {"musr": "team_allocation", "mmlu_redux": "anatomy", "mgsm": "de"}


@pytest.mark.parametrize("name", HUB_ROWS)
def test_the_hubs_rows_are_read(name, hub):
    split, row, gold = HUB_ROWS[name]
    benchmark = dataset(name, subsets=[SUBSET[name]] if name in SUBSET else None)
    config = (benchmark.hub.config or "default").format(subset=SUBSET.get(name))
    hub.add(benchmark.hub.id, {config: {split: [row]}})
    assert [sample.gold for sample in benchmark.samples] == [gold]


def test_mmlu_redux_is_read_from_the_hubs_arrow_files(hub, tmp_path):
    import pyarrow as pa

    row = HUB_ROWS["mmlu_redux"][1]
    table, sink = pa.Table.from_pylist([row | {"error_type": "expert"}, row]), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    name = "anatomy/data-00000-of-00001.arrow"
    hub.add("edinburgh-dawg/mmlu-redux-2.0", files={name: sink.getvalue().to_pybytes()})
    assert [(each.id, each.gold) for each in dataset("mmlu_redux", subsets=["anatomy"]).samples] == [
        ("anatomy/1", "C")
    ]
    (tmp_path / "anatomy").mkdir()
    (tmp_path / name).write_bytes(sink.getvalue().to_pybytes()[:100])
    with pytest.raises(InputError, match="Download it again"):
        dataset("mmlu_redux", path=tmp_path).load()


def test_the_authors_nested_files_are_read(tmp_path):
    asked = {"id": "a", "question": "Who?", "answers": [{"text": "Lee", "answer_start": 0}]}
    document = {"version": "1.1", "data": [{"paragraphs": [{"context": "Lee did.", "qas": [asked]}]}]}
    (tmp_path / "dev-v1.1.json").write_text(json.dumps(document))
    (sample,) = dataset("squad", path=tmp_path).samples
    assert (sample.id, sample.fields, sample.gold) == (
        "a",
        {"passage": "Lee did.", "question": "Who?"},
        ["Lee"],
    )
    drop = dataset("drop", path=shared("data/drop/drop_dataset_train.json")).samples
    assert (len(drop), drop[0].id[:8], drop[0].gold, drop[2].gold) == (541, "f16c0ee7", ["3"], ["28-yard"])


def test_opencompasss_files_are_read():
    trivia = dataset("triviaqa", path=shared("data/opencompass/data/triviaqa")).samples
    asked = 'What was the name of the "girl with kaleidoscope eyes" in a Beatles song?'
    assert [sample.gold[1] for sample in trivia if sample.fields["question"] == asked] == ["Lucy"]
    natural = dataset("nq_open", path=shared("data/opencompass/data/nq")).samples
    assert (len(trivia), len(natural), natural[1].gold) == (300, 300, ["May 18 , 2018"])


@pytest.mark.parametrize(
    "name, path",
    [
        ("nq_open", "triviaqa"),
        ("triviaqa", "nq_open/NQ-open.dev.jsonl"),
        ("triviaqa", "gsm8k/test.jsonl"),
        ("squad", "squad/dev-v2.0.jsonl.gz"),
        ("drop", "nq_open/NQ-open.dev.jsonl"),
        ("wikitext", "drop/license.txt"),
    ],
)
def test_another_sets_file_is_refused(name, path):
    with pytest.raises(InputError, match=r"dataset\.path|Use dataset="):
        dataset(name, path=shared(f"data/{path}")).load()


@pytest.mark.slow
def test_mmlu_redux_gives_the_authors_figures():
    recorded = defaultdict(list)
    with shared("data/mmlu_redux/helm_answers.csv").open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            recorded[row["subject"]].append(row)
    everything = dataset("mmlu_redux", path=shared("data/mmlu_redux"), error_free=False).samples
    sound = dataset("mmlu_redux", path=shared("data/mmlu_redux")).samples
    for model, expected in {
        "anthropic_claude-3-5-sonnet-20240620": (4929, 4725, 88.5888),
        "openai_gpt-4o-2024-05-13": (4788, 4592, 86.1534),
    }.items():
        right, by_subject = {}, defaultdict(list)
        for sample in everything:
            reply = recorded[sample.subset][int(sample.id.partition("/")[2])][model]
            right[sample.id] = Choice(fuzzy=False).score(sample, pair(reply, None)[1]).score
        for sample in sound:
            by_subject[sample.subset].append(right[sample.id])
        mean = round(100 * fmean(map(fmean, by_subject.values())), 4)
        assert (sum(right.values()), sum(map(sum, by_subject.values())), mean) == expected
    assert (len(everything), len(sound)) == (5700, 5330)


def test_wikitext_is_respaced_and_counted_as_it_was_written(tmp_path):
    article = ' = Lee = \n \n = = Life = = \n Lee \'s 1 @,@ 000 well @-@ known " songs " ( 1950 ) . \n'
    (tmp_path / "wiki.test.raw").write_text(f" \n{article} \n = Ann = \n")
    first, _ = dataset("wikitext", path=tmp_path).samples
    assert first.fields["text"] == ' = Lee =\n\n== Life ==\nLee\'s 1,000 well-known "songs" (1950).\n'
    details = {"labels": [None], "tokens": [10], "continuations": [first.fields["text"]]}
    prediction = pair("", None, logprobs=[-25.0], details=details)[1]
    figures = {
        each.metric: each.value for each in LogLikelihood().overall([(first, prediction)], [], tmp_path)
    }
    assert first.fields["original_size"] == {"words": 25, "bytes": len(article) + 1}
    assert figures["word_perplexity"] == pytest.approx(2.71828, abs=1e-4)


def test_wikitext_says_that_generating_gives_no_score(tmp_path):
    (tmp_path / "wiki.test.raw").write_text(" = Lee = \n Lee sang . \n")
    parts = {"model": HuggingFace(name="unused"), "dataset": dataset("wikitext", path=tmp_path)}
    assert "generating gives no score" in Job(**parts).notes()[-1]
    others = [*Job(**parts).notes(load_run=True), *Job(**parts, inferencer=PPLInferencer()).notes()]
    assert not any("no score" in note for note in others)
