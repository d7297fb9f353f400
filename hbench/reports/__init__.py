"""A run folder and its summary to the terminal, files and MLflow."""

from hbench.reports.publishing import publish
from hbench.reports.tracking import MlflowLogger

__all__ = ["MlflowLogger", "publish"]
