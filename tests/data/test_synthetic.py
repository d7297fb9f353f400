from collections import Counter
from itertools import islice
from statistics import fmean, stdev

import pytest
from tokenizers import Tokenizer, models, normalizers, pre_tokenizers, trainers

from hbench.datasets import Custom, Synthetic
from hbench.errors import InputError
from hbench.files.tokenizer import load_tokenizer
from tests.support import ROOT
from tests.support.server import prompt_of

GPT2 = "openai-community/gpt2"
REAL = [GPT2, "google/flan-t5-small", "sentence-transformers/all-MiniLM-L6-v2"]


@pytest.fixture(scope="module")
def unusual(tmp_path_factory):
    """Tokenizers in which a word is not a token: of bytes, and one whose tokens run across spaces."""
    folder = tmp_path_factory.mktemp("tokenizers")
    words = (ROOT / "hbench/datasets/bundled/words.txt").read_text()
    texts = [words, *(sample.fields["question"] for sample in Custom().samples)]
    for name, size in (("bytes", 0), ("spanning", 700)):
        tokenizer = Tokenizer(models.BPE())
        if name == "bytes":
            tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
        else:
            tokenizer.normalizer = normalizers.Sequence(
                [normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")]
            )
        alphabet = pre_tokenizers.ByteLevel.alphabet()
        trainer = trainers.BpeTrainer(vocab_size=size, initial_alphabet=alphabet, show_progress=False)
        tokenizer.train_from_iterator(texts, trainer)
        tokenizer.save(str(folder / name))
    return folder


def drawn(count, salt="salt", **settings):
    return list(islice(Synthetic(**settings).workload(salt, count), count))


def tokens(tokenizer, sample):
    return load_tokenizer(tokenizer).encode(sample.fields["question"], add_special_tokens=False).ids


@pytest.mark.parametrize("name", [*REAL, "bytes", "spanning"])
def test_prompts_have_exactly_their_length_in_any_tokenizer(unusual, name):
    tokenizer = name if "/" in name else str(unusual / name)
    samples = [
        *drawn(100, tokenizer=tokenizer, input_len={"kind": "uniform", "min": 1, "max": 40}),
        *drawn(20, tokenizer=tokenizer, input_len=100, prefix_len=60),
        *drawn(1, tokenizer=tokenizer, input_len=8000),
    ]

    assert [len(tokens(tokenizer, sample)) for sample in samples] == [sample.input_len for sample in samples]


@pytest.mark.parametrize("tokenizer", REAL)
def test_prompts_made_without_a_tokenizer_are_exact_in_the_usual_ones(tokenizer):
    assert {len(tokens(tokenizer, sample)) for sample in drawn(200, input_len=300)} == {300}


def test_the_shared_prefix_is_shared_and_the_rest_is_not():
    ids = [tokens(GPT2, each) for each in drawn(200, tokenizer=GPT2, input_len=64, prefix_len=48, prefixes=3)]

    assert len({tuple(each[:48]) for each in ids}) == len({tuple(each[:4]) for each in ids}) == 3
    assert len({tuple(each[48:52]) for each in ids}) == 200


def test_the_salt_changes_the_words_and_the_seed_the_lengths():
    shape = {"input_len": {"kind": "uniform", "min": 32, "max": 99}, "prefix_len": 16}
    first, other = drawn(50, "a", **shape), drawn(50, "b", **shape)

    assert first == drawn(50, "a", **shape)
    assert [each.input_len for each in first] == [each.input_len for each in other]
    assert first[0].fields["question"][:16] != other[0].fields["question"][:16]
    assert [each.input_len for each in first] != [each.input_len for each in drawn(50, "a", seed=1, **shape)]


def test_no_two_of_a_large_runs_prompts_start_alike():
    assert len({each.fields["question"] for each in drawn(40_960, input_len=8)}) == 40_960


def lengths(**distribution):
    return [sample.max_out_len for sample in drawn(5000, input_len=1, output_len=distribution)]


def test_lengths_follow_their_distribution():
    assert set(lengths(kind="uniform", min=5, max=9)) == {5, 6, 7, 8, 9}

    gaussian = lengths(kind="gaussian", mean=200, std=20)
    assert (fmean(gaussian), stdev(gaussian)) == pytest.approx((200, 20), abs=1)
    assert set(lengths(kind="gaussian", mean=10, std=50, min=9, max=11)) == {9, 10, 11}

    zipf = Counter(lengths(kind="zipf", alpha=2, min=10, max=12))
    assert [zipf[length] / 5000 for length in (10, 11, 12)] == pytest.approx(
        [36 / 49, 9 / 49, 4 / 49], abs=0.02
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"input_len": 0}, "input_len=0 is not allowed"),
        ({"input_len": 10**9}, "10,000,000"),
        ({"output_len": "long"}, "output_len={kind:uniform"),
        ({"input_len": {"min": 1, "max": 2}}, "kind is missing"),
        ({"input_len": {"kind": "gausian"}}, "Did you mean gaussian"),
        ({"input_len": {"kind": "uniform", "min": 9, "max": 3}}, "min=9 is above"),
        ({"input_len": {"kind": "uniform", "min": 1, "max": 3, "mean": 2}}, "mean is no setting"),
        ({"input_len": {"kind": "zipf", "max": 3}}, "needs alpha"),
        ({"input_len": {"kind": "zipf", "max": 3, "alpha": -1}}, "above 0"),
        ({"input_len": {"kind": "gaussian", "mean": 99, "std": 1, "max": 9}}, "outside 1 to 9"),
        ({"input_len": 10, "prefix_len": 11}, "as short as 10"),
    ],
)
def test_an_impossible_workload_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Synthetic(**settings)


def test_each_run_has_new_prompts_unless_the_salt_is_fixed(hbench, serve):
    server = serve()

    def run(*arguments):
        server.bodies.clear()
        shape = ["dataset.input_len={kind:uniform,min:8,max:20}", "dataset.output_len=5", "load.requests=6"]
        result = hbench(*server.arguments, "dataset=synthetic", "mode=perf", *shape, *arguments)
        return set(map(prompt_of, server.bodies)), str(result.summary["notes"])

    (first, unsure), (second, _) = run(), run()
    fixed, exact = run("load.salt=x", f"model.tokenizer={GPT2}")

    assert len(first | second) == 12
    assert fixed == run("load.salt=x", f"model.tokenizer={GPT2}")[0]
    assert ("common English words" in unsure, f"exact in the tokens of {GPT2}" in exact) == (True, True)
    assert {(body["max_tokens"], body["ignore_eos"]) for body in server.bodies} == {(5, True)}
