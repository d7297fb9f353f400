import asyncio
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from hbench._settings import PositiveFloat, PositiveInt, digest
from hbench.agents import Task
from hbench.agents.dataset import BuiltInTask
from hbench.agents.shell.items import Item, read_items
from hbench.agents.shell.task import INSTRUCTIONS, ShellTask
from hbench.errors import InputError
from hbench.records import Sample
from hbench.sandbox import Sandbox, SandboxError, Shell

_BUNDLED = Path(__file__).with_name("bundled.json")


@dataclass(kw_only=True)
class OSInteraction(BuiltInTask):
    name: str | None = "os_interaction"
    sandbox: Sandbox = field(default_factory=Sandbox)
    concurrency: PositiveInt = 8
    max_rounds: PositiveInt = 8
    command_timeout_s: PositiveFloat = 10.0

    def load(self) -> list[Sample]:
        if self._left_out and not self._items:
            raise InputError(f"No item of {self.path} can run: {self._reasons()}. Choose other items.")
        return [
            self.episode(index, {"question": item.question, "item": digest([item])}, gold=_gold(item))
            for index, item in self._items.items()
        ]

    def builder(self) -> Callable[[], Task]:
        limits = self.sandbox, self.command_timeout_s
        instructions = self.first_message(INSTRUCTIONS)
        return partial(ShellTask, self._items, *limits, instructions, self.max_rounds, self.concurrency)

    def settings(self) -> dict[str, Any]:
        return {"instructions": self.first_message(INSTRUCTIONS), "max_rounds": self.max_rounds}

    def prepare(self) -> None:
        async def try_shell() -> None:
            async with Shell(self.sandbox) as shell:
                if (result := await shell.type("ls /")).status != 0:
                    raise SandboxError(result.output.strip() or "no command runs within its limits")

        try:
            asyncio.run(try_shell())
        except SandboxError as error:
            raise InputError(
                f"{self.label} needs a sandbox, and there is none: {error}. Install bubblewrap (apt install "
                "bubblewrap) and allow user namespaces. These tasks rewrite /usr, /etc and /root, so they "
                "never run without one."
            ) from None
        if self._left_out:
            lines = [f"  {index}: {reason}" for index, reason in self._left_out.items()]
            print(f"{self.label}: {len(lines)} items are left out.", *lines, sep="\n", file=sys.stderr)

    def notes(self, *, load_run: bool) -> list[str]:
        left_out = f"{len(self._left_out)} of {len(self._read)} items were left out: {self._reasons()}."
        return [*super().notes(load_run=load_run), *[left_out] * bool(self._left_out)]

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


def _gold(item: Item) -> str | None:
    """For the reader: the answer, or else the reference solution."""
    if item.match:
        return str(item.match.get("answer", item.match.get("regex")))
    return item.example.code if item.example else None
