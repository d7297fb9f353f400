"""How work is cut up, and where the pieces run."""

from hbench.runners.base import Runner, Shard
from hbench.runners.cluster import DaskRunner, SlurmRunner
from hbench.runners.local import LocalRunner
from hbench.runners.partitioners import NaivePartitioner, Partitioner, SizePartitioner, WorkersPartitioner

__all__ = [
    "DaskRunner",
    "LocalRunner",
    "NaivePartitioner",
    "Partitioner",
    "Runner",
    "Shard",
    "SizePartitioner",
    "SlurmRunner",
    "WorkersPartitioner",
]
