"""Predictions to scores."""

from hbench.evaluators.base import Evaluator
from hbench.evaluators.code import CodeTests
from hbench.evaluators.episodes import Episodes
from hbench.evaluators.ifeval import IFEval
from hbench.evaluators.judge import Judge, MTBench
from hbench.evaluators.matching import Auto, Choice, Contains, ExactMatch, Number, Regex
from hbench.evaluators.maths import Math
from hbench.evaluators.overlap import Bleu, EditSimilarity, Rouge, TokenF1
from hbench.evaluators.tool_calls import FunctionCall

__all__ = [
    "Auto",
    "Bleu",
    "Choice",
    "CodeTests",
    "Contains",
    "EditSimilarity",
    "Episodes",
    "Evaluator",
    "ExactMatch",
    "FunctionCall",
    "IFEval",
    "Judge",
    "MTBench",
    "Math",
    "Number",
    "Regex",
    "Rouge",
    "TokenF1",
]
