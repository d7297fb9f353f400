"""The user's own questions: multiple choice (`mcq`) or open (`qa`)."""

import json
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from string import ascii_uppercase
from typing import Any, Literal

from hbench.datasets.base import (
    LIST_AS_TEXT,
    QuestionFile,
    from_file,
    open_answer,
    question_place,
    row_ids,
    row_limit,
)
from hbench.errors import InputError
from hbench.files import SUFFIXES, Doubtful, Row, as_text, listed, parse_whole, shown, split_suffix
from hbench.files.rows import MissingColumnError
from hbench.records import Message, Sample

_SAMPLE_SET = Path(__file__).parent / "bundled" / "sample.jsonl"
_LETTER = re.compile(r"\(?([A-Z])[).]?")
_LIKE_AN_OPTION = re.compile(
    r"(?:option|opt|choice|选项)[ _-]?[a-j\d]|(?:op|answer)[ _-]?[a-j]|[(（\[]?[a-j][.:、)）\]]",
    re.IGNORECASE,
)
_NAMES_OPTION_B = re.compile(r"(?<![A-Za-z])B(?![A-Za-z])|\bb\)")
_DECIMAL_COMMA = re.compile(r"-?(?:0,\d+|\d[\d.]*,(?:\d\d?|\d{4,}))")
_LISTS = ("options", "choices")
_BETWEEN_ANSWERS = re.compile(r"\s*(?:[,;、，&|+]|\band\b|\s)[\s,]*(?:and\b\s*)?")
_LIKE_AN_ASSERTION = re.compile(r"(?:not-)?(?:i?contains(?:-any|-all)?|equals|regex|starts-with|llm-rubric):")
# What OpenAI evals, Inspect and chat files call the question and the answer.
_OTHER_NAMES = {"question": ("messages", "input", "prompt"), "answer": ("ideal", "target")}
_OF_INSPECT = {"id", "input", "choices", "answer", "metadata", "sandbox", "files", "setup"}
_OF_PROMPTFOO = ("vars", "assert", "tests", "__expected", "__expected1")
_PLAIN_EXPECTED = re.compile(r"expected[ _-]?(\d*)", re.IGNORECASE)
_PLAIN_OPTIONS = ("threshold", "prefix", "suffix", "description")


