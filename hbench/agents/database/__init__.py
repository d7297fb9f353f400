"""AgentBench's database tasks."""

from hbench.agents.database.dataset import DBBench

__all__ = ["DBBench"]
