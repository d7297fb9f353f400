import json
from collections import Counter
from itertools import islice
from pathlib import Path

import pytest

from hbench.datasets import Custom
from hbench.errors import InputError
from tests.support import write_jsonl
from tests.support.server import prompt_of

ROWS = [{"question": f"q{n}", "answer": n, "max_tokens": 50 + n} for n in range(10)]


def shares(*pairs):
    return {"output_config": {"method": "percentage", "params": {"percentage_distribute": pairs}}}


def uniform(least, most):
    return {"output_config": {"method": "uniform", "params": {"min_value": least, "max_value": most}}}


@pytest.fixture
def sent(tmp_path):
    def sent(meta, count=None, name="a.jsonl.meta.json", **settings):
        path = write_jsonl(tmp_path / "a.jsonl", ROWS)
        (tmp_path / name).write_bytes(meta if isinstance(meta, bytes) else json.dumps(meta).encode())
        dataset = Custom(path=str(path), **settings)
        dataset.check(load_run=True)
        return list(islice(dataset.workload("salt", count), count or dataset.workload_size()))

    return sent


def ids(samples):
    return [int(sample.id) for sample in samples]


def test_request_count_takes_the_first_rows_or_cycles(sent):
    assert ids(sent({})) == list(range(10))
    assert ids(sent({"request_count": "4"})) == [0, 1, 2, 3]
    assert ids(sent({"request_count": 13})) == [*range(10), 0, 1, 2]
    assert len(sent({"request_count": 4}, count=7)) == 7


def test_shuffle_permutes_the_first_rows_and_random_draws_from_all(sent):
    shuffle, random = ({"request_count": 6, "sampling_mode": mode} for mode in ("shuffle", "random"))

    assert sorted(ids(sent(shuffle))) == list(range(6)) != ids(sent(shuffle))
    assert len(set(ids(sent(random)))) == 6 <= max(ids(sent(random)))
    assert sent(random) == sent(random) != sent(random, seed=1)
    assert Counter(ids(sent(shuffle, count=23))) == Counter([*range(10), *range(10), 0, 1, 2])


@pytest.mark.parametrize(
    ("pairs", "count", "expected"),
    [
        ([[32, 0.75], [256, 0.25]], 20, {32: 15, 256: 5}),
        ([["1", "0.29"], [2, 0.71]], 100, {1: 29, 2: 71}),
        ([[1, 0.1], [2, 0.2], [3, 0.7]], 10, {1: 1, 2: 2, 3: 7}),
        ([[1, 1 / 3], [2, 1 / 3], [3, 1 / 3]], 9, {1: 3, 2: 3, 3: 3}),
        ([[1, 0.5], [2, 0.5]], 7, {1: 3, 2: 4}),
    ],
)
def test_shares_are_exact(sent, pairs, count, expected):
    assert Counter(sample.max_out_len for sample in sent(shares(*pairs), count)) == expected


def test_drawn_lengths_are_mixed_seeded_and_held(sent):
    lengths = [sample.max_out_len for sample in sent(shares([1, 0.5], [2, 0.5]), 40)]

    assert set(lengths[:20]) == {1, 2}
    assert {(each.max_out_len, each.ignore_eos) for each in sent(uniform("3", 5), 99)} == {
        (3, True),
        (4, True),
        (5, True),
    }
    assert sent(uniform(1, 999)) == sent(uniform(1, 999)) != sent(uniform(1, 999), seed=1)
    assert not sent(uniform(3, 5), ignore_eos=False)[0].ignore_eos
    assert [(each.max_out_len, each.ignore_eos) for each in sent({}, 2)] == [(50, False), (51, False)]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_it_may_be_saved_by_any_editor(sent, encoding):
    text = '{\r\n "Request_Count ": " 3.0 ",\r\n "sampling_mode": "Default "\r\n}\r\n'

    assert ids(sent(text.encode(encoding), name="a.jsonl.META.json")) == [0, 1, 2]


@pytest.mark.parametrize(
    ("meta", "message"),
    [
        (b"", "line 1, column 1: the file is empty"),
        (
            b'{\n"request_count": 3,\n}',
            "line (3, column 1|2, column 19): not valid JSON",
        ),  # as Python 3.13 has it
        (b'{"request_count": 3, "request_count": 4}', "is there twice"),
        ([], "is not an object"),
        ({"requests_count": 3}, "Did you mean request_count"),
        *(
            ({"request_count": bad}, "request_count: .* from 1 to 10,000,000")
            for bad in (0, "ten", 2.5, True, 10**7 + 1)
        ),
        ({"sampling_mode": "shufle"}, "Did you mean shuffle"),
        ({"output_config": {"method": "uniform"}}, "params is missing"),
        ({"output_config": {"method": "zipf", "params": {}}}, "output_config.method"),
        (uniform(9, 3), "min_value 9 is above"),
        (uniform(0, 3), "params.min_value"),
        (shares([1, 0.5], [2, 0.4]), "add up to 0.9"),
        (shares([1, 75], [2, 25]), "Write 25% as 0.25"),
        (shares(1, 2), "not a list of pairs"),
        (shares(), "add up to 0"),
    ],
)
def test_a_wrong_file_is_refused(sent, meta, message):
    with pytest.raises(InputError, match=f"a.jsonl.meta.json.*{message}"):
        sent(meta)


def test_it_shapes_only_load_runs_and_answers_stay_with_their_questions(hbench, serve):
    server = serve(lambda body: prompt_of(body).split("q")[-1].split()[0])
    write_jsonl("a.jsonl", ROWS)
    Path("load.json").write_text(
        json.dumps({"request_count": "8", "sampling_mode": "random"} | uniform(7, 7))
    )
    command = [
        *server.arguments,
        "dataset.path=a.jsonl",
        "dataset.meta_path=load.json",
        "model.max_out_len=99",
    ]

    accuracy = hbench(*command)
    assert sorted(body["max_tokens"] for body in server.bodies) == list(range(50, 60))
    assert "load.json shapes only mode=perf" in str(accuracy.summary["notes"])

    server.bodies.clear()
    load = hbench(*command, "mode=perf", "run_dir=load")
    assert [body["max_tokens"] for body in server.bodies] == [7] * 8
    assert (load.headline["value"], load.headline["n"]) == (100, 8)

    Path("load.json").write_text("{}")
    assert "changed" in hbench(*command, "mode=perf", "run_dir=load", status=2).stderr
