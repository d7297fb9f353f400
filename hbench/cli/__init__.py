"""Arguments in, exit status out. Only this package knows Hydra."""

from hbench.cli.entry import main

__all__ = ["main"]
