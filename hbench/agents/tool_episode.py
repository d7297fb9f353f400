"""One episode of a tool agent: its conversation, its tool calls, and the other models that take part."""

import asyncio
import ctypes
import inspect
import queue
import threading
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any

import msgspec

from hbench._process import describe_briefly
from hbench._secrets import scrub
from hbench._settings import derive_seed
from hbench._text import clipped, well_formed
from hbench.agents.task import SampleStatus
from hbench.agents.tools import (
    MalformedCall,
    Refusal,
    Tool,
    ToolResult,
    arguments_of,
    as_result,
    is_readable,
    tool_named,
)
from hbench.analysis.warnings import CALL_IN_TEXT
from hbench.records import ErrorKind, Message, Prompt, Reply, Request, ToolCall, as_messages

AGENT = "agent"  # the role of the tested model
_NOT_RUN = "This call was not run."

Player = Callable[[Request], Awaitable[Reply]]


@dataclass
class EpisodeEnded(Exception):
    """Ends an episode unjudged: with a score of 0, or as `failed` if the model is not at fault."""

    status: SampleStatus
    why: str
    failed: bool = False
    error_kind: ErrorKind | None = None


class ToolEpisode:
    """What an environment can do in one episode. `messages` is what the model will be sent next."""

    def __init__(
        self,
        request: Request,
        players: Mapping[str, Player],
        *,
        tool_timeout_s: float | None,
        max_result_chars: int | None,
    ) -> None:
        self._request, self._players = request.replace(details={}), players
        self._tool_timeout_s, self._max_result_chars = tool_timeout_s, max_result_chars
        self._thread: _EpisodeThread | None = None
        self._unanswered: list[ToolCall] = []
        self._consulted: Counter[str] = Counter()
        self.messages = as_messages(request.prompt)
        self.history = [_entry(message) for message in self.messages]  # all that happened, as it is saved
        self.turns: list[Reply] = []  # the tested model's

    def say(self, content: str | Message | Reply) -> None:
        """Add the user's words, any message, or the text of a reply that `consult` has just given."""
        self._answer_the_rest()
        if isinstance(content, Reply):
            self.messages.append(Message("user", content.text))
            said = (each for each in reversed(self.history) if each["content"] == content.text)
            next(said).pop("unseen", None)
        else:
            message = Message("user", well_formed(content)) if isinstance(content, str) else content
            self.messages.append(message)
            self.history.append(_entry(message))

    async def run(self, call: ToolCall, tools: Sequence[Tool], by: str = AGENT) -> Message:
        """Run a call, and give its result. The tested model gets the results of its own calls only."""
        try:
            tool = tool_named(call.name, tools)
            result = await self._result_of(tool, tool.checked(arguments_of(call)))
        except MalformedCall as error:
            return self._answer_malformed(call, error, by)
        return self._answer(call, result.text, "refused" if result.refused else None, by)

    async def consult(self, role: str, prompt: Prompt, tools: Sequence[Tool] = ()) -> Reply:
        """Ask the model in `role`. If it fails or says nothing, the episode is `failed`."""
        if role == AGENT or role not in self._players:
            raise LookupError(f"no model has the role {role!r}: name one under dataset.roles")
        self._consulted[role] += 1
        request = Request(
            id=self._request.id,
            repeat=self._request.repeat,
            prompt=prompt if isinstance(prompt, str) else list(map(_sendable, prompt)),
            max_out_len=self._request.max_out_len,
            seed=derive_seed(self._request.seed, role, self._consulted[role]),
            tools=tuple(tool.schema for tool in tools),
        )
        reply = await self._players[role](request)
        if reply.error is not None:
            raise EpisodeEnded(SampleStatus.UNKNOWN, f"The {role} failed: {reply.error}", failed=True)
        self.history.append(_entry(reply.as_message()) | {"role": "user", "by": role, "unseen": True})
        if reply.finish_reason == "length":
            why = f"The {role}'s reply was cut off. Raise {role}.max_out_len."
            raise EpisodeEnded(SampleStatus.UNKNOWN, why, failed=True)
        if not (reply.text.strip() or reply.tool_calls):
            raise EpisodeEnded(SampleStatus.UNKNOWN, f"The {role} gave an empty reply.", failed=True)
        return reply

    async def call(self, function: Callable[[], Any], what: str) -> Any:
        """The value of a function of the environment's, within the time limit of a tool.

        One that is not `async` runs in the episode's own thread, where it cannot hold up the timing of
        replies, and finds what earlier ones opened, such as a SQLite connection.
        """
        limit = asyncio.timeout(self._tool_timeout_s)
        try:
            async with limit:
                if inspect.iscoroutinefunction(function):
                    return await function()
                self._thread = self._thread or _EpisodeThread()
                value, error = await asyncio.wrap_future(self._thread.submit(function))
                if error is not None:
                    raise error
                return await value if inspect.isawaitable(value) else value
        except TimeoutError:
            if not limit.expired():
                raise
            self._end_thread()
            why = f"{what} took over {self._tool_timeout_s:g} s. Raise inferencer.tool_timeout_s."
            raise EpisodeEnded(SampleStatus.TASK_ERROR, why, failed=True) from None

    async def _ask(self, tools: Sequence[Tool], *, must_call: bool) -> Reply:
        self._answer_the_rest()
        reply = await self._players[AGENT](
            self._request.replace(
                prompt=list(self.messages),
                tools=tuple(tool.schema for tool in tools),
                seed=derive_seed(self._request.seed, len(self.turns)),
                details={"must_call": True} if must_call else {},
            )
        )
        self.turns.append(reply)
        if reply.error_kind == "context":
            raise EpisodeEnded(SampleStatus.AGENT_CONTEXT_LIMIT, "The conversation outgrew the window.")
        if reply.error is not None:
            raise EpisodeEnded(SampleStatus.UNKNOWN, reply.error, failed=True, error_kind=reply.error_kind)
        self.messages.append(_sendable(reply.as_message()))
        self.history.append(_entry(reply.as_message()))
        self._unanswered = list(reply.tool_calls)
        return reply

    async def _result_of(self, tool: Tool, arguments: dict[str, Any]) -> ToolResult:
        try:
            return as_result(await self.call(partial(tool.function, **arguments), f"The tool {tool.name}"))
        except Refusal as refusal:
            return ToolResult(f"Error: {refusal}", refused=True)
        except (MalformedCall, EpisodeEnded):
            raise
        except (Exception, SystemExit) as error:
            why = f"The tool {tool.name} raised {describe_briefly(error)} To refuse a call, raise Refusal."
            raise EpisodeEnded(SampleStatus.TASK_ERROR, scrub(why), failed=True) from error

    def _answer(self, call: ToolCall, text: str, fault: str | None, by: str) -> Message:
        text = well_formed(clipped(text, self._max_result_chars or len(text)))
        message = call.result(text, is_error=fault is not None)
        entry = _entry(message) | {"name": call.name} | ({"fault": fault} if fault else {})
        if by == AGENT:
            self._unanswered = [each for each in self._unanswered if each is not call]
            self.messages.append(message)
        self.history.append(entry if by == AGENT else entry | {"by": by, "unseen": True})
        return message

    def _answer_malformed(self, call: ToolCall, error: MalformedCall, by: str) -> Message:
        last = self.turns[-1] if self.turns else Reply()
        if last.finish_reason == "length" and call in last.tool_calls[-1:] and not is_readable(call):
            # That is the output limit's doing, and must not point to the server's parser.
            return self._answer(call, "Error: The reply was cut off inside this call.", "cut off", by)
        return self._answer(call, f"Error: {error}", "malformed", by)

    def _answer_the_rest(self) -> None:
        """Give a result to each call that the environment passed over. No protocol allows one without."""
        for call in list(self._unanswered):
            try:
                arguments_of(call)
            except MalformedCall as error:
                self._answer_malformed(call, error, AGENT)
            else:
                self._answer(call, _NOT_RUN, None, AGENT)

    def _end(self) -> None:
        self._answer_the_rest()
        self._end_thread()

    def _end_thread(self) -> None:
        if self._thread:
            self._thread.end()
        self._thread = None

    def _counts(self) -> dict[str, Any]:
        """What the tested model did. A count of tokens is None unless every reply gave one."""
        answered = [turn for turn in self.turns if turn.error is None]
        faults = Counter(entry.get("fault") for entry in self.history if "by" not in entry)
        counts: dict[str, Any] = {
            "turns": len(answered),
            "calls": sum(len(turn.tool_calls) for turn in answered),
            "malformed_calls": faults["malformed"],
            "refused_calls": faults["refused"],
            "calls_in_text": sum(bool(CALL_IN_TEXT.search(turn.text)) for turn in answered),
        }
        for name in ("input_tokens", "output_tokens"):
            each = [getattr(turn, name) for turn in answered]
            counts[name] = None if None in each else sum(each)
        return counts


