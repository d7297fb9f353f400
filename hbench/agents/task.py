"""The interface of an agent task, with the names and values of AgentBench v0.2."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import Any, Literal, Self

import msgspec

SampleIndex = int | str


class SampleStatus(StrEnum):
    RUNNING = "running"
    COMPLETED = "completed"  # it ended properly, which is not to say that it was solved
    AGENT_CONTEXT_LIMIT = "agent context limit"
    AGENT_VALIDATION_FAILED = "agent validation failed"
    AGENT_INVALID_ACTION = "agent invalid action"
    TASK_LIMIT_REACHED = "task limit reached"
    UNKNOWN = "unknown"
    TASK_ERROR = "task error"


class AgentOutputStatus(StrEnum):
    NORMAL = "normal"
    CANCELLED = "cancelled"
    AGENT_CONTEXT_LIMIT = "agent context limit"


@dataclass
class _Record:
    """A record with the pydantic methods that tasks written for AgentBench call."""

    def model_dump(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def parse_obj(cls, values: dict[str, Any]) -> Self:
        return cls(**values)

    dict = model_dump


@dataclass
class ChatHistoryItem(_Record):
    role: Literal["user", "agent"]
    content: str

    def __post_init__(self) -> None:
        if self.role not in ("user", "agent"):
            raise ValueError(f"A history item's role is 'user' or 'agent', not {self.role!r}.")
        if isinstance(self.content, int | float):
            self.content = str(self.content)
        if not isinstance(self.content, str):
            raise TypeError(f"A history item's content is text, not {type(self.content).__name__}.")


@dataclass
class AgentOutput(_Record):
    status: AgentOutputStatus = AgentOutputStatus.NORMAL
    content: str | None = None  # None unless the status is NORMAL


@dataclass
class TaskSampleExecutionResult(_Record):
    status: SampleStatus = SampleStatus.COMPLETED
    result: Any = None  # any JSON value


@dataclass
class TaskOutput(_Record):
    index: SampleIndex | None = None
    status: SampleStatus = SampleStatus.RUNNING
    result: Any = None
    history: list[ChatHistoryItem] | None = None


def as_json(value: Any) -> Any:
    """`value` as it will read back from the run folder."""
    return msgspec.json.decode(msgspec.json.encode(value, enc_hook=_simplified))


def _simplified(value: Any) -> Any:
    for method in ("tolist", "model_dump"):  # numpy and pydantic
        if hasattr(value, method):
            return getattr(value, method)()
    raise TypeError(f"a {type(value).__name__} is no JSON value")


# From the history, and how many of its first items state the problem.
Agent = Callable[[Sequence[ChatHistoryItem], int], Awaitable[AgentOutput]]


class Session:
    """One episode's conversation with the model."""

    def __init__(self, agent: Agent) -> None:
        self.history: list[ChatHistoryItem] = []
        self._agent = agent
        self._cleared: list[ChatHistoryItem] = []
        self._opening: int | None = None

    def inject(self, item: Any) -> None:
        """Add a `ChatHistoryItem`, a dict of its fields, or a list of either."""
        if isinstance(item, ChatHistoryItem):
            self.history.append(item)
        elif isinstance(item, list | tuple):
            for each in item:
                self.inject(each)
        elif isinstance(item, Mapping) and item:
            self.history.append(ChatHistoryItem(item["role"], item["content"]))
        elif item:
            raise TypeError(f"Cannot inject a {type(item).__name__}. Give a dict with role and content.")

    def clear(self) -> None:
        """Start a new conversation. The transcript keeps the old one."""
        self._cleared += self.history
        self.history, self._opening = [], None

    async def action(self, *items: Any) -> AgentOutput:
        """Inject `items`, then wait for the model's reply, which joins the history."""
        self.inject(items)
        if not self.history:
            raise ValueError("The history is empty. Inject a user message before asking for an action.")
        if self._opening is None or self._opening > len(self.history):
            self._opening = len(self.history)
        output = await self._agent(self.history, self._opening)
        if output.content is not None:
            self.history.append(ChatHistoryItem("agent", output.content))
        return output

    @property
    def transcript(self) -> list[ChatHistoryItem]:
        return [*self._cleared, *self.history]


class Task(ABC):
    """An environment and its samples. `concurrency` is the most episodes that one worker runs at once."""

    def __init__(self, name: str | None = None, concurrency: int = 1, *args: Any, **kwargs: Any) -> None:
        # A subclass may pass on all its settings, its own among them.
        self.name = name or type(self).__name__
        self.concurrency = concurrency

    @abstractmethod
    def get_indices(self) -> Sequence[SampleIndex]:
        """An index for each sample, the same in every process."""

    @abstractmethod
    async def start_sample(self, index: Any, session: Session) -> TaskSampleExecutionResult | TaskOutput:
        """Play one episode."""

    @abstractmethod
    def calculate_overall(self, results: list[TaskOutput]) -> dict[str, Any]:
        """The task's own figures, saved as `custom` in overall.json. Its numbers become metrics."""

    def release(self) -> None:  # noqa: B027 (optional to override)
        """Called once, when the worker ends."""
