"""The user's own questions: multiple choice (`mcq`) or open (`qa`)."""

import json
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from string import ascii_uppercase
from typing import Any, Literal

from hbench.datasets.base import QuestionFile, open_answer, row_ids, row_limit
from hbench.errors import InputError
from hbench.files import SUFFIXES, Doubtful, Row, as_text, listed, parse_whole, shown, split_suffix
from hbench.records import Sample

_SAMPLE_SET = Path(__file__).parent / "bundled" / "sample.jsonl"
_LETTER = re.compile(r"\(?([A-Z])[).]?")
_LIKE_AN_OPTION = re.compile(
    r"(?:option|opt|choice|选项)[ _-]?[a-j\d]|(?:op|answer)[ _-]?[a-j]|[(（\[]?[a-j][.:、)）\]]",
    re.IGNORECASE,
)
_NAMES_OPTION_B = re.compile(r"(?<![A-Za-z])B(?![A-Za-z])|\bb\)")
_DECIMAL_COMMA = re.compile(r"-?(?:0,\d+|\d[\d.]*,(?:\d\d?|\d{4,}))")
_LISTS = ("options", "choices")


@dataclass(kw_only=True)
class Custom(QuestionFile):
    """The user's own questions. `path` is a file, or a folder with a file for each subset."""

    data_type: Literal["mcq", "qa"] | None = None
    answer_format: Literal["letter", "text", "index0", "index1"] = "letter"  # how an mcq names its answer

    _COLUMNS = ("id", "question", "options", "answer", "subset", "max_tokens", *ascii_uppercase)

    def notes(self, *, load_run: bool) -> list[str]:
        bundled = (
            "This is the bundled sample set (model-written questions). Set dataset.path to use your own."
        )
        return [*([] if self.path else [bundled]), *super().notes(load_run=load_run)]

    def load(self) -> list[Sample]:
        if not self._file.is_dir():
            return self._samples(self._file)
        files: dict[str, Path] = {}
        left_out = []
        for path in sorted(self._file.iterdir()):
            subset, suffix = split_suffix(path)
            if path.name[0] in ".~" or subset.lower().endswith(".meta"):  # ~ is Excel's lock
                continue
            if suffix not in SUFFIXES:
                left_out.append(path.name)
            elif files.setdefault(subset, path) != path:
                raise InputError(f"{files[subset]} and {path.name} would be the same subset. Keep one.")
        if left_out:
            self._notes.append(f"In {self._file}, {listed(left_out)} left out: no {listed(SUFFIXES)} file.")
        if not files:
            raise InputError(f"{self._file} holds no {listed(SUFFIXES)} file. Check dataset.path.")
        return [
            sample.replace(id=f"{subset}/{sample.id}", subset=subset)
            for subset, path in files.items()
            for sample in self._samples(path)
        ]

    @property
    def _file(self) -> Path:
        return super()._file if self.path else _SAMPLE_SET

    def _samples(self, path: Path) -> list[Sample]:
        rows = self._read(path, self._column_names(), ["question"] if self._needs_question else [])
        samples = [self._sample(row, name) for row, name in zip(rows, row_ids(rows), strict=True)]
        pairs = list(zip(rows, samples, strict=True))
        if self.data_type == "mcq" or any(sample.options for sample in samples):
            self._check_options(pairs)
        elif self.data_type is None and self.prompt is None:
            _refuse_unread_options(rows[0], samples)
        self._note_doubts(pairs)
        unanswered = [row for row, sample in pairs if sample.gold is None]
        if len(unanswered) < len(rows):
            self._note_rows(unanswered, "without an answer: asked and timed, but not in the score")
        else:
            others = [name for name in rows[0].values if name not in (rows[0].names or ())]
            hint = f" If they are in one of {listed(others)}, set dataset.columns.answer." if others else ""
            self._notes.append(f"{path.name} has no answers, so it is timed but gets no accuracy.{hint}")
        return samples

    def _note_doubts(self, pairs: Sequence[tuple[Row, Sample]]) -> None:
        """Note the cells that are taken as they stand, although they may have been meant otherwise."""
        rows = [row for row, sample in pairs if isinstance(sample.gold, str) and not sample.options]
        self._note_rows(
            [row for row in rows if _DECIMAL_COMMA.fullmatch(as_text(row.values["answer"]))],
            "with a comma in the answer, which is never read as a decimal point: for one, write 1.5",
        )
        self._note_rows(
            [row for row in rows if row.looks_like_list("answer")],
            "with a list for an answer, compared as one text: for several answers, use JSON Lines",
        )
        if not self._file.is_dir() and any(sample.subset for _, sample in pairs):
            unplaced = [row for row, sample in pairs if not sample.subset]
            self._note_rows(unplaced, "without a subset: in the score, but in no subset's")

    @property
    def _needs_question(self) -> bool:
        """Whether a question column is needed. The user's own template may use other columns."""
        return self.prompt is None or "{question}" in str(self.prompt)

    def _column_names(self) -> dict[str, Any]:
        names = super()._column_names()
        if self.data_type == "qa":
            return {ours: names[ours] for ours in names if len(ours) > 1 and ours != "options"}
        if isinstance(options := names["options"], list):
            return names | dict.fromkeys([*ascii_uppercase, "options"]) | dict(_lettered(options))
        return names | ({"choices": "choices"} if options == "options" else {})

    def _sample(self, row: Row, name: str) -> Sample:
        if self._needs_question and not row.text("question"):
            row.require("question")
            raise row.error("is empty. Write the question, or remove the row.", "question")
        options = () if self.data_type == "qa" else _options(row)
        return Sample(
            id=name,
            fields=self._fields(row, options),
            gold=self._letter(row, options) if options else open_answer(row),
            options=options,
            subset=row.text("subset") or None,
            max_out_len=row_limit(row),
        )

    def _fields(self, row: Row, options: Sequence[str]) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        for name, value in row.values.items():
            if name == "answer" or (options and name in _LISTS):
                continue
            if isinstance(value, Doubtful) and f"{{{name}}}" in str(self.prompt):
                raise row.error(value.problem, name)
            text = as_text(value)
            if isinstance(value, list | dict):
                fields[name] = json.loads(text)
            elif self.prompt is not None:  # where space may matter, as before code that is to be continued
                fields[name] = text
            elif text.strip():
                fields[name] = text.strip()
        if self.prompt is not None:  # a template may also use the file's own names
            own = {
                theirs.strip(): fields[ours] for ours, theirs in (row.names or {}).items() if ours in fields
            }
            fields = own | fields
        return fields | dict(_lettered(options))

    def _letter(self, row: Row, options: Sequence[str]) -> str | None:
        letters = list(ascii_uppercase[: len(options)])
        answer = row.values.get("answer")
        if isinstance(answer, list) and len(answer) == 1:
            answer = answer[0]
        if not (text := as_text(answer).strip()):
            return None
        if text in letters and self.answer_format == "letter":
            return text
        number = parse_whole(text)
        readings = {
            "letter": [each for each in letters if each == _as_letter(text)],
            "text": [letter for letter, option in _lettered(options) if option == text],
            "index0": [letter for place, letter in enumerate(letters) if place == number],
            "index1": [letter for place, letter in enumerate(letters, 1) if place == number],
        }
        if len(found := readings[self.answer_format]) == 1:
            return found[0]
        if found:
            raise row.error(
                f"{shown(text)} is the text of {listed(found)}. Make the options differ.", "answer"
            )
        remedy = f"Write one of {', '.join(letters)}" if self.answer_format == "letter" else "Correct it"
        if others := [name for name, fits in readings.items() if fits]:
            remedy += f", or set dataset.answer_format={' or '.join(others)}"
        elif _as_letter(text) in _beyond(row, options):
            remedy = f"Options end at the first empty one, so fill in {ascii_uppercase[len(options)]}"
        raise row.error(f"{shown(text)} is no option. {remedy}.", "answer")

    def _check_options(self, pairs: Sequence[tuple[Row, Sample]]) -> None:
        """Refuse a multiple-choice question that lost its options. Open questions may stand among them."""
        for row, sample in pairs:
            if sample.options:
                continue
            is_open = (
                sample.gold is not None and not _as_letter(as_text(sample.gold)) and not _beyond(row, ())
            )
            if self.data_type == "mcq" or not is_open:
                remedy = "Add them, or set dataset.data_type=qa."
                raise row.error(f"mcq needs options under A and B. {remedy}", "B" if row.text("A") else "A")
        self._note_rows([row for row, sample in pairs if not sample.options], "without options: asked as qa")
        gapped = [row for row, sample in pairs if sample.options and _beyond(row, sample.options)]
        self._note_rows(gapped, "with an empty option: the options after it were left out")


