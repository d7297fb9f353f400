"""Recorded traffic: when each request came and how long it was. The words are made up."""

import itertools
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any, Literal

from hbench._settings import NonNegativeFloat, PositiveFloat, PositiveInt
from hbench.datasets.base import FileDataset
from hbench.datasets.synthetic import Piece, filler_for, length_note
from hbench.errors import InputError
from hbench.files import Row, as_text, limits, listed, parse_number, parse_whole, shown
from hbench.records import Sample

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6}
_SPREADSHEET_DAYS = range(43_831, 51_136)  # 2020 to 2039, as a spreadsheet counts days
_LATEST_EPOCH_S = 10**10


@dataclass(kw_only=True)
class Trace(FileDataset):
    """Recorded traffic. An hour of prompts is gigabytes, so `workload` writes each only when it is due."""

    start_s: NonNegativeFloat = 0.0  # the window, in seconds from the first request
    end_s: PositiveFloat | None = None
    max_input_len: PositiveInt | None = None
    max_output_len: PositiveInt | None = None
    ignore_eos: bool = True
    tokenizer: str | None = None
    prompt: Any = "{question}"

    @abstractmethod
    def _times_s(self, rows: Sequence[Row]) -> Iterator[Decimal]: ...

    @abstractmethod
    def _request(self, row: Row) -> tuple[dict[str, Any], int | None, int]:
        """The sample's fields, and the lengths of its prompt and reply."""

    def _chosen(self, rows: Sequence[Row]) -> Sequence[bool]:
        """Whether the settings choose each row."""
        return [True] * len(rows)

    def _failed(self, row: Row) -> bool:
        """Whether the row records a request that was never served."""
        return False

    def load(self) -> list[Sample]:
        rows = self._read(self._file, self._column_names(), self._COLUMNS[:1])
        timed = sorted(zip(self._times_s(rows), itertools.count()))
        if any(place != ordered for ordered, (_, place) in enumerate(timed)):
            self._notes.append(f"{self._file.name} is not in time order, and was sorted.")
        offsets = [(float(time_s - timed[0][0]), place) for time_s, place in timed]
        window = [each for each in offsets if self.start_s <= each[0] < (self.end_s or float("inf"))]
        chosen = self._chosen(rows)
        failed = {place: rows[place] for _, place in window if chosen[place] and self._failed(rows[place])}
        window = [each for each in window if chosen[each[1]] and each[1] not in failed]
        if not window:
            raise InputError(
                f"{self._file} has no request to replay between dataset.start_s and dataset.end_s. "
                f"Choose a window within its {offsets[-1][0]:g} s."
            )
        samples, cut, silent = [], [], []
        for offset_s, place in window:
            fields, input_len, output_len = self._request(rows[place])
            sample = Sample(
                id=str(place),
                fields=fields,
                input_len=input_len and min(input_len, self.max_input_len or input_len),
                max_out_len=max(min(output_len, self.max_output_len or output_len), 1),
                ignore_eos=self.ignore_eos,
                at_s=round(offset_s - window[0][0], 6),
            )
            samples.append(sample)
            if self.limit and len(samples) > self.limit:
                continue  # it is never sent
            if sample.input_len != input_len or (sample.max_out_len or 0) < output_len:
                cut.append(rows[place])
            if not output_len:
                silent.append(rows[place])
        last_sent = window[self.limit - 1][1] if self.limit and self.limit < len(window) else len(rows)
        left_out = [row for place, row in failed.items() if place < last_sent]
        self._note_rows(left_out, "left out: a count of 0 tokens marks a failed request")
        self._note_rows(cut, "cut to dataset.max_input_len or dataset.max_output_len")
        self._note_rows(silent, "with a reply of no tokens: one was asked for")
        return samples

    def check(self, *, load_run: bool) -> None:
        if not load_run:
            raise InputError("A trace has times and lengths, but no questions to score. Add mode=perf.")
        filler_for(self.tokenizer)

    def workload(self, salt: str, count: int | None) -> Iterator[Sample]:
        """The trace's requests. Past its end it starts again, one mean gap later and with new words."""
        filler, samples = filler_for(self.tokenizer), self.samples
        span_s = samples[-1].at_s or 0.0
        lap_s = span_s * len(samples) / (len(samples) - 1) if span_s else 1.0
        for lap in itertools.count():
            for sample in samples:
                key = f"{self.seed}/{salt}/{lap}"
                text = sample.fields["question"] or filler.text(self._pieces(sample, key))
                yield sample.replace(fields={"question": text}, at_s=lap * lap_s + (sample.at_s or 0.0))

    def workload_identity(self) -> Any:
        return {"tokenizer": self.tokenizer}

    def notes(self, *, load_run: bool) -> list[str]:
        return [*super().notes(load_run=load_run), length_note(self.tokenizer)]

    def _pieces(self, sample: Sample, key: str) -> list[Piece]:
        return [(f"{key}/row/{sample.id}", sample.input_len or 0)]


