"""One τ²-bench episode: who speaks when, how it ends, and its reward."""

import json
from collections import Counter
from collections.abc import Callable
from functools import wraps
from typing import Any

import msgspec

from hbench.agents.environment import Environment, Verdict
from hbench.agents.task import SampleStatus
from hbench.agents.tau2.files import CUSTOMER, JUDGE, STOP, DataFolder, Schemas, filled
from hbench.agents.tau2.task import Call, Task
from hbench.agents.tool_episode import AGENT, EpisodeEnded, ToolEpisode
from hbench.agents.tools import Refusal, Tool, arguments_of, is_readable
from hbench.records import Message, Reply

_ENDINGS = (STOP, "###TRANSFER###", "###OUT-OF-SCOPE###")
_BAD_ARGUMENTS = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, msgspec.DecodeError)


class _Finding(msgspec.Struct, rename="camel"):
    met_expectation: bool
    expected_outcome: Any = ""


class _Findings(msgspec.Struct):
    results: list[_Finding]


def stop_schema(data: DataFolder) -> dict[str, Any]:
    return msgspec.structs.asdict(data.prompts.solo_stop_tool) | {
        "parameters": {"type": "object", "properties": {}}
    }


class Conversation(Environment):
    """A step is one party's message, or the results of its calls."""

    def __init__(self, data: DataFolder, task: Task, *, solo: bool, max_steps: int, max_errors: int) -> None:
        self._data, self._task, self._solo = data, task, solo
        self._max_steps, self._max_errors = max_steps, max_errors
        self._domain = task.start(data.kind, data.database)
        self._customer_tools = self._tools(self._domain.customer_side, data.customer_schemas)
        own = [*self._customer_tools, Tool(stop_schema(data), lambda: None)] if solo else []
        super().__init__([*self._tools(self._domain, data.agent_schemas), *own])
        self.must_call = solo
        self._steps = -1 if solo else 0  # the agent's first message is not counted
        self._errors: Counter[str] = Counter()
        self._calls: list[Call] = []
        self._customers_view: list[Message] = []

    async def start(self, episode: ToolEpisode) -> bool:
        if not self._solo:
            prompts = self._data.prompts
            system = filled(
                prompts.user_system,
                global_user_sim_guidelines_with_persona=self._data.guidelines,
                instructions=str(self._task.user_scenario),
            )
            self._customers_view.append(Message("system", system))
            return await self._customer_answers(episode, prompts.greeting)
        return True

    async def step(self, episode: ToolEpisode, reply: Reply) -> bool:
        self._steps += 1
        if not all(map(is_readable, reply.tool_calls)):
            raise _agent_error("A call's arguments were no JSON object.")
        if self._solo and any(
            call.name == self._data.prompts.solo_stop_tool.name for call in reply.tool_calls
        ):
            self._check_limits()
            return False
        if reply.tool_calls:
            await self._run_calls(episode, reply, AGENT)
            return True
        if self._solo or not reply.text.strip():
            raise _agent_error(
                "A reply had no tool call." if self._solo else "A reply had no text and no call."
            )
        self._check_limits()
        return await self._customer_answers(episode, reply.text)

    async def judge(self, episode: ToolEpisode) -> Verdict:
        said = [entry["content"] for entry in episode.history if entry["role"] == "assistant"]
        misses = list(self._task.misses(self._domain, self._data.database, said, self._calls))
        if not misses and self._task.to_judge:
            misses = await self._judges_misses(episode)
        return Verdict(not misses, " ".join(misses) or None)

    async def _customer_answers(self, episode: ToolEpisode, heard: str) -> bool:
        """Let the customer act until they speak. False if that ends the episode."""
        self._customers_view.append(Message("user", heard))
        while True:
            reply = await episode.consult(CUSTOMER, self._customers_view, self._customer_tools)
            self._steps += 1
            self._customers_view.append(reply.as_message())
            if not reply.tool_calls:
                episode.say(reply)
                self._check_limits()
                return not any(ending in reply.text for ending in _ENDINGS)
            self._customers_view += await self._run_calls(episode, reply, CUSTOMER)

    async def _run_calls(self, episode: ToolEpisode, reply: Reply, by: str) -> list[Message]:
        tools = self.tools if by == AGENT else self._customer_tools
        results = [await episode.run(call, tools, by) for call in reply.tool_calls]
        self._calls += [(call.name, arguments_of(call)) for call in reply.tool_calls if is_readable(call)]
        self._errors[by] += sum(result.is_error for result in results)
        self._steps += 1
        self._check_limits()
        return results

    def _check_limits(self) -> None:
        if (errors := self._errors.total()) >= self._max_errors:
            if not self._errors[AGENT]:
                raise EpisodeEnded(
                    SampleStatus.UNKNOWN, f"{errors} of the customer's calls failed.", failed=True
                )
            why = f"too_many_errors: {errors} calls failed (dataset.max_errors)."
            raise EpisodeEnded(SampleStatus.TASK_LIMIT_REACHED, why)
        if self._steps >= self._max_steps:
            why = f"max_steps: it had not ended before {self._max_steps} steps (dataset.max_steps)."
            raise EpisodeEnded(SampleStatus.TASK_LIMIT_REACHED, why)

    async def _judges_misses(self, episode: ToolEpisode) -> list[str]:
        prompts, expected = self._data.prompts, self._task.to_judge
        lines = [
            f"{entry['role']}: {entry['content'] or None}"
            for entry in episode.history
            if entry["role"] != "system"
        ]
        question = filled(prompts.judge_user, trajectory_str="\n".join(lines), nl_assertions=str(expected))
        text = (
            await episode.consult(JUDGE, [Message("system", prompts.judge_system), Message("user", question)])
        ).text
        try:
            findings = msgspec.json.decode(
                text[text.index("{") : text.rindex("}") + 1], type=_Findings, strict=False
            ).results
        except (msgspec.DecodeError, ValueError):
            findings = []
        if len(findings) != len(expected):
            why = "The judge's reply does not give one verdict for each assertion. Use a stronger judge."
            raise EpisodeEnded(SampleStatus.UNKNOWN, why, failed=True)
        return [
            f"NL_ASSERTION: not met: {each.expected_outcome}" for each in findings if not each.met_expectation
        ]

    def _tools(self, holder: object, schemas: Schemas) -> list[Tool]:
        return [Tool(schema, self._as_tool(getattr(holder, name))) for name, schema in schemas.items()]

    def _as_tool(self, method: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(method)
        async def run(**arguments: Any) -> str:  # none takes long enough to need the episode's thread
            try:
                result = method(**arguments)
            except _BAD_ARGUMENTS as error:
                raise Refusal(error) from None  # the benchmark checks no types, and passes on Python's words
            self._domain.sync()
            return result if isinstance(result, str) else json.dumps(result)

        return run


def _agent_error(why: str) -> EpisodeEnded:
    return EpisodeEnded(SampleStatus.AGENT_INVALID_ACTION, f"agent_error: {why}")
