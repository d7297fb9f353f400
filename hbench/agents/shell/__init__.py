"""AgentBench's operating-system tasks."""

from hbench.agents.shell.dataset import OSInteraction

__all__ = ["OSInteraction"]
