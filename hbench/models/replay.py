"""Scores outputs that were made elsewhere."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from hbench._settings import PositiveInt, as_list, digest
from hbench._text import suggest
from hbench.datasets import Dataset
from hbench.errors import InputError
from hbench.files import ColumnLayout, Row, as_text, listed, read_table, shown, split_suffix
from hbench.models.base import CUT_OFF_REASONS, LocalModel
from hbench.records import Reply, Request, ToolCall

_MAPPED = ("id", "prediction")
_OUTPUTS = ("prediction", "turns", "tool_calls", "error")
_COLUMNS = ("id", "repeat", *_OUTPUTS, "reasoning", "finish_reason")
_LIKE_AN_ID = re.compile(r"(.*[ _-])?(id|idx|index)", re.IGNORECASE)
_NO_ERROR = ("", "false", "none", "null", "nan")  # as a CSV file has them


@dataclass
class _Recording:
    """All the draws for one sample."""

    row: Row
    draws: list[Reply]

    @property
    def failed(self) -> bool:
        return all(draw.error is not None for draw in self.draws)


@dataclass(kw_only=True)
class Replay(LocalModel):
    path: str | None = None
    columns: dict[str, str | None] = field(default_factory=dict)
    encoding: str | None = None
    sheet: str | None = None
    batch_size: PositiveInt = 1024

    fingerprint_id = "Replay"
    # What these decide shows in the digest of the contents.
    _OPERATIONAL = frozenset({"batch_size", "path", "columns", "encoding", "sheet"})

    def __post_init__(self) -> None:
        self._notes: list[str] = []
        self._contents: str | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Each request carries its own output, so a worker has no use for the file."""
        return {name: value for name, value in super().__getstate__().items() if name != "_recordings"}

    @property
    def label(self) -> str:
        return self.name or split_suffix(Path(self.path or "replay"))[0]

    def check(self) -> None:
        self._contents = digest((each.row.text("id"), each.draws) for each in self._recordings)

    def identity(self) -> dict[str, Any]:
        # Scoring again must work after the file has gone.
        return super().identity() | ({"contents": self._contents} if self._contents else {})

    def notes(self) -> list[str]:
        return self._notes

    def plan(self, requests: list[Request], dataset: Dataset) -> list[Request]:
        """One request for each recorded draw."""
        named = self._recordings[0].row.text("id")
        recordings = self._by_id(dataset) if named else self._by_order(dataset)
        _refuse_other_questions(recordings, dataset)
        firsts = [request for request in requests if request.repeat == 0]
        repeats = max(request.repeat for request in requests) + 1
        count = self._draws_to_use([recordings[request.id] for request in firsts], repeats)
        planned = []
        for request in firsts:
            recording = recordings[request.id]
            draws = (recording.draws * count if recording.failed else recording.draws)[:count]
            for repeat, draw in enumerate(draws):
                recorded = {"recorded": _turn_by_turn(draw, request, recording.row)}
                planned.append(request.replace(repeat=repeat, details=request.details | recorded))
        return planned

    def generate(self, requests: Sequence[Request]) -> list[Reply]:
        return [
            self.tidy(request.details["recorded"][request.details.get("turn", 0)].replace(), request)
            for request in requests
        ]

    @cached_property
    def _recordings(self) -> list[_Recording]:
        if not self.path:
            raise InputError("model=replay needs the outputs to score. Set model.path to a JSON Lines file.")
        for ours in self.columns.keys() - _MAPPED:
            raise InputError(f"model.columns.{ours} is not known. {suggest(ours, _MAPPED)}")
        layout = ColumnLayout(
            columns={name: name for name in _COLUMNS} | self.columns,
            anchors=_OUTPUTS[:3],
            group="model",
            encoding=self.encoding,
            sheet=self.sheet,
            trim=False,  # the indentation of code is part of it
        )
        table = read_table(Path(self.path).expanduser(), layout)
        self._notes += table.notes
        if all(row.looks_like_list("prediction") for row in table.rows):
            self._notes.append(
                f"Each list in {Path(self.path).name} was scored as one reply. For several draws, give each "
                "a row, numbered under 'repeat', or use JSON Lines."
            )
        if any(row.text("id") for row in table.rows):
            return _grouped(table.rows)
        return [_Recording(row, _draws(row)) for row in table.rows]

    def _by_id(self, dataset: Dataset) -> dict[str, _Recording]:
        recordings = {each.row.text("id"): each for each in self._recordings}
        known = {sample.id for sample in dataset.unlimited_samples}
        strangers = [name for name in recordings if name not in known]
        if missing := [sample.id for sample in dataset.samples if sample.id not in recordings]:
            remedy = "Add them, or narrow the run with dataset.limit or dataset.subsets."
            if strangers:
                remedy = (
                    f"It has ids that {dataset.label} lacks, such as {shown(strangers[0])}. Use its "
                    "ids (by default they count from 0), or match by order with model.columns.id=null."
                )
            raise InputError(
                f"{self.path} has no output for {len(missing)} of {len(dataset.samples)} samples, "
                f"such as id {shown(missing[0])}. {remedy}"
            )
        if strangers and not (dataset.limit or dataset.subsets):
            problem = f"{dataset.label} has no sample {listed(map(shown, strangers), 3)}."
            raise recordings[strangers[0]].row.error(f"{problem} Remove those, or check the dataset.", "id")
        return recordings

    def _by_order(self, dataset: Dataset) -> dict[str, _Recording]:
        """The file covers this run, the whole set, or a first part of the set that holds this run."""
        chosen, whole, count = dataset.samples, dataset.unlimited_samples, len(self._recordings)
        if count == len(chosen):
            samples = chosen
        elif count == len(whole):
            samples = whole
        elif len(chosen) < count < len(whole) and len({sample.subset for sample in whole}) == 1:
            samples = whole
            self._notes.append(f"The {count} outputs were taken to be those of the first {count} samples.")
        else:
            raise InputError(
                f"{self.path} has {count} outputs for {len(chosen)} samples, so they cannot be matched by "
                "order. Give each line an id, or set dataset.limit or dataset.subsets."
            )
        recordings = {sample.id: each for sample, each in zip(samples, self._recordings, strict=False)}
        if self.columns.get("id", "id") is not None:
            _refuse_other_order(recordings)
        return recordings

    def _draws_to_use(self, recordings: Sequence[_Recording], repeats: int) -> int:
        answered = [each for each in recordings if not each.failed] or recordings
        fewest, most = (pick(answered, key=lambda each: len(each.draws)) for pick in (min, max))
        has = f"{len(fewest.draws)} recorded"
        if len(fewest.draws) < repeats and not fewest.failed:
            raise fewest.row.error(f"{has}, but repeats={repeats}. Add outputs, or lower it.", "prediction")
        if repeats == 1 and len(fewest.draws) < len(most.draws):
            remedy = "Give every sample as many" + (
                f", or set repeats={len(fewest.draws)}" * (len(fewest.draws) > 1)
            )
            raise fewest.row.error(
                f"{has}, but {most.row.place} has {len(most.draws)}. {remedy}.", "prediction"
            )
        if 1 < repeats < len(most.draws):
            self._notes.append(f"Only the first {repeats} recorded outputs of each sample were scored.")
        return repeats if repeats > 1 else len(most.draws)


