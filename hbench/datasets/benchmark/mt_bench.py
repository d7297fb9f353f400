"""MT-Bench, with the authors' judge prompts and reference answers where the source has them."""

from functools import cached_property

from hbench.datasets.benchmark.loader import Benchmark
from hbench.errors import InputError
from hbench.files import Row, read_rows
from hbench.records import Sample, Turn

_PROMPTS = ("single-v1", "single-v1-multi-turn", "single-math-v1", "single-math-v1-multi-turn")


class TwoTurnChat(Benchmark):
    def sample(self, row: Row, id: str, subset: str | None) -> Sample:
        questions = row.require("turns")
        if not isinstance(questions, list) or len(questions) != 2:
            raise row.error("must be a list of two questions. Correct it.", "turns")
        references = [*(self._references.get(id) or row.values.get("reference") or []), None, None]
        turns = [
            Turn(question=text, reference=answer or None)
            for text, answer in zip(questions, references, strict=False)
        ]
        fields = {"question": questions[0], "judge_prompts": self._judge_prompts}
        return Sample(id=id, fields=fields, turns=tuple(turns), subset=subset)

    def notes(self, *, load_run: bool) -> list[str]:
        own = "No judge_prompts.jsonl was found, so the judge gets hbench's prompts, not the paper's."
        short = (
            "No reference_answer/gpt-4.jsonl was found, so the judge gets the questions' short references."
        )
        missing = [
            note for note, found in ((own, self._judge_prompts), (short, self._references)) if not found
        ]
        return super().notes(load_run=load_run) + missing

    @cached_property
    def _references(self) -> dict[str, list[str]]:
        path = self.file("reference_answer/gpt-4.jsonl")
        rows = read_rows(path) if path else []
        return {str(row.require("question_id")): row.require("choices")[0]["turns"] for row in rows}

    @cached_property
    def _judge_prompts(self) -> dict[str, list[str]]:
        """The system prompt and the template, by name."""
        path = self.file("judge_prompts.jsonl")
        if path is None:
            return {}
        rows = {row.require("name"): row for row in read_rows(path)}
        if absent := [name for name in _PROMPTS if name not in rows]:
            raise InputError(
                f"{path} has no prompt named {absent[0]}. Restore the authors' file, or remove it."
            )
        return {
            name: [rows[name].require(part) for part in ("system_prompt", "prompt_template")]
            for name in _PROMPTS
        }
