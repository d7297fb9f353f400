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

from hbench.datasets.userfile import QuestionFile, open_answer, row_ids, row_limit
from hbench.errors import InputError
from hbench.files import SUFFIXES, Row, as_text, listed, parse_whole, shown, split_suffix
from hbench.records import Sample

_SAMPLE_SET = Path(__file__).parent / "bundled" / "sample.jsonl"
_LETTER = re.compile(r"\(?([A-Z])[).]?")
_LIKE_AN_OPTION = re.compile(r"(?:option|opt|choice|选项)[ _-]?[a-j\d]", re.IGNORECASE)
_LISTS = ("options", "choices")


@dataclass(kw_only=True)
class Custom(QuestionFile):
    """`path` is a file, or a folder with a file for each subset."""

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
        for path in sorted(self._file.iterdir()):
            subset, suffix = split_suffix(path)
            # The rest are hidden files, Excel's locks and .meta.json.
            data = suffix in SUFFIXES and subset[0] not in ".~" and not subset.lower().endswith(".meta")
            if data and files.setdefault(subset, path) != path:
                raise InputError(f"{files[subset]} and {path.name} would be the same subset. Keep one.")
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
            _refuse_unread_options(rows[0])
        unanswered = [row for row, sample in pairs if sample.gold is None]
        if len(unanswered) < len(rows):
            self._note_rows(unanswered, "without an answer: asked and timed, but not in the score")
        else:
            others = [name for name in rows[0].values if name not in (rows[0].names or ())]
            hint = f" If they are in one of {listed(others)}, set dataset.columns.answer." if others else ""
            self._notes.append(f"{path.name} has no answers, so it is timed but gets no accuracy.{hint}")
        return samples

    @property
    def _needs_question(self) -> bool:
        """A template of the user's own may be filled from other columns."""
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
        """An open question may stand among multiple-choice ones, but not a question that lost its options."""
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


def _refuse_unread_options(row: Row) -> None:
    """As `qa`, the model would be scored on letters without ever seeing what they stand for."""
    if len(names := [name for name in row.values if _LIKE_AN_OPTION.fullmatch(name)]) > 1:
        raise InputError(
            f"{row.path} has {listed(names)}, which look like options but are not named A, B, C. "
            f"Set 'dataset.columns.options=[{','.join(names)}]', or dataset.data_type=qa."
        )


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
