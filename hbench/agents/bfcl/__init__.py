"""BFCL's multi-turn sets (Patil et al. 2025): scripted requests, judged by the state of simulated systems."""

from hbench.agents.bfcl.dataset import BfclMultiTurn

__all__ = ["BfclMultiTurn"]
