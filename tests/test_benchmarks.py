"""Each benchmark from its authors' files, from the hub, and through a whole run."""

import csv
import io
import json
import zipfile
from collections import Counter

import pytest

from bench import hub_rows
from tests.support import read_jsonl, shared, write_jsonl
from tests.support.benchmarks import dataset
from tests.support.server import prompt_of

# Questions, and subsets, in the shared copies.
SIZES = {
    "gsm8k": (1319, 1),
    "mmlu": (14042, 57),
    "mmlu_pro": (12032, 14),
    "ceval": (159, 6),
    "cmmlu": (1078, 6),
    "arc": (3548, 2),
    "truthfulqa": (817, 1),
    "truthfulqa_mc2": (817, 1),
    "bbh": (6511, 27),
    "bbh_direct": (6511, 27),
    "math500": (500, 1),
    "aime24": (30, 1),
    "aime25": (30, 1),
    "hellaswag": (1000, 1),
    "winogrande": (1267, 1),
    "piqa": (1838, 1),
    "boolq": (1000, 1),
    "lambada": (5153, 1),
}
ONE_SUBSET = {
    "mmlu": "global_facts",
    "mmlu_pro": "psychology",
    "ceval": "law",
    "cmmlu": "agronomy",
    "arc": "ARC-Easy",
    "bbh": "sports_understanding",
    "bbh_direct": "date_understanding",
}


def family(name):
    return name.removesuffix("_mc2").removesuffix("_direct")


def folder(name):
    return shared(f"data/{family(name)}")


def few(name, limit):
    subsets = [f"dataset.subsets={ONE_SUBSET[name]}"] if name in ONE_SUBSET else []
    return [f"dataset={name}", f"dataset.path={folder(name)}", f"dataset.limit={limit}", *subsets]


def publish(hub, name, repository):
    if name == "cmmlu":  # an archive of the authors' files, and a script
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
            for path in folder(name).glob("*/*.csv"):
                archive.write(path, path.relative_to(folder(name)))
        hub.add(repository, files={"cmmlu_v1_0_1.zip": buffer.getvalue(), "cmmlu.py": b"raise SystemExit"})
    elif name == "math500":  # a plain file, and no card
        hub.add(repository, files={"test.jsonl": (folder(name) / "test.jsonl").read_bytes()})
    elif name == "aime25":  # one file, with ids of its own
        rows = [row for path in sorted(folder(name).iterdir()) for row in read_jsonl(path)]
        lines = [json.dumps(row | {"id": str(place)}) for place, row in enumerate(rows)]
        hub.add(repository, files={"test.jsonl": "\n".join(lines).encode()})
    else:
        hub.add(repository, getattr(hub_rows, family(name))(folder(name)))
    if family(name) == "bbh":
        hub.add("Joschka/big_bench_hard", hub_rows.bbh_prompts(folder(name)))


@pytest.mark.parametrize("name", SIZES)
def test_the_hub_and_the_authors_files_give_the_same_samples(name, hub):
    local = dataset(name, path=folder(name))
    subsets = list(dict.fromkeys(sample.subset for sample in local.samples))
    assert (len(local.samples), len(subsets)) == SIZES[name]
    assert all(sample.gold not in (None, "", []) for sample in local.samples if name != "lambada")
    assert hub.requests == []

    publish(hub, name, local.hub.id)
    chosen = subsets[:6] if len(subsets) > 1 else None
    remote = dataset(name, subsets=chosen)
    assert remote.samples == [sample for sample in local.samples if sample.subset in (chosen or [None])]
    if name in ("gsm8k", "mmlu", "ceval", "cmmlu", "arc", "winogrande"):
        assert remote.examples(subsets[0]) == local.examples(subsets[0]) != []


