"""A public benchmark, described by its YAML file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hbench.datasets.base import Dataset
from hbench.errors import InputError
from hbench.files import Row, read_rows
from hbench.records import Sample


@dataclass(kw_only=True)
class Benchmark(Dataset):
    hub: dict[str, str]
    gold: dict[str, str]
    splits: dict[str, str] = field(default_factory=lambda: {"test": "test"})

    def load(self) -> list[Sample]:
        return self._samples(self.splits["test"])

    def examples(self, subset: str | None) -> list[Sample] | None:
        return self._samples(self.splits["examples"]) if "examples" in self.splits else None

    def _samples(self, split: str) -> list[Sample]:
        return [
            Sample(id=str(index), fields=row.values, gold=self._gold(row))
            for index, row in enumerate(self._rows(split))
        ]

    def _gold(self, row: Row) -> Any:
        value = row.require(self.gold["column"])
        return value.rpartition(self.gold["after"])[2].strip() if "after" in self.gold else value

    def _rows(self, split: str) -> list[Row]:
        if self.path:
            path = Path(self.path).expanduser()
            return read_rows(path / f"{split}.jsonl" if path.is_dir() else path)
        from datasets import load_dataset

        try:
            table = load_dataset(self.hub["id"], self.hub.get("config"), split=split)
        except Exception as error:
            problem = f"Cannot load {self.hub['id']} from the Hugging Face hub ({error})."
            raise InputError(f"{problem} Set dataset.path to a local copy.") from None
        return [Row(values, Path(self.hub["id"]), line) for line, values in enumerate(table, 1)]
