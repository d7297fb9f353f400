"""Runs whose every answer the test chooses."""

import re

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
