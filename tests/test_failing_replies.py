"""The inputs in ../shared/failing that concern reasoning, stop strings and servers' replies."""

import subprocess
import sys

import pytest

from tests.support import shared, wait_until


@pytest.fixture
def case(hbench):
    """Runs a command on one folder's files, against its scripted server if it has one."""
    servers = []

    def run(number, *words):
        [folder] = shared("failing").glob(f"{number:02}-*")
        model = ["model=replay", f"model.path={folder}/preds.jsonl"]
        if (folder / "script.json").exists():
            port = hbench.folder / "port"
            command = [sys.executable, folder.parent / "mock.py", folder / "script.json", port]
            servers.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            wait_until(lambda: port.exists() and port.read_text())
            model = ["model=vllm_api", f"model.url=http://127.0.0.1:{port.read_text()}"]
        return hbench(*model, *(word.replace("path=", f"path={folder}/") for word in words))

    yield run
    for server in servers:
        server.kill()
        server.wait()


@pytest.mark.parametrize(
    ("number", "words", "outcomes"),
    [
        (1, "dataset=gsm8k dataset.path=test.jsonl", "correct correct"),
        (2, "dataset=gsm8k dataset.path=test.jsonl", "correct"),
        (3, "dataset.path=data.jsonl", "correct correct"),
        (4, "dataset.path=data.jsonl", "correct correct truncated"),
        (13, "dataset=bfcl dataset.path=bfcl dataset.subsets=[simple]", "correct"),
        (14, "dataset.path=data.jsonl", "correct correct"),
    ],
)
def test_scores(case, number, words, outcomes):
    result = case(number, *words.split())

    assert [score["outcome"] for score in result.scores] == outcomes.split()
    if number == 3:
        assert result.predictions[1]["reasoning"].startswith("Perhaps")
    if number == 14:
        assert "refuses temperature" in result.stdout


@pytest.mark.parametrize(
    ("number", "tokens", "thinks_openly"), [(5, 36, True), (6, 40, False), (7, 40, True)]
)
def test_timings(case, number, tokens, thinks_openly):
    load = "dataset=synthetic dataset.input_len=30 dataset.ignore_eos=false mode=perf load.concurrency=1"

    result = case(number, *load.split(), f"dataset.output_len={tokens}", "load.requests=3")

    # Wide bounds, for a busy machine. tests/wire/test_reasoning.py holds them to 2% on an exact clock.
    [row] = result.summary["perf"]
    assert row["output_tokens"] == 3 * tokens
    assert 12 < row["tpot_ms"]["p50"] < 30
    assert row["ttfa_ms"]["p50"] > 600
    assert (row["ttft_ms"]["p50"] < 400, "reasoning" in result.predictions[0]) == (thinks_openly,) * 2
    assert "Tokens came" not in result.stdout
