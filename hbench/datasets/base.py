"""The base classes of datasets: any source of samples, and those that read a user's own file."""

import json
import os
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import cycle
from pathlib import Path
from typing import Any, ClassVar

from hbench._settings import PositiveInt, as_list
from hbench._text import suggest, unbroken
from hbench.datasets.meta import MetaFile, read_meta
from hbench.errors import InputError
from hbench.files import ColumnLayout, Row, as_text, listed, read_json, read_table, shown, split_suffix
from hbench.records import Message, Sample

FILE_NAME = re.compile(r"[^{}\n]+\.(txt|md|ya?ml|json)")
# The key of a gold answer that is a list of checks on the reply, as promptfoo's tests are.
ASSERTIONS = "__assert"
# The notes that do not hold for an evaluator that needs no answers.
NO_ANSWER = re.compile("without an answer: asked and timed|has no answers, so it is timed")
LIST_AS_TEXT = "with a list for an answer, compared as one text"


@dataclass(kw_only=True)
class Dataset(ABC):
    """A source of samples. A subclass writes `load`."""

    name: str | None = None
    path: str | None = None
    limit: PositiveInt | None = None
    subsets: list[str] | None = None
    version: int = 1
    prompt: Any = None  # a prompt template; by default the question, with its options if it has any
    max_out_len: PositiveInt | None = None  # used when neither the row nor the model sets one
    stop: list[str] = field(default_factory=list)
    seed: int = 0
    system: str | None = None  # a system prompt, or its .txt or .md file
    json_schema: Any = None  # the shape that the server is asked to hold each reply to, or its file

    only_inferencer: ClassVar[str | None] = None  # the option that plays it, if it is made of episodes

    @abstractmethod
    def load(self) -> Iterable[Sample]:
        """Every sample, in order. Subsets that `subsets` does not name may be left out."""

    def examples(self, subset: str | None) -> list[Sample] | None:
        """The rows that in-context examples come from; None to draw on the other samples."""
        return None

    def usual_out_len(self, sample: Sample) -> int | None:
        """The limit of this sample's answer, unless its row or the model sets one."""
        return self.max_out_len

    def check(self, *, load_run: bool) -> None:  # noqa: B027 (optional to override)
        """Raise `InputError` now if this data cannot serve this kind of run."""

    def workload(self, salt: str, count: int | None) -> Iterator[Sample]:
        """Samples for a load run, without end. `count` of them will be sent, if that is known.

        `salt` differs for each warm-up, step and run; a generated set draws new prompts from it.
        """
        return cycle(self.samples)

    def workload_size(self) -> int:
        """How many requests a load run sends when it is given neither a count nor a duration."""
        return len(self.samples)

    def workload_identity(self) -> Any:
        """The settings of a load run that do not show in `samples`, so that a resume sees them change."""
        return None

    def notes(self, *, load_run: bool) -> list[str]:
        """What the reader of the results should know about this data."""
        return []

    def release(self) -> None:  # noqa: B027 (optional to override)
        """Give back what `load` took hold of. Called once the run has ended, however it ended."""

    @property
    def label(self) -> str:
        return self.name or type(self).__name__.lower()

    @property
    def prompt_template(self) -> Any:
        """`prompt` as it is filled in, which differs where it is written in another tool's syntax."""
        return self.prompt

    @cached_property
    def system_prompt(self) -> str | None:
        # A sentence may end in a file's name.
        if self.system is None or (" " in self.system and not os.path.isfile(self.system)):  # noqa: PTH113
            return self.system
        if not isinstance(text := from_file(self.system, "dataset.system"), str):
            raise InputError(f"dataset.system={self.system} holds no text. Give a .txt or .md file.")
        return text

    @cached_property
    def reply_schema(self) -> dict[str, Any] | None:
        return schema_at(self.json_schema, "dataset.json_schema")

    @cached_property
    def unlimited_samples(self) -> list[Sample]:
        """The chosen subsets, before `limit`."""
        samples = [s if isinstance(s.id, str) else s.replace(id=str(s.id)) for s in self.load()]
        if self.subsets:
            present = {sample.subset for sample in samples if sample.subset}
            for subset in self.subsets:
                if subset not in present:
                    remedy = suggest(subset, present) if present else "Leave dataset.subsets out."
                    raise InputError(f"{self.label} has no subset {subset!r}. {remedy}")
            samples = [sample for sample in samples if sample.subset in self.subsets]
        if not samples:
            raise InputError(f"{self.path or self.label} has no rows. Give a dataset with at least one.")
        repeated, times = Counter(sample.id for sample in samples).most_common(1)[0]
        if times > 1:
            raise InputError(f"{self.label} has {times} samples with id {repeated!r}. Make the ids unique.")
        return samples

    @cached_property
    def samples(self) -> list[Sample]:
        """The samples of this run: the first `limit` of each chosen subset."""
        seen: Counter[str | None] = Counter()
        kept = []
        for sample in self.unlimited_samples:
            seen[sample.subset] += 1
            if self.limit is None or seen[sample.subset] <= self.limit:
                kept.append(sample)
        return kept


