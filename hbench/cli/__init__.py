"""Arguments in, exit status out."""

from hbench.cli.entry import main

__all__ = ["main"]
