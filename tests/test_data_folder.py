"""One folder for every benchmark: finding, listing and fetching its files, and going without some."""

import json
import shutil
from pathlib import Path

import pytest

from hbench.errors import InputError
from hbench.store.folder import RunFolder, config_of
from tests.support import read_jsonl, shared, write_jsonl
from tests.support.benchmarks import dataset
from tests.support.hub import parquet

SUMS = [{"question": f"{n} + 1?", "answer": f"Add one.\n#### {n + 1}"} for n in range(4)]
PAIRS = [{"premise": "It rains.", "hypothesis": "It is wet.", "idx": 5, "label": "entailment"}]


@pytest.fixture
def root(tmp_path):
    for place, rows in (("gsm8k/test.jsonl", SUMS), ("SuperGLUE/RTE/val.jsonl", PAIRS)):
        (tmp_path / "data" / place).parent.mkdir(parents=True)
        write_jsonl(tmp_path / "data" / place, rows)
    return tmp_path / "data"


def notes_of(result):
    return " ".join(note["text"] for note in result.summary["notes"])


def test_the_setting_outranks_the_variable_and_a_path_outranks_both(hbench, serve, root, hub, monkeypatch):
    run = *serve().arguments, "dataset=gsm8k"
    monkeypatch.setenv("HBENCH_DATA", str(root))
    result = hbench(*run)
    assert result.headline["n"] == 4 and hub.requests == []
    assert "holds 4 questions where gsm8k has 1,319, so the score is not comparable" in result.stdout
    assert hbench(*run, f"dataset.path={write_jsonl('mine.jsonl', SUMS[:1])}").headline["n"] == 1
    assert "nowhere is no folder" in hbench(*run, "data_root=nowhere", status=2).stderr
    assert "has no dataset openai/gsm8k" in hbench(*run, "data_root=null", status=2).stderr


def test_a_whole_file_gets_no_note_even_with_a_limit():
    for name, settings in [
        ("gsm8k", {}),
        ("bbh", {"subsets": ["snarks"]}),
        ("mmlu", {"subsets": ["anatomy"]}),
    ]:
        benchmark = dataset(name, data_root=shared("data"), limit=1, **settings)
        assert benchmark.samples and benchmark.notes(load_run=False) == []


def test_one_cut_subset_is_noticed(tmp_path):
    lines = shared("data/arc/ARC-Easy-Test.jsonl").read_text().splitlines()
    (tmp_path / "ARC-Easy-Test.jsonl").write_text("\n".join(lines[:9]))
    arc = dataset("arc", path=tmp_path, subsets=["ARC-Easy"])
    assert arc.samples and "9 questions where arc has 2,376" in arc.notes(load_run=False)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, ours, theirs",
    [
        ("arc", "ARC-Challenge-Test.jsonl", "ARC/ARC-c/ARC-Challenge-Test.jsonl"),
        ("ceval", "val/law_val.csv", "ceval/formal_ceval/val/law_val.csv"),
        ("boolq", "val.jsonl", "SuperGLUE/BoolQ/val.jsonl"),
        ("lambada", "lambada_test.jsonl", "lambada/test.jsonl"),
        ("humaneval", "HumanEval.jsonl.gz", "humaneval/human-eval-v2-20210705.jsonl"),
        ("bbh", "bbh/snarks.json", "BBH/data/snarks.json"),
    ],
)
def test_opencompass_s_own_places_are_found(tmp_path, name, ours, theirs):
    for source, target in (
        (f"{name}/{ours}", theirs),
        ("bbh/cot-prompts/snarks.txt", "BBH/lib_prompt/snarks.txt"),
    ):
        (tmp_path / target).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(shared(f"data/{source}"), tmp_path / target)
    samples = dataset(name, data_root=tmp_path).samples
    assert samples == dataset(name, path=shared(f"data/{name}/{ours}")).samples


def test_opencompass_s_hellaswag_is_read(tmp_path):
    row = {"query": "Roofing: A man sits. He", "choices": ["a", "b", "c", "d"], "gold": 3}
    (sample,) = dataset("hellaswag", path=write_jsonl(tmp_path / "hellaswag.jsonl", [row])).samples
    assert (sample.fields["question"], sample.gold) == (row["query"], "D")


