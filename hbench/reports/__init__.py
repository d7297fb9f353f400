"""A run folder and its summary to the terminal, files and MLflow."""

from hbench.reports.tracking import MlflowLogger

__all__ = ["MlflowLogger"]