@dataclass(kw_only=True)
class Custom(QuestionFile):
    """The user's own questions. `path` is a file, or a folder with a file for each subset."""

    data_type: Literal["mcq", "qa"] | None = None
    answer_format: Literal["letter", "text", "index0", "index1"] = "letter"  # how an mcq names its answer
    skip_assertions: list[str] = field(default_factory=list)  # types to leave out of promptfoo's tests

    _COLUMNS = ("id", "question", "options", "answer", "subset", "max_tokens", *ascii_uppercase)
    _is_promptfoo = False
    _prompt_in_file = None

    def notes(self, *, load_run: bool) -> list[str]:
        bundled = (
            "This is the bundled sample set (model-written questions). Set dataset.path to use your own."
        )
        return [*([] if self.path else [bundled]), *super().notes(load_run=load_run)]

    @property
    def prompt_template(self) -> Any:
        _ = self.samples  # reading them tells whose file it is
        if self._is_promptfoo:
            from hbench.datasets.promptfoo import as_own_template

            return as_own_template(from_file(self.prompt, "dataset.prompt"))
        return self.prompt

    @property
    def prompt_in_file(self) -> str | None:
        """The template that the file itself brought, and that its samples are filled in from already."""
        return self._prompt_in_file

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
        if split_suffix(path)[1] in (".yaml", ".yml"):
            return self._promptfoo_samples(path, None)
        rows = self._rows(path)
        if self._holds_tests(rows):
            return self._promptfoo_samples(path, list(map(_as_written, rows)))
        if names := _retyped_headers(rows):
            read_as = listed(f"{theirs} as {ours}" for theirs, ours in names.items())
            self._notes.append(f"{path.name} holds promptfoo's assertions, so hbench read {read_as}.")
            tests = [
                replace(row, values={names.get(name, name): cell for name, cell in row.values.items()})
                for row in map(_as_written, rows)
            ]
            return self._promptfoo_samples(path, tests)
        conversations = self._conversations(rows)
        samples = [self._sample(row, name) for row, name in zip(rows, row_ids(rows), strict=True)]
        if conversations:
            samples = self._in_conversations(rows, samples, conversations)
        if any(sample.options and isinstance(sample.gold, list) for sample in samples):
            samples = list(map(_as_select_all, samples))
        pairs = list(zip(rows, samples, strict=True))
        if self.data_type == "mcq" or any(sample.options for sample in samples):
            self._check_options(pairs)
        elif self.data_type is None and self.prompt is None and not conversations:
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

    def _rows(self, path: Path) -> list[Row]:
        """The rows, found by the question's column or else by one that another tool's files have."""
        names = self._column_names()
        try:
            rows = self._read(path, names, ["question"] if self._needs_question else [])
        except MissingColumnError as missing:
            others = (*_OTHER_NAMES["question"], *_OF_PROMPTFOO)
            try:
                rows = self._read(path, names | {name: name for name in others}, others)
            except MissingColumnError:
                raise missing from None
            if not (self._holds_tests(rows) or _retyped_headers(rows) or _prompt_column(rows)):
                raise
        return rows

    def _holds_tests(self, rows: Sequence[Row]) -> bool:
        """Whether the rows are promptfoo's tests, and not questions with a column of answers."""
        cells = _as_written(rows[0]).values
        if answers := (rows[0].names or {}).get("answer"):
            if not answers.startswith("__expected"):
                return False
            from hbench.datasets.promptfoo import is_assertion

            return any(is_assertion(as_text(row.values.get("answer"))) for row in rows)
        if len(rows) == 1 and "tests" in cells and cells.keys() & {"prompts", "providers", "defaultTest"}:
            return True
        is_test = isinstance(cells.get("vars"), dict) or isinstance(cells.get("assert"), list)
        return is_test or any(name.lower().startswith("__expected") for name in cells)

    def _promptfoo_samples(self, path: Path, rows: list[Row] | None) -> list[Sample]:
        from hbench.datasets.promptfoo import Promptfoo

        def read_table(file: Path) -> list[Row]:
            return self._read(file, {}, [])

        self._is_promptfoo = True
        reader = Promptfoo(path, read_table, self._notes, self.prompt is not None, self.skip_assertions)
        samples = reader.samples(rows)
        self._prompt_in_file = reader.prompt_text
        return samples

    def _conversations(self, rows: Sequence[Row]) -> list[list[Message]]:
        """What each row sends, if the file holds whole prompts. Each row is left its question and answer."""
        if (column := _prompt_column(rows)) is None:
            return []
        answers = _column_among(rows, ["answer", *_OTHER_NAMES["answer"]])
        if not self._needs_question and (answers == "answer" or not _is_chat(rows[0], column)):
            # A template of the user's own puts the columns together.
            if answers:
                for row in rows:
                    row.values["answer"] = row.values.get(answers)
            return []
        from hbench.datasets.chats import read_messages

        conversations, self_answered = [], []
        for row in rows:
            cells, names = row.values, dict(row.names or {})
            row.require(column)
            if _is_chat(row, column) or column.lower() == "messages":
                messages = read_messages(row.as_json(column), row, column)
            else:
                messages = [Message("user", as_text(cells[column]))]
            if answers:
                cells["answer"], names["answer"] = cells.pop(answers, None), names.get(answers, answers)
            elif len(messages) > 1 and messages[-1].role == "assistant":
                cells["answer"] = messages.pop().content
                self_answered += [row] * bool(cells["answer"])
            names["question"] = names.get(column, column)
            cells[column] = cells["question"] = messages[question_place(messages)].content
            if isinstance(choices := row.as_json("choices"), str) and choices:  # as Inspect reads a cell
                cells["choices"] = choices.split("," if "," in choices else None)
            if isinstance(metadata := row.as_json("metadata"), dict):
                row.values = {k: v for k, v in metadata.items() if k not in (*self._COLUMNS, *_LISTS)} | cells
            row.names = names
            conversations.append(messages)
        self._note_rows(self_answered, "whose last message, the assistant's, was taken as the answer")
        self._note_rows(
            [row for row in rows if any(row.values.get(name) for name in ("sandbox", "files", "setup"))],
            "with a sandbox, files or setup, which the model was not given",
        )
        return conversations

    def _in_conversations(
        self, rows: Sequence[Row], samples: Sequence[Sample], conversations: Sequence[list[Message]]
    ) -> list[Sample]:
        from hbench.datasets.chats import read_tools

        return [
            sample.replace(messages=tuple(messages), tools=read_tools(row))
            for row, sample, messages in zip(rows, samples, conversations, strict=True)
        ]

    def _note_doubts(self, pairs: Sequence[tuple[Row, Sample]]) -> None:
        """Note the cells that are taken as they stand, although they may have been meant otherwise."""
        rows = [row for row, sample in pairs if isinstance(sample.gold, str) and not sample.options]
        self._note_rows(
            [row for row in rows if _DECIMAL_COMMA.fullmatch(as_text(row.values["answer"]))],
            "with a comma in the answer, which is never read as a decimal point: for one, write 1.5",
        )
        self._note_rows(
            [row for row in rows if row.looks_like_list("answer")],
            f"{LIST_AS_TEXT}: for several answers, use JSON Lines",
        )
        self._note_rows(
            [row for row in rows if _LIKE_AN_ASSERTION.match(as_text(row.values["answer"]))],
            "with an assertion for an answer, compared as text: for promptfoo's, name the column __expected",
        )
        if not self._file.is_dir() and any(sample.subset for _, sample in pairs):
            unplaced = [row for row, sample in pairs if not sample.subset]
            self._note_rows(unplaced, "without a subset: in the score, but in no subset's")

    @cached_property
    def _template_text(self) -> str:
        with suppress(InputError):  # scoring again does not need the file
            return str(from_file(self.prompt, "dataset.prompt"))
        return ""

    @property
    def _needs_question(self) -> bool:
        """Whether a question column is needed. The user's own template may use other columns."""
        return self.prompt is None or "{question}" in self._template_text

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
            gold=self._letters(row, options) if options else open_answer(row),
            options=options,
            subset=row.text("subset") or None,
            max_out_len=row_limit(row),
        )

    def _fields(self, row: Row, options: Sequence[str]) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        for name, value in row.values.items():
            if name == "answer" or (options and name in _LISTS):
                continue
            if isinstance(value, Doubtful) and f"{{{name}}}" in self._template_text:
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

    def _letters(self, row: Row, options: Sequence[str]) -> str | list[str] | None:
        """The right option's letter, or those of several that must all be chosen."""
        answer = row.values.get("answer")
        if not isinstance(answer, list):
            try:
                return self._letter(row, options, answer)
            except InputError:
                if len(answer := self._several(row, options)) < 2:
                    raise
        letters = {self._letter(row, options, each) for each in answer}
        found = sorted(letter for letter in letters if letter)
        return found if found[1:] else next(iter(found), None)

    def _several(self, row: Row, options: Sequence[str]) -> list[Any]:
        """The answers in a cell such as `A, C`, `AC` or `["A", "C"]`; none if it is something else."""
        if isinstance(written := row.as_json("answer"), list):
            return written
        text = as_text(written).strip()
        if self.answer_format == "text" or text in options:
            return []
        if re.fullmatch("[A-Z]+", text) and list(text) == sorted(set(text)):
            return list(text)
        parts = _BETWEEN_ANSWERS.split(text)
        return parts if all(_as_letter(part) or part.isdecimal() for part in parts) else []

    def _letter(self, row: Row, options: Sequence[str], answer: Any) -> str | None:
        letters = list(ascii_uppercase[: len(options)])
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


