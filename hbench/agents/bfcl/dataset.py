"""BFCL's four multi-turn sets as the subsets of a dataset."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self

import msgspec

from hbench._settings import PositiveInt, digest
from hbench._text import suggest
from hbench.agents.bfcl.calls import NO_CALL, python_calls, read_results
from hbench.agents.bfcl.systems import Entry, Turns, constants
from hbench.agents.environment import ToolDataset
from hbench.agents.recordings import Recordings, Script
from hbench.agents.tool_episode import AGENT
from hbench.agents.tools import is_readable
from hbench.datasets.benchmark.bfcl import json_schema
from hbench.errors import InputError, MissingDataError
from hbench.files import read_rows
from hbench.prompts import Retriever
from hbench.records import Request, Sample

SUBSETS = ("base", "miss_func", "miss_param", "long_context")

# Its dependencies are those of its own runner: PyTorch, an old NumPy and many vendors' clients.
_INSTALL = "pip install --no-deps bfcl-eval==2026.3.23 mpmath"
_IN_A_CHECKOUT = ("", "data", "bfcl_eval/data", "berkeley-function-call-leaderboard/bfcl_eval/data")
_DOCS = "multi_turn_func_doc"
_SYNTAX_HINT = " Note that the provided function is in Python 3 syntax."  # the authors add it to each


@dataclass(kw_only=True)
class BfclMultiTurn(ToolDataset):
    """Reads `path`, or else the data in the installed `bfcl-eval`."""

    max_steps: PositiveInt | None = 20  # the next reply with calls in one turn ends the episode

    def __post_init__(self) -> None:
        if self.prompt is not None:
            raise InputError(f"{self.label} has no prompt template. For a system prompt, set dataset.system.")

    def load(self) -> Iterator[Sample]:
        for subset in self.subsets or SUBSETS:
            if subset not in SUBSETS:
                raise InputError(f"{self.label} has no subset {subset!r}. {suggest(subset, SUBSETS)}")
            path = max(self._folder.glob(f"BFCL_v*_multi_turn_{subset}.json"), default=None)
            if path is None or not (answers := path.parent / "possible_answer" / path.name).is_file():
                raise MissingDataError(
                    f"{self._folder} lacks the questions of {subset}, or their possible_answer/ file. "
                    "Add them, or narrow the run with dataset.subsets."
                )
            golds = {row.require("id"): row.require("ground_truth") for row in read_rows(answers)}
            for row in read_rows(path):
                try:
                    entry = msgspec.convert(row.values | {"ground_truth": golds[row.values["id"]]}, Entry)
                    for _, calls in zip(entry.question, entry.ground_truth, strict=True):
                        list(map(python_calls, calls))
                    question = entry.question[0][-1].content
                except (*NO_CALL, msgspec.DecodeError):
                    raise row.error(
                        f"is no multi-turn entry with gold calls for each turn in {answers}. "
                        "Use files of one edition."
                    ) from None
                fields = {"question": question, "entry": msgspec.to_builtins(entry)}
                yield Sample(id=entry.id, fields=fields, subset=subset)

    def opening(self, retriever: Retriever, sample: Sample) -> Request:
        entry = _entry(sample)
        tools = tuple(entry.offered(self._schemas_of(entry), 0))
        return retriever.asking(sample.replace(tools=tools), entry.messages(0))

    def new_environment(self, sample: Sample) -> Turns:
        entry = _entry(sample)
        return Turns(entry, self._schemas_of(entry), self.max_steps)

    def settings(self) -> dict[str, Any]:
        own = {"max_steps": self.max_steps, "bfcl-eval": _version(), "functions": digest([self._schemas])}
        return super().settings() | own

    def replaying(self, path: Path) -> tuple[Self, Recordings]:
        recordings = read_results(path)
        recorded = [
            each for each in SUBSETS if any(id.startswith(f"multi_turn_{each}_") for id in recordings)
        ]
        # The recording's own runner has applied its limit, and the authors judge whatever it saved.
        played = replace(self, subsets=self.subsets or recorded or None, max_steps=None)
        for sample in (sample for sample in played.samples if sample.id in recordings):
            script, asked = recordings[sample.id][0], len(_entry(sample).question)
            # The authors fail a row of too many turns as they do one of too few, so it is cut short.
            if _turns_in(script) > asked:
                while _turns_in(script) >= asked:
                    script[AGENT].pop()
        return played, recordings

    def notes(self, *, load_run: bool) -> list[str]:
        notes = [f"The systems are those of bfcl-eval {_version()}."] if find_spec("bfcl_eval") else []
        if left_out := [each for each in SUBSETS if each not in (self.subsets or SUBSETS)]:
            notes.append(f"Without {', '.join(left_out)}, the headline is not BFCL's multi-turn score.")
        return notes

    @cached_property
    def _folder(self) -> Path:
        if not self.path:
            return _package_data()
        for folder in (Path(self.path).expanduser().absolute() / inside for inside in _IN_A_CHECKOUT):
            if any(folder.glob("BFCL_v*_multi_turn_*.json")):
                return folder
        raise MissingDataError(
            f"{self.path} has no BFCL_v4_multi_turn_*.json. Set dataset.path to BFCL's data folder, "
            "or leave it out to use the installed package's."
        )

    @cached_property
    def _schemas(self) -> dict[str, list[dict[str, Any]]]:
        """The functions of each class that this run needs."""
        installed = _package_data()
        docs = (self._folder if (self._folder / _DOCS).is_dir() else installed) / _DOCS
        files = constants().MULTI_TURN_FUNC_DOC_FILE_MAPPING
        names = sorted(
            {name for sample in self.samples for name in sample.fields["entry"]["involved_classes"]}
        )
        for stranger in (name for name in names if name not in files):
            raise InputError(
                f"bfcl-eval {_version()} has no system {stranger}. Use its own data, or: {_INSTALL}"
            )
        for name in names:  # now, and not while replies are being timed
            import_module(constants().CLASS_FILE_PATH_MAPPING[name])
        return {
            name: [
                {
                    "name": row.require("name"),
                    "description": row.require("description") + _SYNTAX_HINT,
                    "parameters": json_schema(row.require("parameters")),
                }
                for row in read_rows(docs / files[name])
            ]
            for name in names
        }

    def _schemas_of(self, entry: Entry) -> list[dict[str, Any]]:
        return [schema for name in entry.involved_classes for schema in self._schemas[name]]


def _entry(sample: Sample) -> Entry:
    return msgspec.convert(sample.fields["entry"], Entry)


def _turns_in(script: Script) -> int:
    """Each turn ends with the one reply that has no calls to run."""
    return sum(not (reply.tool_calls and all(map(is_readable, reply.tool_calls))) for reply in script[AGENT])


def _package_data() -> Path:
    if not ((package := find_spec("bfcl_eval")) and package.origin and find_spec("mpmath")):
        raise InputError(f"BFCL's multi-turn sets run on their authors' classes. Install them: {_INSTALL}")
    return Path(package.origin).parent / "data"


def _version() -> str:
    _package_data()
    return version("bfcl-eval")