def test_a_trace_and_an_agent_set_find_their_files(hbench, serve):
    run = *serve().arguments, f"data_root={shared('data')}", "dry_run=true", "dataset.limit=2"
    assert "at most 44 tokens" in hbench(*run, "dataset=azure", "mode=perf", "dataset.max_input_len=4").stdout
    assert Path(dataset("dbbench", data_root=shared("data")).path) == shared(
        "data/agentbench/dbbench/standard.jsonl"
    )


@pytest.mark.parametrize(
    "name, path, owner",
    [
        ("math500", "gsm8k", "gsm8k"),
        ("math500", "gsm8k/train.jsonl", "gsm8k"),
        ("math500", "aime24", "aime24"),
        ("gsm8k", "math500", "math500"),
        ("aime25", "aime24", "aime24"),
        ("aime26", "aime25/test2025-II.jsonl", "aime25"),
        ("cmnli", "opencompass/data/CLUE/OCNLI", "ocnli"),
        ("cmnli", "opencompass/data/CLUE/AFQMC", "afqmc"),
        ("drcd", "opencompass/data/CLUE/CMRC", "cmrc"),
        ("rte", "opencompass/data/SuperGLUE/AX-g/AX-g.jsonl", "ax_g"),
        ("nq_open", "triviaqa/triviaqa-validation.jsonl", "triviaqa"),
    ],
)
def test_another_benchmark_s_files_are_refused(name, path, owner):
    with pytest.raises(InputError, match=f"holds {owner}'s questions, not {name}'s"):
        dataset(name, path=shared(f"data/{path}")).load()


def test_all_missing_sets_are_named_before_any_request_and_can_be_left_out(hbench, serve, root):
    server = serve(lambda body: "A" if "It rains" in json.dumps(body) else "1")
    groups = 'groups={all:["*"],hard:[cb,copa],both:[hard,gsm8k,rte],whole:[gsm8k,rte]}'
    run = *server.arguments, "datasets=gsm8k,cb,rte,copa", "inferencer=gen", f"data_root={root}", groups
    message = hbench(*run, status=2).stderr
    assert "leave_out=cb,copa" in message and "hbench fetch copa" in message and not server.bodies
    assert "Did you mean copa?" in hbench(*run, "leave_out=copra", status=2).stderr
    assert "every dataset" in hbench(*run, "leave_out=[gsm8k,cb,rte,copa]", status=2).stderr

    def averages(result):
        return {r["group"]: (r["value"], r.get("lacks")) for r in result.summary["results"] if "group" in r}

    lacking = 62.5, ["cb", "copa"]
    expected = {"all": lacking, "hard": (None, None), "both": lacking, "whole": (62.5, None)}
    result = hbench(*run, "leave_out=cb,copa")
    assert averages(result) == expected and "Left out as asked: cb, copa." in notes_of(result)
    assert "This average lacks cb, copa" in result.stdout
    folder = RunFolder.open(result.run_dir)
    recorded = [config_of(folder, entry)["dataset"] for entry in folder.entries]
    assert [each["name"] for each in recorded] == ["gsm8k", "rte"] and "about" not in recorded[0]

    skipping = *run, "skip_missing=true", "run_dir=skipped"
    assert "2 of the 4 datasets have no files" in hbench(*skipping).stderr
    shutil.copytree(root / "SuperGLUE/RTE", root / "cb")  # the run stays what it was
    asked = len(server.bodies)
    for again in (skipping, ("mode=eval", "run_dir=skipped"), ("mode=viz", "run_dir=skipped")):
        assert averages(hbench(*again)) == expected
    assert len(server.bodies) == asked


def test_a_broken_file_is_not_skipped_as_missing(hbench, serve, root):
    write_jsonl(root / "SuperGLUE/RTE/val.jsonl", [{"premise": "It rains."}])
    run = *serve().arguments, "datasets=gsm8k,rte", "inferencer=gen", f"data_root={root}", "skip_missing=true"
    assert "line 1" in hbench(*run, status=2).stderr


