"""The benchmarks about images, against their oracles, from the hub's layout, and on a real model."""

import base64
import io
import json
from collections import Counter

import pytest
from PIL import Image

from hbench.errors import InputError
from hbench.evaluators.vision import MathVista, Mmmu, RelaxedAccuracy
from hbench.models import HuggingFace
from hbench.records import Media, Message, Request
from tests.evaluators.support import outcome, pair
from tests.support import shared, write_jsonl
from tests.support.benchmarks import dataset

SMOL = "HuggingFaceTB/SmolVLM-256M-Instruct"


@pytest.fixture(autouse=True)
def _own_image_cache(tmp_path, monkeypatch):
    import huggingface_hub.constants  # noqa: F401 (it reads the variable once, on import)

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def read(name):
    return json.loads(shared(f"data/{name}").read_text())


def png(colour):
    Image.new("RGBA", (32, 32), colour).save(buffer := io.BytesIO(), "png")
    return buffer.getvalue()


def test_chartqa_gives_the_published_scores():
    right, lenient = Counter(), 0
    for row in read("chartqa/qwen2.5-vl/results.json"):
        score = RelaxedAccuracy().score(*pair(row["prediction"], row["answer"], question=row["query"]))
        right[row["split"]] += score.score
        lenient += score.metrics["lenient_accuracy"]
    assert (right, lenient) == ({"test_human": 1009, "test_augmented": 1187}, 2211)


def test_mmmu_gives_the_authors_verdicts_but_for_a_guess():
    recorded = read("mmmu/llava1.5_13b/total_val_output.json")
    rows = [
        row
        for path in shared("data/mmmu").glob("llava*/*/output.json")
        for row in json.loads(path.read_text())
    ]

    def right(reply_of):
        def score(row):
            options = tuple(row.get("index2ans", {}).values())
            return Mmmu().score(*pair(reply_of(row), row["answer"], options=options)).score

        return {row["id"] for row in rows if score(row)}

    parsed, raw = right(lambda row: recorded[row["id"]]), right(lambda row: row["response"])
    assert len(parsed) == 330
    assert parsed ^ raw == {"validation_Pharmacy_27"}  # the reply lists all four options
    assert right(lambda row: "A") == {row["id"] for row in rows if row["answer"] == "A"}


def test_mathvista_gives_the_authors_labels_and_no_points_for_a_refusal():
    rows = read("mathvista/output_bard.json")
    samples = dataset("mathvista", data_root=str(shared("data"))).samples

    def right(evaluator, column):
        replies = (pair(rows[sample.id][column], None)[1] for sample in samples)
        return {each.id for each in map(evaluator.score, samples, replies) if each.score}

    labelled = {id for id, row in rows.items() if row["true_false"]}
    assert right(MathVista(extracted=True), "extraction") == labelled and len(labelled) == 348
    # Six refusals, and three numbers that are no option.
    guessed = {"653", "688", "705", "740", "821", "884", "5", "228", "776"}
    assert right(MathVista(), "extraction") == labelled - guessed
    assert len(right(MathVista(), "response")) == 332


@pytest.mark.parametrize(
    ("evaluator", "reply", "gold", "expected"),
    [
        (RelaxedAccuracy(), "It rose from 10 to 50.\n\nAnswer: 41.", "40", "correct"),
        (RelaxedAccuracy(), "There are 14 items.", "14", "correct"),
        (RelaxedAccuracy(), "42.1", "40", "wrong"),
        (RelaxedAccuracy(), "Yes, it is higher.", "Yes", "correct"),
        (RelaxedAccuracy(), "I cannot determine that from the chart.", "Peru", "unparsed"),
        (Mmmu(), "It is 24 / 7.\nAnswer: 3.43 feet a second", ["24/7", "3.429"], "correct"),
        (Mmmu(), "Answer: 0.02", "1/64", "wrong"),
        (Mmmu(), "Maybe 3, or 4.\nAnswer: 5", "3", "wrong"),
        (Mmmu(), "Answer: Tampa, Florida", ["Tampa", "Florida"], "correct"),
        (Mmmu(), "A cell wall", "A", "wrong"),
        (MathVista(), "It peaks in **2019**. In 2020 it is 15.4.", "2019", "correct"),
        (MathVista(), "The **cubes** are 8, and 8 - 5 = 3.", "3", "correct"),
        (MathVista(), "2.7", "2", "wrong"),
        (MathVista(), "From [2010, 2012] to [2014,2016].", "[2014, 2016]", "correct"),
    ],
)
def test_answers_are_read_from_longer_replies(evaluator, reply, gold, expected):
    assert outcome(evaluator, reply, gold) == expected


