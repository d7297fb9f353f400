import shlex

import pytest

from hbench.config.aisbench import translate
from tests.runners.support import adder, sums


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("--models vllm_api_general", "model=vllm_completions model.stream=false"),
        ("--models vllm_api_general_stream", "model=vllm_completions model.stream=true"),
        ("--models vllm_api_general_chat", "model=vllm_api model.stream=false"),
        ("--models vllm_api_stream_chat.py model.url=x", "model=vllm_api model.stream=true model.url=x"),
        ("--models mindie_stream_api_general --mode=perf", "model=mindie_api model.stream=true mode=perf"),
        ("--models tgi hf_local", "models=[tgi,hf_local]"),
        ("--datasets mm_custom_gen --custom-dataset-path a.csv", "dataset=mm_custom"),
        ("--datasets gsm8k_gen_4_shot_cot_str mmlu_ppl", "datasets=[gsm8k,{dataset:mmlu,inferencer:ppl}]"),
        ("--datasets demo_gsm8k_gen_4_shot_cot_chat_prompt", "dataset=gsm8k dataset.limit=8"),
        (
            "--datasets ARC_c_gen_0_shot_chat_prompt",
            "dataset=arc dataset.subsets=ARC-Challenge inferencer=gen",
        ),
        ("--datasets synthetic_gen -m perf", "dataset=synthetic mode=perf"),
        ("--mode perf_viz --debug --num-prompts 5 -cd mine", "-cd mine dataset.limit=5 mode=viz"),
        (
            "--custom-dataset-path v=1.csv --custom-dataset-meta-path m.json "
            "--custom-dataset-data-type mcq --custom-dataset-infer-method ppl",
            "dataset=custom dataset.path=v=1.csv dataset.meta_path=m.json "
            "dataset.data_type=mcq inferencer=ppl",
        ),
    ],
)
def test_flags_become_overrides(theirs, ours):
    assert translate(shlex.split(theirs))[0] == shlex.split(ours)


def test_the_flags_run_and_the_command_they_print_does_the_same(hbench, serve):
    server = serve(adder)
    sums("my sums.jsonl", 6)
    theirs = [
        "--models",
        "vllm_api_general",
        "vllm_api_stream_chat",
        "--custom-dataset-path",
        "my sums.jsonl",
    ]

    result = hbench(*theirs, "--custom-dataset-data-type", "qa", "--mode", "all", f"model.url={server.url}")

    assert [(row["model"], row["correct"]) for row in result.summary["results"]] == [
        (name, 4) for name in theirs[1:3]
    ]
    kinds = [("prompt" in body, bool(body.get("stream"))) for body in server.bodies]
    assert kinds == [(True, False)] * 6 + [(False, True)] * 6
    printed = shlex.split(result.stderr.partition("own terms: hbench")[2].partition("\n")[0])
    assert hbench(*printed, "run_dir=again").summary["results"] == result.summary["results"]
