"""Tells apart the benchmarks whose files have the same names and columns."""

from hbench._settings import digest
from hbench.files import Row

# The `mark` of the question that opens each of a benchmark's test files.
_FIRST_QUESTIONS: dict[str, str] = {}


def mark(text: str) -> str:
    """A digest of a text's letters and digits, since copies differ in spacing and markup."""
    return digest(["".join(filter(str.isalnum, text))])[:8]


def other_owner(name: str, first: Row) -> str | None:
    """The benchmark whose file opens with this row, if that is known not to be `name`."""
    if name not in _FIRST_QUESTIONS:
        return None
    marks = {mark(value) for value in first.values.values() if isinstance(value, str)}
    owners = [owner for owner, known in _FIRST_QUESTIONS.items() if marks & set(known.split())]
    if "\n#### " in str(first.values.get("answer")):
        owners.append("gsm8k")
    return owners[0] if owners and name not in owners else None
