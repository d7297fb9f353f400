"""Episodes in which a model acts over several turns: a tool agent's, or a task's as in AgentBench v0.2."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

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

if TYPE_CHECKING:
    from hbench.agents.environment import Environment, ToolDataset, ToolQuestions, Verdict
    from hbench.agents.tool_episode import ToolEpisode
    from hbench.agents.tools import Refusal, Tool

# Every run imports this package, and few need a tool agent.
_MODULES = {
    **dict.fromkeys(("Environment", "ToolDataset", "ToolQuestions", "Verdict"), "environment"),
    "Refusal": "tools",
    "Tool": "tools",
    "ToolEpisode": "tool_episode",
}

__all__ = [
    "AgentOutput",
    "AgentOutputStatus",
    "AgentTask",
    "ChatHistoryItem",
    "Environment",
    "Refusal",
    "SampleIndex",
    "SampleStatus",
    "Session",
    "Task",
    "TaskOutput",
    "TaskSampleExecutionResult",
    "Tool",
    "ToolDataset",
    "ToolEpisode",
    "ToolQuestions",
    "Verdict",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
