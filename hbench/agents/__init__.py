"""Tasks in which a model acts over several turns, with the interface of AgentBench v0.2."""

from hbench.agents.dataset import AgentTask
from hbench.agents.task import (
    AgentOutput,
    AgentOutputStatus,
    ChatHistoryItem,
    SampleIndex,
    SampleStatus,
    Session,
    Task,
    TaskOutput,
    TaskSampleExecutionResult,
)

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