def _refuse_unread_options(row: Row, samples: Sequence[Sample]) -> None:
    """Refuse options in a `qa` set, whose model would be scored on letters that it never saw."""
    read = row.names or {}
    unread = [read.get(name, name) for name in row.values if name not in read or len(name) == 1]
    names = [name for name in unread if _LIKE_AN_OPTION.fullmatch(name)]
    if len(names) < 2 and _point_into(samples, len(unread)):
        names = unread
    if len(names) > 1:
        spelled = ",".join(name if name.isidentifier() else f'"{name}"' for name in names)
        raise InputError(
            f"{row.path} has {listed(names)}, which look like options but are not named A, B, C. "
            f"Set 'dataset.columns.options=[{spelled}]', or dataset.data_type=qa."
        )


def _point_into(samples: Sequence[Sample], column_count: int) -> bool:
    """Whether the answers are letters for that many columns, and the questions list no options."""
    letters = {_as_letter(as_text(sample.gold)) for sample in samples if sample.gold is not None}
    listing = sum(bool(_NAMES_OPTION_B.search(str(sample.fields["question"]))) for sample in samples)
    return bool(letters) and letters <= set(ascii_uppercase[:column_count]) and 2 * listing < len(samples)


def _lettered(options: Sequence[str]) -> list[tuple[str, str]]:
    if len(options) > len(ascii_uppercase):
        raise InputError("dataset.columns.options names more than 26 columns. Leave some out.")
    return list(zip(ascii_uppercase, options, strict=False))


