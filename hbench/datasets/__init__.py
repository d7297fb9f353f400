"""Files and hubs to samples."""

from hbench.datasets.base import Dataset
from hbench.datasets.benchmark import Benchmark
from hbench.datasets.custom import Custom
from hbench.datasets.multimodal import Multimodal
from hbench.datasets.needle import Needle
from hbench.datasets.sharegpt import ShareGPT
from hbench.datasets.synthetic import Synthetic
from hbench.datasets.traces import AzureTrace, BurstGPTTrace, MooncakeTrace

__all__ = [
    "AzureTrace",
    "Benchmark",
    "BurstGPTTrace",
    "Custom",
    "Dataset",
    "MooncakeTrace",
    "Multimodal",
    "Needle",
    "ShareGPT",
    "Synthetic",
]
