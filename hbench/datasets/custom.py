"""The user's own questions: multiple choice (`mcq`) or open (`qa`)."""

from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from string import ascii_uppercase
from typing import Literal

from hbench.datasets.base import Dataset
from hbench.files import Row, read_rows
from hbench.records import Sample

_SAMPLE_SET = Path(__file__).parent / "bundled" / "sample.jsonl"


@dataclass(kw_only=True)
class Custom(Dataset):
    data_type: Literal["mcq", "qa"] | None = None

    @property
    def label(self) -> str:
        return self.name or (Path(self.path).stem if self.path else "custom")

    def notes(self, *, load_run: bool) -> list[str]:
        if self.path:
            return []
        return ["This is the bundled sample set (model-written questions). Set dataset.path to use your own."]

    def load(self) -> list[Sample]:
        rows = read_rows(Path(self.path).expanduser() if self.path else _SAMPLE_SET)
        return [self._sample(row, index) for index, row in enumerate(rows)]

    def _sample(self, row: Row, index: int) -> Sample:
        cells = {name: str(value) for name, value in row.values.items() if value not in (None, "")}
        row.require("question")
        letters = [] if self.data_type == "qa" else list(takewhile(cells.__contains__, ascii_uppercase))
        if len(letters) < 2:
            if self.data_type == "mcq":
                raise row.error("mcq needs options under A and B at least. Add them, or use qa.")
            letters = []
        gold = cells.get("answer")
        if letters and gold not in letters:
            raise row.error(f"{gold!r} is no option. Write one of {', '.join(letters)}.", "answer")
        return Sample(
            id=cells.get("id", str(index)),
            fields={name: value for name, value in cells.items() if name != "answer"},
            gold=gold,
            options=tuple(cells[letter] for letter in letters),
            max_out_len=int(cells["max_tokens"]) if "max_tokens" in cells else None,
        )