def _column_among(rows: Sequence[Row], names: Sequence[str]) -> str | None:
    """The first of these columns that the file has, in any case."""
    present = {
        name.lower(): name for keys in dict.fromkeys(tuple(row.values) for row in rows) for name in keys
    }
    return next((present[name] for name in names if name in present), None)


def _prompt_column(rows: Sequence[Row]) -> str | None:
    """The column that holds each row's whole prompt, if one does."""
    column = _column_among(rows, ["question", *_OTHER_NAMES["question"]])
    if column and column.lower() == "prompt":  # traffic, unless other columns may hold its answers
        alone = {name.lower() for name in rows[0].values} <= {"id", "prompt", "max_tokens"}
        return column if alone and not _is_chat(rows[0], column) else None
    if column is None or column.lower() == "messages" or any(_is_chat(row, column) for row in rows):
        return column
    # Beside a column such as `instruction`, an `input` is only a part of the prompt.
    alone = {name.lower() for name in rows[0].values} <= _OF_INSPECT
    return (
        column
        if column.lower() == "input" and (alone or _column_among(rows, _OTHER_NAMES["answer"]))
        else None
    )


def _is_chat(row: Row, column: str) -> bool:
    value = row.values.get(column)
    if isinstance(value, str) and '"role"' in value and row.path.suffix.lower() not in (".json", ".jsonl"):
        value = row.as_json(column)
    return isinstance(value, list) and any(isinstance(item, dict) for item in value)


def _as_written(row: Row) -> Row:
    """The row under its file's own column names."""
    names = row.names or {}
    return replace(row, values={names.get(k, k).strip(): v for k, v in row.values.items()}, names=None)


def _retyped_headers(rows: Sequence[Row]) -> dict[str, str]:
    """promptfoo's names for the columns, if there are no answers but assertions under `Expected`."""
    if (rows[0].names or {}).get("answer"):
        return {}
    headers = _as_written(rows[0]).values
    names = {name: f"__expected{found[1]}" for name in headers if (found := _PLAIN_EXPECTED.fullmatch(name))}
    cells = (_as_written(row).text(name) for row in rows for name in names)
    if not any(_LIKE_AN_ASSERTION.match(cell) or cell in ("is-json", "contains-json") for cell in cells):
        return {}
    return names | {name: f"__{name.lower()}" for name in headers if name.lower() in _PLAIN_OPTIONS}


def _as_select_all(sample: Sample) -> Sample:
    """Every question of the file is asked alike, or the prompt would tell how many options are right."""
    if not sample.options:
        return sample
    return sample.replace(select_all=True, gold=sample.gold and list(sample.gold))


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