RED, BLUE = ({"bytes": png(colour), "path": "a.png"} for colour in ("red", "blue"))
CHOICE = {"id": "q", "options": "['x', \"y's\"]", "answer": "B"}
MMMU_ROW = CHOICE | {"question": "Is <image 1> like <image 2>?", "image_1": RED, "image_2": BLUE}
OPEN_ROW = MMMU_ROW | {"id": "open", "options": "[]", "answer": "['B', 'Beta']"}
CHARTS = [{"image": RED, "query": "Which?", "label": ["B"], "human_or_machine": maker} for maker in (0, 1)]
VISTA_ROW = {
    "pid": "1",
    "question": "Which?",
    "query": "Which? (A) x (B) y",
    "choices": ["x", "y"],
    "answer": "y",
}
VISTA_ROW |= {
    "answer_type": "text",
    "metadata": {"task": "a b"},
    "image": "images/1.jpg",
    "decoded_image": RED,
}


@pytest.mark.parametrize(
    ("name", "repository", "configs", "count", "images"),
    [
        ("chartqa", "HuggingFaceM4/ChartQA", {"default": {"test": CHARTS}}, 2, [RED]),
        ("mmmu", "MMMU/MMMU", {"Art": {"validation": [MMMU_ROW, OPEN_ROW]}}, 2, [RED, BLUE]),
        ("mmmu_pro", "MMMU/MMMU_Pro", {"standard (10 options)": {"test": [MMMU_ROW]}}, 1, [RED, BLUE]),
        ("mmmu_pro_vision", "MMMU/MMMU_Pro", {"vision": {"test": [CHOICE | {"image": BLUE}]}}, 1, [BLUE]),
        ("mathvista", "AI4Math/MathVista", {"default": {"testmini": [VISTA_ROW]}}, 1, [RED]),
    ],
)
def test_the_hubs_images_reach_the_server_in_order(
    name, repository, configs, count, images, hub, hbench, serve
):
    hub.add(repository, configs)
    server = serve(lambda body: "Answer: B")
    result = hbench(*server.arguments, f"dataset={name}", *["dataset.subsets=Art"] * (name == "mmmu"))
    assert (result.headline["value"], result.headline["n"]) == (100, count)
    parts = server.bodies[-1]["messages"][-1]["content"]
    sent = [part["image_url"]["url"].partition(",")[2] for part in parts if "image_url" in part]
    assert list(map(base64.b64decode, sent)) == [image["bytes"] for image in images]


def test_a_row_cannot_name_a_file_that_is_no_image_of_its_own(tmp_path):
    for image in ("notes.txt", "../a.png", str(tmp_path / "a.png")):
        path = write_jsonl(tmp_path / "data.jsonl", [CHOICE | {"question": "?", "image_1": image}])
        with pytest.raises(InputError, match="not an image in the benchmark's folder"):
            _ = dataset("mmmu_pro", path=path).samples


def test_missing_images_and_a_text_model_are_refused_before_any_request(hbench, serve):
    server, data = serve(), f"data_root={shared('data')}"
    assert "images/1.jpg" in hbench(*server.arguments, "dataset=mathvista", data, status=2).stderr
    assert not any("image_url" in json.dumps(body) for body in server.bodies)
    text_model = "model.name=distilbert/distilgpt2"
    assert "reads only text" in hbench("dataset=chartqa", data, text_model, status=2).stderr


@pytest.mark.slow
def test_a_real_model_sees_its_images_as_in_transformers(tmp_path):
    import torch
    from transformers import AutoProcessor

    chart = str(shared("data/chartqa/test/png/8127.png"))
    (tmp_path / "half.png").write_bytes(shared("data/chartqa/test/png/8127.png").read_bytes()[:2000])
    small = {"do_image_splitting": False}
    model = HuggingFace(name=SMOL, processor_args=small, max_seq_len=120)

    def request(*sources):
        message = Message("user", "What is the title?", tuple(Media("image", source) for source in sources))
        return Request(id="0", prompt=[message], max_out_len=3)

    requests = [request(chart), request(chart, chart), request(str(tmp_path / "half.png")), request()]
    seen, too_long, broken, blind = model.generate(requests)
    assert (too_long.error_kind, broken.error_kind, blind.error) == ("context", "request", None)

    processor = AutoProcessor.from_pretrained(SMOL, **small)
    content = [{"type": "image", "path": chart}, {"type": "text", "text": "What is the title?"}]
    inputs = processor.apply_chat_template(
        [{"role": "user", "content": content}], add_generation_prompt=True, tokenize=True, return_dict=True
    ).convert_to_tensors("pt")
    with torch.inference_mode():
        tokens = model._engine(requests).network.model.generate(**inputs, max_new_tokens=3, do_sample=False)
    assert seen.input_tokens == inputs["input_ids"].shape[1]
    assert (
        seen.text == processor.decode(tokens[0, seen.input_tokens :], skip_special_tokens=True) != blind.text
    )


@pytest.mark.parametrize(
    "reply, gold, right",
    [
        ("Answer: $74.3$", "74.3", True),
        (r"\(74.3\)", "74.3", True),
        (r"$24\%$", "0.24", True),
        ("$7.4$", "74", False),
    ],
)
def test_chartqa_reads_a_number_in_latex(reply, gold, right):
    assert RelaxedAccuracy().score(*pair(reply, gold)).score == right
