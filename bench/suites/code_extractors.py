"""Finding code, a query or an answer about an image takes time linear in the reply."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from bench.targets import Target, linear_growth
from hbench.evaluators import CodeTests
from hbench.evaluators.contest import ContestTests
from hbench.evaluators.cruxeval import CruxEval
from hbench.evaluators.sql import SqlExecution
from hbench.evaluators.vision import MathVista, Mmmu, RelaxedAccuracy
from hbench.records import Prediction, Sample

REPEATED = [
    *("\n", "  \n", " ", "~", "`", "```\n", "(", "[", "'", "/*", "9", "1, ", "**1** ", "a=1;", "with "),
    *("SELECT ", "assert f(", "f(1) ", "[ANSWER]", "answer ", "def g():\n  pass\n", "print(input())\n"),
    "```python\ndef f(x):\n    return g(x)\n```\n",
]
_CODE = Sample(id="0", fields={"stub": "def f(x):\n", "entry_point": "f", "method": None})
READERS: dict[str, Callable[[Prediction], Any]] = {
    "function": partial(CodeTests()._extract, _CODE),
    "program": partial(ContestTests()._extract, _CODE),
    "cruxeval": partial(CruxEval()._extract, _CODE),
    "sql": partial(SqlExecution()._extract, _CODE),
    "chartqa": partial(RelaxedAccuracy().score, Sample(id="0", fields={}, gold="4")),
    "mmmu": partial(Mmmu().score, Sample(id="0", fields={}, gold="Tampa")),
    "mathvista": partial(MathVista().score, Sample(id="0", fields={}, gold="A", options=("x", "y"))),
}


def _seconds(name: str, unit: str, length: int) -> float:
    reply = unit * (length // len(unit)) + " `x"
    prediction = Prediction(id="0", prompt="", prediction=reply, error=None, timings=None)
    started = time.process_time()
    READERS[name](prediction)
    return time.process_time() - started


def measure(length: int = 200_000) -> Iterator[Target]:
    for name in READERS:
        yield linear_growth(name, _seconds, REPEATED, length)