def _refuse_other_questions(recordings: dict[str, _Recording], dataset: Dataset) -> None:
    """Refuse a line that repeats the question of another sample than the one it was matched with."""
    asked = {each.id: as_text(each.fields.get("question")).strip() for each in dataset.unlimited_samples}
    owners = {question: name for name, question in asked.items() if question}
    for name, recording in recordings.items():
        question = as_text(recording.row.values.get("question")).strip()
        if name in asked and question != asked[name] and question in owners:
            raise recording.row.error(
                f"is that of sample {shown(owners[question])}, but the line would be scored as sample "
                f"{shown(name)}. Give each line its sample's id.",
                "question",
            )


def _refuse_other_order(recordings: dict[str, _Recording]) -> None:
    """Refuse to match by order where another column holds the samples' ids in a different one."""
    rows = [each.row for each in recordings.values()]
    for column in filter(_LIKE_AN_ID.fullmatch, rows[0].values):
        names = [as_text(row.values.get(column)).strip() for row in rows]
        if names != list(recordings) and sorted(names) == sorted(recordings):
            raise InputError(
                f"{rows[0].path} has no id, and its column {column!r} has the samples' ids in another order. "
                f"Set model.columns.id={column}, or match by order with model.columns.id=null."
            )


def _grouped(rows: Sequence[Row]) -> list[_Recording]:
    """The rows by id. Lines may share one when `repeat` tells them apart, as in a run's predictions."""
    lines: dict[str, dict[int, Row]] = {}
    for row in rows:
        if not (name := row.text("id")):
            raise row.error("no id, although other lines have one. Add it.", "id")
        repeat = row.whole("repeat") if row.text("repeat") else 0
        if (first := lines.setdefault(name, {}).setdefault(repeat, row)) is not row:
            remedy = "Put a sample's outputs in one list, or number its lines under 'repeat'."
            raise row.error(f"{shown(name)} is also on {first.place}. {remedy}", "id")
    ordered = ([each[repeat] for repeat in sorted(each)] for each in lines.values())
    return [_Recording(rows[0], [draw for row in rows for draw in _draws(row)]) for rows in ordered]


