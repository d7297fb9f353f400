"""In-context examples, fitting them to a window, and dry runs."""

import pickle
import random
from dataclasses import dataclass

import pytest

from hbench.datasets import Dataset
from hbench.errors import InputError
from hbench.models.base import _LengthEstimator
from hbench.prompts import BM25Retriever, EmbeddingRetriever, FixedRetriever, RandomRetriever, Retriever
from hbench.records import Sample
from tests.support import free_port, shared, write_jsonl
from tests.support.tiny import byte_tokenizer

QUESTIONS = [
    "What does a puppy eat?",
    "What is the capital of France?",
    "How do plants make sugar?",
    "Which food is good for dogs?",
    "What is the capital of Peru?",
    "中国的首都是哪里",
    "法国的首都是哪里",
]


def rows(questions, **fields):
    return [
        Sample(id=str(n), fields={"question": q}, gold=f"a{n}", **fields) for n, q in enumerate(questions)
    ]


@dataclass(kw_only=True)
class Listed(Dataset):
    test: list
    train: list | None = None

    def load(self):
        return self.test

    def examples(self, subset):
        return self.train


def chosen(retriever, **dataset):
    bound = retriever.bind(Listed(**{"test": rows(QUESTIONS)} | dataset), None, lambda request: True)
    bound = pickle.loads(pickle.dumps(retriever.bind(bound.dataset, None, bool)))
    return [[int(example.id) for example in bound.examples(sample)] for sample in bound.samples]


class Everything(Retriever):
    def retrieve(self, sample, pool):
        return list(pool)


@pytest.mark.parametrize(
    "retriever", [FixedRetriever(k=6), RandomRetriever(k=6), BM25Retriever(k=6), Everything()]
)
@pytest.mark.parametrize("train", [None, rows(QUESTIONS)])
def test_a_sample_is_never_its_own_example(retriever, train):
    for own, examples in enumerate(chosen(retriever, train=train)):
        assert sorted(examples) == [n for n in range(7) if n != own]


def test_a_repeated_question_is_no_example_but_a_shared_id_is():
    assert chosen(FixedRetriever(k=1), test=rows(["same", "same", "other"])) == [[2], [2], [0]]
    assert chosen(FixedRetriever(k=1), test=rows(["new"]), train=rows(QUESTIONS)) == [[0]]


def test_examples_come_from_the_samples_own_subset():
    samples = [each.replace(subset="odd" if int(each.id) % 2 else "even") for each in rows(QUESTIONS)]
    assert chosen(FixedRetriever(k=2), test=samples)[:2] == [[2, 4], [3, 5]]


def test_fixed_ids():
    assert chosen(FixedRetriever(ids=[4, 1]))[:2] == [[4, 1], [4]]
    with pytest.raises(InputError, match=r"retriever\.ids has 7, but there are 7"):
        chosen(FixedRetriever(ids=[7]))


def test_random_examples_depend_on_the_seed_and_not_on_the_limit():
    drawn = chosen(RandomRetriever(k=3))
    assert chosen(RandomRetriever(k=3), limit=2) == drawn[:2]
    assert chosen(RandomRetriever(k=3, seed=1)) != drawn


def test_bm25_goes_by_words_in_any_script():
    best = chosen(BM25Retriever(k=1))
    assert (best[1], best[4], best[5]) == ([4], [1], [6])
    assert chosen(BM25Retriever(k=1), test=rows(["?", "!", "+"])) == [[1], [0], [0]]


def test_embeddings_go_by_meaning():
    best = chosen(EmbeddingRetriever(k=1))
    assert (best[0], best[3], best[1]) == ([3], [0], [4])


def test_the_meter_agrees_with_counting_the_whole_text():
    tokenizer, meter, draw = byte_tokenizer(), _LengthEstimator(), random.Random(0)
    for _ in range(200):
        text = "".join(draw.choices(["\n", "\n\n", " ", "Answer", " cats.", "中"], k=draw.randint(1, 40)))
        size = len(tokenizer.tokenize(text))
        for room in (size - 9, size - 1, size, size + 9):
            assert meter.within(text, room, lambda part: len(tokenizer.tokenize(part))) == (size <= room)


@pytest.fixture
def questions(tmp_path):
    lines = [{"question": question, "answer": "A"} for question in [*QUESTIONS[:5], "cats. " * 70]]
    return f"dataset.path={write_jsonl(tmp_path / 'questions.jsonl', lines)}"


def test_a_long_prompt_loses_its_last_examples_and_the_summary_counts_it(hbench, serve, questions, tmp_path):
    byte_tokenizer().save_pretrained(tmp_path / "tokenizer")
    server = serve()
    window = ["model.tokenizer=tokenizer", "model.max_seq_len=240", "model.max_out_len=4"]
    result = hbench(*server.arguments, *window, questions, "retriever=fixed", "retriever.k=3")
    *whole, cut = result.predictions
    assert [line.get("dropped_examples", 0) for line in whole] == [0] * 5
    assert cut["dropped_examples"] in (1, 2)
    assert QUESTIONS[0] in cut["prompt"] and QUESTIONS[2] not in cut["prompt"]
    assert any("1 of 6 prompts lost in-context examples" in note["text"] for note in result.summary["notes"])


def test_too_few_examples_are_noted(hbench, serve, questions):
    result = hbench(*serve().arguments, questions, "retriever=random", "retriever.k=9")
    assert any("retriever.k is 9, but some samples had only 5" in n["text"] for n in result.summary["notes"])


def test_a_dry_run_shows_what_a_run_sends_and_sends_nothing(hbench, serve, questions):
    server = serve()
    command = [*server.arguments, questions, "retriever=bm25", "retriever.k=1", "repeats=2"]
    dry = hbench(*command, "dry_run=true")
    assert (server.bodies, dry.run_dir.exists()) == ([], False)
    assert "12 requests" in dry.stdout
    hbench(*command, "load.concurrency=1")
    assert f"--- user\n{server.bodies[0]['messages'][0]['content']}\n" in dry.stdout


@pytest.mark.parametrize(
    ("arguments", "shown"),
    [
        (["model=vllm_api"], "48 requests"),
        (["model=vllm_completions", "inferencer=ppl", "dataset.limit=1"], 'scored: " A", " B"'),
        (["model=vllm_api", "dataset=synthetic", "mode=perf", "load.requests=77"], "77 requests"),
    ],
)
def test_a_dry_run_needs_no_server(hbench, arguments, shown):
    assert shown in hbench(*arguments, f"model.url=127.0.0.1:{free_port()}", "dry_run=true").stdout


def test_all_of_mmlu_is_built_five_shot(hbench):
    result = hbench("model=vllm_api", "dataset=mmlu", f"dataset.path={shared('data/mmlu')}", "dry_run=true")
    assert "14042 requests" in result.stdout
    assert result.stdout.split("===")[1].count("Answer:") == 6
