"""Plays one episode, shortening its history where the model's context window needs that."""

import asyncio
import re
import traceback
from collections.abc import Iterator, Sequence
from typing import Any

from hbench._process import describe_briefly
from hbench._secrets import scrub
from hbench._settings import derive_seed
from hbench.agents.task import (
    AgentOutput,
    AgentOutputStatus,
    ChatHistoryItem,
    SampleStatus,
    Session,
    Task,
    as_json,
)
from hbench.models import Model
from hbench.records import Message, Reply, Request, as_messages

_GRACE_S = 2.0  # for a task to end by itself once it is told CANCELLED
_MOST_CANCELLED_ACTIONS = 100

# AgentBench's measure of size, which needs no tokenizer: up to seven letters, or one other character.
_SEGMENT = re.compile(r"[^\W\d_]{1,7}|[^ \n]")


class Episode:
    def __init__(self, request: Request, model: Model, max_segments: int | None) -> None:
        self._request, self._model, self._max_segments = request, model, max_segments
        self._session = Session(self._act)
        self._turns: list[Reply] = []
        self._most_omitted = self._cancelled_actions = 0
        self._overflowed = False
        self._stopped: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._failure: Reply | None = None  # the model call that ended the episode
        self._fatal: Exception | None = None  # what ends the whole run, such as a refused key

    async def play(self, task: Task, timeout_s: float | None) -> Reply:
        running = asyncio.create_task(self._start(task))
        try:
            await self._until_stopped(running, timeout_s)
            in_time = running.done()
        finally:
            await self._end(running)
        if self._fatal:
            raise self._fatal
        if self._failure:
            reply = self._reply(SampleStatus.UNKNOWN, error=self._failure.error)
            return reply.replace(error_kind=self._failure.error_kind)
        if not in_time:
            # How long it took depends on the server and the machine, so this is not the model's zero.
            error = f"The episode took over {timeout_s:g} s. Raise inferencer.episode_timeout_s."
            return self._reply(SampleStatus.TASK_LIMIT_REACHED, error=error)
        return running.result()

    async def _start(self, task: Task) -> Reply:
        try:
            returned = await task.start_sample(self._request.details["index"], self._session)
            if not (hasattr(returned, "status") and hasattr(returned, "result")):
                raise TypeError(f"start_sample returned {returned!r:.60}, not a TaskSampleExecutionResult")
            status = SampleStatus(returned.status)
            result = as_json(returned.result)
        except (Exception, SystemExit, asyncio.CancelledError) as error:
            if self._overflowed:  # the task read a reply that there was no room for
                return self._reply(SampleStatus.AGENT_CONTEXT_LIMIT)
            reply = self._reply(
                SampleStatus.TASK_ERROR, error=scrub(f"Task error: {describe_briefly(error)}")
            )
            reply.details["traceback"] = scrub("".join(traceback.format_exception(error)))
            return reply
        if status in (SampleStatus.TASK_ERROR, SampleStatus.UNKNOWN) and not self._overflowed:
            return self._reply(status, result, error=scrub(f"The task reported '{status}': {result!r:.200}"))
        return self._reply(status, result)

    async def _end(self, running: "asyncio.Task[Reply]") -> None:
        self._stop()
        try:
            if not running.done():
                await asyncio.wait([running], timeout=_GRACE_S)
        finally:
            running.cancel()
        if not running.done():
            await asyncio.wait([running], timeout=_GRACE_S)

    async def _until_stopped(self, work: "asyncio.Future[Any]", timeout_s: float | None = None) -> None:
        await asyncio.wait([work, self._stopped], timeout=timeout_s, return_when=asyncio.FIRST_COMPLETED)

    def _stop(self) -> None:
        if not self._stopped.done():
            self._stopped.set_result(None)

    async def _act(self, history: Sequence[ChatHistoryItem], opening: int) -> AgentOutput:
        self._overflowed = False
        if self._stopped.done():
            return await self._cancelled()
        request = self._fitted(history, opening)
        if request is None:
            self._overflowed = True
            await asyncio.sleep(0)  # a task that asks again and again must not keep the clock from running
            return AgentOutput(AgentOutputStatus.AGENT_CONTEXT_LIMIT)
        call = asyncio.ensure_future(self._model.ask(request))
        try:
            await self._until_stopped(call)
            reply = call.result() if call.done() else None
        except Exception as error:
            self._fatal, reply = error, None
        finally:
            call.cancel()
        if reply is not None:
            self._turns.append(reply)
            if reply.error is None:
                return AgentOutput(content=reply.text)
            if reply.error_kind == "context":
                self._overflowed = True
                return AgentOutput(AgentOutputStatus.AGENT_CONTEXT_LIMIT)
            self._failure = reply
        self._stop()
        return await self._cancelled()

    async def _cancelled(self) -> AgentOutput:
        self._cancelled_actions += 1
        await asyncio.sleep(0 if self._cancelled_actions < _MOST_CANCELLED_ACTIONS else _GRACE_S)
        return AgentOutput(AgentOutputStatus.CANCELLED)

    def _fitted(self, history: Sequence[ChatHistoryItem], opening: int) -> Request | None:
        """The next call, with as much of the history as fits; None if even the least does not."""
        seed = derive_seed(self._request.seed, len(self._turns))
        system = [message for message in as_messages(self._request.prompt) if message.role == "system"]
        fitting = None
        for messages, omitted in shortenings(history, opening):
            request = self._request.replace(prompt=[*system, *messages], seed=seed)
            # Never sent otherwise: a local model would cut the prompt to fit, and the question with it.
            if self._model.fits(request):
                fitting = request
                self._most_omitted = max(self._most_omitted, omitted)
                if self._max_segments is None or segments(messages) < self._max_segments:
                    break
        return fitting and self._model.within_window(fitting)

    def _reply(self, status: SampleStatus, result: Any = None, error: str | None = None) -> Reply:
        history = [{"role": item.role, "content": item.content} for item in self._session.transcript]
        details = {"status": status.value, "result": result, "history": history}
        if self._most_omitted:
            details["omitted_messages"] = self._most_omitted
        answered = [turn for turn in self._turns if turn.error is None]
        last = answered[-1] if answered and error is None else Reply()
        return Reply(
            text=last.text, finish_reason=last.finish_reason, error=error, turns=self._turns, details=details
        )


