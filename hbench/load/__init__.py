"""When requests are sent."""

from hbench.load.series import Search, Sweep
from hbench.load.shape import Load

__all__ = ["Load", "Search", "Sweep"]
