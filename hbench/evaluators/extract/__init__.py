"""The answer extractors that all evaluators share. Each takes time linear in the reply."""

from hbench.evaluators.extract.choices import extract_choice
from hbench.evaluators.extract.markers import last_boxed
from hbench.evaluators.extract.numbers import extract_number, parse_number
from hbench.evaluators.extract.text import extract_text, normalise

__all__ = ["extract_choice", "extract_number", "extract_text", "last_boxed", "normalise", "parse_number"]
