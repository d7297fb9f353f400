"""A dataset of any size whose answers a scripted server can work out."""

import re

from tests.support import write_jsonl


def write_sums(count, path="sums.jsonl"):
    """Returns the setting that selects the file."""
    write_jsonl(path, [{"question": f"{n} + {n}", "answer": 2 * n} for n in range(1, count + 1)])
    return f"dataset.path={path}"


def number_in(prompt):
    return int(re.findall(r"(\d+) \+", prompt)[-1])


def solve(prompt):
    return f"The answer is {2 * number_in(prompt)}."
