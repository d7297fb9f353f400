"""Scores outputs that were made elsewhere."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from hbench._settings import PositiveInt, digest
from hbench.datasets import Dataset
from hbench.errors import InputError
from hbench.files import Row, read_rows
from hbench.models.base import LocalModel
from hbench.records import Reply, Request


@dataclass(kw_only=True)
class Replay(LocalModel):
    path: str | None = None
    batch_size: PositiveInt = 1024

    _OPERATIONAL = frozenset({"batch_size", "path"})

    @property
    def label(self) -> str:
        return self.name or Path(self.path or "replay").stem

    @cached_property
    def _rows(self) -> list[Row]:
        if not self.path:
            raise InputError("model=replay needs the outputs to score. Set model.path to a JSON Lines file.")
        return read_rows(Path(self.path).expanduser())

    def check(self) -> None:
        self._contents = digest(row.values for row in self._rows)

    def identity(self) -> dict[str, Any]:
        # Scoring again must work after the file has gone.
        known = {"contents": self._contents} if hasattr(self, "_contents") else {}
        return super().identity() | known

    def plan(self, requests: list[Request], dataset: Dataset) -> list[Request]:
        rows = (
            self._by_id(dataset) if any("id" in row.values for row in self._rows) else self._by_order(dataset)
        )
        planned = []
        for request in requests:
            if request.repeat == 0:
                replies = _replies(rows[request.id])
                planned += [
                    request.replace(repeat=repeat, details=request.details | {"recorded": reply})
                    for repeat, reply in enumerate(replies)
                ]
        return planned

    def generate(self, requests: Sequence[Request]) -> list[Reply]:
        return [self.tidy(request.details["recorded"].replace(), request) for request in requests]

    def _by_id(self, dataset: Dataset) -> dict[str, Row]:
        rows: dict[str, Row] = {}
        for row in self._rows:
            name = str(row.require("id"))
            if name in rows:
                raise row.error(f"{name!r} is also on line {rows[name].line}. Put samples in one list.", "id")
            rows[name] = row
        if missing := [sample.id for sample in dataset.samples if sample.id not in rows]:
            raise InputError(
                f"{self.path} has no output for {len(missing)} of {len(dataset.samples)} samples, such as id "
                f"{missing[0]!r}. Add them, or narrow the run with dataset.limit or dataset.subsets."
            )
        return rows

    def _by_order(self, dataset: Dataset) -> dict[str, Row]:
        candidates = [dataset.samples, dataset.unlimited_samples]
        samples = next((each for each in candidates if len(each) == len(self._rows)), None)
        one_run_of_rows = dataset.unlimited_samples[: len(dataset.samples)] == dataset.samples
        if samples is None and one_run_of_rows and len(candidates[0]) < len(self._rows) < len(candidates[1]):
            samples = dataset.samples
        if samples is None:
            raise InputError(
                f"{self.path} has {len(self._rows)} outputs for {len(dataset.samples)} samples, so they "
                "cannot be matched by order. Give each line an id, or set dataset.limit or dataset.subsets."
            )
        return {sample.id: row for sample, row in zip(samples, self._rows, strict=False)}


def _replies(row: Row) -> list[Reply]:
    if row.values.get("error"):
        return [Reply(error=str(row.values["error"]))]
    recorded = row.require("prediction")
    texts = recorded if isinstance(recorded, list) else [recorded]
    if not texts or not all(type(text) in (str, int, float) for text in texts):
        raise row.error("must be a string or a list of strings.", "prediction")
    return [Reply(text=str(text), finish_reason=row.values.get("finish_reason")) for text in texts]
