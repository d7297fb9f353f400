"""An agent task as a dataset, with a sample for each of its indices."""

import asyncio
import inspect
import sys
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Integral
from typing import Any

from hbench._process import describe_briefly
from hbench._settings import plain
from hbench.agents.task import SampleIndex, Task
from hbench.datasets import Dataset
from hbench.errors import HbenchError, InputError
from hbench.prompts.template import from_file, text_at
from hbench.records import Sample


class TaskSource:
    """Builds a task once in each process, since a task may hold what cannot be pickled."""

    fingerprint_id = "TaskSource"

    def __init__(self, build: Callable[[], Task]) -> None:
        self._build = build
        self._task: Task | None = None
        self.in_worker = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_task": None, "in_worker": True}

    @property
    def task(self) -> Task:
        if self._task is None:
            try:
                self._task = self._build()
            except HbenchError:
                raise
            except Exception as error:
                raise InputError(
                    f"The task could not be built: {describe_briefly(error)} Correct it."
                ) from error
        return self._task

    def release(self) -> None:
        task, self._task = self._task, None
        try:
            release: Callable[[], Any] = task.release if task is not None else lambda: None
            if asyncio.iscoroutine(pending := release()):  # written as `async def`, like its neighbours
                asyncio.run(pending)
        except Exception as error:  # the results are in, and must not be lost over it
            print(f"The task's release() failed: {describe_briefly(error)}", file=sys.stderr)


@dataclass(kw_only=True)
class AgentDataset(Dataset):
    """The base of agent datasets. A subclass writes `builder`, and a `load` that calls `episode`."""

    @abstractmethod
    def builder(self) -> Callable[[], Task]:
        """The function that makes the task in each worker. It is pickled."""

    def settings(self) -> dict[str, Any]:
        """The settings that decide an episode. A run is not resumed if they have changed."""
        return {}

    def prepare(self) -> None:
        """Raise `InputError` if no episode could run here. Scoring does not call it."""

    @cached_property
    def source(self) -> TaskSource:
        return TaskSource(self.builder())

    def episode(self, index: SampleIndex, fields: dict[str, Any], **more: Any) -> Sample:
        return Sample(id=str(index), fields={"index": index, "task": self.source, **fields}, **more)

    def release(self) -> None:
        if "source" in vars(self):
            self.source.release()


@dataclass(kw_only=True)
class BuiltInTask(AgentDataset):
    """Reads AgentBench's files from `path`, or else a few bundled items."""

    instructions: str | None = None

    def first_message(self, usual: str) -> str:
        if self.prompt is not None:
            raise InputError(f"{self.label} has no prompt template. Use dataset.instructions instead.")
        return text_at(from_file(self.instructions, "dataset.instructions") or usual, "dataset.instructions")

    def notes(self, *, load_run: bool) -> list[str]:
        bundled = (
            "These are the bundled tasks (model-written). Set dataset.path to AgentBench's for a real score."
        )
        return [] if self.path else [bundled]


@dataclass(kw_only=True)
class AgentTask(AgentDataset):
    """The user's own `Task`. `task` is its class, or anything else that makes one from no arguments."""

    task: Any = None

    def __post_init__(self) -> None:
        self._maker = self.task.func if isinstance(self.task, partial) else self.task
        if not callable(self._maker) or (isinstance(self._maker, type) and not issubclass(self._maker, Task)):
            what = getattr(self._maker, "__name__", self._maker)
            raise InputError(
                f"dataset.task is {what}, which is no subclass of hbench.agents.Task. "
                "Set dataset.task._target_=my_module.MyTask."
            )

    @property
    def label(self) -> str:
        return self.name or str(self._keywords.get("name") or getattr(self._maker, "__name__", "agent_task"))

    def builder(self) -> Callable[[], Task]:
        name = inspect.signature(self.task).parameters.get("name")
        # AgentBench's config always gives a name.
        return partial(self.task, name=self.label) if name and name.default is name.empty else self.task

    def settings(self) -> dict[str, Any]:
        own = {key: value for key, value in self._keywords.items() if key != "concurrency"}
        return {"class": getattr(self._maker, "__qualname__", ""), **plain(own)}

    def load(self) -> list[Sample]:
        task = self.source.task
        concurrency = getattr(task, "concurrency", 1)
        if not isinstance(concurrency, int) or concurrency < 1:
            raise InputError(f"{self.label} has the concurrency {concurrency!r}. Make it 1 or more.")
        try:
            indices = [int(each) if isinstance(each, Integral) else each for each in task.get_indices()]
        except Exception as error:
            raise InputError(
                f"{self.label}.get_indices() failed: {describe_briefly(error)} Correct it."
            ) from error
        for index in indices:
            if not isinstance(index, int | str):
                raise InputError(f"{self.label}.get_indices() gave {index!r}. Give each as an int or a str.")
        return [self.episode(index, {"question": f"{self.label} {index}"}) for index in indices]

    @property
    def _keywords(self) -> dict[str, Any]:
        return self.task.keywords if isinstance(self.task, partial) else {}
