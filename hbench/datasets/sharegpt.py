"""Conversations, as ShareGPT or as OpenAI-style messages."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, Literal

from hbench._settings import PositiveInt
from hbench.datasets.base import QuestionFile, open_answer, row_ids, row_limit
from hbench.errors import InputError
from hbench.files import Row, as_text, shown
from hbench.files.tokenizer import count_tokens, load_tokenizer
from hbench.records import Message, Sample, Turn

_ROLES = {
    "system": "system",
    **dict.fromkeys(["human", "user"], "user"),
    **dict.fromkeys(["gpt", "assistant", "chatgpt", "bing", "bard", "bot", "model"], "assistant"),
}
_BYTES_A_TOKEN = 4  # of English, in the usual tokenizers


@dataclass(kw_only=True)
class ShareGPT(QuestionFile):
    """Conversations from a file. The last reply is scored against a row's `answer`, if it has one."""

    # Of each reply in a load run: as long as the recorded one, a number, or None for the usual limit.
    output_len: Literal["recorded"] | PositiveInt | None = "recorded"
    tokenizer: str | None = None
    prompt: Any = "{question}"

    _COLUMNS = ("id", "conversations", "messages", "answer", "subset", "max_tokens")
    _WHAT = "a JSON file of conversations"

    def load(self) -> list[Sample]:
        rows = self._read(self._file, self._column_names(), ("conversations", "messages"))
        samples, unusable, unanswered = [], [], []
        for row, name in zip(rows, row_ids(rows), strict=True):
            if (sample := _sample(row, name)) is None:
                unusable.append(row)
                continue
            samples.append(sample)
            if sample.gold is None:
                unanswered.append(row)
        if not samples:
            raise InputError(f"{self._file} has no conversation in which a user and a model take turns.")
        # The public ShareGPT files have thousands of these, so they are no reason to refuse one.
        self._note_rows(unusable, "left out, in which the user and the model do not take turns, user first")
        if len(unanswered) < len(samples):
            self._note_rows(unanswered, "without an answer: asked and timed, but not in the score")
        return samples

    def check(self, *, load_run: bool) -> None:
        super().check(load_run=load_run)
        if load_run and self.tokenizer:
            load_tokenizer(self.tokenizer)

    def workload_identity(self) -> Any:
        return super().workload_identity() | {"output_len": self.output_len, "tokenizer": self.tokenizer}

    def notes(self, *, load_run: bool) -> list[str]:
        notes = super().notes(load_run=load_run)
        if load_run and self.output_len == "recorded" and not self._meta.output:
            estimate = f"estimated at {_BYTES_A_TOKEN} bytes a token. Set model.tokenizer to count them"
            how = f"in the tokens of {self.tokenizer}" if self.tokenizer else estimate
            notes.append(f"Each reply was asked to be as long as the recorded one, {how}.")
        return notes

    def _workload_samples(self, size: int) -> Sequence[Sample]:
        """The lengths are counted now, before the clock starts, and only for rows that will be sent."""
        samples = list(self.samples)
        if self.output_len is not None and not self._meta.output:
            for place in set(self._meta.order(len(samples), min(size, len(samples)), self.seed)):
                samples[place] = self._held(samples[place])
        return samples

    def _held(self, sample: Sample) -> Sample:
        if sample.max_out_len or sample.gold is not None:  # the row's own limit, or a reply to be scored
            return sample
        turns = tuple(turn.replace(max_out_len=self._length(turn.reference)) for turn in sample.turns)
        if not all(turn.max_out_len for turn in turns):  # a last question that was never answered
            recorded = [turn.max_out_len for turn in turns if turn.max_out_len]
            if not recorded:
                return sample
            mean = round(sum(recorded) / len(recorded))
            turns = tuple(turn.replace(max_out_len=turn.max_out_len or mean) for turn in turns)
        return sample.replace(turns=turns, max_out_len=turns[0].max_out_len, ignore_eos=True)

    def _length(self, reference: str | None) -> int | None:
        if isinstance(self.output_len, int):
            return self.output_len
        if reference is None:
            return None
        if self.tokenizer:
            return max(count_tokens(self.tokenizer, reference), 1)
        return max(round(len(reference.encode()) / _BYTES_A_TOKEN), 1)


def _sample(row: Row, name: str) -> Sample | None:
    messages = _messages(row)
    system = messages.pop(0).content if messages and messages[0].role == "system" else None
    asked, answered = messages[::2], messages[1::2]
    if not asked or any(each.role != "user" or not each.content.strip() for each in asked):
        return None
    if any(each.role != "assistant" for each in answered):
        return None
    return Sample(
        id=name,
        fields={"question": asked[0].content} | ({"system": system} if system else {}),
        gold=open_answer(row),
        subset=row.text("subset") or None,
        max_out_len=row_limit(row),
        turns=tuple(
            Turn(question=question.content, reference=reply.content if reply else None)
            for question, reply in zip_longest(asked, answered)
        ),
    )


def _messages(row: Row) -> list[Message]:
    column = (
        "messages" if row.values.get("messages") and not row.values.get("conversations") else "conversations"
    )
    row.require(column)
    written = row.as_json(column)
    remedy = 'Write a list of {"from": ..., "value": ...} or of {"role": ..., "content": ...}.'
    if not isinstance(written, list):
        raise row.error(f"{shown(written)} is not a list of messages. {remedy}", column)
    messages = []
    for number, item in enumerate(written, 1):
        cells = {key.strip().lower(): value for key, value in item.items()} if isinstance(item, dict) else {}
        role, content = cells.get("from") or cells.get("role"), cells.get("value", cells.get("content"))
        if not isinstance(role, str) or content is None or isinstance(content, list | dict):
            raise row.error(f"message {number} has no role or no text. {remedy}", column)
        messages.append(Message(_ROLES.get(role.strip().lower(), role), as_text(content)))
    return messages
