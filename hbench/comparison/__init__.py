"""A comparison of runs with a baseline: still as accurate, and faster?"""

from hbench.comparison.runs import compare

__all__ = ["compare"]
