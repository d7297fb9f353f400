from itertools import combinations, islice, takewhile

import pytest

from hbench.datasets import AzureTrace, BurstGPTTrace, MooncakeTrace
from hbench.errors import InputError
from hbench.files.tokenizer import load_tokenizer
from tests.support import read_jsonl, shared, write_jsonl
from tests.support.server import prompt_of

GPT2 = "openai-community/gpt2"
AZURE_HEADER = "TIMESTAMP,ContextTokens,GeneratedTokens\n"


def line(timestamp, input_length=10, output_length=3, **more):
    return {"timestamp": timestamp, "input_length": input_length, "output_length": output_length} | more


def replayed(trace, count, salt="salt"):
    return list(islice(trace.workload(salt, count), count))


@pytest.fixture
def mooncake(tmp_path):
    return lambda *rows, **more: MooncakeTrace(path=str(write_jsonl(tmp_path / "a.jsonl", rows)), **more)


def in_common(first, second):
    return len(list(takewhile(lambda pair: pair[0] == pair[1], zip(first, second, strict=False))))


def test_the_real_mooncake_trace_keeps_its_times_lengths_and_shared_blocks():
    path = shared("data/mooncake_trace/conversation_trace.jsonl")
    rows, trace = read_jsonl(path), MooncakeTrace(path=str(path), tokenizer=GPT2)

    def blocks(a, b):
        return in_common(rows[a]["hash_ids"], rows[b]["hash_ids"])

    chosen = [0, 1, *next(pair for pair in combinations(range(200), 2) if blocks(*pair) > 3)]
    sent = replayed(trace, max(chosen) + 1)
    ids = {at: load_tokenizer(GPT2).encode(sent[at].fields["question"]).ids for at in chosen}

    assert [(each.at_s, each.input_len, each.max_out_len) for each in trace.samples] == [
        (row["timestamp"] / 1000, row["input_length"], row["output_length"]) for row in rows
    ]
    assert [len(ids[at]) for at in chosen] == [rows[at]["input_length"] for at in chosen]
    for a, b in combinations(ids, 2):
        assert in_common(ids[a], ids[b]) == min(512 * blocks(a, b), len(ids[a]), len(ids[b]))


def test_the_real_azure_trace_starts_at_zero():
    trace = AzureTrace(path=str(shared("data/azure_llm_trace/AzureLLMInferenceTrace_conv.csv")))

    first = [
        (each.at_s, len(each.fields["question"].split()), each.max_out_len) for each in replayed(trace, 3)
    ]

    assert first == [(0, 374, 44), (4.314579, 396, 109), (4.541877, 879, 55)]
    assert trace.workload_size() == 2000


def test_an_azure_trace_may_be_saved_by_a_spreadsheet(tmp_path):
    text = "Export\r\ntimestamp ;context tokens;Generated_Tokens\r\n"
    text += "2024-05-10T01:00:00.5+01:00;7.0;0\r\n2024-05-10 00:00:00+00:00; 5 ;2\r\n"
    (tmp_path / "a.CSV").write_bytes(text.encode("utf-16"))
    trace = AzureTrace(path=str(tmp_path / "a.CSV"))

    assert [(each.at_s, each.input_len, each.max_out_len) for each in trace.samples] == [
        (0, 5, 2),
        (0.5, 7, 1),
    ]
    assert all(
        word in str(trace.notes(load_run=True)) for word in ("above its header", "sorted", "no tokens")
    )


def test_a_window_is_cut_shifted_and_clipped(mooncake):
    rows = [line(5000), line(6000), line(7500, 99, 99), line(8000)]
    trace = mooncake(*rows, start_s=1, end_s=3, max_input_len=20, max_output_len=4)

    assert [(each.at_s, each.input_len, each.max_out_len) for each in trace.samples] == [
        (0, 10, 3),
        (1.5, 20, 4),
    ]
    assert "1 row cut" in trace.notes(load_run=True)[0]
    limited = mooncake(*rows, start_s=1, end_s=3, max_input_len=20, max_output_len=4, limit=1)
    assert len(limited.samples) == 1 and "cut" not in limited.notes(load_run=True)[0]
    with pytest.raises(InputError, match="within its 3 s"):
        mooncake(*rows, start_s=9).load()


def test_each_lap_and_salt_has_new_words(mooncake):
    trace = mooncake(line(0, hash_ids=[1]), line(2000, hash_ids=[1]), line(4000, input_text="as written"))

    sent = replayed(trace, 6)
    texts = [each.fields["question"] for each in sent]

    assert [each.at_s for each in sent] == [0, 2, 4, 6, 8, 10]
    assert texts[0] == texts[1] != texts[3] == texts[4]
    assert texts[2] == "as written"
    assert replayed(trace, 1, "other")[0].fields["question"] != texts[0]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (line("soon"), "column 'timestamp': 'soon' is not a number"),
        (line(None), "column 'timestamp': has no value"),
        (line(1, 0), "column 'input_length'"),
        (line(1, 10**8), "column 'input_length': .* over the limit"),
        (line(1, 10, -1), "column 'output_length'"),
        (line(1, 2000, hash_ids=[1]), "column 'hash_ids': .*dataset.block_len"),
        (line(1, hash_ids=["x"]), "column 'hash_ids'"),
        (line(1, hash_ids=7), "column 'hash_ids'"),
    ],
)
def test_a_wrong_mooncake_row_is_refused(mooncake, row, message):
    with pytest.raises(InputError, match=f"a.jsonl, line 2, {message}"):
        mooncake(line(0), row).load()


