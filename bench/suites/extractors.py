"""Extraction takes time linear in the reply, whatever the reply repeats."""

import time
from collections.abc import Iterator

from bench.targets import Target, linear_growth
from hbench.evaluators import Auto, Choice, Contains, Evaluator, ExactMatch, Number
from hbench.records import Prediction, Sample

REPEATED = [
    *[
        "The answer is ",
        "Answer: A or ",
        "答案是",
        "A. ",
        "(B) is ",
        "wait, ",
        "\nQuestion:",
        "<think>",
        "Paris ",
    ],
    *[
        "\\boxed{",
        "\\boxed{1}",
        "\\text{",
        "{",
        "(",
        "*",
        "**a",
        " ",
        "\n",
        "a",
        "9",
        "1,",
        "1 ",
        "1/",
        "one ",
    ],
    *[
        "\u0301\u0316",
        "a.",
        "= ",
        "\\boxed{1} or ",
        "is 1!",
        "so only ",
        "rule out ",
        "is not ",
        "選",
        "so two ",
    ],
]
EVALUATORS: dict[str, tuple[Evaluator, str, tuple[str, ...]]] = {
    "choice": (Choice(), "D", ("London", "Paris", "Rome", "Madrid")),
    "number": (Number(), "42", ()),
    "exact": (ExactMatch(), "Madrid", ()),
    "contains": (Contains(), "Paris 1", ()),
    "yes or no": (Auto(), "yes", ()),
}


def _seconds(name: str, unit: str, length: int) -> float:
    evaluator, gold, options = EVALUATORS[name]
    sample = Sample(id="0", fields={"question": "Which is false?"}, gold=gold, options=options)
    reply = "So: " + unit * (length // len(unit)) + " x"
    prediction = Prediction(id="0", prompt="", prediction=reply, error=None, timings=None)
    started = time.process_time()
    evaluator.score(sample, prediction)
    return time.process_time() - started


def measure(length: int = 1_000_000) -> Iterator[Target]:
    for name in EVALUATORS:
        yield linear_growth(name, _seconds, REPEATED, length)
