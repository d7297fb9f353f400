"""Conversations: several questions to a sample, asked in order."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from hbench.errors import InputError
from hbench.inferencers.base import BaseApiInferencer, BaseLocalInferencer
from hbench.models import ApiModel, LocalModel
from hbench.prompts import Retriever
from hbench.records import Message, Reply, Request, Sample, as_messages


@dataclass(kw_only=True)
class MultiTurnGenInferencer(BaseApiInferencer, BaseLocalInferencer):
    """Asks a sample's `turns`. The prediction is the last reply, and `Reply.turns` holds each one, timed.

    `every` asks each turn after the model's own replies, `every_with_gt` each turn after the reference
    answers, and `last` only the final turn, after the reference answers.
    """

    infer_mode: Literal["every", "last", "every_with_gt"] = "every"

    def get_data_list(self, retriever: Retriever) -> list[Request]:
        return [self._opening(sample, retriever) for sample in retriever.samples]

    async def do_request(self, request: Request, model: ApiModel) -> Reply:
        talk = _Conversation(request, own_history=self.infer_mode == "every")
        while talk.pending:
            talk.hear(await model.generate(talk.pending))
        return talk.reply()

    def batch_inference(self, requests: Sequence[Request], model: LocalModel) -> list[Reply]:
        talks = [_Conversation(request, own_history=self.infer_mode == "every") for request in requests]
        while waiting := [(talk, talk.pending) for talk in talks if talk.pending]:
            replies = model.generate([request for _, request in waiting])
            for (talk, _), reply in zip(waiting, replies, strict=True):
                talk.hear(reply)
        return [talk.reply() for talk in talks]

    def _opening(self, sample: Sample, retriever: Retriever) -> Request:
        """The first request that is sent. The prompt template and examples apply to the first question."""
        if not sample.turns:
            return retriever.request(sample)
        request = retriever.request(
            sample.replace(fields={"question": sample.turns[0].question} | sample.fields, max_out_len=None)
        )
        usual_len = sample.max_out_len or request.max_out_len
        turns = tuple(turn.replace(max_out_len=turn.max_out_len or usual_len) for turn in sample.turns)
        request = request.replace(turns=turns, max_out_len=turns[0].max_out_len, details={"turn": 0})
        if (system := sample.fields.get("system")) and as_messages(request.prompt)[0].role != "system":
            request.prompt = [Message("system", system), *as_messages(request.prompt)]
        if self.infer_mode != "every":
            self._require_references(sample)
        if self.infer_mode == "last":
            for turn in turns[:-1]:
                request = _next_turn(request, turn.reference or "")
        return request

    def _require_references(self, sample: Sample) -> None:
        for number, turn in enumerate(sample.turns[:-1], 1):
            if turn.reference is None:
                raise InputError(
                    f"Sample {sample.id} has no reference answer for turn {number}, which "
                    f"inferencer.infer_mode={self.infer_mode} shows as history. "
                    "Add it, or use inferencer.infer_mode=every."
                )


def _turn_index(request: Request) -> int:
    """Which of `request.turns` is being asked, from 0."""
    return int(request.details.get("turn", 0))


def _next_turn(request: Request, answer: str) -> Request:
    index = _turn_index(request) + 1
    turn = request.turns[index]
    history = as_messages(request.prompt)
    if history[-1].role == "assistant":  # a template's cue, in whose place the answer goes
        history.pop()
    return request.replace(
        prompt=[*history, Message("assistant", answer), Message("user", turn.question)],
        max_out_len=turn.max_out_len,
        input_len=None,
        details=request.details | {"turn": index},
    )


@dataclass
class _Conversation:
    """One sample's progress. It does no I/O, so servers and local models share it."""

    pending: Request | None
    own_history: bool
    _heard: list[Reply] = field(default_factory=list)

    def hear(self, reply: Reply) -> None:
        request = self.pending
        assert request is not None
        index = _turn_index(request)
        reply.details = reply.details | {"turn": index}
        if index:
            reply.details["question"] = request.turns[index].question
        if request.ignore_eos:
            reply.details["asked_output_len"] = request.max_out_len
        self._heard.append(reply)
        if reply.error is not None or index + 1 >= len(request.turns):
            self.pending = None
        else:
            answer = reply.text if self.own_history else request.turns[index].reference
            self.pending = _next_turn(request, answer or "")

    def reply(self) -> Reply:
        context_cut = any(reply.context_cut for reply in self._heard)
        return self._heard[-1].replace(turns=self._heard, context_cut=context_cut, details={})
