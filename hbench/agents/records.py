"""What a task and its episodes exchange. Names and values are those of AgentBench v0.2."""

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
    """AgentBench's records are pydantic models, and tasks call these methods of theirs."""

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