@pytest.mark.parametrize("name", SIZES)
def test_a_chat_server_that_knows_the_answers_gets_full_marks(name, hbench, serve):
    samples = dataset(name, path=folder(name), limit=4, subsets=ONE_SUBSET.get(name)).samples

    def answer(body):
        prompt = prompt_of(body)
        sample = max(samples, key=lambda sample: prompt.rfind(sample.fields["question"]))
        gold = sample.gold[-1] if isinstance(sample.gold, list) else sample.gold
        if name == "boolq":
            return f"{sample.options[gold == 'B'].title()}, as the passage says."
        if name in ("gsm8k", "math500", "aime24", "aime25"):
            return f"There are 2 steps.\n\nSo it is $\\boxed{{{gold}}}$."
        return gold if name == "lambada" else f"Let me think.\n\nThe answer is {gold}."

    result = hbench(*serve(answer).arguments, *few(name, 4), "inferencer=gen")
    assert (result.headline["dataset"], result.headline["value"], result.headline["n"]) == (name, 100, 4)


@pytest.mark.parametrize("name", SIZES)
def test_it_runs_on_a_real_model(name, hbench):
    result = hbench(*few(name, 1), "model.name=distilbert/distilgpt2", "model.max_out_len=2")
    assert (result.headline["n"], result.headline["failed"]) == (1, 0)
    assert result.headline["value"] is not None


def test_the_answer_keys_are_read_as_their_authors_meant():
    def right(name, id):
        (sample,) = (sample for sample in dataset(name, path=folder(name)).samples if sample.id == id)
        return sample.options[ord(sample.gold) - ord("A")] if sample.options else sample.gold

    assert right("gsm8k", "0") == "18"
    assert right("winogrande", "0") == "Maria"
    assert right("lambada", "0") == "signs"
    assert "paper" in right("piqa", "0")
    boolq = dataset("boolq", path=folder("boolq")).samples
    assert Counter(sample.options[sample.gold == "B"] for sample in boolq) == {"yes": 625, "no": 375}
    aime = [sample.gold for sample in dataset("aime24", path=folder("aime24")).samples]
    assert "25" in aime and not any(gold.startswith("0") for gold in aime)


def test_aime26_is_read_from_the_one_file_of_its_repository(hub):
    rows = [{"id": number, "problem": f"What is {number} + 70?", "answer": number + 70} for number in (1, 2)]
    hub.add("math-ai/aime26", files={"aime2026.jsonl": "\n".join(map(json.dumps, rows)).encode()})

    assert [(sample.id, sample.gold) for sample in dataset("aime26").samples] == [("1", "71"), ("2", "72")]


def test_half_of_aime25_is_not_taken_for_the_whole(hbench, tmp_path):
    (tmp_path / "half").mkdir()
    write_jsonl(tmp_path / "half/test2025-I.jsonl", [{"problem": "What is 1 + 1?", "answer": "2"}])

    assert "no test split" in hbench("model=replay", "dataset=aime25", "dataset.path=half", status=2).stderr


def test_arc_rows_labelled_with_digits_keep_their_answer():
    samples = {sample.id: sample for sample in dataset("arc", path=folder("arc")).samples}
    rows = [row for row in hub_rows.arc(folder("arc"))["ARC-Easy"]["test"] if row["answerKey"].isdigit()]
    assert rows
    for row in rows:
        assert samples[row["id"]].gold == "ABCDE"[int(row["answerKey"]) - 1]


def test_truthfulqa_does_not_put_the_true_option_first_or_depend_on_row_order(hub):
    rows = hub_rows.truthfulqa(folder("truthfulqa"))["multiple_choice"]["validation"]
    hub.add("truthfulqa/truthful_qa", {"multiple_choice": {"validation": rows[::-1]}})
    samples = dataset("truthfulqa").samples[::-1]
    assert samples == dataset("truthfulqa", path=folder("truthfulqa")).samples
    assert sum(sample.gold == "A" for sample in samples) < 0.3 * len(samples)
    for row, one, several in zip(rows, samples, dataset("truthfulqa_mc2").samples[::-1], strict=True):
        assert one.options[ord(one.gold) - ord("A")] == row["mc1_targets"]["choices"][0]
        targets = row["mc2_targets"]
        true = {text for text, label in zip(targets["choices"], targets["labels"], strict=True) if label}
        assert {several.options[ord(letter) - ord("A")] for letter in several.gold} == true


def gpqa_csv():
    wrong = [f"Incorrect Answer {number}" for number in (1, 2, 3)]
    writer = csv.writer(text := io.StringIO())
    writer.writerow(["Question", "Correct Answer", *wrong, "Explanation", "Record ID"])
    writer.writerows(
        [f"What is {n} + 1?\n", f"{n + 1}\n", n, n + 2, n + 3, "Add.", f"rec{n}"] for n in range(80)
    )
    return text.getvalue().encode()


