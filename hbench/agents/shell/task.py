"""AgentBench's os_interaction: the model types commands until it finishes, and the result is judged."""

import asyncio
import re
import sys
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from hbench._settings import PositiveFloat, PositiveInt, digest
from hbench.agents import (
    AgentOutputStatus,
    SampleStatus,
    Session,
    Task,
    TaskOutput,
    TaskSampleExecutionResult,
)
from hbench.agents.dataset import BuiltInTask
from hbench.agents.shell.items import CHECKERS, Item, read_items
from hbench.datasets import Dataset
from hbench.errors import InputError
from hbench.records import Sample
from hbench.sandbox import CommandResult, Sandbox, SandboxError, Shell
from hbench.sandbox.container import Container, unusable

_NOT_FOUND = 127

INSTRUCTIONS = """\
You are root in a Linux shell, and I give you a problem. Start each reply with "Think:" and your \
reasoning, then take exactly one of three actions.

To run commands that need no input, and see their output (cut if it is long):
Act: bash
```bash
your commands
```

To say that a job is done:
Act: finish

To answer a question, with nothing but the answer in the brackets:
Act: answer(your answer)"""
_WORKED_EXAMPLE = [
    {"role": "agent", "content": "Think: I will count them.\n\nAct: bash\n\n```bash\nls /opt | wc -l\n```"},
    {"role": "user", "content": "The output of the OS:\n\n12"},
    {"role": "agent", "content": "Think: There are 12.\n\nAct: answer(12)"},
]
_ACT = re.compile(r"Act(?:\*\*:|:\*\*|:)\s*(.+)")
_COMMANDS = re.compile(r"```(?:bash|sh|shell)[ \t]*\n(.*?)\n?[ \t]*```", re.DOTALL)
_LONGEST_OUTPUT, _SHOWN_OF_LONGER = 800, 780
_BUNDLED = Path(__file__).with_name("bundled.json")


@dataclass(frozen=True)
class Verdict:
    correct: bool
    fault: str | None = None  # the reference gave nothing to compare with
    lacks_program: bool = False


async def judge(item: Item, shell: Shell, answer: str | None) -> Verdict:
    if item.match is not None:
        given = answer.strip() if answer and item.match["strip"] else answer
        if "answer" in item.match:
            return Verdict(given == str(item.match["answer"]))
        return Verdict(given is not None and re.search(item.match["regex"], given) is not None)
    await shell.log_out()  # the example's own shell takes its place, so both count the same processes
    arguments = [str(answer)]  # each script is given the answer, and what those before it printed
    for step in item.check:
        script = step or item.example
        assert script
        if script.language == "checker":
            given, expected = (CHECKERS[script.code](text) for text in [*arguments, ""][:2])
            if expected is None:
                return Verdict(False, f"The reference solution prints {arguments[-1].strip()[:60]!r}.")
            if answer is None or given != expected:
                return Verdict(False)
            arguments.append("")
            continue
        result = await shell.run(script.command(*arguments))
        if step is None and result.status == 1 and result.output.strip():
            result = replace(result, status=0)  # `grep -c` ends so when it prints 0
        lacks_program = result.status == _NOT_FOUND and (step is None or script.language == "python")
        if result.status != 0 and (step is None or lacks_program):
            ending = f"goes over the {result.limit} limit" if result.limit else f"exits with {result.status}"
            return Verdict(False, f"The {'check' if step else 'reference solution'} {ending}.", lacks_program)
        if result.status != 0:
            return Verdict(False)
        arguments.append(result.output)
    return Verdict(True)


class ShellTask(Task):
    def __init__(
        self,
        items: Mapping[str, Item],
        sandbox: Sandbox,
        timeout_s: float,
        instructions: str,
        max_rounds: int,
        concurrency: int,
    ) -> None:
        super().__init__("os_interaction", concurrency)
        self._items, self._sandbox, self._timeout_s = items, sandbox, timeout_s
        self._instructions, self._max_rounds = instructions, max_rounds

    def get_indices(self) -> list[str]:
        return list(self._items)

    async def start_sample(self, index: str, session: Session) -> TaskSampleExecutionResult:
        item = self._items[index]
        async with Shell(self._sandbox, self._timeout_s) as shell:
            await set_up(item, shell)
            status, answer = await self._converse(item, session, shell)
            verdict = await judge(item, shell, answer) if status == SampleStatus.COMPLETED else Verdict(False)
        # `result` is AgentBench's name for it.
        result = {"correct": verdict.correct, "result": verdict.correct, "answer": answer}
        if verdict.fault:
            result["note"] = await blame(item, answer, self._sandbox, self._timeout_s)
        return TaskSampleExecutionResult(status, result)

    def calculate_overall(self, results: list[TaskOutput]) -> dict[str, Any]:
        passed = sum(bool(output.result and output.result["correct"]) for output in results)
        total = len(results)
        return {"overall": {"total": total, "pass": passed, "wrong": total - passed, "acc": passed / total}}

    async def _converse(self, item: Item, session: Session, shell: Shell) -> tuple[SampleStatus, str | None]:
        first = f"{self._instructions}\n\nMy problem is:\n\nHow many entries does /opt have?"
        session.inject([{"role": "user", "content": first}, *_WORKED_EXAMPLE])
        session.inject({"role": "user", "content": f"Now a new system. My problem is:\n\n{item.question}"})
        for _ in range(self._max_rounds):
            output = await session.action()
            if output.status == AgentOutputStatus.AGENT_CONTEXT_LIMIT:
                return SampleStatus.AGENT_CONTEXT_LIMIT, None
            if output.content is None:
                return SampleStatus.UNKNOWN, None
            action, content = parse_action(output.content)
            if action is None:
                return SampleStatus.AGENT_INVALID_ACTION, None
            if action != "bash":
                return SampleStatus.COMPLETED, content
            session.inject({"role": "user", "content": observation(await shell.type(content or ""))})
        return SampleStatus.TASK_LIMIT_REACHED, None


