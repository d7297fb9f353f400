"""HumanEval+ and MBPP+, from the authors' inputs or from the hub's test programs."""

import json
import re
from typing import Any

from hbench.datasets.benchmark.loader import Benchmark
from hbench.files import Row
from hbench.records import Sample

_INPUTS = re.compile(r"^ *inputs = (\[.*\])$", re.MULTILINE)
_TOLERANCE = re.compile(r"(?:, |<= )(\d[\d.e-]*)\)?$")


class HumanEvalPlus(Benchmark):
    def sample(self, row: Row, id: str, subset: str | None) -> Sample:
        if not id.startswith("HumanEval/"):
            raise row.error(f"{id} is not a task of HumanEval+. Check dataset.path.")
        fields = {"stub": row.require("prompt"), "entry_point": row.require("entry_point"), **_inputs(row)}
        return Sample(id=id, fields=fields, gold=row.require("canonical_solution"))


class MbppPlus(Benchmark):
    def sample(self, row: Row, id: str, subset: str | None) -> Sample:
        number = str(row.require("task_id")).removeprefix("Mbpp/")
        if not number.isdecimal():
            raise row.error(f"{id} is not a task of MBPP+. Check dataset.path.")
        inputs = _inputs(row)
        if "plus_input" in row.values:
            question, _, example = row.require("prompt").strip().strip('"').strip().rpartition("\nassert ")
            example, code = f"assert {example}", row.require("canonical_solution")
            entry_point = row.require("entry_point")
        else:
            question, example, code = row.require("prompt"), row.require("test_list")[0], row.require("code")
            called = re.findall(r"(\w+) ?\(", example)
            entry_point = next((name for name in called if re.search(rf"^def {name} *\(", code, re.M)), None)
            if entry_point is None:
                raise row.error("its first test calls no function of its code. Check dataset.path.")
        fields = {"question": question.strip(), "example": example.strip(), "entry_point": entry_point}
        return Sample(id=f"Mbpp/{number}", fields=fields | inputs | {"mbpp_task": int(number)}, gold=code)


def _inputs(row: Row) -> dict[str, Any]:
    """The calls' arguments as text, which is read inside the sandbox, and the tolerance for floats.

    Of the hub's programs only these are taken: some fail the reference solution, as HumanEval/32's does.
    """
    if "plus_input" in row.values:
        return {
            "base_inputs": json.dumps(row.require("base_input")),
            "plus_inputs": json.dumps(row.require("plus_input") or []),
            "atol": float(row.require("atol")),
        }
    program = str(row.values.get("test") or "").rstrip()
    inputs, tolerance = _INPUTS.search(program), _TOLERANCE.search(program[-40:])
    if not inputs:
        raise row.error("it has none of EvalPlus's added tests. Set dataset.path to EvalPlus's own file.")
    return {"plus_inputs": inputs[1], "atol": float(tolerance[1]) if tolerance else 0.0}
