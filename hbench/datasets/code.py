"""The code benchmarks, whose samples carry their tests."""

from hbench.datasets.benchmark import Benchmark
from hbench.files import Row
from hbench.records import Sample

# The authors keep every split in one file. Their prompt shows tasks 2, 3 and 4 first.
_MBPP_IDS = {
    "prompt": (2, 3, 4, 1, *range(5, 11)),
    "test": range(11, 511),
    "validation": range(511, 601),
    "train": range(601, 975),
}


class HumanEval(Benchmark):
    def sample(self, row: Row, id: str, subset: str | None) -> Sample:
        entry_point = row.require("entry_point")
        fields = {
            "stub": row.require("prompt"),
            "entry_point": entry_point,
            "test": f"{row.require('test')}\ncheck({entry_point})",
        }
        return Sample(id=id, fields=fields, gold=row.values.get("canonical_solution"))


class Mbpp(Benchmark):
    def rows(self, split: str, subset: str | None) -> list[Row] | None:
        rows = super().rows(split, subset) or []
        places = {id: place for place, id in enumerate(_MBPP_IDS.get(split, ()))}
        chosen = [row for row in rows if row.values.get("task_id") in places]
        # A file with other ids is the user's own, and is taken whole.
        if not chosen and split == self.splits.get("test"):
            return rows or None
        return sorted(chosen, key=lambda row: places[row.values["task_id"]]) or None

    def sample(self, row: Row, id: str, subset: str | None) -> Sample:
        asserts = row.require("test_list")
        if not isinstance(asserts, list) or not asserts:
            raise row.error("must be a list of assert statements.", "test_list")
        setup = [row.values.get("test_setup_code") or "", *(row.values.get("test_imports") or [])]
        fields = {
            "question": row.values.get("prompt") or row.require("text"),  # the sanitized edition renamed it
            "asserts": "\n".join(asserts),
            "test": "\n".join([*setup, *asserts]).lstrip("\n"),
        }
        return Sample(id=id, fields=fields, gold=row.text("code").replace("\r\n", "\n") or None)


def cruxeval_call(row: Row) -> dict[str, str]:
    return {"call": f"f({row.require('input')})"}
