"""Finding a benchmark's files, and what is said when they are not there."""

import json
import pickle
import shutil
import zipfile

import pytest

from hbench.errors import InputError
from tests.support import shared, write_jsonl
from tests.support.benchmarks import dataset
from tests.support.hub import hub_files, parquet

SUMS = [{"question": f"{n} + 1?", "answer": f"Add one.\n#### {n + 1}"} for n in range(4)]
EXAM = [{"question": f"Q{n}", "choices": ["a", "b", "c", "d"], "answer": n} for n in range(3)]
SUBJECTS = {subject: {"test": EXAM, "dev": EXAM[:2]} for subject in ("anatomy", "virology")}


def laid_out(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content)
    return root


def golds(benchmark):
    return [sample.gold for sample in benchmark.samples]


def refusal(name, **settings):
    with pytest.raises(InputError) as caught:
        _ = dataset(name, **settings).samples
    return str(caught.value)


@pytest.mark.parametrize("card", [True, False])
def test_a_download_of_the_hub_is_read_like_the_hub(tmp_path, card):
    files = hub_files(SUBJECTS | {"all": {"test": EXAM * 2}})
    laid_out(tmp_path, {name: content for name, content in files.items() if card or name != "README.md"})
    mmlu = dataset("mmlu", path=tmp_path)
    assert [sample.id for sample in mmlu.samples][2:4] == ["anatomy/2", "virology/0"]
    assert golds(mmlu) == [*"ABCABC"]
    assert [sample.id for sample in mmlu.examples("virology")] == ["dev/virology/0", "dev/virology/1"]
    assert "2 of mmlu's 57 subsets" in mmlu.notes(load_run=False)[0]

    one = dataset("mmlu", path=tmp_path / "virology/test-00000-of-00001.parquet")
    assert one.samples == mmlu.samples[3:] and one.examples("virology") == mmlu.examples("virology")


@pytest.mark.parametrize(
    "names",
    [
        ["main/test-00000-of-00002-ab12.parquet", "main/test-00001-of-00002-cd34.parquet"],
        ["main/test/0000.parquet", "main/test/0001.parquet"],
    ],
)
def test_a_split_in_parts_is_read_in_order(tmp_path, names):
    other = {"socratic/test-00000-of-00001.parquet": parquet(SUMS), "main/train.parquet": parquet(SUMS)}
    laid_out(tmp_path, {names[1]: parquet(SUMS[3:]), names[0]: parquet(SUMS[:3]), **other})
    assert golds(dataset("gsm8k", path=tmp_path)) == [*"1234"]


def test_mmlu_is_read_from_the_hubs_joint_config_too(tmp_path):
    joint = [row | {"subject": subject} for subject in SUBJECTS for row in EXAM]
    laid_out(tmp_path / "joint", hub_files({"all": {"test": joint, "dev": joint[::3]}}))
    apart = dataset("mmlu", path=laid_out(tmp_path / "apart", hub_files(SUBJECTS)))
    for path in ("joint", "joint/all/test-00000-of-00001.parquet"):
        mmlu = dataset("mmlu", path=tmp_path / path)
        assert mmlu.samples == apart.samples and mmlu.examples("virology") == apart.examples("virology")[:1]


def test_half_a_download_is_refused(tmp_path):
    laid_out(tmp_path, {"main/test-00000-of-00002.parquet": parquet(SUMS)})
    assert "1 of the 2 parts" in refusal("gsm8k", path=tmp_path)


@pytest.mark.parametrize(
    "card", [b"", b"---\nconfigs: [{config_name: default, data_files: all.parquet}]\n---"]
)
def test_a_lone_file_is_the_train_split(hub, card):
    rows = [{"ID": "2024-I-1", "Problem": "How many?", "Answer": 25}]
    hub.add("someone/aime", files={"all.parquet": parquet(rows), "README.md": card})
    assert golds(dataset("aime24", hub={"id": "someone/aime"})) == ["25"]


def test_the_authors_files_are_found_in_a_clone_or_an_archive(tmp_path):
    (data := tmp_path / "clone/grade_school_math/data").mkdir(parents=True)
    write_jsonl(data / "test.jsonl", SUMS)
    write_jsonl(data / "train.jsonl", SUMS[:1])
    archive = shutil.make_archive(tmp_path / "gsm8k", "zip", tmp_path / "clone")
    for path in (tmp_path / "clone", data, data / "test.jsonl", archive):
        gsm8k = dataset("gsm8k", path=path)
        assert golds(gsm8k) == [*"1234"]
        assert len(pickle.loads(pickle.dumps(gsm8k)).examples(None)) == 1


def test_one_subject_file_finds_its_subject_and_examples():
    whole = dataset("mmlu", path=shared("data/mmlu"), subsets=["college_physics"])
    one = dataset("mmlu", path=shared("data/mmlu/test/college_physics_test.csv"))
    assert one.samples == whole.samples
    assert one.examples("college_physics") == whole.examples("college_physics")
    task = dataset("bbh", path=shared("data/bbh/bbh/snarks.json"), prompts_hub=None)
    assert task.samples == dataset("bbh", path=shared("data/bbh"), subsets=["snarks"]).samples


