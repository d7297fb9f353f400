"""AgentBench's database tasks."""

from hbench.agents.database.task import DBBench

__all__ = ["DBBench"]
