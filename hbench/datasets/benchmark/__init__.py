"""Public benchmarks, each described by its YAML file."""

from hbench.datasets.benchmark.bbh import BigBenchHard
from hbench.datasets.benchmark.loader import Benchmark

__all__ = ["Benchmark", "BigBenchHard"]
