"""τ²-bench (Barres et al. 2025): the model serves a customer, under a policy, with tools over a database."""

from hbench.agents.tau2.dataset import Tau2

__all__ = ["Tau2"]