def segments(messages: Sequence[Message]) -> int:
    return sum(len(_SEGMENT.findall(message.content)) for message in messages)


def shortenings(history: Sequence[ChatHistoryItem], opening: int) -> Iterator[tuple[list[Message], int]]:
    """The whole history, then ever shorter ones, each with the number of messages that it leaves out.

    The `opening` items, which the task gave before the model's first turn, always stay, as does the
    latest exchange. The first exchange goes last, since some tasks ask their question only then.
    """
    exchanges: list[list[ChatHistoryItem]] = []
    for item in history[opening:]:
        if not exchanges or (item.role == "agent" and exchanges[-1][-1].role == "user"):
            exchanges.append([])
        exchanges[-1].append(item)
    yield _messages(history), 0
    cuts = [(1, end) for end in range(2, len(exchanges))] + [(0, len(exchanges) - 1)] * (len(exchanges) > 1)
    for start, end in cuts:
        before, gone, after = (
            [item for exchange in part for item in exchange]
            for part in (exchanges[:start], exchanges[start:end], exchanges[end:])
        )
        notice = ChatHistoryItem("user", f"[NOTICE] {len(gone)} messages are omitted.")
        yield _messages([*history[:opening], *before, notice, *after]), len(gone)


def _messages(history: Sequence[ChatHistoryItem]) -> list[Message]:
    """The history as messages, with neighbours of one role joined, as many chat templates insist."""
    messages: list[Message] = []
    for item in history:
        role, content = "user" if item.role == "user" else "assistant", item.content
        if messages and messages[-1].role == role:
            content = f"{messages.pop().content}\n\n{content}"
        messages.append(Message(role, content))
    return messages