@dataclass(kw_only=True)
class FileDataset(Dataset):
    """Reads `path` as it was saved, and keeps a note of all that it guessed or left out."""

    columns: dict[str, Any] = field(default_factory=dict)  # the file's names for `_COLUMNS`
    encoding: str | None = None
    sheet: str | None = None

    _COLUMNS: ClassVar[tuple[str, ...]]
    _WHAT: ClassVar[str]  # the file that `path` must name

    @property
    def label(self) -> str:
        return self.name or (self.path and split_suffix(Path(self.path))[0]) or super().label

    def notes(self, *, load_run: bool) -> list[str]:
        _ = self.samples  # reading them is what leaves the notes
        return list(dict.fromkeys(self._notes))

    @cached_property
    def _notes(self) -> list[str]:
        return []

    @property
    def _file(self) -> Path:
        if not self.path:
            raise InputError(f"This dataset has no data of its own. Set dataset.path to {self._WHAT}.")
        return Path(self.path).expanduser()

    def _column_names(self) -> dict[str, Any]:
        for ours in self.columns:
            if ours not in self._COLUMNS:
                raise InputError(f"dataset.columns.{ours} is not known. {suggest(ours, self._COLUMNS)}")
        return {ours: ours for ours in self._COLUMNS} | self.columns

    def _read(self, path: Path, columns: Mapping[str, Any], anchors: Sequence[str]) -> list[Row]:
        names = {ours: None if theirs is None else str(theirs) for ours, theirs in columns.items()}
        layout = ColumnLayout(
            columns=names, anchors=anchors, group="dataset", encoding=self.encoding, sheet=self.sheet
        )
        table = read_table(path, layout)
        self._notes.extend(table.notes)
        return table.rows

    def _note_rows(self, rows: Sequence[Row], what: str) -> None:
        if rows:
            places = f"{rows[0].path.name}, {rows[0].unit} {listed((row.line for row in rows), 5)}"
            self._notes.append(f"{len(rows)} {'rows' if len(rows) > 1 else 'row'} {what} ({places}).")


