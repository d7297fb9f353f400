"""AgentBench's operating-system tasks."""

from hbench.agents.shell.task import OSInteraction

__all__ = ["OSInteraction"]
