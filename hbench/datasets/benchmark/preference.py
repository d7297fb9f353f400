"""AlpacaEval and Arena-Hard, whose gold answer is the reply of a baseline model."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from hbench._text import suggest
from hbench.datasets.benchmark.loader import Benchmark
from hbench.errors import InputError, MissingDataError
from hbench.files import Row, read_rows, read_text
from hbench.records import Sample

_CHATML_TURN = re.compile(r"<\|im_start\|>(system|user)\n(.*?)<\|im_end\|>", re.DOTALL)


class AlpacaEval(Benchmark):
    def sample(self, row: Row, id: str, subset: str | None) -> Sample:
        if (generator := row.require("generator")) != "gpt4_1106_preview":
            self._note(f"The baseline is {generator}, so the win rate is not that of AlpacaEval 2.")
        fields = {"question": row.require("instruction"), "judge_prompt": self._judge_prompt}
        return Sample(id=id, fields=fields, gold=row.require("output"))

    @cached_property
    def _judge_prompt(self) -> list[list[str]]:
        """The role and the template of each of the authors' messages, if the source has them."""
        path = self.file("alpaca_eval_clf.txt")
        if path is None:
            self._note(
                "No alpaca_eval_clf.txt was found, so the judge gets hbench's prompt, not the paper's."
            )
            return []
        turns = [
            [role, text.strip()] for role, text in _CHATML_TURN.findall(read_text(path).replace("\r", ""))
        ]
        if not all(f"{{{name}}}" in str(turns) for name in ("instruction", "output_1", "output_2")):
            raise InputError(f"{path} is not the authors' judge prompt. Restore their file, or remove it.")
        return turns


@dataclass(kw_only=True)
class ArenaHard(Benchmark):
    edition: str  # its folder in the authors' data
    category: str  # of the edition's questions; each has a leaderboard and a baseline of its own
    baselines: dict[str, str] = field(default_factory=dict)  # by category

    def rows(self, split: str, subset: str | None) -> list[Row] | None:
        if self.category not in self.baselines:
            remedy = suggest(self.category, self.baselines)
            raise InputError(f"{self.label} has no category {self.category!r}. {remedy}")
        rows = super().rows(split, subset)
        return rows and ([row for row in rows if row.require("category") == self.category] or None)

    def sample(self, row: Row, id: str, subset: str | None) -> Sample:
        if (uid := str(row.require("uid"))) not in self._baseline:
            raise row.error(
                f"{self.baselines[self.category]} has no answer to {uid}. Use files of one edition."
            )
        return Sample(id=id, fields={"question": row.require("prompt")}, gold=self._baseline[uid])

    @cached_property
    def _baseline(self) -> dict[str, str]:
        name = f"model_answer/{self.baselines[self.category]}.jsonl"
        path = self.file(f"{self.edition}/{name}", name)
        if path is None:
            raise MissingDataError(
                f"{self.local_path or 'The hub'} has no {name}, the baseline's answers. "
                "Set dataset.path to the authors' data folder."
            )
        return {str(row.require("uid")): _last_reply(row) for row in read_rows(path)}


def _last_reply(row: Row) -> str:
    try:
        content: Any = row.require("messages")[-1]["content"]
        return str(content["answer"] if isinstance(content, dict) else content)
    except (LookupError, TypeError):
        raise row.error(
            "does not end in the model's answer. Restore the authors' file.", "messages"
        ) from None
