"""Nothing is lost, and nothing is reused that should not be."""

import asyncio
import json
import shlex
import signal
from pathlib import Path

import pytest
from aiohttp import web

from hbench.errors import InputError
from hbench.store.jsonl import Appender, read_lines
from tests.support import read_jsonl, wait_until, write_jsonl
from tests.support.server import prompt_of
from tests.support.sums import number_in, solve, write_sums


@pytest.fixture
def server(serve):
    return serve(lambda body: solve(prompt_of(body)))


@pytest.fixture
def command(hbench, server):
    return [*server.arguments, write_sums(6), "run_dir=run"]


def asked(server):
    """The samples sent since the last call."""
    bodies, server.bodies = server.bodies, []
    return sorted(number_in(prompt_of(body)) for body in bodies)


def predictions_file(hbench):
    return next(hbench.folder.glob("run/predictions/*/*.jsonl"), None)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("how", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 130), (signal.SIGKILL, -9)]
)
def test_only_what_is_missing_is_sent_after_a_stop(hbench, server, command, how, status):
    async def stall_the_last(body):
        await asyncio.sleep(600 if number_in(prompt_of(body)) > 4 else 0)
        return solve(prompt_of(body))

    honest, server.answer = server.answer, stall_the_last
    process = hbench.spawn(*command)
    wait_until(lambda: (file := predictions_file(hbench)) and file.read_bytes().count(b"\n") == 4)
    process.send_signal(how)
    stopped = hbench.finish(process, status)
    server.answer, server.bodies = honest, []

    shown = stopped.stderr.partition("To resume: hbench ")[2].partition("\n")[0]
    result = hbench(*(command if how == signal.SIGKILL else shlex.split(shown)))

    assert "Traceback" not in stopped.stderr
    assert (asked(server), result.headline["correct"], len(result.predictions)) == ([5, 6], 6, 6)


def test_only_what_failed_is_sent_again_and_then_nothing(hbench, server, command):
    honest = server.answer
    server.answer = lambda body: web.Response(status=400) if "3 + 3" in prompt_of(body) else honest(body)
    assert hbench(*command, status=1).headline["failed"] == 1
    server.answer, server.bodies = honest, []

    assert (hbench(*command).headline["correct"], asked(server)) == (6, [3])
    assert (len(hbench(*command).predictions), asked(server)) == (6, [])


@pytest.mark.parametrize(("lost_bytes", "again"), [(1, []), (2, [6]), (60, [6])])
def test_a_torn_last_line(hbench, server, command, lost_bytes, again):
    hbench(*command)
    file, server.bodies = predictions_file(hbench), []
    file.write_bytes(file.read_bytes()[:-lost_bytes])

    result = hbench(*command)

    assert (asked(server), result.headline["correct"], len(result.predictions)) == (again, 6, 6)


def test_a_file_cut_at_any_byte_can_be_read_and_added_to(tmp_path):
    records, path = [{"text": "四十二 🙂"}, {"text": "a\nb"}], tmp_path / "lines.jsonl"
    whole = write_jsonl(path, records).read_bytes()
    for length in range(len(whole) + 1):
        path.write_bytes(whole[:length])
        kept = records[: whole[: length + 1].count(b"\n")]
        assert list(read_lines(path, dict)) == kept

        appender = Appender(path)
        appender.add({"text": "\ud800"})
        appender.close()

        assert read_jsonl(path) == [*kept, {"text": "\ufffd"}]


def test_damage_in_mid_file_is_named_not_skipped(tmp_path):
    (path := tmp_path / "lines.jsonl").write_bytes(b"{}\n\0\0\0\n{}\n")

    with pytest.raises(InputError, match="line 2 is damaged"):
        list(read_lines(path, dict))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("model.name=other", 'model.name was "served" and is now "other"'),
        ("model=vllm_completions", "the kind of model was"),
        ("model.temperature=0.5", "model.temperature was 0.0 and is now 0.5"),
        ("model.max_out_len=9", "model.max_out_len was null and is now 9"),
        ("+model.extra_body.min_p=0.1", "model.extra_body was {}"),
        ("dataset.prompt='Q: {question}'", "the prompts"),
        ("dataset.limit=2", "dataset.limit was null and is now 2"),
        ("repeats=2", "repeats was 1"),
        ("seed=3", "seed was 0"),
        ("mode=perf", "it is not a load run"),
        ({"question": "9 + 9"}, "the dataset's rows changed"),
        ({"answer": 0}, "the dataset's answers changed"),
    ],
)
def test_a_change_is_named_and_nothing_is_touched(hbench, server, command, change, named):
    folder = hbench(*command).run_dir
    before, server.bodies = contents(folder), []
    if isinstance(change, dict):
        first, *rest = read_jsonl("sums.jsonl")
        write_jsonl("sums.jsonl", [first | change, *rest])
    else:
        command = [word for word in command if word.split("=")[0] != change.split("=")[0]] + [change]

    assert named in hbench(*command, status=2).stderr
    assert (server.bodies, contents(folder)) == ([], before)