def test_the_test_folder_alone_finds_the_examples_beside_it():
    assert len(dataset("mmlu", path=shared("data/mmlu/test"), subsets=["anatomy"]).examples("anatomy")) == 5
    assert len(dataset("cmmlu", path=shared("data/cmmlu/test"), subsets=["logical"]).examples("logical")) == 5
    assert dataset("bbh", path=shared("data/bbh/bbh"), subsets=["snarks"], prompts_hub=None).samples


def test_a_file_of_another_name_needs_its_subset_named(tmp_path):
    path = write_jsonl(tmp_path / "mine.jsonl", EXAM)
    assert "Name it with dataset.subsets" in refusal("mmlu", path=path)
    named = dataset("mmlu", path=path, subsets=["anatomy"])
    assert named.samples[0].id == "anatomy/0"
    with pytest.raises(InputError, match=r"no dev split of anatomy.*retriever=zero"):
        named.examples("anatomy")


def test_what_is_wrong_with_a_path_is_named(tmp_path):
    assert "does not exist" in refusal("gsm8k", path=tmp_path / "nowhere")
    assert "no test split of gsm8k (such as test.jsonl" in refusal("gsm8k", path=tmp_path)
    assert "has both" in refusal("gsm8k", path=laid_out(tmp_path, {"a/test.jsonl": b"", "b/test.jsonl": b""}))
    assert "Cannot unpack" in refusal("gsm8k", path=laid_out(tmp_path, {"x.zip": b"no"}) / "x.zip")
    assert "line 1" in refusal("gsm8k", path=shared("data/piqa/valid.jsonl"))
    assert "not a row of lambada" in refusal("lambada", path=write_jsonl(tmp_path / "t.jsonl", [{"text": 7}]))
    assert "labels.lst" in refusal("piqa", path=shutil.copy(shared("data/piqa/valid.jsonl"), tmp_path))
    assert "Did you mean anatomy?" in refusal("mmlu", path=shared("data/mmlu"), subsets=["anatomie"])
    assert "no val split of logic" in refusal("ceval", path=shared("data/ceval"), subsets=["law", "logic"])


def test_an_archive_cannot_write_outside_its_folder(tmp_path):
    with zipfile.ZipFile(tmp_path / "set.zip", "w") as archive:
        archive.writestr(f"../../{tmp_path.name}/test.jsonl", json.dumps(SUMS[0]))
    assert golds(dataset("gsm8k", path=tmp_path / "set.zip")) == ["1"]
    assert [path.name for path in tmp_path.iterdir()] == ["set.zip"]


def test_a_split_with_hidden_answers_is_refused(hub):
    row = {"goal": "g", "sol1": "a", "sol2": "b", "label": -1}
    hub.add("baber/piqa", {"default": {"test": [row]}})
    assert "answers are public" in refusal("piqa", splits={"test": "test"})


def test_only_what_is_needed_is_downloaded_and_only_once(hub):
    hub.add("cais/mmlu", SUBJECTS)
    assert golds(dataset("mmlu", subsets=["anatomy"])) == [*"ABC"]
    assert not any("virology" in path or "dev-" in path for path in hub.requests)
    hub.requests.clear()
    assert golds(dataset("mmlu", subsets=["anatomy"])) == [*"ABC"]
    assert len(hub.requests) == 1


def test_the_cache_serves_when_the_hub_is_down_but_not_what_it_lacks(hub):
    hub.add("cais/mmlu", SUBJECTS)
    before = dataset("mmlu", subsets=["anatomy"]).samples
    hub.close()
    assert dataset("mmlu", subsets=["anatomy"]).samples == before
    assert "Cannot download cais/mmlu" in refusal("mmlu", subsets=["anatomy", "virology"])


def test_a_change_on_the_hub_is_picked_up(hub):
    for rows in (SUMS, SUMS[:2]):
        hub.add("openai/gsm8k", {"main": {"test": rows}})
        assert len(dataset("gsm8k").samples) == len(rows)


def test_the_hub_must_have_every_subject(hub):
    hub.add("cais/mmlu", SUBJECTS)
    assert "no test split of abstract_algebra" in refusal("mmlu")


def test_trouble_with_the_hub_is_one_message_before_any_request(hub, hbench, serve, monkeypatch):
    server = serve()

    def message(*arguments):
        stderr = hbench(*server.arguments, *arguments, status=2).stderr
        assert "Traceback" not in stderr and not server.bodies
        return stderr

    hub.add("Idavidrein/gpqa", files={"gpqa_diamond.csv": b"Question\n"}, gated=True)
    assert "is gated. Accept its terms" in message("dataset=gpqa")
    assert "no revision 'v9'" in message("dataset=gpqa", "dataset.hub.revision=v9")
    assert "has no dataset openai/gsm8k" in message("dataset=gsm8k")
    hub.close()
    assert "set dataset.path to a local copy" in message("dataset=gsm8k")
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    assert "HF_HUB_OFFLINE is set" in message("dataset=gsm8k")


def test_bbh_without_its_prompts_says_where_to_put_them(hub, tmp_path):
    shutil.copy(shared("data/bbh/bbh/snarks.json"), tmp_path)
    assert "cot-prompts/snarks.txt" in refusal("bbh", path=tmp_path)
