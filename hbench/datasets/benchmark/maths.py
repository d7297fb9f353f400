"""MATH, whose answers stand only inside its worked solutions."""

import dataclasses
import re
from pathlib import Path

from hbench._settings import digest
from hbench.datasets.benchmark.loader import Benchmark, cell
from hbench.files import Row
from hbench.records import Sample

_BOX = re.compile(r"\\(?:boxed|fbox)\s*(?:\{|([^\s{$]+))")  # a few leave out the braces
_BRACE = re.compile(r"\\.|[{}]")


class CompetitionMath(Benchmark):
    """Reads the hub's files, OpenCompass's `math.json`, JSON Lines, or the authors' file for each problem."""

    def load(self) -> list[Sample]:
        samples = super().load()
        # One file of all the subjects keeps its order, in which outputs from elsewhere are replayed.
        places = {row.values["id"]: place for place, row in enumerate(self._last_read[1])}
        if all(sample.id in places for sample in samples):
            samples.sort(key=lambda sample: places[sample.id])
        return samples

    def rows(self, split: str, subset: str | None) -> list[Row] | None:
        if self.local_path:
            root = Path(self.local_path).expanduser()
            for folder in (root / split, root / "MATH" / split):
                if paths := sorted(folder.glob(f"{subset}/[0-9]*.json")):
                    return [row for path in paths for row in self.read(path)]
        return super().rows(split, subset)

    def read(self, path: Path) -> list[Row]:
        rows = super().read(path)
        if len(rows) == 1 and all(isinstance(each, dict) for each in rows[0].values.values()):
            problems = enumerate(rows[0].values.values(), 1)
            rows = [Row(values, path, place, "problem") for place, values in problems]
        return list(map(_completed, rows))


def _completed(row: Row) -> Row:
    solution = str(cell(row, ["solution", "gt_cot"]))
    subject = str(cell(row, ["type", "subject"]))
    answer = _last_box(solution) or row.values.get("answer")
    if answer is None and "\\boxed{}" not in solution:  # two problems of the train split have an empty box
        raise row.error("the solution has no \\boxed{} answer. Check dataset.path.")
    columns = {
        "id": row.values.get("unique_id") or digest([cell(row, ["problem", "question"])]),
        "type": subject.lower().replace("&", "and").replace(" ", "_"),
        "solution": solution,
        "answer": answer,
    }
    return dataclasses.replace(row, values=row.values | columns)


def _last_box(solution: str) -> str | None:
    for box in reversed(list(_BOX.finditer(solution))):
        if box[1]:
            return box[1]
        depth = 1
        for brace in _BRACE.finditer(solution, box.end()):
            depth += {"{": 1, "}": -1}.get(brace[0], 0)
            if not depth:
                return solution[box.end() : brace.start()].strip() or None
    return None
