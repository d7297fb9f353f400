import re
from fractions import Fraction

from hbench.evaluators.extract.markers import answer_part, last_boxed

_NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?")


def parse_number(text: str) -> Fraction | None:
    """The value of a text that is one number and nothing else."""
    return Fraction(text.strip().replace(",", "")) if _NUMBER.fullmatch(text.strip()) else None


def extract_number(reply: str, *, cut_off: bool = False) -> str | None:
    """The number that the reply gives as its answer."""
    text = answer_part(reply)
    boxed = last_boxed(text)
    numbers = _NUMBER.findall(boxed or ("" if cut_off else text))
    return numbers[-1] if numbers else None