def test_what_cannot_change_an_answer_may_change(hbench, serve, command):
    hbench(*command)
    file = predictions_file(hbench)
    file.write_bytes(b"".join(file.read_bytes().splitlines(keepends=True)[:4]))
    moved = serve(lambda body: solve(prompt_of(body)))
    free = ["model.stream=false", "model.timeout_s=99", "model.retries=1", "load.concurrency=2"]

    result = hbench(*moved.arguments, *command[2:], *free)

    assert (asked(moved), result.headline["correct"]) == ([5, 6], 6)
    assert f"resumed against {moved.url}" in str(result.summary)


@pytest.mark.parametrize("in_full", [False, True])
def test_scoring_again_needs_no_server_and_no_key(hbench, server, command, monkeypatch, in_full):
    monkeypatch.setenv("KEY", "some-long-key")
    command.append("model.api_key_env=KEY")
    hbench(*command, "mode=infer")
    server.close()
    monkeypatch.delenv("KEY")
    first, *rest = read_jsonl("sums.jsonl")
    write_jsonl("sums.jsonl", [first | {"answer": 0}, *rest])

    result = hbench(*(command if in_full else ["run_dir=run"]), "mode=eval")

    assert (result.headline["model"], result.headline["correct"], result.headline["wrong"]) == (
        "served",
        5,
        1,
    )
    assert "answers were changed" in str(result.summary)


def test_other_questions_are_not_scored_against_old_replies(hbench, command):
    hbench(*command)
    write_jsonl("sums.jsonl", reversed(read_jsonl("sums.jsonl")))

    assert "rows changed" in hbench(*command, "mode=eval", status=2).stderr


@pytest.mark.parametrize("mode", ["mode=all", "mode=eval", "mode=viz", "compare"])
def test_a_folder_of_a_newer_format_is_refused_untouched(hbench, command, mode):
    (folder := hbench.folder / "run").mkdir()
    (folder / "run.json").write_text(json.dumps({"format": 2, "entries": "of another shape"}))
    before = contents(folder)

    result = hbench(*(["compare", "run", "run"] if mode == "compare" else [*command, mode]), status=2)

    assert "has format 2" in result.stderr and "Upgrade hbench" in result.stderr
    assert contents(folder) == before


_OUTSIDE = {"format": 1, "entries": [{"model": "m", "dataset": "d", "file": "../../x", "fingerprint": {}}]}


@pytest.mark.parametrize(
    "text", ["", "[]", '{"format": "1"}', '{"format": 1, "entries": 1}', json.dumps(_OUTSIDE)]
)
def test_a_damaged_run_json(hbench, command, text):
    (hbench.folder / "run").mkdir()
    (hbench.folder / "run" / "run.json").write_text(text)

    assert "run.json is damaged" in hbench(*command, status=2).stderr


def test_a_models_name_stays_inside_the_folder(hbench, command):
    result = hbench(*command, "model.name='../../a b/模型'")

    assert (result.headline["model"], len(result.predictions)) == ("../../a b/模型", 6)


def test_two_servers_of_one_name_cannot_change_places(hbench, serve, server):
    other, data = serve(), write_sums(6)
    hbench(f"models={server.url},{other.url}", data, "run_dir=run")
    before = contents(hbench.folder / "run")

    refused = hbench(f"models={other.url},{server.url}", data, "run_dir=run", status=2)

    assert f"would go on at {other.url}" in refused.stderr
    assert f"Its last command: hbench models={server.url},{other.url}" in refused.stderr
    assert contents(hbench.folder / "run") == before


def test_scoring_a_run_that_lacks_replies_gives_the_command_that_sends_them(hbench, server, command):
    answer, server.answer = server.answer, lambda body: web.Response(status=400)
    hbench(*command, status=1)
    server.answer = answer

    hint = hbench("mode=eval", "run_dir=run", status=1).stderr.partition("To resume: hbench ")[2]

    assert hbench(*shlex.split(hint)).headline["correct"] == 6


def test_a_folder_of_runs_is_not_taken_for_a_run(hbench, server):
    hbench(*server.arguments, write_sums(2), "run_dir=all/first")

    assert "inside it: first." in hbench("mode=viz", "run_dir=all", status=2).stderr
    assert "none is none. Check the path." in hbench("mode=eval", "run_dir=none", status=2).stderr


def test_a_hidden_header_is_not_sent_as_stars(hbench, server, command):
    assert "Put the value back" in hbench(*command, "model.headers.X-Team=***", status=2).stderr
    assert not server.bodies


