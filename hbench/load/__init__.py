"""When requests are sent."""

from hbench.load.shape import Load

__all__ = ["Load"]
