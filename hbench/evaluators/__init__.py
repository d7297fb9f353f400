"""Predictions to scores."""

from hbench.evaluators.base import Evaluator
from hbench.evaluators.matching import Auto, Choice, ExactMatch, Number

__all__ = ["Auto", "Choice", "Evaluator", "ExactMatch", "Number"]
