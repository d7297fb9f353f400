import json
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hbench._settings import digest
from hbench.datasets import AzureTrace, Custom, MooncakeTrace, Multimodal, ShareGPT
from hbench.datasets.meta import read_meta
from hbench.errors import InputError
from hbench.files import read_rows
from hbench.models import Replay
from tests.data.forms import SAME, as_csv, as_jsonl

pytestmark = pytest.mark.slow

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=[HealthCheck.too_slow],
)

awkward = st.sampled_from([*",;\t|\n\"'\\{}[]# 0.\u2028\x85\x1c", "None", "NA", "é", "中", "😀", "sep="])
plain = st.characters(exclude_categories=["Cs"], exclude_characters="\0\r")
cells = st.lists(awkward | plain, min_size=1, max_size=8).map("".join).map(str.strip).filter(bool)
values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-2, 600)
    | st.floats()
    | cells
    | st.sampled_from(["A", "user", "[1]"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["role", "content", "name", "text", "method", "params", "A"]), inner, max_size=3
        )
    ),
    max_leaves=6,
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("properties")
    (folder / "a.png").write_bytes(b"picture")
    return folder


@seeded
@given(
    rows=st.lists(st.tuples(cells, cells), min_size=1, max_size=4),
    separator=st.sampled_from(",;\t|"),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"]),
    title=st.sampled_from(["", "\n", "Quiz, week 2; final\n\n"]),
)
def test_any_text_survives_any_csv_dialect(folder, rows, separator, line_end, encoding, title):
    text = title + as_csv([("Question", "answer "), *rows], delimiter=separator)
    (folder / "a.csv").write_bytes(text.replace("\n", line_end).encode(encoding))

    assert [
        (each.fields["question"], each.gold) for each in Custom(path=str(folder / "a.csv")).samples
    ] == rows


@seeded
@given(
    records=st.lists(st.dictionaries(cells, values, max_size=3), max_size=4),
    array=st.booleans(),
    escaped=st.booleans(),
    indent=st.sampled_from([None, 2]),
)
def test_any_records_survive_any_json_layout(folder, records, array, escaped, indent):
    options = {"ensure_ascii": escaped, "indent": indent}
    (folder / "a.json").write_text(as_jsonl([records] if array else records, **options), "utf-8")

    assert json.dumps([row.values for row in read_rows(folder / "a.json")]) == json.dumps(records)


@settings(seeded, max_examples=300)
@given(
    name=st.sampled_from(sorted(SAME)), at=st.floats(0, 1), cut=st.integers(0, 40), put=st.binary(max_size=4)
)
def test_a_damaged_file_is_read_or_refused_and_never_crashes(folder, name, at, cut, put):
    data = SAME[name] if isinstance(SAME[name], bytes) else SAME[name].encode()
    place = int(at * len(data))
    (folder / name).write_bytes(data[:place] + put + data[place + cut :])

    with suppress(InputError):
        assert digest(Custom(path=str(folder / name)).samples)


def _dataset(kind):
    return lambda path: digest(kind(path=str(path)).samples)


SOUND = [
    (_dataset(Custom), {"id": 1, "question": "q", "A": "a", "B": "b", "answer": "A", "max_tokens": 1}),
    (_dataset(Custom), {"question": "q", "options": ["a", "b"], "answer": "A", "subset": "s", "other": 1}),
    (_dataset(Multimodal), {"question": "q", "type": "image", "path": ["a.png"], "answer": "a"}),
    (_dataset(ShareGPT), {"messages": [{"role": "user", "content": "q"}], "answer": "a"}),
    (_dataset(MooncakeTrace), {"timestamp": 0, "input_length": 1, "output_length": 1, "hash_ids": [1]}),
    (_dataset(AzureTrace), {"timestamp": "2024-01-01 00:00:00", "context_tokens": 1, "generated_tokens": 1}),
    (read_meta, {"request_count": 1, "sampling_mode": "random", "output_config": None}),
    (
        lambda path: Replay(path=str(path)).check(),
        {"id": 0, "repeat": 0, "prediction": "a", "turns": None, "tool_calls": None, "finish_reason": None},
    ),
]


@pytest.mark.parametrize(("read", "record"), SOUND)
@seeded
@given(data=st.data())
def test_any_value_in_any_column_is_read_or_refused_and_never_crashes(folder, read, record, data):
    (folder / "a.json").write_text(json.dumps(record))
    read(folder / "a.json")
    changed = record | {data.draw(st.sampled_from(sorted(record))): data.draw(values)}
    (folder / "a.json").write_text(json.dumps(changed))

    with suppress(InputError):
        read(folder / "a.json")
