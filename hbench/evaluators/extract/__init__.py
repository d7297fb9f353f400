"""The answer extractors that all evaluators share.

Every pattern has bounded repeats or runs on a bounded window, which keeps extraction linear in the reply.
The comment above a pattern has examples in backticks: texts that it finds, and after "not", texts that it
does not. ⏎ is a line break. tests/evaluators/test_patterns.py runs them.
"""

from hbench.evaluators.extract.boxes import last_boxed
from hbench.evaluators.extract.choices import extract_choice
from hbench.evaluators.extract.numbers import extract_number, parse_number
from hbench.evaluators.extract.text import extract_text, normalise

__all__ = ["extract_choice", "extract_number", "extract_text", "last_boxed", "normalise", "parse_number"]