@dataclass(kw_only=True)
class QuestionFile(FileDataset):
    """A file of questions, whose load runs a `.meta.json` may shape."""

    meta_path: str | None = None
    ignore_eos: bool | None = None  # in a load run; by default, where a length is drawn for each reply

    @abstractmethod
    def load(self) -> list[Sample]: ...

    def check(self, *, load_run: bool) -> None:
        if load_run:
            _ = self._meta
        elif self.meta_path and not Path(self.meta_path).expanduser().exists():
            raise InputError(f"dataset.meta_path={self.meta_path} does not exist. Check the path.")

    def workload(self, salt: str, count: int | None) -> Iterator[Sample]:
        size = count or self.workload_size()
        samples = self._workload_samples(size)
        while True:
            lengths = self._meta.output_lengths(size, self.seed) if self._meta.output else cycle([None])
            for place, length in zip(self._meta.order(len(samples), size, self.seed), lengths, strict=False):
                yield self._with_length(samples[place], length)

    def workload_size(self) -> int:
        return self._meta.request_count or len(self.samples)

    def workload_identity(self) -> Any:
        return {"meta": self._meta, "ignore_eos": self.ignore_eos}

    def notes(self, *, load_run: bool) -> list[str]:
        notes = super().notes(load_run=load_run)
        if self._meta_file and not load_run:
            return [*notes, f"{self._meta_file.name} shapes only mode=perf, and was left aside."]
        if self._meta_file:
            notes.append(f"{self._meta_file.name} shaped the load: {self._meta.describe()}.")
        held = load_run and (self.ignore_eos or (self.ignore_eos is None and self._meta.output))
        if held and any(sample.gold is not None for sample in self.samples):
            notes.append("Replies were held at a set length, so the score is not that of an accuracy run.")
        return notes

    def _workload_samples(self, size: int) -> Sequence[Sample]:
        return self.samples

    def _with_length(self, sample: Sample, length: int | None) -> Sample:
        if length is None:
            return sample if self.ignore_eos is None else sample.replace(ignore_eos=self.ignore_eos)
        turns = tuple(turn.replace(max_out_len=length) for turn in sample.turns)
        return sample.replace(max_out_len=length, turns=turns, ignore_eos=self.ignore_eos is not False)

    @cached_property
    def _meta_file(self) -> Path | None:
        if self.meta_path:
            return Path(self.meta_path).expanduser()
        if not self.path:
            return None
        file = self._file.absolute()
        beside = file.with_name(f"{file.name}.meta.json")
        if beside.exists():
            return beside
        in_any_case = "".join(f"[{letter}{letter.upper()}]" for letter in "meta") + ".[jJ][sS][oO][nN]"
        alike = (each for each in file.parent.glob(f"*.{in_any_case}"))
        return next((each for each in alike if each.name.casefold() == beside.name.casefold()), None)

    @cached_property
    def _meta(self) -> MetaFile:
        return read_meta(self._meta_file) if self._meta_file else MetaFile()


def from_file(value: Any, key: str) -> Any:
    """What the file holds, if `value` is the name of one."""
    if not (isinstance(value, str) and FILE_NAME.fullmatch(value)):
        return value
    import yaml

    path = Path(value).expanduser()
    try:
        text = path.read_text("utf-8-sig")
        # An editor ends a file with a line break, which is no part of the prompt.
        return text.removesuffix("\n") if path.suffix in (".txt", ".md") else yaml.safe_load(text)
    except (OSError, UnicodeError, yaml.YAMLError) as error:
        cause = unbroken(getattr(error, "strerror", None) or error)
        raise InputError(f"Cannot read {key}={value} ({cause}). Give a UTF-8 text or YAML file.") from None


def schema_at(value: Any, key: str) -> dict[str, Any] | None:
    """The JSON Schema that a setting holds, or whose file it names."""
    if value is None:
        return None
    from hbench.files.schemas import checked_schema  # slow to import

    if isinstance(value, str) and value.lower().endswith(".json"):
        return checked_schema(read_json(Path(value).expanduser()), f"{key}={value}")
    return checked_schema(from_file(value, key), key)


def question_place(messages: Sequence[Message]) -> int:
    """Which message of a conversation is its question: the user's last, or else the last of all."""
    return max((at for at, each in enumerate(messages) if each.role == "user"), default=len(messages) - 1)


def row_ids(rows: Sequence[Row]) -> list[str]:
    """The `id` column, or else each row's place from 0."""
    ids = [row.text("id") for row in rows]
    if not any(ids):
        return [str(place) for place in range(len(rows))]
    first: dict[str, Row] = {}
    for name, row in zip(ids, rows, strict=True):
        remedy = "Give each row its own, or number the rows with dataset.columns.id=null."
        if not name:
            raise row.error(f"no id, although other rows have one. {remedy}", "id")
        if first.setdefault(name, row) is not row:
            raise row.error(f"{shown(name)} is also the id on {first[name].place}. {remedy}", "id")
    return ids


def open_answer(row: Row) -> Any:
    """The gold answer of an open question: a text, a list of acceptable ones, or a JSON value."""
    answer = row.values.get("answer")
    if any(isinstance(each, dict | list) for each in as_list(answer)):
        return json.loads(as_text(answer))
    if not isinstance(answer, list):
        return row.text("answer") or None
    if any(not as_text(each).strip() for each in answer):
        raise row.error(f"{shown(answer)} is not a list of answers. Write strings or numbers.", "answer")
    return [as_text(each).strip() for each in answer] or None


def row_limit(row: Row) -> int | None:
    return row.whole("max_tokens", least=1) if row.text("max_tokens") else None
