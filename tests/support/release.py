"""The runs in tests/fixtures/format-1, and how they were stored.

`python -m tests.support.release CHECKOUT FOLDER` stores them in FOLDER with the hbench of another checkout.
A released format's fixtures are never stored again: they are what users have on disk.
"""

import asyncio
import os
import re
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from aiohttp import web

from tests.support import ROOT, wait_until
from tests.support.agents import final_answer
from tests.support.server import Server, prompt_of

FORMAT_1 = ROOT / "tests/fixtures/format-1"
FOLDER_MARK = "/FOLDER"  # stands for the folder in which the runs were made
_SUMS = "dataset.path=sums.jsonl"
_MINE = ["--config-dir", "programs/mine"]

# Each is a command, less its server and its folder.
RUNS = {
    "agent": ["model=vllm_api", "dataset=dbbench", "dataset.limit=2"],
    "own_task": [
        *("--config-dir", "programs", "model=vllm_api", "dataset=agent_task"),
        *("dataset.task._target_=guessing.Guessing", "dataset.evaluator.score_key=found"),
    ],
    "likelihood": ["model=vllm_completions", "inferencer=ppl", "dataset.limit=4"],
    "local": ["model.name=distilbert/distilgpt2", "inferencer=ppl", "dataset.limit=2"],
    "judged": ["model=vllm_api", _SUMS, "dataset.limit=3", "evaluator=judge", "repeats=2"],
    "plug_ins": [
        *(*_MINE, "model=vllm_api", "dataset=sums", "dataset.count=3"),
        *("inferencer=self_check", "retriever=nearest_sum", "evaluator=within"),
    ],
    "load_sweep": [
        *("model=vllm_api", _SUMS, "load=sweep", "load.concurrency=[1,2]", "load.requests=6"),
        "load.limits.e2e_ms=60000",
    ],
    "multirun": ["-m", "model=vllm_api", _SUMS, "dataset.limit=4", "seed=1,2"],
    "killed": ["model=vllm_api", _SUMS, "model.batch_size=1"],
    "killed_load": ["model=vllm_api", _SUMS, "mode=perf", "load.concurrency=1"],
}
# The requests that failed, or were never answered, when the run was stored.
_FAILING = {"own_task": 1, "likelihood": 3, "plug_ins": 2, "agent": 1}
_KILLED_AFTER = 4


def command(name, server):
    served = [] if name == "local" else [f"model.url={server.url}", "model.retries=0"]
    judge = [f"judge.url={server.url}"] if name == "judged" else []
    return [*RUNS[name], *served, *judge, f"run_dir={name}"]


def answer(body):
    """What the server of every stored run replies."""
    prompt = prompt_of(body)
    if body.get("echo"):
        tokens = re.findall(r"\s*\S+|\s+", prompt)
        logprobs = [None, *(-1 - ord(token[-1]) % 3 for token in tokens[1:])]
        choice = {"text": prompt, "logprobs": {"tokens": tokens, "token_logprobs": logprobs}}
        return web.json_response({"choices": [choice], "usage": {"prompt_tokens": len(tokens)}})
    if "Verdict:" in prompt:
        return "Verdict: correct"
    if sums := re.findall(r"What is (\d+) \+ (\d+)", str(body["messages"])):
        return f"I make the answer {sum(map(int, sums[-1]))}"
    return "42" if "guess" in body["messages"][0]["content"] else final_answer(["none"])


def lay_out(folder):
    """Copy the stored runs to `folder`, as if they had been made there."""
    shutil.copytree(FORMAT_1, folder, dirs_exist_ok=True)
    for manifest in folder.rglob("run.json"):
        manifest.write_text(manifest.read_text().replace(FOLDER_MARK, str(folder)))
    with closing(sqlite3.connect(folder / "mlflow/mlflow.db")) as database:
        dump = (folder / "mlflow/mlflow.sql").read_text().replace(FOLDER_MARK, str(folder))
        database.executescript(dump)


def _store(name, checkout):
    async def faulty(body):
        if name.startswith("killed") and len(server.bodies) > _KILLED_AFTER:
            await asyncio.sleep(60)
        if len(server.bodies) == _FAILING.get(name):
            return web.json_response({"error": "overloaded"}, status=500)
        return answer(body)

    store = "mlflow.tracking_uri=sqlite:///mlflow/mlflow.db" if name == "multirun" else "mlflow.enabled=false"
    with closing(Server(faulty, ttft_s=0.005, gap_s=0.002)) as server:
        words = [sys.executable, "-m", "hbench", *command(name, server), store]
        with subprocess.Popen(words, env=os.environ | {"PYTHONPATH": checkout}) as process:
            if name.startswith("killed"):
                wait_until(lambda: len(server.bodies) > _KILLED_AFTER)
                time.sleep(0.5)  # a load run writes its spool a little later
                process.kill()


def _record(checkout, target):
    with TemporaryDirectory() as scratch:
        os.chdir(scratch)
        shutil.copytree(FORMAT_1 / "programs", "programs")
        shutil.copy(FORMAT_1 / "sums.jsonl", ".")
        for name in RUNS:
            _store(name, checkout)
        with closing(sqlite3.connect("mlflow/mlflow.db")) as database:
            Path("mlflow/mlflow.sql").write_text("\n".join(database.iterdump()) + "\n")
        for path in Path().rglob("*"):
            if path.suffix in (".json", ".jsonl", ".sql"):
                path.write_text(path.read_text().replace(scratch, FOLDER_MARK))
        derived = shutil.ignore_patterns("*.html", "*.md", "*.csv", "*.db", "*.lock", "__pycache__")
        shutil.copytree(scratch, target, ignore=derived, dirs_exist_ok=True)


if __name__ == "__main__":
    _record(*(str(Path(word).resolve()) for word in sys.argv[1:]))