def _as_letter(text: str) -> str | None:
    found = _LETTER.fullmatch(unicodedata.normalize("NFKC", text).upper())
    return found[1] if found else None


def _beyond(row: Row, options: Sequence[str]) -> list[str]:
    """The filled option columns that are not among `options`."""
    names = row.names or {}
    return [each for each in ascii_uppercase[len(options) :] if each in names and as_text(row.values[each])]


def _options(row: Row) -> tuple[str, ...]:
    """The unbroken run of columns from A, or else a list in one column."""
    run = tuple(takewhile(bool, map(row.text, ascii_uppercase)))
    if len(run) > 1:
        return run
    column = next((name for name in _LISTS if name in (row.names or ()) and row.values.get(name)), None)
    if column is None:
        if run and _beyond(row, run) and _as_letter(as_text(row.values.get("answer"))):
            raise row.error("is empty, and options end at the first empty one. Fill it in.", "B")
        return ()
    value = row.as_json(column)
    if isinstance(value, dict) and [name.upper() for name in value] == list(ascii_uppercase[: len(value)]):
        value = list(value.values())
    if not isinstance(value, list) or any(isinstance(each, list | dict) for each in value):
        remedy = 'Write ["...", "..."], set dataset.columns.options, or set dataset.data_type=qa.'
        raise row.error(f"{shown(value)} is not a list of options. {remedy}", column)
    options = tuple(as_text(each).strip() for each in value)
    if not all(options) or not 2 <= len(options) <= len(ascii_uppercase):
        raise row.error(f"{shown(value)} must hold 2 to 26 options, none of them empty. Correct it.", column)
    return options
