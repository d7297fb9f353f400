"""What a tool agent acts on, and the datasets that give each of their samples such an environment."""

import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Self

from hbench._process import describe_briefly
from hbench._settings import PositiveInt, plain
from hbench.agents.recordings import Recordings, read_predictions
from hbench.agents.task import SampleStatus
from hbench.agents.tool_episode import ToolEpisode
from hbench.agents.tools import Tool
from hbench.datasets import Custom, Dataset
from hbench.errors import HbenchError, InputError
from hbench.models import Model
from hbench.prompts import Retriever
from hbench.records import Reply, Request, Sample

UNCHECKED = "unchecked"  # a field of a sample whose environment gives no verdict
_ABOUT_NO_ANSWER = re.compile("has no answers, so it is timed|without an answer: asked and timed")


@dataclass
class Verdict:
    """An environment's judgement of an episode."""

    score: bool | float  # solved or not, or a grade from 0 to 1
    note: str | None = None
    status: SampleStatus = SampleStatus.COMPLETED
    metrics: dict[str, float] = field(default_factory=dict)  # shares from 0 to 1; each gets a summary row


class Environment:
    """The tools of one episode, and a `check` of its end, which is given the model's last words.

    By default every call is run, and the first reply without one ends the episode. For other rules, a
    subclass overrides `start`, `step`, `judge` and `close`. They are awaited in one asyncio task.
    """

    must_call = False  # ask the server for a tool call in every reply

    def __init__(
        self,
        tools: Iterable[Tool | Callable[..., Any]] = (),
        check: Callable[[str], Any] | None = None,
    ) -> None:
        self.tools = [tool if isinstance(tool, Tool) else Tool.of(tool) for tool in tools]
        self._check = check
        for name, count in Counter(tool.name for tool in self.tools).items():
            if count > 1:
                raise ValueError(f"{count} tools are named {name}")

    async def start(self, episode: ToolEpisode) -> bool | None:
        """Open what the episode needs. False says that it is over before the model's first turn."""
        return None

    async def step(self, episode: ToolEpisode, reply: Reply) -> bool:
        """Act on the model's reply, and say whether it is to be asked again. `tools` may be changed."""
        for call in reply.tool_calls:
            await episode.run(call, self.tools)
        return bool(reply.tool_calls)

    async def judge(self, episode: ToolEpisode) -> Verdict | bool | float | None:
        """The verdict on the end state. None leaves the last reply to be compared with the gold answer."""
        if self._check is None:
            return None
        verdict: Verdict | bool | float | None = await episode.call(
            partial(self._check, episode.turns[-1].text if episode.turns else ""), "The check"
        )
        if verdict is None:
            raise TypeError("the check returned None, not true, false or a share from 0 to 1")
        return verdict

    async def close(self) -> None:
        """Give back what `start` opened. Awaited however the episode ended."""


@dataclass(kw_only=True)
class ToolDataset(Dataset):
    """The base of datasets for a tool agent. A subclass writes `load` and `new_environment`."""

    roles: dict[str, Any] = field(default_factory=dict)  # other models, such as a customer or a judge
    max_turns: PositiveInt | None = None

    only_inferencer: ClassVar[str | None] = "tool_agent"

    @abstractmethod
    def new_environment(self, sample: Sample) -> Environment:
        """A fresh environment for one episode. It is called in the episode's thread."""

    def opening(self, retriever: Retriever, sample: Sample) -> Request:
        """The first messages, and the tools as far as they are known before the episode starts."""
        return retriever.request(sample)

    def settings(self) -> dict[str, Any]:
        """What decides an episode and does not show in its sample or its opening."""
        return {"max_turns": self.max_turns}

    def cast(self) -> Mapping[str, Model]:
        """The models in `roles` that this run's episodes ask."""
        return self.roles

    def replaying(self, path: Path) -> tuple[Self, Recordings]:
        """The dataset that the episodes in `path` were played on, and those episodes."""
        return self, read_predictions(path)


@dataclass(kw_only=True)
class Questions(ToolDataset, Custom):
    """The base of datasets that put the user's own file of questions to a tool agent."""

    max_turns: PositiveInt | None = 30

    def load(self) -> list[Sample]:
        samples = super().load()
        if not self._is_checked(samples[0]):
            return [sample.replace(fields=sample.fields | {UNCHECKED: True}) for sample in samples]
        # A check scores the rows that have no answer, too.
        self._notes[:] = [note for note in self._notes if not _ABOUT_NO_ANSWER.search(note)]
        return samples

    def opening(self, retriever: Retriever, sample: Sample) -> Request:
        return retriever.request(sample.replace(tools=tuple(self._schemas)))

    @property
    @abstractmethod
    def _schemas(self) -> list[dict[str, Any]]:
        """The tools, as far as they are known before an episode."""

    @abstractmethod
    def _is_checked(self, sample: Sample) -> bool:
        """Whether the environment gives verdicts of its own."""


@dataclass(kw_only=True)
class ToolQuestions(Questions):
    """The user's own questions and tools. `environment` makes an `Environment` from a sample."""

    environment: Any = None

    def new_environment(self, sample: Sample) -> Environment:
        # An episode that changed its sample would change the next repeat, too.
        made = self.environment(deepcopy(sample))
        if not isinstance(made, Environment):
            raise TypeError(f"it returned {made!r:.60}, not an hbench.agents.Environment")
        if "tools" not in vars(made):
            raise TypeError(f"{type(made).__name__}.__init__ did not call super().__init__()")
        return made

    def settings(self) -> dict[str, Any]:
        maker = self.environment.func if isinstance(self.environment, partial) else self.environment
        keywords = plain(getattr(self.environment, "keywords", {}))
        return super().settings() | {"environment": getattr(maker, "__qualname__", ""), **keywords}

    @property
    def _schemas(self) -> list[dict[str, Any]]:
        return self._tried_schemas

    def _is_checked(self, sample: Sample) -> bool:
        """It tries an environment out, so that a slip in the user's code shows before any request."""
        if not callable(self.environment):
            raise InputError(
                f"dataset.environment is {self.environment}, which cannot be called. "
                "Set dataset.environment._target_=my_module.my_function."
            )
        try:
            trial = self.new_environment(sample)
        except HbenchError:
            raise
        except Exception as error:
            raise InputError(f"dataset.environment failed: {describe_briefly(error)} Correct it.") from error
        self._tried_schemas = [tool.schema for tool in trial.tools]
        return trial._check is not None or type(trial).judge is not Environment.judge