class _EpisodeThread(threading.Thread):
    """A daemon, unlike an executor's threads, so that a tool that hangs cannot keep hbench from ending."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self._work: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = queue.SimpleQueue()
        self._busy, self._busy_lock = False, threading.Lock()
        self.start()

    def submit(self, function: Callable[[], Any]) -> "Future[tuple[Any, BaseException | None]]":
        """The function's value, or its error. An asyncio future cannot hold a `StopIteration`."""
        outcome: Future[tuple[Any, BaseException | None]] = Future()
        outcome.set_running_or_notify_cancel()
        self._work.put((function, outcome))
        return outcome

    def run(self) -> None:
        while work := self._work.get():
            function, outcome = work
            try:
                try:
                    self._busy = True
                    value = function()
                finally:
                    with self._busy_lock:
                        self._busy = False
            except BaseException as error:
                outcome.set_result((None, error))
            else:
                outcome.set_result((value, None))

    def end(self) -> None:
        self._work.put(None)
        with self._busy_lock:
            if self._busy:  # left to spin, it would slow every later episode, and spoil their timings
                thread, error = ctypes.c_ulong(self.ident or 0), ctypes.py_object(SystemExit)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, error)


def _sendable(message: Message) -> Message:
    """The message with `{}` for arguments that are no JSON object. Servers refuse a history that has such."""
    calls = (
        call if is_readable(call) and arguments_of(call) else call.replace(arguments="{}")
        for call in message.tool_calls
    )
    return message.replace(tool_calls=tuple(calls))


def _entry(message: Message) -> dict[str, Any]:
    return dict(msgspec.to_builtins(message.replace(reasoning_blocks=())))