async def blame(item: Item, answer: str | None, sandbox: Sandbox, timeout_s: float) -> str:
    """Whose fault it is that the reference failed, as an untouched system shows."""
    async with Shell(sandbox, timeout_s) as shell:
        await set_up(item, shell)
        verdict = await judge(item, shell, answer)
    if verdict.lacks_program:
        raise SandboxError(f"{verdict.fault} Install the program that it needs.")
    if verdict.fault:
        return f"{verdict.fault} No answer can pass this item."
    return "The model left the system in a state in which the reference solution fails."


def parse_action(reply: str) -> tuple[str | None, str | None]:
    """The last valid action (bash, finish or answer), and its commands or answer."""
    reply = reply.replace("\r\n", "\n")
    for act in reversed(_ACT.findall(reply)):
        if act.lower().startswith("bash"):
            return "bash", "\n\n".join(_COMMANDS.findall(reply))
        if act.lower().startswith("finish"):
            return "finish", None
        if answer := re.match(r"answer[^(]*\((.*)\)", act, re.IGNORECASE):
            return "answer", answer[1]
    return None, None


def observation(result: CommandResult) -> str:
    text = result.output
    if len(text) > _LONGEST_OUTPUT:
        text = f"{text[:_SHOWN_OF_LONGER]}\n[truncated because the output is too long]"
    if result.limit:
        text += f"\n[stopped at the {result.limit} limit; the shell was restarted]"
    return f"The output of the OS:\n\n{text}" if text else "The output of the OS is empty."


async def set_up(item: Item, shell: Shell) -> None:
    # As in AgentBench, a script may end badly: the example is run on whatever it left.
    for script in item.setup:
        if limit := (await shell.run(script.command(), quiet=True)).limit:
            raise SandboxError(f"The item's set-up went over the {limit} limit.")
    if item.start and (limit := (await shell.type(item.start)).limit):
        raise SandboxError(f"The item's start went over the {limit} limit.")


@dataclass(kw_only=True)
class ShellSet(Dataset):
    """The items and the sandbox, which the text form and the function-calling form share."""

    sandbox: Sandbox = field(default_factory=Sandbox)
    command_timeout_s: PositiveFloat = 10.0

    def prepare(self) -> None:
        async def try_shell() -> None:
            async with Shell(self.sandbox) as shell:
                if (result := await shell.type("ls /")).status != 0:
                    raise SandboxError(result.output.strip() or "no command runs within its limits")

        try:
            asyncio.run(try_shell())
        except SandboxError as error:
            if isinstance(self.sandbox, Container):
                raise unusable(error, "bash and coreutils") from None
            raise InputError(
                f"{self.label} needs a sandbox, and there is none: {error}. Install bubblewrap (apt install "
                "bubblewrap) and allow user namespaces, or use sandbox=container. These tasks rewrite /usr, "
                "/etc and /root, so they never run without one."
            ) from None
        if self._left_out:
            lines = [f"  {index}: {reason}" for index, reason in self._left_out.items()]
            print(f"{self.label}: {len(lines)} items are left out.", *lines, sep="\n", file=sys.stderr)

    def notes(self, *, load_run: bool) -> list[str]:
        left_out = f"{len(self._left_out)} of {len(self._read)} items were left out: {self._reasons()}."
        notes = [*super().notes(load_run=load_run), *[left_out] * bool(self._left_out)]
        if isinstance(self.sandbox, Container):
            notes.append(f"The shell's programs are those of the image {self.sandbox.image}.")
        return notes

    def _image(self) -> dict[str, Any]:
        return {"image": self.sandbox.image} if isinstance(self.sandbox, Container) else {}

    def _runnable(self) -> dict[str, Item]:
        if self._left_out and not self._items:
            raise InputError(f"No item of {self.path} can run: {self._reasons()}. Choose other items.")
        return self._items

    def _reasons(self) -> str:
        kinds = Counter("lacks a script" if "lacks the" in each else each for each in self._left_out.values())
        return ", ".join(f"{reason} ({count})" for reason, count in kinds.most_common())

    @cached_property
    def _read(self) -> dict[str, Item | str]:
        return read_items(Path(self.path).expanduser() if self.path else _BUNDLED)

    @cached_property
    def _items(self) -> dict[str, Item]:
        return {index: item for index, item in self._read.items() if isinstance(item, Item)}

    @cached_property
    def _left_out(self) -> dict[str, str]:
        return {index: reason for index, reason in self._read.items() if isinstance(reason, str)}


def gold_of(item: Item) -> str | None:
    """What the report shows as the gold answer: the answer, or else the reference solution."""
    if item.match:
        return str(item.match.get("answer", item.match.get("regex")))
    return item.example.code if item.example else None


@dataclass(kw_only=True)
class OSInteraction(ShellSet, BuiltInTask):
    name: str | None = "os_interaction"
    concurrency: PositiveInt = 8
    max_rounds: PositiveInt = 8

    def load(self) -> list[Sample]:
        return [
            self.episode(index, {"question": item.question, "item": digest([item])}, gold=gold_of(item))
            for index, item in self._runnable().items()
        ]

    def builder(self) -> Callable[[], Task]:
        limits = self.sandbox, self.command_timeout_s
        instructions = self.first_message(INSTRUCTIONS)
        return partial(ShellTask, self._items, *limits, instructions, self.max_rounds, self.concurrency)

    def settings(self) -> dict[str, Any]:
        return {
            "instructions": self.first_message(INSTRUCTIONS),
            "max_rounds": self.max_rounds,
        } | self._image()
