"""Runs whose every answer the test chooses."""

import json
import re
from pathlib import Path

from tests.support import write_jsonl
from tests.support.server import prompt_of


def write_sums(count, path="sums.jsonl"):
    write_jsonl(path, [{"question": f"What is {n} + {n}?", "answer": 2 * n} for n in range(count)])
    return f"dataset.path={path}"


def number_asked(body):
    return int(re.search(r"What is (\d+)", prompt_of(body))[1])


def right_answer(body):
    return f"I make the answer {2 * number_asked(body)}"


def replay_sums(hbench, name, count, wrong=(), *arguments, status=0):
    """The run `name`, on `count` sums."""
    write_jsonl(f"{name}.jsonl", [{"prediction": str(-1 if n in wrong else 2 * n)} for n in range(count)])
    model = "model=replay", f"model.path={name}.jsonl"
    return hbench(*model, write_sums(count), f"run_dir={name}", *arguments, status=status)


def two_files():
    write_sums(40, "many.jsonl")
    write_jsonl("other.jsonl", [{"question": f"What is {n} + {n}?", "answer": 2 * n} for n in range(50, 80)])


def as_json(hbench, *arguments, status=0):
    return json.loads(hbench("compare", *arguments, "--json", status=status).stdout)


def edit_run(name, change):
    manifest = json.loads((path := Path(name, "run.json")).read_text())
    change(manifest)
    path.write_text(json.dumps(manifest))


def trust_timings(*names):
    """A busy machine would otherwise make them invalid."""

    def kept_up(manifest):
        for entry in manifest["entries"]:
            health = dict.fromkeys(["duration_s", "cpu_share", "lag_mean_ms", "lag_p99_ms", "lag_max_ms"], 0)
            entry["client"], entry["load"]["concurrency"] = [health], None
            entry["details"]["stream"] = False

    for name in names:
        edit_run(name, kept_up)
