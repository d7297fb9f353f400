"""The run folder, which is the source of truth."""

from hbench.store.folder import RunFolder

__all__ = ["RunFolder"]