def test_the_listing_shows_what_is_on_disk(hbench, root):
    (root / "arc").mkdir()
    (root / "arc/ARC-Easy-Test.jsonl").touch()
    (root / "piqa").mkdir()
    listing = hbench("list", "dataset", f"data_root={root}").stdout
    lines = dict(line.split(maxsplit=1) for line in listing.splitlines())
    assert "on disk; 1,319 questions in the whole set; licence: MIT | Checked: Four" in lines["dataset=gsm8k"]
    assert "| 1 of 2 subsets on disk; 3,548" in lines["dataset=arc"] and "| on disk" in lines["dataset=rte"]
    assert all("| missing" in lines[f"dataset={name}"] for name in ("piqa", "cb", "mooncake"))
    assert "is no folder" in hbench("list", "data_root=nowhere", status=2).stderr


def test_what_was_fetched_runs_without_the_hub(hbench, serve, hub, root):
    hub.add("openai/gsm8k", {"main": {"test": SUMS[:3], "train": SUMS}, "socratic": {"test": SUMS}})
    hub.add("SaylorTwift/bbh", {"snarks": {"test": [{"input": "Which?", "target": "(A)"}]}})
    prompts = [{"dataset_name": "snarks", "chain_of_thought_prompt": "Find the sarcasm."}]
    hub.add("Joschka/big_bench_hard", {"few_shot_prompts": {"few_shot_prompts": prompts}})
    assert "gsm8k: 3 questions" in hbench("fetch", "gsm8k", f"data_root={root}").stdout
    hbench("fetch", "bbh", "dataset.subsets=snarks", "--data-root", root)
    assert not any("socratic" in path for path in hub.requests)
    hub.requests.clear()

    server = serve()
    run = *server.arguments, f"data_root={shutil.move(root, 'carried')}"
    assert hbench(*run, "dataset=gsm8k", "retriever=fixed", "retriever.k=4").headline["n"] == 3
    assert hbench(*run, "dataset=bbh").headline["n"] == 1
    assert "Find the sarcasm." in json.dumps(server.bodies[-1]) and hub.requests == []


def test_sets_of_one_repository_are_fetched_apart(hbench, hub, root):
    hub.add("aps/super_glue", {"cb": {"validation": PAIRS * 2}})
    assert "no train split" in hbench("fetch", "cb", f"data_root={root}").stdout
    assert len(dataset("cb", data_root=root).samples) == 2
    rte = dataset("rte", data_root=root)
    assert [sample.id for sample in rte.samples] == ["5"] and rte.local_path.endswith("RTE")


def test_fetching_again_replaces_files_that_the_hub_has_renamed(hbench, hub, tmp_path):
    for name, rows in (
        ("test-00000-of-00001-aa.parquet", SUMS),
        ("test-00000-of-00001-bb.parquet", SUMS[:2]),
    ):
        files = {f"main/{name}": parquet(rows), "main/train.parquet": parquet(rows)}
        hub.add("openai/gsm8k", files=files)
        hbench("fetch", "gsm8k", "data_root=new/folder")
        assert len(dataset("gsm8k", data_root=tmp_path / "new/folder").samples) == len(rows)


def test_what_cannot_be_fetched_is_named_and_the_rest_is(hbench, hub, root):
    hub.add("openai/gsm8k", {"main": {"test": SUMS[:1], "train": SUMS}})
    hub.add("Idavidrein/gpqa", files={"gpqa_diamond.csv": b"Question\n"}, gated=True)
    result = hbench("fetch", "gpqa", "lcsts", "gsm8k", f"data_root={root}", status=1)
    assert "is gated" in result.stderr and "lcsts: It is not on the hub" in result.stderr
    assert "2 of 3 were not fetched" in result.stderr and len(dataset("gsm8k", data_root=root).samples) == 1
    assert len(read_jsonl(root / "gsm8k/test.jsonl")) == 4
    assert "Did you mean gsm8k?" in hbench("fetch", "gsm8", f"data_root={root}", status=2).stderr
    assert "nothing to fetch" in hbench("fetch", "synthetic", f"data_root={root}", status=2).stderr
    assert "HBENCH_DATA" in hbench("fetch", "gsm8k", status=2).stderr
