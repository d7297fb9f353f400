"""Predictions to scores."""

from hbench.evaluators.base import Evaluator
from hbench.evaluators.matching import Auto, Choice, Contains, ExactMatch, Number, Regex

__all__ = ["Auto", "Choice", "Contains", "Evaluator", "ExactMatch", "Number", "Regex"]