def _draws(row: Row) -> list[Reply]:
    if turns := row.as_json("turns"):
        if not isinstance(turns, list):
            raise row.error(f"{shown(turns)} is not a list. Write one reply for each turn.", "turns")
        talks = turns if all(isinstance(each, list) for each in turns) else [turns]
        if not _error(row.values) or isinstance(turns[-1], dict):
            return [Reply(turns=[_turn(row, turn) for turn in talk]) for talk in talks]
    texts = row.values.get("prediction")
    if not isinstance(texts, list):
        if texts is None and not (_error(row.values) or row.values.get("tool_calls")):
            remedy = 'Write "" for an empty reply, or give the cause of a failure under "error".'
            raise row.error(f"has no value. {remedy}", "prediction")
        return [_reply(row, row.values | {"tool_calls": row.as_json("tool_calls")}, texts, "prediction")]
    if not texts or None in texts:
        raise row.error(f"{shown(texts)} lacks an output. Write one string for each draw.", "prediction")
    draws = []
    for place, text in enumerate(texts):
        cells = dict(row.values)
        for name in ("finish_reason", "reasoning", "error", "tool_calls"):
            if isinstance(each := cells.get(name), list) and each:
                if len(each) != len(texts):
                    raise row.error(f"{len(each)} items for {len(texts)} outputs. Give one for each.", name)
                cells[name] = each[place]
        draws.append(_reply(row, cells, text, "prediction"))
    return draws


def _turn(row: Row, turn: Any) -> Reply:
    if not isinstance(turn, dict):
        if turn is None:
            raise row.error('a turn has no reply. Write "" for an empty one.', "turns")
        return _reply(row, {}, turn, "turns")
    if "content" in turn or "role" in turn:
        raise row.error("holds messages. Write only the model's replies, one string for each turn.", "turns")
    return _reply(row, turn, turn.get("text"), "turns")


def _error(cells: dict[str, Any]) -> str | None:
    text = as_text(cells.get("error") or "")
    return None if text.strip().lower() in _NO_ERROR else text


def _reply(row: Row, cells: dict[str, Any], text: Any, column: str) -> Reply:
    if error := _error(cells):
        return Reply(error=error)
    if isinstance(text, list | dict):
        raise row.error(f"{shown(text)} is not text. Write the reply as one string.", column)
    finish_reason = as_text(cells.get("finish_reason")).strip().lower()
    calls = cells.get("tool_calls") or []
    return Reply(
        text=as_text(text),
        reasoning=as_text(cells.get("reasoning")),
        finish_reason="length" if finish_reason in CUT_OFF_REASONS else finish_reason or None,
        tool_calls=[_tool_call(row, call) for call in as_list(calls)],
    )


def _tool_call(row: Row, call: Any) -> ToolCall:
    function = call.get("function", call) if isinstance(call, dict) else None
    if not isinstance(function, dict) or not isinstance(function.get("name"), str):
        remedy = 'Write {"name": ..., "arguments": ...}.'
        raise row.error(f"{shown(call)} is not a tool call. {remedy}", "tool_calls")
    return ToolCall(function["name"], as_text(function.get("arguments", {})))


def _turn_by_turn(draw: Reply, request: Request, row: Row) -> list[Reply]:
    """The reply to each turn, by its index. A recording that fails ends early."""
    replies = draw.turns or [draw]
    if "turn" not in request.details:
        return replies[-1:]
    first, total = request.details["turn"], len(request.turns)
    if len(replies) == total or (replies[-1].error is not None and len(replies) < total and not first):
        return replies
    if len(replies) == 1 and first == total - 1:
        return replies * total
    raise row.error(
        f"{len(replies)} recorded, but sample {request.id} has {total} turns. Write a reply for each turn, "
        "or use inferencer.infer_mode=last.",
        "turns",
    )