@dataclass(kw_only=True)
class MooncakeTrace(Trace):
    """Mooncake's trace, in which requests that share a hash id share that block of text."""

    block_len: PositiveInt = 512

    _COLUMNS = ("timestamp", "input_length", "output_length", "hash_ids", "input_text")
    _WHAT = "a trace with timestamp, input_length, output_length and hash_ids"

    def _times_s(self, rows: Sequence[Row]) -> Iterator[Decimal]:
        return (row.number("timestamp") / 1000 for row in rows)

    def _request(self, row: Row) -> tuple[dict[str, Any], int | None, int]:
        output_len = _length(row, "output_length", least=0)
        if row.text("input_text"):
            return {"question": as_text(row.values["input_text"])}, None, output_len
        input_len = _length(row, "input_length", least=1)
        written = row.as_json("hash_ids") or []
        ids = list(map(_hash_id, written)) if isinstance(written, list) else [None]
        if None in ids:
            raise row.error(f"{shown(written)} is not a list of whole numbers. Correct it.", "hash_ids")
        if ids and not input_len // self.block_len <= len(ids) <= -(-input_len // self.block_len):
            raise row.error(
                f"{len(ids)} blocks of {self.block_len} tokens do not make an input_length of {input_len}. "
                "Correct the row, or set dataset.block_len to the trace's block size.",
                "hash_ids",
            )
        return {"question": "", "hash_ids": ids}, input_len, output_len

    def _pieces(self, sample: Sample, key: str) -> list[Piece]:
        left, pieces = sample.input_len or 0, []
        for hash_id in sample.fields["hash_ids"]:
            pieces.append((f"{key}/block/{hash_id}", min(left, self.block_len)))
            left -= pieces[-1][1]
        return [*pieces, (f"{key}/row/{sample.id}", left)]


@dataclass(kw_only=True)
class AzureTrace(Trace):
    """Azure's trace, or any table of times and two lengths."""

    time_unit: Literal["s", "ms", "us"] | None = None  # of times that are numbers; by default seconds

    _COLUMNS = ("timestamp", "context_tokens", "generated_tokens")
    _WHAT = "a trace with TIMESTAMP, ContextTokens and GeneratedTokens"

    def _times_s(self, rows: Sequence[Row]) -> Iterator[Decimal]:
        first = parse_number(rows[0].text("timestamp"))
        if first is None:
            return map(self._date_s, rows)
        if self.time_unit is None:
            if int(first) in _SPREADSHEET_DAYS or first > _LATEST_EPOCH_S:
                raise rows[0].error(
                    f"{first} may be a spreadsheet's count of days, or in a unit other than seconds. Write "
                    "it as 2023-11-16 18:15:46.680590, or set dataset.time_unit to s, ms or us.",
                    "timestamp",
                )
            self._notes.append(f"The times in {self._file.name} were read as seconds (dataset.time_unit).")
        return (row.number("timestamp") / _PER_SECOND[self.time_unit or "s"] for row in rows)

    def _failed(self, row: Row) -> bool:
        return not row.whole("context_tokens") and not row.whole("generated_tokens")

    def _date_s(self, row: Row) -> Decimal:
        text = row.text("timestamp")
        try:
            if text[4:5] != "-" or text.count(":") < 2:  # as a spreadsheet leaves it, without the seconds
                raise ValueError
            moment = datetime.fromisoformat(text)
        except ValueError:
            remedy = "Write it as 2023-11-16 18:15:46.680590."
            raise row.error(f"{shown(text)} is not a date and time. {remedy}", "timestamp") from None
        since = moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH
        return Decimal(since.days * 86400 + since.seconds) + Decimal(since.microseconds) / 10**6

    def _request(self, row: Row) -> tuple[dict[str, Any], int | None, int]:
        input_len = _length(row, "context_tokens", least=1)
        return {"question": ""}, input_len, _length(row, "generated_tokens", least=0)


@dataclass(kw_only=True)
class BurstGPTTrace(Trace):
    """BurstGPT's trace, in which a request with no tokens in its reply had failed."""

    model: str | None = None
    log_type: str | None = None

    _COLUMNS = ("timestamp", "request_tokens", "response_tokens", "model", "log_type")
    _WHAT = "a trace with Timestamp, Request tokens and Response tokens"

    def _times_s(self, rows: Sequence[Row]) -> Iterator[Decimal]:
        return (row.number("timestamp") for row in rows)

    def _chosen(self, rows: Sequence[Row]) -> Sequence[bool]:
        wanted = {column: value for column in ("model", "log_type") if (value := getattr(self, column))}
        for column, value in wanted.items():
            rows[0].require(column)
            if value not in (held := {row.text(column) for row in rows}):
                remedy = f"Choose from {listed(sorted(held))}."
                raise InputError(f"No row of {self._file} has dataset.{column}={value}. {remedy}")
        return [all(row.text(column) == value for column, value in wanted.items()) for row in rows]

    def _failed(self, row: Row) -> bool:
        return not row.whole("response_tokens") or not row.whole("request_tokens")

    def _request(self, row: Row) -> tuple[dict[str, Any], int | None, int]:
        input_len = _length(row, "request_tokens", least=1)
        return {"question": ""}, input_len, _length(row, "response_tokens", least=1)


def _length(row: Row, column: str, least: int) -> int:
    if (length := row.whole(column, least)) > limits.PROMPT_TOKENS:
        raise row.error(
            f"{length:,} is over the limit of {limits.PROMPT_TOKENS:,} tokens. Correct it.", column
        )
    return length


def _hash_id(value: Any) -> int | None:
    if type(value) is int:
        return value
    text = as_text(value).strip()
    return int(text) if text.isdecimal() and len(text) < 100 else parse_whole(value)
