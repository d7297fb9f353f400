"""BIG-Bench Hard, whose worked examples are files of their own."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from msgspec import convert

from hbench.datasets.benchmark.loader import Benchmark
from hbench.datasets.benchmark.sources import Hub, Wanted
from hbench.errors import InputError, MissingDataError
from hbench.files import Row, read_json, read_rows, read_text
from hbench.records import Sample

_CUE = "A: Let's think step by step."
_WORKED_ANSWER = re.compile(
    rf"{re.escape(_CUE)}.*?the answer is ([^\n]*?)\.?[ \t]*(?=\s*\nQ:|\s*\Z)", re.DOTALL
)


@dataclass(kw_only=True)
class BigBenchHard(Benchmark):
    """Gives each sample its task's description and examples as `{worked}`, and `{cue}` to go on from."""

    chain_of_thought: bool = True
    prompts_hub: Hub | None = None  # used when the source has no cot-prompts/ folder

    def __post_init__(self) -> None:
        super().__post_init__()
        self.prompts_hub = convert(self.prompts_hub, Hub | None)
        self._worked: dict[str, str] = {}

    @property
    def label(self) -> str:
        usual = super().label
        return "bbh_direct" if usual == "bbh" and not self.chain_of_thought else usual

    def read(self, path: Path) -> list[Row]:
        document = read_json(path) if path.suffix == ".json" else None
        if isinstance(document, dict) and isinstance(document.get("examples"), list):
            return [Row(values, path, number) for number, values in enumerate(document["examples"], 1)]
        return super().read(path)

    def sample(self, row: Row, id: str, subset: str | None) -> Sample:
        sample, task = super().sample(row, id, subset), subset or ""
        if task not in self._worked:
            # The canary and a rule open each file, and are no part of the prompt.
            text = re.sub(
                r"\A.*?^-----\n", "", self._prompt_file(task), flags=re.DOTALL | re.MULTILINE
            ).strip()
            self._worked[task] = text if self.chain_of_thought else _WORKED_ANSWER.sub(r"A: \1", text)
        cue = _CUE if self.chain_of_thought else "A:"
        return sample.replace(fields=sample.fields | {"worked": self._worked[task], "cue": cue})

    def _prompt_file(self, task: str) -> str:
        if path := self.file(f"cot-prompts/{task}.txt", f"lib_prompt/{task}.txt"):
            return read_text(path).replace("\r\n", "\n")
        remedy = f"Put the authors' cot-prompts/{task}.txt in dataset.path."
        try:
            return self._hub_prompts[task]
        except KeyError:
            raise InputError(f"No worked examples were found for {task}. {remedy}") from None
        except InputError as error:
            if not self.local_path:
                raise
            cause = str(error).partition(". ")[0]
            problem = f"{self.local_path} has no worked examples for {task}"
            raise MissingDataError(f"{problem}. {cause}. {remedy}") from None

    @cached_property
    def _hub_prompts(self) -> dict[str, str]:
        hub = self.prompts_hub
        if hub is None or hub.config is None:
            return {}
        paths = self.origin_of(hub).paths(Wanted(hub.config, hub.config, []))
        rows = [row for path in paths for row in read_rows(path)]
        return {row.require("dataset_name"): row.require("chain_of_thought_prompt") for row in rows}
