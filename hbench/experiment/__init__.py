"""A run: jobs go in, and a run folder with its summary comes out."""

from hbench.experiment.job import Job
from hbench.experiment.pipeline import Experiment

__all__ = ["Experiment", "Job"]
