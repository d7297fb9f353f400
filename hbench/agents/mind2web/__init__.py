"""Mind2Web's recorded steps (Deng et al. 2023), as AgentBench asks them."""

from hbench.agents.mind2web.dataset import Mind2Web

__all__ = ["Mind2Web"]
