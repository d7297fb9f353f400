"""Files and hubs to samples."""

from hbench.datasets.base import Dataset
from hbench.datasets.benchmark import Benchmark
from hbench.datasets.custom import Custom
from hbench.datasets.synthetic import Synthetic

__all__ = ["Benchmark", "Custom", "Dataset", "Synthetic"]
