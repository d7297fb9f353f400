"""Tasks in which a model acts over several turns, with the interface of AgentBench v0.2."""

from hbench.agents.dataset import AgentTask
from hbench.agents.records import (
    AgentOutput,
    AgentOutputStatus,
    ChatHistoryItem,
    SampleIndex,
    SampleStatus,
    TaskOutput,
    TaskSampleExecutionResult,
)
from hbench.agents.task import Session, Task

__all__ = [
    "AgentOutput",
    "AgentOutputStatus",
    "AgentTask",
    "ChatHistoryItem",
    "SampleIndex",
    "SampleStatus",
    "Session",
    "Task",
    "TaskOutput",
    "TaskSampleExecutionResult",
]