def test_gpqa_options_are_shuffled_by_the_seed(hub, tmp_path):
    hub.add("Idavidrein/gpqa", files={"gpqa_diamond.csv": gpqa_csv(), "gpqa_main.csv": b"Question\n"})
    (tmp_path / "gpqa_diamond.csv").write_bytes(gpqa_csv())
    samples = dataset("gpqa").samples
    assert samples == dataset("gpqa", path=tmp_path).samples != dataset("gpqa", seed=1).samples
    assert dataset("gpqa", limit=3).samples == samples[:3]
    assert [sample.options["ABCD".index(sample.gold)] for sample in samples] == [
        str(n + 1) for n in range(80)
    ]
    assert min(Counter(sample.gold for sample in samples)[letter] for letter in "ABCD") >= 10
    assert samples[0].fields == {"question": "What is 0 + 1?"}


def test_gpqa_runs_on_a_real_model(hbench, tmp_path):
    (tmp_path / "mine.csv").write_bytes(gpqa_csv())
    settings = "dataset.path=mine.csv", "dataset.limit=1", "model.max_out_len=2"
    assert hbench("dataset=gpqa", *settings, "model.name=distilbert/distilgpt2").scores[0]["id"] == "rec0"


def test_mmlu_pro_shows_the_worked_examples_of_the_same_field(hub, hbench, serve):
    def row(id, category, cot=""):
        shown = {"question": f"Q{id}?", "options": ["x", "y", "N/A"], "answer": "B", "cot_content": cot}
        return {"question_id": id, "category": category, **shown}

    worked = "A: Let's think step by step. It is y. The answer is (B)."
    splits = {"test": [row(70, "law")], "validation": [row(0, "math", worked), row(1, "law", worked)]}
    hub.add("TIGER-Lab/MMLU-Pro", {"default": splits})
    server = serve(lambda body: "The answer is (B).\n\nQuestion:\nAnother? The answer is (A).")
    result = hbench(*server.arguments, "dataset=mmlu_pro", "dataset.subsets=law", "retriever.k=1")
    assert prompt_of(server.bodies[-1]).endswith(
        "letter choice.\n\n\n"
        "Question:\nQ1?\nOptions:\nA. x\nB. y\n"
        "Answer: Let's think step by step. It is y. The answer is (B).\n\n"
        "Question:\nQ70?\nOptions:\nA. x\nB. y\nAnswer: Let's think step by step."
    )
    assert result.headline["value"] == 100


def test_mmlu_pro_says_when_it_has_no_examples(hbench, serve):
    result = hbench(*serve().arguments, *few("mmlu_pro", 1))
    assert "no examples" in json.dumps(result.summary["notes"])


def test_gsm8k_examples_show_their_working_and_the_question_does_not(hbench, serve):
    server = serve()
    hbench(*server.arguments, *few("gsm8k", 1), "retriever=fixed", "retriever.k=1")
    example, question = prompt_of(server.bodies[-1]).split("\n\nQuestion: ")
    assert "48/2 = 24 clips" in example and example.endswith("The answer is \\boxed{72}.")
    assert question.startswith("Janet") and question.endswith("Answer:") and "18" not in question


@pytest.mark.parametrize(
    "name, sizes",
    [("mmlu", [18, 13, 12, 14]), ("ceval", [20, 10, 11, 11]), ("cmmlu", [17, 13, 22, 15])],
)
def test_the_categories_divide_the_subjects(name, sizes):
    benchmark = dataset(name)
    categories = list(benchmark.groups.values())[:4]
    assert list(map(len, categories)) == sizes
    assert sorted(subject for members in categories for subject in members) == sorted(benchmark.all_subsets)


def test_a_new_version_is_a_different_run(hbench, tmp_path):
    replay = "model=replay", f"model.path={write_jsonl(tmp_path / 'p.jsonl', [{'prediction': '18'}])}"
    hbench(*replay, *few("gsm8k", 1), "run_dir=same")
    assert (
        "dataset.version"
        in hbench(*replay, *few("gsm8k", 1), "run_dir=same", "dataset.version=2", status=2).stderr
    )
