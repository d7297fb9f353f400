"""ALFWorld's household games, as AgentBench plays them."""

from hbench.agents.alfworld.dataset import ALFWorld

__all__ = ["ALFWorld"]
