"""How work is cut up, and where the pieces run."""

from hbench.runners.base import Runner, Shard
from hbench.runners.local import LocalRunner

__all__ = ["LocalRunner", "Runner", "Shard"]
