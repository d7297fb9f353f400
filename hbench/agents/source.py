"""One instance of a task for each process, since a task may hold what cannot be pickled."""

import asyncio
import sys
from collections.abc import Callable
from typing import Any

from hbench._crashes import describe_briefly
from hbench.agents.task import Task
from hbench.errors import HbenchError, InputError


class TaskSource:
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
