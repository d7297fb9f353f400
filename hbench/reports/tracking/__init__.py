"""MLflow. It is derived from the run folder, so its failure loses nothing."""

from hbench.reports.tracking.logger import MlflowLogger

__all__ = ["MlflowLogger"]