@pytest.mark.parametrize("moment", ["15:46.7", "01/02/2024 10:00:00", "2024-01-02 10:00", "45246.76"])
def test_a_time_that_a_spreadsheet_mangled_is_refused(tmp_path, moment):
    (tmp_path / "a.csv").write_text(f"{AZURE_HEADER}{moment},5,5\n")

    with pytest.raises(InputError, match="line 2, column 'TIMESTAMP'"):
        AzureTrace(path=str(tmp_path / "a.csv")).load()


@pytest.mark.parametrize(
    ("times", "unit"),
    [
        (("10", "10.5"), None),
        (("1700000000.25", "1700000000.75"), None),
        (("45246.5", "45247"), "s"),
        (("1700000000000", "1700000000500"), "ms"),
        (("1700000000000000", "1700000000500000"), "us"),
    ],
)
def test_times_may_be_numbers(tmp_path, times, unit):
    (tmp_path / "a.csv").write_text(AZURE_HEADER + "".join(f"{time},5,5\n" for time in times))
    trace = AzureTrace(path=str(tmp_path / "a.csv"), time_unit=unit)

    assert [each.at_s for each in trace.samples] == [0, 0.5]
    assert ("read as seconds" in str(trace.notes(load_run=True))) == (unit is None)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1700000000000,5,5", "dataset.time_unit"),
        ("10,5,5\n2024-01-02 10:00:00,5,5", "line 3, column 'TIMESTAMP'"),
        ("2024-01-02 10:00:00,5,5\n10,5,5", "line 3, column 'TIMESTAMP'"),
        ("10,0,5", "line 2, column 'ContextTokens'"),
        ("10,0,0", "no request to replay"),
    ],
)
def test_a_doubtful_azure_row_is_refused(tmp_path, rows, message):
    (tmp_path / "a.csv").write_text(f"{AZURE_HEADER}{rows}\n")

    with pytest.raises(InputError, match=message):
        AzureTrace(path=str(tmp_path / "a.csv")).load()


def test_burstgpt_is_filtered_and_loses_its_failed_requests(tmp_path):
    (tmp_path / "a.csv").write_text(
        "Timestamp,Session ID,Elapsed time,Model,Request tokens,Response tokens,Total tokens,Log Type\n"
        "100.0,a,3,ChatGPT,40,4,44,Conversation log\n102.0,,0,GPT-4,9,0,9,API log\n"
        "103.0,,1,GPT-4,20,2,22,API log\n104.0,,0,ChatGPT,0,0,0,API log\n"
        "107.5,b,2,GPT-4,30,3,33,Conversation log\n"
    )

    def read(**settings):
        trace = BurstGPTTrace(path=str(tmp_path / "a.csv"), **settings)
        return [(each.at_s, each.input_len, each.max_out_len) for each in trace.samples], trace

    requests, trace = read()
    assert requests == [(0, 40, 4), (3, 20, 2), (7.5, 30, 3)]
    assert "2 rows left out" in trace.notes(load_run=True)[0]
    assert "1 row left out" in read(limit=2)[1].notes(load_run=True)[0]
    assert read(model="GPT-4")[0] == [(0, 20, 2), (4.5, 30, 3)]
    assert read(model="GPT-4", log_type="API log")[0] == read(model="GPT-4", end_s=5)[0] == [(0, 20, 2)]
    with pytest.raises(InputError, match=r"dataset\.model=GPT-5\. Choose from .*ChatGPT"):
        read(model="GPT-5")


def test_a_trace_is_replayed_at_its_times_and_only_as_a_load_run(hbench, serve):
    server = serve()
    write_jsonl("a.jsonl", [line(0, 4, 2), line(400, 6, 3)])
    command = [*server.arguments, "dataset=mooncake", "dataset.path=a.jsonl"]

    assert "mode=perf" in hbench(*command, status=2).stderr
    assert server.bodies == []
    shown = hbench(*command, "mode=perf", "dry_run=true").stdout
    assert len(shown.split("--- user\n")[1].splitlines()[0].split()) == 4
    first, second = sorted(hbench(*command, "mode=perf").predictions, key=lambda each: each["id"])

    assert sorted((len(prompt_of(body).split()), body["max_tokens"]) for body in server.bodies) == [
        (4, 2),
        (6, 3),
    ]
    due_s = [each["timings"]["sent_s"] - each["timings"]["queued_ms"] / 1e3 for each in (first, second)]
    assert due_s[1] - due_s[0] == pytest.approx(0.4, abs=0.01)
