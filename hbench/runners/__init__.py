"""How work is cut up, and where the pieces run."""

from hbench.runners.base import Runner, Shard
from hbench.runners.dask import DaskRunner
from hbench.runners.local import LocalRunner
from hbench.runners.partitioners import NaivePartitioner, Partitioner, SizePartitioner, WorkersPartitioner
from hbench.runners.slurm import SlurmRunner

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