def test_two_sets_of_answers_cannot_change_places(hbench, server):
    for name in "ab":
        write_jsonl(f"{name}.jsonl", [{"question": "Which?", "answer": name}])
    server.answer = lambda body: "a"
    hbench(*server.arguments, "datasets=a.jsonl,b.jsonl", "run_dir=run")

    refused = hbench("mode=eval", "datasets=b.jsonl,a.jsonl", "run_dir=run", status=2)

    assert "a would be scored by the answers of b" in refused.stderr


@pytest.mark.parametrize("flags", [[], ["-m", "seed=1,2"]], ids=["run", "sweep"])
@pytest.mark.parametrize("name", ["summary.json", "summary.csv", "summary.md", "report.html"])
def test_a_users_file_is_not_replaced_by_a_report(hbench, server, flags, name):
    Path("mine").mkdir()
    Path("mine", name).write_text("my own")

    hbench(*flags, *server.arguments, "run_dir=mine", status=2)

    assert Path("mine", name).read_text() == "my own" and not server.bodies


def test_a_users_file_is_not_taken_for_a_stale_summary_or_comparison(hbench, server):
    Path("mine").mkdir()
    for name in ("mine/summary.xlsx", "report.html"):
        Path(name).write_text("my own")

    hbench(*server.arguments, write_sums(1), "run_dir=mine")
    hbench("compare", "mine", "mine", "--out", ".", status=2)

    assert Path("mine/summary.xlsx").read_text() == Path("report.html").read_text() == "my own"


def test_a_byte_order_mark_is_no_damage(tmp_path):
    (tmp_path / "a.jsonl").write_text('{"a": 1}\n{"a": 2}\n', encoding="utf-8-sig")

    assert list(read_lines(tmp_path / "a.jsonl", dict)) == [{"a": 1}, {"a": 2}]


def named_scores(result):
    return {(row["model"], row["dataset"]): row["correct"] for row in result.summary["results"]}


STRICT, LAX = "{path:sums.jsonl,evaluator:exact,label:strict}", "{path:sums.jsonl,evaluator:number,label:lax}"


@pytest.fixture
def wordy(hbench, serve):
    """Right by its number, and wrong by exact match."""
    write_sums(6)
    return serve(lambda body: f"It makes {2 * number_in(prompt_of(body))} in all")


@pytest.mark.parametrize(
    ("mode", "first"),
    [("mode=all", f"{STRICT},{LAX}"), ("mode=eval", f"{STRICT},{LAX}"), ("mode=all", STRICT)],
    ids=["swapped", "swapped in scoring", "pushed back"],
)
def test_datasets_that_differ_only_in_scoring_cannot_change_places(hbench, wordy, mode, first):
    before = contents(hbench(*wordy.arguments, f"datasets=[{first}]", "run_dir=run").run_dir)

    refused = hbench(*wordy.arguments, f"datasets=[{LAX},{STRICT}]", "run_dir=run", mode, status=2)

    assert "has another place in the list" in refused.stderr
    assert contents(hbench.folder / "run") == before


@pytest.mark.parametrize("mode", ["mode=all", "mode=eval"])
def test_a_name_follows_its_evaluator(hbench, wordy, mode):
    hbench(*wordy.arguments, f"datasets=[{STRICT}]", "run_dir=run")

    result = hbench(*wordy.arguments, f"datasets=[{LAX}]", "run_dir=run", mode)

    assert (named_scores(result), len(wordy.bodies)) == ({("served", "lax"): 6}, 6)


def test_a_second_server_of_one_name_goes_last(hbench, serve, server):
    other, data = serve(lambda body: "2"), write_sums(6)
    hbench(f"models={server.url}", data, "run_dir=run")

    refused = hbench(f"models={other.url},{server.url}", data, "run_dir=run", status=2)
    result = hbench(f"models={server.url},{other.url}", data, "run_dir=run")

    assert "put new models last" in refused.stderr
    assert named_scores(result) == {
        (f"served (127.0.0.1:{each.port})", "sums"): correct for each, correct in ((server, 6), (other, 1))
    }
    assert len(server.bodies) == len(other.bodies) == 6


def test_another_label_at_another_address_is_another_model(hbench, serve, server):
    other, data = serve(), write_sums(6)
    hbench(f"models=[{{url:'{server.url}',label:fp16}}]", data, "run_dir=run")

    refused = hbench(f"models=[{{url:'{other.url}',label:int4}}]", data, "run_dir=run", status=2)
    renamed = hbench(f"models=[{{url:'{server.url}',label:half}}]", data, "run_dir=run")

    assert f"fp16 would go on at {other.url}" in refused.stderr
    assert named_scores(renamed) == {("half", "sums"): 6}


def test_scoring_says_when_a_job_was_never_sent(hbench, wordy):
    hbench(*wordy.arguments, f"datasets=[{STRICT}]", "run_dir=run")

    result = hbench(*wordy.arguments, f"datasets=[{STRICT},{LAX}]", "run_dir=run", "mode=eval")

    assert named_scores(result) == {("served", "strict"): 0}
    assert "1 of the 2 jobs have sent nothing" in result.stderr
