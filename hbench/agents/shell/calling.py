"""os_interaction as AgentBench FC plays it: commands and the answer are tool calls."""

from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import Annotated, Any

from hbench._settings import PositiveInt, digest
from hbench.agents.environment import Verdict
from hbench.agents.rounds import BundledSet, Rounds, broken, taking_any_type
from hbench.agents.shell.items import Item
from hbench.agents.shell.task import ShellSet, blame, gold_of, judge, observation, set_up
from hbench.agents.tool_episode import ToolEpisode
from hbench.prompts import Retriever
from hbench.records import Message, Request, Sample
from hbench.sandbox import Sandbox, SandboxError, Shell

INSTRUCTIONS = """\
You are root in a Linux shell, and the user gives you a problem. Call exactly one tool in each reply.
bash_action runs commands that need no input. Long output is cut.
answer_action answers a question. Give nothing but the answer, such as a single number.
finish_action says that a job is done. Nobody will answer a question of yours."""


class Commands(Rounds):
    def __init__(self, item: Item, sandbox: Sandbox, timeout_s: float) -> None:
        super().__init__([self.bash_action, *map(taking_any_type, (self.answer_action, self.finish_action))])
        self._item, self._sandbox, self._timeout_s = item, sandbox, timeout_s
        self._opened = AsyncExitStack()
        self._answer: str | None = None

    async def bash_action(self, script: Annotated[str, "The commands"]) -> str:
        """Run commands in the shell, and get their output."""
        try:
            return observation(await self._shell.type(script))
        except SandboxError as error:
            raise broken(f"The sandbox failed: {error}") from error

    async def answer_action(self, answer: Annotated[str, "Nothing but the answer"]) -> str:
        """Answer the question, which ends the task."""
        self._answer, self.over = str(answer), True
        return "Answered."

    async def finish_action(self, thought: Annotated[str, "What was done"] = "") -> str:
        """Say that the job is done, which ends the task."""
        # AgentBench FC judges these words as the answer.
        self._answer, self.over = str(thought) if thought != "" else None, True
        return "Finished."

    async def start(self, episode: ToolEpisode) -> None:
        self._shell = await self._opened.enter_async_context(Shell(self._sandbox, self._timeout_s))
        await set_up(self._item, self._shell)

    async def judge(self, episode: ToolEpisode) -> Verdict:
        verdict = await judge(self._item, self._shell, self._answer)
        await self.close()
        if verdict.fault:
            return Verdict(False, await blame(self._item, self._answer, self._sandbox, self._timeout_s))
        return Verdict(verdict.correct, self._answer and f"It answered {self._answer!r:.200}.")

    async def close(self) -> None:
        await self._opened.aclose()


@dataclass(kw_only=True)
class OSInteractionCalls(ShellSet, BundledSet):
    name: str | None = "os_interaction_fc"
    max_turns: PositiveInt | None = 8

    def load(self) -> list[Sample]:
        return [
            Sample(id=index, fields={"question": item.question, "item": digest([item])}, gold=gold_of(item))
            for index, item in self._runnable().items()
        ]

    def check(self, *, load_run: bool) -> None:
        self.prepare()

    def opening(self, retriever: Retriever, sample: Sample) -> Request:
        messages = [
            Message("system", self.told(INSTRUCTIONS)),
            Message("user", sample.fields["question"]),
        ]
        tools = tuple(tool.schema for tool in self.new_environment(sample).tools)
        return retriever.asking(sample.replace(tools=tools), messages)

    def new_environment(self, sample: Sample) -> Commands:
        return Commands(self._items[sample.id], self.sandbox, self.command_timeout_s)

    def settings(self) -> dict[str, Any]:
        return super().settings() | self._image()
