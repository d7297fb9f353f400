"""Conversations: several questions to a sample, asked in order."""

import asyncio
import random
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from msgspec import Meta

from hbench.errors import InputError
from hbench.inferencers.base import BaseAsyncInferencer
from hbench.models import ApiModel, Model
from hbench.prompts import Retriever
from hbench.records import Message, Reply, Request, Sample, as_messages

_Pause = Annotated[float, Meta(ge=0, le=3600)]
_THINK_TIME = ("think_time_s", "think_time_std_s")


@dataclass(kw_only=True)
class MultiTurnGenInferencer(BaseAsyncInferencer):
    """Asks a sample's `turns`. The prediction is the last reply, and `Reply.turns` holds each one, timed.

    `every` asks each turn after the model's own replies, `every_with_gt` each turn after the reference
    answers, and `last` only the final turn, after the reference answers.
    """

    infer_mode: Literal["every", "last", "every_with_gt"] = "every"
    think_time_s: _Pause = 0.0  # the user's mean pause between a reply and the next question
    think_time_std_s: _Pause = 0.0

    fingerprint_id = "MultiTurnGenInferencer"

    def identity(self) -> dict[str, Any]:
        # Stored runs lack these settings, and had no pause.
        return {name: value for name, value in super().identity().items() if value or name not in _THINK_TIME}

    def check(self, model: Model) -> None:
        super().check(model)
        if self.think_time_std_s and not self.think_time_s:
            raise InputError("inferencer.think_time_std_s varies a pause. Set inferencer.think_time_s too.")
        if self.think_time_s and not isinstance(model, ApiModel):
            raise InputError(
                f"{model.label} is no server, so a pause between turns would measure nothing. "
                "Leave inferencer.think_time_s out."
            )

    def get_data_list(self, retriever: Retriever) -> list[Request]:
        return [self._opening(sample, retriever) for sample in retriever.samples]

    async def answer(self, request: Request, model: Model) -> Reply:
        replies: list[Reply] = []
        while True:
            replies.append(reply := await model.ask(request))
            index = _turn_index(request)
            reply.details = reply.details | {"turn": index}
            if index:
                reply.details["question"] = request.turns[index].question
            if request.ignore_eos:
                reply.details["asked_output_len"] = request.max_out_len
            if reply.error is not None or index + 1 >= len(request.turns):
                context_cut = any(each.context_cut for each in replies)
                return reply.replace(turns=replies, context_cut=context_cut, details={})
            history = reply.text if self.infer_mode == "every" else request.turns[index].reference
            request = _next_turn(request, history or "")
            if self.think_time_s:
                await asyncio.sleep(self._pause_s(request))

    def _pause_s(self, request: Request) -> float:
        """Gamma-distributed, so never negative, and the same for a turn whichever process asks it."""
        mean_s, std_s = self.think_time_s, self.think_time_std_s
        if not std_s:
            return mean_s
        draw = random.Random(f"think/{request.seed}/{_turn_index(request)}")
        return draw.gammavariate((mean_s / std_s) ** 2, std_s**2 / mean_s)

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
